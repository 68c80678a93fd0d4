"""Saddles at which the Hessian shows no way down, and minima that look just like them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vopt
from vopt import Status, geometry


def from_zero(f, unknowns, data, **options):
    def search(datum):
        return vopt.minimize(f, jnp.zeros(unknowns), args=(datum,), max_steps=2000, **options)

    return jax.device_get(jax.lax.map(search, jnp.asarray(data)))


def is_copositive(matrix):
    """By Kaplan's test: no principal part has a positive eigenvector of negative eigenvalue."""
    for chosen in itertools.product([False, True], repeat=len(matrix)):
        values, vectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
        if np.any((values < 0) & ((vectors > 0).all(0) | (vectors < 0).all(0))):
            return False
    return True


@pytest.mark.slow
def test_a_corner_without_slope_is_left_unless_f_curves_upward_within_the_bounds(tol):
    noise = np.random.default_rng(0).normal(size=(60, 8, 8))
    matrices = (noise + noise.transpose(0, 2, 1)) / 2 + 2.5 * np.eye(8)
    is_minimum = np.array([is_copositive(matrix) for matrix in matrices])
    found = from_zero(lambda x, A: x @ A @ x + jnp.sum(x**4), 8, matrices, bounds=(0, None))
    assert 15 < is_minimum.sum() < 45
    assert np.all(found.status == Status.CONVERGED)
    assert np.all(found.x[is_minimum] == 0)
    # To decide this for every matrix is NP-hard, so one descent may miss a narrow way down.
    assert np.sum(found.value[~is_minimum] >= 0) <= 2


def test_factors_that_start_at_zero_fit_what_is_positive_in_the_data():
    def misfit(x, data):
        return jnp.sum((jnp.outer(x[:4], x[4:]) - data) ** 2)

    data = np.random.default_rng(0).normal(size=(40, 4, 4)) - 0.5
    found = from_zero(misfit, 8, data, bounds=(0, None))
    gain, has_positive = np.sum(data**2, axis=(1, 2)) - found.value, data.max(axis=(1, 2)) > 0
    assert np.sum(has_positive & (gain < 1e-9)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"prox": geometry.l1(0.0)}, {"optimizer": vopt.adaptive_momentum()}],
    ids=["default", "prox", "no metric"],
)
def test_peanos_surface_rises_along_every_line_and_yet_has_no_minimum_there(options):
    def peano(p, a):
        return 1 + (p[1] - a * p[0] ** 2) * (p[1] - (a + 1) * p[0] ** 2) + p[0] ** 6

    found = from_zero(peano, 2, np.linspace(0.2, 3, 8), **options)
    np.testing.assert_allclose(found.value, 1 - 1 / 432, rtol=1e-10)  # at x² = 1/6


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.sgd(1e-3)], ids=["default", "slow"])
def test_a_flat_minimum_comes_back_as_it_was_and_soon(optimizer, tol):
    found = vopt.minimize(lambda x: 1 + jnp.sum(x**4), [0, 0], optimizer=optimizer)
    assert found.status == Status.CONVERGED
    assert not found.is_strict
    assert np.all(found.x == 0)
    assert found.steps <= 70


@pytest.mark.parametrize("max_steps", [0, 1, 10])
def test_a_minimum_stands_when_the_steps_run_out_beside_it(max_steps):
    found = vopt.minimize(lambda x: 1 + (x[0] - x[1]) ** 2, [2, 2], max_steps=max_steps)
    assert found.status == Status.CONVERGED
    assert found.steps <= max_steps
    assert np.all(found.x == 2)
    assert found.value == 1


def test_a_minimum_stands_though_f_is_not_defined_beside_it():
    def narrow(x):
        return jnp.where(jnp.abs(x[0] - x[1]) < 1e-3, (x[0] - x[1]) ** 2, jnp.nan)

    found = vopt.minimize(narrow, [2, 2])
    assert found.status == Status.CONVERGED
    assert np.all(found.x == 2)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [2, 3])
def test_factors_that_switch_each_other_off_end_in_a_valley(factors, tol):
    starts = np.random.default_rng(0).normal(size=(500, factors)) * (np.arange(500) > 0)[:, None]
    found = jax.lax.map(lambda x: vopt.minimize(lambda x: 1 + jnp.prod(x) ** 2, x), starts)
    assert found.status[0] == Status.CONVERGED
    assert not found.is_strict.any()
    assert np.mean(found.status == Status.CONVERGED) > 0.9
