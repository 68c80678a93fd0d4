"""Stopping early, the reported curve, and schedules."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status, geometry

CREEP = vopt.momentum(0, 1.0)  # on f = −x, it is at k after k updates


def until_reaching(goal, steps=1500, f=lambda x: -x, **options):
    return vopt.run(f, 0.0, CREEP, steps, until=lambda x, value, grad: x >= goal, **options)


@pytest.mark.parametrize("every", [1, 7, 1100])
def test_until_ends_at_the_first_point_where_it_holds(every):
    goals = np.array([0.0, 1, 699.5, 1499, 1500, 1501])
    batch = jax.vmap(lambda goal: until_reaching(goal, every=every))(goals)
    for i, goal in enumerate(goals):
        for path in until_reaching(goal, every=every), jax.tree.map(lambda x, i=i: x[i], batch):
            end = min(np.ceil(goal), 1500)
            assert path.status == (Status.CONVERGED if goal <= 1500 else Status.MAX_STEPS)
            assert path.x == path.steps == path.state.count == end
            assert_allclose(path.points, np.where(path.k <= end, path.k, np.nan))
            assert_allclose(path.values, -path.points)


def test_the_steps_after_until_are_not_taken():
    calls = []

    def f(x):
        jax.debug.callback(calls.append, x)
        return -x

    def go(goal):
        return until_reaching(goal, 10**8, f, every=10**8).x

    assert go(5.0) == jax.jit(go)(5.0) == 5
    assert jax.vmap(go)(jnp.array([2.0, 5.0])).tolist() == [2, 5]
    jax.effects_barrier()
    assert len(calls) < 60


def test_until_does_not_hide_a_divergence_or_a_derivative():
    def go(rate):
        options = {"until": lambda x, value, grad: ~(jnp.abs(grad) > 1e-3)}
        return vopt.run(
            lambda x: x**2 / 2 + 0 * jnp.sqrt(9 - x * x), 1.0, vopt.momentum(0, rate), 99, **options
        )

    assert go(3.0).status == jax.jit(go)(3.0).status == Status.DIVERGED
    assert_allclose(jax.grad(lambda rate: go(rate).x)(0.5), -10 * 0.5**9)


def smooth(x):
    return jnp.sum((x["u"] - jnp.array([2.0, 0.1])) ** 2) + (x["v"] - 1) ** 2


def fista(weight=0.5):
    return vopt.momentum(0.8, 0.1, nesterov=True, prox=geometry.l1(weight))


LASSOS = {
    "plain": (fista, 1),
    "wrapped": (lambda: optax.apply_if_finite(optax.chain(vopt.restart(fista())), 1), 1),
    "injected": (lambda: optax.inject_hyperparams(fista)(0.5), 1),
    "adaptive": (lambda: vopt.adaptive_momentum(prox=geometry.l1(0.5)), 1),
    "part": (lambda: optax.partition({0: fista(), 1: optax.sgd(0.1)}, {"u": 0, "v": 1}), 0),
}


@pytest.mark.parametrize("name", LASSOS)
def test_reported_values_are_the_objective_at_the_reported_points(name):
    (build, on_v), x0 = LASSOS[name], {"u": jnp.ones(2), "v": 3.0}
    options = {"reported": True, "every": 1 + on_v, "has_aux": True}
    record = lambda x, state: vopt.eval_params(state, x)  # noqa: E731
    path = vopt.run(lambda x: (smooth(x), x["v"]), x0, build(), 200, record=record, **options)
    jax.tree.map(assert_allclose, (path.points, path.aux), (path.records, path.records["v"]))
    sizes = np.abs(path.points["u"]).sum(1) + on_v * np.abs(path.points["v"])
    assert_allclose(path.values, jax.vmap(smooth)(path.points) + sizes / 2)
    assert_allclose(path.values[-1], 0.9375 + 0.01 + on_v * 0.4375)


def test_a_start_with_an_infinite_penalty_is_no_divergence():
    positive = geometry.penalty(lambda x: jnp.where(x < 0, jnp.inf, 0), lambda x, _: x.clip(0))
    optimizer = vopt.momentum(0, 0.5, prox=positive)
    path = vopt.run(lambda x: (x - 1) ** 2, -1.0, optimizer, 2, reported=True)
    assert (path.status, path.values.tolist()) == (Status.MAX_STEPS, [np.inf, 0, 0])


CUBE = dict(zip("ab", vopt.potential_dilation(3), strict=True))
WARMED_UP = {
    "nesterov": (vopt.nesterov, {"a": jnp.exp, "b": jnp.exp}),
    "heavy_ball": (vopt.heavy_ball, CUBE),
    "wwj": (vopt.wwj, {"p": 3}),
    "bregman": (
        vopt.bregman,
        {
            "alpha": lambda t: jnp.log(2 / t),
            "beta": lambda t: 2 * jnp.log(t),
            "mirror": geometry.euclidean(),
        },
    ),
}


@pytest.mark.parametrize("name", WARMED_UP)
@pytest.mark.usefixtures("float32")
def test_h_can_warm_up_from_zero(name):
    method, static = WARMED_UP[name]
    h = optax.linear_schedule(0.0, 0.3, 10)
    optimizer = optax.inject_hyperparams(method, static_args=tuple(static))(**static, h=h)
    path = vopt.run(lambda x: (x - 2) ** 2, 0.0, optimizer, 2000, state=optimizer.init(0.0))
    assert_allclose([path.points[1], path.x], [0, 2], atol=1e-3)


@pytest.mark.parametrize("static", [(), ("prox",)])
def test_a_prox_goes_through_inject_hyperparams(static):
    injected = optax.inject_hyperparams(vopt.nesterov, static_args=("a", "b", *static))
    optimizer = injected(jnp.exp, jnp.exp, optax.linear_schedule(0.0, 0.3, 10), prox=geometry.l1(1))
    path = vopt.run(lambda x: (x - 2) ** 2, 0.0, optimizer, 300, reported=True)
    assert_allclose([path.x, path.values[-1]], [1.5, 1.75])
    found = vopt.minimize(lambda x: (x - 2) ** 2, 0.0, optimizer=optimizer, prox=geometry.l1(1))
    assert_allclose(found.x, 1.5, rtol=1e-6)


def test_the_penalty_is_found_inside_multi_steps_and_counted_once():
    def final(optimizer):
        return vopt.run(lambda x: (x - 2) ** 2 / 2, 0.0, optimizer, 300, reported=True).values[-1]

    inner = vopt.nesterov(jnp.exp, jnp.exp, 0.2, prox=vopt.geometry.l1(0.5))
    assert_allclose(final(optax.MultiSteps(inner, 1)), 0.5**2 / 2 + 0.5 * 1.5)
    with pytest.raises(ValueError, match="MultiSteps outermost"):
        final(optax.chain(optax.MultiSteps(inner, 1)))
