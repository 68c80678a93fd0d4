import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt

X0 = np.array([1.0, -2.0, 0.5])
STEPS = 25
both_forms = pytest.mark.parametrize("nesterov", [False, True])


def gradient(x):
    return np.array([1.0, 0.3, 2.0]) * x + np.tanh(x[::-1])


def by_hand(mu, eta, nesterov):
    """The points x and y after each update, from the recursion as it is printed."""
    x = x_before = y = X0
    xs, ys = [], []
    for k in range(1, STEPS + 1):
        y_next = x - eta(k) * gradient(x)
        x_next = y_next + mu(k) * (y_next - y if nesterov else x - x_before)
        x_before, x, y = x, x_next, y_next
        xs.append(x)
        ys.append(y)
    return np.array(xs), np.array(ys)


def follow(optimizer, x=X0):
    """The parameters and the reported points after each update."""
    state, update, visited = optimizer.init(x), jax.jit(optimizer.update), []
    for _ in range(STEPS):
        updates, state = update(jax.tree.map(gradient, x), state)
        x = optax.apply_updates(x, updates)
        visited.append((x, vopt.eval_params(state, x)))
    return jax.tree.map(lambda *points: np.array(points), *visited)


@both_forms
def test_schedules_against_the_recursion(nesterov):
    mu, eta = lambda k: k / (k + 3), lambda k: 0.1 + 0.2 / k
    xs, ys = by_hand(mu, eta, nesterov)
    points, reported = follow(vopt.momentum(mu, eta, nesterov=nesterov))
    assert_allclose(points, xs, atol=1e-14)
    assert_allclose(reported, ys if nesterov else xs, atol=1e-14)


@both_forms
@pytest.mark.parametrize("rule", ["trapezoid", "half_step"])
def test_lagrangian_against_the_recursion(nesterov, rule):
    a, b, h = lambda t: t**3 + t, lambda t: 1 + t**2, 0.2

    def mass(k):
        mean = a((k + 0.5) * h) if rule == "half_step" else (a(k * h) + a((k + 1) * h)) / 2
        return mean / h**2

    def weight(k):
        return b(k * h) if rule == "trapezoid" else (b((k - 0.5) * h) + b((k + 0.5) * h)) / 2

    xs, _ = by_hand(lambda k: mass(k - 1) / mass(k), lambda k: weight(k) / mass(k), nesterov)
    method = vopt.nesterov if nesterov else vopt.heavy_ball
    assert_allclose(follow(method(a, b, h, rule=rule))[0], xs, atol=1e-13)


@both_forms
def test_constant_coefficients_are_optax_sgd(nesterov):
    expected, _ = follow(optax.sgd(0.1, momentum=0.9, nesterov=nesterov))
    assert_allclose(follow(vopt.momentum(0.9, 0.1, nesterov=nesterov))[0], expected, atol=1e-14)


@both_forms
def test_no_momentum_is_gradient_descent(nesterov):
    expected, _ = follow(optax.sgd(0.1))
    for points in follow(vopt.momentum(0, 0.1, nesterov=nesterov)):
        assert_allclose(points, expected, atol=1e-14)


def test_classic_method_meets_its_bound_where_gradient_descent_does_not():
    curvatures, k = np.geomspace(1e-4, 1, 20), np.arange(1, 501)

    def f(x):
        return jnp.sum(curvatures * x**2) / 2

    def values(mu):
        optimizer = vopt.momentum(mu, 1.0, nesterov=True)
        path = vopt.run(f, np.ones(20), optimizer, 500, record=lambda x, s: vopt.eval_params(s, x))
        return (curvatures * np.asarray(path.records[1:]) ** 2).sum(1) / 2

    bound = 2 * 20 / (k + 1) ** 2  # 2·|x₀ − x*|² / (η·(k + 1)²)
    assert np.all(values(lambda k: k / (k + 3)) <= bound)
    assert values(0.0)[-1] > bound[-1]


def test_a_schedule_may_be_a_table_or_come_from_optax():
    table = np.random.default_rng(0).uniform(0.5, 0.9, STEPS + 1)
    optimizer = vopt.momentum(lambda k: jnp.asarray(table)[k], optax.linear_schedule(0.2, 0.1, 10))
    xs, _ = by_hand(lambda k: table[k], lambda k: 0.2 - 0.01 * min(k, 10), nesterov=False)
    assert_allclose(follow(optimizer)[0], xs, atol=1e-6)


def test_a_power_of_k_does_not_overflow():
    optimizer = vopt.momentum(0.0, lambda k: 1 / k**3)
    state = optimizer.init(0.0)._replace(count=jnp.int32(9_999))
    assert_allclose(optimizer.update(1.0, state)[0], -1e-12, rtol=1e-14)


def test_float32_outlasts_the_overflow_of_a(float32):
    path = vopt.run(lambda x: (x - 2) ** 2, 0.0, vopt.nesterov(jnp.exp, jnp.exp, 0.1), 10_000)
    assert path.status == vopt.Status.MAX_STEPS
    assert_allclose(path.x, 2, rtol=1e-5)


def test_eval_params_inside_chain():
    inner = vopt.momentum(0.8, 0.2, nesterov=True)
    _, reported = follow(optax.chain(optax.scale(0.5), optax.chain(inner)))
    assert_allclose(reported, by_hand(lambda k: 0.8, lambda k: 0.1, True)[1], atol=1e-14)


def test_eval_params_gives_each_part_of_a_partition_its_own_point():
    methods = {
        "fast": vopt.momentum(0.8, 0.1, nesterov=True),
        "slow": vopt.momentum(0.5, 0.1, nesterov=True),
        "ball": vopt.momentum(0.8, 0.1),
    }
    optimizer = optax.partition(methods, {name: name for name in methods})
    _, reported = follow(optimizer, {"fast": X0, "slow": [X0, None], "ball": X0})
    assert_allclose(reported["fast"], by_hand(lambda k: 0.8, lambda k: 0.1, True)[1], atol=1e-14)
    assert_allclose(reported["slow"][0], by_hand(lambda k: 0.5, lambda k: 0.1, True)[1], atol=1e-14)
    assert_allclose(reported["ball"], by_hand(lambda k: 0.8, lambda k: 0.1, False)[0], atol=1e-14)


def test_eval_params_is_x_at_rest_and_for_other_optimisers():
    for optimizer in [vopt.momentum(0.9, 0.1, nesterov=True), optax.adam(0.1)]:
        assert_allclose(vopt.eval_params(optimizer.init(X0), X0), X0, rtol=0)


@pytest.mark.parametrize("method", [vopt.heavy_ball, vopt.nesterov])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"h": 0.0}, ValueError, "h must be positive and finite"),
        ({"h": -0.1}, ValueError, "h must be positive and finite"),
        ({"h": None}, TypeError, "h must be a real number"),
        ({"rule": "simpson"}, ValueError, "rule must be one of 'trapezoid', 'half_step'"),
        ({"a": lambda t: 1 - t}, ValueError, r"a\(t\) is a mass and must be positive"),
        ({"a": math.exp}, TypeError, r"cannot trace a\(t\).*jax.numpy"),
        ({"b": np.exp}, TypeError, r"cannot trace b\(t\).*jax.numpy"),
        ({"b": 1.0}, TypeError, "b must be a function of t"),
    ],
)
def test_bad_lagrangian(method, change, error, message):
    with pytest.raises(error, match=message):
        method(**{"a": jnp.exp, "b": jnp.exp, "h": 0.1} | change)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"eta": -0.1}, ValueError, "eta must be finite and at least 0"),
        ({"mu": 0.9j}, TypeError, "mu must be a real number"),
        ({"mu": lambda k: math.exp(-1 / k)}, TypeError, r"cannot trace mu\(k\)"),
        ({"eta": lambda k: 0.1 if k < 9 else 0.0}, TypeError, r"cannot trace eta\(k\).*jnp.where"),
        ({"eta": lambda k: jnp.ones(2)}, TypeError, r"eta\(k\) must return a real scalar"),
        ({"nesterov": "no"}, TypeError, "nesterov must be True or False"),
    ],
)
def test_bad_coefficients(change, error, message):
    with pytest.raises(error, match=message):
        vopt.momentum(**{"mu": 0.9, "eta": 0.1} | change)
