"""Discrete Lagrangians, their equations, and how a step fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vopt import mechanics
from vopt.mechanics import compose, discretize, galerkin, hamiltonian_map, trajectory

X, P = np.array([0.4, 1.3]), np.array([0.3, -0.2])
FORCES = (lambda x0, x1, k: (x0 - x1) ** 3, lambda x0, x1, k: jnp.sin(k * x1) / 50)


def pendulums(x, v, t):
    return (1 + t) * (v @ v) / 2 + jnp.sum(jnp.cos(x))


def oscillator(x, v, t):
    return (v**2 - x**2) / 2


def test_the_rules_of_order_two_are_their_formulas():
    def L(x, v, t):
        return (1 + t**2) * v**2 - t * x**3

    h, x0, x1 = 0.5, 1.0, 2.0
    expected = {
        "trapezoid": h / 2 * (L(x0, 2, 1.5) + L(x1, 2, 2)),
        "half_step": h / 2 * (L(x0, 2, 1.75) + L(x1, 2, 1.75)),
        "midpoint": h * L(1.5, 2, 1.75),
    }
    for rule, value in expected.items():
        assert_allclose(discretize(L, h, rule=rule)(x0, x1, 3), value, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", [galerkin(6), compose("trapezoid", 6)], ids=["galerkin", "composed"]
)
def test_a_rule_of_high_order_is_close_to_the_exact_action(rule):
    h, x0, x1 = 0.1, 1.0, 1.1
    exact = ((x0**2 + x1**2) * np.cos(h) - 2 * x0 * x1) / (2 * np.sin(h))
    assert_allclose(discretize(oscillator, h, rule=rule)(x0, x1, 0), exact, atol=1e-11, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "forces"),
    [(galerkin(4), FORCES), (compose("trapezoid", 4), None), (compose("trapezoid", 4), FORCES)],
    ids=["forced galerkin", "composed", "forced composed"],
)
def test_a_trajectory_solves_the_equations_and_has_their_momenta(rule, forces):
    Ld = discretize(pendulums, 0.2, rule=rule)
    x, p = trajectory(hamiltonian_map(Ld, forces=forces), X, P, 10, start=2)

    @jax.jit
    def measure(x):
        transforms = mechanics.discrete_legendre(Ld, forces=forces)
        momenta = [transform(x[4], x[5], 6) for transform in transforms]
        return momenta, mechanics.residual(Ld, x, forces=forces, start=2)

    momenta, residual = measure(x)
    assert_allclose(momenta, p[4:6], rtol=1e-12)
    assert residual.shape == (9, 2)
    assert abs(residual).max() < 1e-12


def test_the_free_residual_is_the_gradient_of_the_action():
    Ld, path = discretize(pendulums, 0.2), np.random.default_rng(0).normal(size=(5, 2))
    gradient = jax.jit(jax.grad(lambda path: mechanics.action(Ld, path, start=3)))(path)
    residual = jax.jit(lambda path: mechanics.residual(Ld, path, start=3))(path)
    assert_allclose(residual, gradient[1:-1], rtol=1e-12)


@pytest.mark.slow
def test_a_galerkin_lagrangian_works_as_a_plain_function():
    Ld = discretize(pendulums, 0.3, rule=galerkin(4))
    nested = hamiltonian_map(lambda x0, x1, k: Ld(x0, x1, k))(X, P, 1)
    assert_allclose(nested, hamiltonian_map(Ld)(X, P, 1), rtol=1e-13)


def test_an_implicit_step_and_its_derivative_in_h():
    def position(h):
        return hamiltonian_map(discretize(oscillator, h, rule="midpoint"))(1.0, 0.0, 0)[0]

    h = 0.7
    expected = (4 - h**2) / (4 + h**2), -16 * h / (4 + h**2) ** 2  # the Cayley transform
    assert_allclose(jax.jit(jax.value_and_grad(position))(h), expected, rtol=1e-14)


def test_rounding_error_in_the_position_does_not_reach_the_momentum(float32):
    fall = hamiltonian_map(discretize(lambda x, v, t: v**2 / 2 - x, 1e-4))
    assert_allclose(trajectory(fall, 1000.0, 0.0, 100)[1][-1], -1e-2, rtol=1e-5)


def test_a_failed_step_is_an_error_or_nan():
    # (x₁ − x₀)² + 1 = p has no root for p < 1.
    step = hamiltonian_map(lambda x0, x1, k: (x1 - x0 + 1) ** 3 / 3 + (x1 - x0) - x1)
    assert_allclose(step(0.0, 5.0, 0), [1, 4])
    with pytest.raises(RuntimeError, match="did not converge at k = 7"):
        step(0.0, 0.5, 7)
    with pytest.raises(RuntimeError, match="did not converge at k = 2"):
        trajectory(step, 0.0, 2.5, 4)
    p = jax.jit(lambda p: trajectory(step, 0.0, p, 4)[1])(2.5)
    assert_allclose(p, [2.5, 1.5, 0.5, np.nan, np.nan])


@pytest.mark.slow
def test_a_failed_step_has_no_plausible_derivative():
    step = hamiltonian_map(lambda x0, x1, k: jnp.exp(x1 - x0))
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: step(0.0, p, 0)[0])))(np.array([2.0, -1.0]))
    assert_allclose(slopes, [0.5, np.nan])


@pytest.mark.parametrize(
    ("L", "rule"),
    [
        (lambda x, v, t: -x @ x, "trapezoid"),
        pytest.param(lambda x, v, t: (v[0] + v[1]) ** 2, "trapezoid", marks=pytest.mark.slow),
        (lambda x, v, t: v[0] ** 2 - x @ x, "midpoint"),  # whose L_d is regular
    ],
)
def test_a_singular_lagrangian_takes_no_step(L, rule):
    with pytest.raises(ValueError, match="singular at k = 0"):
        hamiltonian_map(discretize(L, 0.1, rule=rule))(X, np.ones(2), 0)


def test_a_step_from_a_singular_time_and_with_a_traced_negative_h():
    def step(h, k):
        return hamiltonian_map(discretize(lambda x, v, t: v**2 - x / t, h))(1.0, 0.0, k)

    with pytest.raises(ValueError, match="not finite at k = 0"):
        step(0.1, 0)
    assert np.isnan(jax.jit(step)(-0.1, 5)).all()


def test_a_map_of_ones_own_that_overflows():
    with pytest.raises(ValueError, match="not finite after the step at k = 1"):
        trajectory(lambda x, p, k: (x * 1e200, p), 1.0, 0.0, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: discretize(oscillator, 0), ValueError, "h must be positive"),
        (lambda: discretize(oscillator, 1, rule="gauss"), ValueError, "rule must be one of"),
        (lambda: discretize(None, 1), TypeError, "L must be a function"),
        (lambda: galerkin(3), ValueError, "order must be even"),
        (lambda: compose(galerkin(6), 4), ValueError, "at least 6"),
        (lambda: hamiltonian_map(oscillator, forces=abs), TypeError, "forces must be a pair"),
        (lambda: hamiltonian_map(oscillator, forces=(abs, 1)), TypeError, r"forces\[1\] must"),
        (lambda: hamiltonian_map(oscillator)(X, 0.0, 0), ValueError, "p must have the shape"),
        (lambda: hamiltonian_map(oscillator)(X, P, 0), TypeError, "Ld must return a real scalar"),
        (lambda: mechanics.residual(oscillator, X), ValueError, "at least 3 points"),
        (lambda: mechanics.action(oscillator, 1.0), ValueError, "at least 2 points"),
        (lambda: trajectory(oscillator, X, P, -1), ValueError, "steps must be"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
