"""Kinetic energies K(v), each held as its map V from momentum to velocity: the inverse of ∇K."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vopt._core import checks, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import norm
from vopt.geometry.mirrors import Mirror

Velocity: TypeAlias = Callable[[PyTree], PyTree]
KineticEnergy: TypeAlias = Velocity | Mirror


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Radial:
    """A kinetic energy that depends on the speed alone, so that V(p) = factor(|p|)·p."""

    factor: Callable[[jax.Array], jax.Array]

    def __call__(self, momentum: PyTree) -> PyTree:
        if checks.is_schedule_count(momentum):
            return self
        momentum = trees.as_point(momentum)
        return trees.combine((self.factor(norm(momentum)), momentum))


def _relativistic(c: Scalar, size: jax.Array) -> jax.Array:
    return 1 / jnp.hypot(1, size / jnp.asarray(c, size.dtype))


def relativistic(c: Scalar) -> Velocity:
    """K(v) = c²·(1 − √(1 − |v|²/c²)), under which no step is longer than c·h.

    Its velocity is V(p) = p/√(1 + |p|²/c²), where |p| is taken over all parameters. From França,
    Sulam, Robinson and Vidal (2020).

    Args:
        c: The speed limit, positive. It may be traced.

    Examples:
        >>> import vopt
        >>> print(vopt.geometry.relativistic(1.0)([3e9, 4e9]).round(6))
        [0.6 0.8]
    """
    return Radial(Partial(_relativistic, checks.warmed_up("c", c)))


def _power(q: Scalar, size: jax.Array) -> jax.Array:
    q = jnp.asarray(q, size.dtype)
    # At rest the slope of V is 0 for q < 2. For q > 2 it is infinite, and 1 stands in for it.
    moving = jnp.where(size > 0, size, 1) ** ((2 - q) / (q - 1))
    return jnp.where(size > 0, moving, (q >= 2).astype(size.dtype))


def power(q: Scalar) -> Velocity:
    """K(v) = |v|^q/q, which converges linearly where f grows like |x|^q.

    Its velocity is V(p) = |p|^((2−q)/(q−1))·p, where |p| is taken over all parameters. From
    Maddison, Paulin, Teh, O'Donoghue and Doucet (2018).

    Args:
        q: The power, above 1. It may be traced.

    Examples:
        >>> import vopt
        >>> print(f"{vopt.geometry.power(4)(8.0):.4f}")
        2.0000
    """
    return Radial(Partial(_power, checks.real("q", q, "finite and above 1", lambda q: q > 1)))


def as_velocity(kinetic: KineticEnergy) -> Velocity:
    """V, with its result checked and in the dtypes of the momentum."""
    if not isinstance(kinetic, Mirror):
        checks.function("kinetic", kinetic, "the momentum, such as vopt.geometry.relativistic(1)")
    elif not kinetic.is_quadratic:
        raise ValueError(
            "kinetic can be no mirror map but metric(M) or euclidean(), since the others depend on "
            "the position. Use vopt.bregman for those."
        )

    def velocity(p: PyTree) -> PyTree:
        v = kinetic.step(trees.zeros_like(p), p) if isinstance(kinetic, Mirror) else kinetic(p)
        if trees.layout(v) != trees.layout(p):
            raise ValueError(
                f"kinetic must return a velocity shaped like the momentum, "
                f"{jax.tree.map(jnp.shape, p)}, but returns {jax.tree.map(jnp.shape, v)}."
            )
        return trees.cast_like(v, p)

    return velocity
