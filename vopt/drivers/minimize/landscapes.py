"""What `minimize` needs to know of f, with or without a constraint."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees
from vopt._core.types import Objective, PyTree
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import implicit
from vopt.geometry import manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold

Uphill = Callable[[PyTree, PyTree], PyTree]  # of a point and the gradient of f there


class Free:
    def __init__(self, f: Objective, constraint: Any) -> None:
        self.f, self.constraint = f, constraint

    def settle(self, x: PyTree) -> PyTree:
        """A feasible point near x."""
        return x

    def rank(self, x: PyTree, value: jax.Array) -> jax.Array:
        """The value to rank x by."""
        return value

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        """The uphill direction, which is 0 at a minimum."""
        return grad

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, Uphill]:
        """The part of a short move that x is free to make, and `uphill`, smooth at that range."""
        return move, self.uphill

    def differentiable(self, x: PyTree, value: jax.Array) -> tuple[PyTree, jax.Array]:
        """A minimiser and its value, as functions of what f and the constraint close over."""
        return implicit.as_root(lambda x: trees.value_and_grad(self.f, x), x, value)


class OnManifold(Free):
    def settle(self, x: PyTree) -> PyTree:
        return manifolds.settle(self.constraint, x)

    def uphill(self, x: PyTree, grad: PyTree) -> PyTree:
        tangent = manifolds.project(self.constraint, x, grad)
        # What rounding leaves of a normal gradient need not be tangent, so it shows no way down.
        is_noise = max_norm(tangent) < 4 * jnp.finfo(max_norm(grad).dtype).eps * max_norm(grad)
        return optax.tree.where(is_noise, trees.zeros_like(tangent), tangent)

    def differentiable(self, x: PyTree, value: jax.Array) -> tuple[PyTree, jax.Array]:
        """Seen through the retraction at x, the problem is a free one with its minimum at 0."""

        def tangent(u: PyTree) -> PyTree:
            return manifolds.project(self.constraint, x, u)

        def chart(u: PyTree) -> PyTree:
            return manifolds.retract(self.constraint, x, tangent(u))

        flat = Free(lambda u: self.f(chart(u)), None)
        u, value = flat.differentiable(trees.zeros_like(x), value)
        return implicit.with_slope_of(chart(u), x), value


class Penalised(Free):
    def settle(self, x: PyTree) -> PyTree:
        return self.constraint(x, jnp.finfo(trees.real_dtype(x)).tiny ** 0.5)

    def _trial_step(self, x: PyTree, grad: PyTree, longest: Any = jnp.inf) -> tuple[Any, ...]:
        """A step η that is short but far above rounding, x − η·∇f, and its proximal point."""
        extent, pull = max_norm(x), max_norm(grad)
        reach = jnp.finfo(extent.dtype).eps ** 0.25 * jnp.where(extent > 0, extent, 1)
        eta = reach / jnp.where(pull > jnp.finfo(pull.dtype).tiny ** 0.5 * reach, pull, 1)
        eta = jnp.fmin(eta, longest)
        z = trees.combine((1, x), (-eta, grad))
        return eta, z, self.constraint(z, eta)

    def _stable_step(self, x: PyTree) -> tuple[Any, ...]:
        """A trial step within f's curvature, so that it crosses no bound that x is clear of."""
        grad = trees.value_and_grad(self.f, x)[1]
        y = self._trial_step(x, grad)[2]
        change = trees.subtract(trees.value_and_grad(self.f, y)[1], grad)
        longest = max_norm(trees.subtract(y, x)) / max_norm(change)
        return self._trial_step(x, grad, jnp.where(longest > 0, longest, jnp.inf))

    def uphill(self, x: PyTree, grad: PyTree, longest: Any = jnp.inf) -> PyTree:
        eta, z, y = self._trial_step(x, grad, longest)
        mapping = trees.combine((1 / eta, trees.subtract(x, y)))
        # Where the map does nothing, the gradient itself has more digits than this difference.
        return jax.tree.map(lambda z, y, g, m: jnp.where(z == y, g, m), z, y, grad, mapping)

    def rank(self, x: PyTree, value: jax.Array) -> jax.Array:
        # f without its penalty would rank points wrongly. As ties, they are ranked by steepness.
        return 0 * value if self.constraint.penalty is None else self._total(x, value)

    def around(self, x: PyTree, grad: PyTree, move: PyTree) -> tuple[PyTree, Uphill]:
        """Entries that the move would take to a kink are held, and no step reaches another."""
        length, steepness = max_norm(move), max_norm(self.uphill(x, grad))
        eta, z, y = self._trial_step(x, grad, length / steepness)
        out, back = (
            trees.subtract(self.constraint(trees.combine((1, z), (sign, move)), eta), y)
            for sign in (1, -1)
        )
        free = jax.tree.map(lambda a, b: jnp.abs(a + b) < jnp.abs(a - b) / 4, out, back)
        zeros = trees.zeros_like(x)

        def where_free(tree: PyTree, other: PyTree) -> PyTree:
            return jax.tree.map(jnp.where, free, tree, other)

        def uphill(near: PyTree, pull: PyTree) -> PyTree:
            pull = where_free(pull, grad)
            change = max_norm(trees.subtract(pull, grad))
            return where_free(self.uphill(near, pull, length / (steepness + change)), zeros)

        return where_free(out, zeros), uphill

    def _total(self, x: PyTree, value: jax.Array) -> jax.Array:
        penalty = self.constraint.penalty
        return value if penalty is None else value + jnp.asarray(penalty(x), value.dtype)

    def differentiable(self, x: PyTree, value: jax.Array) -> tuple[PyTree, jax.Array]:
        """With x = prox(z), the condition is η·∇f(x) + z − x = 0.

        Its Jacobian turns symmetric when multiplied by that of the proximal map, which also
        drops the directions of z that do not move x.
        """
        prox = self.constraint
        eta, z, y = implicit.as_constant(lambda: self._stable_step(x))

        def condition(z: PyTree) -> tuple[PyTree, Any]:
            point = prox(z, eta)
            value, grad = trees.value_and_grad(self.f, point)
            return point, (value, trees.combine((eta, grad), (1, z), (-1, point)))

        def symmetric(condition: Any, z: PyTree) -> tuple[jax.Array, PyTree]:
            _, jacobian, (value, residual) = jax.linearize(condition, z, has_aux=True)
            return value, jacobian(residual)

        z, _ = implicit.as_root(condition, trees.add(x, trees.subtract(z, y)), value, symmetric)
        x = implicit.with_slope_of(prox(z, eta), x)
        return x, self._total(x, self.f(x))


def of(f: Objective, constraint: Constraint | None) -> Free:
    if constraint is None:
        return Free(f, None)
    return (OnManifold if isinstance(constraint, Manifold) else Penalised)(f, constraint)
