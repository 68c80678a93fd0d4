"""An experiment over a grid, in blocks, on every core and device."""

import collections
import contextlib
import itertools
import os
import queue
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent import futures
from typing import TypeVar

import jax
import numpy as np

from vopt._core import checks, trees
from vopt._core.types import PyTree
from vopt.drivers.progress import bar
from vopt.drivers.sweeps import blocks, identity, resuming
from vopt.drivers.sweeps.checkpoint import Folder
from vopt.drivers.sweeps.grid import read
from vopt.drivers.sweeps.table import Table

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _threads(devices: int) -> int:
    if jax.process_count() > 1:
        return 1  # every process must start its collectives in the same order
    if jax.default_backend() != "cpu":
        return 2  # one waits for the devices while the other stores and saves
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2, -(-(cores or 1) // devices))


def _in_background(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> Generator[_Result, None, None]:
    """The results as they come. Other threads do the work, so that this one hears Ctrl-C.

    Once the generator is closed no item is begun, and those under way are left to end unheard.
    """
    waiting = collections.deque(items)
    finished: queue.SimpleQueue[futures.Future[_Result]] = queue.SimpleQueue()

    def drain() -> None:
        with contextlib.suppress(IndexError):
            while True:
                item, outcome = waiting.popleft(), futures.Future[_Result]()
                try:
                    outcome.set_result(work(item))
                except BaseException as error:
                    outcome.set_exception(error)
                finished.put(outcome)

    try:
        for _ in range(min(threads, len(items))):
            threading.Thread(target=drain, daemon=True).start()
        for _ in items:
            yield finished.get().result()
    finally:
        waiting.clear()


def _missing(folder: Folder, runner: blocks.Runner, count: int) -> tuple[np.ndarray, int]:
    """The blocks that the folder lacks, and how many of its runs could only be sampled."""

    def call(indices: np.ndarray, roundings: int) -> list[np.ndarray]:
        (leaves,) = _in_background(lambda at: runner.call(at, roundings), [indices], 1)
        return leaves

    needs = resuming.load(folder, count)
    sampled = resuming.verify(folder, runner._replace(call=call), needs)
    folder.remove_leftovers()
    return np.flatnonzero(needs == identity.Check.COMPUTING), sampled


def sweep(
    experiment: Callable[..., PyTree],
    grid: Mapping[str, PyTree],
    *,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
) -> PyTree:
    """Call an experiment at every point of a grid: result[i, j] = experiment(a=a[i], b=b[j]).

    It compiles once, and runs `vmap` over blocks of points on every core, device and process.
    The same call gives the same bits each time. Call it from Python, not under `jit`.

    Args:
        experiment: A pure function that JAX can trace, with one argument for each axis.
        grid: A dict of axes. An axis is an array, a list of numbers, or a pytree of arrays
            with a shared leading axis.
        progress: Whether to show a bar. By default long work shows one in a terminal or notebook.
        checkpoint: A folder in which to save each finished block. The same call then does only
            what is missing.
        block: How many runs go through one `vmap`. The default comes from the experiment's shapes.

    Returns:
        The experiment's pytree, with one leading axis for each entry of the grid, in order.

    Examples:
        >>> import vopt
        >>> def final_point(n, h):
        ...     optimizer = vopt.nesterov(*vopt.potential_dilation(n), h)
        ...     return vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).x
        >>> print(vopt.sweep(final_point, {"n": [3, 4], "h": [0.1, 0.3, 0.5]}).round(3))
        [[0.983 0.854 0.626]
         [0.989 0.9   0.735]]
    """
    known = read(grid)
    program, whole = blocks.capture(experiment, known)
    if checks.is_traced(program):
        raise TypeError(
            "sweep cannot run under jit, vmap or grad. Put these inside the experiment."
        )
    table = Table(known, program.code.shapes)
    if block is None:
        size = blocks.block_size(program.code, known, jax.default_backend())
    else:
        size = min(checks.whole("block", block, 1), known.size)
    folder = None
    if checkpoint is not None:
        folder = Folder(checkpoint, table, identity.stamp(program), size, block is not None)
        size = folder.block
    runner, count = blocks.build(program, known, size), -(-known.size // size)
    missing, sampled = _missing(folder, runner, count) if folder else (np.arange(count), 0)
    if folder and sampled:
        resuming.warn_of_sampling(folder, sampled)
    left = int(np.minimum(size, known.size - missing * size).sum())

    def work(start: int) -> np.ndarray:
        batch = missing[start : start + runner.devices]
        indices = np.resize(batch, runner.devices)[:, None] * size + np.arange(size)
        leaves = runner.call(np.minimum(indices, known.size - 1), 0)
        for device, index in enumerate(batch):
            for rows, leaf in zip(table.rows(index, size), leaves, strict=True):
                rows[...] = leaf[device, : len(rows)]
        return batch

    wanted = progress if jax.process_index() == 0 else False
    batches = _in_background(work, range(0, len(missing), runner.devices), _threads(runner.devices))
    with bar(wanted, known.size, "run", known.size - left) as shown, contextlib.closing(batches):
        # Only this thread writes to the folder, so nothing does once the call has ended.
        for index in itertools.chain.from_iterable(batches):
            if folder:
                folder.save(index)
            shown.update(min(size, known.size - index * size))
    return trees.unmask(table.finish(), whole)
