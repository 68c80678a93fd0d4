"""How often the status of `minimize` is wrong, on seeded fits in odd units and from poor starts.

Each fit is a curve with unknowns q of about 1, which `minimize` sees as origin + unit·q. The judge
knows the residuals and q, and works in float64.
"""

import collections
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import vopt
from experiments.benchmarks.timing import show

CASES, MOST_STEPS, SEED = 300, 2_000, 7
KINDS = MINIMUM, VALLEY, PLATEAU, SLOPE = "minimum", "valley", "plateau", "slope"
TIMES = np.linspace(0.1, 4, 40)
NOISE = 0.02
MOST_GAIN = 0.01  # the share of f that a polish may take off a minimum
LEAST_EFFECT = 1e-6  # on the residuals, as a share of them, of a move by the size of q


class Family(NamedTuple):
    curve: Callable[..., jax.Array]  # of the times and the unknowns
    truth: tuple[float, ...]
    place: int | None = None  # the unknown that is a time, and so has an origin


FAMILIES = {
    "decay": Family(lambda t, a, k, c: a * jnp.exp(-k * t) + c, (2, 1, 0.5)),
    "saturation": Family(lambda t, a, k, c: a * t / (k + t) + c, (2, 1, 0.5)),
    "power": Family(lambda t, a, k, c: a * t**k + c, (1, 0.5, 1)),
    "line": Family(lambda t, a, c, w: a / (1 + ((t - c) / w) ** 2), (2, 2, 0.4), 1),
    "raised line": Family(
        lambda t, a, c, w, b: a / (1 + ((t - c) / w) ** 2) + b, (2, 2, 0.4, 1), 1
    ),
    "growth": Family(lambda t, a, c, k: a * jax.nn.sigmoid(k * (t - c)), (2, 2, 3), 1),
    "peak": Family(lambda t, a, c, w, b: a * jnp.exp(-(((t - c) / w) ** 2)) + b, (2, 2, 0.6, 1), 1),
    "step": Family(lambda t, a, c, w, b: a * jnp.tanh((t - c) / w) + b, (2, 2, 0.6, 1), 1),
    "two decays": Family(
        lambda t, a, k, b, m: a * jnp.exp(-k * t) + b * jnp.exp(-m * t), (2, 4, 1, 0.4)
    ),
    # These have more unknowns than the data determine, and so valleys of minimisers.
    "sum": Family(lambda t, a, b, c: (a + b) * t + c, (1, 1, 1)),
    "product": Family(lambda t, a, b, c: a * b * t + c, (1, 1, 1)),
    "ignored": Family(lambda t, a, b, c: a * t + c, (1, 1, 1)),
    "ratio": Family(lambda t, a, b, c: a * t / (b + c * t), (2, 1, 1)),
    "hinge": Family(lambda t, a, b, c: a * t + c + jax.nn.relu(b - 2), (1, 1, 1)),
    "two gains": Family(lambda t, a, b, c, d: a * b * t + c * d, (1, 1, 1, 1)),
}
# No rule or constant of `minimize` may be chosen with these in view.
HELD_OUT = {
    "Hill": Family(lambda t, a, k, n, b: a / (1 + (k / t) ** n) + b, (2, 1.5, 3, 0.5)),
    "Gompertz": Family(lambda t, a, c, k: a * jnp.exp(-jnp.exp(k * (c - t))), (2, 1.5, 2), 1),
    "Arrhenius": Family(lambda t, a, e, b: a * jnp.exp(-e / t) + b, (2, 1, 0.5)),
    "stretched": Family(lambda t, a, k, n: a * jnp.exp(-((k * t) ** n)), (2, 1, 0.7)),
    "ringing": Family(lambda t, a, k, w: a * jnp.exp(-k * t) * jnp.cos(w * t), (2, 0.5, 3)),
    "arctangent": Family(lambda t, a, c, w, b: a * jnp.arctan((t - c) / w) + b, (1, 2, 0.4, 2), 1),
    "soliton": Family(lambda t, a, c, w: a / jnp.cosh((t - c) / w), (2, 2, 0.4), 1),
    "two rates": Family(lambda t, a, k, m: a * jnp.exp(-(k + m) * t), (2, 0.5, 0.5)),
}


class Case(NamedTuple):
    start: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    data: np.ndarray


def draw(family: Family, dtype: type, seed: int) -> Case:
    """Half of the starts are ones, and half are off by a factor of up to 10."""
    rng, shape = np.random.default_rng(seed), (CASES, len(family.truth))
    truth = family.truth * 1.3 ** rng.uniform(-1, 1, shape)
    unit, origin = 10 ** rng.uniform(-3, 3, shape), np.zeros(shape)
    start = unit * truth * 10 ** rng.uniform(-1, 1, shape)
    start[::2] = 1
    if (i := family.place) is not None:
        origin[:, i] = unit[:, i] * np.finfo(dtype).eps ** -rng.uniform(0, 0.5, CASES)
        start[:, i] = origin[:, i] + unit[:, i] * rng.uniform(-1, 5, CASES)
    data = family.curve(TIMES[None], *truth.T[..., None])
    data += rng.normal(0, NOISE, data.shape)
    return Case(*(np.asarray(part, dtype) for part in (start, origin, unit, data)))


def search(family: Family, cases: Case) -> vopt.Solution:
    def one(case: Case) -> vopt.Solution:
        def misfit(x: jax.Array) -> jax.Array:
            curve = family.curve(TIMES.astype(x.dtype), *((x - case.origin) / case.unit))
            return jnp.sum((curve - case.data) ** 2)

        return vopt.minimize(misfit, case.start, max_steps=MOST_STEPS)

    return jax.device_get(jax.lax.map(one, cases))


def judge(family: Family, cases: Case, ends: np.ndarray) -> Iterator[str]:
    """For each end: a slope if SciPy lowers f from it, a plateau if the Jacobian has lost rank."""
    residuals = jax.jit(lambda q, data: family.curve(TIMES, *q) - data)
    jacobian = jax.jit(jax.jacfwd(residuals))

    def singular_values(q: np.ndarray, data: np.ndarray) -> np.ndarray:
        scaled = np.nan_to_num(jacobian(q, data) * np.maximum(abs(q), 1))
        return np.linalg.svd(scaled, compute_uv=False)

    rank = np.sum(singular_values(np.array(family.truth, float), TIMES) > LEAST_EFFECT)
    for q, data in zip((ends.astype(float) - cases.origin) / cases.unit, cases.data, strict=True):
        misfit, effects = np.linalg.norm(residuals(q, data)), singular_values(q, data)
        if not np.isfinite(misfit + np.sum(jacobian(q, data))):
            yield SLOPE
            continue
        polished = least_squares(residuals, q, jacobian, method="lm", args=(data,), max_nfev=200)
        if 2 * polished.cost < (1 - MOST_GAIN) * misfit**2:
            yield SLOPE
        else:
            is_flat = effects[rank - 1] < LEAST_EFFECT * (misfit + LEAST_EFFECT * effects[0])
            yield PLATEAU if is_flat else VALLEY if rank < len(q) else MINIMUM


def _said(status: int, is_strict: bool) -> str:
    name = vopt.Status(status).name
    return name if status else f"{name}, {'strict' if is_strict else 'not strict'}"


def _count(name: str, families: dict[str, Family]) -> None:
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for dtype in np.float64, np.float32:
        for family in families.values():
            cases = draw(family, dtype, SEED)
            found = search(family, cases)
            ends = zip(found.status, found.is_strict, judge(family, cases, found.x), strict=True)
            for status, is_strict, kind in ends:
                counts[f"{dtype.__name__}: {_said(status, is_strict)}"][kind] += 1
    rows = [{"status": said} | {k: counts[said][k] for k in KINDS} for said in sorted(counts)]
    show(f"Where {CASES * len(families):,} fits of {name} curves end in each dtype", rows)


def run(out: Path) -> None:
    _count("tuned", FAMILIES)
    _count("held-out", HELD_OUT)
