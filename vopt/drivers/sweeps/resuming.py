"""Going on with a sweep from its folder."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from vopt.drivers.sweeps import identity
from vopt.drivers.sweeps.blocks import Runner
from vopt.drivers.sweeps.checkpoint import Folder
from vopt.drivers.sweeps.grid import named_leaves
from vopt.drivers.sweeps.identity import Check

_SAMPLE = 128  # runs, or a block for each device if that is more
_TRIAL_ROUNDINGS = 1, 2, 3, 5


def load(folder: Folder, count: int) -> np.ndarray:
    """Read the saved blocks, and return the `Check` that each of the blocks needs."""
    checks = np.array([folder.load(index) for index in range(count)])
    return multihost_utils.process_allgather(checks).max(0) if jax.process_count() > 1 else checks


def _whole(blocks: np.ndarray, size: int, devices: int) -> Iterator[np.ndarray]:
    """The runs of these blocks, for all devices at a time."""
    for start in range(0, len(blocks), devices):
        yield np.resize(blocks[start : start + devices], devices)[:, None] * size + np.arange(size)


def _sample(blocks: np.ndarray, size: int, devices: int) -> Iterator[np.ndarray]:
    """Runs from all over these blocks, each in the lane of `vmap` that it had."""
    lanes = np.arange(-(-_SAMPLE // (size * devices)) * size * devices)
    homes = blocks[np.linspace(0, len(blocks) - 1, len(lanes)).astype(int)]
    yield from (homes * size + lanes % size).reshape(-1, devices, size)


def _compute(runner: Runner, batches: list[np.ndarray], roundings: int = 0) -> list[np.ndarray]:
    results = (runner.call(indices, roundings) for indices in batches)
    joined = map(np.concatenate, zip(*results, strict=True))
    return [rows.reshape(rows.shape[0] * rows.shape[1], *rows.shape[2:]) for rows in joined]


def _compare(folder: Folder, runner: Runner, batches: list[np.ndarray], strictly: bool) -> None:
    table = folder.table
    batches = [np.minimum(indices, table.grid.size - 1) for indices in batches]
    places, trials = np.ravel(batches), []  # type: ignore[var-annotated]
    names = [name for name, _ in named_leaves(table.result, "result")]
    pairs = zip(table.read(places), _compute(runner, batches), strict=True)
    for i, (saved, fresh) in enumerate(pairs):
        if identity.agrees(saved, fresh, 2 / 3 if strictly else 1 / 2).all():
            continue
        if not strictly:
            trials = trials or [_compute(runner, batches, n) for n in _TRIAL_ROUNDINGS]
            if identity.is_rounding(saved, fresh, [trial[i] for trial in trials]):
                continue
        raise folder.refusal(f"is from another experiment: {names[i]} now comes out differently")


def verify(folder: Folder, runner: Runner, checks: np.ndarray) -> int:
    """Refuse another experiment's folder. Returns how many saved runs were only sampled."""
    shape = folder.block, runner.devices

    def is_few(blocks: np.ndarray) -> bool:
        return len(blocks) <= max(_SAMPLE // folder.block, runner.devices)

    changed, unknown = (np.flatnonzero(checks == c) for c in (Check.EVERY_RUN, Check.SAMPLE))
    # A sample goes first, since it refuses nearly every other experiment at once.
    for indices in [] if is_few(changed) else _sample(changed, *shape):
        _compare(folder, runner, [indices], strictly=True)
    for indices in _whole(changed, *shape):
        _compare(folder, runner, [indices], strictly=True)
    if len(unknown):
        batches = (_whole if is_few(unknown) else _sample)(unknown, *shape)
        _compare(folder, runner, list(batches), strictly=False)
    return 0 if is_few(unknown) else min(len(unknown) * folder.block, folder.table.grid.size)


def warn_of_sampling(folder: Folder, runs: int) -> None:
    warnings.warn(
        f"checkpoint {str(folder.path)!r} has {runs:,} runs whose code cannot be compared with "
        "this experiment's, as after an upgrade or with a callback. A sample from all over them "
        "agrees, so they are used. If the experiment has changed, choose another folder.",
        stacklevel=3,
    )
