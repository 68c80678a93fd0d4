import csv
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vopt


def parabola(mu, eta):
    return vopt.run(lambda x: x**2 / 2, 1.0, vopt.momentum(mu, eta), 400, points=False)


def by_hand(mu, eta):
    x, velocity = 1.0, 0.0
    for _ in range(400):
        velocity = mu * velocity - eta * x
        x += velocity
    return x


@pytest.mark.parametrize("block", [None, 4, 100])
def test_results_follow_the_grid_and_a_divergence_stays_in_its_run(block):
    mus, etas = [0.0, 0.5, 0.9], np.array([0.01, 0.02, 50.0, 0.03, 0.04])
    paths = vopt.sweep(parabola, {"mu": mus, "eta": etas}, block=block)
    assert paths.values.shape == (3, 5, 401)
    np.testing.assert_array_equal(paths.status == vopt.Status.DIVERGED, [etas > 1] * 3)
    expected = [[by_hand(mu, eta) for eta in etas[etas < 1]] for mu in mus]
    np.testing.assert_allclose(paths.x[:, etas < 1], expected, rtol=1e-9)


def test_axes_may_be_pytrees_keys_ranges_and_rows():
    keys = jax.random.split(jax.random.key(0), 3)
    grid = {
        "key": keys,
        "pair": ([1, 2], jnp.array([0.5, 0.25])),
        "start": [[1.0, 2.0], [3.0, 4.0]],
        "named": {"i": range(2)},
    }

    def experiment(start, pair, key, named):
        return {"x": start * pair[0] + pair[1] + named["i"] + jax.random.normal(key), "key": key}

    result = vopt.sweep(experiment, grid)
    np.testing.assert_allclose(
        result["x"][2, 1, 0, 1], np.array([3.25, 5.25]) + jax.random.normal(keys[2])
    )
    assert result["key"][1, 0, 0, 0] == keys[1]


def test_a_repeated_sweep_compiles_nothing_and_gives_the_same_bits(compilations):
    grid = {"mu": np.linspace(0, 0.9, 20), "eta": np.linspace(0.1, 1, 20)}
    first = vopt.sweep(parabola, grid)
    compilations.clear()
    second = vopt.sweep(parabola, grid)
    assert not compilations
    np.testing.assert_array_equal(first.values, second.values)


def test_each_device_gets_a_block(monkeypatch):
    seen, call = [], jax.stages.Compiled.__call__

    def spy(compiled, *args):
        leaves = call(compiled, *args)
        seen.extend(
            (shard.device.id, *shard.data.tolist()) for shard in leaves[0].addressable_shards
        )
        return leaves

    monkeypatch.setattr(jax.stages.Compiled, "__call__", spy)
    vopt.sweep(lambda x: -x, {"x": range(8)}, block=2)
    assert sorted(seen) == [(0, -4, -5), (0, 0, -1), (1, -6, -7), (1, -2, -3)]


def test_the_callers_precision_reaches_every_thread(float32):
    result = vopt.sweep(lambda x: x / 3, {"x": np.arange(64.0)})
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, np.arange(64) / 3, rtol=1e-6)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, None, True),
        (Terminal, False, False),
    ],
)
def test_the_bar_shows_when_asked_or_watched(monkeypatch, stream, progress, shown):
    monkeypatch.setattr("vopt.drivers.progress._PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    vopt.sweep(lambda x: x, {"x": range(21)}, progress=progress)
    assert ("21/21" in sys.stderr.getvalue()) if shown else not sys.stderr.getvalue()


def test_columns_go_into_pandas_and_csv():
    grid = {"h": [0.1, 0.2], "x0": np.eye(2)}
    table = vopt.columns(grid, vopt.sweep(lambda h, x0: {"h": 2 * h, "x": h * x0}, grid))
    frame = pd.DataFrame(table)
    assert list(frame) == ["h", "x0[0]", "x0[1]", "result.h", "x[0]", "x[1]"]
    assert frame.iloc[3].tolist() == [0.2, 0, 1, 0.4, 0, 0.2]
    text = io.StringIO()
    csv.writer(text).writerows(zip(*table.values(), strict=True))
    assert text.getvalue().splitlines()[0] == "0.1,1.0,0.0,0.2,0.1,0.0"
    with pytest.raises(ValueError, match="does not start with the grid's"):
        vopt.columns(grid, np.zeros(3))


def test_results_that_cannot_fit_are_refused_with_their_size():
    grid = {"a": np.zeros(10**4), "b": np.zeros(10**4)}
    with pytest.raises(MemoryError, match=r"800,000.0 GB.*points=False"):
        vopt.sweep(lambda a, b: jnp.full(10**6, a), grid)


@pytest.mark.parametrize(
    ("grid", "error", "message"),
    [
        ({"p": [2], "h": []}, ValueError, "Axis 'h' is empty"),
        ({"p": [2], "h": 0.1}, ValueError, "Axis 'h' holds a single number"),
        ({"p": (np.ones(2), np.ones(3))}, ValueError, r"axis 'p'.*lengths \[2, 3\]"),
        ({"p": "two"}, TypeError, "Axis 'p' must be an array"),
        ({"p": [2], "step": [0.1]}, TypeError, "unexpected keyword argument 'step'"),
        ({"p": [2]}, TypeError, "missing a required argument: 'h'"),
        ({"h": [0.1], "p": [2, 3]}, TypeError, "concrete value of 'p', but.*vopt.choices"),
        ({}, ValueError, "no axis"),
        ([0.1], TypeError, "grid must be a dict"),
    ],
)
def test_bad_grids(grid, error, message):
    with pytest.raises(error, match=message):
        vopt.sweep(lambda p, h: vopt.run(jnp.square, 1.0, vopt.wwj(p, h), 2).x, grid)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.grad(lambda c: vopt.sweep(lambda x: c * x, {"x": [1.0]}).sum())(1.0)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "axis",
    [
        [10**10, 2**32 + 1],
        np.array([1, 2**31]),
        np.array([2**32], np.uint64),
        [jnp.int32(1), 10**30],
        {"inner": [[1, -(2**31) - 1]]},
        [1.0, 1e39],
        range(2**31, 2**31 + 2),
        range(10**10),
        [range(10**30)],
    ],
)
def test_an_axis_that_does_not_fit_is_refused_at_once(axis):
    for call in lambda grid: vopt.sweep(lambda n: n, grid), lambda grid: vopt.columns(grid, {}):
        with pytest.raises(ValueError, match=r"Axis 'n' .*(does not fit|at most)"):
            call({"n": axis})
