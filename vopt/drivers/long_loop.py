"""The loop in which Python repeats a compiled leg of work, for `run` and `minimize` alike.

XLA cannot be interrupted. So each leg takes its length as an argument, and is given about a fifth
of a second. Between legs Python hears Ctrl-C and draws the bar.
"""

import time
from collections.abc import Callable
from typing import TypeVar

from vopt.drivers.progress import bar

_LEG_SECONDS = 0.2
# The time of a very short leg is mostly that of the call, and says little about a step.
_MOST_GROWTH = 64
_LONGEST_LEG = 2**30

_State = TypeVar("_State")


def in_legs(
    leg: Callable[[_State, int], tuple[_State, int, bool]],
    state: _State,
    *,
    total: int | None,
    progress: bool,
) -> _State:
    """Repeat leg(state, steps allowed) → (state, steps taken, whether the work has ended)."""
    allowed, has_ended = 1, False
    with bar(progress, total, "step") as shown:
        while not has_ended:
            began = time.perf_counter()
            state, taken, has_ended = leg(state, allowed)
            seconds = max(time.perf_counter() - began, _LEG_SECONDS / _MOST_GROWTH)
            allowed = min(max(int(taken * _LEG_SECONDS / seconds), 1), _LONGEST_LEG)
            shown.update(taken)
    return state
