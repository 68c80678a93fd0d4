import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt

CURVATURES = np.array([0.05, 0.4, 1.0, 3.0])
X0 = np.array([2.0, -1.0, 1.5, 0.5])
NESTEROV = vopt.momentum(lambda k: k / (k + 3), 0.2, nesterov=True)


def f(x):
    return (CURVATURES * x**2).sum() / 2


def by_hand(scheme, steps):
    """Restarted Nesterov in its two-sequence form: the points x, the last y, and the restarts."""
    xs, y, k, restarts = [X0], X0, 1, 0
    for _ in range(steps):
        x = xs[-1]
        if k == 1:
            due = False
        elif scheme == "gradient":
            due = (CURVATURES * x) @ (x - xs[-2]) > 0
        elif scheme == "function":
            due = f(x) > f(xs[-2])
        elif scheme == "speed":
            due = k > 10 and np.linalg.norm(x - xs[-2]) < np.linalg.norm(xs[-2] - xs[-3])
        else:
            due = k > scheme
        if due:
            y, k, restarts = x, 1, restarts + 1
        y, before = x - 0.2 * CURVATURES * x, y
        xs.append(y + k / (k + 3) * (y - before))
        k += 1
    return np.array(xs), y, restarts


@pytest.mark.parametrize("scheme", ["gradient", "function", "speed", 7])
def test_follows_a_numpy_loop(scheme):
    xs, y, restarts = by_hand(scheme, 120)
    path = vopt.run(f, X0, vopt.restart(NESTEROV, scheme), 120)
    assert path.state.restarts == restarts > 1
    assert_allclose(path.points, xs, atol=1e-12)
    assert_allclose(vopt.eval_params(path.state, path.x), y, atol=1e-12)


@pytest.mark.parametrize(
    "inner",
    [
        optax.adam(0.1),
        vopt.wwj(2, 0.5),
        pytest.param(vopt.wwj(3, 0.5), marks=pytest.mark.slow),
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
    ],
)
def test_a_restart_is_a_new_run(inner):
    first = vopt.run(f, X0, inner, 3)
    second = vopt.run(f, first.x, inner, 3)
    both = vopt.run(f, X0, vopt.restart(inner, 3), 6)
    chex.assert_trees_all_close((both.x, both.state.inner), (second.x, second.state), atol=1e-12)


@pytest.mark.parametrize("scheme", ["gradient", "function", "speed", 1])
def test_evaluates_nothing_and_needs_no_params(scheme):
    optimizer = vopt.restart(NESTEROV, scheme)
    calls = []
    update = jax.jit(lambda g, s: optimizer.update(g, s, value=1.0, value_fn=calls.append))
    move, state = update(X0, optimizer.init(X0))
    assert_allclose(move, -0.2 * 1.25 * X0)
    assert (calls, state.restarts) == ([], 0)


@pytest.mark.slow
def test_each_run_of_a_batch_restarts_by_itself():
    def final(period):
        path = vopt.run(f, X0, vopt.restart(NESTEROV, period), 30)
        return path.x, path.state.restarts

    periods = [1, 4, 11, 30]
    xs, restarts = jax.vmap(final)(jnp.array(periods))
    assert restarts.tolist() == [29, 7, 2, 0]
    assert_allclose(xs, [by_hand(period, 30)[0][-1] for period in periods], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gradient", "function", "speed"])
def test_vmap_over_starts(scheme):
    optimizer = vopt.restart(NESTEROV, scheme)
    starts = np.random.default_rng(0).normal(size=(4, 4)) * np.tri(4).T
    paths = jax.vmap(lambda x0: vopt.run(f, x0, optimizer, 60))(starts)
    alone = [vopt.run(f, x0, optimizer, 60) for x0 in starts]
    assert paths.state.restarts.tolist() == [path.state.restarts for path in alone]
    assert_allclose(paths.x, [path.x for path in alone], atol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "error"),
    [
        ("slope", ValueError),
        (0, ValueError),
        (2.5, ValueError),
        (None, TypeError),
        (True, TypeError),
    ],
)
def test_a_bad_scheme_gets_the_choices(scheme, error):
    with pytest.raises(error, match="scheme must be one of 'gradient', 'function', 'speed', or"):
        vopt.restart(NESTEROV, scheme)


def test_what_is_missing_is_named():
    with pytest.raises(TypeError, match="optimizer must be an optax transform"):
        vopt.restart(vopt.nesterov)
    optimizer = vopt.restart(NESTEROV, "function")
    with pytest.raises(ValueError, match='scheme="function" needs value'):
        optimizer.update(X0, optimizer.init(X0), X0)
