"""Work between compiled calls, which is done in NumPy so that nothing more is compiled."""

import math
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, trees
from vopt._core.programs import Operation, Program
from vopt._core.types import PyTree

Shaped: TypeAlias = jax.Array | np.ndarray | jax.ShapeDtypeStruct | jax.core.ShapedArray

_ALIGNMENT = 64  # JAX takes over a host array that starts on such a boundary, with no copy
_CHEAP_TO_FETCH = 2**18  # bytes


def is_key(leaf: Shaped) -> bool:
    return getattr(getattr(leaf, "dtype", None), "type", None) is jax.dtypes.prng_key


def to_data(leaf: PyTree) -> jax.Array:
    """Random keys as the integers that they hold, which NumPy can store."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def from_data(data: jax.Array, like: Shaped) -> jax.Array:
    if not is_key(like):
        return data
    impls = []  # `key_impl` takes an array and not its description
    jax.eval_shape(lambda key: impls.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(data, impl=impls[0])


def bytes_of(array: Shaped) -> int:
    return math.prod(array.shape) * getattr(array.dtype, "itemsize", 0)


def allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def full(
    shape: tuple[int, ...], value: jax.typing.ArrayLike, dtype: jax.typing.DTypeLike
) -> jax.Array:
    """An argument for a compiled call. `jnp.full` would compile once for each shape and dtype."""
    if shape and checks.is_out_of_reach():  # there a large array would be compiled in
        return jnp.full(shape, value, dtype)
    return cast(jax.Array, np.full(shape, value, dtype))


def is_local(tree: PyTree) -> bool:
    """Whether nobody has chosen the devices of these arrays."""
    leaves = jax.tree.leaves(tree)
    return not any(checks.is_traced(leaf) or getattr(leaf, "committed", False) for leaf in leaves)


_all_finite = jax.jit(trees.all_finite)


def all_finite(tree: PyTree) -> bool:
    """Small arrays are looked at in NumPy, which spares a compilation."""
    leaves = jax.tree.leaves(tree)
    if sum(map(bytes_of, leaves)) > _CHEAP_TO_FETCH:
        return bool(_all_finite(tree))
    return all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves)


def evaluate(program: Program, *args: PyTree) -> PyTree:
    """program(*args). One that only fills arrays, as most `init`s do, is not compiled."""
    code = program.code
    only_fills = not any(map(is_key, jax.tree.leaves(code.shapes))) and all(
        op.function is jax.lax.broadcast_in_dim and not op.params["broadcast_dimensions"]
        for op in programs.operations_of(code.body)
    )
    if not only_fills or not is_local((program, args)) or checks.is_out_of_reach():
        return programs.evaluate(program, *args)

    def fill(op: Operation, operands: list[jax.Array]) -> list[jax.Array]:
        (kind,) = op.result_types
        return [jax.device_put(np.full(kind.shape, operands[0], kind.dtype))]

    def own_copy(leaf: jax.Array, like: Shaped) -> jax.Array:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.array(leaf, like.dtype))

    return jax.tree.map(own_copy, program(*args, rule=fill), code.shapes)
