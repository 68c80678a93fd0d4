"""A run that fails keeps everything up to its last good point."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vopt
from tests.drivers.by_hand import DESCENT, X0, by_hand, cliff, counts
from vopt import Status


def value_fails(x, edge):
    return -x + jnp.where(x > edge, jnp.inf, 0)


def assert_stops_at(edge, path, steps, every):
    k = counts(steps, every)
    assert path.status == (Status.DIVERGED if edge < steps else Status.MAX_STEPS)
    assert (path.x, path.steps, path.state.count) == (edge, edge, edge)
    assert_array_equal(path.k, k)
    assert_array_equal(path.points, np.where(k <= edge, k, np.nan))
    assert_array_equal(path.values, np.where(k <= edge, -k, np.nan))


EDGES = [0, 1, 6, 7, 299, 300, 510, 511, 512, 513, 699, 700, 1023, 1024, 1025, 1400, 1541, 1542]


@pytest.mark.parametrize(
    ("f", "every"),
    [
        (value_fails, 1),
        (value_fails, 7),
        (value_fails, 2000),
        (cliff, 1),
        (cliff, 300),
        (cliff, 600),
    ],
)
def test_divergence_anywhere(f, every):
    for edge in [*EDGES, 1543]:
        path = vopt.run(f, 0.0, DESCENT, 1543, every=every, args=(edge,))
        assert_stops_at(edge, path, 1543, every)


@pytest.mark.parametrize("every", [1, 7])
def test_each_run_of_a_batch_diverges_on_its_own(every):
    def run(edge):
        return vopt.run(cliff, 0.0, DESCENT, 1543, every=every, args=(edge,))

    edges = np.array([*EDGES, 1543])
    paths = jax.device_get(jax.vmap(run)(edges))
    for i, edge in enumerate(edges):
        assert_stops_at(edge, jax.tree.map(lambda leaf, i=i: leaf[i], paths), 1543, every)


def test_divergence_under_grad():
    def end(x0, edge):
        path = vopt.run(value_fails, x0, DESCENT, 1543, every=7, args=(edge,))
        return path.points[3], path

    slope_and_path = jax.jit(jax.grad(end, has_aux=True))
    for edge in [30, 512, 1543]:
        slope, path = slope_and_path(0.0, edge)
        assert_stops_at(edge, path, 1543, 7)
        assert slope == 1


@pytest.mark.parametrize("every", [1, 50])
def test_overflow_against_a_python_loop(every):
    def f(x):
        return jnp.sum(x**2)

    unstable = vopt.momentum(0.5, 0.9, nesterov=True)
    points, values, state = by_hand(f, X0, unstable, 2000)
    assert 512 < len(points) < 2000
    path = vopt.run(f, X0, unstable, 2000, every=every)
    assert (path.status, path.steps) == (Status.DIVERGED, len(points) - 1)
    chex.assert_trees_all_close((path.x, path.state), (points[-1], state), rtol=1e-10)
    kept = len(values[::every])
    assert_allclose(path.values[:kept], values[::every], rtol=1e-10)
    assert np.isnan(path.values[kept:]).all()


def test_a_run_that_recovers_has_still_diverged():
    def pothole(x, edge):
        return -x + jnp.where(x == edge + 1, jnp.nan, 0)

    for edge in EDGES:
        assert_stops_at(edge, vopt.run(pothole, 0.0, DESCENT, 1543, args=(edge,)), 1543, 1)


def test_an_infinite_point_with_a_finite_value_has_diverged():
    doubling = optax.stateless(lambda _, x: x)
    path = vopt.run(jnp.tanh, 1.0, doubling, 1100)
    assert (path.status, path.steps, path.x) == (Status.DIVERGED, 1023, 2.0**1023)


@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize("x0", [np.nan, -1.0])
def test_a_bad_start(x0, steps):
    path = vopt.run(jnp.log, x0, DESCENT, steps)
    assert (path.status, path.steps, path.state.count) == (Status.DIVERGED, 0, 0)
    assert_array_equal(path.x, x0)
    assert np.isnan(path.values).all()


def test_a_value_between_two_records_does_not_count_wherever_the_legs_end():
    def run():
        return vopt.run(
            lambda x: x**2 / 2 + jnp.where(x == 0.5, jnp.inf, 0), 1.0, optax.sgd(0.5), 10, every=10
        )

    assert run().status == jax.jit(run)().status == vopt.Status.MAX_STEPS
