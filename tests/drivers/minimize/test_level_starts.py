"""Starts at which f is level to its last digit, with the only minimum far away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
GRID = np.linspace(-1, 1, 30)


def tiny():
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def bell(z):
    return jnp.exp(-(z**2))


def well(z, others):
    return 1 - bell(z) + jnp.sum((others - 1) ** 2)


def shifted_peak(z, others):
    return jnp.sum((others[0] * bell(GRID.astype(z.dtype) - z) - bell(GRID.astype(z.dtype))) ** 2)


def shifted_step(z, others):
    return jnp.sum((jnp.tanh(4 * GRID - 1 - 10 * z) - np.tanh(4 * GRID - 1)) ** 2)


@pytest.mark.parametrize(
    ("f", "others"), [(well, []), (well, [2]), (shifted_peak, [2]), (shifted_step, [])]
)
def test_a_narrow_well_is_found_from_afar_in_any_unit(f, others, tol):
    """Each f is 0 at z = 0. The start is up to as far out as a bell has a slope."""
    rng, furthest = np.random.default_rng(5), 0.9 * np.sqrt(-np.log(tiny()))
    unit, distance = 10 ** rng.uniform(-12, 4, 3000), rng.uniform(3, furthest, 3000)
    start = rng.choice([-1, 1], 3000) * unit * 10 ** rng.uniform(-1, 2, 3000)
    centre = start + rng.choice([-1, 1], 3000) * distance * unit

    def search(case):
        start, centre, unit = case
        return vopt.minimize(
            lambda x: f((x[0] - centre) / unit, x[1:]), jnp.array([start, *others])
        )

    found = jax.lax.map(search, (start, centre, unit))
    converged, is_found = found.status == Status.CONVERGED, found.value < 1e-3
    assert (converged & is_found).mean() > 0.9
    # A search that has left even the slope behind may take the level part for a valley.
    assert (converged & ~is_found).mean() < 0.002
    assert is_found[found.is_strict].all()


@pytest.mark.parametrize("power", [2, 3])
def test_a_tiny_start_beside_a_saddle_leaves_it(power, tol):
    def search(small):
        return vopt.minimize(
            lambda x: (x[0] - 1) ** 2 + (x[1] ** power - 1) ** 2, jnp.array([2, small])
        )

    found = jax.lax.map(search, tiny() ** jnp.linspace(0.05, 0.8, 30))
    assert (found.status == Status.CONVERGED).all()
    assert_allclose(abs(found.x), 1, rtol=0.01)


def test_an_unknown_that_runs_down_to_underflow_is_no_minimum(float32):
    """The best base is below the range of float32."""

    def search(exponent):
        t = (GRID + 1) * 1.5 / exponent
        data = 0.3 * np.exp(-1.5 * (GRID + 1)) + 0.3
        return vopt.minimize(
            lambda p: jnp.sum((p[0] * p[1] ** t + p[2] - data) ** 2), [1, 1, 1], max_steps=20_000
        )

    found = jax.lax.map(search, jnp.linspace(105, 350, 200))
    assert not (found.status == Status.CONVERGED).any()
