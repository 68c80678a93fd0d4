"""The energy bound for Nesterov's form, in time linear in the number of updates."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from vopt._core import checks, programs
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt._core.vectors import pseudo_random
from vopt.analysis import reading
from vopt.analysis.reading import Method

MOST_STEPS = 10**7
_MISFIT = 1e-9  # the most by which a method's points may differ from Nesterov's form
_ROUNDING = 1e-12  # by which a coefficient may exceed its limit, as it is read with rounding
_LONGEST_STEP = 1 + 2.0**-21  # 1/smoothness, after a few roundings in float32
_EXACT_UPDATES = 16  # are read to rounding, which shows a weight decay too small for that misfit
_GRID = 24  # values of t_N that are tried before the best is refined


@programs.compiled_runner
def _probe(method: Method, *, steps: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """μ_k and η_k, and how badly they fit, from a run on arbitrary gradients."""

    def step(carry: PyTree, k: jax.Array) -> PyTree:
        x, state, y, last_eta = carry
        # This sends y to an arbitrary point of size 1, so that no difference loses its digits.
        grad = (x - pseudo_random(x, k)) / last_eta
        next_x, state, next_y = method.step(x, state, grad, grad, 0.0)
        descent, stride, lead = x - next_y, next_y - y, next_x - next_y
        eta, mu = descent @ grad / (grad @ grad), lead @ stride / (stride @ stride)
        misfit = jnp.abs(descent - eta * grad).max() + jnp.abs(lead - mu * stride).max()
        size = jnp.abs(jnp.stack([x, next_x, y, next_y])).max()
        return (next_x, state, next_y, eta), (mu, eta, misfit / size)

    x0 = jnp.zeros(reading.PROBE)
    return jax.lax.scan(step, (x0, method.init(x0), x0, jnp.ones(())), jnp.arange(steps))[1]


def _check_conditions(mu: np.ndarray, eta: np.ndarray, misfit: np.ndarray) -> None:
    """For η in units of 1/smoothness. Only the first failure counts, as it spoils the probe."""
    conditions = {
        "Nesterov's form y′ = x − η·∇f(x), x′ = y′ + μ·(y′ − y), with y from eval_params, "
        "which this method does not have": ~(misfit > _MISFIT),
        "η_k > 0, but η_k·smoothness is {eta:.6g}": eta > 0,
        "η_k ≤ 1/smoothness, but η_k·smoothness is {eta:.6g}": eta <= _LONGEST_STEP,
        "μ_k ≥ 0, but μ_k is {mu:.6g}": mu >= -_ROUNDING,
    }
    holds = np.array(list(conditions.values()))
    if not holds.all():
        k = holds.all(0).argmin()
        failed = list(conditions)[holds[:, k].argmin()].format(mu=mu[k], eta=eta[k])
        raise ValueError(
            f"The energy bound needs {failed} at update {k + 1:,}. "
            "vopt.analysis.worst_case has no such condition."
        )


def _least_bound(mu: np.ndarray, eta: np.ndarray) -> float:
    """The bound at smoothness 1, with the t_N that makes it least."""
    if (np.abs(mu[:-1]) <= _ROUNDING).all():
        return float(1 / (4 * eta.clip(max=1).sum() + 2))
    # t_k − 1 = fixed_k + growth_k·t_N, by t_k − 1 = μ_k·t_{k+1} going down.
    downward = mu[:-1][::-1].clip(0)
    sums = itertools.accumulate(downward.tolist(), lambda less, m: m * (1 + less), initial=-1.0)
    fixed, growth = np.fromiter(sums, float)[::-1], np.append(1, np.cumprod(downward))[::-1]

    def log_bound(log_last: float) -> float:
        less = fixed + growth * np.exp(log_last)
        after, before = eta * (1 + less) ** 2, eta * (1 + less) * less
        # A step a little past 1 is paid for by the term |g|²/2 that the proof leaves unused.
        if ((1 + less) * eta * (eta - 1) > 1).any():
            return np.inf
        losses = np.log(np.maximum(before[1:] / after[:-1], 1)).sum()
        return np.nan_to_num(np.log((before[0] + 1) / (2 * after[-1])) + losses, nan=np.inf)

    grid = np.linspace(0, 2 * np.log(10 * len(mu)), _GRID)
    values = list(map(log_bound, grid))
    best = int(np.argmin(values))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
    # The least value is often at a kink, which has to be located closely.
    refined = scipy.optimize.minimize_scalar(log_bound, bounds=bracket, options={"xatol": 1e-9})
    return float(np.exp(min(values[best], refined.fun)))


def guarantee(optimizer: Optimizer, steps: int, *, smoothness: Scalar = 1.0) -> float:
    """A bound on f − f* at `eval_params`, for convex f and a method of Nesterov's form.

    Let 0 < η_k ≤ 1/smoothness and μ_k ≥ 0. With t_k = 1 + μ_k·t_{k+1}, B_k = η_k·t_k² and
    B′_k = η_k·t_k·(t_k − 1), from |x0 − x*| ≤ 1:

        f − f* ≤ (B′_1·smoothness + 1)/(2·B_N) · Π_{k<N} max(1, B′_{k+1}/B_k)

    This takes the best t_N ≥ 1. The argument follows Attouch and Cabot (2018). Without momentum
    it gives the exact smoothness/(4·smoothness·Ση_k + 2) of Teboulle and Vaisbourd (2023).

    Args:
        optimizer: Any optax transform of that form.
        steps: N, from 1 to 10⁷.
        smoothness: The largest curvature of f.

    Raises:
        ValueError: If a condition fails. It says which, and at what update.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.nesterov(*vopt.potential_dilation(3), h=1.0)
        >>> print(f"{vopt.analysis.guarantee(optimizer, 100):.4g}")
        0.0002602
    """
    if (steps := checks.whole("steps", steps, 1)) > MOST_STEPS:
        raise ValueError(f"steps must be at most {MOST_STEPS:,}, but got {steps:,}.")
    smoothness = checks.positive("smoothness", smoothness)

    def probe(method: Method) -> tuple[tuple[np.ndarray, ...], str]:
        reading.require_plain("guarantee", method, smoothness)
        first = reading.respond(method, steps=min(steps, _EXACT_UPDATES))
        return jax.device_get(_probe(method, steps=steps)), reading.fault(first)

    (mu, eta, misfit), fault = reading.read(optimizer, probe)
    with np.errstate(all="ignore"):
        _check_conditions(mu, eta * smoothness, misfit)
        if fault:
            raise reading.refusal(fault)
        return float(smoothness) * _least_bound(mu, eta * smoothness)
