"""The side problem, against SciPy and against the conditions that define its minimiser."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vopt

SOLVERS = ["auto", "dense", "matrix_free"]


def one_step(f, x, p, h, solver="auto"):
    optimizer = vopt.taylor_step(p, h, solver=solver)
    return optimizer.update(jax.grad(f)(x), optimizer.init(x), x, value_fn=f)


@functools.partial(jax.jit, static_argnums=(3, 4))
def quadratic_step(g, H, h, p, solver):
    return one_step(lambda x: g @ x + x @ H @ x / 2, jnp.zeros_like(g), p, h, solver)


def random_case(rng, kind, n=8):
    basis, _ = np.linalg.qr(rng.normal(size=(n, n)))
    eigenvalues, parts = np.sort(rng.normal(size=n)), rng.normal(size=n)
    eigenvalues[0] = -abs(eigenvalues).max()
    if kind == "convex":
        eigenvalues = np.geomspace(1e-3, 10, n)
    if kind in ("singular", "flat_minimum"):
        eigenvalues = np.arange(n) // 2 * 1.0
    if kind == "zero_hessian":
        eigenvalues *= 0
    if kind in ("hard", "exactly_hard", "nearly_hard"):
        parts = 0.01 * np.append(1e-9 * (kind == "nearly_hard"), parts[1:])
    if kind in ("saddle", "flat_minimum"):
        parts *= 0
    if kind == "exactly_hard":
        basis = np.eye(n)
    return basis @ parts, basis @ np.diag(eigenvalues) @ basis.T


KINDS = ["convex", "indefinite", "singular", "zero_hessian", "flat_minimum"]
KINDS += ["hard", "exactly_hard", "nearly_hard", "saddle"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("p", "dtype"), [(3, "float64"), (3, "float32"), (4, "float64")])
def test_a_quadratic_gets_its_global_minimiser(p, dtype, solver):
    rng = np.random.default_rng(0)
    tolerance = 1e-7 if dtype == "float64" else 1e-3
    for kind in KINDS * 10:
        (g, H), h = random_case(rng, kind), rng.uniform(0.3, 3)
        s, state = quadratic_step(g.astype(dtype), H.astype(dtype), h, p, solver)
        assert s.dtype == dtype
        shifted = H + 2 / h**p * np.linalg.norm(s) ** (p - 2) * np.eye(len(g))
        assert np.linalg.norm(shifted @ s + g) < tolerance * (1 + np.linalg.norm(s)), kind
        assert np.linalg.eigvalsh(shifted)[0] > -tolerance, kind
        assert state.unsolved == 0, kind


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("p", [3, 4, 5])
def test_higher_orders_agree_with_scipy_on_a_written_out_polynomial(p, solver):
    rng = np.random.default_rng(p)
    A, x, h = rng.normal(size=(7, 4)), rng.normal(size=4) / 2, 0.3
    weights = np.exp(A @ x)

    def gradient(s):
        series = sum((A @ s) ** j / math.factorial(j) for j in range(p - 1))
        return A.T @ (weights * series) + 2 / h**p * np.linalg.norm(s) ** (p - 2) * s

    expected = scipy.optimize.root(gradient, -0.01 * A.T @ weights, tol=1e-14).x
    s, state = jax.jit(lambda x: one_step(lambda x: jnp.exp(A @ x).sum(), x, p, h, solver))(x)
    np.testing.assert_allclose(s, expected, rtol=1e-9)
    assert state.unsolved == 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_model_that_is_not_convex_is_lowered_to_a_stationary_point(solver):
    def cubic(s, g, H, T):
        return g @ s + s @ H @ s / 2 + jnp.einsum("ijk,i,j,k", T, s, s, s)

    @jax.jit
    def check(*terms):
        s, state = one_step(lambda x: cubic(x, *terms), jnp.zeros(3), 4, 1.0, solver)
        value, gradient = jax.value_and_grad(lambda s: cubic(s, *terms) + (s @ s) ** 2 / 2)(s)
        return value, jnp.linalg.norm(gradient) / (1 + s @ s) ** 1.5, state.unsolved

    rng = np.random.default_rng(1)
    for _ in range(100):
        value, slope, unsolved = check(*(rng.normal(size=(3,) * order) for order in (1, 2, 3)))
        assert value < 0
        assert slope < 1e-8
        assert unsolved == 0


def test_order_two_is_gradient_descent():
    s, _ = one_step(lambda x: jnp.sum(x**4), jnp.array([1.0, -2.0]), 2, 0.5)
    np.testing.assert_allclose(s, -0.125 * np.array([4.0, -32.0]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_missing_hessian_is_counted_and_spreads_no_nan(solver):
    def f(x):
        return jnp.sum(jnp.abs(x) ** 1.5 + x)

    path = vopt.run(f, [0.0, 1.0], vopt.taylor_step(3, 0.5, solver=solver), 60)
    assert path.state.unsolved == 1
    np.testing.assert_allclose(path.x, -4 / 9)


def test_a_step_without_a_model_descends_and_the_run_says_so():
    def f(z):
        return 2 * jnp.sum(jnp.abs(z - np.array([0, 2 - 1j])) ** 2)

    path = vopt.run(f, np.zeros(2, complex), vopt.taylor_step(3, 1.0), 30)
    assert (np.diff(path.values) <= 0).all()
    assert path.values[-1] < 1e-12
    # Whether that Hessian is NaN depends on JAX's version. This one is infinite on all.
    path = vopt.run(lambda x: x[0] ** 1.5 + (x[1] - 2) ** 2, [0, 0], vopt.taylor_step(3, 1.0), 1)
    assert path.values[1] < path.values[0]
    assert "Unsolved steps: 1" in repr(path)


def test_the_problem_decides_whether_to_factorise():
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))
    for condition in 2, 1e6:
        H = basis * np.geomspace(1 / condition, 1, 30) @ basis.T
        (auto, state), (dense, _) = (quadratic_step(H[0] / 1e6, H, 30.0, 3, s) for s in SOLVERS[:2])
        np.testing.assert_allclose(auto, dense, atol=1e-9 * np.abs(dense).max())
        assert (state.curvature != 0) == (condition > 2)


def test_memory_without_the_hessian_is_a_bounded_number_of_vectors():
    n = 10**6
    step = jax.jit(lambda x: one_step(vopt.problems.rosenbrock(2).f, x, 3, 0.1))
    memory = step.lower(jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 30 * 8 * n


def test_an_unknown_solver_is_named():
    with pytest.raises(ValueError, match="solver must be one of 'auto'"):
        vopt.taylor_step(3, 0.1, solver="lanczos")
