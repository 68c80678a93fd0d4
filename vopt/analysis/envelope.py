"""A function of the class that has given gradients at given points.

With u = v/(1 − m), it is m·|x|²/2 plus (1 − m) times the Moreau envelope of the largest of the
planes offset_j + u_j·x. That is convex with smoothness 1 whatever the planes are, and equals

    max over α in the simplex of   Σ α_j·(offset_j + u_j·x) − |Σ α_j·u_j|²/2
"""

import chex
import jax
import jax.numpy as jnp

from vopt._core.vectors import full_precision

_STEPS_PER_PLANE = 10
_ROUNDINGS = 4


def _best_weights(slopes: jax.Array, heights: jax.Array) -> jax.Array:
    """The α above, by an active-set method from the best vertex."""
    gram, count, eps = slopes @ slopes.T, len(heights), jnp.finfo(heights.dtype).eps
    # Slopes may be dependent. A ridge then turns Newton's step into a long one to the boundary.
    ridge = jnp.diag(count * eps * gram.diagonal() + jnp.finfo(heights.dtype).tiny ** 0.5)

    def gradient(alpha: jax.Array) -> jax.Array:
        return gram @ alpha - heights

    def is_open(carry: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        alpha, _, steps = carry
        grad, noise = gradient(alpha), _ROUNDINGS * eps * (jnp.abs(gram) @ alpha + jnp.abs(heights))
        has_gap = alpha @ (grad - noise) > (grad + noise).min()
        return has_gap & (steps < _STEPS_PER_PLANE * count)

    def improve(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        alpha, was_whole, steps = carry
        grad = gradient(alpha)
        active = (alpha > 0) | (was_whole & (jnp.arange(count) == grad.argmin()))
        border = active.astype(alpha.dtype)
        matrix = jnp.where(active[:, None] & active[None], gram + ridge, jnp.diag(1 - border))
        system = jnp.block([[matrix, border[:, None]], [jnp.pad(border, (0, 1))[None]]])
        move = jnp.linalg.solve(system, -jnp.pad(border * (grad - alpha @ grad), (0, 1)))[:-1]
        room = jnp.where(move < 0, -alpha / move, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        alpha = jnp.where(room <= length, 0, alpha + length * move)
        return alpha / alpha.sum(), length == 1, steps + 1

    vertex = jax.nn.one_hot(jnp.argmax(heights - gram.diagonal() / 2), count, dtype=heights.dtype)
    return jax.lax.while_loop(is_open, improve, (vertex, jnp.asarray(True), jnp.int32(0)))[0]  # type: ignore[arg-type]


@jax.jit
@full_precision()
def evaluate(slopes: jax.Array, offsets: jax.Array, x: jax.Array) -> jax.Array:
    chex.assert_shape(slopes, (len(offsets), len(x)))
    heights = offsets + slopes @ x
    # At a maximum over α, the gradient in x is that with α held fixed.
    alpha = _best_weights(*jax.lax.stop_gradient((slopes, heights)))
    return alpha @ heights - jnp.sum((alpha @ slopes) ** 2) / 2
