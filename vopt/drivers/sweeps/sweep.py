"""An experiment over a grid, in blocks, on every core and device."""

import atexit
import collections
import contextlib
import functools
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from vopt._core import checks, trees
from vopt._core.types import PyTree
from vopt.drivers.progress import bar
from vopt.drivers.sweeps import blocks, identity, resuming
from vopt.drivers.sweeps import grid as grids
from vopt.drivers.sweeps import table as tables
from vopt.drivers.sweeps.checkpoint import Folder
from vopt.drivers.sweeps.table import Table

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_WORKER, _GRACE_SECONDS = "vopt sweep", 1.0


@atexit.register
def _let_short_blocks_end() -> None:
    """A block that ends while Python shuts down would crash it. Long ones are not waited for."""
    end = time.monotonic() + _GRACE_SECONDS
    for thread in threading.enumerate():
        if thread.name == _WORKER:
            thread.join(max(end - time.monotonic(), 0))


def _threads(runners: Sequence[blocks.Runner]) -> int:
    if any(runner.has_collectives for runner in runners):
        return 1
    if jax.default_backend() != "cpu":
        return 2  # one waits for the devices while the other stores and saves
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2, -(-(cores or 1) // runners[0].devices))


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
            threading.Thread(target=drain, name=_WORKER, daemon=True).start()
        for _ in items:
            yield finished.get().result()
    finally:
        waiting.clear()


class _Part(NamedTuple):
    """The runs that share a combination of choices, and so a program."""

    table: Table
    runner: blocks.Runner
    block: int
    folder: Folder | None


def _missing(folder: Folder, runner: blocks.Runner, count: int) -> tuple[np.ndarray, int]:
    """The blocks that the folder lacks, and how many of its runs could only be sampled."""

    def call(indices: np.ndarray, roundings: int) -> list[np.ndarray]:
        (leaves,) = _in_background(lambda at: runner.call(at, roundings), [indices], 1)
        return leaves

    needs = resuming.load(folder, count)
    sampled = resuming.verify(folder, runner._replace(call=call), needs)
    folder.remove_leftovers()
    return np.flatnonzero(needs == identity.Check.COMPUTING), sampled


def _compute(job: tuple[_Part, np.ndarray]) -> tuple[_Part, np.ndarray]:
    """A block on each device. A short one is filled up with the last run."""
    (table, runner, size, _), batch = job
    places = np.resize(batch, runner.devices)[:, None] * size + np.arange(size)
    leaves = runner.call(np.minimum(places, table.grid.size - 1), 0)
    for device, index in enumerate(batch):
        table.write(table.block(index, size), [leaf[device] for leaf in leaves])
    return job


def sweep(
    experiment: Callable[..., PyTree],
    grid: Mapping[str, PyTree],
    *,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
) -> PyTree:
    """Call an experiment at every point of a grid: result[i, j] = experiment(a=a[i], b=b[j]).

    It compiles once for each combination of `choices`, and runs `vmap` over blocks of points on
    every core, device and process. The same call gives the same bits each time. Call it from
    Python, not under `jit`.

    Args:
        experiment: A pure function that JAX can trace, with one argument for each axis.
        grid: A dict of axes. An axis is an array, a list of numbers, a pytree of arrays with a
            shared leading axis, or `choices`, as a list of strings or functions is taken to be.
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
    known = grids.read(grid)
    grids.warn_of_lists_of_arrays(grid)
    blocks.check_names(experiment, known)
    block = None if block is None else min(checks.whole("block", block, 1), known.traced.size)

    # Trace the experiment for each combination of choices. Without any there is one, the empty one.
    combinations, traces, names = list(np.ndindex(*map(len, known.choices.values()))), [], []
    for combination in combinations:
        chosen = list(zip(known.choices.items(), combination, strict=True))
        fixed = functools.partial(experiment, **{n: axis.values[i] for (n, axis), i in chosen})
        traces.append(blocks.capture(fixed, known.traced))
        names.append(", ".join(f"{name}={axis.labels[i]!r}" for (name, axis), i in chosen))
    whole = tables.common_result([result for _, result in traces], names)
    table = tables.empty(known, trees.mask_like(whole, traces[0][0].code.shapes))

    # Compile them, load what has been saved, and list the blocks that are left for all devices.
    if checkpoint is not None and known.choices:
        checkpoint = Folder(checkpoint, table, identity.stamp(traces[0][0]), 1, False).path
    jobs: list[tuple[_Part, np.ndarray]] = []
    for combination, (program, _) in zip(combinations, traces, strict=True):
        own, folder = table.part(combination), None
        size = block or blocks.block_size(program.code, own.grid, jax.default_backend())
        if checkpoint is not None:
            inner = "-".join(map(str, ["choice", *combination]))
            path = Path(checkpoint, inner) if combination else checkpoint
            folder = Folder(path, own, identity.stamp(program), size, block is not None)
            size = folder.block
        runner, count = blocks.build(program, own.grid, size), -(-own.grid.size // size)
        missing, sampled = _missing(folder, runner, count) if folder else (np.arange(count), 0)
        if folder and sampled:
            resuming.warn_of_sampling(folder, sampled)
        part, starts = _Part(own, runner, size, folder), range(0, len(missing), runner.devices)
        jobs += [(part, missing[start : start + runner.devices]) for start in starts]

    def runs_in(part: _Part, batch: np.ndarray) -> int:
        return int(np.minimum(part.block, part.table.grid.size - batch * part.block).sum())

    left = sum(runs_in(*job) for job in jobs)
    wanted = progress if jax.process_index() == 0 else False
    threads = _threads([part.runner for part, _ in jobs]) if jobs else 0
    finished = _in_background(_compute, jobs, threads)
    with bar(wanted, known.size, "run", known.size - left) as shown, contextlib.closing(finished):
        # Only this thread writes to a folder, so nothing does once the call has ended.
        for part, batch in finished:
            if part.folder:
                for index in batch:
                    part.folder.save(index)
            shown.update(runs_in(part, batch))
    return trees.unmask(table.finish(), whole)
