"""Shuffled minibatches, each found from its index alone.

An epoch's order is never stored or sorted. A small Feistel network permutes the row numbers, so a
batch costs the same however many rows there are.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vopt._core import checks, trees
from vopt._core.types import PyTree
from vopt._core.vectors import scramble
from vopt.drivers.runs.batches import Batch

_LEAST_ROUNDS = 4  # each of two halves
# A number stays in its line in one round of every so many lines. Few lines get more rounds, so that
# the chance of staying throughout is below 2 to the minus this.
_MIXING_BITS = 12
_MOST_ROWS = 2**30  # so that all arithmetic fits 32 bits


def _divide_product(k: jax.Array, size: int, rows: int) -> tuple[jax.Array, jax.Array]:
    """divmod(k·size, rows) by long multiplication, since k·size may not fit 32 bits."""
    base, modulus = 2**31 // rows, np.uint32(rows)
    whole, part = jnp.divmod(k, modulus)
    if size < base:
        quotient, remainder = jnp.divmod(part * np.uint32(size), modulus)
        return whole * np.uint32(size) + quotient, remainder
    leading, digit = divmod(size, base)
    quotient, remainder = _divide_product(k, leading, rows)
    carry, remainder = jnp.divmod(remainder * np.uint32(base) + part * np.uint32(digit), modulus)
    return quotient * np.uint32(base) + whole * np.uint32(digit) + carry, remainder


def _rotate(place: jax.Array, length: jax.Array, bits: jax.Array) -> jax.Array:
    """A place on a ring of at most 2¹⁶, moved on by a random amount."""
    place += ((bits >> 16) * length) >> 16
    return jnp.where(place >= length, place - length, place)


def _permute(numbers: jax.Array, rows: int, seed: jax.Array) -> jax.Array:
    """Lay 0 … rows − 1 out in a grid, and rotate each of its lines and then each column."""
    shift = math.ceil(math.log2(rows) / 2)
    width = np.uint32(2**shift)
    full_lines, rest = map(np.uint32, divmod(rows, 2**shift))
    line, column = numbers >> shift, numbers & (width - 1)
    for turn in range(max(_LEAST_ROUNDS, math.ceil(_MIXING_BITS / math.log2(full_lines + 1)))):
        # Lines and columns number at most 2¹⁶, which leaves the upper bits to tell turns apart.
        across, down = (seed + np.uint32((2 * turn + i) << 16) for i in (0, 1))
        column = _rotate(column, jnp.where(line < full_lines, width, rest), scramble(across + line))
        line = _rotate(
            line, jnp.where(column < rest, full_lines + 1, full_lines), scramble(down + column)
        )
    return line * width + column


@functools.partial(jax.jit, static_argnums=(0, 1))
def _row_numbers(rows: int, size: int, seed: jax.Array, k: jax.Array) -> jax.Array:
    epoch, first = _divide_product(k.astype(jnp.uint32), size, rows)
    places = first + jnp.arange(size, dtype=jnp.uint32)
    is_in_next = places >= rows
    this, following = (scramble(seed + scramble(epoch + np.uint32(i))) for i in (0, 1))
    places = jnp.where(is_in_next, places - np.uint32(rows), places)
    return _permute(places, rows, jnp.where(is_in_next, following, this)).astype(jnp.int32)


def _batch(size: int, data: PyTree, seed: jax.Array, k: jax.typing.ArrayLike) -> PyTree:
    numbers = _row_numbers(len(jax.tree.leaves(data)[0]), size, seed, jnp.asarray(k))

    def rows(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding  # an explicit one has to be named, and is kept
        return leaf.at[numbers].get(
            mode="promise_in_bounds",
            wrap_negative_indices=False,
            out_sharding=sharding if any(sharding.spec) else None,
        )

    return jax.tree.map(rows, data)


@functools.cache  # the same function for the same size, which `jit` then recognises
def _batch_of(size: int) -> functools.partial[PyTree]:
    return functools.partial(_batch, size)


def minibatches(data: PyTree, size: int, key: jax.Array) -> Batch:
    """The function k → the k-th batch of rows, for `run(batch=...)`.

    Each epoch visits all n rows once, in a new random order. The epochs follow each other in one
    stream, of which batch k holds the places k·size to (k + 1)·size − 1. So if `size` does not
    divide n, the remainder is filled up from the next epoch, and no row is dropped.

    Args:
        data: A pytree of arrays with a shared leading axis, of at most 2³⁰ rows.
        size: The number of rows in a batch, from 1 to n.
        key: A random key. It may be traced.

    Examples:
        >>> import jax, jax.numpy as jnp, vopt
        >>> batch = vopt.minibatches(jnp.arange(6), 2, jax.random.key(0))
        >>> print(jnp.concatenate([batch(0), batch(1), batch(2)]).sort())
        [0 1 2 3 4 5]
    """
    try:
        data = jax.tree.map(jnp.asarray, data, is_leaf=trees.is_numbers)
    except (TypeError, ValueError) as error:
        raise TypeError(f"data must be a pytree of arrays: {error}") from error
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(f"data must be arrays with one leading axis, but has the shapes {shapes}.")
    rows, size = shapes[0][0], checks.whole("size", size, 1)
    if not size <= rows <= _MOST_ROWS:
        raise ValueError(f"data must have from size={size} to 2**30 rows, but has {rows}.")
    try:
        seed = jax.random.bits(key, (), jnp.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"key must be one random key, such as jax.random.key(0): {error}"
        ) from error
    return Partial(_batch_of(size), data, seed)
