"""Views of sweeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vopt._core.types import Numbers, PyTree
from vopt.drivers.sweeps.grid import is_array
from vopt.plot._canvas import HUGE, axes_or_new, mark_top_edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _is_column(node: object) -> bool:
    """Whether this holds one entry for each place. A list may hold anything, even labels."""
    is_list = isinstance(node, list) and not any(isinstance(item, Mapping) for item in node)
    return (
        is_list
        or is_array(node)
        or (isinstance(node, tuple) and all(isinstance(item, str) for item in node))
    )


def _positions(name: str, axis: Any) -> tuple[str, np.ndarray]:
    """An axis's title, and its places: the numbers themselves if distinct, or else indices."""
    leaves = jax.tree.leaves(axis, is_leaf=_is_column)
    lengths = {len(leaf) if _is_column(leaf) or np.ndim(leaf) else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"grid[{name!r}] must hold arrays with one leading length, at least 1.")
    dtype = getattr(leaves[0][0], "dtype", float)
    if leaves[0] is axis and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        x = np.asarray(axis)
        if x.ndim == 1 and x.dtype.kind in "iuf" and len(np.unique(x[np.isfinite(x)])) == len(x):
            return name, x.astype(float)
    return f"{name} (index)", np.arange(lengths.pop(), dtype=float)


def _scale(x: np.ndarray) -> Any:
    """Choose the scale on which the sorted places are the more evenly spaced."""
    if len(x) < 3 or x[0] <= 0:
        return "linear"
    linear, log = (steps.std() / steps.mean() for steps in (np.diff(x), np.diff(np.log(x))))
    return "log" if log < linear / 2 else "linear"


def _edges(x: np.ndarray) -> np.ndarray:
    if _scale(x) == "log":
        return np.exp(_midpoints(np.log(x)))
    return _midpoints(x) if len(x) > 1 else x + np.array([-0.5, 0.5]) * (abs(x[0]) or 1)


def _midpoints(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _table(name: str, table: Any, shape: tuple[int, ...], kinds: str, of: str) -> np.ndarray:
    array = np.asarray(table) if hasattr(table, "shape") or isinstance(table, list) else None
    if array is None or array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be one array of {of}. Pick one out of a sweep's result.")
    if array.shape != shape:
        raise ValueError(f"{name} must have the grid's shape {shape}, but has {array.shape}.")
    return array


def sweep(
    grid: Mapping[str, PyTree],
    result: PyTree,
    *,
    diverged: Numbers | None = None,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a sweep over one axis as a curve, or over two as a heat map with the first vertical.

    Axes of numbers are in data coordinates, logarithmic if so spaced; others go by index.
    Diverged runs are crosses on a curve's top edge, and grey cells in a heat map.

    Args:
        grid: The dict of axes that `vopt.sweep` was given.
        result: One number for each point of the grid.
        diverged: One boolean for each point. The default marks results that are not finite.
        log: Whether the result's scale is logarithmic, which omits what is not positive.
        label: The name of the result, for its axis or colour bar.
        ax: The axes to draw on and return. The default is a new figure.
        **style: Options of matplotlib's `plot` for a curve, or `pcolormesh` for a heat map.

    Examples:
        >>> import vopt.plot
        >>> ax = vopt.plot.sweep({"n": [3, 4], "h": [0.01, 0.1, 1]}, [[9, 5, 2], [8, 4, 3]])
        >>> ax.get_ylabel(), ax.get_xlabel(), ax.get_xscale()
        ('n', 'h', 'log')
    """
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of axes, but got a {type(grid).__name__}.")
    if len(grid) not in (1, 2):
        raise ValueError(f"grid must have 1 or 2 axes, but has {len(grid)}. Slice the others away.")
    names, places = zip(*(_positions(*entry) for entry in grid.items()), strict=True)
    shape = tuple(map(len, places))
    z = _table("result", result, shape, "biufV", "real numbers").astype(float)
    bad = ~np.isfinite(z) if diverged is None else _table("diverged", diverged, shape, "b", "bools")
    z = np.where(bad | ~np.isfinite(z) | (log & (z <= 0)), np.nan, z.clip(-HUGE, HUGE))
    order = np.ix_(*map(np.argsort, places))
    z, bad, x, y = z[order], bad[order], np.sort(places[-1]), np.sort(places[0])
    ax = axes_or_new(ax)
    ax.set(xlabel=names[-1], xscale=_scale(x))
    if len(grid) == 1:
        ax.set(ylabel=label or "", yscale="log" if log else "linear")
        style.setdefault("marker", ".")
        (line,) = ax.plot(x, z, **style)
        if bad.any():
            mark_top_edge(ax, x[bad], line.get_color())
        return ax
    ax.set(ylabel=names[0], yscale=_scale(y))
    # Rasterised, because PDF viewers show seams between vector cells.
    style = {"rasterized": True, "norm": "log" if log and np.isfinite(z).any() else None} | style
    ax.figure.colorbar(ax.pcolormesh(_edges(x), _edges(y), z, **style), ax=ax, label=label)
    if bad.any():
        grey: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": 1, "rasterized": True}
        ax.pcolormesh(_edges(x), _edges(y), np.where(bad, 0.8, np.nan), gid="diverged", **grey)
        ax.fill([], [], color="0.8", label="diverged")
        ax.legend(loc="upper right", framealpha=1)
    return ax
