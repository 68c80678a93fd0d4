"""Objectives beyond the textbook: with metrics, of models, and through simulations."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import vopt
from vopt import Status


def test_a_solution_holds_aux_and_the_gradient_at_its_point():
    def f(x, c):
        return (x - c) ** 4 + (x - c) ** 2, {"r": x - c, "x": x}

    for steps in 1, 1000:
        found = vopt.minimize(f, 0.0, args=(2.0,), has_aux=True, max_steps=steps)
        r = found.x - 2
        assert_allclose([found.aux["r"], found.gradient], [r, 4 * r**3 + 2 * r], atol=1e-14)
    slope = jax.grad(lambda c: vopt.minimize(f, 0.0, args=(c,), has_aux=True).aux["x"])(2.0)
    assert_allclose(slope, 1)
    with pytest.raises(TypeError, match="has_aux=True"):
        vopt.minimize(f, 0.0, args=(2.0,))


def test_what_is_not_a_number_rides_along():
    riders = {"act": jnp.tanh, "name": "net", "key": jax.random.key(1), "flag": True}
    riders |= {"raw": jax.random.PRNGKey(1), "mask": np.array([True, False])}

    def f(model, how):
        assert (model["name"], model["flag"], how) == ("net", True, "mean")
        noise = jax.random.normal(model["key"]) - jax.random.normal(model["raw"])
        return jnp.sum((model["act"](model["w"]) - 0.5 * model["mask"] + noise) ** 2)

    start, optimizer = riders | {"w": [0, 1]}, vopt.nesterov(jnp.exp, jnp.exp, 0.3)
    path = vopt.run(f, start, optimizer, 300, args=("mean",), record=lambda x, _: x["act"](x["w"]))
    found = vopt.minimize(f, start, args=("mean",))
    again = vopt.run(f, path.x, optimizer, 1, args=("mean",), state=path.state)
    for end in path.x, found.x, again.x, vopt.eval_params(path.state, path.x):
        assert all(end[name] is rider for name, rider in riders.items())
        assert_allclose(end["w"], [np.arctanh(0.5), 0], atol=1e-6)
    assert path.points["w"].shape == path.records.shape == (301, 2)
    assert len(vopt.plot.paths(path).lines) == 1


def test_an_equinox_network_is_a_start_for_every_driver():
    inputs = jnp.linspace(-1, 1, 9)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs / 2) ** 2)

    def trained(key):
        model = eqx.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=key)
        return vopt.run(loss, model, vopt.nesterov(jnp.exp, jnp.exp, 0.3), 300).x

    keys = jax.random.split(jax.random.key(0), 2)
    model, models = trained(keys[0]), vopt.sweep(trained, {"key": keys})
    assert loss(vopt.minimize(loss, model, max_steps=50).x) < loss(model) < 1e-3
    assert models.activation is jnp.tanh
    assert_allclose(eqx.filter_vmap(loss)(models)[0], loss(model), rtol=1e-6)


def root(x):
    return jax.lax.while_loop(lambda y: abs(y * y - x) > 1e-14 * x, lambda y: (y + x / y) / 2, 1.0)


def forward_only(x, c=2.0):
    return (root(x) - c) ** 2


def test_a_while_loop_is_minimised_and_differentiated_both_ways():
    def solution(c):
        return vopt.minimize(forward_only, 2.0, args=(c,)).x  # c²

    found = solution(2.0), jax.grad(solution)(2.0), jax.jacfwd(solution)(2.0)
    assert_allclose(found, [4, 4, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer", [vopt.nesterov(jnp.exp, jnp.exp, 1.0), vopt.wwj(3, 1.0), optax.lbfgs()]
)
def test_a_while_loop_runs_as_its_closed_form_does(optimizer):
    path = vopt.run(lambda x: (forward_only(x), root(x)), 2.0, optimizer, 4, has_aux=True)
    expected = vopt.run(lambda x: (jnp.sqrt(x) - 2) ** 2, 2.0, optimizer, 4)
    assert_allclose([path.points, path.aux**2], [expected.points] * 2, rtol=1e-9)


def test_complex_unknowns_in_forward_mode():
    found = vopt.minimize(lambda z: forward_only(z.real) + (z.imag - 1) ** 2, 2 + 0j)
    assert_allclose(found.x, 4 + 1j, rtol=1e-6)


TIMES = np.linspace(0, 1, 4)


def by_odeint(k):
    return odeint(lambda y, t, k: -k * y, 1.0, TIMES, k)


def by_diffrax(adjoint):
    def solve(k):
        term, at = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.01, 1.0, k, saveat=at, adjoint=adjoint, max_steps=128
        ).ys

    return solve


def misfit(solve, c):
    return lambda k: jnp.sum((solve(k) - jnp.exp(-c * TIMES)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve", [by_odeint, by_diffrax(diffrax.ForwardMode())], ids=["odeint", "diffrax"]
)
def test_the_fit_of_an_ode_has_a_derivative(solve):
    found = jax.value_and_grad(lambda c: vopt.minimize(misfit(solve, c), 1.0).x)(0.7)
    assert_allclose(found, [0.7, 1], rtol=1e-3)


@pytest.mark.slow
def test_wwj_runs_through_a_custom_vjp():
    closed_form = misfit(lambda k: jnp.exp(-k * TIMES), 0.7)
    paths = [vopt.run(f, 1.0, vopt.wwj(3, 1.0), 3) for f in (misfit(by_odeint, 0.7), closed_form)]
    assert_allclose(paths[0].points, paths[1].points, rtol=1e-5)


@pytest.mark.slow
def test_the_default_adjoint_is_minimised_and_names_the_cure_for_more():
    solve = by_diffrax(diffrax.RecursiveCheckpointAdjoint())
    assert vopt.minimize(misfit(solve, 0.7), 1.0).status == Status.CONVERGED
    with pytest.raises(TypeError, match=r"adjoint=diffrax\.ForwardMode\(\)"):
        jax.make_jaxpr(jax.grad(lambda c: vopt.minimize(misfit(solve, c), 1.0).x))(0.7)


def doubled_in_a_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


@pytest.mark.parametrize(
    ("inner", "slope"), [(jax.nn.relu, 1), (doubled_in_a_loop, 2)], ids=["rule", "one way"]
)
def test_vmap_over_numpy_data_under_jit(inner, slope):
    def end(data):
        return vopt.run(lambda x, d: inner(x * d), 1.0, optax.sgd(0.1), 1, args=(data,)).x

    data = np.array([1.0, 2.0])
    assert_allclose(jax.jit(lambda: jax.vmap(end)(data))(), 1 - 0.1 * slope * data)
