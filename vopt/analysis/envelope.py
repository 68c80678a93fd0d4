"""Functions that have given gradients at given points, made of the planes offset_j + u_j·x.

The largest plane is a convex penalty. Its Moreau envelope E is convex with smoothness 1 whatever
the planes are, and equals

    max over α in the simplex of   Σ α_j·(offset_j + u_j·x) − |Σ α_j·u_j|²/2

So m·|x|²/2 + (1 − m)·E has its curvature between m and 1, and so has |x|²/2 − (1 − m)·E. For m < 0
only the second is bounded below (Drori and Shamir 2020). The plane 0 is always among them, for x*.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks
from vopt._core.types import Scalar
from vopt._core.vectors import full_precision

Array = jax.Array | np.ndarray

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


def through(x: Array, g: Array, psi: Array, m: Scalar) -> tuple[Array, Array]:
    """The planes with which `of_class` has these gradients, and f = ψ + |g|²/2, at these points."""
    where = (jnp if checks.is_traced(x, m) else np).where
    v, w = g - m * x, x - g
    lower = (1 - m) * psi - ((m * w / 2 + v) * w).sum(1)
    upper = m * (w * w).sum(1) / 2 - (1 - m) * psi
    return where(m < 0, w, v) / (1 - m), where(m < 0, upper, lower).clip(max=0) / (1 - m) ** 2


@full_precision()
def _envelope(slopes: jax.Array, offsets: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """E and its gradient."""
    chex.assert_shape(slopes, (len(offsets), len(x)))
    slopes, heights = jnp.pad(slopes, ((0, 1), (0, 0))), jnp.append(offsets + slopes @ x, 0)
    # At a maximum over α, the gradient in x is that with α held fixed.
    alpha = _best_weights(*jax.lax.stop_gradient((slopes, heights)))
    return alpha @ heights - jnp.sum((alpha @ slopes) ** 2) / 2, alpha @ slopes


@jax.jit
def of_class(slopes: jax.Array, offsets: jax.Array, m: jax.Array, x: jax.Array) -> jax.Array:
    square, envelope = jnp.sum(x**2) / 2, (1 - m) * _envelope(slopes, offsets, x)[0]
    return jnp.where(m < 0, square - envelope, m * square + envelope)


def largest(slopes: jax.Array, offsets: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.max(offsets + jnp.sum(slopes * x[None], 1), initial=0)


def prox(slopes: jax.Array, offsets: jax.Array, x: jax.Array, step: Scalar) -> jax.Array:
    """That of `largest`."""
    return x - _envelope(step * slopes, step * offsets, x)[1]
