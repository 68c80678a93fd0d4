"""What the views share: the axes, and the mark of a diverged run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

HUGE = 1e200  # beyond this, matplotlib's margins and ticks overflow
_SHORT = 30  # the ratio of its ends, up to which an axis of counts is labelled between decades
CROSS: dict[str, Any] = {"marker": "X", "ms": 8, "mec": "white", "ls": "", "gid": "diverged"}


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    if ax is not None and not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got a {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def label_counts(ax: Axes) -> None:
    """On a short logarithmic axis, matplotlib's labels such as 2×10⁰ would run into each other."""
    from matplotlib.ticker import FuncFormatter, LogFormatterSciNotation

    powers = LogFormatterSciNotation()
    powers.set_axis(ax.xaxis)

    def label(k: float, _: int | None) -> str:
        low, high = ax.get_xlim()
        if high > _SHORT * low:
            return powers(k) if f"{k:e}".startswith("1.000") else ""
        return (
            f"{k:,.0f}" if k >= 1 and f"{k:e}"[:5] in ("1.000", "2.000", "3.000", "5.000") else ""
        )

    ax.xaxis.set_major_formatter(FuncFormatter(label))
    ax.xaxis.set_minor_formatter(FuncFormatter(label))


def mark_top_edge(ax: Axes, x: np.ndarray, color: ColorType) -> None:
    edge = ax.get_xaxis_transform()
    ax.plot(x, np.ones(len(x)), color=color, transform=edge, clip_on=False, **CROSS)


def mark_bottom_edge(ax: Axes, x: np.ndarray, color: ColorType) -> None:
    """For an exact 0, which a logarithmic axis has no place for."""
    edge = ax.get_xaxis_transform()
    ax.plot(x, np.zeros(len(x)), "v", color=color, transform=edge, clip_on=False, gid="exactly 0")
