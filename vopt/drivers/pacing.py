"""How long a compiled loop may go on before Python gets a turn, and with it Ctrl-C."""

import time

_LEG_SECONDS = 0.2
# The time of a very short leg is mostly that of the call, and says little about a step.
_MOST_GROWTH = 64
LONGEST_LEG = 2**30


class Pace:
    """Chooses the length of each leg of a loop from the time that the one before it took."""

    def __init__(self) -> None:
        self._since = time.perf_counter()

    def after(self, length: int) -> int:
        """The length of the next leg, now that one of this length has ended."""
        before, self._since = self._since, time.perf_counter()
        growth = _LEG_SECONDS / max(self._since - before, _LEG_SECONDS / _MOST_GROWTH)
        return min(max(int(length * growth), 1), LONGEST_LEG)
