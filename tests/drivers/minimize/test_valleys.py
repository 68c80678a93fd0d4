"""True minima beside level ground converge, and near their start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import vopt
from vopt import Status

pytestmark = pytest.mark.slow


def shifted_variance(x, weights):
    t = jnp.linspace(0.1, 3, 30)
    return jnp.var(x[0] * t + x[1] + x[2] * t**2 - t / 2 - 1 - weights[0] * jnp.sin(37 * t**2))


KINDS = {
    "hinges": lambda x, weights: weights @ relu(x) ** 2,
    "cubic hinges": lambda x, weights: jnp.sum(relu(x - 0.3) ** 3),
    "half-space": lambda x, weights: relu(x.sum() - 0.3) ** 2,
    "switched off": lambda x, weights: x[0] ** 2 * (1 + x[1] ** 2) + (x[2] - 1) ** 2,
    "cancelled": shifted_variance,
}


@jax.jit
def searches(index, starts, weights, constants):
    """One program for all kinds, since it takes far longer to compile than to run."""

    def search(case):
        start, weights, constant = case

        def f(x):
            return constant + jax.lax.switch(index, list(KINDS.values()), x, weights)

        return vopt.minimize(f, start, max_steps=1000)

    return jax.lax.map(search, (starts, weights, constants))


def solved(kind, starts, weights, constants):
    cases = map(np.copy, (starts, weights, constants))  # JAX may remember an array's last dtype
    return jax.device_get(searches(list(KINDS).index(kind), *cases))


COUNT = 200
STARTS = np.random.default_rng(0).normal(0, 2, (COUNT, 3))
ONES, ZEROS = np.ones((COUNT, 3)), np.zeros(COUNT)


def test_a_search_that_lands_on_a_hinge_at_zero_converges(tol):
    rng = np.random.default_rng(1)
    starts, weights = rng.uniform(0.1, 10, (COUNT, 3)), rng.choice([1.0, 1e3], (COUNT, 3))
    found = solved("hinges", starts, weights, ZEROS)
    assert (found.status == Status.CONVERGED).all()
    assert (found.x <= tol).all()


@pytest.mark.parametrize("kind", ["hinges", "cubic hinges", "half-space"])
def test_a_constant_makes_no_plateau_of_a_hinge(kind, tol):
    constants = np.geomspace(0.01, 100, COUNT)
    found = solved(kind, STARTS, ONES, constants)
    assert np.mean(found.status == Status.CONVERGED) >= 0.9
    np.testing.assert_allclose(found.value, constants, rtol=10 * tol**2)
    assert abs(found.x).max() < 100


def test_the_search_does_not_chase_an_unknown_that_a_factor_has_switched_off(tol):
    found = solved("switched off", STARTS, ONES, ZEROS)
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.x[:, ::2], [[0, 1]] * COUNT, atol=10 * tol)


def test_the_rounding_of_an_unknown_that_cancels_is_no_rim_of_a_plateau(tol):
    ripples = np.random.default_rng(1).uniform(0.01, 0.05, (COUNT, 3))
    found = solved("cancelled", STARTS, ripples, ZEROS)
    assert np.mean(found.status == Status.CONVERGED) >= 0.95
