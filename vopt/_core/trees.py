"""Arithmetic on pytrees whose leaves may differ in dtype."""

import functools
import numbers
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from vopt._core import checks
from vopt._core.types import Numbers, PyTree, Scalar

# XLA would repeat a cheap chain of operations for each of its uses, and those of their uses.
once = jax.lax.optimization_barrier


def as_float(value: Numbers) -> jax.Array:
    """An array of the same float or complex dtype, or of the default one for whole numbers."""
    array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_array(value: jax.typing.ArrayLike) -> jax.Array:
    """An array with no weak type, which would change in a loop and so compile a second time."""
    array = jnp.asarray(value)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


def is_numbers(node: object, *, loosely: bool = False) -> bool:
    """Whether this is a list of numbers, or of such lists, and so stands for one array.

    In a point, tuples, arrays and empty lists are parts of the pytree. On the axis of a grid,
    which is read `loosely`, they count as lists and numbers too.
    """

    def is_entry(item: object) -> bool:
        is_scalar = isinstance(item, numbers.Number) or (loosely and getattr(item, "ndim", 1) == 0)
        return is_scalar or is_numbers(item, loosely=loosely)

    if loosely:
        return isinstance(node, range) or (
            isinstance(node, list | tuple) and all(map(is_entry, node))
        )
    return isinstance(node, list) and bool(node) and all(map(is_entry, node))


def as_point(tree: PyTree) -> PyTree:
    """Floating-point arrays for leaves. A list of plain numbers is one array, not a pytree."""
    return jax.tree.map(lambda leaf: as_array(as_float(leaf)), tree, is_leaf=is_numbers)


def real_dtype(tree: PyTree) -> jax.typing.DTypeLike:
    """The real dtype to compute in: the widest among the leaves, and float32 at least."""
    widths = [jnp.finfo(as_float(leaf).dtype).bits for leaf in jax.tree.leaves(tree)]
    return jnp.float64 if 64 in widths else jnp.float32


def precision(tree: PyTree) -> float:
    """The eps of the coarsest dtype among the leaves."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def widen(leaf: Numbers) -> jax.Array:
    """Half-precision leaves in float32, and the others as they are."""
    array = as_float(leaf)
    return array.astype(jnp.float32) if jnp.finfo(array.dtype).bits < 32 else array


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    def cast(leaf: jax.Array, model: jax.Array) -> jax.Array:
        dtype = getattr(model, "dtype", None) or jnp.result_type(model)
        return leaf if getattr(leaf, "dtype", None) == dtype else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, like)


def _scaled(weight: Scalar, leaf: jax.Array) -> jax.Array:
    # A sign that was traced as a number would become an argument, and cost a product at each step.
    if isinstance(weight, int) and abs(weight) == 1:
        return leaf if weight > 0 else -leaf
    return jnp.asarray(weight, leaf.dtype) * leaf


def combine(*terms: tuple[Scalar, PyTree]) -> PyTree:
    """Σ weight·tree, computed in float32 at least, in the dtypes of the first tree."""
    weights, trees = zip(*terms, strict=True)

    def one_leaf(*leaves: jax.Array) -> jax.Array:
        dtype = widen(leaves[0]).dtype
        parts = map(_scaled, weights, (jnp.asarray(leaf, dtype) for leaf in leaves))
        return functools.reduce(jnp.add, parts).astype(as_float(leaves[0]).dtype)

    return jax.tree.map(one_leaf, *trees)


def add(left: PyTree, right: PyTree) -> PyTree:
    return combine((1, left), (1, right))


def subtract(left: PyTree, right: PyTree) -> PyTree:
    return combine((1, left), (-1, right))


def times_exp(tree: PyTree, exponent: jax.Array) -> PyTree:
    root = jnp.exp(exponent / 2)  # the whole factor may be out of range
    return combine((root, combine((root, tree))))


def all_finite(tree: PyTree) -> jax.Array:
    flags = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))


def value_and_grad(f: Callable[[PyTree], jax.Array], x: PyTree) -> tuple[jax.Array, PyTree]:
    """f and its direction of steepest ascent, which for complex x is JAX's gradient conjugated."""
    value, grad = jax.value_and_grad(f)(x)
    return value, optax.tree.conj(grad)


def for_a_rule(tree: PyTree) -> PyTree:
    """The same values. Under jit, a `custom_jvp` fails on a NumPy array straight from `vmap`."""
    return jax.tree.map(lambda x: jax.device_put(x) if checks.is_traced(x) else x, tree)


@jax.custom_jvp
def with_slope_of(moving: PyTree, x: PyTree) -> PyTree:
    """x, bit for bit, with the derivatives of a point that equals it but for rounding."""
    return x


with_slope_of.defjvp(lambda points, slopes: (with_slope_of(*points), slopes[0]))


def is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def is_gap(node: object) -> bool:
    """Whether this is what `optax.masked`, `optax.partition` or a passenger leaves in a tree."""
    return node is None or is_masked(node)


def unmask(part: PyTree, whole: PyTree) -> PyTree:
    """Fill the gaps of a tree."""
    return jax.tree.map(lambda a, b: b if is_gap(a) else a, part, whole, is_leaf=is_gap)


def mask_like(whole: PyTree, part: PyTree) -> PyTree:
    """Give a tree the gaps of another."""
    return jax.tree.map(lambda a, b: a if is_gap(a) else b, part, whole, is_leaf=is_gap)


def zeros_like(tree: PyTree) -> PyTree:
    """Zeros with each leaf's dtype and sharding, and no weak type to change after a step."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, as_float(leaf).dtype), tree)


def choose(flag: jax.Array, left: PyTree, right: PyTree) -> PyTree:
    """The left tree if the flag is set. A leaf that both share is spared the choice."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), left, right)


def zero_where(flags: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, 0, leaf), flags, tree)


def gathered(leaf: jax.Array) -> jax.Array:
    """Whole on each device, if it is sharded explicitly."""
    sharding = jax.typeof(leaf).sharding
    return jax.reshard(leaf, sharding.update(spec=jax.P())) if any(sharding.spec) else leaf


def split_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    sharding = jax.typeof(like).sharding
    return jax.reshard(leaf, sharding) if any(sharding.spec) else leaf


def as_pairs(leaves: Iterable[jax.Array]) -> list[tuple[jax.Array, ...]]:
    """Each complex leaf as its real and imaginary parts, and each other one alone."""
    return [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]


def from_pairs(pairs: Iterable[tuple[jax.Array, ...]]) -> list[jax.Array]:
    return [jax.lax.complex(*pair) if len(pair) == 2 else pair[0] for pair in pairs]


def ravel(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """One real vector, with complex numbers as pairs, and the way back to the tree's dtypes."""
    leaves, structure = jax.tree.flatten(jax.tree.map(as_float, tree))
    dtype, parts = real_dtype(tree), as_pairs(map(gathered, leaves))
    vector, split = ravel_pytree(jax.tree.map(lambda part: part.astype(dtype), parts))

    def unravel(vector: jax.Array) -> PyTree:
        placed = list(map(split_like, from_pairs(split(vector)), leaves))
        return jax.tree.unflatten(structure, cast_like(placed, leaves))

    return vector, unravel


def count_reals(tree: PyTree) -> int:
    return sum(jnp.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def as_vector(tree: PyTree) -> jax.Array:
    return ravel(tree)[0]


def copy(tree: PyTree) -> PyTree:
    """The same values in buffers of their own, so that either can be donated."""
    return add(zeros_like(tree), tree)


def layout(tree: PyTree) -> tuple[jax.tree_util.PyTreeDef, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def root_of(square: jax.Array) -> jax.Array:
    """The square root, with a gradient of 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def lengths(name: str, x: jax.Array, axis: int | tuple[int, ...] | None) -> jax.Array:
    """Euclidean norms that broadcast against x, with a gradient of 0 at 0."""
    try:
        return root_of(jnp.sum((x * x.conj()).real, axis, keepdims=True))
    except ValueError as error:
        raise ValueError(f"{name} has axis={axis}, but a parameter has shape {x.shape}.") from error


def stays(move: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether move(x) = x but for rounding. If either is traced, nothing speaks against it."""
    if checks.is_traced(x):
        jax.eval_shape(move, x)
        return True
    with jax.ensure_compile_time_eval():
        x = jax.tree.map(as_float, x)
        moved = move(x)
    if checks.is_traced(moved):
        return True

    def is_close(after: np.ndarray, before: np.ndarray) -> bool:
        slack = max(float(jnp.finfo(before.dtype).eps) ** 0.5, 1e-5)  # data may come from float32
        after, before = np.asarray(after, complex), np.asarray(before, complex)
        size = np.abs(before).max(initial=0) or 1
        return bool(np.all(np.abs(after - before) <= slack * size))

    return all(jax.tree.leaves(jax.tree.map(is_close, moved, x)))
