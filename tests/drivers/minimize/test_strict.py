"""A strict minimum is told from one at which merely nothing lower was found."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import vopt
from vopt import Status, geometry


def times():
    return jnp.linspace(0.1, 4, 40)


CURVES = {
    "saturation": (lambda p: p[0] * times() / (p[1] + times()) + p[2], [2, 1, 0.5]),
    "growth": (lambda p: p[0] * jax.nn.sigmoid(p[2] * (times() - p[1])), [2, 2, 3]),
    "peak": (lambda p: p[0] * jnp.exp(-(((times() - p[1]) / p[2]) ** 2)) + p[3], [2, 2, 0.6, 1]),
}


def fits(curve, data, starts):
    def fit(y, start):
        return vopt.minimize(lambda p: jnp.sum((curve(p) - y) ** 2), start, max_steps=1000)

    return jax.device_get(jax.lax.map(lambda case: fit(*case), (data, starts)))


def noisy(rng, curve, truth, count):
    return np.asarray(curve(np.array(truth)))[None] + rng.normal(0, 0.02, (count, 40))


def bowl(x, weight=1.0):
    return 1 + (x[0] - 0.5) ** 2 + weight * (x[1] - 0.25) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0.4, 2)},
        {"prox": geometry.l1(0.1)},
        {"optimizer": optax.sgd(0.3)},
        {"optimizer": vopt.quasi_newton(memory=1)},
    ],
    ids=["free", "box", "prox", "no metric", "limited"],
)
def test_a_bowl_is_strict_and_a_trough_is_not(options, tol):
    def trough(x, weight):
        return bowl(jnp.stack([x[:2].sum() / 4, x[2]])) + weight * (x[0] - x[1]) ** 2

    for weight in 1.0, 0.0:
        found = vopt.minimize(trough, [0.9, 0.7, 1.0], args=(weight,), **options)
        assert found.status == Status.CONVERGED
        assert found.is_strict == bool(weight)
        assert ("other x may be as good" in " ".join(repr(found).split())) == (not weight)


def test_a_metric_that_fits_confirms_a_minimum_in_two_products():
    found = vopt.minimize(lambda p: jnp.sum(jnp.exp(p) - 2 * p) + p[0] * p[1] / 4, [1.0, 2.0])
    assert found.is_strict
    assert found.evaluations == 1 + found.steps + 2


def test_each_search_of_a_batch_says_so_and_none_that_failed():
    def search(weight):
        return vopt.minimize(bowl, [3.0, 3.0], args=(weight,))

    batch = jax.vmap(search)(jnp.array([1.0, 0, -1]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.DIVERGED]
    assert batch.is_strict.tolist() == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_good_fits_are_strict_however_far_the_start_and_no_other_ends_are(name, tol):
    (curve, truth), rng = CURVES[name], np.random.default_rng(0)
    data, starts = noisy(rng, curve, truth, 200), 3 ** rng.uniform(-1, 1, (200, len(truth)))
    starts[:, 0] *= 10 ** rng.uniform(0, 3, 200)
    found = fits(curve, data, starts * np.array(truth)[None])
    is_good = found.value <= np.sum((data - curve(np.array(truth))[None]) ** 2, axis=1)
    assert is_good.sum() > 50
    assert (found.status[is_good] == Status.CONVERGED).all()
    assert found.is_strict[is_good].mean() > 0.97

    with jax.enable_x64():
        residuals = jax.jit(lambda p, y: curve(p) - y)
        for i in np.flatnonzero(found.is_strict & ~is_good):
            best = least_squares(residuals, found.x[i].astype(float), args=(data[i],))
            assert 2 * best.cost > 0.999 * found.value[i]
            assert np.linalg.cond(best.jac * best.x[None]) < 1 / tol


@pytest.mark.slow
def test_a_step_that_starts_far_too_sharp_is_smoothed_past_the_rise_of_one_datum(tol):
    (curve, truth), rng = CURVES["growth"], np.random.default_rng(0)
    starts = np.c_[np.ones(100), rng.uniform(1, 3, 100), rng.uniform(200, 900, 100)]
    found = fits(curve, noisy(rng, curve, truth, 100), starts)
    is_good = found.value < 0.04  # the noise alone gives 0.016
    assert is_good.sum() > 80
    assert (found.status[is_good] == Status.CONVERGED).all()
    assert not found.is_strict[~is_good].any()
    assert np.sum(found.status[~is_good] == Status.CONVERGED) <= 2  # one datum can make a valley


@pytest.mark.slow
def test_the_side_of_a_bending_valley_does_not_make_it_strict(tol):
    def product(x, target):
        return jnp.sum((jnp.outer(x[:2], x[2:]) - target) ** 2)

    def search(case):
        return vopt.minimize(product, case[0], args=case[1:], bounds=(0, None))

    rng = np.random.default_rng(0)
    found = jax.lax.map(search, (rng.uniform(0.1, 3, (500, 4)), rng.normal(size=(500, 2, 2))))
    assert (found.status == Status.CONVERGED).mean() > 0.99
    assert found.is_strict.sum() <= 1


@pytest.mark.slow
def test_minima_on_a_sphere_and_in_a_curved_valley_are_strict(tol):
    def on_sphere(x0):
        x0 /= jnp.linalg.norm(x0)
        return vopt.minimize(lambda x: jnp.arange(1, 5) @ x**2, x0, manifold=geometry.sphere())

    starts, rosenbrock = np.random.default_rng(0).normal(size=(200, 4)), vopt.problems.rosenbrock()
    assert jax.lax.map(on_sphere, starts).is_strict.all()
    found = jax.lax.map(lambda x0: vopt.minimize(rosenbrock.f, x0), starts)
    assert found.is_strict.mean() > (0.99 if tol < 1e-4 else 0.85)


def test_a_time_stamp_and_a_far_start_together_do_not_loosen_the_test(tol):
    def line(p):
        return p[0] / (1 + ((times() + origin - p[1]) / p[2]) ** 2)

    def fit(y, unit, start):
        def misfit(x):
            return jnp.sum((line(x / unit) - y) ** 2)

        return vopt.minimize(misfit, start * unit, max_steps=1000)

    rng, origin, noise = np.random.default_rng(0), 0.1 / tol, 30 * tol
    truth = np.array([2, origin + 2, 0.4])
    data = np.asarray(line(truth))[None] + rng.normal(0, noise, (200, 40))
    units, starts = 10 ** rng.uniform(-6, -3, (200, 3)), np.tile(truth, (200, 1))
    starts[:, ::2] *= 10 ** rng.uniform(2, 6, (200, 2))
    found = jax.device_get(jax.lax.map(lambda case: fit(*case), (data, units, starts)))
    at_truth = np.sum((np.asarray(line(truth))[None] - data) ** 2, axis=1)
    assert found.is_strict.sum() > 20
    assert np.all(found.value[found.is_strict] < 1.01 * at_truth[found.is_strict])


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"prox": geometry.l1(3.0)}])
def test_a_vertex_that_holds_every_unknown_is_strict(options):
    found = vopt.minimize(lambda x: jnp.sum((x + 1) ** 2), [1.0, 2.0], **options)
    assert found.is_strict
    assert np.all(found.x == 0)
    assert found.evaluations == found.steps + 1  # the verdict takes none


@pytest.mark.slow
@pytest.mark.parametrize("loose", [None, 1e-3])
def test_a_valley_that_ends_on_a_bound_is_not_strict(loose, tol):
    def search(count):
        def f(x):
            return jnp.exp(x.sum()) - count * x.sum()

        return vopt.minimize(f, [9.0, 0.0], bounds=(0, None), tol=loose)

    counts = jnp.arange(2.0, 42)
    found = jax.lax.map(search, counts)
    np.testing.assert_allclose(found.x.sum(axis=1), np.log(counts), rtol=10 * (loose or tol))
    assert np.all(found.status == Status.CONVERGED)
    assert not found.is_strict.any()


@pytest.mark.parametrize("wall", [jnp.sqrt, jnp.positive])
def test_a_minimum_of_exactly_zero_on_a_bound_is_strict(wall, tol):
    found = vopt.minimize(lambda x: wall(x[0]) + (x[1] - 2) ** 2, [0.1, 9.0], bounds=(0, None))
    assert found.is_strict


def test_a_shared_step_that_is_stuck_on_a_slope_seldom_passes_for_a_valley():
    """One column dwarfs the others, so float32 rounds away the steps of their weights."""
    rng = np.random.default_rng(0)
    tables = rng.uniform(0, 1, (30, 40, 4))
    tables[:, :, 0] *= 10 ** rng.uniform(4, 5, (30, 1))
    shares = rng.dirichlet(np.full(4, 5), 30)
    data = np.einsum("kij,kj->ki", tables, shares) + rng.normal(0, 0.01, (30, 40))

    def fit(case):
        return vopt.minimize(
            lambda w: jnp.sum((case[0] @ w - case[1]) ** 2),
            jnp.full(4, 0.25, jnp.float32),
            prox=optax.projections.projection_simplex,
            max_steps=2000,
        )

    found = jax.lax.map(fit, (tables.astype(np.float32), data.astype(np.float32)))
    is_off = abs(found.x - shares).max(1) > 0.02
    assert (is_off & (found.status == Status.CONVERGED)).sum() <= 5


@pytest.mark.slow
def test_precise_readings_give_a_strict_maximum_of_their_likelihood_in_float32(float32):
    def fit(data):
        def f(p):
            return jnp.sum(jnp.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2)

        return vopt.minimize(f, [1, 1], max_steps=3000)

    rng = np.random.default_rng(0)
    mean, share = 10 ** rng.uniform([1, -4], [6, -1], (200, 2)).T[..., None]
    data = (mean * (1 + share * rng.normal(size=(200, 50)))).astype("float32")
    found = jax.device_get(jax.lax.map(fit, data))
    deviation = data.astype(float).std(axis=1)
    np.testing.assert_allclose(found.x[:, 1], deviation, rtol=3e-3)
    assert np.mean(found.status == Status.CONVERGED) >= 0.97
    assert np.mean(found.is_strict) >= 0.9
