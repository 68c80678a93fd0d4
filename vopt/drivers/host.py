"""Results that are gathered piece by piece in NumPy arrays, and then handed to JAX."""

import math
from typing import TypeAlias

import jax
import numpy as np

Shaped: TypeAlias = jax.Array | np.ndarray | jax.ShapeDtypeStruct

_ALIGNMENT = 64  # JAX takes over a host array that starts on such a boundary, with no copy


def is_key(leaf: Shaped) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_data(leaf: jax.Array) -> jax.Array:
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
