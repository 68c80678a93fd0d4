"""Timing on a noisy machine, and tables of the results."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float  # the median of the later calls
    compiling: float  # what the first call took beyond that
    result: Any

    @property
    def first(self) -> float:
        return self.seconds + self.compiling


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _warm(call: Callable[[], Any]) -> float:
    """A short call is repeated, or it would pay for the caches that the one before it emptied."""
    seconds = timed(call)[0]
    return seconds if seconds > 0.02 else statistics.median(timed(call)[0] for _ in range(3))


def race(calls: Mapping[str, Callable[[], Any]], rounds: int = 9) -> dict[str, Timing]:
    """Time the calls in turn, round after round, so that a slow spell falls on all alike."""
    first = {name: timed(call) for name, call in calls.items()}
    later = [[_warm(call) for call in calls.values()] for _ in range(rounds)]
    medians = dict(zip(calls, map(statistics.median, zip(*later, strict=True)), strict=True))
    return {
        name: Timing(medians[name], max(seconds - medians[name], 0), result)
        for name, (seconds, result) in first.items()
    }


def first_calls(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median seconds of each call with JAX's caches empty, taken in turn."""

    def cold(call: Callable[[], Any]) -> float:
        jax.clear_caches()
        return timed(call)[0]

    times = [[cold(call) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, map(statistics.median, zip(*times, strict=True)), strict=True))


def duration(seconds: float) -> str:
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.0f} ns"


def show(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, *([str(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
