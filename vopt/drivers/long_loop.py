"""The loop in which Python repeats a compiled leg of work, for `run` and `minimize` alike.

XLA cannot be interrupted. So each leg takes its length as an argument, and is given about a fifth
of a second. Between legs Python hears Ctrl-C and draws the bar.
"""

import time
from collections.abc import Callable

import jax

_LEG_SECONDS = 0.2
# The time of a very short leg is mostly that of the call, and says little about a step.
_MOST_GROWTH = 64
_LONGEST_LEG = 2**30


def in_legs(leg: Callable[[int], tuple[int, bool]], count: Callable[[int], object]) -> None:
    """Repeat leg(steps allowed) → (steps taken, whether the work has ended), and count those."""
    allowed, has_ended = 1, False
    while not has_ended:
        began = time.perf_counter()
        taken, has_ended = leg(allowed)
        seconds = max(time.perf_counter() - began, _LEG_SECONDS / _MOST_GROWTH)
        # A leg may have been cut short for reasons of its own, which is no sign of slowness.
        least = allowed if seconds < _LEG_SECONDS else 1
        allowed = min(max(int(taken * _LEG_SECONDS / seconds), least), _LONGEST_LEG)
        count(taken)


@jax.custom_batching.custom_vmap
def in_any_run(flag: jax.Array) -> jax.Array:
    """The flag, or under vmap whether any run has it. Only such a one lets a loop skip work."""
    return flag


@in_any_run.def_vmap
def _(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flags.any(0)), False
