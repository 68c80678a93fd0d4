import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vopt

ROSENBROCK = vopt.problems.rosenbrock(6)


def test_the_three_sequences_of_a_plain_loop():
    h, D, N, p = 0.05, 0.02, 3.0, 3
    x = z = np.zeros(6)
    for k in range(1, 31):
        g, H = scipy.optimize.rosen_der(x), scipy.optimize.rosen_hess(x)

        def step(radius, g=g, H=H):
            return np.linalg.solve(H + N / h**p * radius * np.eye(6), -g)

        radius = scipy.optimize.brentq(lambda r: np.linalg.norm(step(r)) - r, 1e-4, 1, xtol=1e-16)
        y = x + step(radius)
        z = z - D / p * k ** (p - 1) * h**p * scipy.optimize.rosen_der(y)
        x = (p * z + k * y) / (k + p)
    path = vopt.run(ROSENBROCK.f, ROSENBROCK.x0, vopt.wwj(p, h, D=D, N=N), 30)
    np.testing.assert_allclose(path.x, x, atol=1e-12)
    np.testing.assert_allclose(vopt.eval_params(path.state, path.x), y, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("p", [3, 4])
def test_both_solvers_follow_one_path_on_a_pytree(p):
    def f(x):
        return ROSENBROCK.f(jnp.append(x["head"], x["tail"].ravel()))

    x0 = {"head": jnp.zeros(2), "tail": jnp.zeros((2, 2)), "none": None}
    dense, free = (
        vopt.run(f, x0, vopt.wwj(p, 0.05, solver=solver), 300)
        for solver in ("dense", "matrix_free")
    )
    np.testing.assert_allclose(free.values, dense.values, rtol=1e-7, atol=1e-12)
    assert dense.values[-1] < dense.values[0] / 10
    assert dense.state.unsolved == free.state.unsolved == 0


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
def test_it_leaves_a_saddle_on_which_nesterov_stays(solver):
    def f(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    stuck = vopt.run(f, [1.0, 0.0], vopt.nesterov(jnp.exp, jnp.exp, 0.2), 300)
    free = vopt.run(f, [1.0, 0.0], vopt.wwj(3, 0.2, solver=solver), 300)
    assert stuck.values[-1] == pytest.approx(1)
    assert free.values[-1] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("p", "solver"), [(3, "dense"), (3, "matrix_free"), (4, "dense")])
def test_gradients_agree_with_finite_differences(p, solver):
    @jax.jit
    def final(theta):
        optimizer = vopt.wwj(p, theta[0], D=theta[1], solver=solver)
        return vopt.run(vopt.problems.yatf().f, theta[2:], optimizer, 15).values[-1]

    theta = np.array([0.3, 0.02, -0.25, 0.35])
    expected = [(final(theta + step) - final(theta - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(final)(theta), expected, rtol=1e-6, atol=1e-9)


def test_gradients_are_finite_at_a_minimum():
    def final(h):
        return vopt.run(lambda x: jnp.sum(x**2), jnp.zeros(2), vopt.wwj(3, h), 3).x.sum()

    assert jax.grad(final)(0.1) == 0


@pytest.mark.slow
def test_a_sweep_over_h_and_D_equals_single_runs():
    def final(h, D):
        return vopt.run(ROSENBROCK.f, ROSENBROCK.x0, vopt.wwj(3, h, D=D), 20).x

    table = vopt.sweep(final, {"h": [0.02, 0.05, 0.1], "D": [0.01, 0.03]}, block=3)
    np.testing.assert_allclose(table[2, 0], final(0.1, 0.01), atol=1e-12)


def test_value_fn_gets_the_extra_arguments_that_it_names():
    optimizer, x = vopt.wwj(2, 0.5), jnp.array(1.0)

    def f(x, scale):
        return scale * x**2 / 2

    move, _ = optimizer.update(x, optimizer.init(x), x, value_fn=f, scale=1.0, other=3)
    assert x + move == pytest.approx(0.940104166667)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 1}, "p must be a whole number, at least 2"),
        ({"p": 2.5}, "p must be a whole number"),
        ({"h": 0.0}, "h must be positive"),
        ({"D": -1.0}, "D must be positive"),
        ({"N": 1.0}, "N must be above 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        vopt.wwj(**{"p": 3, "h": 0.1, **arguments})


def test_update_says_what_it_lacks():
    optimizer, x = vopt.wwj(3, 0.1), jnp.ones(2)
    with pytest.raises(ValueError, match=r"wwj needs params. Call update\("):
        optimizer.update(x, optimizer.init(x), value_fn=jnp.sum)
    with pytest.raises(ValueError, match=r"wwj needs value_fn. Call update\("):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(TypeError, match="value_fn must return a real scalar"):
        optimizer.update(x, optimizer.init(x), x, value_fn=jnp.sin)
