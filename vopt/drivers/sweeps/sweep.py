"""An experiment over a grid, in blocks, on every core and device."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping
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

_SECONDS_TO_STOP = 0.7
_Item = TypeVar("_Item")


def _threads(devices: int) -> int:
    if jax.process_count() > 1:
        return 1  # every process must start its collectives in the same order
    if jax.default_backend() != "cpu":
        return 2  # one waits for the devices while the other stores and saves
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2, -(-(cores or 1) // devices))


def _for_each(
    work: Callable[[_Item], None], items: Iterable[_Item], threads: int, stop: threading.Event
) -> None:
    """Work on other threads, so that this one hears Ctrl-C. That or an error sets `stop`."""
    queue, lock = iter(items), threading.Lock()

    def drain() -> None:
        while not stop.is_set():
            with lock:
                item = next(queue, None)
            if item is None:
                return
            work(item)

    pool, workers = futures.ThreadPoolExecutor(threads), []
    try:
        workers += [pool.submit(drain) for _ in range(threads)]
        for worker in futures.as_completed(workers):
            worker.result()
    except BaseException:
        stop.set()
        # A block with no loop to stop in is left to end by itself. Nothing of it is kept.
        futures.wait(workers, _SECONDS_TO_STOP)
        raise
    finally:
        pool.shutdown(wait=False)


def _missing(
    folder: Folder, runner: blocks.Runner, count: int, stop: threading.Event
) -> tuple[np.ndarray, int]:
    """The blocks that the folder lacks, and how many of its runs could only be sampled."""
    needs, sampled = resuming.load(folder, count), []
    _for_each(
        lambda needs: sampled.append(resuming.verify(folder, runner, needs)), [needs], 1, stop
    )
    folder.remove_leftovers()
    return np.flatnonzero(needs == identity.Check.COMPUTING), sampled[0]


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
        size = blocks.block_size(program.code, known)
    else:
        size = min(checks.whole("block", block, 1), known.size)
    folder = None
    if checkpoint is not None:
        folder = Folder(checkpoint, table, identity.stamp(program), size, block is not None)
        size = folder.block
    stop = threading.Event()
    runner, count = blocks.build(program, known, size, stop), -(-known.size // size)
    missing, sampled = _missing(folder, runner, count, stop) if folder else (np.arange(count), 0)
    if folder and sampled:
        resuming.warn_of_sampling(folder, sampled)
    left = int(np.minimum(size, known.size - missing * size).sum())

    def work(start: int) -> None:
        batch = missing[start : start + runner.devices]
        indices = np.resize(batch, runner.devices)[:, None] * size + np.arange(size)
        leaves = runner.call(np.minimum(indices, known.size - 1), 0)
        if stop.is_set():  # the blocks may have been cut short
            return
        for device, index in enumerate(batch):
            for rows, leaf in zip(table.rows(index, size), leaves, strict=True):
                rows[...] = leaf[device, : len(rows)]
            if folder:
                folder.save(index)
            with shown.get_lock():
                shown.update(min(size, known.size - index * size))

    wanted = progress if jax.process_index() == 0 else False
    with bar(wanted, known.size, "run", known.size - left) as shown:
        _for_each(work, range(0, len(missing), runner.devices), _threads(runner.devices), stop)
    return trees.unmask(table.finish(), whole)
