"""The theorem: the free equations are heavy ball, and the forced ones are Nesterov's method."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import mechanics
from vopt.mechanics import as_optimizer, discretize

YATF = vopt.problems.yatf()
BOUNDED = vopt.potential_dilation(3)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
close = functools.partial(assert_allclose, rtol=0, atol=1e-12)


def derived(h, rule="trapezoid", pair=BOUNDED):
    return as_optimizer(lambda f: discretize(mechanics.lagrangian(f, *pair), h, rule=rule))


def points(optimizer, steps=300):
    return vopt.run(YATF.f, YATF.x0, optimizer, steps).points


def loss(x):
    return sum(jnp.sum(jnp.abs(leaf - 1).astype(float) ** 2) for leaf in jax.tree.leaves(x)) / 2


@pytest.mark.parametrize(
    ("rule", "pair"),
    [("trapezoid", BOUNDED), slow("half_step", vopt.exponential_dilation(1.0))],
)
def test_the_free_equations_are_heavy_ball(rule, pair):
    close(points(derived(0.05, rule, pair)), points(vopt.heavy_ball(*pair, 0.05, rule=rule)))


@pytest.mark.slow
def test_the_forces_of_the_theorem_give_nesterov():
    h = 0.05

    def build(f):
        # Those of the paper times h, as the discrete Lagrangian is.
        def plus(x0, x1, k):
            return h * jnp.exp(k * h) * jax.grad(f)(x0)

        def minus(x0, x1, k):
            return -np.exp(-h) * plus(x0, x1, k)

        return discretize(mechanics.lagrangian(f, jnp.exp, jnp.exp), h), (minus, plus)

    close(points(as_optimizer(build)), points(vopt.nesterov(jnp.exp, jnp.exp, h)))


@pytest.mark.parametrize("forced", [slow(False), True])
def test_random_coefficients_through_the_converse(forced):
    A = np.array([[2.0, 0.5], [0.5, 1.0]])

    @jax.jit
    def engine(mu, eta, x0):
        def build(f):
            Ld, forces = vopt.discrete_lagrangian(f, lambda k: mu[k], lambda k: eta[k], 30)
            return Ld, forces if forced else None

        return vopt.run(lambda x: x @ A @ x / 2, x0, as_optimizer(build), 30).points

    rng = np.random.default_rng(0)
    for _ in range(20):
        mu = rng.uniform(0.2, 1.1, 32) * rng.choice([1, 1, 1, -1], 32)
        eta, x = rng.uniform(0, 0.4, 32), [rng.normal(size=2)] * 2
        y = x[0]
        for k in range(1, 31):
            y, before = x[k] - eta[k] * A @ x[k], y
            x.append(y + mu[k] * (y - before if forced else x[k] - x[k - 1]))
        close(engine(mu, eta, x[0]), x[1:])


@pytest.mark.slow
def test_the_path_of_nesterov_has_a_free_residual_but_no_forced_one():
    path = points(vopt.momentum(0.9, 0.01, nesterov=True), 20)
    Ld, forces = vopt.discrete_lagrangian(YATF.f, 0.9, 0.01, 20)
    assert abs(mechanics.residual(Ld, path, forces=forces, start=1)).max() < 1e-13
    assert abs(mechanics.residual(Ld, path, start=1)).max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", ["trapezoid", mechanics.galerkin(4)], ids=["trapezoid", "galerkin"]
)
def test_a_bregman_lagrangian_with_logarithms_starts_from_rest(rule):
    exponents = lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t / 2), lambda t: 2 * jnp.log(t)

    def build(f):
        L = mechanics.bregman_lagrangian(f, *exponents, lambda x: x @ jnp.log(x))
        return discretize(L, 0.1, rule=rule)

    path = vopt.run(loss, [0.05, 3.0], as_optimizer(build), 1000)
    assert path.points.min() > 0
    assert_allclose(path.x, 1, atol=0.01)


@pytest.mark.slow
def test_an_implicit_rule_is_stable_where_heavy_ball_is_not():
    def end(optimizer):  # exp(x) − 1 is all rounding error near the minimum
        return vopt.run(lambda x: jnp.sum(jnp.exp(x) - x), [0.5, -0.5], optimizer, 1000).x

    pair = vopt.exponential_dilation(0.2)
    assert abs(end(derived(2.5, "midpoint", pair))).max() < 1e-14
    assert abs(end(vopt.heavy_ball(*pair, 2.5))).max() > 0.1


@pytest.mark.slow
def test_sweep_and_grad_reach_the_step():
    def final(h):
        return vopt.run(loss, 0.0, derived(h), 2, points=False).x

    def by_hand(h):  # η₁ = 2h²/9, η₂ = 16h²/35 and μ₂ = 9/35
        return 2 * h**2 / 9 * (1 + 9 / 35) + 16 * h**2 / 35 * (1 - 2 * h**2 / 9)

    hs = np.array([0.05, 0.1, 0.2])
    table = vopt.sweep(lambda h: jax.value_and_grad(final)(h), {"h": hs}, progress=False)
    assert_allclose(table, [by_hand(hs), by_hand(hs + 1e-20j).imag / 1e-20], rtol=1e-12)


@pytest.mark.slow
def test_earlier_links_of_a_chain_take_effect():
    def chained(method):
        return points(optax.chain(optax.clip(0.05), optax.add_decayed_weights(0.5), method))

    forced = as_optimizer(lambda f: vopt.discrete_lagrangian(f, 0.9, 0.01, 300))
    close(chained(forced), chained(vopt.momentum(0.9, 0.01, nesterov=True)))


@pytest.mark.slow
def test_complex_parameters_and_pytrees():
    x0 = {"z": jnp.array([2j, 0.5 - 1j]), "none": None, "w": (jnp.array(3.0),)}
    found, expected = (
        vopt.run(loss, x0, each, 20).x for each in (derived(0.2), vopt.heavy_ball(*BOUNDED, 0.2))
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-12)


def test_dtypes_are_kept_and_a_large_model_needs_no_matrix():
    params = [jax.ShapeDtypeStruct((10**6,), dtype) for dtype in (jnp.bfloat16, jnp.float32)]
    optimizer = derived(0.1)
    state = jax.eval_shape(optimizer.init, params)
    update = functools.partial(optimizer.update, value_fn=loss)
    program, shapes = jax.make_jaxpr(update, return_shape=True)(params, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(shapes, (params, state))
    assert "while" not in str(program)


@pytest.mark.slow
def test_value_fn_gets_the_extra_arguments_that_it_names():
    def value_fn(x, target):
        return (x - target) ** 2 / 2

    optimizer = derived(0.5)
    state = optimizer.init(1.0)
    move, _ = optimizer.update(-1.0, state, 1.0, value_fn=value_fn, target=2.0, unused=None)
    assert_allclose(move, 1 / 18)  # η₁ = 2h²/(1 + 2³)


@pytest.mark.slow
def test_a_failed_update_is_an_error_or_ends_the_run():
    singular = as_optimizer(lambda f: discretize(lambda x, v, t: -f(x), 0.1))
    with pytest.raises(ValueError, match="singular at k = 1"):
        singular.update(1.0, singular.init(2.0), 2.0, value_fn=loss)
    path = vopt.run(loss, 2.0, singular, 5)
    assert (path.status, path.steps, path.x) == (vopt.Status.DIVERGED, 0, 2.0)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="build must be a function"):
        as_optimizer(None)
    with pytest.raises(TypeError, match="build must be a function of the objective"):
        as_optimizer(discretize(lambda x, v, t: v**2, 0.1))
    with pytest.raises(ValueError, match="needs value_fn"):
        derived(0.1).update(1.0, derived(0.1).init(1.0), 1.0)
    with pytest.raises(TypeError, match="build must return"):
        vopt.run(loss, 1.0, as_optimizer(lambda f: None), 1)


def _with_exponential_mass(kind):
    def L(f):
        return vopt.mechanics.lagrangian(f, jnp.exp, jnp.exp)

    def by_hand(f):
        def Ld(x0, x1, k):
            early, late = jnp.exp(k * 0.1), jnp.exp((k + 1) * 0.1)
            kinetic = (early + late) * ((x1 - x0) / 0.1) ** 2 / 4
            return 0.1 * (kinetic - (early * f(x0) + late * f(x1)) / 2)

        return Ld

    return by_hand if kind == "by hand" else lambda f: vopt.mechanics.discretize(L(f), 0.1)


@pytest.mark.parametrize("kind", ["discretized", "by hand"])
def test_a_long_run_follows_heavy_ball_past_the_overflow_of_its_mass(kind, tol):
    def f(x):
        return x**2 / 400  # so flat that x still moves at the end

    steps = 2000 if tol > 1e-6 else 8000
    optimizer = vopt.mechanics.as_optimizer(_with_exponential_mass(kind))
    path = vopt.run(f, 1.0, optimizer, steps)
    expected = vopt.run(f, 1.0, vopt.heavy_ball(jnp.exp, jnp.exp, 0.1), steps)
    np.testing.assert_allclose(path.points, expected.points, rtol=tol)


def test_a_stored_momentum_is_the_lagrangians_own():
    optimizer = vopt.mechanics.as_optimizer(_with_exponential_mass("discretized"))
    path = vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 30)
    mass, move = (np.exp(3.0) + np.exp(3.1)) / 2, path.points[-1] - path.points[-2]
    np.testing.assert_allclose(path.state.momentum, mass * move / 0.1)
