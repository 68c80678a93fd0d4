"""From a Lagrangian (a, b) and a step h to the coefficients μ and η of a momentum method."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs
from vopt._core.pickling import picklable
from vopt._core.types import Scalar, Schedule, TimeFunction
from vopt.lagrangians import overflow
from vopt.lagrangians.families import Exponential
from vopt.lagrangians.overflow import Stencil

# From k to μ_k and η_k.
Discretisation: TypeAlias = Callable[[jax.typing.ArrayLike], tuple[jax.Array, jax.Array]]

# A rule takes the action over step k as the mean of L at the step's two ends, x_k and x_{k+1}.
# Its row holds the times that go with these, in steps from t_k.
END_POINT_RULES = {"trapezoid": (0.0, 1.0), "half_step": (0.5, 0.5)}

_CHECKED_STEPS = 1000


def _stencil(start: float, end: float) -> Stencil:
    terms = {start, end}, {start - 1, end - 1}, {start, end - 1}
    offsets = sorted(set().union(*terms), reverse=True)
    return Stencil(tuple(offsets), *(tuple(sorted(map(offsets.index, term))) for term in terms))


def _overflows_inside(a: TimeFunction, t: Scalar) -> bool:
    found: list[bool] = []

    def watch(op: programs.Operation, operands: list[jax.Array]) -> list[jax.Array]:
        is_call = op.has(programs.Trait.CALL)
        results = (
            programs.interpret(op.bodies[0], operands, watch) if is_call else op.apply(operands)
        )
        found.append(is_call and any(np.isinf(result).any() for result in results))
        return results

    programs.capture(a, t)(t, rule=watch)
    return any(found)


def _check_mass(a: TimeFunction, h: Scalar, stencil: Stencil) -> None:
    if overflow.is_surely_positive(checks.scalar_function("a", a, "t")):
        return
    if checks.is_traced(h, programs.capture(a, 1.0)):
        return
    times = np.arange(1, 2 * _CHECKED_STEPS + 1, dtype=jnp.result_type(float)) * (h / 2)
    with jax.core.eval_context():
        signs = np.asarray(overflow.at_times(a, a, times, only_signs=True)[0])
        if (bad := ~(signs > 0)).any():
            t = times[bad.argmax()]
            if np.isnan(signs[bad.argmax()]) and _overflows_inside(a, t):
                raise ValueError(
                    f"a({t:g}) is NaN, since something overflows inside one of its functions. "
                    "Write that by its logarithm, as in exp(gammaln(t + 2.5) - gammaln(t))."
                )
            raise ValueError(
                f"a(t) is a mass and must be positive for t > 0, but a({t:g}) = {float(a(t)):g}. "
                "Choose an a that stays above 0, such as t**3 or jnp.exp(t)."
            )
        if np.isnan(np.asarray(overflow.ratios(a, a, h, stencil, 1)[0])):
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
    stencil = _stencil(*END_POINT_RULES[rule])
    _check_mass(a, h, stencil)
    at_step = functools.partial(overflow.ratios, a, b, h, stencil)
    if a is b and (a is jnp.exp or isinstance(a, Exponential)):  # then μ and η do not depend on k
        return lambda k: at_step(np.ones(np.shape(k)))
    return at_step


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


def as_schedule(
    name: str, value: Schedule | Scalar, check: Callable[..., Scalar] = checks.real
) -> Schedule:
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
