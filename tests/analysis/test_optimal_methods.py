"""Methods whose worst case is known in closed form, and at which every inequality is active."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from vopt.analysis import worst_case

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("q", "steps"), [(0.1, 10), (0.01, 10)])
def test_the_information_theoretic_exact_method(q, steps):
    """Of Taylor and Drori (2023). Its last update lands on z, for which the bound is known."""
    A = [0.0]
    for _ in range(steps + 1):
        A.append(((1 + q) * A[-1] + 2 + 2 * np.sqrt((1 + A[-1]) * (1 + q * A[-1]))) / (1 - q) ** 2)
    now, later = jnp.array(A[:-1]), jnp.array(A[1:])
    betas = (now / ((1 - q) * later)).at[steps].set(0)
    deltas = ((1 - q) ** 2 * later - (1 + q) * now) / (2 * (1 + q + q * now))

    def update(g, state, y):
        k, z = state
        z = z + deltas[k] * (q * (y - z) - g)
        return (1 - betas[k + 1]) * z + betas[k + 1] * (y - g) - y, (k + 1, z)

    method = optax.GradientTransformation(lambda x: (jnp.int32(0), x), update)
    worst = worst_case(method, steps, convexity=q, measure="distance")
    assert worst.verify()
    assert_allclose(worst.bound, 1 / (1 + q * A[steps]), rtol=1e-6)


def test_silver_steps():
    """Of Altschuler and Parrilo (2025), for 1 to 16 updates."""
    ratio = 1e3
    z, body = 1 / ratio, []
    for level in range(5):
        if level:
            growth = 1 - z + np.hypot(1, 1 - z)
            body = [*body, (1 / ratio + z / growth) / (1 + z / growth), *body]
            z *= growth
        rates = jnp.array([*body, (1 / ratio + z) / (1 + z)])
        method = optax.sgd(lambda k, rates=rates: rates[k])
        worst = worst_case(method, len(rates), smoothness=ratio, convexity=1.0, measure="distance")
        assert worst.verify()
        assert_allclose(worst.bound, ((1 - z) / (1 + z)) ** 2, rtol=1e-6)
