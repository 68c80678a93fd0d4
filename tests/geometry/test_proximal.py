import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vopt
from vopt import geometry

PENALTIES = {
    "l1": (geometry.l1(0.7), lambda x: 0.7 * np.abs(x).sum()),
    "elastic": (geometry.elastic_net(0.7, 2), lambda x: 0.7 * np.abs(x).sum() + np.vdot(x, x).real),
    "rows": (geometry.group_l1(3), lambda x: 3 * np.linalg.norm(x, axis=1).sum()),
    "leaf": (geometry.group_l1(3, axis=None), lambda x: 3 * np.linalg.norm(x)),
    "nuclear": (geometry.nuclear_norm(3), lambda x: 3 * np.linalg.norm(x, "nuc")),
}
A, B = np.random.default_rng(0).normal(size=(8, 5)) / 3, np.arange(8.0) - 3


def squares(x):
    return jnp.sum((A @ x - B) ** 2) / 2


def soft(x, by):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0)


@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("name", PENALTIES)
def test_no_nearby_point_beats_the_proximal_one(name, unit):
    (prox, r), random = PENALTIES[name], np.random.default_rng(1)
    x, *nudges = random.normal(size=(201, 4, 3)) + unit * random.normal(size=(201, 4, 3))
    y = np.asarray(jax.jit(prox)(x, 0.5))

    def cost(y):
        return r(y) + np.linalg.norm(y - x) ** 2

    assert all(cost(y) <= cost(y + size * nudge) for nudge in nudges for size in (1e-5, -1e-2))
    assert_allclose(jax.jit(lambda y: prox.penalty({"a": y, "b": y}))(y), 2 * r(y))


@pytest.mark.parametrize(("shape", "unit"), [((5, 4), 0), ((4, 6), 1j)])
def test_the_nuclear_norm_has_a_derivative_where_singular_values_repeat(shape, unit):
    random = np.random.default_rng(2)
    seed, dx = random.normal(size=(2, *shape)) + unit * random.normal(size=(2, *shape))
    left, _, right = np.linalg.svd(seed, full_matrices=False)
    x = np.stack([np.eye(*shape) * 2, left * [3, 3, 0, 0] @ right, seed])

    @jax.jit
    def along(t):
        return geometry.nuclear_norm(1 + t)(x + t * dx[None], 1.0)

    slope = jax.jit(lambda t: jax.jvp(along, (t,), (1.0,))[1])(0.0)
    assert_allclose(slope, (along(1e-6) - along(-1e-6)) / 2e-6, atol=1e-7)


def test_a_box_takes_numbers_arrays_and_pytrees():
    x = {"u": jnp.array([-3.0, 3.0], jnp.float32), "v": jnp.array(9.0)}
    found = geometry.box(-1, {"u": [0, np.inf], "v": 2})(x, 1.0)
    assert (found["u"].tolist(), found["u"].dtype, found["v"]) == ([-1, 3], jnp.float32, 2)
    assert np.isnan(jax.jit(lambda low: geometry.box(low, 0)(1.0, 1.0))(2.0))


def test_nesterov_with_a_prox_is_fista():
    t = [1.0]
    for _ in range(30):
        t.append((1 + np.sqrt(1 + 4 * t[-1] ** 2)) / 2)
    x = y = np.ones(5)
    for k in range(30):
        y, before = soft(x - 0.3 * A.T @ (A @ x - B), 0.3 * 1.5), y
        x = y + (t[k] - 1) / t[k + 1] * (y - before)
    t = jnp.array(t)
    fista = vopt.momentum(
        lambda k: (t[k - 1] - 1) / t[k], 0.3, nesterov=True, prox=geometry.l1(1.5)
    )
    path = vopt.run(squares, np.ones(5), fista, 30)
    assert_allclose(path.x, x, atol=1e-13)
    assert (y == 0).any()
    assert_allclose(vopt.eval_params(path.state, path.x), y, rtol=1e-12)  # zeros are exact


def test_heavy_ball_with_a_prox_matches_a_loop():
    x = before = np.zeros(5)
    for _ in range(30):
        x, before = np.clip(x - 0.3 * A.T @ (A @ x - B) + 0.6 * (x - before), -0.7, 0.3), x
    optimizer = vopt.momentum(0.6, 0.3, prox=lambda x, step: x.clip(-0.7, 0.3))
    path = vopt.run(squares, np.zeros(5), optimizer, 30)
    assert_allclose(path.x, x)
    assert -0.7 <= path.state.point.min() < path.state.point.max() <= 0.3


@pytest.mark.parametrize("radius", [1.0, 2.0])
def test_optax_projections_are_not_given_the_step(radius):
    simplex = optax.projections.projection_simplex
    prox = simplex if radius == 1 else functools.partial(simplex, scale=radius)
    path = vopt.run(squares, np.zeros(5), vopt.nesterov(jnp.exp, jnp.exp, 0.3, prox=prox), 5)
    assert_allclose(vopt.eval_params(path.state, path.x).sum(), radius)


def test_optax_projections_take_float32_beside_float64():
    optimizer = vopt.momentum(0.0, 0.3, prox=optax.projections.projection_l1_ball)
    x = vopt.run(squares, np.ones(5, np.float32), optimizer, 5).x
    assert (x.dtype, np.abs(x).sum()) == (np.float32, pytest.approx(1))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gradient", "function", "speed"])
def test_restart_goes_by_the_gradient_mapping(scheme):
    scales, target = np.geomspace(0.01, 1, 6), np.array([300, -50, 0.1, 9, 0.2, -3])
    answer = soft(target, 1 / scales)

    def error(optimizer):
        path = vopt.run(lambda x: scales @ (x - target) ** 2 / 2, np.zeros(6), optimizer, 600)
        return np.abs(vopt.eval_params(path.state, path.x) - answer).max()

    fista = vopt.nesterov(*vopt.potential_dilation(3), 0.9, prox=geometry.l1(1.0))
    assert error(vopt.restart(fista, scheme)) < 1e-3 * error(fista)


def test_a_sweep_reaches_the_weight():
    def solution(weight):
        optimizer = vopt.momentum(0.3, 0.5, nesterov=True, prox=geometry.l1(weight))
        path = vopt.run(lambda x: (x - 1) ** 2 / 2, 0.0, optimizer, 100)
        return vopt.eval_params(path.state, path.x)

    assert_array_equal(vopt.sweep(solution, {"weight": [0.25, 0.5, 2]}).round(12), [0.75, 0.5, 0])


def start(prox):
    return vopt.run(squares, np.zeros(5), vopt.momentum(0.5, 0.1, prox=prox), 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: geometry.box(1, 0), ValueError, "box is empty"),
        (lambda: geometry.box([0, np.nan], 1), ValueError, "box is empty"),
        (lambda: geometry.box(np.inf, np.inf), ValueError, "box is empty"),
        (lambda: geometry.box([0, 0], [1, 1, 1]), ValueError, "matching shapes"),
        (lambda: geometry.box("0", 1), TypeError, "real numbers"),
        (lambda: geometry.l1(-1), ValueError, "^weight must be"),
        (lambda: geometry.elastic_net(1, -1), ValueError, "^l2 must be"),
        (lambda: start(geometry.box([0, 0], 1)), ValueError, "do not fit x"),
        (lambda: start(geometry.nuclear_norm(1)), ValueError, "needs matrices"),
        (lambda: start(geometry.group_l1(1, axis=1)), ValueError, "axis=1"),
        (lambda: start(lambda x, step: x[1:]), ValueError, "shaped like x"),
        (lambda: start(lambda x: x), TypeError, r"prox must be a function of \(x, step\)"),
        (
            lambda: start(functools.partial(optax.projections.projection_box, 0, 1)),
            TypeError,
            "by keyword",
        ),
        (lambda: start(lambda x, value=1.0: x), TypeError, "may be a radius.*Wrap it"),
        (lambda: start(lambda x, hyperparams: x), TypeError, "may be a radius.*Wrap it"),
        (lambda: geometry.l1([1.0, -1.0]), ValueError, "weight must be"),
        (lambda: geometry.l1([1.0, 1.0])(jnp.ones(3), 1.0), ValueError, "does not fit"),
        (lambda: geometry.l1({"u": 1.0})({"v": 1.0}, 1.0), ValueError, "structure of x"),
        (lambda: start(geometry.l1), TypeError, r"prox must be a function of \(x, step\)"),
        (lambda: start(geometry.sphere()), TypeError, "prox must be"),
        (lambda: vopt.momentum(0, 1, prox=geometry.l1(1)).update(1.0, None), ValueError, "params"),
        (
            lambda: vopt.momentum(0, 1, prox=geometry.l1(1), manifold=geometry.sphere()),
            ValueError,
            "together are not supported",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_each_entry_or_group_may_have_its_own_weight():
    x = {"w": jnp.array([[3.0, 4.0], [-6.0, 8.0]]), "b": jnp.array(2.0)}
    by_entry = geometry.l1({"w": [1.0, 5.0], "b": 0.0})
    assert_allclose(by_entry(x, 1.0)["w"], [[2, 0], [-5, 3]])
    assert (by_entry(x, 1.0)["b"], by_entry.penalty(x)) == (2, 69)
    assert_allclose(geometry.elastic_net([1, 2], [0, 1])([3.0, 4.0], 1.0), [2, 1])
    by_row = geometry.group_l1([5.0, 0.0])
    assert_allclose(by_row(x["w"], 0.5), [[1.5, 2], [-6, 8]])
    assert by_row.penalty(x["w"]) == 25
