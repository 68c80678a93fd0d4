"""A close fit is a small difference of large terms, whose rounding is neither noise nor a gain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vopt
from vopt import Status

TIMES, GROUP, ONES = np.linspace(0, 1, 20), np.arange(20) % 2, np.ones(20)
DESIGNS = {
    "full rank": np.c_[ONES, TIMES, GROUP, TIMES**2],
    "an absent group": np.c_[ONES, TIMES, GROUP, 0 * ONES],
    "both dummies": np.c_[ONES, TIMES, GROUP, 1 - GROUP],
    "a repeated column": np.c_[ONES, TIMES, GROUP, TIMES],
}


@jax.jit
def fits(design, data, starts):
    def fit(y, start):
        return vopt.minimize(lambda x: jnp.sum((design @ x - y) ** 2), start)

    return jax.lax.map(lambda case: fit(*case), (data, starts))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["zero", "the solution"])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_linear_fit_converges_however_small_its_residuals(name, start, tol):
    design, rng = DESIGNS[name], np.random.default_rng(0)
    noise = tol ** np.linspace(0.2, 1.9, 200)[:, None] * rng.normal(size=(200, 20))
    data = rng.uniform(0.5, 2, (200, 1)) + (2 * TIMES + GROUP)[None] + noise
    best = np.linalg.lstsq(design, data.T, rcond=None)[0].T
    found = jax.device_get(fits(design, data, best * (start != "zero")))
    assert np.mean(found.status == Status.CONVERGED) >= 0.95
    np.testing.assert_allclose(found.x @ design.T, best @ design.T, atol=30 * tol)
    if name == "an absent group":  # whose coefficient is not to wander off
        assert np.abs(found.x[:, -1]).max() < 10
