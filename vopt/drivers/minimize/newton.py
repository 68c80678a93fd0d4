"""Conjugate gradients on Newton's equation H·s = −∇f, one product with H at a time.

This is algorithm 7.1 of Nocedal and Wright, but s starts from an arbitrary vector. No direction
without upward curvature can undo its part of that. So once s has become far shorter, H is positive
definite and s is Newton's step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core.vectors import max_norm

_OVERLAP = 0.5  # residuals that overlap by more than this have lost conjugacy, and would zigzag


class Newton(NamedTuple):
    step: jax.Array  # s, or a move along which f does not curve upward
    residual: jax.Array  # ∇f + H·step; for such a move, only roughly
    is_concave: jax.Array  # which of the two
    direction: jax.Array  # of the next move
    response: jax.Array  # the most that each entry of the gradient has changed over a move


def advance(
    newton: Newton,
    gradient: jax.Array,
    product: tuple[jax.Array, jax.Array],
    start: tuple[jax.Array, jax.Array],
    precondition: Callable[[jax.Array], jax.Array],
) -> Newton:
    """`product` is a move and H times it. `start` says if it is the first, and its weight in s."""
    (move, change), (is_first, weight) = product, start
    step, residual = optax.tree.where(is_first, (0 * move, gradient), newton[:2])
    curvature = jnp.sum(move * change)
    length = jnp.where(is_first, weight, -jnp.sum(move * residual) / curvature)
    following = residual + length * change
    size = max_norm(following)  # squares of residuals may leave the range of float32
    uphill = precondition(following / size)
    overlap, square = (jnp.sum(uphill * (r / size)) for r in (residual, following))
    is_conjugate = ~is_first & (jnp.abs(overlap) <= _OVERLAP * square)
    beta = jnp.where(is_conjugate, jnp.sum(uphill * (change / curvature)), 0)
    # The opposite move may be blocked by a constraint, so it is taken only if the slope demands it.
    is_concave, sign = curvature <= 0, jnp.where(jnp.sum(move * gradient) > -curvature, -1, 1)
    response = jnp.maximum(jnp.where(is_first, 0, newton.response), jnp.abs(change))
    # The first move without upward curvature has hardly any downward. A gradient step adds to it.
    downward = move - jnp.where(change == 0, 0, change / max_norm(response) / 2)
    return Newton(
        step=jnp.where(is_concave, sign * downward, step + length * move),
        residual=jnp.where(is_concave, gradient + sign * change, following),
        is_concave=is_concave,
        direction=beta * move - uphill,
        response=response,
    )
