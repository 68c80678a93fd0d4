"""Views of sweeps."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from vopt._core.types import Numbers, PyTree
from vopt.drivers.sweeps.choices import Choices, are_meant, choices
from vopt.drivers.sweeps.grid import is_array
from vopt.plot._canvas import HUGE, axes_or_new, mark_bottom_edge, mark_top_edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_OUTLIER = 3  # ranges of the lower three quarters of the results, by which one may lie above them
_PANELS_IN_A_ROW, _PANEL_INCHES, _LETTERS_IN_A_ROW = 4, 3.2, 24


class _Axis(NamedTuple):
    title: str
    places: np.ndarray
    labels: list[str] | None  # of choices


def _is_column(node: object) -> bool:
    """Whether this holds one entry for each place."""
    is_list = isinstance(node, list) and not any(isinstance(item, Mapping) for item in node)
    return is_list or is_array(node)


def _read(name: str, axis: PyTree) -> _Axis:
    """The places are the numbers themselves if they are distinct, and otherwise indices."""
    if isinstance(axis := choices(axis) if are_meant(axis) else axis, Choices):
        return _Axis(name, np.arange(len(axis), dtype=float), list(map(str, axis.labels)))
    leaves = jax.tree.leaves(axis, is_leaf=_is_column)
    lengths = {len(leaf) if _is_column(leaf) or np.ndim(leaf) else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"grid[{name!r}] must hold arrays with one leading length, at least 1.")
    dtype = getattr(leaves[0][0], "dtype", float)
    if leaves[0] is axis and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        x = np.asarray(axis)
        if x.ndim == 1 and x.dtype.kind in "iuf" and len(np.unique(x[np.isfinite(x)])) == len(x):
            return _Axis(name, x.astype(float), None)
    return _Axis(f"{name} (index)", np.arange(lengths.pop(), dtype=float), None)


def _lay_out(ax: Axes, side: Axis, axis: _Axis) -> np.ndarray:
    """Take the scale on which the places are the more evenly spaced. Returns the cells' edges."""
    x, set_scale = axis.places, ax.set_xscale if side is ax.xaxis else ax.set_yscale
    side.set_label_text(axis.title)
    set_scale("linear")
    if axis.labels:
        side.set_ticks(x, axis.labels)
        if side is ax.xaxis and sum(map(len, axis.labels)) > _LETTERS_IN_A_ROW:
            side.set_ticks(x, axis.labels, rotation=30, ha="right")
    if x[0] >= 0 and len(positive := x[x > 0]) >= 3:
        decades = np.diff(np.log10(positive))
        linear, log = (steps.std() / steps.mean() for steps in (np.diff(positive), decades))
        if log < linear / 2 and x[0] > 0:
            set_scale("log")
        elif log < linear / 2:  # 0 gets a place of its own, one step before the others
            set_scale("symlog", linthresh=x[1], linscale=0.9 * decades.mean())
    if len(x) == 1:
        return x + np.array([-0.5, 0.5]) * (abs(x[0]) or 1)
    scale = side.get_transform()
    padded = np.pad(scale.transform(x), 1, mode="reflect", reflect_type="odd")
    return scale.inverted().transform((padded[:-1] + padded[1:]) / 2)


def _range(z: np.ndarray, log: bool) -> tuple[float, float] | None:
    """That of the results but for a few huge ones, which would flatten the rest."""
    if not (z := z[z > 0] if log else z[np.isfinite(z)]).size:
        return None
    heights = np.log(z) if log else z
    most = np.quantile(heights, 0.75, method="lower")
    usual = z[heights <= most + _OUTLIER * (most - heights.min())]
    return z.min(), usual.max() if usual.max() > z.min() else z.max()


def _curves(
    ax: Axes, axes: list[_Axis], z: np.ndarray, bad: np.ndarray, log: bool, style: dict[str, Any]
) -> None:
    *chosen, along = axes
    _lay_out(ax, ax.xaxis, along)
    ax.set_yscale("log" if log else "linear")
    style = ({"marker": "o", "ls": ""} if along.labels else {"marker": "."}) | style
    for i, (row, failed) in enumerate(zip(np.atleast_2d(z), np.atleast_2d(bad), strict=True)):
        named: dict[str, Any] = (
            {"label": chosen[0].labels[i]} if chosen and chosen[0].labels else {}
        )
        (line,) = ax.plot(along.places, np.where(log & (row == 0), np.nan, row), **style | named)
        if failed.any():
            mark_top_edge(ax, along.places[failed], line.get_color())
        if log and (row == 0).any():
            mark_bottom_edge(ax, along.places[row == 0], line.get_color())
    if chosen:
        ax.legend(title=chosen[0].title)


def _fit_view(panels: list[Axes], z: np.ndarray, log: bool, has_outliers: bool) -> None:
    """One scale for all panels, in which each curve shows."""
    curves = z.reshape(-1, z.shape[-1] if has_outliers else 1)
    if ranges := [limits for curve in curves if (limits := _range(curve, log))]:
        scale = panels[0].yaxis.get_transform()
        low, high = scale.transform(np.array([np.min(ranges), np.max(ranges)]))
        if high > low and (len(panels) > 1 or (z > np.max(ranges)).any()):
            view = scale.inverted().transform([low, high] + (high - low) * np.array([-0.05, 0.1]))
            for panel in panels:
                panel.set_ylim(*view)


def _heat_map(
    ax: Axes, axes: list[_Axis], z: np.ndarray, bad: np.ndarray, log: bool, style: dict[str, Any]
) -> Any:
    edges = _lay_out(ax, ax.xaxis, axes[1]), _lay_out(ax, ax.yaxis, axes[0])
    # Rasterised, because PDF viewers show seams between vector cells.
    style = {"rasterized": True} | style
    mesh = ax.pcolormesh(*edges, np.where(log & (z == 0), np.nan, z), **style)
    for name, cells, colour in ("diverged", bad, "0.8"), ("exactly 0", log & (z == 0), "black"):
        if cells.any():
            from matplotlib.colors import ListedColormap

            plain: dict[str, Any] = {"cmap": ListedColormap([colour]), "rasterized": True}
            ax.pcolormesh(*edges, np.where(cells, 0, np.nan), gid=name, **plain)
            ax.fill([], [], color=colour, label=name)
            ax.legend(loc="upper right", framealpha=1)
    return mesh


def _panels(ax: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    if ax is not None:
        if np.size(ax) != count:  # type: ignore[arg-type]
            raise ValueError(f"ax must hold {count} axes, one for each panel.")
        return list(map(axes_or_new, np.ravel(ax)))  # type: ignore[arg-type]
    rows = math.ceil(count / _PANELS_IN_A_ROW)
    columns = math.ceil(count / rows)
    size = _PANEL_INCHES * columns + 1, _PANEL_INCHES * rows
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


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
    ax: Axes | Sequence[Axes] | None = None,
    **style: Any,
) -> Any:
    """Draw a sweep over one axis as a curve, or over two as a heat map with the first vertical.

    A further axis of `choices` gives a labelled curve for each, or a panel for each heat map.
    Axes of numbers are in data coordinates, logarithmic if so spaced; others go by index.
    Diverged runs are crosses on a curve's top edge, and grey cells in a heat map. A few huge
    results are left off the scale.

    Args:
        grid: The dict of axes that `vopt.sweep` was given.
        result: One number for each point of the grid.
        diverged: One boolean for each point. The default marks results that are not finite.
        log: Whether the result's scale is logarithmic. It omits what is negative, and shows an
            exact 0 as a triangle on the bottom edge or as a black cell.
        label: The name of the result, for its axis or colour bar.
        ax: The axes to draw on and return, or for panels a list of them. The default is a new
            figure.
        **style: Options of matplotlib's `plot` for a curve, or `pcolormesh` for a heat map.

    Examples:
        >>> import vopt.plot
        >>> ax = vopt.plot.sweep({"n": [3, 4], "h": [0.01, 0.1, 1]}, [[9, 5, 2], [8, 4, 3]])
        >>> ax.get_ylabel(), ax.get_xlabel(), ax.get_xscale()
        ('n', 'h', 'log')
    """
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of axes, but got a {type(grid).__name__}.")
    axes = [_read(*entry) for entry in grid.items()]
    if not 0 < len(axes) <= 2 + any(axis.labels for axis in axes):
        raise ValueError(
            f"grid must have 1 or 2 axes, or 3 with choices, but has {len(grid)}. "
            "Slice the others away."
        )
    shape = tuple(len(axis.places) for axis in axes)
    z = _table("result", result, shape, "biufV", "real numbers").astype(float)
    bad = ~np.isfinite(z) if diverged is None else _table("diverged", diverged, shape, "b", "bools")
    z = np.where(bad | ~np.isfinite(z) | (log & (z < 0)), np.nan, z.clip(-HUGE, HUGE))

    # Choices come first, and places in rising order.
    rising = np.ix_(*(np.argsort(axis.places) for axis in axes))
    order = sorted(range(len(axes)), key=lambda i: not axes[i].labels)
    z, bad = z[rising].transpose(order), bad[rising].transpose(order)
    axes = [axes[i]._replace(places=np.sort(axes[i].places)) for i in order]
    if has_panels := len(axes) == 3:
        (title, _, names), *axes = axes
        panels = _panels(ax, len(z))
        for panel, name in zip(panels, names or (), strict=True):
            panel.set_title(f"{title} = {name}")
    else:
        panels, z, bad = [axes_or_new(ax)], z[None], bad[None]  # type: ignore[arg-type]

    if len(axes) == 1 or axes[0].labels:
        for panel, values, failed in zip(panels, z, bad, strict=True):
            _curves(panel, axes, values, failed, log, style)
            panel.set_ylabel(label or "")
        _fit_view(panels, z, log, has_outliers=not axes[-1].labels)
    else:
        if (limits := _range(z, log)) and "norm" not in style:
            style = {"norm": "log" if log else None, "vmin": limits[0], "vmax": limits[1]} | style
        for panel, values, failed in zip(panels, z, bad, strict=True):
            mesh = _heat_map(panel, axes, values, failed, log, style)
        extend = "max" if (z > style.get("vmax", np.inf)).any() else "neither"
        panels[0].figure.colorbar(mesh, ax=panels, label=label, extend=extend)
    return panels if has_panels else panels[0]
