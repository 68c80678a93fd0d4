"""Batches and decisions from the host, and runs with optax's wrappers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import vopt

ROWS = np.random.default_rng(0).normal(size=(46, 2))
BATCHES = np.split(ROWS, range(4, 46, 4))  # the last of the twelve is shorter
SGD = optax.sgd(0.1, 0.5)


def misfit(x, rows):
    return jnp.mean(jnp.sum((x[None] - rows) ** 2, 1)) / 2


def by_hand(batches):
    points, velocity = [np.ones(2)], 0
    for rows in batches:
        velocity = 0.5 * velocity + points[-1] - rows.mean(0)
        points.append(points[-1] - 0.1 * velocity)
    return np.array(points)


@pytest.mark.parametrize("every", [1, 5])
def test_each_update_takes_one_item_and_the_run_ends_with_them(every):
    loader = iter(BATCHES)
    first = vopt.run(misfit, np.ones(2), SGD, 7, batch=loader, every=every)
    rest = vopt.run(misfit, first.x, SGD, 99, batch=loader, every=every, state=first.state)
    assert rest.steps == rest.k[-1] == 5
    assert_allclose(first.points, by_hand(BATCHES)[np.asarray(first.k)])
    assert_allclose(rest.points, by_hand(BATCHES)[7 + np.asarray(rest.k)])
    assert_allclose(first.values[-1], misfit(first.x, BATCHES[6]))


def test_an_error_of_the_loader_carries_the_run_so_far():
    def loader():
        yield from BATCHES[:6]
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="the disk is gone") as caught:
        vopt.run(misfit, np.ones(2), SGD, 10, batch=loader())
    assert caught.value.trajectory.steps == 6
    assert_allclose(caught.value.trajectory.x, by_hand(BATCHES)[6])


def test_a_batch_that_is_no_function_of_its_index_is_refused():
    loader, rng = iter(BATCHES), np.random.default_rng(0)
    for batch in lambda _: next(loader), lambda _: ROWS[rng.integers(46, size=4)]:
        with pytest.raises(ValueError, match="batch=loader"):
            vopt.run(misfit, np.ones(2), SGD, 3, batch=batch)


@pytest.mark.parametrize("every", [1, 5])
def test_a_callback_sees_each_record_and_ends_the_run(every):
    seen, loader = [], itertools.cycle(BATCHES[:11])

    def callback(k, x, value):
        seen.append((k, *x.tolist(), float(value)))
        return k == 10

    path = vopt.run(misfit, np.ones(2), SGD, 30, batch=loader, every=every, callback=callback)
    assert (path.status, path.steps) == (vopt.Status.CONVERGED, 10)
    assert_allclose(seen, np.column_stack([path.k, path.points, path.values])[: 10 // every + 1])
    assert_allclose(path.x, by_hand(BATCHES)[10])


def test_next_offset_goes_on_through_any_number_of_legs():
    batch = vopt.minibatches(ROWS, 4, jax.random.key(0))
    path = vopt.run(misfit, np.ones(2), SGD, 3, batch=batch)
    for _ in range(3):
        on = {"state": path.state, "offset": path.next_offset}
        path = vopt.run(misfit, path.x, SGD, 3, batch=batch, **on)
    assert_allclose(path.x, by_hand(map(batch, range(12)))[-1])


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_data_on_two_devices_trains_as_on_one(axis_type):
    alone = vopt.minibatches(ROWS, 4, jax.random.key(0))
    expected = by_hand(map(alone, range(15)))
    with jax.set_mesh(jax.make_mesh((2,), ("d",), axis_types=(axis_type,))):
        batch = vopt.minibatches(jax.device_put(ROWS, jax.P("d")), 4, jax.random.key(0))
        assert_allclose(vopt.run(misfit, np.ones(2), SGD, 15, batch=batch).points, expected)


def test_the_reported_point_of_a_schedule_free_method_is_its_average():
    optimizer = optax.contrib.schedule_free_adamw(0.1)
    path = vopt.run(misfit, np.ones(2), optimizer, 9, batch=BATCHES, reported=True)
    assert_allclose(path.points[-1], optax.contrib.schedule_free_eval_params(path.state, path.x))


@pytest.mark.parametrize("every", [1, 2, 3])
def test_a_step_that_the_optimiser_skips_is_no_divergence(every):
    spoilt = jnp.array([*BATCHES[:3], np.nan * BATCHES[0], *BATCHES[3:5]])

    def train():
        optimizer = optax.apply_if_finite(SGD, 3)
        return vopt.run(misfit, np.ones(2), optimizer, 6, batch=lambda i: spoilt[i], every=every)

    for path in train(), jax.jit(train)():
        assert path.status == vopt.Status.MAX_STEPS
        assert_allclose(path.x, by_hand(BATCHES)[5])
