"""Whether a search has come to rest, to a tolerance.

The size of the gradient cannot tell: by itself it depends on the scale of f, and against the first
gradient it depends on the start. So the tolerance is a distance in x. Both x and f must have come
to rest before the point is inspected.
"""

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm


def units(x: PyTree, x0: PyTree) -> jax.Array:
    """What each entry's error is relative to: |x_i| + 1, with less than 1 if all of x is small."""
    extent = jnp.maximum(max_norm(x), max_norm(x0))
    return jnp.abs(trees.ravel(x)[0]) + jnp.where(extent > 0, jnp.minimum(extent, 1), 1)


def distance(x: PyTree, other: PyTree, x0: PyTree) -> jax.Array:
    """The largest difference of an entry, in the units of the tolerance."""
    return max_norm(trees.ravel(trees.subtract(x, other))[0] / units(x, x0))


def is_creeping(
    before: jax.Array, after: jax.Array, first: jax.Array, moved: jax.Array, tol: jax.Array
) -> jax.Array:
    """Whether f is still falling, as it does along a valley too narrow for x to be seen to move.

    Within `tol` of a minimum, f is within tol² of its limit. A limit of 0 gives no size to compare
    with, so a value that is negligible beside the whole fall passes too. Steep directions can make
    up nearly all of that fall, so the slope of the last move must also reach 0 within `tol`.
    """
    moved, tol = moved.astype(after.dtype), tol.astype(after.dtype)
    share = tol**2 + jnp.finfo(after.dtype).eps
    fall, left = before - after, jnp.abs(after)
    near_zero = (left <= share * (first - after)) & (moved * left <= tol * fall)
    return (fall > share * left) & ~near_zero
