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

pytestmark = pytest.mark.slow  # and `make test-optimised` has them too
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


@pytest.mark.parametrize(("others", "tolerances"), [(2, 10), (150, 100)], ids=["dense", "limited"])
def test_the_long_way_of_one_unknown_excuses_no_error_in_the_others(others, tolerances, tol):
    def search(case):
        truth, start, unit = case
        return vopt.minimize(lambda x: jnp.sum(((x - truth * unit) / unit) ** 2), start * unit)

    rng = np.random.default_rng(0)
    truth = np.c_[rng.uniform(0.5, 3, (100, others)), rng.uniform(1, 10, 100) / tol]
    start = np.c_[truth[:, :-1] + rng.normal(size=(100, others)), np.zeros(100)]
    unit = tol * 10 ** rng.uniform(-2, -1, truth.shape)
    found = jax.device_get(jax.lax.map(search, (truth, start, unit)))
    assert np.all(found.status == Status.CONVERGED)
    assert_allclose(found.x / unit, truth, rtol=tolerances * tol)


@pytest.mark.parametrize("noise", [0.02, 0.3])
def test_a_noisy_line_at_a_time_stamp_is_fitted_to_the_end(noise, tol):
    """Its height and width start too large, so that neither the fall nor the stamp is a scale."""
    origin = 0.1 / tol
    t = jnp.linspace(0.1, 4, 40) + origin

    def fit(case):
        y, start, unit = case

        def misfit(x):
            return jnp.sum((line(x / unit, t) - y) ** 2)

        return vopt.minimize(misfit, start * unit, max_steps=500)

    rng, truth = np.random.default_rng(0), np.array([2, origin + 2, 0.4])
    data = np.asarray(line(truth, t)) + rng.normal(0, noise, (200, 40))
    starts, units = np.tile(truth, (200, 1)), 10 ** rng.uniform(-6, -3, (200, 3))
    starts[:, ::2] *= 10 ** rng.uniform(0, 3, (200, 2))
    found = jax.device_get(jax.lax.map(fit, (data, starts, units)))
    is_near = np.all(abs(abs(found.x / units) - truth) < 1, axis=1)
    judged = is_near & (found.status == Status.CONVERGED)
    assert judged.sum() > 10  # from such starts, many peaks leave the data
    shifted = np.asarray(t, float) - origin
    for y, value in zip(data[judged], found.value[judged], strict=True):
        best = scipy.optimize.least_squares(
            lambda p, y: line(p, shifted) - y, [2, 2, 0.4], args=[y]
        )
        assert value < 1.001 * 2 * best.cost


@pytest.mark.parametrize("roundings", [30, 100, 300])
def test_a_time_stamp_is_resolved_to_a_few_roundings(roundings, tol):
    """The optimiser does nothing, so only the verdict can find what is left."""
    stamp = 2.0 ** round(-1.4 * np.log2(tol))
    start, idle = stamp * (1 + roundings * tol**2), optax.set_to_zero()
    found = vopt.minimize(lambda x: 1 + (x - stamp) ** 2, start, optimizer=idle)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, stamp, rtol=8 * tol**2)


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


@pytest.mark.parametrize("shape", [lambda z: jnp.exp(-(z**2) / 2), lambda z: 1 / (1 + z**2)])
def test_a_low_peak_at_a_time_stamp_is_not_thrown_off_its_data(shape):
    """Its slope in time is slight, and the offset lowers f wherever the peak goes."""

    def fit(case):
        start, t, y = case

        def misfit(p):
            return jnp.sum((p[0] * shape((t - p[1]) / p[2]) + p[3] - y) ** 2)

        return vopt.minimize(misfit, start, max_steps=500)

    rng, z, cases = np.random.default_rng(0), np.linspace(-6, 6, 80), []
    for height, width, stamp in 10 ** rng.uniform([0, -1, 2], [3, 4, 7], (100, 3)):
        start = [1, width * (stamp + rng.uniform(-0.7, 0.7)), width * 2 ** rng.uniform(-1, 1), 0]
        cases.append((start, width * (stamp + z), height * (shape(z) + 0.2), height))
    *inputs, heights = map(np.array, zip(*cases, strict=True))
    found = jax.lax.map(fit, inputs)
    is_solved = (found.status == Status.CONVERGED) & (abs(found.x[:, 0] / heights - 1) < 1e-6)
    assert np.mean(is_solved) > 0.85
    assert np.median(found.evaluations) < 50


def test_a_peak_that_has_left_its_data_is_tried_at_its_start():
    """On the way back f rises, as the peak first meets data that lie below their mean."""
    t = 1.7e9 + np.linspace(-3e4, 3e4, 80)

    def peak(centre):
        return jnp.exp(-(((t - centre) / 5000) ** 2) / 2)

    def misfit(p):
        return jnp.sum((peak(p[0]) + p[1] - y) ** 2)

    def throw(grad, x):
        return jnp.where(x[1] == 0, jnp.array([7e5, y.mean()]), 0)

    y = 50 * peak(1.7e9 + 1000) + 3
    found = vopt.minimize(misfit, [1.7e9, 0], optimizer=optax.stateless(throw))
    assert abs(found.x[0] - 1.7e9) < 5000
    assert found.value < 0.99 * misfit([1.7e9 + 7e5, y.mean()])
