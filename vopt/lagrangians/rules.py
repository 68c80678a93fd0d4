"""From a Lagrangian (a, b) and a step h to the coefficients μ and η of a momentum method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks
from vopt._core.types import Scalar, Schedule, TimeFunction
from vopt.lagrangians import samples
from vopt.lagrangians.samples import Samples
from vopt.lagrangians.tracing import sample


class _Rule(NamedTuple):
    """Where a rule samples a and b, and which samples it averages for each term."""

    offsets: tuple[float, ...]  # in steps from t_k, latest first, so growth cannot overflow
    mass: tuple[int, ...]  # h²·a_k; the same samples one place on give h²·a_{k−1}
    weight: tuple[int, ...]  # w_k


_RULES = {
    "trapezoid": _Rule(offsets=(1, 0, -1), mass=(0, 1), weight=(1,)),
    "half_step": _Rule(offsets=(0.5, -0.5), mass=(0,), weight=(0, 1)),
}
_CHECKED_STEPS = 1000


def _times(rule: _Rule, k: jax.Array, h: jax.Array) -> Samples:
    offsets = np.asarray(rule.offsets, k.dtype)
    # t = 0 is approached from above, where log t, 1/t and their gradients are still finite.
    almost_zero = 100 * float(jnp.finfo(k.dtype).tiny) ** 0.5
    counts = Samples(jnp.maximum(k + offsets, almost_zero), jnp.asarray(offsets - offsets[0]))
    return samples.Times(counts.values * h, counts.changes * h, counts=counts, h=h)


def _mean(values: jax.Array, indices: tuple[int, ...], shift: int = 0) -> jax.Array:
    return functools.reduce(jnp.add, [values[i + shift] for i in indices]) / len(indices)


def _at_step(
    a: TimeFunction, b: TimeFunction, h: Scalar, rule: _Rule, k: jax.Array
) -> tuple[jax.Array, jax.Array]:
    step = jnp.asarray(h, k.dtype)
    A, B = sample([a, b], _times(rule, k, step))
    mass, earlier = _mean(A.values, rule.mass), _mean(A.values, rule.mass, shift=1)
    # What could not be checked at the call turns into NaN, which a run reports.
    mass, step = jnp.where(A.values[0] > 0, mass, jnp.nan), jnp.where(step > 0, step, jnp.nan)
    with jax.numpy_dtype_promotion("standard"):
        scale = jnp.squeeze(samples.value_of(samples.merge(B.scale, A.scale, -1)))
    # Each ends in a division, which XLA does once rather than in every loop that uses it.
    mu, eta = earlier / mass, step**2 * _mean(B.values, rule.weight) * scale / mass
    if k.dtype == jnp.float64:
        return mu, eta
    # The friction 1 − μ has few digits to lose here, which is worth the extra work.
    loss = A.changes[-1] / len(rule.mass)  # earlier − mass
    return jnp.where(mu > 0.5, 1 + loss / mass, mu), eta


def _check_mass(a: TimeFunction, h: Any) -> None:
    if checks.is_traced(h):
        return
    with jax.ensure_compile_time_eval():
        times = jnp.asarray(np.arange(1, 2 * _CHECKED_STEPS + 1) * (h / 2))
        values = jax.vmap(a)(times)
        if checks.is_traced(values) or np.all(np.asarray(values) > 0):
            return
        # That may be no more than overflow or underflow, so look again at the mantissas.
        mantissas = jax.vmap(lambda t: sample([a], samples.from_values(t[None]))[0].values[0])
        bad = ~(np.asarray(mantissas(times)) > 0)
    if bad.any():
        t, value = (float(np.asarray(array)[bad.argmax()]) for array in (times, values))
        raise ValueError(
            f"a(t) is a mass and must be positive for t > 0, but a({t:g}) = {value:g}. "
            "Choose an a that stays above 0, such as t**3 or jnp.exp(t)."
        )


def coefficients(
    a: TimeFunction, b: TimeFunction, h: Scalar, *, rule: str = "trapezoid"
) -> tuple[Schedule, Schedule]:
    """The momentum μ_k and the step η_k that discretise L = a(t)·|v|²/2 − b(t)·f(x).

    With t_k = k·h, they are μ_k = a_{k−1}/a_k and η_k = w_k/a_k, where

        trapezoid   a_k = (a(t_k) + a(t_{k+1})) / 2h²    w_k = b(t_k)
        half_step   a_k = a(t_{k+½}) / h²                w_k = (b(t_{k−½}) + b(t_{k+½})) / 2

    Only these ratios are formed, so it does not matter if a and b themselves overflow.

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
    checks.scalar_function("a", a, "t")
    checks.scalar_function("b", b, "t")
    h = checks.positive("h", h)
    checks.one_of("rule", rule, _RULES)
    _check_mass(a, h)
    both = jax.jit(jnp.vectorize(functools.partial(_at_step, a, b, h, _RULES[rule])))

    def mu(k: Any) -> jax.Array:
        return both(jnp.asarray(k, float))[0]

    def eta(k: Any) -> jax.Array:
        return both(jnp.asarray(k, float))[1]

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
