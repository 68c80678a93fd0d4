"""Progress bars, in terminals and in Jupyter."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_PATIENCE = 2.0  # seconds before an unasked bar appears
_TICKS = 200  # calls back to Python in one compiled loop


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def bar(wanted: bool | None, total: int | None, unit: str, done: int = 0) -> Any:
    """A tqdm bar. If `wanted` is None, it shows only for long work that someone is watching."""
    if wanted or (wanted is None and _is_watched()):
        from tqdm.auto import tqdm  # in a notebook this loads widgets, so wait until it is needed

        return tqdm(total=total, initial=done, unit=unit, delay=0 if wanted else _PATIENCE)
    from tqdm import tqdm as plain

    return plain(disable=True)


def ticker(total: int) -> Callable[[jax.Array], None]:
    """A function that compiled code calls with 1, 2, …, total, and that shows these as a bar."""
    shown: list[Any] = []  # the program is cached, so each execution opens a bar of its own

    def show(done: np.ndarray) -> None:
        if done == 1 or not shown:
            shown[:] = [bar(True, total, "step")]
        shown[0].update(int(done) - shown[0].n)
        if done == total:
            shown[0].close()

    def tick(done: jax.Array) -> None:
        due = ((done - 1) % -(-total // _TICKS) == 0) | (done == total)
        jax.lax.cond(due, lambda: jax.debug.callback(show, done), lambda: None)

    return tick
