"""What `minimize` needs to know of f, with or without a constraint.

Each kind of objective is a pytree of programs, so it is compiled by what it computes.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees
from vopt._core.programs import Program, Trait
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm, sum_norm
from vopt.drivers.minimize import implicit
from vopt.drivers.minimize.implicit import Minimum
from vopt.geometry import boxes

_ROUNDINGS = 4  # a tangent part below this many roundings of the whole gradient is noise


class Point(NamedTuple):
    x: PyTree
    grad: PyTree  # of f
    value: jax.Array  # with the penalty, if that is known
    rank: jax.Array  # the value by which points are compared
    steepness: jax.Array  # the size of the uphill direction

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.rank) & jnp.isfinite(self.steepness)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Free:
    evaluate: Program  # x → f and its gradient
    is_constrained: ClassVar[bool] = False
    # Otherwise the optimiser's reported point is evaluated now and then, and judged in their place.
    has_feasible_iterates: ClassVar[bool] = True

    @property
    def is_open_ended(self) -> bool:
        """Whether f holds a solver or a callback, which may crawl or raise at a far point."""
        return self.evaluate.code.has(Trait.OPEN_ENDED)

    def point(self, x: PyTree) -> Point:
        value, grad = self.evaluate(x)
        total = self.total(x, value)
        return Point(x, grad, total, self.rank(total), sum_norm(self.uphill(x, grad)))

    def feasible(self, x: PyTree) -> PyTree:
        """A feasible point near x."""
        return x

    def total(self, x: PyTree, value: jax.Array) -> jax.Array:
        """The whole objective at x, given the value of f."""
        return value

    def rank(self, total: jax.Array) -> jax.Array:
        """The value to compare points by."""
        return total

    def fall(self, here: Point, there: Point, mean_slope: jax.Array) -> jax.Array:
        """Of the whole objective, whose slopes along the move have this mean at its two ends."""
        return here.value - there.value

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        """The uphill direction, which is 0 at a minimum."""
        return grad

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, PyTree]:
        """The part of a short move that x is free to make, and the face that x lies on."""
        return move, None

    def uphill_on(self, face: PyTree, x: PyTree, grad: PyTree) -> PyTree:
        """`uphill` along that face, which is smooth over such moves."""
        return self.uphill(x, grad)

    def along(self, face: PyTree, move: PyTree) -> PyTree:
        """The part of a move on that face that is tangent to it."""
        return move

    def differentiable(self, x: PyTree, value: jax.Array) -> Minimum:
        """A minimiser and its value, as functions of what f and the constraint close over."""
        return implicit.as_root(self.evaluate, x, value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounded(Free):
    """A box, for a method whose iterates stay inside it."""

    bounds: boxes.Bounds
    is_constrained: ClassVar[bool] = True

    def feasible(self, x: PyTree) -> PyTree:
        return boxes.fit(self.bounds, x).clip(x)

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        return boxes.fit(self.bounds, x).projected_gradient(x, grad)

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, PyTree]:
        """Entries that are pressed against a bound are held, and the others move away from one."""
        box = boxes.fit(self.bounds, x)
        held = jax.tree.map(lambda flag, a, b: flag | (a == b), box.binds(x, grad), *box)
        is_cut_short = box.blocks(trees.add(x, move), move)
        inward = jax.tree.map(lambda out, d: jnp.where(out, -d, d), is_cut_short, move)
        return trees.zero_where(held, inward), held

    def uphill_on(self, face: PyTree, x: PyTree, grad: PyTree) -> PyTree:
        return trees.zero_where(face, boxes.fit(self.bounds, x).finite_gradient(x, grad))

    def differentiable(self, x: PyTree, value: jax.Array) -> Minimum:
        """Entries that are pressed against a bound move with it, and the others keep ∇f = 0."""
        box, grad = boxes.fit(self.bounds, x), jax.lax.stop_gradient(self.evaluate(x)[1])
        held = box.binds(x, grad)
        bound = jax.tree.map(lambda g, low, high: jnp.where(g > 0, low, high), grad, *box)

        def point(free: PyTree) -> PyTree:
            return jax.tree.map(jnp.where, held, bound, free)

        def condition(free: PyTree) -> tuple[jax.Array, PyTree]:
            value, grad = self.evaluate(point(free))
            return value, trees.zero_where(held, grad)

        free, value = implicit.as_root(condition, x, value)
        return trees.with_slope_of(point(free), x), value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnManifold(Free):
    project: Program
    retract: Program
    is_constrained: ClassVar[bool] = True
    has_feasible_iterates: ClassVar[bool] = False

    def feasible(self, x: PyTree) -> PyTree:
        return self.retract(x, trees.zeros_like(x))

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        tangent, whole = self.project(x, grad), max_norm(grad)
        # What rounding leaves of a normal gradient need not be tangent, so it shows no way down.
        is_noise = max_norm(tangent) < _ROUNDINGS * jnp.finfo(whole.dtype).eps * whole
        return optax.tree.where(is_noise, trees.zeros_like(tangent), tangent)

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, PyTree]:
        """Differences are taken in the tangent space at x, as no step can undo a normal part."""
        return move, x

    def uphill_on(self, face: PyTree, x: PyTree, grad: PyTree) -> PyTree:
        return self.project(face, self.uphill(x, grad))

    def along(self, face: PyTree, move: PyTree) -> PyTree:
        return self.project(face, move)

    def differentiable(self, x: PyTree, value: jax.Array) -> Minimum:
        """Seen through the retraction at x, the problem is a free one with its minimum at 0."""

        def chart(u: PyTree) -> PyTree:
            return self.retract(x, self.project(x, u))

        def in_chart(u: PyTree) -> tuple[jax.Array, PyTree]:
            point, transpose = jax.vjp(chart, u)
            value, grad = self.evaluate(point)
            return value, optax.tree.conj(*transpose(optax.tree.conj(grad)))

        u, value = implicit.as_root(in_chart, trees.zeros_like(x), value)
        return trees.with_slope_of(chart(u), x), value
