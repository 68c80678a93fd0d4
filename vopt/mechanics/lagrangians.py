"""The Lagrangians and the force that the paper builds from an objective."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from vopt._core import checks, trees
from vopt._core.types import Objective, PyTree, Scalar, TimeFunction
from vopt._core.vectors import dot
from vopt.mechanics import arguments
from vopt.mechanics.arguments import Field, Lagrangian


def lagrangian(f: Objective, a: TimeFunction, b: TimeFunction) -> Lagrangian:
    """L(x, v, t) = a(t)·|v|²/2 − b(t)·f(x).

    Args:
        f: The objective.
        a: The mass, a function of t.
        b: The weight of the potential, a function of t.

    Examples:
        >>> import vopt
        >>> L = vopt.mechanics.lagrangian(lambda x: x**2, *vopt.potential_dilation(3))
        >>> float(L(1.0, 2.0, 2.0))
        8.0
    """
    f = arguments.scalar_valued("f", f, "x")
    checks.of_time(a=a, b=b)

    def L(x: PyTree, v: PyTree, t: Scalar) -> jax.Array:
        x, v = arguments.pair(x, "v", v)
        return a(t) * (dot(v, v) / 2) - b(t) * f(x)

    return L


def bregman_divergence(phi: Objective) -> Callable[[PyTree, PyTree], jax.Array]:
    """B(x, y) = Φ(x) − Φ(y) − ⟨∇Φ(y), x − y⟩, the height of Φ at x over its tangent at y.

    Args:
        phi: The convex function Φ.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> kullback_leibler = vopt.mechanics.bregman_divergence(lambda x: x @ jnp.log(x))
        >>> print(f"{kullback_leibler([0.5, 0.5], [0.2, 0.8]):.4f}")
        0.2231
    """
    phi = arguments.scalar_valued("phi", phi, "x")

    def divergence(x: PyTree, y: PyTree) -> jax.Array:
        x, y = arguments.pair(x, "y", y)
        value, slope = jax.value_and_grad(phi)(y)
        return phi(x) - value - arguments.pairing(slope, trees.subtract(x, y))

    return divergence


def bregman_lagrangian(
    f: Objective, alpha: TimeFunction, beta: TimeFunction, gamma: TimeFunction, phi: Objective
) -> Lagrangian:
    """L(x, v, t) = exp(α + γ)·(B(x + exp(−α)·v, x) − exp(β)·f(x)), with B the divergence of Φ.

    If γ′ = exp(α) ≥ β′ and f is convex, f − f* falls as exp(−β) along its flow.

    Args:
        f: The objective.
        alpha: The exponent α, a function of t.
        beta: The exponent β, a function of t.
        gamma: The exponent γ, a function of t.
        phi: The strictly convex function Φ.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> exponents = lambda t: 0.0, lambda t: t, lambda t: t
        >>> L = vopt.mechanics.bregman_lagrangian(jnp.square, *exponents, phi=jnp.exp)
        >>> print(f"{L(0.0, 1.0, 0.0):.4f}")  # e − 2
        0.7183
    """
    f, divergence = arguments.scalar_valued("f", f, "x"), bregman_divergence(phi)
    checks.of_time(alpha=alpha, beta=beta, gamma=gamma)

    def L(x: PyTree, v: PyTree, t: Scalar) -> jax.Array:
        x, v = arguments.pair(x, "v", v)
        ahead = trees.combine((1, x), (jnp.exp(-alpha(t)), v))
        return jnp.exp(alpha(t) + gamma(t)) * (divergence(ahead, x) - jnp.exp(beta(t)) * f(x))

    return L


def nesterov_force(f: Objective, a: TimeFunction, b: TimeFunction, epsilon: Scalar) -> Field:
    """F(x, v, t) = ε·a·d/dt[(b/a)·∇f(x)], the force that sets Nesterov apart from heavy ball.

    `vopt.nesterov(a, b, h)` follows `lagrangian(f, a, b)` under this force with ε = −h.

    Args:
        f: The objective.
        a: The mass, a function of t.
        b: The weight of the potential, a function of t.
        epsilon: The strength ε. A negative one damps the motion where f is curved.

    Examples:
        >>> import vopt
        >>> a, b = vopt.potential_dilation(3)
        >>> force = vopt.mechanics.nesterov_force(lambda x: x**2 / 2, a, b, -0.1)
        >>> print(f"{force(1.0, 3.0, 2.0):.2f}")  # ε·t³·v
        -2.40
    """
    f, epsilon = arguments.scalar_valued("f", f, "x"), checks.real("epsilon", epsilon)
    checks.of_time(a=a, b=b)

    def weighted_gradient(x: PyTree, t: jax.Array) -> PyTree:
        return trees.combine((b(t) / a(t), jax.grad(f)(x)))

    def force(x: PyTree, v: PyTree, t: Scalar) -> PyTree:
        x, v = arguments.pair(x, "v", v)
        t = arguments.time(t, x)
        _, rate = jax.jvp(weighted_gradient, (x, t), (v, jnp.ones_like(t)))
        return trees.combine((epsilon * a(t), rate))

    return force
