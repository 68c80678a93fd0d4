"""Progress bars, in terminals and in Jupyter."""

import sys
from typing import Any

_PATIENCE = 2.0  # seconds before an unasked bar appears


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def bar(wanted: bool | None, total: int, unit: str, done: int = 0) -> Any:
    """A tqdm bar. If `wanted` is None, it shows only for long work that someone is watching."""
    if wanted or (wanted is None and _is_watched()):
        from tqdm.auto import tqdm  # in a notebook this loads widgets, so wait until it is needed

        return tqdm(total=total, initial=done, unit=unit, delay=0 if wanted else _PATIENCE)
    from tqdm import tqdm as plain

    return plain(disable=True)
