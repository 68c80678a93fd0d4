"""The look of the figures, and the files that hold them and their numbers."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

GREEN, BLUE, VIOLET, RED = "#1b9e3e", "#1560d4", "#9b3fc9", "#e02424"
WIDTH = 6.0  # inches: the text width of a one-column page, so that type prints at its true size

STYLE = {
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.figsize": (WIDTH, 3.8),
    "figure.titlesize": 11,
    "font.family": "STIXGeneral",
    "font.size": 10,
    "grid.color": "0.92",
    "legend.edgecolor": "0.85",
    "legend.fontsize": 9,
    "legend.framealpha": 1.0,
    "lines.linewidth": 1.2,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # publishers refuse the default Type 3
    "savefig.dpi": 300,
}


def pale(colour: str) -> tuple[float, ...]:
    """The colour mixed with white, which prints more reliably than transparency."""
    return tuple(0.6 + 0.4 * part for part in to_rgb(colour))


def label_updates(ax: Axes) -> None:
    """Write update counts in full, at 1, 2 and 5 too if the axis spans few decades."""
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def save_table(stem: Path, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length as CSV, with every digit."""
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))


def save_figure(stem: Path, figure: Figure, columns: Mapping[str, Any]) -> None:
    """Write the figure as PNG and PDF and its numbers as CSV, and close it."""
    figure.savefig(stem.with_suffix(".png"))
    # Without a date, the same figure gives the same file.
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    plt.close(figure)
    save_table(stem, columns)
