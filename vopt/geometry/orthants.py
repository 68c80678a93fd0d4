"""The penalty Σ l1·|x_i| + l2·x_i²/2 is smooth on each orthant, and an orthant is a box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree
from vopt.geometry.boxes import Box
from vopt.geometry.proximal import Weights


class Orthant(NamedTuple):
    weights: Weights
    signs: PyTree

    @property
    def box(self) -> Box:
        """An entry with no weight l1 may change its sign, and an infinite one holds it at 0."""

        def side(end: float) -> PyTree:
            def one(l1: jax.Array, sign: jax.Array) -> jax.Array:
                is_closed = (l1 > 0) & (sign * end < 0)
                return jnp.where(is_closed | jnp.isinf(l1), jnp.zeros_like(sign), end)

            return jax.tree.map(one, self.weights.l1, self.signs)

        return Box(side(-jnp.inf), side(jnp.inf))

    def total(self, x: PyTree, grad: PyTree) -> PyTree:
        """The gradient of f plus the penalty in there, given that of f."""

        def slope(v: jax.Array, sign: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            return jnp.where(jnp.isinf(l1), 0, l1) * trees.widen(sign) + l2 * trees.widen(v)

        return trees.add(grad, jax.tree.map(slope, x, self.signs, *self.weights))


def around(weights: Weights, x: PyTree, grad: PyTree) -> Orthant:
    """The orthant of x, where an entry at 0 counts to the side on which f falls.

    If the penalty outweighs that fall, the total rises on both sides. So its slopes show a way down
    from x just if they show one in this box.
    """

    def sign(v: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.where(jnp.where(v == 0, g > 0, v < 0), -1, jnp.ones_like(v))

    return Orthant(weights, jax.tree.map(sign, x, grad))
