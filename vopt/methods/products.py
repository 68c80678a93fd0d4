"""The sizes and inner products that methods decide by, in float32 at least."""

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree

FIRST_MOVE = 0.3  # of an adaptive method, as a share of the size of x


def dot(left: PyTree, right: PyTree) -> jax.Array:
    """The real inner product, with complex numbers as pairs."""
    total = jnp.zeros((), trees.real_dtype(left))
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        a = trees.widen(a)
        total += jnp.sum((jnp.conj(a) * jnp.asarray(b, a.dtype)).real).astype(total.dtype)
    return total


def largest(tree: PyTree) -> jax.Array:
    """The largest magnitude of an entry. It has no square that could overflow or vanish."""
    top = jnp.zeros((), trees.real_dtype(tree))
    for leaf in jax.tree.leaves(tree):
        top = jnp.maximum(top, jnp.abs(leaf).max(initial=0).astype(top.dtype))
    return top
