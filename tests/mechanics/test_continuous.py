"""The continuous side against formulas worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import mechanics

X, V = np.array([0.4, 1.3]), np.array([0.3, -0.2])


def quartic(x):
    return jnp.sum(x**4) / 4


def relativistic(x, v, t):
    return -jnp.sqrt(1 - v**2) - t * x


def test_the_bregman_divergence_of_the_entropy_on_a_pytree():
    def entropy(x):
        return sum(jnp.sum(u * jnp.log(u)) for u in x.values())

    x, y = np.random.default_rng(0).uniform(0.1, 2, (2, 3))
    trees = ({"a": z[:2], "b": z[2]} for z in (x, y))
    found = jax.jit(mechanics.bregman_divergence(entropy))(*trees)
    assert_allclose(found, np.sum(x * np.log(x / y) - x + y), rtol=1e-13)


def test_the_euclidean_bregman_lagrangian_is_that_of_its_exponents():
    exponents = jnp.sin, jnp.log, lambda t: t / 2
    general = mechanics.bregman_lagrangian(quartic, *exponents, lambda x: x @ x / 2)
    special = mechanics.lagrangian(quartic, *vopt.from_exponents(*exponents))
    assert_allclose(jax.jit(general)(X, V, 1.7), jax.jit(special)(X, V, 1.7), rtol=1e-13)


def test_the_force_of_the_lemma():
    a, b, t, epsilon = lambda t: t**3, lambda t: t**5, 1.5, -0.1
    L, force = mechanics.lagrangian(quartic, a, b), mechanics.nesterov_force(quartic, a, b, epsilon)
    expected = -3 / t * V - t**2 * X**3 + epsilon * (2 * t * X**3 + t**2 * 3 * X**2 * V)
    assert_allclose(mechanics.euler_lagrange(L, force=force)(X, V, t), expected, rtol=1e-13)


def test_a_mass_that_depends_on_the_position():
    def kepler(x, v, t):
        return (v["r"] ** 2 + (x["r"] * v["angle"]) ** 2) / 2 + 1 / x["r"]

    x, v = {"r": 2.0, "angle": 0.3}, {"r": 0.5, "angle": 0.7}
    found = mechanics.euler_lagrange(kepler)(x, v, 0)
    assert_allclose([found["r"], found["angle"]], [2 * 0.7**2 - 1 / 4, -2 * 0.5 * 0.7 / 2])


def test_momentum_energy_and_hamiltonian_of_a_relativistic_particle():
    # From v = 0, a full Newton step would land beyond the speed of light.
    x, v, t = 0.5, 0.96, 2.0
    p, total = v / 0.28, 1 / 0.28 + t * x
    H = mechanics.hamiltonian(relativistic)
    assert_allclose(jax.jit(mechanics.legendre(relativistic))(x, v, t), p, rtol=1e-13)
    assert_allclose(jax.jit(mechanics.energy(relativistic))(x, v, t), total, rtol=1e-13)
    assert_allclose(H(x, p, t), total, rtol=1e-13)


@pytest.mark.slow
def test_the_hamiltonian_has_implicit_derivatives_of_any_order():
    slope = jax.grad(mechanics.hamiltonian(relativistic), 1)
    found = jax.jit(jax.value_and_grad(slope, 1))(0.5, 0.75, 2.0)
    assert_allclose(found, [0.75 / 1.25, 1.25**-3], rtol=1e-13)


@pytest.mark.slow
def test_the_legendre_transform_is_inverted_far_from_rest():
    H, p = mechanics.hamiltonian(lambda x, v, t: jnp.cosh(v)), 1e15
    assert_allclose(H(0.0, p, 0.0), p * np.arcsinh(p) - np.hypot(1, p), rtol=1e-14)


def test_a_momentum_that_no_velocity_has():
    H = mechanics.hamiltonian(lambda x, v, t: jnp.sqrt(1 + v**2))  # |p| < 1
    assert_allclose(H(0.0, 0.6, 0.0), -0.8, rtol=1e-13)
    with pytest.raises(RuntimeError, match="did not converge at t = 0"):
        H(0.0, 1.5, 0.0)


def test_a_singular_lagrangian_has_no_acceleration():
    acceleration = mechanics.euler_lagrange(lambda x, v, t: (0.1 * v[0] + 0.3 * v[1]) ** 2)
    with pytest.raises(ValueError, match="singular at t = 1"):
        acceleration(X, V, 1.0)
    assert np.isnan(jax.jit(acceleration)(X, V, 1.0)).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mechanics.energy(1.0), TypeError, "L must be a function"),
        (lambda: mechanics.legendre(lambda x, v, t: v)(X, V, 0), TypeError, "L must return a real"),
        (lambda: mechanics.energy(relativistic)(X, 1.0, 0), ValueError, "v must have the shape"),
        (lambda: mechanics.lagrangian(quartic, np.exp, jnp.exp), TypeError, r"cannot trace a\(t\)"),
        (lambda: mechanics.nesterov_force(quartic, abs, abs, np.nan), ValueError, "epsilon must"),
        (
            lambda: mechanics.euler_lagrange(relativistic, force=lambda *_: X)(0.0, 0.0, 0.0),
            ValueError,
            "result of force must have the shape",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_hamiltonian_at_the_edge_of_the_lagrangians_domain(float32):
    H = mechanics.hamiltonian(lambda x, v, t: -jnp.sqrt(1 - v * v))
    assert_allclose([H(0.0, p, 0.0) for p in (1e3, 3e3, 5e3)], [1e3, 3e3, 5e3], rtol=1e-6)
