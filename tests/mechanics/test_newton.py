"""The solver: how much work it does, and what it takes for a root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import mechanics
from vopt._core.programs.linearity import is_entrywise
from vopt.mechanics import newton
from vopt.mechanics.failure import Failure
from vopt.mechanics.stepping import advance

f = vopt.problems.rosenbrock(3).f
X, P = np.array([0.4, 1.3, -0.5]), np.array([0.3, -0.2, 0.1])
M = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0]])


@pytest.mark.parametrize(
    "L",
    [
        mechanics.lagrangian(f, *vopt.potential_dilation(3)),
        mechanics.bregman_lagrangian(f, jnp.sin, jnp.cos, jnp.sin, lambda x: x @ x / 2),
        lambda x, v, t: t * jnp.sum(v**2) / 2 - f(x),
        lambda x, v, t: jnp.vdot(v, np.diag(M) * v) - f(x),
        jax.jit(lambda x, v, t: jnp.square(v).mean() - f(x)),
    ],
)
def test_an_explicit_step_with_a_diagonal_mass_needs_no_loop_and_no_matrix(L):
    program = str(jax.make_jaxpr(mechanics.hamiltonian_map(mechanics.discretize(L, 0.1)))(X, P, 1))
    assert "while" not in program
    assert "[3,3]" not in program


def test_an_explicit_step_with_a_mass_matrix_takes_one_iteration():
    Ld = mechanics.discretize(lambda x, v, t: v @ M @ v / 2 - f(x), 0.01)
    step, gradient = jax.jit(lambda x, p: advance(Ld, None, x, p, 1)), jax.jit(jax.grad(f))
    for x, p in np.random.default_rng(0).normal(size=(20, 2, 3)):
        result = step(x, p)
        assert (result.iterations, result.failure) == (1, Failure.NONE)
        expected = 0.01 * np.linalg.solve(M, p - 0.005 * gradient(x))
        assert_allclose(result.move, expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize(
    "equations",
    [
        lambda z: z * z,
        lambda z: 1 / z,
        lambda z: z**2,
        lambda z: z.T,
        lambda z: z[::-1],
        lambda z: z @ M,
        lambda z: z + z.sum(),
        lambda z: jax.lax.reshape(z, (3, 3), (1, 0)),
        lambda z: z.astype(int).astype(float),
        lambda z: jnp.where(z > 0, z, 0),
        lambda z: jax.jit(jnp.sin)(z),
        lambda z: jax.lax.fori_loop(0, 2, lambda _, y: y * z, z),
    ],
)
def test_what_is_not_entrywise(equations):
    assert not is_entrywise(equations, M)


def test_leaves_that_mix_are_not_entrywise():
    assert is_entrywise(lambda z: (2 * z[0] + 1, -z[1] / 3), (X, P))
    assert not is_entrywise(lambda z: (z[1], z[0]), (X, P))
    assert not is_entrywise(lambda z: (z[0] + z[1], z[1]), (X, P))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_roots_are_found_to_rounding_error_at_any_scale(dtype):
    # Undamped, Newton's method runs away from the root of arctan.
    solve = jax.jit(lambda root, s: newton.solve(lambda z: jnp.arctan(z / s - root), 0 * root))
    for scale in dtype([1e-12, 1, 1e12]):
        for root in np.random.default_rng(0).normal(0, 5, (10, 2)).astype(dtype):
            found = solve(root, scale)
            assert found.failure == Failure.NONE
            assert_allclose(found.value, scale * root, rtol=8 * np.finfo(dtype).eps)


def test_a_root_that_is_lost_in_the_noise_of_its_equation_is_no_failure():
    solve = jax.jit(lambda c: newton.solve(lambda z: jnp.exp(z) - 1 + z / 10 - c, 0 * c))
    for c in np.geomspace(1e-20, 1e-6, 200):
        found = solve(c)
        assert found.failure == Failure.NONE
        assert_allclose(found.value, c / 1.1, atol=1e-15, rtol=1e-6)


def test_a_jump_across_zero_is_no_root():
    solve = jax.jit(
        lambda jump: newton.solve(lambda z: z + jump * jnp.sign(z - jump / 3), 1 + jump)
    )
    assert [solve(jump).failure for jump in (1.0, 1e-4, 1e-8)] == [Failure.NO_ROOT] * 3


def test_singular_matrices_are_told_from_badly_scaled_ones():
    solve = jax.jit(lambda A, b: newton.solve_affine(lambda z: A @ z - b, b))
    rng = np.random.default_rng(0)
    for _ in range(100):
        B, z, units = rng.normal(size=(30, 29)), rng.normal(size=30), 10 ** rng.uniform(-4, 4, 30)
        assert solve(B @ B.T, B @ B.T @ z).failure == Failure.SINGULAR
        A = units[:, None] * (B @ B.T + np.eye(30)) * units
        assert_allclose(solve(A, A @ (z / units)).value * units, z, atol=1e-9)
