"""The continuous flow, and the paper's statements about it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jv

import vopt
from experiments import orders
from vopt import mechanics

TS = np.linspace(0, 30, 61)


def bessel(x, v, t):
    return t**3 * (v**2 - x**2) / 2


@pytest.mark.slow
def test_the_flow_is_the_bessel_function():
    ts = TS + 1e-6
    x, v = mechanics.flow(bessel, 1.0, 0.0, ts)
    assert_allclose(x, 2 * jv(1, ts) / ts, atol=1e-10, rtol=0)
    assert_allclose(v[1:], -2 * jv(2, ts[1:]) / ts[1:], atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_start_on_the_singularity_is_an_error():
    with pytest.raises(ValueError, match="singular at t = 0"):
        mechanics.flow(bessel, 1.0, 0.0, TS)


@pytest.mark.slow
def test_traced_failures_are_nan_and_spare_the_rest_of_a_batch():
    batch = np.stack([TS, TS[::-1] + 1, TS + 1e-6])
    x, v = jax.vmap(lambda ts: mechanics.flow(bessel, 1.0, 0.0, ts))(batch)
    assert np.isnan([x[:2], v[:2]]).all()
    assert_allclose(x[2], 2 * jv(1, batch[2]) / batch[2], atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_flow_that_blows_up():
    def run(x0):  # x = 1/(1 − t)
        return mechanics.flow(L, x0, 1.0, [0, 0.5, 2])[0]

    def L(x, v, t):
        return v**2 + x**4

    with pytest.raises(RuntimeError, match="did not reach t = 2"):
        run(1.0)
    assert_allclose(jax.jit(run)(1.0), [1, 2, np.nan], rtol=1e-10)


@pytest.mark.slow
def test_a_forced_flow_of_a_pytree_in_float32(float32):
    def L(x, v, t):
        return (v["a"] @ v["a"] + v["b"] ** 2) / 2

    def friction(x, v, t):
        return jax.tree.map(jnp.negative, v)

    x0, v0 = {"a": [0, 0], "b": 1}, {"a": [1, 2], "b": 3}
    x, _ = mechanics.flow(L, x0, v0, [0, 1], force=friction)
    assert x["a"].dtype == jnp.float32
    assert_allclose([*x["a"][1], x["b"][1] - 1], (1 - np.exp(-1)) * np.arange(1, 4), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 3])
def test_the_bregman_flow_keeps_to_its_rate(p):
    def f(x):
        return jnp.sum((x - best) ** 4)

    def phi(x):
        return x @ jnp.log(x)

    best, x0, ts = np.array([0.5, 2.0]), np.array([1.5, 1.0]), np.geomspace(1, 30, 50)
    exponents = lambda t: jnp.log(p / t), lambda t: p * jnp.log(t), lambda t: p * jnp.log(t)
    x, v = mechanics.flow(mechanics.bregman_lagrangian(f, *exponents, phi), x0, 0 * x0, ts)
    z = np.asarray(x) + ts[:, None] / p * np.asarray(v)
    scaled = ts**p * np.sum((np.asarray(x) - best) ** 4, 1)  # exp(β)·(f − f*)
    lyapunov = scaled + np.sum(best * np.log(best / z) - best + z, 1)
    assert (np.diff(lyapunov) < 0).all()
    assert (scaled <= lyapunov[0]).all()


@pytest.mark.slow
def test_the_flow_has_a_reverse_derivative():
    def end(stiffness):
        return mechanics.flow(lambda x, v, t: v**2 - stiffness * x**2, 1.0, 0.0, [0, 1])[0][1]

    assert_allclose(jax.jit(jax.grad(end))(4.0), -np.sin(2) / 4, rtol=1e-9)


@pytest.mark.slow
def test_which_equation_each_method_follows(tmp_path):
    errors = orders.simulate(vopt.problems.yatf())
    assert_allclose([orders.order(each) for each in errors.values()], [2, 1, 2], atol=0.05)
    assert orders.follows_the_forced_equation(errors).holds
    unforced = errors | {("Nesterov", "forced"): errors["Nesterov", "free"]}
    assert not orders.follows_the_forced_equation(unforced).holds
    orders.save_errors(tmp_path / "orders", errors)
    assert {file.suffix for file in tmp_path.iterdir()} == {".csv", ".pdf", ".png"}


def test_without_diffrax_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(ImportError, match="pip install diffrax"):
        mechanics.flow(lambda x, v, t: v**2, 1.0, 0.0, TS)


@pytest.mark.parametrize(
    "bad",
    [{"ts": 1.0}, {"ts": []}, {"ts": [2, 1]}, {"ts": [1, np.inf]}, {"tol": 0}, {"v0": [1, 2]}],
    ids=str,
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        mechanics.flow(bessel, **{"x0": 1.0, "v0": 0.0, "ts": [1, 2]} | bad)


def oscillator(x, v, t):
    return (v * v - x * x) / 2


@pytest.mark.parametrize("size", [1e-10, 1e6])
def test_the_tolerance_follows_the_size_of_the_motion(size, tol):
    x, _ = mechanics.flow(oscillator, size, 0.0, [0, 100])
    assert_allclose(x[1], size * np.cos(100), rtol=tol)


def test_a_force_that_sets_in_on_a_body_at_rest():
    x, _ = mechanics.flow(oscillator, 0.0, 0.0, [0, 3], force=lambda x, v, t: 1e-9 * (t > 1))
    assert_allclose(x[1], 1e-9 * (1 - np.cos(2)), rtol=1e-8)


def test_a_mass_that_overflows_is_named(float32):
    with pytest.raises(RuntimeError, match=r"a\(t\) overflows"):
        mechanics.flow(lambda x, v, t: jnp.exp(t) * (v * v - x * x), 1, 0, [0, 100], max_steps=999)
