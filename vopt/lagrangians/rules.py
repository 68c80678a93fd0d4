"""From a Lagrangian (a, b) and a step h to the coefficients μ and η of a momentum method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, tracing
from vopt._core.pickling import picklable
from vopt._core.types import Scalar, Schedule, TimeFunction
from vopt.lagrangians import expressions, samples, scales
from vopt.lagrangians.expressions import Form
from vopt.lagrangians.samples import Samples
from vopt.lagrangians.tracing import sample

Discretisation: TypeAlias = Callable[
    [jax.typing.ArrayLike], tuple[jax.Array, jax.Array]
]  # k → μ, η

# A rule takes the action over step k as the mean of L at the step's two ends, x_k and x_{k+1}.
# Its row holds the times that go with these, in steps from t_k.
END_POINT_RULES = {"trapezoid": (0.0, 1.0), "half_step": (0.5, 0.5)}

_CHECKED_STEPS = 1000
_LOG_OF_ALMOST_ZERO = -2000
# By the width of the dtype: how far a rounding may move a coefficient before it counts as unknown.
_TOLERANCE = {32: 5e-4, 64: 5e-7}


class _Stencil(NamedTuple):
    """Where a rule samples a and b, and which samples it averages for each term."""

    offsets: list[float]  # in steps from t_k, latest first
    mass: list[int]  # for h²·a_k
    earlier_mass: list[int]  # for h²·a_{k−1}
    weight: list[int]  # for w_k


def _stencil(start: float, end: float) -> _Stencil:
    terms = {start, end}, {start - 1, end - 1}, {start, end - 1}
    offsets = sorted(set().union(*terms), reverse=True)
    return _Stencil(offsets, *(sorted(map(offsets.index, term)) for term in terms))


def _times(offsets: np.ndarray, k: jax.Array, h: jax.Array, for_zero: int) -> samples.Times:
    """The sampled times. Where one would be 0, it is `for_zero` steps."""
    is_later = k + offsets > 0
    values = jnp.where(is_later, k + offsets, for_zero)
    # Changes that do not depend on k let XLA take an exponential's ratios out of the loop.
    changes = jnp.asarray(offsets - offsets[0])
    counts = Samples(
        values, jnp.where(is_later, changes, values - values[0]) if for_zero else changes
    )
    return samples.Times(counts.values * h, counts.changes * h, counts=counts, h=h)


def _at_zero(pair: tracing.Program, h: jax.Array) -> list[list[jax.Array]]:
    """a(0)/a(h) and b(0)/b(h), as they are and nudged.

    t = 0 is approached from so close above that only a scale can hold t. So a quotient such as
    sinh(t)/t has its limit, and a power as low as t^0.1 is 0.
    """

    def at(log_time: jax.Array) -> list[list[tuple[jax.Array, jax.Array]]]:
        one = jnp.ones(1, h.dtype)
        passes = sample(pair, Samples(one, 0 * one, {scales.Factor(log_time * one): 1}))
        return [[(x.values[0], (scales.log_of(x.scale) * one)[0]) for x in both] for both in passes]

    passes = jax.vmap(at)(
        jnp.array([0, 1], h.dtype) * jnp.log(h) + np.array([_LOG_OF_ALMOST_ZERO, 0], h.dtype)
    )
    return [
        [scales.times_exp(values[0] / values[1], logs[0] - logs[1]) for values, logs in both]
        for both in passes
    ]


def _mean(values: jax.Array, indices: list[int]) -> jax.Array:
    return functools.reduce(jnp.add, [values[i] for i in indices]) / len(indices)


def _ratios(
    a: Samples, b: Samples, corrections: list[jax.Array] | None, stencil: _Stencil
) -> tuple[jax.Array, jax.Array]:
    """μ, and η/h²."""
    excess = scales.merge(b.scale, a.scale, -1)
    masses, drift, weight_drift = a, scales.drift_of(a.scale), scales.drift_of(excess)
    if drift is not None:
        # Everything is measured against the largest sample of the mass, which cannot overflow.
        top = functools.reduce(jnp.maximum, [drift[i] for i in stencil.mass])
        masses = a.absorb({scales.Factor(-top[None]): 1}, drift, {})
        weight_drift = drift - top if weight_drift is None else drift - top + weight_drift
    weights = scales.times_scale(b.values, excess, weight_drift)
    if corrections is not None:
        extra = masses.values * (corrections[0] - 1)
        masses = Samples(masses.values * corrections[0], masses.changes + extra)
        # b(0) counts only for k = 0, and b may well be singular there.
        weights *= jnp.nan_to_num(jax.lax.stop_gradient(corrections[1]))
    values = masses.values
    mass = jnp.where(a.values[0] > 0, _mean(values, stencil.mass), jnp.nan)
    mu, weight = _mean(values, stencil.earlier_mass) / mass, _mean(weights, stencil.weight) / mass
    if mu.dtype == jnp.float64:
        return mu, weight
    # The friction 1 − μ has few digits to lose here, which is worth the extra work.
    loss = _mean(masses.changes, stencil.earlier_mass) - _mean(masses.changes, stencil.mass)
    return jnp.where((mu > 0.5) & (mu < 2), 1 + loss / mass, mu), weight


def _at_step(
    pair: tracing.Program,
    h: jax.Array,
    square: jax.Array,
    stencil: _Stencil,
    form: Form,
    k: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    offsets = np.asarray(stencil.offsets, k.dtype)
    # What may be singular at t = 0 is sampled at h in its place, and then corrected.
    exact, nudged = sample(
        pair, _times(offsets, k, h, for_zero=0 if form.is_regular_at_zero else 1)
    )
    corrections: list[list[jax.Array] | None] = [None, None]
    if not form.is_regular_at_zero:
        corrections = [
            [jnp.where(k + offsets > 0, 1, r) for r in both] for both in _at_zero(pair, h)
        ]
    a, b = exact
    if not expressions.is_product(pair):  # the last digits of μ are then not worth their cost
        a = dataclasses.replace(a, changes=a.values - a.first)
    mu, weight = _ratios(a, b, corrections[0], stencil)

    tolerance = _TOLERANCE[jnp.finfo(k.dtype).bits]
    doubt = jnp.squeeze(scales.uncertainty(scales.merge(b.scale, a.scale, -1)))
    is_known = (jnp.abs(doubt) <= tolerance) | (weight == 0)
    if any(one is not other for one, other in zip(exact, nudged, strict=True)):
        a, b = nudged
        others = _ratios(
            dataclasses.replace(a, changes=a.values - a.first), b, corrections[1], stencil
        )
        for value, other in zip((mu, weight), others, strict=True):
            is_known &= jnp.abs(other - value) <= tolerance * jnp.maximum(jnp.abs(value), 1)
    # Each ends in a division, which XLA does once rather than in every loop that uses it.
    one = jnp.where(is_known, 1, jnp.nan).astype(k.dtype)
    return mu / one, square * weight / one


@tracing.compiled
def _at_steps(
    pair: tracing.Program, step: tuple[Scalar, Scalar], k: jax.Array, *, rule: str, form: Form
) -> tuple[jax.Array, jax.Array]:
    stencil, (h, square) = _stencil(*END_POINT_RULES[rule]), (jnp.asarray(x, k.dtype) for x in step)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jnp.vectorize(functools.partial(_at_step, pair, h, square, stencil, form))(k)


@tracing.compiled
def _signs_of_mass(pair: tracing.Program, times: jax.Array) -> jax.Array:
    """Numbers with the signs of a(t), also where a itself overflows or underflows."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.vmap(lambda t: sample(pair, samples.from_values(t[None]))[0][0].values[0])(times)


def _check_mass(a: TimeFunction, h: Scalar, rule: str) -> None:
    if expressions.is_surely_positive(checks.scalar_function("a", a, "t")):
        return
    pair, form = expressions.capture(a, a)
    if checks.is_traced(pair, h):
        return
    times = np.arange(1, 2 * _CHECKED_STEPS + 1, dtype=jnp.result_type(float)) * (h / 2)
    with jax.core.eval_context():
        if (bad := ~(np.asarray(_signs_of_mass(pair, times)) > 0)).any():
            t = times[bad.argmax()]
            raise ValueError(
                f"a(t) is a mass and must be positive for t > 0, but a({t:g}) = {float(a(t)):g}. "
                "Choose an a that stays above 0, such as t**3 or jnp.exp(t)."
            )
        if np.isnan(_at_steps(pair, (h, h * h), jnp.asarray(1.0, float), rule=rule, form=form)[0]):
            raise ValueError(
                "a(t) is not finite near t = 0, or its formula cancels there and leaves only "
                "rounding error. Write expm1(t) for exp(t) - 1 and log1p(t) for log(1 + t), or "
                "start later, as in lambda t: a(t + 1)."
            )


def discretise(a: TimeFunction, b: TimeFunction, h: Scalar, rule: str) -> Discretisation:
    """The function k → (μ_k, η_k). It reads a and b anew at each call."""
    checks.function("a", a, "t")
    if b is not a:
        checks.scalar_function("b", b, "t")
    h = checks.warmed_up("h", h)
    checks.one_of("rule", rule, END_POINT_RULES)
    _check_mass(a, h, rule)

    def at(k: jax.typing.ArrayLike) -> tuple[jax.Array, jax.Array]:
        pair, form = expressions.capture(a, b)
        # A traced h could not be checked at the call. NaN is what a run then reports.
        square = jnp.where(h > 0, h * h, jnp.nan) if checks.is_traced(h) else h * h
        return _at_steps(pair, (h, square), jnp.asarray(k, float), rule=rule, form=form)

    return at


@picklable
def coefficients(
    a: TimeFunction, b: TimeFunction, h: Scalar, *, rule: str = "trapezoid"
) -> tuple[Schedule, Schedule]:
    """The momentum μ_k and the step η_k that discretise L = a(t)·|v|²/2 − b(t)·f(x).

    With t_k = k·h, they are μ_k = a_{k−1}/a_k and η_k = w_k/a_k, where

        trapezoid   a_k = (a(t_k) + a(t_{k+1})) / 2h²    w_k = b(t_k)
        half_step   a_k = a(t_{k+½}) / h²                w_k = (b(t_{k−½}) + b(t_{k+½})) / 2

    Only these ratios are formed, so it does not matter if a and b themselves overflow.

    From Campos, Mahillo and Martín de Diego (2023), section 7. A coefficient that the formula
    cannot give to 1e-3 in float32, or to 1e-6 in float64, is NaN.

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        rule: "trapezoid" or "half_step".

    Returns:
        The functions μ and η of k = 1, 2, …, which also take arrays.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> mu, eta = vopt.coefficients(jnp.exp, jnp.exp, h=0.1)
        >>> print(f"{mu(10**9):.6f} {eta(10**9):.6f}")  # where a = exp(10⁸)
        0.904837 0.009500
    """
    both = discretise(a, b, h, rule)

    def mu(k: jax.typing.ArrayLike) -> jax.Array:
        return both(k)[0]

    def eta(k: jax.typing.ArrayLike) -> jax.Array:
        return both(k)[1]

    return mu, eta


def as_schedule(name: str, value: Schedule | Scalar, check: Any = checks.real) -> Schedule:
    """A function of k, from a function of k or from a number that passes the check."""
    if not callable(value):
        number = check(name, value)
        return lambda k: jnp.asarray(number, float)
    # k is a float, because k**3 overflows int32 after 1,290 steps, unless it indexes a table.
    kind: type = float
    try:
        checks.scalar_function(name, value, "k", kind)
    except (TypeError, ValueError, IndexError):
        kind = int
        checks.scalar_function(name, value, "k", kind)
    return lambda k: jnp.asarray(value(jnp.asarray(k, kind)), float)


@tracing.compiled
def _evaluate(pair: tracing.Program, times: jax.Array) -> list[jax.Array]:
    def at(t: jax.Array) -> list[jax.Array]:
        return [x.plain.values[0] for x in sample(pair, samples.from_values(t[None]))[0]]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.vmap(at)(times)


def evaluate(first: TimeFunction, second: TimeFunction, times: jax.Array) -> list[jax.Array]:
    """Two functions at these times, even where a part of one overflows, as in log(cosh t)."""
    return _evaluate(expressions.capture(first, second)[0], times)
