"""From a damped equation of motion to its Lagrangian, by quadrature of the friction."""

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs
from vopt._core.pickling import picklable
from vopt._core.trees import as_float
from vopt._core.types import Scalar, TimeFunction


def _tanh_sinh(spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. They crowd at the ends, so 1/√t is integrated exactly too."""
    u = np.arange(-3.75, 3.3, spacing)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    weights = np.cosh(u) / np.cosh(np.pi / 2 * np.sinh(u)) ** 2
    return nodes, weights / weights.sum()


_ONE_STEP, _FROM_ZERO = _tanh_sinh(1 / 8), _tanh_sinh(1 / 128)


def _tiny(dtype: jax.typing.DTypeLike) -> jax.Array:
    """A power of two so small that t·ν(t) is at its limit, and whose square is still normal."""
    return jnp.asarray(2.0 ** (jnp.finfo(dtype).minexp // 2 + 2), dtype)


def _quadrature(
    g: TimeFunction, start: Scalar, width: jax.Array, rule: tuple[np.ndarray, np.ndarray]
) -> jax.Array:
    nodes, weights = (jnp.asarray(part, width.dtype) for part in rule)
    times = jnp.maximum(start + width * nodes, _tiny(width.dtype))
    return width * jnp.sum(weights * jax.vmap(g)(times))


def _pole(nu: TimeFunction, dtype: jax.typing.DTypeLike) -> jax.Array:
    """The c for which ν(t) − c/t is integrable at 0."""
    t = _tiny(dtype)
    c = t * jnp.asarray(nu(t), dtype)
    return jnp.where(jnp.abs(c) < 100 * jnp.finfo(dtype).eps, 0, c)


@programs.compiled_runner
def friction_integral(
    nu: programs.Program, t: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The integrals of ν's regular part over [0, t] and over [t, t + width].

    The arithmetic of `coefficients` knows this function. It takes the integral over
    one step from it, which stays exact where the integral from 0 has become too long to resolve.
    """

    def regular(t: jax.Array) -> jax.Array:
        return jnp.asarray(nu(t), t.dtype) - _pole(nu, t.dtype) / t

    return _quadrature(regular, 0, t, _FROM_ZERO), _quadrature(regular, t, width, _ONE_STEP)


def as_function_of_time(name: str, value: TimeFunction | Scalar) -> TimeFunction:
    if callable(value):
        checks.scalar_function(name, value, "t")
        return value
    number = checks.real(name, value)
    return lambda t: number


def _check_pole(nu: TimeFunction) -> None:
    with jax.ensure_compile_time_eval():
        c = _pole(nu, jnp.result_type(float))
    if not checks.is_traced(c) and not 0 <= float(c) < 1e6:
        raise ValueError(
            f"nu(t) must be integrable at t = 0, apart from a term c/t with c ≥ 0, but t·nu(t) "
            f"tends to {float(c):g}. Start later, as in lambda t: nu(t + 1)."
        )


@picklable
def from_damping(
    nu: TimeFunction | Scalar, eta: TimeFunction | Scalar
) -> tuple[TimeFunction, TimeFunction]:
    """The pair (a, b) whose equation of motion is x″ + ν(t)·x′ + η(t)·∇f(x) = 0.

    It is a = exp(∫ν) and b = a·η. The integral starts at 0, and a pole c/t of ν becomes a
    factor t^c, so ν = 3/t gives a = t³. ν must be smooth for t > 0. Where ν is nearly such a pole,
    as t^−0.99 is, a is right only up to a constant factor, which changes neither μ nor η.

    From Campos, Mahillo and Martín de Diego (2023), section 7.

    Args:
        nu: The friction ν, a function of t or a number.
        eta: The weight η of the gradient, a function of t or a number.

    Examples:
        >>> import vopt
        >>> a, b = vopt.from_damping(lambda t: 3 / t, 0.5)
        >>> print(f"{a(2.0):.3f} {b(2.0):.3f}")
        8.000 4.000
    """
    friction, weight = as_function_of_time("nu", nu), as_function_of_time("eta", eta)
    _check_pole(friction)

    @jnp.vectorize
    def a(t: Scalar) -> jax.Array:
        t = as_float(t)
        integral, _ = friction_integral(programs.capture(friction, t), t, jnp.zeros((), t.dtype))
        return t ** _pole(friction, t.dtype) * jnp.exp(integral)

    def b(t: Scalar) -> jax.Array:
        return a(t) * weight(as_float(t))

    return a, b
