"""Derivatives of a solution under each prox and manifold, against central differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from optax import projections

import vopt
from vopt import geometry

pytestmark = pytest.mark.slow
TARGET, WEIGHTS = np.array([[3.0, 1], [1, 2], [0, 1]]), np.array([[1.0, 2], [3, 1], [2, 1]])
GEOMETRIES = {
    "l1": lambda t: {"prox": geometry.l1(t)},
    "elastic net": lambda t: {"prox": geometry.elastic_net(t, t)},
    "groups": lambda t: {"prox": geometry.group_l1(t)},
    "nuclear norm": lambda t: {"prox": geometry.nuclear_norm(t)},
    "box": lambda t: {"prox": geometry.box(0.5, t - 1)},
    "simplex": lambda t: {"prox": functools.partial(projections.projection_simplex, scale=t)},
    "l1 ball": lambda t: {"prox": functools.partial(projections.projection_l1_ball, scale=t)},
    "l2 ball": lambda t: {"prox": functools.partial(projections.projection_l2_ball, scale=t)},
    "sphere": lambda t: {"manifold": geometry.sphere(axis=0)},
    "stiefel": lambda t: {"manifold": geometry.stiefel()},
    "rotations": lambda t: {"manifold": geometry.rotations()},
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_both_modes_to_the_second_order(name):
    rows = 2 if name == "rotations" else 3

    def solution(t):
        def f(x):
            return (
                jnp.sum(WEIGHTS[:rows] * (x - TARGET[:rows] - (t - 2.5) * np.tri(rows, 2)) ** 2) / 2
            )

        found = vopt.minimize(f, jnp.eye(rows, 2), tol=1e-12, **GEOMETRIES[name](t))
        return jnp.append(found.x, jnp.array([found.x.sum(), found.value]))

    def derivatives(t):
        def first(t):
            return jax.jacrev(lambda t: (y := solution(t), y), has_aux=True)(t)

        (reverse, value), (second, forward) = jax.jvp(first, (t,), (1.0,))
        return value, forward, reverse, second

    h = 1e-4
    (low, *_, low_slope, _), found, (high, *_, high_slope, _) = map(
        jax.jit(derivatives), (2.5 - h, 2.5, 2.5 + h)
    )
    slope = (high - low) / (2 * h)
    assert_allclose(found[1:], [slope, slope, (high_slope - low_slope) / (2 * h)], atol=1e-5)
    assert np.abs(slope[:-2]).max() > 0.01


def test_what_a_constraint_holds_fixed_has_no_slope(tol):
    """The right side of the linear system is then rounding error alone."""

    def squared_norm(target, weights):
        def f(x):
            return jnp.sum(weights * (x - target) ** 2) / 2

        x = vopt.minimize(f, jnp.zeros(4), prox=projections.projection_l2_ball).x
        return x @ x

    slope, rng = jax.jit(jax.grad(squared_norm)), np.random.default_rng(0)
    slopes = [slope(rng.uniform(1, 2, 4), rng.uniform(1, 3, 4)) for _ in range(100)]
    assert_allclose(slopes, 0, atol=tol)
