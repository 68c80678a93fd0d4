"""Values that were computed in float64 by a separate NumPy implementation."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import exponential_dilation, modified_potential_dilation, potential_dilation

METHODS = {
    "constant": lambda h: vopt.nesterov(*exponential_dilation(1), h),
    "bounded 3": lambda h: vopt.nesterov(*potential_dilation(3), h),
    "unbounded 3": lambda h: vopt.nesterov(*modified_potential_dilation(3, 1 / 4), h),
    "wwj 2": lambda h: vopt.wwj(2, h, D=1 / 4),
    "bounded 4": lambda h: vopt.nesterov(*potential_dilation(4), h),
    "unbounded 4": lambda h: vopt.nesterov(*modified_potential_dilation(4, 9 / 256), h),
    "wwj 3": lambda h: vopt.wwj(3, h, D=9 / 256),
    "heavy ball": lambda h: vopt.heavy_ball(*potential_dilation(3), h),
}
PROBLEMS = {
    "rosenbrock": (vopt.problems.rosenbrock, 20_000),
    "yatf": (vopt.problems.yatf, 3_800),
}


def first_points(optimizer):
    return vopt.run(lambda x: jnp.square(x) / 2, 1.0, optimizer, 3).points[1:]


@pytest.mark.parametrize(
    ("method", "points"),
    [
        ("bounded 3", [0.938271604938, 0.801879566641, 0.625949736834]),
        ("heavy ball", [0.944444444444, 0.822222222222, 0.653235653236]),
        ("wwj 2", [0.940104166667, 0.871917724609, 0.797644726435]),
        ("wwj 3", [0.943969941907, 0.888876583654, 0.833973284178]),
    ],
)
def test_first_three_updates(method, points):
    assert_allclose(first_points(METHODS[method](0.5)), points, rtol=0, atol=1e-12)


def test_constant_coefficients():
    mu, eta = vopt.coefficients(*exponential_dilation(1), 0.1024)
    assert_allclose(mu(np.array([1, 1000])), 0.9026684, rtol=0, atol=5e-8)
    assert_allclose(eta(np.array([1, 1000])), 0.00994936, rtol=0, atol=5e-9)


@pytest.mark.parametrize(
    ("p", "D"),
    [
        (2, 1 / 4),
        pytest.param(3, 0.0360844, marks=pytest.mark.slow),
        pytest.param(4, 3 / 1024, marks=pytest.mark.slow),
    ],
)
def test_default_weight_of_wwj(p, D):
    expected = first_points(vopt.wwj(p, 0.5, D=D, N=2))
    assert_allclose(first_points(vopt.wwj(p, 0.5)), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "residual", "first"),
    [
        ("rosenbrock", "constant", 1.0295346e-01, 1537),
        ("rosenbrock", "bounded 3", 1.2929238e00, 3220),
        ("rosenbrock", "unbounded 3", 1.2813629e01, 6444),
        ("rosenbrock", "wwj 2", 1.2854723e01, 6437),
        ("rosenbrock", "bounded 4", 8.3573521e-01, 2365),
        ("rosenbrock", "unbounded 4", 1.8382225e01, 4047),
        ("rosenbrock", "wwj 3", 1.8379222e01, 3626),
        ("yatf", "constant", 3.6112487e-03, 1777),
        ("yatf", "bounded 3", 9.9206642e-02, 3520),
        ("yatf", "unbounded 3", 6.3381300e-01, None),
        ("yatf", "wwj 2", 6.3306843e-01, None),
        ("yatf", "bounded 4", 6.6524523e-02, 3597),
        ("yatf", "unbounded 4", 6.5396830e-01, None),
        ("yatf", "wwj 3", 6.3864150e-01, 1996),
    ],
)
def test_residual_after_1000_updates_and_first_under_a_millionth(name, method, residual, first):
    make, steps = PROBLEMS[name]
    problem = make()
    path = vopt.run(problem.f, problem.x0, METHODS[method](0.01), first or steps, points=False)
    residuals = np.asarray(path.values) - problem.minimum
    assert_allclose(residuals[1000], residual, rtol=1e-7)
    assert next(iter(np.flatnonzero(residuals < 1e-6)), None) == first
