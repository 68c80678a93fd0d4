"""The parameters as a transform sees them from inside optax's wrappers, and the way back.

`masked` and `partition` leave gaps in the tree, and `flatten` makes one vector of it.
"""

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from vopt._core import passengers, trees
from vopt._core.types import PyTree


def _is_flattened(view: PyTree, params: PyTree) -> bool:
    """No other wrapper turns a tree into an array, or changes the shape of one."""
    if not hasattr(view, "shape") or params is None or view.shape == getattr(params, "shape", None):
        return False
    unknowns = passengers.unknowns(params)
    is_whole = view.shape == (optax.tree.size(unknowns),)
    if not is_whole and not isinstance(unknowns, jax.Array):
        raise ValueError(
            f"The optimizer's state holds one array of shape {view.shape} for a tree of "
            f"{optax.tree.size(unknowns)} parameters. Put optax.flatten around all of them, not "
            "inside masked or partition, and use vmap for a batch of states."
        )
    return is_whole


def like(view: PyTree, params: PyTree) -> PyTree:
    """The parameters, in the form that a transform's own copy of them has."""
    if _is_flattened(view, params):
        return ravel_pytree(passengers.unknowns(params))[0]
    return trees.mask_like(params, view)


def whole(view: PyTree, params: PyTree) -> PyTree:
    """A transform's point in the form of the parameters, which fill its gaps."""
    if _is_flattened(view, params):
        vector, unravel = ravel_pytree(passengers.unknowns(params))
        view = unravel(jnp.asarray(view, vector.dtype))
    return trees.unmask(view, params)
