"""The results of a sweep on the host, filled block by block."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vopt._core.types import PyTree
from vopt.drivers.host import allocate, bytes_of, from_data, to_data
from vopt.drivers.sweeps.grid import Grid

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def _memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


class Table:
    def __init__(self, grid: Grid, result: PyTree) -> None:
        """`result` has the shapes and dtypes of what one run returns."""
        self.grid, self.result = grid, result
        rows = jax.eval_shape(lambda tree: list(map(to_data, jax.tree.leaves(tree))), result)
        each, memory = sum(map(bytes_of, rows)), _memory()
        if grid.size * each > 0.9 * memory:
            raise MemoryError(
                f"The results would take {grid.size * each / 1e9:,.1f} GB ({grid.size:,} runs of "
                f"{each:,} bytes), and this machine has {memory / 1e9:,.1f} GB of memory. Return "
                "less from each run (points=False, a larger every, or one number), or sweep less."
            )
        self.leaves = [allocate((grid.size, *row.shape), row.dtype) for row in rows]

    def rows(self, index: int, block: int) -> list[np.ndarray]:
        """Views of one block's results. The last block may be short."""
        return [leaf[index * block : (index + 1) * block] for leaf in self.leaves]

    def finish(self) -> PyTree:
        def convert(leaf: np.ndarray, like: Any) -> jax.Array:
            shaped = leaf.reshape(*self.grid.shape, *leaf.shape[1:])
            return from_data(jax.device_put(shaped, may_alias=True), like)

        likes, structure = jax.tree.flatten(self.result)
        return jax.tree.unflatten(structure, map(convert, self.leaves, likes))
