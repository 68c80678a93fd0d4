import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose, assert_array_equal

import vopt
from vopt import plot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def bowl(x):
    return jnp.sum(x**2) / 2


def descend(eta, steps=1200):
    return vopt.run(bowl, [1.0, 2.0], vopt.momentum(0.0, eta), steps)


def marks(ax):
    return [artist for artist in ax.get_children() if artist.get_gid() == "diverged"]


@pytest.fixture(autouse=True)
def _render_and_close():
    """Overflow in limits and ticks shows only when a figure is rendered."""
    plt.close("all")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(descend)(jnp.array([0.01, 0.5, 3.0]))


@pytest.fixture(scope="module")
def good(batch):
    return jax.tree.map(lambda leaf: leaf[0], batch)


@pytest.fixture(scope="module")
def bad(batch):
    return jax.tree.map(lambda leaf: leaf[2], batch)


def test_importing_leaves_matplotlib_alone():
    code = "import sys, vopt.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_each_view_returns_the_axes_it_was_given(good):
    ax = plt.subplots(3)[1]
    assert plot.residuals(good, ax=ax[0]) is ax[0]
    assert plot.paths(good, ax=ax[1]) is ax[1]
    assert plot.sweep({"n": [1, 2]}, [3, 4], ax=ax[2]) is ax[2]
    assert len(plt.get_fignums()) == 1


def test_residuals_are_the_positive_gaps_on_log_axes(good):
    ax = plot.residuals(good, minimum=0.5, c="red")
    (line,) = ax.lines
    gap = good.values[1:] - 0.5
    assert_array_equal(line.get_xdata(), good.k[1:])
    assert_allclose(line.get_ydata(), np.where(gap > 0, gap, np.nan))
    assert (ax.get_xscale(), ax.get_yscale(), line.get_color()) == ("log", "log", "red")
    assert 2 < ax.get_ylim()[1] < 10


def test_a_blow_up_is_marked_and_does_not_set_the_scale(bad):
    ax = plot.residuals(bad)
    assert_array_equal(marks(ax)[0].get_xdata(), [bad.steps])
    assert np.nanmax(ax.lines[0].get_ydata()) > 1e300
    assert ax.get_ylim()[1] < 1e4
    assert ax.get_xlim()[1] > bad.steps


def test_a_run_that_leaves_the_domain_is_marked_at_its_last_value():
    run = vopt.run(jnp.sqrt, 1.0, vopt.momentum(0.0, 0.1), 50)
    (mark,) = marks(plot.residuals(run))
    assert_allclose(mark.get_xydata(), [[run.steps, np.sqrt(run.x)]])


@pytest.mark.parametrize("view", [plot.residuals, plot.paths])
def test_a_run_that_is_bad_from_the_start_is_marked(view):
    run = vopt.run(lambda x: jnp.log(x).sum(), [-1.0, 1.0], vopt.momentum(0.0, 0.1), 5)
    assert len(marks(view(run))) == 1


@pytest.mark.parametrize("view", [plot.residuals, plot.paths])
def test_a_batch_has_one_colour_and_one_label(view, batch, good):
    ax = view({"many": batch, 3: good})
    colours = [line.get_color() for line in ax.lines if not line.get_gid()]
    assert colours[0] == colours[1] == colours[2] != colours[3]
    assert [text.get_text() for text in ax.get_legend().texts] == ["many", "3"]
    assert len(marks(ax)) == 1


def test_the_map_fits_the_path(good):
    ax = plot.paths(good, bowl)
    assert_array_equal(ax.lines[0].get_xydata(), good.points)
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [[-0.05, 1.05], [-0.1, 2.1]], atol=1e-4)
    assert_allclose(ax.collections[0].levels[-1], bowl(np.array([1.05, 2.1])), rtol=1e-4)


def test_the_map_fills_limits_already_set(good):
    ax = plt.subplots(subplot_kw={"xlim": (-3, 3), "ylim": (-4, 4)})[1]
    plot.paths(good, bowl, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-3, 3), (-4, 4))
    assert_allclose(ax.collections[0].levels[-1], 12.5)


def test_paths_take_pytrees():
    def f(x):
        return x["u"] ** 2 + x["v"] ** 4

    run = vopt.run(f, {"u": 1.0, "v": 0.5}, vopt.momentum(0.0, 0.1), 5)
    assert_array_equal(plot.paths(run, f).lines[0].get_ydata(), run.points["v"])


def test_a_diverged_path_ends_in_a_cross(bad):
    ax = plot.paths(bad, bowl)
    assert_array_equal(ax.lines[0].get_xydata(), bad.points[:4])
    assert_array_equal(marks(ax)[0].get_xydata(), bad.points[3:4])


def test_one_axis_gives_a_sorted_curve():
    ax = plot.sweep({"h": [1.0, 0.01, 0.1]}, [np.inf, 3.0, 2.0], log=True, label="loss")
    assert_array_equal(ax.lines[0].get_xydata(), [[0.01, 3], [0.1, 2], [1, np.nan]])
    assert_array_equal(marks(ax)[0].get_xdata(), [1.0])
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "loss")


def test_two_axes_give_a_heat_map_in_data_coordinates():
    table = np.array([[1, 2, np.nan], [4, 5, 6]])
    ax = plot.sweep({"n": [2, 4], "h": jnp.array([0.01, 1, 100])}, table, log=True, label="steps")
    mesh = ax.collections[0]
    assert_array_equal(mesh.get_array().filled(np.nan), table)
    assert_allclose(mesh.get_coordinates()[0, :, 0], [1e-3, 0.1, 10, 1e3])
    assert_allclose(mesh.get_coordinates()[:, 0, 1], [1, 3, 5])
    assert_array_equal(~marks(ax)[0].get_array().mask, np.isnan(table))
    assert isinstance(mesh.norm, LogNorm)
    assert mesh.colorbar.ax.get_ylabel() == "steps"


def test_a_given_mask_replaces_the_default():
    mask = np.array([[True, False]])
    ax = plot.sweep({"n": [3], "h": [1, 2]}, [[1, np.nan]], diverged=mask, log=True)
    assert_array_equal(~marks(ax)[0].get_array().mask, mask)


@pytest.mark.parametrize(
    "axis",
    [
        np.ones((3, 2)),
        [np.ones(2)] * 3,
        [jax.random.key(0)] * 3,
        jax.random.split(jax.random.key(0), 3),
        {"n": [3, 4, 5], "D": np.ones(3)},
        {"n": np.arange(3, 6)},
        (np.ones(3), np.ones((3, 2))),
        [5, 5, 6],
    ],
)
def test_other_axes_go_by_index(axis):
    ax = plot.sweep({"case": axis}, np.ones(3))
    assert_array_equal(ax.lines[0].get_xdata(), [0, 1, 2])
    assert ax.get_xlabel() == "case (index)"


def test_bad_runs_are_named(good):
    optimizer = vopt.momentum(0.0, 0.1)
    with pytest.raises(TypeError, match="runs must be a Trajectory"):
        plot.residuals(good.values)
    with pytest.raises(ValueError, match="runs is empty"):
        plot.paths({})
    with pytest.raises(ValueError, match="minimum must be finite"):
        plot.residuals(good, minimum=np.nan)
    with pytest.raises(TypeError, match="ax must be one"):
        plot.residuals(good, ax=plt.subplots(2)[1])
    with pytest.raises(ValueError, match="points=True"):
        plot.paths(vopt.run(bowl, [1, 2], optimizer, 1, points=False))
    with pytest.raises(ValueError, match="2 real unknowns"):
        plot.paths(vopt.run(bowl, [1, 2, 3], optimizer, 1))
    with pytest.raises(TypeError, match="f must return a real scalar"):
        plot.paths(good, jnp.sin)


@pytest.mark.parametrize(
    ("grid", "result", "diverged", "error", "message"),
    [
        ([1, 2], [1, 2], None, TypeError, "grid must be a dict"),
        ({"a": [1], "b": [1], "c": [1]}, [[[1]]], None, ValueError, "1 or 2 axes"),
        ({"a": []}, [], None, ValueError, r"grid\['a'\]"),
        ({"a": 1.0}, [1], None, ValueError, r"grid\['a'\]"),
        ({"a": [1, 2]}, [1, 2, 3], None, ValueError, r"result .* shape \(2,\)"),
        ({"a": [1, 2]}, {"loss": [1, 2]}, None, TypeError, "result must be one array"),
        ({"a": [1, 2]}, [1, 2], [1, 2], TypeError, "diverged must be one array of bools"),
        ({"a": [1, 2]}, [1, 2], [True], ValueError, "diverged must have the grid's shape"),
    ],
)
def test_bad_sweeps_are_named(grid, result, diverged, error, message):
    with pytest.raises(error, match=message):
        plot.sweep(grid, result, diverged=diverged)


def test_coefficients_are_drawn_for_each_label():
    pairs = {"classic": (lambda k: k / (k + 3), 0.1), "growing": (0.5, lambda k: k**3)}
    top, bottom = plot.coefficients(pairs, 20)
    k = np.arange(1, 21)
    assert_allclose(top.lines[0].get_xydata(), np.column_stack([k, k / (k + 3)]))
    assert_allclose(bottom.lines[1].get_ydata(), k**3)
    assert [text.get_text() for text in top.get_legend().texts] == list(pairs)
    assert bottom.get_yscale() == "log"
    with pytest.raises(TypeError, match="pairs must be"):
        plot.coefficients(jnp.exp, 20)
    with pytest.raises(TypeError, match="ax must be two"):
        plot.coefficients((0.5, 0.1), 20, ax=top)


def test_an_animation_keeps_runs_in_step(tmp_path):
    from PIL import Image

    runs = {"long": descend(0.1, 10), "short": descend(0.3, 4)}
    ax, seen = plt.subplots()[1], []
    plot.animate(runs, bowl, frames=3, ax=ax).save(
        tmp_path / "paths.gif",
        writer="pillow",
        dpi=30,
        progress_callback=lambda *_: seen.append([line.get_xdata()[-1] for line in ax.lines]),
    )
    assert_allclose(seen, [[1, 1], [0.9**5, 0.7**4], [0.9**10, 0.7**4]])
    assert Image.open(tmp_path / "paths.gif").n_frames == 3


def test_bounds_are_drawn_to_the_end_of_the_run():
    path = vopt.run(lambda x: x**2 / 20, 1.0, vopt.momentum(0.0, 1.0), 50)
    ax = vopt.plot.against_bounds({"descent": path}, {"proved": lambda n: 1 / (4 * n + 2)})
    counts, bounds = ax.lines[-1].get_data()
    assert (counts[0], counts[-1]) == (1, 50)
    assert (np.asarray(path.values)[counts] <= bounds).all()
    assert [text.get_text() for text in ax.get_legend().texts] == ["descent", "proved"]
    with pytest.raises(TypeError, match="bounds must be a dict"):
        vopt.plot.against_bounds(path, 0.1)


def test_residuals_keep_what_a_logarithmic_axis_would_hide():
    halving = vopt.momentum(0.0, 0.25)
    with pytest.warns(UserWarning, match="minimum="):
        vopt.plot.residuals(vopt.run(lambda x: x**2 - 0.01, 1.0, halving, 9))
    assert vopt.plot.residuals(vopt.run(jnp.square, 1.0, halving, 1)).lines[0].get_marker() == "."
    exact = vopt.plot.residuals(vopt.run(jnp.square, 1.0, vopt.momentum(0.0, 0.5), 3))
    assert [line.get_xdata()[0] for line in exact.lines if line.get_gid() == "exactly 0"] == [1]


def test_bounds_stop_where_the_run_does_and_labels_stay_apart():
    path = vopt.run(jnp.square, 1.0, vopt.momentum(0.0, 0.25), 500, until=lambda x, *_: x < 0.01)
    ax = vopt.plot.against_bounds(path, {"bound": lambda n: 1 / n})
    assert ax.lines[-1].get_xdata()[-1] == path.steps == 7
    ax.figure.canvas.draw()
    boxes = [
        text.get_window_extent() for text in ax.get_xticklabels(which="both") if text.get_text()
    ]
    assert len(boxes) > 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_sweep_shows_exact_zeros_outliers_and_a_row_at_zero():
    grid = {"decay": [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1], "h": [1.0, 2.0, 3.0, 4.0]}
    values = np.arange(24.0).reshape(6, 4)
    values[-1, -1] = 1e30
    ax = vopt.plot.sweep(grid, values, log=True)
    mesh = ax.collections[0]
    assert "symlog" in (ax.get_xscale(), ax.get_yscale())
    assert mesh.norm.vmax < 1e3
    (zeros,) = (cells for cells in ax.collections if cells.get_gid() == "exactly 0")
    assert np.flatnonzero(~zeros.get_array().mask).tolist() == [0]


def test_a_sweep_shows_every_choice_however_bad():
    h = np.geomspace(1e-3, 1, 8)
    results = np.array([1e-3 * h] * 4 + [1 + h])
    assert plot.sweep({"method": list("abcde"), "h": h}, results).get_ylim()[1] > 1
