"""Fits that start at ones or zeros, whatever the scale of their data."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
GRID = np.linspace(0, 1, 40)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def fits(curve, unknowns, times, data, **options):
    def fit(case):
        t, y = case
        return vopt.minimize(lambda p: jnp.sum((curve(p, t) - y) ** 2), [1] * unknowns, **options)

    return jax.device_get(jax.lax.map(fit, (jnp.array(times), jnp.array(data))))


def is_exact(found, data):
    return found.value < 1e-3 * GRID.size * data.var(axis=1)


def saying(found, words):
    """How many of the results have these words in their advice."""
    each = (jax.tree.map(operator.itemgetter(i), found) for i in range(len(found.status)))
    return sum(words in " ".join(repr(one).split()) for one in each)


def test_a_logistic_curve_that_starts_as_a_step_is_not_left_to_fit_one_datum(tol):
    """Its exponential overflows at large sizes, so the way down is to a far smaller rate."""
    rng = np.random.default_rng(1)
    span, height, rate = 10 ** rng.uniform([1.5, 0, 0.8], [5, 3, 1.1], (60, 3)).T[..., None]
    data = height / (1 + np.exp(-rate * (GRID[None] - 0.5)))

    def logistic(p, t):
        return p[0] / (1 + jnp.exp(-p[1] * (t - p[2])))

    found = fits(logistic, 3, span * GRID[None], data, max_steps=2000)
    converged = found.status == Status.CONVERGED
    assert is_exact(found, data)[converged].all()
    assert converged.mean() > 0.9


def test_a_step_that_is_far_too_sharp_is_widened_along_its_valley(tol):
    """Offset and rate have to shrink together, and neither gains alone."""
    rng = np.random.default_rng(1)
    span, height = 10 ** rng.uniform([2.5, 1], [4, 4], (60, 2)).T[..., None]
    data = height / (1 + np.exp(4 - 8 * GRID[None]))

    def logistic(p, t):
        return p[2] * jax.nn.sigmoid(p[0] + p[1] * t)

    found = fits(logistic, 3, span * GRID[None], data, max_steps=2000)
    assert np.mean(is_exact(found, data) & (found.status == Status.CONVERGED)) > 0.85


def test_a_plateau_that_ends_where_the_gradient_overflows_is_no_valley(float32):
    rng, doses = np.random.default_rng(1), np.tile(6 * GRID - 10, (1000, 1))
    top, middle = rng.uniform([10, -8], [1000, -6], (1000, 2)).T[..., None]
    data = 5 + top / (1 + 10 ** (middle - doses))

    def response(p, t):
        return p[0] + (p[1] - p[0]) / (1 + 10 ** ((p[2] - t) * p[3]))

    found = fits(response, 4, doses, data, max_steps=2000)
    converged = found.status == Status.CONVERGED
    # Others run along an asymptote, and about 1 fit in 300 passes for a valley.
    assert np.mean(converged & ~is_exact(found, data)) <= 0.01
    assert converged.sum() + saying(found, "plateau in x[") > 0.8 * len(data)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_mean_that_is_too_small_for_any_ray_is_found_by_its_slope(start, float32):
    def f(p, mean, deviation):
        return p[1] + ((p[0] - mean) ** 2 + deviation**2) * jnp.exp(-2 * p[1]) / 2

    def fit(mean):
        return vopt.minimize(f, [start, start], args=(mean, mean / 10))

    means = jnp.logspace(6, 17, 23)
    found = jax.lax.map(fit, means)
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(found.value, np.log(means / 10) + 0.5, atol=1e-3)


def test_asking_for_many_verdicts_does_not_make_an_asymptote_a_minimum(tol):
    """A decay tends to a straight line, and the search comes to rest hundreds of times."""
    span, offset, slope = np.random.default_rng(1).uniform([1, 0, 0.1], 10, (40, 3)).T[..., None]
    times = span * GRID[None]
    found = fits(decay, 3, times, offset - slope * (times + times**2 / 100), max_steps=20_000)
    assert not found.is_strict.any()
    assert np.mean(found.status == Status.CONVERGED) < 0.1  # an asymptote can pass for a valley
    assert saying(found, "asymptote") > 0.8 * len(times)


@pytest.mark.parametrize(
    "options",
    [{"prox": lambda x, _: x.clip(0)}, {"optimizer": optax.adam(1e-3)}],
    ids=["plain prox", "adam"],
)
def test_a_method_without_a_metric_is_taken_off_a_plateau(options, float32):
    rng = np.random.default_rng(0)
    span, height, floor = 10 ** rng.uniform([2, -0.5, -2], [4, 1, 0], (40, 3)).T[..., None]
    data = height * np.exp(-3 * GRID[None]) + floor
    found = fits(decay, 3, span * GRID[None], data, max_steps=20_000, **options)
    on_plateau = data[:, 1:].var(axis=1) * (GRID.size - 1)  # where only the first datum is fitted
    assert (found.value < 0.9 * on_plateau).all()
