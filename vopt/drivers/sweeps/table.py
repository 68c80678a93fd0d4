"""The results of a sweep on the host, filled block by block."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core.types import PyTree
from vopt.drivers.host import Shaped, allocate, bytes_of, from_data, is_key, to_data
from vopt.drivers.sweeps.grid import Grid, named_leaves

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_MOST_OF_MEMORY = 0.9


def _memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def common_result(results: Sequence[PyTree], names: Sequence[str]) -> PyTree:
    """What the results of all choices fit. Each has shapes for arrays, and any other leaves."""

    def describe_leaf(x: PyTree) -> object:
        if not isinstance(x, jax.ShapeDtypeStruct):
            return x
        return f"{x.dtype if is_key(x) else 'an array'} of shape {x.shape}"

    def describe(result: PyTree) -> dict[str, object]:
        leaves = {path: describe_leaf(x) for path, x in named_leaves(result, "result")}
        return leaves | {"result's structure": jax.tree.structure(result)}

    first = describe(results[0])
    for other, name in zip(map(describe, results[1:]), names[1:], strict=True):
        for path in sorted(first | other, key=lambda path: "structure" in path):
            if (one := first.get(path, "missing")) != (another := other.get(path, "missing")):
                raise ValueError(
                    f"{path} is {one!s:.80} for {names[0]}, but {another!s:.80} for {name}. Return "
                    "only arrays whose shapes all choices share, such as path.values[-1] and "
                    "path.x, and not a whole Trajectory or an optimiser's state."
                )

    def widest(path: jax.tree_util.KeyPath, like: PyTree, *others: Shaped) -> PyTree:
        if not isinstance(like, jax.ShapeDtypeStruct) or is_key(like) or not others:
            return like
        dtype = jnp.result_type(like, *others)
        for x in like, *others:
            if jnp.issubdtype(dtype, jnp.signedinteger) and not np.can_cast(x.dtype, dtype):
                raise ValueError(
                    f"result{jax.tree_util.keystr(path)} is {x.dtype} for some choices and signed "
                    f"for others, and {dtype} cannot hold both. Return one dtype."
                )
        return jax.ShapeDtypeStruct(like.shape, dtype)

    return jax.tree.map_with_path(widest, *results)


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    result: PyTree  # the shapes and dtypes of what one run returns
    leaves: list[np.ndarray]  # each with an axis of length 1, the grid's axes, and its own

    def part(self, combination: tuple[int, ...]) -> "Table":
        """A view of the runs that share a combination of choices."""
        chosen = dict(zip(self.grid.choices, combination, strict=True))
        index = [chosen.get(name, slice(None)) for name in self.grid.axes]
        return Table(self.grid.traced, self.result, [leaf[:, *index] for leaf in self.leaves])

    def block(self, index: int, size: int) -> np.ndarray:
        """The places of a block's runs in the flattened grid. The last block may be short."""
        return np.arange(index * size, min((index + 1) * size, self.grid.size))

    def read(self, places: np.ndarray) -> list[np.ndarray]:
        return [leaf[np.unravel_index(places, (1, *self.grid.shape))] for leaf in self.leaves]

    def write(self, places: np.ndarray, rows: Sequence[np.ndarray]) -> None:
        for leaf, new in zip(self.leaves, rows, strict=True):
            leaf[np.unravel_index(places, (1, *self.grid.shape))] = new[: len(places)]

    def finish(self) -> PyTree:
        likes, structure = jax.tree.flatten(self.result)
        arrays = jax.device_put([leaf[0] for leaf in self.leaves], may_alias=True)
        return jax.tree.unflatten(structure, map(from_data, arrays, likes))


def empty(grid: Grid, result: PyTree) -> Table:
    rows = jax.tree.leaves(result)
    if any(map(is_key, rows)):
        rows = jax.eval_shape(lambda rows: list(map(to_data, rows)), rows)
    each, memory = sum(map(bytes_of, rows)), _memory()
    if grid.size * each > _MOST_OF_MEMORY * memory:
        raise MemoryError(
            f"The results would take {grid.size * each / 1e9:,.1f} GB ({grid.size:,} runs of "
            f"{each:,} bytes), and this machine has {memory / 1e9:,.1f} GB of memory. Return "
            "less from each run (points=False, a larger every, or one number), or sweep less."
        )
    return Table(grid, result, [allocate((1, *grid.shape, *x.shape), x.dtype) for x in rows])
