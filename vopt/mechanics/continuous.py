"""What follows from a Lagrangian L(x, v, t): momentum, energy, Hamiltonian and acceleration."""

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.programs import capture
from vopt._core.types import PyTree, Scalar
from vopt.mechanics import arguments, newton
from vopt.mechanics.arguments import Field, Lagrangian
from vopt.mechanics.failure import Failure, flag, guarded


def _checked(L: Lagrangian) -> Lagrangian:
    return arguments.scalar_valued("L", L, "(x, v, t)")


def _on_points(function: Field, second: str) -> Field:
    """The function, for arguments as a user writes them."""

    def call(x: PyTree, other: PyTree, t: Scalar) -> PyTree:
        x, other = arguments.pair(x, second, other)
        return function(x, other, arguments.time(t, x))

    return call


def singularity(L: Lagrangian, x: PyTree, v: PyTree, t: jax.Array) -> jax.Array:
    """SINGULAR if ∂²L/∂v² has no inverse."""

    def mass_times(change: PyTree) -> PyTree:
        return jax.jvp(lambda v: jax.grad(L, 1)(x, v, t), (v,), (change,))[1]

    return flag(newton.solve_affine(mass_times, v).failure == Failure.SINGULAR, Failure.SINGULAR)


def accelerate(
    L: Lagrangian, force: Field, x: PyTree, v: PyTree, t: jax.Array
) -> tuple[PyTree, jax.Array]:
    """The acceleration that the Euler-Lagrange equations give, and the failure code."""
    applied_force = trees.add(jax.grad(L)(x, v, t), force(x, v, t))

    def equations(acceleration: PyTree) -> PyTree:
        _, rate = jax.jvp(jax.grad(L, 1), (x, v, t), (v, acceleration, jnp.ones_like(t)))
        return trees.subtract(rate, applied_force)

    return newton.solve_affine(equations, v)[:2]


def _energy_at_momentum(
    L: Lagrangian, x: PyTree, p: PyTree, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    # H is stationary in v, whose last digit could only take it out of the domain of L.
    v, failure, _ = newton.solve(
        lambda v: trees.subtract(jax.grad(L, 1)(x, v, t), p), trees.zeros_like(p), polishes=False
    )
    value = arguments.pairing(p, v) - L(x, v, t)
    return value, jnp.maximum(failure, flag(jnp.isnan(value), Failure.NOT_FINITE))


_acceleration, _hamiltonian = guarded(accelerate, "t"), guarded(_energy_at_momentum, "t")


def euler_lagrange(L: Lagrangian, *, force: Field | None = None) -> Field:
    """The function (x, v, t) → x″ that solves d/dt ∂L/∂v − ∂L/∂x = F.

    Where ∂²L/∂v² is singular it raises a ValueError, or gives NaN if it is traced.

    Args:
        L: The Lagrangian, a function of (x, v, t).
        force: The force F, a function of (x, v, t) whose values are shaped like x.

    Examples:
        >>> import vopt
        >>> acceleration = vopt.mechanics.euler_lagrange(lambda x, v, t: t**3 * (v**2 - x**2) / 2)
        >>> float(acceleration(1.0, 4.0, 2.0))  # −(3/t)·v − x
        -7.0
    """
    L, applied_force = _checked(L), arguments.field("force", force, "(x, v, t)")

    def acceleration(*state: PyTree) -> PyTree:
        return _acceleration(capture(L, *state), capture(applied_force, *state), *state)

    return _on_points(acceleration, "v")


def legendre(L: Lagrangian) -> Field:
    """The Legendre transform: the function (x, v, t) → p = ∂L/∂v.

    Its inverse is v = ∂H/∂p, which is `jax.grad(hamiltonian(L), 1)`.

    Args:
        L: The Lagrangian, a function of (x, v, t).

    Examples:
        >>> import vopt
        >>> float(vopt.mechanics.legendre(lambda x, v, t: t * v**2 / 2)(0.0, 2.0, 3.0))
        6.0
    """
    return _on_points(jax.grad(_checked(L), 1), "v")


def energy(L: Lagrangian) -> Lagrangian:
    """E(x, v, t) = ⟨∂L/∂v, v⟩ − L. Along the free flow, dE/dt = −∂L/∂t.

    Args:
        L: The Lagrangian, a function of (x, v, t).

    Examples:
        >>> import vopt
        >>> float(vopt.mechanics.energy(lambda x, v, t: v**2 / 2 - x)(1.0, 2.0, 0.0))
        3.0
    """
    L = _checked(L)

    def E(x: PyTree, v: PyTree, t: jax.Array) -> jax.Array:
        value, p = jax.value_and_grad(L, 1)(x, v, t)
        return arguments.pairing(p, v) - value

    return _on_points(E, "v")


def hamiltonian(L: Lagrangian) -> Lagrangian:
    """H(x, p, t) = ⟨p, v⟩ − L(x, v, t), at the v for which ∂L/∂v = p.

    Newton's method finds v, from 0. If it cannot, H raises an error, or gives NaN if it is traced.

    Args:
        L: The Lagrangian, a function of (x, v, t).

    Examples:
        >>> import vopt
        >>> H = vopt.mechanics.hamiltonian(lambda x, v, t: t * v**2 / 2 - x)
        >>> float(H(1.0, 4.0, 2.0))  # p²/2t + x
        5.0
    """
    L = _checked(L)
    return _on_points(lambda *state: _hamiltonian(capture(L, *state), *state), "p")
