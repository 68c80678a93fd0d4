"""A false valley is left for a far better end, and a true one as a rule keeps its basin."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
GRID = np.linspace(0.02, 1, 40)


def hinge(p, t):
    return p[0] * jax.nn.softplus((t - p[1]) / p[2]) + p[3]


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def misfit(p, curve, t, y):
    return jnp.sum((curve(p, t) - y) ** 2)


@pytest.mark.parametrize(("curve", "truth"), [(hinge, [1, 0.5, 0.1, 1]), (peak, [1, 0.5, 0.12])])
def test_a_curve_that_saturates_from_ones_is_fitted_from_another_start(curve, truth, tol):
    rng = np.random.default_rng(0)
    span, height = 10 ** rng.uniform([1.5, -1], [3, 3], (100, 2)).T[..., None]
    noise = height * rng.normal(0, 0.02, (100, 40))

    def fit(case):
        return vopt.minimize(lambda p: misfit(p, curve, *case), [1] * len(truth), max_steps=3000)

    found = jax.lax.map(fit, (span * GRID[None], height * curve(truth, GRID)[None] + noise))
    is_fitted = found.value < np.sum(noise**2, axis=1)  # as the truth does
    assert np.mean(is_fitted & found.is_strict) > 0.6
    assert np.mean(~is_fitted & ~found.is_strict & (found.status == Status.CONVERGED)) < 0.05


def test_a_saturated_decay_is_left_though_a_time_origin_allows_no_strict_minimum(tol):
    def decay(p, t):
        return p[0] * jnp.exp(-p[1] * (t - p[3])) + p[2]

    def fit(case):
        return vopt.minimize(lambda p: misfit(p, decay, *case), [1, 1, 1, 0], max_steps=3000)

    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 50)[None]
    span, height = 10 ** rng.uniform([1.5, -0.5], [4, 2], (100, 2)).T[..., None]
    data = height * (np.exp(-3 * grid) + rng.uniform(0, 0.5, (100, 1)))
    found = jax.lax.map(fit, (span * grid, data))
    is_fitted = found.value < 1e-3 * data.var(axis=1)
    has_converged = found.status == Status.CONVERGED
    assert np.mean(is_fitted & has_converged) > 0.9
    assert np.mean(~is_fitted & has_converged) < 0.05


@pytest.mark.parametrize("second", [0, 1], ids=["ignored", "redundant"])
def test_a_local_valley_converges_though_f_falls_without_bound_elsewhere(second, tol):
    def f(p):
        u = jnp.array([p[0], (p[1] + second * p[2]) / (1 + second)])
        return jnp.sum(u**3 - 3 * u)

    starts = np.random.default_rng(0).uniform(0.5, 1.5, (100, 3))
    found = jax.lax.map(lambda start: vopt.minimize(f, start), starts)
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(found.value, -4, rtol=100 * tol**2)


def test_a_flat_bottom_converges_though_f_falls_without_bound_elsewhere(tol):
    def f(p):
        return 1 + jnp.sum((p - 1) ** 4 - (p - 1) ** 6 / 10)

    starts = np.random.default_rng(0).uniform(0.5, 1.5, (30, 2))
    found = jax.lax.map(lambda start: vopt.minimize(f, start), starts)
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(found.value, 1, rtol=100 * tol**2)


def test_a_solver_inside_f_is_not_driven_to_raise_by_redundant_rates():
    def misfit(p):
        term, control = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(1e-8, 1e-8)
        options = {"saveat": diffrax.SaveAt(ts=10 * GRID), "stepsize_controller": control}
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, None, 1.0, p.prod(), **options)
        return jnp.sum((path.ys - np.exp(-10 * GRID) - np.sin(370 * GRID) / 100) ** 2)

    for start in [0.5, 0.5], [2, 2], [1, 0.3]:
        found = vopt.minimize(misfit, start)
        assert found.status == Status.CONVERGED
        assert_allclose(found.x.prod(), 1, atol=0.05)


def test_rays_stay_close_to_a_valley_since_a_solver_may_never_end_beside_it(tol):
    rates, times = [], 10 * GRID  # JAX mixes up the dtypes of an array that both precisions share
    data = np.exp(-times) + np.sin(37 * times) / 100

    def misfit(p):
        jax.debug.callback(rates.append, p[1] + p[2])
        span = jax.lax.while_loop(lambda t: t < 1, lambda t: t + 1, 0)  # stands for the solver
        return jnp.sum((p[0] * jnp.exp(-(p[1] + p[2]) * span * times) - data) ** 2)

    starts = np.random.default_rng(0).uniform([0.9, 0.4, 0.4], [1.1, 0.6, 0.6], (60, 3))
    found = jax.lax.map(lambda start: vopt.minimize(misfit, start), starts)
    jax.effects_barrier()
    assert (found.status == Status.CONVERGED).all()
    assert 0 < np.min(rates) <= np.max(rates) < 2


def test_an_ignored_unknown_does_not_change_the_basin(tol):
    def f(p):
        return jnp.sum(jnp.cos(3 * p[:2]) + p[:2] ** 2 / 10)

    starts = np.random.default_rng(0).uniform(2.9, 3.3, (100, 3))
    alone = jax.lax.map(lambda start: vopt.minimize(f, start[:2]), starts)
    found = jax.lax.map(lambda start: vopt.minimize(f, start), starts)
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(found.x[:, :2], alone.x, rtol=30 * tol)


@pytest.mark.parametrize("max_steps", [20, 30, 1000])
def test_other_starts_keep_to_the_bounds_and_the_steps_and_are_counted(max_steps):
    seen = []

    def f(p):
        jax.debug.callback(seen.append, p)
        return 1 + (p[0] * p[1] - 2) ** 2

    found = vopt.minimize(f, [1, 1], bounds=(0.1, 30), max_steps=max_steps)
    jax.effects_barrier()
    assert (found.status, found.evaluations) == (Status.CONVERGED, len(seen))
    assert found.steps <= max_steps
    assert 0.1 <= np.min(seen) <= np.max(seen) <= 30
