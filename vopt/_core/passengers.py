"""Leaves that ride along unchanged, such as the activation function of a model.

They are replaced by None on the way into a compiled program, and `trees.unmask` puts them back.
"""

import numbers
import sys

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree

_RAW_KEY_SHAPES = (2,), (4,)  # of what `jax.random.PRNGKey` returns in uint32, for threefry and rbg


def _is_array(leaf: object) -> bool:
    """A Python flag is none, since models branch on theirs with `if`."""
    if isinstance(leaf, numbers.Number):
        return not isinstance(leaf, bool)
    return hasattr(leaf, "__array__") or hasattr(leaf, "__jax_array__")


def _is_unknown(leaf: PyTree) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if dtype is None:
        return _is_array(leaf) or trees.is_numbers(leaf)
    is_raw_key = dtype == jnp.uint32 and leaf.shape[-1:] in _RAW_KEY_SHAPES
    return jax.dtypes.issubdtype(dtype, jnp.number) and not is_raw_key


def _is_weights(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)


def _is_model(node: PyTree) -> bool:
    """An Equinox module with weights. Its plain numbers, such as a dropout rate, are settings."""
    is_module = isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))
    return is_module and any(map(_is_weights, jax.tree.leaves(node)))


def without(tree: PyTree, *, flags: bool = True) -> PyTree:
    """The arrays and numbers of a tree. With `flags=False`, Python's flags count as numbers."""

    def keep(node: PyTree) -> PyTree:
        if _is_model(node):
            return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else None, node)
        return node if _is_array(node) or (not flags and isinstance(node, bool)) else None

    return jax.tree.map(keep, tree, is_leaf=_is_model if flags else None)


def unknowns(start: PyTree) -> PyTree:
    """The numbers of a start as floating-point arrays. Random keys and flags are not numbers."""

    def keep(node: PyTree) -> PyTree:
        if _is_model(node):
            return jax.tree.map(lambda leaf: leaf if _is_weights(leaf) else None, node)
        return node if _is_unknown(node) else None

    kept = jax.tree.map(keep, start, is_leaf=lambda node: trees.is_numbers(node) or _is_model(node))
    # A start of passengers alone can only have been meant as numbers.
    return trees.as_point(kept if jax.tree.leaves(kept) else start)


def arrays(name: str, tree: PyTree) -> PyTree:
    """A tree that is to be stacked, and so can have no passengers."""
    for leaf in jax.tree.leaves(tree):
        if not _is_array(leaf) and not isinstance(leaf, bool):
            raise TypeError(f"{name} must hold arrays and numbers, but holds {leaf!r:.60}.")
    return jax.tree.map(jnp.asarray, tree)
