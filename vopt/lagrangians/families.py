"""The pairs (a, b) of the paper, and the pair that a triple of Bregman exponents gives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks
from vopt._core.pickling import picklable
from vopt._core.trees import as_float
from vopt._core.types import Numbers, Scalar, TimeFunction


def _like(number: Scalar, t: Scalar) -> jax.Array:
    return jnp.asarray(number, as_float(t).dtype)


def _power(t: Scalar, n: Scalar) -> jax.Array:
    # Where `mechanics` evaluates it plainly, a whole power is a few multiplications.
    whole = isinstance(n, float) and n.is_integer()
    return as_float(t) ** (int(n) if whole else _like(n, t))


@picklable
def potential_dilation(n: Scalar) -> tuple[TimeFunction, TimeFunction]:
    """The pair a = b = tⁿ, whose coefficients the paper calls *bounded*.

    Its equation of motion is x″ + (n/t)·x′ + ∇f(x) = 0. For convex f and n ≥ 3,
    f − f* falls as 1/t².

    From Campos, Mahillo and Martín de Diego (2023), section 8.

    Args:
        n: The power, at least 0. It may be fractional or traced.

    Examples:
        >>> import vopt
        >>> a, b = vopt.potential_dilation(3)
        >>> float(a(2.0)), float(b(2.0))
        (8.0, 8.0)
    """
    n = checks.non_negative("n", n)

    def a(t: Scalar) -> jax.Array:
        return _power(t, n)

    return a, a


@picklable
def modified_potential_dilation(n: Scalar, D: Scalar) -> tuple[TimeFunction, TimeFunction]:
    """The pair a = tⁿ, b = D·t²ⁿ⁻³, whose coefficients the paper calls *unbounded*.

    Its equation of motion is x″ + (n/t)·x′ + D·tⁿ⁻³·∇f(x) = 0, along which f − f* falls
    as 1/tⁿ⁻¹. For n > 3 the step η grows without bound, so a long run ends up unstable.

    From Campos, Mahillo and Martín de Diego (2023), section 8.

    Args:
        n: The power, at least 0. It may be fractional or traced.
        D: The weight of the potential, positive. The paper has 1/4 for n = 3 and 9/256 for n = 4.

    Examples:
        >>> import vopt
        >>> a, b = vopt.modified_potential_dilation(4, D=0.25)
        >>> float(a(2.0)), float(b(2.0))
        (16.0, 8.0)
    """
    n, D = checks.non_negative("n", n), checks.warmed_up("D", D)
    a, _ = potential_dilation(n)

    def b(t: Scalar) -> jax.Array:
        # Without the copy, n = 3 would share its power with a, and so be other code to compile.
        return _like(D, t) * _power(jnp.copy(t), 2 * n - 3)

    return a, b


@dataclasses.dataclass(frozen=True, eq=False)
class Exponential:
    """The function exp(λt). A rule knows it, and gives coefficients that never look at k."""

    lam: Scalar

    def __call__(self, t: Scalar) -> jax.Array:
        return jnp.exp(_like(self.lam, t) * as_float(t))


def exponential_dilation(lam: Scalar) -> tuple[TimeFunction, TimeFunction]:
    """The pair a = b = exp(λt), whose coefficients do not depend on k.

    Its equation of motion is x″ + λ·x′ + ∇f(x) = 0.

    From Campos, Mahillo and Martín de Diego (2023), section 8.

    Args:
        lam: The friction λ. It may be traced. Only λ > 0 takes energy out of the system.

    Examples:
        >>> import vopt
        >>> mu, eta = vopt.coefficients(*vopt.exponential_dilation(1.0), h=0.1024)
        >>> print(f"{mu(1):.3f} {eta(1):.3f}")
        0.903 0.010
    """
    a = Exponential(checks.real("lam", lam))
    return a, a


@picklable
def from_exponents(
    alpha: TimeFunction, beta: TimeFunction, gamma: TimeFunction
) -> tuple[TimeFunction, TimeFunction]:
    """The Euclidean Bregman Lagrangian: a = exp(γ − α) and b = exp(α + β + γ).

    From Wibisono, Wilson and Jordan (2016).

    Args:
        alpha: α(t), written with `jax.numpy`.
        beta: β(t). Under ideal scaling, f − f* falls as exp(−β).
        gamma: γ(t).

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> a, b = vopt.from_exponents(lambda t: 0.0, lambda t: 0.0, lambda t: 3 * jnp.log(t))
        >>> print(f"{a(2.0):.3f} {b(2.0):.3f}")
        8.000 8.000
    """
    checks.of_time(alpha=alpha, beta=beta, gamma=gamma)

    def a(t: Scalar) -> jax.Array:
        return jnp.exp(gamma(t) - alpha(t))

    def b(t: Scalar) -> jax.Array:
        return jnp.exp(alpha(t) + beta(t) + gamma(t))

    return a, b


def is_ideal_scaling(
    alpha: TimeFunction, beta: TimeFunction, gamma: TimeFunction, *, ts: Numbers | None = None
) -> jax.Array:
    """Whether γ′ = exp(α) and β′ ≤ exp(α) hold, to rounding, at each of the times `ts`.

    From Wibisono, Wilson and Jordan (2016).

    Args:
        alpha: α(t).
        beta: β(t).
        gamma: γ(t).
        ts: The times to look at. The default is 121 of them, from 0.001 to 1,000.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> alpha, beta = lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t)
        >>> bool(vopt.is_ideal_scaling(alpha, beta, gamma=lambda t: 2 * jnp.log(t)))
        True
        >>> bool(vopt.is_ideal_scaling(alpha, beta, gamma=lambda t: 3 * jnp.log(t)))
        False
    """
    checks.of_time(alpha=alpha, beta=beta, gamma=gamma)
    times = as_float(np.geomspace(1e-3, 1e3, 121) if ts is None else ts).ravel()
    slack = jnp.finfo(times.dtype).eps ** (2 / 3)

    def holds(t: jax.Array) -> jax.Array:
        rate = jnp.exp(_like(alpha(t), t))
        beta_dot, gamma_dot = (jax.grad(lambda t, g=g: _like(g(t), t))(t) for g in (beta, gamma))
        return jnp.isclose(gamma_dot, rate, slack, 0) & (beta_dot <= rate * (1 + slack))

    return jax.vmap(holds)(times).all()
