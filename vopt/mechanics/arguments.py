"""The kinds of function that mechanics takes, and checks of them and of points."""

import numbers
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import dot

Lagrangian: TypeAlias = Callable[[PyTree, PyTree, Scalar], jax.Array]
Field: TypeAlias = Callable[[PyTree, PyTree, Scalar], PyTree]  # its values are shaped like x
Forces: TypeAlias = tuple[Field, Field]
Step: TypeAlias = Callable[[PyTree, PyTree, Scalar], tuple[PyTree, PyTree]]


def point(tree: PyTree) -> PyTree:
    """Arrays in float32 at least, since half precision cannot resolve one step."""
    return jax.tree.map(trees.widen, trees.as_point(tree))


def like(name: str, tree: PyTree, x: PyTree) -> PyTree:
    """A velocity, momentum or force in the dtypes of the position x."""
    tree = trees.as_point(tree)
    found, wanted = (jax.tree.map(jnp.shape, each) for each in (tree, x))
    if found != wanted:
        raise ValueError(f"{name} must have the shape of the position, {wanted}, but has {found}.")
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), tree, x)


def pair(x: PyTree, name: str, other: PyTree) -> tuple[PyTree, PyTree]:
    x = point(x)
    return x, like(name, other, x)


def time(t: Scalar, x: PyTree) -> jax.Array:
    return jnp.asarray(t, trees.real_dtype(x))


def scalar_valued(name: str, fn: Callable[..., Scalar], of: str) -> Callable[..., jax.Array]:
    """`fn`, with its result checked whenever it is called."""
    checks.function(name, fn, of)

    def checked(*args: PyTree) -> jax.Array:
        value = fn(*args)
        value = jnp.asarray(value) if isinstance(value, numbers.Number) else value
        checks.real_scalar_output(name, value, "Reduce it to one number, as jnp.sum does.")
        return trees.as_float(value)

    return checked


def field(name: str, fn: Field | None, of: str) -> Field:
    """A force, with its result checked whenever it is called. None is no force."""
    if fn is None:
        return lambda x, *_: trees.zeros_like(x)
    checks.function(name, fn, of)
    return lambda x, *rest: like(f"The result of {name}", fn(x, *rest), x)


def force_pair(forces: Forces | None) -> Forces:
    if forces is not None and (not isinstance(forces, tuple | list) or len(forces) != 2):
        raise TypeError(
            f"forces must be a pair (minus, plus) of functions of (x0, x1, k), but got {forces!r}."
        )
    minus, plus = forces or (None, None)
    return field("forces[0]", minus, "(x0, x1, k)"), field("forces[1]", plus, "(x0, x1, k)")


def pairing(covector: PyTree, vector: PyTree) -> jax.Array:
    """⟨p, v⟩, for p as `jax.grad` gives it: complex entries are not conjugated."""
    return dot(optax.tree.conj(covector), vector)
