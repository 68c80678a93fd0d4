"""Proximal maps: prox(x, step) = argmin_y r(y) + |y − x|²/(2·step), for a penalty r."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vopt._core import checks, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar
from vopt.geometry import signatures, spectrum

ProximalMap: TypeAlias = Callable[..., PyTree]  # prox(x, step), or one of optax's projections
_OfLeaf: TypeAlias = Callable[..., jax.Array]  # of a leaf and its weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Prox:
    """A pytree, so that another weight needs no other compilation."""

    apply: Callable[[PyTree, Scalar], PyTree]
    penalty: Callable[[PyTree], Scalar] | None  # 0 for a constraint, and None if not known

    def __call__(self, x: PyTree, step: Scalar | None = None) -> PyTree:
        if step is None:
            if checks.is_schedule_count(x):
                return self
            raise TypeError("A proximal map needs a step. Call prox(x, step).")
        x = trees.as_point(x)
        found = self.apply(x, step)
        if trees.layout(found) != trees.layout(x):
            raise ValueError(
                f"prox must return a point shaped like x, {jax.tree.map(jnp.shape, x)}, "
                f"but returns {jax.tree.map(jnp.shape, found)}."
            )
        return trees.cast_like(found, x)

    def feasible(self, x: PyTree) -> PyTree:
        """The nearest point of finite penalty. vopt's own leave x, even at an infinite weight."""
        is_own = getattr(self.apply, "func", None) is _apply_to_leaves
        return x if is_own else nearest_feasible(self, x)


def nearest_feasible(prox: ProximalMap, x: PyTree) -> PyTree:
    """As its step tends to 0, a proximal map projects on the domain of its penalty."""
    return prox(x, jnp.finfo(trees.real_dtype(x)).tiny ** 0.5)


def no_penalty(x: PyTree) -> float:
    return 0.0


def _without_step(projection: Callable[[PyTree], PyTree], x: PyTree, step: Scalar) -> PyTree:
    # Some of optax's projections mix in JAX's default float, and fail on a narrower one.
    default = jnp.result_type(float)
    return projection(jax.tree.map(lambda v: v.astype(jnp.promote_types(v.dtype, default)), x))


def _as_pytree(function: Callable[..., PyTree]) -> Partial:
    try:
        hash(function)
    except TypeError:  # `jit` needs a hash, and a partial has one
        return Partial(functools.partial(function))
    return Partial(function)


def as_prox(prox: ProximalMap) -> Prox:
    """From a function of (x, step) or a projection."""
    if isinstance(prox, Prox):
        return prox
    if signatures.is_projection(prox):
        return Prox(Partial(_without_step, Partial(prox)), Partial(no_penalty))
    return Prox(_as_pytree(prox), None)


def penalty(r: Callable[[PyTree], Scalar], prox: Callable[[PyTree, Scalar], PyTree]) -> Prox:
    """A proximal map of your own together with its penalty r, so that `minimize` reports f + r.

    Args:
        r: The penalty, a function of x.
        prox: The function (x, step) → argmin_y r(y) + |y − x|²/(2·step).

    Examples:
        >>> import vopt
        >>> ridge = vopt.geometry.penalty(lambda x: x**2 / 2, lambda x, step: x / (1 + step))
        >>> float(ridge(3.0, 0.5))
        2.0
    """
    checks.function("r", r, "x")
    return Prox(as_prox(prox).apply, _as_pytree(r))


def _each_leaf(function: _OfLeaf, weights: tuple[PyTree, ...], x: PyTree) -> PyTree:
    """function(leaf, *its weights), where a weight may stand for a whole part of x."""

    def one(leaf: jax.Array, *own: Scalar) -> jax.Array:
        return function(trees.widen(leaf), *(jnp.asarray(w, trees.real_dtype(leaf)) for w in own))

    try:
        spread = [jax.tree.broadcast(weight, x) for weight in weights]
    except ValueError as error:
        raise ValueError(f"A pytree of weights must have the structure of x: {error}") from None
    return jax.tree.map(one, x, *spread)


def _fitted(weight: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    try:
        return jnp.broadcast_to(weight, shape) if weight.ndim else weight
    except ValueError:
        raise ValueError(f"A weight of shape {weight.shape} does not fit {shape}.") from None


def _apply_to_leaves(
    shrink: _OfLeaf, weights: tuple[PyTree, ...], x: PyTree, step: Scalar
) -> PyTree:
    def one(leaf: jax.Array, *own: jax.Array) -> jax.Array:
        return shrink(leaf, *(weight * jnp.asarray(step, weight.dtype) for weight in own))

    return _each_leaf(one, weights, x)


def _sum_over_leaves(size: _OfLeaf, weights: tuple[PyTree, ...], x: PyTree) -> Scalar:
    return sum(jax.tree.leaves(_each_leaf(size, weights, x)))


def _weights(name: str, weight: PyTree) -> PyTree:
    """A number or an array for all of x, or a pytree of them for its parts."""

    def checked(part: Scalar) -> Scalar:
        if not np.ndim(part):
            return checks.non_negative(name, part)
        if not checks.is_traced(part):
            checks.non_negative(name, np.min(part, initial=0))
        return trees.as_float(part)

    return jax.tree.map(
        checked, weight, is_leaf=lambda node: node is None or trees.is_numbers(node)
    )


def _separable(shrink: _OfLeaf, size: _OfLeaf, *weights: PyTree) -> Prox:
    """A penalty that is a sum over the leaves, and linear in its weights."""
    return Prox(
        Partial(_apply_to_leaves, Partial(shrink), weights),
        Partial(_sum_over_leaves, Partial(size), weights),
    )


def _shorten(x: jax.Array, length: jax.Array, by: jax.Array) -> jax.Array:
    kept = length > by
    by, length = (jnp.where(kept, size, 1).astype(x.dtype) for size in (by, length))
    return jnp.where(kept, x - by * (x / length), 0)


def _shrink_entries(x: jax.Array, by: jax.Array, ridge: jax.Array) -> jax.Array:
    divisor = _fitted(1 + ridge, x.shape).astype(x.dtype)
    return _shorten(x, jnp.abs(x), _fitted(by, x.shape)) / divisor


def _weighted_sum(lengths: jax.Array, weight: jax.Array) -> jax.Array:
    """An infinite weight, as the adaptive Lasso has, costs nothing at 0."""
    return jnp.sum(lengths * jnp.where(jnp.isinf(weight) & (lengths == 0), 0, weight))


def _size_of_entries(x: jax.Array, weight: jax.Array, ridge: jax.Array) -> jax.Array:
    weight, ridge = _fitted(weight, x.shape), _fitted(ridge, x.shape)
    return _weighted_sum(jnp.abs(x), weight + ridge * jnp.abs(x) / 2)


class Weights(NamedTuple):
    """Those of `elastic_net`, each with the structure of x."""

    l1: PyTree
    l2: PyTree


def entry_weights(prox: object, x: PyTree) -> Weights | None:
    """The weights, if `l1` or `elastic_net` has made this map and x is real. Otherwise None."""
    apply = prox.apply if isinstance(prox, Prox) else None
    if not isinstance(apply, Partial) or apply.func is not _apply_to_leaves:
        return None
    shrink, weights = apply.args
    if shrink.func is not _shrink_entries or any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return None
    return Weights(*(_each_leaf(lambda v, w: _fitted(w, v.shape), (w,), x) for w in weights))


def l1(weight: PyTree) -> Prox:
    """The proximal map of r(x) = weight·Σ|x_i|, which sets small entries to exactly 0.

    Args:
        weight: At least 0. It may be traced, and an array or a pytree gives each entry its own.

    Examples:
        >>> import vopt
        >>> print(vopt.geometry.l1(2.0)([3.0, -0.5], 0.5))
        [2. 0.]
    """
    return _separable(_shrink_entries, _size_of_entries, _weights("weight", weight), 0.0)


def elastic_net(l1: PyTree, l2: PyTree) -> Prox:
    """The proximal map of r(x) = l1·Σ|x_i| + l2·Σ|x_i|²/2.

    Args:
        l1: A weight, as for `l1`.
        l2: Likewise.

    Examples:
        >>> import vopt
        >>> print(vopt.geometry.elastic_net(1.0, 1.0)([3.0, -0.5], 1.0))
        [1. 0.]
    """
    weights = _weights("l1", l1), _weights("l2", l2)
    return _separable(_shrink_entries, _size_of_entries, *weights)


@functools.cache  # the same functions each time, which `jit` then recognises
@picklable
def _groups_along(axis: int | tuple[int, ...] | None) -> tuple[_OfLeaf, _OfLeaf]:
    def measured(x: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        lengths = trees.lengths("group_l1", x, axis)
        groups = lengths.squeeze(axis).shape if x.ndim and weight.ndim < x.ndim else lengths.shape
        return lengths, _fitted(weight, groups).reshape(lengths.shape if weight.ndim else ())

    def shrink(x: jax.Array, by: jax.Array) -> jax.Array:
        return _shorten(x, *measured(x, by))

    return shrink, lambda x, weight: _weighted_sum(*measured(x, weight))


def group_l1(weight: PyTree, *, axis: int | tuple[int, ...] | None = -1) -> Prox:
    """The proximal map of r(x) = weight·Σ_groups |x_group|, which sets whole groups to 0.

    Args:
        weight: At least 0. It may be traced. An array or a pytree gives each group its own.
        axis: The axis along which a group lies. By default each row is one; with None, each leaf.

    Examples:
        >>> import vopt
        >>> print(vopt.geometry.group_l1(2.5)([[3.0, 4.0], [1.0, 1.0]], 1.0))
        [[1.5 2. ]
         [0.  0. ]]
    """
    return _separable(*_groups_along(axis), _weights("weight", weight))


def _matrices(x: jax.Array) -> jax.Array:
    if x.ndim < 2:
        raise ValueError(f"nuclear_norm needs matrices, but a parameter has shape {x.shape}.")
    return trees.for_a_rule(x)


def _shrink_spectrum(x: jax.Array, by: jax.Array) -> jax.Array:
    return spectrum.shrink(_matrices(x), by)


def _size_of_spectrum(x: jax.Array, weight: Scalar) -> jax.Array:
    return weight * spectrum.total(_matrices(x))


def nuclear_norm(weight: Scalar) -> Prox:
    """The proximal map of r(X) = weight·Σ σ_i(X), which lowers the rank of a matrix.

    Args:
        weight: At least 0. It may be traced.

    Examples:
        >>> import vopt
        >>> print(abs(vopt.geometry.nuclear_norm(1.0)([[3.0, 0.0], [0.0, 0.5]], 1.0)))
        [[2. 0.]
         [0. 0.]]
    """
    return _separable(_shrink_spectrum, _size_of_spectrum, checks.non_negative("weight", weight))
