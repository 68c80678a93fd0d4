"""Matplotlib views of runs and sweeps. Matplotlib is imported when the first one is drawn."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from vopt import _checks
from vopt._types import Objective, PyTree
from vopt.drivers.results import Status, Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["paths", "residuals", "sweep"]

_Runs = Trajectory | Mapping[Any, Trajectory]
_HUGE = 1e200  # beyond this, matplotlib's margins and ticks overflow
_CROSS: dict[str, Any] = {"marker": "X", "ms": 8, "mec": "white", "ls": "", "gid": "diverged"}


def _axes(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    if ax is not None and not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got a {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _batches(runs: _Runs) -> list[tuple[Any, Trajectory]]:
    batches = list(runs.items()) if isinstance(runs, Mapping) else [(None, runs)]
    if not batches:
        raise ValueError("runs is empty. Pass a Trajectory, or a dict from labels to them.")
    for _, batch in batches:
        if not isinstance(batch, Trajectory):
            raise TypeError(
                "runs must be a Trajectory from vopt.run, or a dict from labels to them, "
                f"but got a {type(batch).__name__}."
            )
    return batches


def _lines(ax: Axes, runs: _Runs, style: dict[str, Any]) -> Iterator[tuple[Trajectory, Any]]:
    """Each single run with an empty line. A batch has one colour and one entry in the legend."""
    from matplotlib import cbook, lines

    for label, batch in _batches(runs):
        options = cbook.normalize_kwargs(style, lines.Line2D)
        options |= {} if label is None else {"label": str(label)}
        batch = jax.tree.map(np.asarray, dataclasses.replace(batch, state=None))
        for index in np.ndindex(batch.status.shape):
            (line,) = ax.plot([], [], **options)
            options |= {"color": line.get_color(), "label": None}
            yield jax.tree.map(lambda leaf, index=index: leaf[index], batch), line
    if isinstance(runs, Mapping):
        ax.legend()


def _in_scale(run: Trajectory, values: np.ndarray, growth: float) -> np.ndarray:
    """Which records to fit the view to: a blow-up would flatten everything else."""
    ceiling = _HUGE
    if run.status == Status.DIVERGED:
        ceiling = min(ceiling, growth * (abs(float(values[0])) or 1.0))
    return np.abs(values) <= ceiling


def _mark_top_edge(ax: Axes, x: Any, color: Any) -> None:
    edge = ax.get_xaxis_transform()
    ax.plot(x, np.ones(len(x)), color=color, transform=edge, clip_on=False, **_CROSS)


def residuals(runs: _Runs, *, minimum: float = 0.0, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw f − f* against the update count on log-log axes, which omit k = 0 and f ≤ f*.

    A cross marks a diverged run's last good update, on the top edge if it has left the view.

    Args:
        runs: A `Trajectory`, which may be batched, or a dict from legend labels to them.
        minimum: The value f*.
        ax: The axes to draw on and return. The default is a new figure.
        **style: Options of matplotlib's `plot`.

    Examples:
        >>> import vopt.plot
        >>> path = vopt.run(lambda x: x**2, 1.0, vopt.momentum(0.0, eta=0.25), 2)
        >>> print(vopt.plot.residuals({"descent": path}).lines[0].get_ydata())
        [0.25   0.0625]
    """
    _batches(runs)
    minimum = _checks.real("minimum", minimum)
    ax = _axes(ax)
    ax.set(xscale="log", yscale="log", xlabel="updates $k$", ylabel="$f - f^*$")
    for run, line in _lines(ax, runs, style):
        gap = np.asarray(run.values, float) - minimum
        drawn = (run.k > 0) & (gap > 0)
        seen = drawn & _in_scale(run, gap, 1e3)
        line.set_data(run.k[run.k > 0], np.where(drawn, gap, np.nan)[run.k > 0])
        ax.update_datalim(np.column_stack([run.k, gap])[seen])
        if run.status == Status.DIVERGED:
            last = np.flatnonzero(np.isfinite(gap))[-1:]
            if seen[last].any():
                ax.plot(run.k[last], gap[last], color=line.get_color(), **_CROSS)
            else:
                _mark_top_edge(ax, [max(int(run.steps), 1)], line.get_color())
    ax.autoscale_view()
    return ax


def _check_plane(batch: Trajectory) -> None:
    if batch.points is None:
        raise ValueError("runs has no points to draw. Call vopt.run with points=True.")
    leaves = jax.tree.leaves(batch.points)
    size = sum(math.prod(leaf.shape[batch.values.ndim :]) for leaf in leaves)
    if size != 2 or any(map(np.iscomplexobj, leaves)):
        raise ValueError(f"runs must have 2 real unknowns to be drawn as paths, but has {size}.")


def _contours(ax: Axes, f: Objective, like: PyTree) -> None:
    """Shade the present view by f, whose argument has the structure of `like`."""
    flat, unravel = ravel_pytree(like)
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(np.linspace(*xlim, 200), np.linspace(*ylim, 200))
    _checks.real_scalar_output("f", jax.eval_shape(f, like), "Pass the objective of the runs.")
    points = np.column_stack([x.ravel(), y.ravel()]).astype(flat.dtype)
    z = np.ma.masked_invalid(np.asarray(jax.jit(jax.vmap(lambda p: f(unravel(p))))(points), float))
    if z.count() and z.min() < z.max():
        # Squared quantiles give evenly spaced rings round a minimum, whatever the scale of f.
        levels = np.unique(np.quantile(z.compressed(), np.linspace(0, 1, 17) ** 2))
        greys = [(grey,) * 3 for grey in np.linspace(0.4, 0.97, len(levels) - 1)]
        ax.contourf(x, y, z.reshape(x.shape), levels, colors=greys, zorder=0)
        ax.set_xlim(xlim, auto=None)
        ax.set_ylim(ylim, auto=None)


def paths(runs: _Runs, f: Objective | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the paths of runs with two unknowns.

    A diverged run ends in a cross, at its last point before f blows up.

    Args:
        runs: A `Trajectory`, which may be batched, or a dict from legend labels to them.
        f: An objective to map in grey, darker where lower. The map fills the limits of `ax` if
            they are set, and else fits the paths.
        ax: The axes to draw on and return. The default is a new figure.
        **style: Options of matplotlib's `plot`.

    Examples:
        >>> import vopt.plot
        >>> problem = vopt.problems.yatf()
        >>> path = vopt.run(problem.f, problem.x0, vopt.momentum(0.9, eta=0.01), 100)
        >>> print(vopt.plot.paths(path, problem.f).lines[0].get_xydata()[0])
        [-0.25  0.35]
    """
    for _, batch in _batches(runs):
        _check_plane(batch)
    if f is not None:
        _checks.function("f", f, "x")
    ax, like = _axes(ax), None
    for run, line in _lines(ax, runs, style):
        columns = [leaf.reshape(len(run.k), -1) for leaf in jax.tree.leaves(run.points)]
        xy, like = np.hstack(columns).astype(float), run.x
        if run.status == Status.DIVERGED:
            seen = np.flatnonzero(_in_scale(run, np.asarray(run.values, float), 1e2))
            xy = xy[: seen.max(initial=0) + 1]
            ax.plot(*xy[-1], color=line.get_color(), **_CROSS)
        line.set_data(*xy.T)
        ax.update_datalim(xy)
    ax.autoscale_view()
    if f is not None and like is not None:
        _contours(ax, f, like)
    ax.set(xlabel=ax.get_xlabel() or "$x_1$", ylabel=ax.get_ylabel() or "$x_2$")
    return ax


def _is_array(node: Any) -> bool:
    """Whether a sequence is one array. A tuple of arrays is several, which vary together."""
    if not isinstance(node, list | tuple | range) or any(isinstance(i, Mapping) for i in node):
        return False
    return not isinstance(node, tuple) or all(np.ndim(item) == 0 for item in node)


def _positions(name: str, axis: Any) -> tuple[str, np.ndarray]:
    """An axis's title, and its places: the numbers themselves if distinct, or else indices."""
    leaves = jax.tree.leaves(axis, is_leaf=_is_array)
    lengths = {len(leaf) if _is_array(leaf) or np.ndim(leaf) else 0 for leaf in leaves}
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
    grid: Mapping[str, Any],
    result: Any,
    *,
    diverged: Any = None,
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
    z = np.where(bad | ~np.isfinite(z) | (log & (z <= 0)), np.nan, z.clip(-_HUGE, _HUGE))
    order = np.ix_(*map(np.argsort, places))
    z, bad, x, y = z[order], bad[order], np.sort(places[-1]), np.sort(places[0])
    ax = _axes(ax)
    ax.set(xlabel=names[-1], xscale=_scale(x))
    if len(grid) == 1:
        ax.set(ylabel=label or "", yscale="log" if log else "linear")
        style.setdefault("marker", ".")
        (line,) = ax.plot(x, z, **style)
        if bad.any():
            _mark_top_edge(ax, x[bad], line.get_color())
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
