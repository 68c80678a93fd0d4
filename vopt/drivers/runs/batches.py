"""The two kinds of `batch=`: a function of the update's index, and an iterable on the host."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import passengers, programs
from vopt._core.types import PyTree, Scalar
from vopt.drivers import host
from vopt.drivers.objective import traceable

Batch: TypeAlias = Callable[[jax.Array], PyTree]

_CHUNK_BYTES, _MOST_IN_CHUNK = 2**23, 1024


def from_function(batch: Batch, offset: Scalar) -> Batch:
    """The batch of update k. The function is traced, so it must depend on its index alone."""

    def at(k: jax.Array) -> PyTree:
        with traceable("batch(k)"):
            return batch(jnp.asarray(offset + k))

    def is_same(a: jax.Array, b: jax.Array) -> bool:
        return a is b or programs.digest_of(a) == programs.digest_of(b)

    once, again = (programs.capture(lambda k: passengers.without(at(k)), np.int32(0)) for _ in "12")
    if once.code != again.code or not all(map(is_same, once.captured, again.captured)):
        raise ValueError(
            "batch gives different answers for the same index, as next(loader) or a draw from "
            "NumPy does. It is traced only once, so the run would train on one batch. Pass the "
            "loader or a generator itself, as in batch=loader, or use vopt.minibatches."
        )
    return at


class Chunk(NamedTuple):
    """Consecutive batches of one shape, stacked. Rows past the last one hold nothing."""

    rows: PyTree
    first: np.int32  # the update that takes row 0
    count: np.int32

    def batch(self, k: jax.Array) -> PyTree:
        """After the last batch, as at the end of a run, that one is used again."""
        row = jnp.minimum(k - self.first, self.count - 1)
        return jax.tree.map(lambda rows: rows[row], self.rows)


class Stream:
    """Reads an iterable into chunks, and never further than it is asked to."""

    def __init__(self, batches: Iterable[PyTree]) -> None:
        is_data = isinstance(batches, str | Mapping) or hasattr(batches, "__array_namespace__")
        if is_data or not (isinstance(batches, Iterable) or hasattr(batches, "__getitem__")):
            raise TypeError(
                "batch must be a function of the update's index, such as vopt.minibatches(data, "
                f"size, key), or an iterable of batches, but is a {type(batches).__name__}. For "
                "an array whose rows are batches, pass iter(array)."
            )
        self._items, self._end = iter(batches), 0
        self._held: list[PyTree] = []  # a batch that had another shape than its chunk
        self._error: BaseException | None = None

    def _next(self) -> tuple[list[np.ndarray], jax.tree_util.PyTreeDef] | None:
        """An error of the loader waits until the batches before it have been used."""
        try:
            if self._error is None:
                item = self._held.pop() if self._held else next(self._items)
                leaves, structure = jax.tree.flatten(item)
                return [x if host.is_key(x) else np.asarray(x) for x in leaves], structure
        except (Exception, KeyboardInterrupt) as error:
            self._error = error
        return None

    def read(self, most: int) -> Chunk | None:
        """The next chunk, of 1 to `most` batches, or None if there are no more."""
        if (first := self._next()) is None:
            if self._error is None or isinstance(self._error, StopIteration):
                return None
            raise self._error
        (likes, structure), count = first, 0
        if bad := [x for x in likes if not host.is_key(x) and x.dtype.kind in "OSUMm"]:
            raise TypeError(f"A batch must hold arrays and numbers, but holds {bad[0]!r:.60}.")
        size = min(max(_CHUNK_BYTES // (1 + sum(map(host.bytes_of, likes))), 1), _MOST_IN_CHUNK)
        columns = [
            host.allocate((size, *data.shape), jax.dtypes.canonicalize_dtype(data.dtype))
            for data in map(host.to_data, likes)
        ]
        item: tuple[list[np.ndarray], jax.tree_util.PyTreeDef] | None = first
        while item is not None:
            pairs = zip(item[0], likes, strict=False)
            if item[1] != structure or any(
                (a.shape, a.dtype) != (b.shape, b.dtype) for a, b in pairs
            ):
                self._held.append(item[1].unflatten(item[0]))
                break
            for column, leaf in zip(columns, item[0], strict=True):
                column[count] = host.to_data(leaf)  # a copy, since a loader may reuse its arrays
            count += 1
            item = self._next() if count < min(most, size) else None
        rows = map(host.from_data, jax.device_put(columns, may_alias=True), likes)
        self._end += count
        return Chunk(structure.unflatten(rows), np.int32(self._end - count), np.int32(count))
