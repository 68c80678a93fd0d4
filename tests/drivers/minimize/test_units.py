"""Each unknown in units of its own, against the parameters that made the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status

rosenbrock = vopt.problems.rosenbrock().f


def fit(model, truth, start, **options):
    data = model(jnp.array(truth))
    return vopt.minimize(lambda p: jnp.sum((model(p) - data) ** 2), jnp.array(start), **options)


@pytest.mark.parametrize("height", [1e-12, 1e-8, 1.0, 1e4, 1e10])
def test_a_peak_of_any_height_in_float32(height, float32):
    def peak(p):
        return p[0] * jnp.exp(-(((jnp.linspace(0, 4, 80) - p[1]) / p[2]) ** 2) / 2)

    found = fit(peak, [height, 2, 0.4], [1.3 * height, 2.4, 0.6])
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, [height, 2, 0.4], rtol=1e-3)
    assert found.evaluations < 30


@pytest.mark.slow
def test_a_thermistor_from_far_away():
    def resistance(p):
        return p[0] * jnp.exp(p[1] / (jnp.arange(50.0, 126, 5) + p[2]))

    found = fit(resistance, [0.0056, 6181, 345], [2, 4e5, 2.5e4])
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, [0.0056, 6181, 345], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unknowns", [4, 120], ids=["dense", "limited"])
def test_units_change_neither_the_answer_nor_the_status(unknowns, tol):
    rng = np.random.default_rng(0)
    coupling = np.eye(unknowns) + rng.normal(size=(unknowns, unknowns)) / (3 * unknowns**0.5)
    target = np.r_[0, rng.uniform(0.5, 2, unknowns - 1)]  # an entry that ends at 0 has no own size
    start = rng.uniform(0.5, 2, unknowns)

    def f(x, unit):
        return jnp.sum(jnp.cosh(jnp.asarray(coupling) @ (x / unit - jnp.asarray(target))))

    for unit in 10 ** rng.uniform(-12, 8, (10, unknowns)):
        found = vopt.minimize(f, jnp.asarray(start * unit), args=(jnp.asarray(unit),))
        assert found.status == Status.CONVERGED
        assert_allclose(found.x / unit, target, atol=10 * tol, rtol=10 * tol)


@pytest.mark.slow
def test_the_derivative_of_a_solution_in_any_units():
    unit = np.array([1e-12, 1.0, 1e6])
    coupling = np.random.default_rng(0).normal(size=(5, 3))

    def solution(target):
        def f(x):
            return jnp.sum((coupling @ (x / unit - target)) ** 2)

        return vopt.minimize(f, unit).x / unit

    assert_allclose(jax.jacrev(solution)(jnp.array([3.0, -1, 2])), np.eye(3), atol=1e-7)


@pytest.mark.slow
def test_entries_that_move_one_after_another_keep_their_units():
    found = vopt.minimize(rosenbrock, jnp.zeros(300))
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, 1, atol=1e-6)


def test_an_offset_that_starts_far_too_small_in_float32(float32):
    def power_law(p):
        return p[0] * jnp.linspace(100, 1e4, 60) ** p[1] + p[2]

    assert_allclose(fit(power_law, [5, 1.5, 3e4], [1.0, 1, 1]).x, [5, 1.5, 3e4], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width"), [(5000, 400), (1.7e9, 3600), (1.7e9, 600)])
def test_a_width_that_starts_far_too_narrow_is_found_or_not_converged(centre, width):
    t = centre + width * jnp.linspace(-5, 5, 60)

    def peak(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    found = fit(peak, [100, centre, width, 20], [1, centre + 0.3 * width, 1, 1])
    assert found.status != Status.CONVERGED or found.value < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(200, 0.1), (1000, 5), (0.03, 4000), (1, 1000)])
def test_unequal_units_under_a_prox_give_no_false_minimum(truth, tol):
    t, (rate, half) = truth[1] * jnp.linspace(0.1, 10, 60), truth
    prox = vopt.geometry.penalty(lambda x: 0.0, lambda x, _: x.clip(0))

    def f(p, t, y):
        return jnp.sum((p[0] * t / (p[1] + t) - y) ** 2)

    found = vopt.minimize(f, [1.2 * rate, 0.8 * half], args=(t, rate * t / (half + t)), prox=prox)
    assert found.status != Status.CONVERGED or np.allclose(found.x, truth, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 3])
def test_tiny_coefficients_from_a_start_of_ones(degree, tol):
    def misfit(p, powers, y):
        return jnp.sum((powers @ p - y) ** 2)

    rng, u = np.random.default_rng(0), np.linspace(0, 1, 40)
    for _ in range(40):
        span, height = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-8, -3)
        y = height * (np.polyval(rng.normal(size=degree + 1), u) + 0.01 * rng.normal(size=40))
        least = np.linalg.lstsq(np.vander(u, degree + 1), y)[1][0]
        args = np.vander(span * u, degree + 1), y
        found = vopt.minimize(misfit, np.ones(degree + 1), args=args)
        assert found.status == Status.CONVERGED
        assert_allclose(found.value, least, rtol=30 * tol)


@pytest.mark.slow
def test_a_tiny_decay_from_a_start_of_ones_is_found_or_not_converged(tol):
    def misfit(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    rng, u, solved = np.random.default_rng(0), np.linspace(0, 1, 40), []
    for case in range(100):
        span, height = 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-8, -3)
        noise = 0.01 * height * rng.normal(size=40)
        y = height * (np.exp(-rng.uniform(1, 6) * u) + rng.normal()) + noise
        found = vopt.minimize(misfit, np.ones(3), args=(span * u, y), max_steps=2000)
        if found.status == Status.CONVERGED:
            solved.append(found.value <= noise @ noise)  # which the truth attains
            # The manual allows for a rare mistake far out on the asymptote, and nowhere else.
            assert solved[-1] or abs(found.x[0]) > 30 * height, case
    assert sum(solved) > max(90, len(solved) - 2)


def test_a_degenerate_minimum_at_the_origin_converges():
    rng = np.random.default_rng(0)
    for A, start in zip(rng.normal(size=(10, 20, 6)), rng.normal(size=(10, 6)), strict=True):
        found = vopt.minimize(lambda x, A: jnp.sum((A @ x) ** 4), start, args=(A,), max_steps=2000)
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 5], ids=["dense", "limited"])
@pytest.mark.usefixtures("float32", "optimised")
def test_a_metric_that_underflows_makes_no_false_minimum(memory):
    rng, count, n = np.random.default_rng(0), 100, 20
    matrices = np.eye(n) + rng.normal(size=(count, n, n)) / (2 * n**0.5)
    targets, starts = rng.uniform(1, 2, (count, n)), rng.uniform(0.3, 3, (count, n))
    units = 10 ** rng.uniform(-21, -19, (count, n))

    def error(matrix, target, start, unit):
        def f(x):
            return jnp.sum((matrix @ (x / unit - target)) ** 2)

        method = vopt.quasi_newton(memory=memory)
        found = vopt.minimize(f, start * unit, optimizer=method, max_steps=1500)
        return jnp.where(found.status == Status.CONVERGED, abs(found.x / unit - target).max(), 0)

    errors = jax.lax.map(lambda one: error(*one), (matrices, targets, starts, units))
    assert errors.max() < 0.01


@pytest.mark.usefixtures("float32")
def test_many_huge_unknowns_have_not_diverged():
    found = vopt.minimize(lambda x: 1e10 * jnp.sum((x / 1e18 - 2) ** 2), jnp.full(400, 1e18))
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, 2e18, rtol=1e-3)
