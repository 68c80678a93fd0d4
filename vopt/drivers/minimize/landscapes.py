"""What `minimize` needs to know of f, with or without a constraint.

A landscape is a pytree of programs, so it is compiled by what it computes.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from vopt._core import programs, trees
from vopt._core.programs import Program
from vopt._core.protocols import learner_of_metric
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import implicit
from vopt.drivers.minimize.implicit import Minimum, Widths
from vopt.geometry import boxes, manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold

Uphill = Callable[[PyTree, PyTree], PyTree]  # of a point and the gradient of f there

_ROUNDINGS = 4  # a tangent part below this many roundings of the whole gradient is noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Free:
    evaluate: Program  # x → f and its gradient
    is_constrained: ClassVar[bool] = False
    # Otherwise iterates may be infeasible, and the reported point is judged once in a round.
    judges_iterates: ClassVar[bool] = True

    def feasible(self, x: PyTree) -> PyTree:
        """A feasible point near x."""
        return x

    def total(self, x: PyTree, value: jax.Array) -> jax.Array:
        """The whole objective at x, given the value of f."""
        return value

    def rank(self, total: jax.Array) -> jax.Array:
        """The value to compare points by."""
        return total

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        """The uphill direction, which is 0 at a minimum."""
        return grad

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, Uphill]:
        """The part of a short move that x is free to make, and `uphill`, smooth at that range."""
        return move, self.uphill

    def differentiable(self, x: PyTree, value: jax.Array, widths: Widths) -> Minimum:
        """A minimiser and its value, as functions of what f and the constraint close over."""
        return implicit.as_root(self.evaluate, x, value, widths)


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

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, Uphill]:
        """Entries that are pressed against a bound are held, and the others move away from one."""
        box = boxes.fit(self.bounds, x)
        held = jax.tree.map(lambda flag, a, b: flag | (a == b), box.binds(x, grad), *box)
        inward = jax.tree.map(lambda out, d: jnp.where(out, -d, d), box.blocks(x, move), move)

        def uphill(near: PyTree, near_grad: PyTree) -> PyTree:
            return trees.zero_where(held, box.finite_gradient(near, near_grad))

        return trees.zero_where(held, inward), uphill

    def differentiable(self, x: PyTree, value: jax.Array, widths: Widths) -> Minimum:
        """Entries that are pressed against a bound move with it, and the others keep ∇f = 0."""
        box, grad = boxes.fit(self.bounds, x), jax.lax.stop_gradient(self.evaluate(x)[1])
        held = box.binds(x, grad)
        bound = jax.tree.map(lambda g, low, high: jnp.where(g > 0, low, high), grad, *box)

        def point(free: PyTree) -> PyTree:
            return jax.tree.map(jnp.where, held, bound, free)

        def condition(free: PyTree) -> tuple[jax.Array, PyTree]:
            value, grad = self.evaluate(point(free))
            return value, trees.zero_where(held, grad)

        free, value = implicit.as_root(condition, x, value, widths)
        return trees.with_slope_of(point(free), x), value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnManifold(Free):
    project: Program
    retract: Program
    is_constrained: ClassVar[bool] = True
    judges_iterates: ClassVar[bool] = False

    def feasible(self, x: PyTree) -> PyTree:
        return self.retract(x, trees.zeros_like(x))

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        tangent, whole = self.project(x, grad), max_norm(grad)
        # What rounding leaves of a normal gradient need not be tangent, so it shows no way down.
        is_noise = max_norm(tangent) < _ROUNDINGS * jnp.finfo(whole.dtype).eps * whole
        return optax.tree.where(is_noise, trees.zeros_like(tangent), tangent)

    def differentiable(self, x: PyTree, value: jax.Array, widths: Widths) -> Minimum:
        """Seen through the retraction at x, the problem is a free one with its minimum at 0."""

        def chart(u: PyTree) -> PyTree:
            return self.retract(x, self.project(x, u))

        def in_chart(u: PyTree) -> tuple[jax.Array, PyTree]:
            point, transpose = jax.vjp(chart, u)
            value, grad = self.evaluate(point)
            return value, optax.tree.conj(*transpose(optax.tree.conj(grad)))

        u, value = implicit.as_root(in_chart, trees.zeros_like(x), value, widths)
        return trees.with_slope_of(chart(u), x), value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite(Free):
    prox: Program
    penalty: Program | None  # None if it is not known
    is_constrained: ClassVar[bool] = True
    judges_iterates: ClassVar[bool] = False

    def feasible(self, x: PyTree) -> PyTree:
        return self.prox(x, jnp.finfo(trees.real_dtype(x)).tiny ** 0.5)

    def total(self, x: PyTree, value: jax.Array) -> jax.Array:
        return value if self.penalty is None else value + jnp.asarray(self.penalty(x), value.dtype)

    def rank(self, total: jax.Array) -> jax.Array:
        # f without its penalty would rank points wrongly. As ties, they are ranked by steepness.
        return 0 * total if self.penalty is None else total

    def _trial_step(
        self, x: PyTree, grad: PyTree, longest: Scalar = jnp.inf
    ) -> tuple[jax.Array, PyTree, PyTree]:
        """A step η that is short but far above rounding, x − η·∇f, and its proximal point."""
        extent, steepness = max_norm(x), max_norm(grad)
        info = jnp.finfo(extent.dtype)
        length = info.eps**0.25 * jnp.where(extent > 0, extent, 1)
        eta = jnp.fmin(
            length / jnp.where(steepness > info.tiny**0.5 * length, steepness, 1), longest
        )
        z = trees.combine((1, x), (-eta, grad))
        return eta, z, self.prox(z, eta)

    def _stable_step(self, x: PyTree) -> tuple[jax.Array, PyTree, PyTree]:
        """A trial step within f's curvature, so that it crosses no bound that x is clear of."""
        grad = self.evaluate(x)[1]
        y = self._trial_step(x, grad)[2]
        change = trees.subtract(self.evaluate(y)[1], grad)
        longest = max_norm(trees.subtract(y, x)) / max_norm(change)
        return self._trial_step(x, grad, jnp.where(longest > 0, longest, jnp.inf))

    def uphill(self, x: PyTree, grad: PyTree, longest: Scalar = jnp.inf) -> PyTree:
        eta, z, y = self._trial_step(x, grad, longest)
        mapping = trees.combine((1 / eta, trees.subtract(x, y)))
        # Where the map does nothing, the gradient itself has more digits than this difference.
        return jax.tree.map(lambda z, y, g, m: jnp.where(z == y, g, m), z, y, grad, mapping)

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, Uphill]:
        """Entries that the move would take to a kink are held, and no step reaches another."""
        length, steepness = max_norm(move), max_norm(self.uphill(x, grad))
        eta, z, y = self._trial_step(x, grad, length / steepness)
        out, back = (
            trees.subtract(self.prox(trees.combine((1, z), (sign, move)), eta), y)
            for sign in (1, -1)
        )
        # Away from a kink the map answers a move and its opposite with opposite moves.
        free = jax.tree.map(lambda a, b: jnp.abs(a + b) < jnp.abs(a - b) / 4, out, back)
        zeros = trees.zeros_like(x)

        def where_free(tree: PyTree, other: PyTree) -> PyTree:
            return jax.tree.map(jnp.where, free, tree, other)

        def uphill(near: PyTree, near_grad: PyTree) -> PyTree:
            near_grad = where_free(near_grad, grad)
            change = max_norm(trees.subtract(near_grad, grad))
            return where_free(self.uphill(near, near_grad, length / (steepness + change)), zeros)

        return where_free(out, zeros), uphill

    def differentiable(self, x: PyTree, value: jax.Array, widths: Widths) -> Minimum:
        """With x = prox(z), the condition is η·∇f(x) + z − x = 0.

        Its Jacobian turns symmetric when multiplied by that of the proximal map, which also
        drops the directions of z that do not move x.
        """
        eta, z, y = jax.lax.stop_gradient(self)._stable_step(x)

        def condition(z: PyTree) -> tuple[PyTree, tuple[jax.Array, PyTree]]:
            point = self.prox(z, eta)
            value, grad = self.evaluate(point)
            return point, (value, trees.combine((eta, grad), (1, z), (-1, point)))

        def symmetric(condition: Callable[[PyTree], PyTree], z: PyTree) -> tuple[jax.Array, PyTree]:
            _, jacobian, (value, residual) = jax.linearize(condition, z, has_aux=True)
            return value, jacobian(residual)

        root = trees.add(x, trees.subtract(z, y))
        z, _ = implicit.as_root(condition, root, value, widths, symmetric)
        x = trees.with_slope_of(self.prox(z, eta), x)
        return x, self.total(x, self.evaluate(x)[0])


def capture(evaluate: Program, constraint: Constraint | None, x: PyTree, state: PyTree) -> Free:
    if constraint is None:
        return Free(evaluate)
    if learner_of_metric(state) is not None and (bounds := boxes.bounds_of(constraint)):
        return Bounded(evaluate, bounds)
    if isinstance(constraint, Manifold):
        project = programs.capture(lambda x, v: manifolds.project(constraint, x, v), x, x)
        retract = programs.capture(lambda x, v: manifolds.retract(constraint, x, v), x, x)
        return OnManifold(evaluate, project, retract)
    prox = programs.capture(constraint, x, jax.ShapeDtypeStruct((), trees.real_dtype(x)))
    penalty = None if constraint.penalty is None else programs.capture(constraint.penalty, x)
    return Composite(evaluate, prox, penalty)
