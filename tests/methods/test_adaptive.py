import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import vopt
from vopt.methods import line_search

ADAPTIVE = vopt.adaptive_momentum()
rosenbrock = vopt.problems.rosenbrock().f
update = jax.jit(ADAPTIVE.update)


def trace(value_and_grad, x, steps):
    """The points, gradients and states of a plain loop, which has no value_fn to offer."""
    xs, grads, states = [x], [], [ADAPTIVE.init(x)]
    for _ in range(steps):
        value, grad = value_and_grad(xs[-1])
        move, state = update(grad, states[-1], xs[-1], value=value)
        xs.append(xs[-1] + np.asarray(move))
        grads.append(grad)
        states.append(state)
    return np.array(xs), np.array(grads), states[1:]


def valley(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def coefficients(states):
    return np.array([(state.mu, state.eta) for state in states]).T


@pytest.mark.parametrize("seed", range(5))
def test_every_update_is_heavy_ball_with_the_reported_coefficients(seed):
    xs, grads, states = trace(valley, np.random.default_rng(seed).normal(size=6), 100)
    mu, eta = coefficients(states)
    moves = np.diff(xs, axis=0, prepend=xs[:1])
    assert_allclose(moves[1:], mu[:, None] * moves[:-1] - eta[:, None] * grads, atol=1e-9)
    assert (eta >= 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_accepts_the_points_of_conjugate_gradients_on_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    root, b, x0 = rng.normal(size=(9, 6)), rng.normal(size=6), rng.normal(size=6)
    A, expected = root.T @ root, []
    scipy.sparse.linalg.cg(A, b, x0, rtol=1e-10, callback=lambda x: expected.append(x.copy()))
    xs, _, states = trace(lambda x: (x @ A @ x / 2 - b @ x, A @ x - b), x0, 25)
    accepted = xs[:-1][coefficients(states)[1] > 0]
    assert_allclose(accepted[1:7], expected[:6], atol=1e-6)


@pytest.mark.slow
def test_a_run_solves_the_equations_of_its_discrete_lagrangian():
    curvatures = np.geomspace(1, 50, 6)
    xs, _, states = trace(lambda x: (curvatures @ x**2 / 2, curvatures * x), np.ones(6), 10)
    mu, eta = map(jnp.asarray, coefficients(states))
    mu = mu.at[0].set(1)  # from rest, any first μ does the same
    Ld, _ = vopt.discrete_lagrangian(
        lambda x: curvatures @ x**2 / 2, lambda k: mu[k - 1], lambda k: eta[k - 1], 9
    )

    def momenta(before, x, after, k):
        return jax.grad(Ld, 1)(before, x, k - 1), -jax.grad(Ld, 0)(x, after, k)

    arriving, leaving = jax.jit(jax.vmap(momenta))(xs[:8], xs[1:9], xs[2:10], jnp.arange(2, 10))
    assert_allclose(arriving, leaving, rtol=1e-7)


@pytest.mark.parametrize(("of_f", "of_x"), [(2.0**300, 1), (2.0**-600, 1), (1, 2.0**40)])
def test_units_change_nothing(of_f, of_x):
    def scaled(x):
        value, grad = valley(x / of_x)
        return of_f * value, of_f / of_x * grad

    x0 = np.linspace(-1, 2, 6)
    assert_allclose(trace(scaled, of_x * x0, 40)[0] / of_x, trace(valley, x0, 40)[0], atol=1e-8)


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e6])
def test_reported_values_never_rise_at_a_wall(outside):
    def walled(x):
        return valley(x) if x.max() < 0.8 else (outside, np.full(6, outside))

    xs, _, states = trace(walled, np.zeros(6), 300)
    values = [
        walled(np.asarray(vopt.eval_params(s, x)))[0] for s, x in zip(states, xs, strict=False)
    ]
    assert xs.max() > 0.8
    assert np.diff(values).max() < 1e-9
    assert values[-1] < values[0] - 0.5
    assert all(np.isfinite(leaf).all() for state in states for leaf in jax.tree.leaves(state))


def test_stays_at_a_minimum():
    assert (trace(valley, np.ones(6), 5)[0] == 1).all()
    assert_allclose(trace(valley, np.zeros(6), 1000)[0][-200:], 1, atol=1e-12)


def test_holds_three_vectors():
    assert sum(leaf.ndim for leaf in jax.tree.leaves(ADAPTIVE.init(np.ones(6)))) == 3


@pytest.mark.parametrize("t", [0.2, 3.0])
def test_the_search_finds_a_cubics_minimum_from_either_side(t):
    trial = line_search.Trial(*jnp.array([t, t**3 / 3 - t, t**2 - 1]))
    assert_allclose(line_search.refine(line_search.begin(float), trial).t, 1)


@pytest.mark.slow
def test_a_run_has_finite_derivatives():
    slope = jax.grad(lambda x0: vopt.run(rosenbrock, x0, ADAPTIVE, 10).x.sum())(jnp.zeros(3))
    assert np.isfinite(slope).all()
    assert slope.any()


def test_what_is_missing_is_named():
    x, state = np.ones(2), ADAPTIVE.init(np.ones(2))
    with pytest.raises(ValueError, match="adaptive_momentum needs params"):
        ADAPTIVE.update(x, state, value=1.0)
    with pytest.raises(ValueError, match="adaptive_momentum needs value"):
        ADAPTIVE.update(x, state, x)
    with pytest.raises(TypeError, match="must return a real scalar"):
        ADAPTIVE.update(x, state, x, value=x)
