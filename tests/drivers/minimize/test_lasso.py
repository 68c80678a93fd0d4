"""`minimize` under `l1` and `elastic_net`, against minimisers that are known by construction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vopt
from vopt import Status, geometry


def quadratic(x, hessian, centre):
    return (x - centre) @ hessian @ (x - centre) / 2


def planted(rng, size, decades, weight):
    """A Hessian, a centre, the minimiser under l1(weight), and the units of the unknowns.

    Each entry that is not 0 has the slope ∓weight there, and each other one less.
    """
    unit = 10 ** rng.uniform(-decades, decades, size)
    columns = rng.normal(size=(10 * size, size)) + 0.7 * rng.normal(size=(10 * size, 1))
    correlation = columns.T @ columns / len(columns)
    is_kept = (rng.random(size) < 0.6) & (weight * unit < 10)
    x = is_kept * rng.choice([-1, 1], size) * rng.uniform(0.5, 2, size) * unit
    slack = rng.uniform(-0.8, 0.8, size) * np.minimum(weight, 1 / unit)
    pull = np.where(is_kept, weight * np.sign(x), slack)
    centre = x + unit * np.linalg.solve(correlation, unit * pull)
    return correlation / np.outer(unit, unit), centre, x, unit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "decades", "dtype"), [(8, 6, np.float64), (8, 2, np.float32), (150, 2, np.float64)]
)
def test_the_lasso_and_its_derivative_are_right_in_any_units(size, decades, dtype):
    rng, weights = np.random.default_rng(0), np.geomspace(0.01, 1, 12)
    problems = [planted(rng, size, decades, weight) for weight in weights]
    hessians, centres, minimisers, units = map(np.array, zip(*problems, strict=True))
    starts = np.outer(np.arange(len(weights)) % 2, np.ones(size))

    def solve(case):
        weight, start, *args = case

        def minimiser(weight):
            found = vopt.minimize(quadratic, start, args=tuple(args), prox=geometry.l1(weight))
            return found.x, found

        return jax.jvp(minimiser, (weight,), (jnp.ones_like(weight),), has_aux=True)[1:]

    cases = [part.astype(dtype) for part in (weights, starts, hessians, centres)]
    slopes, found = jax.device_get(jax.lax.map(solve, cases))
    tol = np.finfo(dtype).eps ** 0.5
    assert (found.status == Status.CONVERGED).all()
    assert ((found.x == 0) == (minimisers == 0)).all()
    assert (abs(found.x - minimisers) < 100 * tol * units).all()
    assert np.median(found.evaluations) < 100 + size
    for slope, hessian, x, unit in zip(slopes, hessians, minimisers, units, strict=True):
        kept, scaled, exact = x != 0, hessian * np.outer(unit, unit), np.zeros(size)
        exact[kept] = -np.linalg.solve(scaled[kept][:, kept], (unit * np.sign(x))[kept])
        np.testing.assert_allclose(slope / unit, exact, atol=10 * tol * abs(exact).max())


def test_an_intercept_without_a_weight_is_fitted_with_the_rest():
    rng = np.random.default_rng(0)
    table = rng.normal([45, 3e4, 0, 0], [12, 1e4, 1, 1], (200, 4))
    outcome = table @ [0.05, 2e-5, 1, 0] - 7 + rng.normal(size=200)

    def misfit(p):
        return jnp.mean((table @ p["slopes"] + p["intercept"] - outcome) ** 2) / 2

    l1, l2 = 0.2, 0.1
    prox = geometry.elastic_net(*({"slopes": w, "intercept": 0.0} for w in (l1, l2)))
    found = vopt.minimize(misfit, {"slopes": jnp.zeros(4), "intercept": 1.0}, prox=prox)
    slopes, kept = np.asarray(found.x["slopes"]), table[:, :3] - table[:, :3].mean(0)
    normal = kept.T @ kept / len(kept) + l2 * np.eye(3)
    exact = np.linalg.solve(normal, outcome @ kept / len(kept) - l1)
    assert found.is_strict
    assert found.evaluations < 100
    np.testing.assert_allclose(slopes, [*exact, 0], rtol=1e-6)
    np.testing.assert_allclose(found.x["intercept"], np.mean(outcome - table @ slopes), rtol=1e-6)
    penalty = l1 * abs(slopes).sum() + l2 * slopes @ slopes / 2
    np.testing.assert_allclose(found.value, misfit(found.x) + penalty)
    np.testing.assert_allclose(found.gradient["slopes"], jax.grad(misfit)(found.x)["slopes"], 1e-6)


def test_a_kink_makes_a_minimum_of_a_saddle_only_if_it_has_a_weight():
    def solve(weight):
        return vopt.minimize(
            lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(2), prox=geometry.l1(weight)
        )

    found = solve(jnp.array([0.5, 0.0]))
    assert found.is_strict
    assert found.x[0] == 0
    assert jnp.isclose(abs(found.x[1]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 0.05])
def test_correlated_columns_are_not_taken_for_a_plateau(weight):
    """All their slopes vanish at once where the first line has its minimum."""
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(60, 100, 8)) + 5 * rng.normal(size=(60, 100, 1))
    hessians = tables.swapaxes(1, 2) @ tables / 100
    minimisers = rng.choice([-1, 1], (60, 8)) * rng.uniform(0.1, 0.5, (60, 8))
    pull = (weight or 0) * np.sign(minimisers)
    centres = minimisers + np.linalg.solve(hessians, pull[..., None])[..., 0]

    def solve(args):
        prox = weight and geometry.l1(weight)
        return vopt.minimize(quadratic, jnp.zeros(8, jnp.float32), args=args, prox=prox)

    found = jax.lax.map(solve, (hessians.astype(np.float32), centres.astype(np.float32)))
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.x, minimisers, atol=2e-3)
    assert found.steps.max() < 60


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty", [geometry.l1, lambda w: geometry.group_l1(w, axis=())], ids=["l1", "group_l1"]
)
def test_an_infinite_weight_holds_its_entry_at_zero(penalty):
    hessian, weights = np.array([[2.0, 1.0], [1.0, 4.0]]), np.array([np.inf, 2.0])

    def second_entry(centre):
        found = vopt.minimize(quadratic, [1.0, 1.0], args=(hessian, centre), prox=penalty(weights))
        return found.x[1], found

    centre = np.array([4.0, 1.0])
    slopes, found = jax.grad(second_entry, has_aux=True)(centre)
    assert found.status == Status.CONVERGED
    assert found.x[0] == 0
    np.testing.assert_allclose(found.x[1], (hessian[1] @ centre - 2) / 4)
    np.testing.assert_allclose(found.value, quadratic(found.x, hessian, centre) + 2 * found.x[1])
    np.testing.assert_allclose(slopes, hessian[1] / 4)
