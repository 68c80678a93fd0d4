"""Where f is flat, valleys of minimisers are told from plateaus and asymptotes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import vopt
from vopt import Status

# Each fits its data exactly, and tends to a straight line as its unknowns run away.
CURVES = [
    lambda p, t: p[0] * (1 - jnp.exp(-t / p[1])) + p[2],
    lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
    lambda p, t: p[0] * t / (p[1] + t) + p[2],
]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_nearly_all_searches_that_end_on_an_asymptote_say_so(tol):
    def misfit(p, index, t, y):
        return jnp.sum((jax.lax.switch(index, CURVES, p, t) - y) ** 2)

    fit = jax.jit(lambda *args: vopt.minimize(misfit, [1, 1, 1], args=args, max_steps=2000))
    rng, failed = np.random.default_rng(0), []
    for case, (height, time, floor) in enumerate(
        10 ** rng.uniform([1, -3, 1], [3, -1, 3], (300, 3))
    ):
        index, t = case % len(CURVES), np.linspace(0, 3 * time, 40)
        found = fit(index, t, CURVES[index]([height, time ** (-1) ** index, -floor], t))
        if abs(found.x[0]) > 30 * height:
            failed.append(found.status)
    assert len(failed) > 10
    assert failed.count(Status.CONVERGED) <= len(failed) * (0.03 if tol < 1e-4 else 0.07)


def logistic(w, x, y):
    return jnp.mean(jax.nn.softplus(-y * (x @ w)))


def test_a_classifier_converges_unless_it_can_separate_some_data(tol):
    rng = np.random.default_rng(0)
    for case in range(12):
        x = np.c_[np.ones(200), rng.normal(size=(200, 3)), np.zeros((200, 10))]
        scores = x[:, :4] @ rng.normal(size=4)
        y = np.sign(scores + rng.logistic(size=200))
        if case % 3 == 0:  # a year, which makes a long and narrow valley
            x[:, 3] = 2010 + 5 * x[:, 3]
        elif case % 3 == 1:  # a trait of one class only, after nine that nobody has
            x[:, -1] = (rng.random(200) < 0.3) & (y > 0)
        else:
            y = np.sign(scores)
        found = vopt.minimize(logistic, np.zeros(14), args=(x, y))
        assert found.status == (Status.STALLED if case % 3 else Status.CONVERGED), case


def test_a_slow_decay_is_no_asymptote(tol):
    t, rng = np.linspace(0.1, 5, 40), np.random.default_rng(0)
    for y in CURVES[1]([2, 0.1, 1], t)[None] + rng.normal(0, 0.01, (10, 40)):
        start = rng.uniform(0.5, 3, 3)
        found = vopt.minimize(lambda p, y: jnp.sum((CURVES[1](p, t) - y) ** 2), start, args=(y,))
        assert found.status == Status.CONVERGED
        best = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y, [2, 0.1, 1])[0]
        assert_allclose(found.x, best, atol=1e-2)


@pytest.mark.slow
def test_an_unknown_that_cancels_is_ignored_and_stays_put(tol):
    def softmax(z, y):
        return jnp.mean(jax.nn.logsumexp(z, 1) - (z * y).sum(1))

    def f(p, index, x, y):
        kinds = softmax, lambda z, y: jnp.var(z - y)
        return jax.lax.switch(index, kinds, x * p[None, :3] + p[3], y)

    rng = np.random.default_rng(0)
    for case in range(20):
        args = case % 2, rng.normal(size=(50, 3)), np.eye(3)[rng.integers(3, size=50)]
        found = vopt.minimize(f, rng.uniform(0.5, 1.5, 4), args=args)
        assert found.status == Status.CONVERGED
        assert abs(found.x[3]) < 100


def test_a_narrow_way_down_at_the_rim_of_a_plateau_is_found(tol):
    def well(k, span):  # lower than its plateau only for k·span between 0.7 and about 15
        return 1 + 2 * jnp.exp(-2 * k * span) - jnp.exp(-k * span)

    for span in np.geomspace(1e3, 1e9, 25):
        found = vopt.minimize(well, 1.0, args=(span,))
        assert found.status == Status.CONVERGED
        assert_allclose(found.x * span, np.log(4), rtol=10 * tol)


def test_a_constant_makes_no_asymptote_of_a_curved_valley(tol):
    rosenbrock = vopt.problems.rosenbrock().f
    for constant in np.geomspace(1, tol**-2, 30):
        found = vopt.minimize(lambda x, c: rosenbrock(x) + c, [-3, 4], args=(constant,))
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, 1, atol=10 * tol)


def test_a_peak_that_has_left_the_data_is_no_minimum():
    def peak(p, t):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    def misfit(p, t, y):
        return jnp.sum((peak(p, t) - y) ** 2)

    t, rng = 3e6 + np.linspace(-15, 15, 60), np.random.default_rng(0)
    for height in 10 ** rng.uniform(-3, 4, 40):
        y, start = peak([height, 3e6 + 1, 3, height / 5], t), [1, 3e6 + 2 * rng.normal(), 1, 1]
        found = vopt.minimize(misfit, start, args=(t, y), max_steps=500)
        assert found.status != Status.CONVERGED or np.ptp(peak(found.x, t)) > 0


@pytest.mark.slow
def test_true_valleys_and_hinges_converge_near_the_start(tol):
    def valley(p, t, y):
        return jnp.sum((p[0] * t + p[1] * t + p[2] - y) ** 2)

    def hinge(p, t, y):
        return jnp.sum(jax.nn.relu(1 - p[0] * (t + 4) - p[1] * y - p[2]) ** 2)

    for t, y in np.random.default_rng(0).normal(size=(12, 2, 30)):
        assert vopt.minimize(hinge, -t[:3], args=(t, y)).status == Status.CONVERGED
        found = vopt.minimize(valley, t[:3], args=(t, y))
        assert found.status == Status.CONVERGED
        assert abs(found.x).max() < 10
        assert_allclose([found.x[:2].sum(), found.x[2]], np.polyfit(t, y, 1), atol=10 * tol)


@pytest.mark.parametrize("start", [1.0, 900.0])
def test_a_plateau_that_cannot_be_left_is_named_and_an_ignored_unknown_is_none(start):
    def f(x, weight):
        return 1 + (x["a"] - 2) ** 2 + weight * jnp.exp(-x["rates"][1])

    x0 = {"a": 0.0, "rates": [3.0, start]}
    assert vopt.minimize(f, x0, args=(0.0,)).status == Status.CONVERGED
    found = vopt.minimize(f, x0, args=(1.0,))
    assert found.status == Status.STALLED
    assert "plateau in x['rates'][1]" in " ".join(repr(found).split())


SHAPES = {"peak": lambda z: jnp.exp(-z * z / 2), "step": jnp.tanh}


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, ([-1e6, -1e9, 1e-3, -1e6], None)], ids=["free", "box"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_curve_that_starts_beside_the_data_is_no_valley(shape, bounds):
    def misfit(p, t, y):
        return jnp.sum((p[0] * SHAPES[shape]((t - p[1]) / p[2]) + p[3] - y) ** 2)

    rng, z, level = np.random.default_rng(0), np.linspace(-4, 4, 50), []
    y = 2 * SHAPES[shape](z) + 0.5
    for centre in 10 ** rng.uniform(0, 8, 60):
        start = [rng.normal(), centre + rng.uniform(10, 40), rng.uniform(0.3, 2), 1]
        found = vopt.minimize(misfit, start, args=(centre + z, y), bounds=bounds, max_steps=1000)
        if found.value > 0.9999 * len(y) * y.var():
            level.append(found.status == Status.CONVERGED)
    assert len(level) > 10
    assert not any(level)


def test_an_unknown_that_a_hinge_has_switched_off_is_ignored():
    found = vopt.minimize(lambda x: jnp.maximum(x[0], 0) ** 2 * (1 + x[1] ** 2), [-1.0, 3.0])
    assert found.status == Status.CONVERGED
    assert found.value == 0


def test_an_unknown_whose_factor_is_held_at_zero_lies_in_a_valley():
    found = vopt.minimize(lambda x: (x[0] * x[1]) ** 2 + 1, [0.0, 3.0])
    assert found.status == Status.CONVERGED


def test_a_rate_is_nearly_always_ignored_where_its_amplitude_ends_at_zero(tol):
    def misfit(p, level, constant):
        return constant + jnp.sum((CURVES[1](p, jnp.linspace(0, 3, 40)) - level) ** 2)

    rng, statuses = np.random.default_rng(0), []
    for case in range(40):
        level, constant = rng.normal(), float(case % 2)
        found = vopt.minimize(misfit, rng.uniform(0.3, 2, 3), args=(level, constant))
        assert_allclose(found.value, constant, atol=100 * tol**2)
        statuses.append(found.status)
    assert statuses.count(Status.CONVERGED) >= 32


def test_a_height_that_its_bound_holds_at_zero_switches_off_the_centre_in_any_units(tol):
    def misfit(p, units):
        height, centre, width = p / units
        peak = height * SHAPES["peak"]((jnp.linspace(0, 10, 40) - centre) / width)
        return jnp.sum((peak + 1) ** 2)

    rng = np.random.default_rng(0)
    for units in 10 ** rng.uniform(-6, 6, (30, 3)):
        start, low = units * [0.1, rng.uniform(3, 7), 1], units * [0, -np.inf, 0.2]
        found = vopt.minimize(misfit, start, args=(units,), bounds=(low, None))
        assert found.status == Status.CONVERGED
        assert found.x[0] == 0


def test_a_hinge_that_lies_many_sizes_away_is_no_peak():
    margins = np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1.0]])
    for start in [0.0, 1, 1], [6e4, -5e4, 1], [1e9, 0, -1]:
        found = vopt.minimize(lambda x: jnp.sum(jax.nn.relu(1 - margins @ x) ** 2), start)
        assert found.status == Status.CONVERGED
        assert found.value == 0


def test_an_exponential_that_has_underflowed_is_no_hinge_wherever_its_origin_is(tol):
    t = np.linspace(0, 10, 40)

    def misfit(p, origin):
        return jnp.sum((jnp.exp(p[0] - origin - t) + p[1] - 2 * np.exp(-t)) ** 2)

    for origin in np.geomspace(1e3, 1e5, 10):
        found = vopt.minimize(misfit, [origin - 800, 1.0], args=(origin,))
        assert found.status == (Status.CONVERGED if found.value < 1e-2 else Status.STALLED)


def test_the_length_of_an_eigenvector_along_an_axis_is_mostly_ignored(tol):
    def rayleigh(x, eigenvalues):
        return x @ (eigenvalues * x) / (x @ x)

    rng, statuses = np.random.default_rng(0), []
    for eigenvalues in np.arange(1, 4) + rng.uniform(0, 0.5, (40, 3)):
        found = vopt.minimize(rayleigh, rng.normal(size=3), args=(eigenvalues,))
        assert_allclose(found.value, eigenvalues[0], rtol=100 * tol**2)
        statuses.append(found.status)
    # In float32 a fifth of them stall, and the manual allows a third.
    assert statuses.count(Status.CONVERGED) >= (32 if jax.config.jax_enable_x64 else 27)


def test_a_squared_hinge_that_reaches_zero_converges_in_float32(float32):
    def hinge(p, t, y):
        return jnp.sum(jax.nn.relu(1 - p[0] * (t + 4) - p[1] * y - p[2]) ** 2)

    for t, y in np.random.default_rng(1).normal(size=(60, 2, 40)):
        assert vopt.minimize(hinge, -t[:3], args=(t, y)).status == Status.CONVERGED


@pytest.mark.slow
def test_a_valley_far_from_the_start_is_no_asymptote(tol):
    def misfit(p, index, t, y):
        slope = jnp.stack([p[0], p[0] + p[1], p[0] * p[1]])[index]
        return jnp.sum((slope * t + p[2] - y) ** 2)

    rng = np.random.default_rng(0)
    for case, height in enumerate(tol ** -rng.uniform(1, 2.2, 45)):
        t, noise = rng.normal(size=(2, 40))
        y = height * (2 * t + 1 + noise / 3)
        found = vopt.minimize(misfit, rng.normal(size=3), args=(case % 3, t, y))
        assert found.status == Status.CONVERGED, case
        assert_allclose(found.value, np.polyfit(t, y, 1, full=True)[1][0], rtol=10 * tol)


@pytest.mark.slow
def test_a_peak_whose_height_has_run_off_is_no_minimum():
    """Its tail then fits the data, and would do so a little better from further away."""

    def misfit(p, t, y):
        return jnp.sum((p[0] * SHAPES["peak"]((t - p[1]) / p[2]) + p[3] - y) ** 2)

    rng, z, far = np.random.default_rng(0), np.linspace(-4, 4, 40), []
    for height, centre, width in 10 ** rng.uniform([-2, 2, -1], [3, 8, 1], (600, 3)):
        start = [1, centre + 2 * width * rng.normal(), width * 5 ** rng.uniform(-1, 1), 1]
        args = centre + width * z, height * (SHAPES["peak"](z) + 0.25)
        found = vopt.minimize(misfit, start, args=args, max_steps=2000)
        seen = found.x[0] * SHAPES["peak"]((args[0] - found.x[1]) / found.x[2])
        # A peak that fits one datum alone may pass for a valley, as the manual says.
        if abs(found.x[0]) > 1e12 and np.sum(abs(seen) > 1e-8 * height) > 1:
            far.append(found.status)
    assert len(far) > 5
    assert Status.CONVERGED not in far


@pytest.mark.slow
def test_a_line_whose_height_has_run_off_is_no_minimum():
    """Only height times width² then matters. Rounding leaves that valley a trace of curvature."""

    def fit(case):
        y, start, unit = case

        def misfit(x):
            height, centre, width, offset = x / unit
            return jnp.sum((height / (1 + ((t - centre) / width) ** 2) + offset - y) ** 2)

        return vopt.minimize(misfit, start * unit, max_steps=2000)

    rng, t, count = np.random.default_rng(0), np.linspace(0, 4, 40), 5000
    data = 2 / (1 + ((t - 2) / 0.4) ** 2) + rng.normal(1, 0.02, (count, 40))
    starts, units = 10 ** rng.uniform(-2, 1, (count, 4)), 10 ** rng.uniform(-3, 3, (count, 4))
    starts[:, 1] = rng.uniform(-1, 5, count)
    found = jax.device_get(jax.lax.map(fit, (data, starts, units)))
    is_far = abs(found.x / units)[:, 0] > 1e13
    assert is_far.sum() > 500
    assert np.mean(found.status[is_far] == Status.CONVERGED) < 0.005


@pytest.mark.slow
def test_the_jump_of_a_sharp_step_is_not_excused_as_rounding():
    """Its width may end near 0. Height and offset are linear, so they have a closed form."""

    def misfit(p, t, y):
        return jnp.sum((p[0] * jnp.tanh((t - p[1]) / p[2]) + p[3] - y) ** 2)

    rng, z = np.random.default_rng(0), np.linspace(-4, 4, 40)
    for height, centre, width in 10 ** rng.uniform([1, 2, -1], [3, 8, 1], (150, 3)):
        start = [1, centre + 2 * width * rng.normal(), width * 5 ** rng.uniform(-1, 1), 1]
        args = centre + width * z, height * (np.tanh(z) + 0.25)
        found = vopt.minimize(misfit, start, args=args, max_steps=2000)
        basis = np.c_[np.tanh((args[0] - found.x[1]) / found.x[2]), np.ones(40)]
        least = np.sum((basis @ np.linalg.lstsq(basis, args[1])[0] - args[1]) ** 2)
        assert found.status != Status.CONVERGED or found.value < least + 1e-8 * height**2


def fits(curve, truth, starts):
    """Of a curve to noisy data, which the truth fits to about 0.016."""

    def fit(start, y):
        return vopt.minimize(lambda p: jnp.sum((curve(t, *p) - y) ** 2), start)

    t, noise = np.linspace(0.1, 4, 40), np.random.default_rng(0).normal(0, 0.02, (len(starts), 40))
    return jax.lax.map(lambda case: fit(*case), (starts, curve(t, *truth)[None] + noise))


@pytest.mark.slow
def test_the_rounding_of_a_bias_that_is_centred_away_is_no_way_down():
    def centred(t, a, bias, c):
        return a * t + bias - jnp.mean(a * t + bias) + c

    found = fits(centred, (1, 1, 1), np.random.default_rng(0).uniform(0.5, 2, (50, 3)))
    assert (found.status == Status.CONVERGED).mean() >= 0.8
    assert np.median(abs(found.x[:, 1])) < 10


@pytest.mark.slow
def test_float32_finds_the_size_of_an_unknown_that_starts_far_too_small(float32):
    def rational(t, a, b, c):
        return (a * t + b) / (c * t + 2)

    found = fits(rational, (3, 1, 1), np.c_[np.ones((50, 2)), np.geomspace(1e-9, 1e-6, 50)])
    assert (found.status == Status.CONVERGED).all()
    assert found.value.max() < 0.03


@pytest.mark.slow
def test_a_time_constant_that_is_thrown_towards_zero_comes_back(float32):
    def rise(t, a, tau):
        return a * (1 - jnp.exp(-t / tau))

    found = fits(rise, (2, 1), 10 ** np.random.default_rng(0).uniform([-3, 2], [-1, 3], (200, 2)))
    assert found.value[found.status == Status.CONVERGED].max() < 0.03


@pytest.mark.slow
def test_rounding_that_agrees_with_its_slope_by_chance_is_not_followed():
    def fit(start, x, y):
        def softmax(p):
            z = x * p[None, :3] + p[3]
            return jnp.mean(jax.nn.logsumexp(z, 1) - (z * y).sum(1))

        return vopt.minimize(softmax, start)

    rng, n = np.random.default_rng(1), 1000
    data = rng.normal(size=(n, 50, 3)), np.eye(3)[rng.integers(3, size=(n, 50))]
    found = jax.lax.map(lambda case: fit(*case), (rng.uniform(0.5, 1.5, (n, 4)), *data))
    assert np.sum(abs(found.x[:, 3]) > 100) <= 5
