"""A pytree as one real vector: inner products, norms and arbitrary directions."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree

_HASH_MULTIPLIERS = 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Decorates vopt's own algebra, since a GPU's products keep only 10 bits unless told otherwise.

    A function of the user's that was captured beforehand keeps the precision that it had.
    """
    with jax.default_matmul_precision("highest"):
        yield


@functools.partial(jax.jit, inline=True)
def matvec(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix and a vector in either order, at full precision. Every device gets the whole result.

    A CPU has no other precision, but under JAX 0.12 it takes ten times as long if asked for this.
    """
    split = [kind.sharding for kind in map(jax.typeof, (left, right)) if any(kind.sharding.spec)]
    whole = split[0].update(spec=jax.P()) if split else None
    usual, highest = (
        functools.partial(jnp.dot, precision=precision, out_sharding=whole)
        for precision in ("default", "highest")
    )
    return jax.lax.platform_dependent(left, right, cpu=usual, default=highest)


def dot(left: PyTree, right: PyTree) -> jax.Array:
    """The real inner product, with complex numbers as pairs, in float32 at least."""
    total = jnp.zeros((), trees.real_dtype(left))
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        a = trees.widen(a)
        total += jnp.sum((jnp.conj(a) * jnp.asarray(b, a.dtype)).real).astype(total.dtype)
    return total


def max_norm(tree: PyTree) -> jax.Array:
    """The largest magnitude of an entry. It has no square that could overflow or vanish."""
    top = jnp.zeros((), trees.real_dtype(tree))
    for leaf in jax.tree.leaves(tree):
        top = jnp.maximum(top, jnp.abs(leaf).max(initial=0).astype(top.dtype))
    return top


def sum_norm(tree: PyTree) -> jax.Array:
    """The sum of the magnitudes. It is for loops, as XLA finds a sum far faster than a maximum."""
    dtype = trees.real_dtype(tree)
    return sum((jnp.abs(x).sum(dtype=dtype) for x in jax.tree.leaves(tree)), jnp.zeros((), dtype))


def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm, whose square need not be in range. At 0 its gradient is 0."""
    info, square = jnp.finfo(trees.real_dtype(tree)), dot(tree, tree)

    def rescaled() -> jax.Array:
        unit = jnp.clip(jax.lax.stop_gradient(max_norm(tree)), info.tiny, 1 / info.tiny)
        scaled = trees.combine((1 / unit, jax.tree.map(trees.widen, tree)))
        return unit * trees.root_of(dot(scaled, scaled))

    in_range = (square > info.tiny / info.eps) & (square < jnp.inf)
    return jax.lax.cond(in_range, lambda: jnp.sqrt(jnp.where(in_range, square, 1)), rescaled)


def scramble(bits: jax.Array) -> jax.Array:
    """A hash of uint32 numbers, whose upper bits have no pattern."""
    for multiplier in _HASH_MULTIPLIERS:
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits


def pseudo_random(like: jax.Array, seed: jax.Array | int = 0) -> jax.Array:
    """A vector with no pattern, whose entries have either sign and a size from 1/2 to 1.

    It comes from a hash of the index, which costs a tenth of `jax.random`.
    """
    first = 1 + jnp.asarray(seed, jnp.uint32) * jnp.uint32(like.size)
    bits = scramble(first + jnp.arange(like.size, dtype=jnp.uint32))
    uniform = bits.astype(like.dtype) / 2.0**31 - 1
    return (uniform + jnp.where(uniform < 0, -1, 1)) / 2
