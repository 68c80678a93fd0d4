"""`CONVERGED` means a minimum, whatever the units and the origin of each unknown."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import vopt
from vopt import Status

COUPLING = np.array([[2, 1, 0], [1, 3, -1], [0.5, -1, 1]], np.float32)
# Each has its only minimum at 0, where it is 0.
KNOWN = [
    lambda u: jnp.sum((COUPLING @ u) ** 2),
    lambda u: vopt.problems.rosenbrock(3).f(u + 1),
    lambda u: jnp.sum(jnp.cosh(COUPLING @ u) - 1),
    lambda u: jnp.sum(jnp.log1p((COUPLING @ u) ** 2)),
    lambda u: 1 - 1 / (1 + u @ u),
]


@pytest.mark.usefixtures("optimised")
def test_no_false_convergence_under_any_shift_and_scale(tol):
    rng, digits = np.random.default_rng(0), -2 * np.log10(tol)

    def f(x, index, origin, unit, floor):
        return floor + jax.lax.switch(index, KNOWN, (x - origin) / unit)

    solved = []
    for case in range(200):
        unit = 10 ** rng.uniform(-digits, digits, 3)
        origin = unit * rng.choice([-1, 1], 3) * 10 ** rng.uniform(-2, digits - 4, 3)
        args = case % len(KNOWN), jnp.asarray(origin), jnp.asarray(unit), float(case % 2)
        found = vopt.minimize(f, origin + unit * rng.uniform(-2, 2, 3), args=args, max_steps=1000)
        solved.append(found.status == Status.CONVERGED)
        assert not solved[-1] or found.value - args[-1] < max(10 * tol, 1e-4), case
    assert np.mean(solved) > 0.97


def test_an_unknown_that_starts_far_too_small(tol):
    def f(p, mean):
        return jnp.log(p[1]) + ((p[0] - mean) ** 2 + (mean / 10) ** 2) / (2 * p[1] ** 2)

    for mean in [1e16, -1e25, 1e5] if tol < 1e-4 else [3e7, -1e9, 1e3]:
        found = vopt.minimize(f, [1, 1], args=(mean,))
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, [mean, abs(mean) / 10], rtol=10 * tol)


def line(p, t):
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


@pytest.mark.parametrize(
    ("model", "truth", "t", "start"),
    [
        (
            line,
            (3, 2459000.5, 0.02),
            2459000.5 + np.linspace(-0.1, 0.1, 101),
            (2, 2459000.54, 0.01),
        ),
        (line, (3, 1.7e9, 1), 1.7e9 + np.linspace(-5, 5, 101), (2, 1.7e9 - 2, 1)),
        (line, (3, 1e12, 10), 1e12 + np.linspace(-50, 50, 101), (2, 1e12 + 20, 15)),
        (decay, (2, 1e-3, 0), np.linspace(0, 3e3, 50), (1, 1, 1)),
        (decay, (5, 1e-7, -1), np.linspace(0, 3e7, 50), (1, 1, 1)),
    ],
)
def test_fits_with_time_stamps_and_plateaus(model, truth, t, start):
    found = vopt.minimize(lambda p: jnp.sum((model(p, t) - model(truth, t)) ** 2), list(start))
    assert found.status == Status.CONVERGED
    assert found.value < 1e-8


def test_a_slope_that_starts_far_too_large(tol):
    """The fall from such a start dwarfs all that is left to gain. A bound lies within a spacing."""

    def misfit(p, t, y):
        return jnp.sum((p[0] * t + p[1] - y) ** 2)

    rng = np.random.default_rng(0)
    for origin in tol ** -rng.uniform(1, 1.4, 40):
        t, y = origin * np.linspace(1, 2, 20), np.linspace(0, 1, 20) + rng.normal(0, 0.5, 20)
        found = vopt.minimize(misfit, [1, 1], args=(t, y), bounds=(0, None))
        least = scipy.optimize.nnls(np.c_[t / origin, np.ones(20)], y)[1] ** 2
        assert found.status != Status.CONVERGED or found.value < 1.01 * least


def test_a_small_decay_from_a_start_of_ones(float32):
    def misfit(p, t, y):
        return jnp.sum((decay(p, t) - y) ** 2)

    for height, span, floor in itertools.product([1e-3, 1e-4], np.geomspace(1, 3e5, 12), [0, 1]):
        t, truth = np.linspace(0, span, 40), [height, 3 / span, floor * height]
        found = vopt.minimize(misfit, [1, 1, 1], args=(t, decay(truth, t)))
        assert found.status != Status.CONVERGED or found.value < 1e-4 * height**2


def test_a_saddle_under_a_plain_function_as_prox(tol):
    def f(x, wells):
        return jnp.sum(((x / wells) ** 2 - 1) ** 2)

    rng = np.random.default_rng(0)
    for wells in 10 ** (rng.uniform(-3, 3, (20, 1)) + rng.uniform(-0.5, 0.5, (20, 4))):
        start = wells * rng.choice([0, 0, 0.5, 2], 4)
        found = vopt.minimize(f, start, args=(wells,), prox=lambda x, _: jnp.maximum(x, 0))
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, wells, rtol=0.02)


def test_a_line_on_raw_years_does_not_stay_level(float32):
    t, rng = 17_400 + np.linspace(0, 17, 60), np.random.default_rng(0)
    for y in 370 * (t - t[0]) + rng.normal(size=(10, 60)):
        found = vopt.minimize(lambda p, y: jnp.sum((p[0] * t + p[1] - y) ** 2), [1, 1], args=(y,))
        assert found.value < 0.1 * len(y) * y.var()  # the level line has a gradient near rounding


def test_a_term_with_no_weight_on_the_edge_of_the_simplex():
    counts = np.array([90.0, 9, 1, 0])
    simplex = optax.projections.projection_simplex
    found = vopt.minimize(lambda p: -xlogy(counts, p).sum(), np.ones(4) / 4, prox=simplex)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, counts / 100, atol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_noisy_f_ends_soon_and_says_so():
    def populations(rates, accuracy):
        def growth(y, t, r):
            return y * jnp.array([r[0] - r[1] * y[1], r[2] * y[0] - r[3]])

        times = jnp.linspace(0, 10, 30)
        return odeint(growth, jnp.ones(2), times, rates, rtol=accuracy, atol=accuracy)

    truth = jnp.array([1.5, 1, 1, 3])
    data = populations(truth, 1e-10)
    found = vopt.minimize(lambda r: jnp.sum((populations(r, 1e-3) - data) ** 2), 1.05 * truth)
    assert (found.status, found.evaluations < 400) == (Status.STALLED, True)
    assert_allclose(found.x, truth, rtol=0.1)
    assert "looks noisy" in repr(found)
