"""What the views share: the axes, and the mark of a diverged run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HUGE = 1e200  # beyond this, matplotlib's margins and ticks overflow
CROSS: dict[str, Any] = {"marker": "X", "ms": 8, "mec": "white", "ls": "", "gid": "diverged"}


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    if ax is not None and not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got a {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def mark_top_edge(ax: Axes, x: Any, color: Any) -> None:
    edge = ax.get_xaxis_transform()
    ax.plot(x, np.ones(len(x)), color=color, transform=edge, clip_on=False, **CROSS)


def mark_bottom_edge(ax: Axes, x: Any, color: Any) -> None:
    """For an exact 0, which a logarithmic axis has no place for."""
    edge = ax.get_xaxis_transform()
    ax.plot(x, np.zeros(len(x)), "v", color=color, transform=edge, clip_on=False, gid="exactly 0")
