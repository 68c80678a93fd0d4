"""Views of trajectories."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from vopt._core import checks, passengers, programs
from vopt._core.types import Objective, PyTree
from vopt.drivers.results import Status, Trajectory
from vopt.plot._canvas import (
    CROSS,
    HUGE,
    axes_or_new,
    label_counts,
    mark_bottom_edge,
    mark_top_edge,
)

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Runs = Trajectory | Mapping[Any, Trajectory]


def _batches(runs: Runs) -> list[tuple[Any, Trajectory]]:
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


def _lines(ax: Axes, runs: Runs, style: dict[str, Any]) -> Iterator[tuple[Trajectory, Any]]:
    """Each single run with an empty line. A batch has one colour and one entry in the legend."""
    from matplotlib import cbook, lines

    for label, batch in _batches(runs):
        options = cbook.normalize_kwargs(style, lines.Line2D)
        options |= {} if label is None else {"label": str(label)}
        x, points = map(passengers.unknowns, (batch.x, batch.points))
        drawn = Trajectory(batch.k, batch.values, points, x, None, batch.steps, batch.status)
        batch = jax.tree.map(np.asarray, drawn)
        for index in np.ndindex(batch.status.shape):
            (line,) = ax.plot([], [], **options)
            options |= {"color": line.get_color(), "label": None}
            yield jax.tree.map(lambda leaf, index=index: leaf[index], batch), line
    if isinstance(runs, Mapping):
        ax.legend()


def _in_scale(run: Trajectory, values: np.ndarray, growth: float) -> np.ndarray:
    """Which records to fit the view to: a blow-up would flatten everything else."""
    ceiling = HUGE
    if run.status == Status.DIVERGED:
        ceiling = min(ceiling, growth * (abs(float(values[0])) or 1.0))
    return np.abs(values) <= ceiling


def residuals(
    runs: Runs, *, minimum: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw f − f* against the update count on log-log axes, which omit k = 0 and f ≤ f*.

    A cross marks a diverged run's last good update, on the top edge if it has left the view. A
    triangle on the bottom edge marks where a run first reaches f* exactly.

    Args:
        runs: A `Trajectory`, which may be batched, or a dict from legend labels to them.
        minimum: The value f*. The default is 0, with a warning if f goes below that.
        ax: The axes to draw on and return. The default is a new figure.
        **style: Options of matplotlib's `plot`.

    Examples:
        >>> import vopt.plot
        >>> path = vopt.run(lambda x: x**2, 1.0, vopt.momentum(0.0, eta=0.25), 2)
        >>> print(vopt.plot.residuals({"descent": path}).lines[0].get_ydata())
        [0.25   0.0625]
    """
    _batches(runs)
    least = 0.0 if minimum is None else checks.real("minimum", minimum)
    ax = axes_or_new(ax)
    ax.set(xscale="log", yscale="log", xlabel="updates $k$", ylabel="$f - f^*$")
    label_counts(ax)
    for run, line in _lines(ax, runs, style):
        gap = np.asarray(run.values, float) - least
        drawn = (run.k > 0) & (gap > 0)
        seen = drawn & _in_scale(run, gap, 1e3)
        line.set_data(run.k[run.k > 0], np.where(drawn, gap, np.nan)[run.k > 0])
        is_alone = drawn & ~np.append(drawn[1:], False) & ~np.append(False, drawn[:-1])
        if is_alone.any() and line.get_marker() == "None":
            line.set(marker=".", markevery=is_alone[run.k > 0].tolist())
        if len(zeros := run.k[(run.k > 0) & (gap == 0)][:1]):
            mark_bottom_edge(ax, np.asarray(zeros), line.get_color())
            ax.update_datalim(np.array([[zeros[0], 1]]), updatey=False)
        if minimum is None and (gap < 0).any():
            warnings.warn(
                f"f goes down to {np.nanmin(gap):.6g}, and values below 0 cannot be drawn. Pass "
                "its least value f* as minimum=.",
                stacklevel=2,
            )
        ax.update_datalim(np.column_stack([run.k, gap])[seen])
        if run.status == Status.DIVERGED:
            last = np.flatnonzero(np.isfinite(gap))[-1:]
            if seen[last].any():
                ax.plot(run.k[last], gap[last], color=line.get_color(), **CROSS)
            else:
                mark_top_edge(ax, np.maximum([run.steps], 1), line.get_color())
    ax.autoscale_view()
    return ax


def _check_plane(batch: Trajectory) -> None:
    if batch.points is None:
        raise ValueError("runs has no points to draw. Call vopt.run with points=True.")
    leaves = jax.tree.leaves(passengers.unknowns(batch.points))
    size = sum(math.prod(leaf.shape[batch.values.ndim :]) for leaf in leaves)
    if size != 2 or any(map(np.iscomplexobj, leaves)):
        raise ValueError(f"runs must have 2 real unknowns to be drawn as paths, but has {size}.")


def _contours(ax: Axes, f: Objective, like: PyTree) -> None:
    """Shade the present view by f, whose argument has the structure of `like`."""
    flat, unravel = ravel_pytree(like)
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(np.linspace(*xlim, 200), np.linspace(*ylim, 200))
    checks.real_scalar_output("f", jax.eval_shape(f, like), "Pass the objective of the runs.")
    points = np.column_stack([x.ravel(), y.ravel()]).astype(flat.dtype)
    z = np.ma.masked_invalid(
        np.asarray(programs.staged(jax.vmap(lambda p: f(unravel(p))))(points), float)
    )
    if z.count() and z.min() < z.max():
        # Squared quantiles give evenly spaced rings round a minimum, whatever the scale of f.
        levels = np.unique(np.quantile(z.compressed(), np.linspace(0, 1, 17) ** 2))
        greys = [(grey,) * 3 for grey in np.linspace(0.4, 0.97, len(levels) - 1)]
        ax.contourf(x, y, z.reshape(x.shape), levels, colors=greys, zorder=0)
        ax.set_xlim(xlim, auto=None)
        ax.set_ylim(ylim, auto=None)


def _draw_paths(
    runs: Runs, f: Objective | None, ax: Axes | None, style: dict[str, Any]
) -> tuple[Axes, list[Any]]:
    """The axes, and each run's update counts with its line."""
    for _, batch in _batches(runs):
        _check_plane(batch)
    if f is not None:
        checks.function("f", f, "x")
    ax, like, drawn = axes_or_new(ax), None, []
    for run, line in _lines(ax, runs, style):
        columns = [leaf.reshape(len(run.k), -1) for leaf in jax.tree.leaves(run.points)]
        xy, like = np.hstack(columns).astype(float), run.x
        if run.status == Status.DIVERGED:
            seen = np.flatnonzero(_in_scale(run, np.asarray(run.values, float), 1e2))
            xy = xy[: seen.max(initial=0) + 1]
            ax.plot(*xy[-1], color=line.get_color(), **CROSS)
        line.set_data(*xy.T)
        ax.update_datalim(xy)
        drawn.append((run.k, line))
    ax.autoscale_view()
    if f is not None and like is not None:
        _contours(ax, f, like)
    ax.set(xlabel=ax.get_xlabel() or "$x_1$", ylabel=ax.get_ylabel() or "$x_2$")
    return ax, drawn


def paths(runs: Runs, f: Objective | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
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
    return _draw_paths(runs, f, ax, style)[0]


def animate(
    runs: Runs,
    f: Objective | None = None,
    *,
    frames: int = 60,
    ax: Axes | None = None,
    **style: Any,
) -> FuncAnimation:
    """Play the picture of `paths`, with all runs at the same update count in each frame.

    Show it in Jupyter with `HTML(animation.to_jshtml())`, or write it with `animation.save`.

    Args:
        runs: A `Trajectory`, which may be batched, or a dict from legend labels to them.
        f: An objective to map in grey.
        frames: The number of frames, at least 2. They play at 20 a second.
        ax: The axes to draw on. The default is a new figure.
        **style: Options of matplotlib's `plot`.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.yatf()
        >>> path = vopt.run(problem.f, problem.x0, vopt.momentum(0.9, eta=0.01), 100)
        >>> vopt.plot.animate(path, frames=3).to_jshtml().count("data:image/png")
        3
    """
    from matplotlib.animation import FuncAnimation

    frames = checks.whole("frames", frames, 2)
    ax, drawn = _draw_paths(runs, f, ax, {"marker": "o", "markevery": [-1]} | style)
    tracks = [(k, line, line.get_xydata()) for k, line in drawn]
    counter = ax.text(0.02, 0.02, "", transform=ax.transAxes, backgroundcolor="white")

    def show(now: int) -> list[Any]:
        for k, line, xy in tracks:
            line.set_data(*xy[: np.searchsorted(k, now, "right")].T)
        counter.set_text(f"$k$ = {now:,}")
        return [counter, *ax.lines]

    last = max(int(k[-1]) for k, _ in drawn)
    counts = np.linspace(0, last, frames).astype(int).tolist()
    return FuncAnimation(cast("Figure", ax.figure), show, counts, interval=50)
