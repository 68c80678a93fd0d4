"""Derivatives of `minimize`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt

pytestmark = pytest.mark.slow  # the example in minimize's docstring is the quick check

rng = np.random.default_rng(0)
A, B = np.float32(rng.normal(size=(8, 3))), rng.normal(size=8)


def ridge(x, weight, b):
    return jnp.sum((A @ x - b) ** 2) + weight * x @ x


def exact(weight, b):
    x = jnp.linalg.solve(A.T @ (A @ jnp.eye(3)) + weight * jnp.eye(3), A.T @ jnp.asarray(b))
    return x, ridge(x, weight, b)


def found(weight, b):
    """One parameter is closed over, and the other is an argument."""
    solution = vopt.minimize(lambda x, b: ridge(x, weight, b), jnp.zeros(3), args=(b,))
    return solution.x, solution.value


def assert_same(transform, *args, rtol=1e-6):
    actual, expected = (jax.jit(transform(solve))(*args) for solve in (found, exact))
    for pair in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(*pair, rtol=rtol, atol=rtol / 100)


def test_reverse_mode():
    assert_same(lambda solve: jax.jacrev(solve, (0, 1)), 0.7, B)


@pytest.mark.parametrize(
    "transform",
    [
        lambda solve: jax.jacfwd(solve, (0, 1)),
        jax.hessian,
        lambda solve: jax.jacrev(jax.jacrev(solve)),
        lambda solve: jax.jacrev(lambda w, b: jax.vmap(solve, (0, None))(w * jnp.arange(1, 4), b)),
    ],
)
def test_other_transforms(transform):
    assert_same(transform, 0.7, B)


def test_float32_at_any_scale(float32):
    b = np.float32(B)

    def x(weight, scale):
        return vopt.minimize(lambda x: scale * ridge(x, weight, b), jnp.zeros(3)).x

    slope = jax.jit(jax.jacrev(x))
    for scale in 1e-8, 1.0, 1e8:
        assert_allclose(slope(0.7, scale), jax.jacrev(exact)(0.7, b)[0], rtol=1e-3)


def test_the_start_and_the_optimizer_have_no_effect():
    def total(x0, rate):
        optimizer = optax.sgd(rate)
        return vopt.minimize(ridge, x0, args=(0.7, B), optimizer=optimizer).x.sum()

    of_start, of_rate = jax.grad(total, (0, 1))(jnp.ones(3), 0.01)
    assert (of_start.tolist(), of_rate) == ([0, 0, 0], 0)


def test_complex_pytrees_with_whole_numbers_and_keys_among_the_data():
    def f(x, theta, index, key):
        weight = 1 + jax.random.uniform(key, dtype=float)
        gap = x["z"] - theta[index] * (1 + 2j)
        return weight * (gap * gap.conj()).real + (x["r"] - x["z"].imag) ** 2

    def total(theta):
        args = theta, jnp.array(1), jax.random.key(0)
        x = vopt.minimize(f, {"z": 0j, "r": 0.0}, args=args).x
        return x["z"].real + 10 * x["z"].imag + 100 * x["r"]

    assert_allclose(jax.grad(total)(jnp.array([3.0, 4.0])), [0, 221], atol=1e-6)


def test_a_singular_hessian():
    def outputs(theta):
        solution = vopt.minimize(lambda x: (x.sum() - theta) ** 2 + theta**2, jnp.zeros(2))
        return solution.value, solution.x.sum(), solution.x[0]

    of_value, of_sum, of_one_entry = jax.jacrev(outputs)(1.5)
    assert_allclose([of_value, of_sum], [3, 1])
    assert np.isnan(of_one_entry)  # f does not determine it


def test_what_a_symmetry_leaves_alone_has_its_derivative(tol):
    def quotient(x, matrix):
        return x @ matrix @ x / (x @ x)

    def observed(field, start, a, b):
        found = vopt.minimize(quotient, start, args=(a + field * b,))
        return quotient(found.x, b), found.status

    slope, errors = jax.jit(jax.grad(observed, has_aux=True)), []
    for pair in np.random.default_rng(0).normal(size=(20, 2, 10, 10)):
        a, b = pair + pair.mT
        levels, states = np.linalg.eigh(a)
        perturbed = 2 * np.sum((states[:, 1:].T @ b @ states[:, 0]) ** 2 / (levels[0] - levels[1:]))
        derivative, status = slope(0.0, pair[0, 0], a, b)
        if status == vopt.Status.CONVERGED:  # the rest have run off along x, as BFGS can
            errors.append(derivative / perturbed - 1)
    assert len(errors) >= 15
    assert_allclose(errors, 0, atol=100 * tol)


def test_in_any_units_and_beside_an_unknown_that_cancels(tol):
    def fitted(x, unit):
        scores = A @ (x / unit)[:3] + (x / unit)[3]
        return scores - scores.mean()

    def solve(b, unit):
        found = vopt.minimize(lambda x: jnp.sum((fitted(x, unit) - b) ** 2), unit)
        return (found.x / unit)[:3], found.status == vopt.Status.CONVERGED

    b = B.copy()  # while a float64 trace of B lives, JAX hands B to float32 code unconverted
    units = 10 ** np.random.default_rng(0).uniform(-8, 8, (200, 4))
    slopes, converged = jax.lax.map(lambda u: jax.jacfwd(solve, has_aux=True)(b, u), units)
    assert converged.mean() > 0.85  # the rest follow the rounding of a slope, and stall
    assert_allclose(np.asarray(slopes)[converged] - np.linalg.pinv(A - A.mean(0)), 0, atol=1e-5)


def test_entries_that_end_near_zero_have_their_derivatives_in_any_units(tol):
    @jax.jit
    @jax.jacrev
    def slopes(centre, start, unit, scale):
        found = vopt.minimize(lambda x: scale * jnp.sum((x / unit - centre) ** 2), start * unit)
        return found.x / unit

    rng = np.random.default_rng(0)
    for _ in range(100):
        centre, start = rng.choice([0, 1e-30, 1e-12, 1, 1], 5), rng.choice([0, 0.5, 2, -1.0], 5)
        unit, scale = 10 ** rng.uniform(-4, 4, 5), 10 ** rng.uniform(-8, 8)
        assert_allclose(slopes(centre, start, unit, scale), np.eye(5), atol=1e-5)
