"""Bounds low ≤ x ≤ high on each entry of x."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from optax import projections

from vopt._core import checks, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.geometry.proximal import Prox, ProximalMap, no_penalty

Bounds: TypeAlias = tuple[PyTree, PyTree]  # low and high, as the user writes them

_OPTAX_BOXES: dict[ProximalMap, Callable[..., Bounds]] = {
    projections.projection_non_negative: lambda: (0, None),
    projections.projection_box: lambda lower, upper: (lower, upper),
    projections.projection_hypercube: lambda scale=1: (0, scale),
    projections.projection_linf_ball: lambda scale=1: (-scale, scale),
}


class Box(NamedTuple):
    """Both sides, in the shapes and dtypes of x."""

    low: PyTree
    high: PyTree

    def clip(self, x: PyTree) -> PyTree:
        # A traced box could not be checked at the call, so an empty one gives NaN.
        return jax.tree.map(lambda v, a, b: jnp.where(a <= b, v.clip(a, b), jnp.nan), x, *self)

    def blocks(self, x: PyTree, move: PyTree) -> PyTree:
        """For each entry, whether x is on a bound and the move points out of the box."""
        return jax.tree.map(
            lambda v, d, a, b: ((v <= a) & (d < 0)) | ((v >= b) & (d > 0)), x, move, *self
        )

    def binds(self, x: PyTree, grad: PyTree) -> PyTree:
        """For each entry, whether the gradient presses x against a bound."""
        return self.blocks(x, jax.tree.map(jnp.negative, grad))

    def finite_gradient(self, x: PyTree, grad: PyTree) -> PyTree:
        """The gradient, with a steep slope for an infinite one on a bound, as √x has at 0."""
        steepest = max_norm(jax.tree.map(lambda g: jnp.where(jnp.isinf(g), 0, g), grad))
        steep = jnp.where(steepest > 0, steepest, 1)

        def replace(v: jax.Array, g: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            is_vertical = jnp.isinf(g) & ((v <= a) | (v >= b))
            return jnp.where(is_vertical, jnp.sign(g) * steep.astype(g.dtype), g)

        return jax.tree.map(replace, x, grad, *self)

    def projected_gradient(self, x: PyTree, grad: PyTree) -> PyTree:
        """The part of the gradient that x is free to follow. It is 0 at a minimum."""
        return trees.zero_where(self.binds(x, grad), self.finite_gradient(x, grad))


def _as_array(side: PyTree) -> jax.Array | np.ndarray:
    if isinstance(side, tuple | list):
        entries = [_as_array(entry) for entry in side]
        return jnp.stack(entries) if checks.is_traced(side) else np.stack(entries)
    if not hasattr(side, "shape"):
        raise ValueError(f"a {type(side).__name__} cannot bound an array.")
    return side


def _match(
    combine: Callable[[jax.Array, jax.Array], PyTree], absent: float, side: PyTree, x: PyTree
) -> PyTree:
    """combine(bound, leaf) for each leaf of x. A number bounds all of the subtree that it meets."""
    if trees.is_gap(x):
        return x
    if isinstance(side, dict) and not jax.tree_util.all_leaves([x]):
        parts, structure = jax.tree.flatten_with_path(x, is_leaf=lambda node: node is not x)
        names = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in parts]
        if unknown := [key for key in side if key not in names]:
            raise ValueError(f"x has no key {unknown[0]!r}.")
        side = jax.tree.unflatten(structure, [side.get(name, np.array(absent)) for name in names])
    elif isinstance(x, tuple) and getattr(side, "shape", ()) == (len(x),):
        are_scalars = all(getattr(part, "shape", 1) == () for part in x)
        side = jax.tree.unflatten(jax.tree.structure(x), side) if are_scalars else side
    if jax.tree_util.all_leaves([side]) or jax.tree_util.all_leaves([x]):
        return jax.tree.map(lambda leaf: combine(_as_array(side), leaf), x)  # type: ignore[arg-type]
    inner = functools.partial(_match, combine, absent)
    return jax.tree.map(inner, side, x, is_leaf=lambda node: node is not side)


def fit(bounds: Bounds, x: PyTree) -> Box:
    def spread(bound: jax.Array, leaf: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            raise ValueError("a box needs real parameters.")
        return jnp.broadcast_to(jnp.asarray(bound, trees.as_float(leaf).dtype), jnp.shape(leaf))

    try:
        return Box(_match(spread, -np.inf, bounds[0], x), _match(spread, np.inf, bounds[1], x))
    except ValueError as error:
        raise ValueError(
            f"The box's low and high do not fit x, of shape {jax.tree.map(jnp.shape, x)}: {error}"
        ) from error


def is_interval(low: jax.typing.ArrayLike, high: jax.typing.ArrayLike) -> bool:
    low, high = np.asarray(low), np.asarray(high)
    return bool(((low <= high) & (low < np.inf) & (high > -np.inf)).all())


def _check_not_empty(low: PyTree, high: PyTree) -> None:
    if isinstance(low, dict) and isinstance(high, dict):
        for key in low | high:
            _check_not_empty(low.get(key, np.array(-np.inf)), high.get(key, np.array(np.inf)))
        return
    holds = None
    # Either side may be the one with more structure.
    with contextlib.suppress(ValueError):
        holds = jax.tree.leaves(_match(is_interval, -np.inf, low, high))
    with contextlib.suppress(ValueError):
        holds = jax.tree.leaves(_match(lambda b, a: is_interval(a, b), np.inf, high, low))
    if holds is None:
        shapes = jax.tree.map(jnp.shape, (low, high))
        raise ValueError(f"low and high must have matching shapes, but have {shapes}.")
    if not all(holds):
        raise ValueError("The box is empty: low must be at most high in every entry, and not NaN.")


def read(low: PyTree, high: PyTree) -> Bounds:
    """Both sides as checked arrays, with an infinity for each None."""

    def side(tree: PyTree, infinity: float) -> PyTree:
        closed = jax.tree.map(lambda v: infinity if v is None else v, tree, is_leaf=trees.is_gap)
        try:
            with jax.ensure_compile_time_eval():
                return trees.as_point(closed)
        except (TypeError, ValueError) as error:
            raise TypeError(f"low and high must hold real numbers: {error}") from error

    low, high = side(low, -np.inf), side(high, np.inf)
    if not checks.is_traced(low, high):
        _check_not_empty(low, high)
    return low, high


def _clip(low: PyTree, high: PyTree, x: PyTree, step: Scalar) -> PyTree:
    return fit((low, high), x).clip(x)


def bounds_of(constraint: object) -> Bounds | None:
    """The sides of a proximal map that `box` made, and None for any other constraint."""
    if isinstance(constraint, Prox) and isinstance(constraint.apply, Partial):
        maker, penalty = constraint.apply, getattr(constraint.penalty, "func", None)
        if maker.func is _clip and penalty is no_penalty:
            return maker.args[0], maker.args[1]
    return None


def recognised(prox: ProximalMap | None) -> ProximalMap | None:
    """One of optax's projections on a box as `box` gives it, and any other map as it is."""
    for projection, as_sides in _OPTAX_BOXES.items():
        if getattr(prox, "func", prox) is projection and not getattr(prox, "args", ()):
            return box(*as_sides(**getattr(prox, "keywords", {})))
    return prox


def box(low: PyTree, high: PyTree) -> Prox:
    """The projection on low ≤ x ≤ high, as a proximal map.

    Args:
        low: A number, an array, or a pytree like x. None or −inf leaves it open.
        high: Likewise, with None or inf.

    Examples:
        >>> import vopt
        >>> print(vopt.geometry.box(0, [1, 5])([3.0, -2.0], 1.0))
        [1. 0.]
    """
    return Prox(Partial(_clip, *read(low, high)), Partial(no_penalty))
