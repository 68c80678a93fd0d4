"""The objectives f + r of `minimize`: by orthants for an ℓ1 penalty, or else by the prox of r."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.programs import Program, capture
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import dot, max_norm
from vopt.drivers.minimize import implicit
from vopt.drivers.minimize.implicit import Minimum
from vopt.drivers.minimize.objectives import Bounded, Free, Point
from vopt.geometry import orthants
from vopt.geometry.proximal import Weights, nearest_feasible

_HELD = 0.01  # the share of a move that may be left of it by rounding
# A ridge ε^r leaves a relative residual of up to ε^(1−r), and a linear solve fails above ε^(1/4).
_RIDGE_POWER = 2 / 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kinked(Free):
    """An ℓ1 penalty, for a method whose iterates have exact zeros. Near x it acts as a box."""

    penalty: Program
    weights: Weights
    is_constrained: ClassVar[bool] = True

    def feasible(self, x: PyTree) -> PyTree:
        return trees.zero_where(jax.tree.map(jnp.isinf, self.weights.l1), x)

    def total(self, x: PyTree, value: jax.Array) -> jax.Array:
        return value + jnp.asarray(self.penalty(x), value.dtype)

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        orthant = orthants.around(self.weights, x, grad)
        return orthant.box.projected_gradient(x, orthant.total(x, grad))

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, PyTree]:
        orthant = orthants.around(self.weights, x, grad)
        move, held = Bounded(self.evaluate, orthant.box).around(x, orthant.total(x, grad), move)
        return move, (held, orthant)

    def uphill_on(self, face: PyTree, x: PyTree, grad: PyTree) -> PyTree:
        held, orthant = face
        return trees.zero_where(held, orthant.total(x, grad))

    def differentiable(self, x: PyTree, value: jax.Array) -> Minimum:
        orthant = orthants.around(self.weights, x, jax.lax.stop_gradient(self.evaluate(x)[1]))

        def evaluate(x: PyTree) -> tuple[jax.Array, PyTree]:
            value, grad = self.evaluate(x)
            return self.total(x, value), orthant.total(x, grad)

        return Bounded(capture(evaluate, x), orthant.box).differentiable(x, value)


def _in_moves(tree: PyTree, move: PyTree) -> jax.Array:
    return max_norm(jax.tree.map(jnp.divide, tree, move))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composite(Free):
    prox: Program
    penalty: Program | None  # None if it is not known
    is_constrained: ClassVar[bool] = True
    has_feasible_iterates: ClassVar[bool] = False

    def feasible(self, x: PyTree) -> PyTree:
        return nearest_feasible(self.prox, x)

    def total(self, x: PyTree, value: jax.Array) -> jax.Array:
        return value if self.penalty is None else value + jnp.asarray(self.penalty(x), value.dtype)

    def rank(self, total: jax.Array) -> jax.Array:
        # f without its penalty would rank points wrongly. As ties, they are ranked by steepness.
        return 0 * total if self.penalty is None else total

    def fall(self, here: Point, there: Point, mean_slope: jax.Array) -> jax.Array:
        """The slope that is not f's is the penalty's. If that is unknown, sum it as a trapezoid."""
        if self.penalty is not None:
            return here.value - there.value
        move = trees.subtract(there.x, here.x)
        is_still = jax.tree.map(lambda dx: dx == 0, move)  # where a slope may be infinite
        own = dot(move, trees.zero_where(is_still, trees.add(here.grad, there.grad))) / 2
        return here.value - there.value - (mean_slope - own)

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

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, PyTree]:
        """Entries that the map holds on a kink stay there, and no step reaches another kink."""

        def shorten(trial: tuple[jax.Array, PyTree, PyTree]) -> tuple[jax.Array, PyTree, PyTree]:
            return self._trial_step(x, grad, trial[0] / overshoot(trial) / 2)

        def overshoot(trial: tuple[jax.Array, PyTree, PyTree]) -> jax.Array:
            return _in_moves(trees.subtract(trial[2], x), move)

        eta, z, y = jax.lax.while_loop(
            lambda trial: (overshoot(trial) > 1) & (trial[0] > 0),
            shorten,
            self._trial_step(x, grad),
        )
        out, back = (
            trees.subtract(self.prox(trees.combine((1, z), (sign, move)), eta), y)
            for sign in (1, -1)
        )
        # An entry that lies on a kink with nothing to press it there can still move one way.
        out = jax.tree.map(lambda a, b: jnp.where(jnp.abs(a) < jnp.abs(b) / 2, b, a), out, back)
        held = jax.tree.map(lambda a, asked: ~(jnp.abs(a) > _HELD * jnp.abs(asked)), out, move)
        return trees.zero_where(held, out), (held, grad, eta, move)

    def uphill_on(self, face: PyTree, x: PyTree, grad: PyTree) -> PyTree:
        held, pressing, eta, move = face
        grad = jax.tree.map(jnp.where, held, pressing, grad)
        longest = 1 / (1 / eta + _in_moves(trees.subtract(grad, pressing), move))
        return trees.zero_where(held, self.uphill(x, grad, longest))

    def differentiable(self, x: PyTree, value: jax.Array) -> Minimum:
        """With x = prox(z), the condition is η·∇f(x) + z − x = 0.

        Its Jacobian turns symmetric when multiplied by that of the proximal map, which also
        drops the directions of z that do not move x. A ridge on those keeps it regular.
        """
        eta, z, y = jax.lax.stop_gradient(self)._stable_step(x)

        def condition(z: PyTree) -> tuple[PyTree, tuple[jax.Array, PyTree]]:
            point = self.prox(z, eta)
            value, grad = self.evaluate(point)
            return point, (
                self.total(point, value),
                trees.combine((eta, grad), (1, z), (-1, point)),
            )

        def symmetric(condition: Callable[[PyTree], PyTree], z: PyTree) -> tuple[jax.Array, PyTree]:
            point, jacobian, (value, residual) = jax.linearize(condition, z, has_aux=True)
            ridge = float(jnp.finfo(eta.dtype).eps) ** _RIDGE_POWER
            return value, trees.combine((1, jacobian(residual)), (ridge, trees.subtract(z, point)))

        root = trees.add(x, trees.subtract(z, y))
        z, value = implicit.as_root(condition, root, value, symmetric)
        x = trees.with_slope_of(self.prox(z, eta), x)
        # Without its penalty f is not stationary, and changes with x too.
        return x, self.evaluate(x)[0] if self.penalty is None else value
