"""Exact worst cases, against closed forms, PEPit, and runs on the worst function."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from experiments.benchmarks.pepit import by_pepit
from tests.analysis.test_grid import method as from_table
from tests.methods.transforms import FLAT
from vopt.analysis import design, exact, worst_case

CUBIC = (*vopt.potential_dilation(3), 1.0)
PROXIMAL = vopt.momentum(0.0, 1.0, prox=vopt.geometry.box(0, 1))


def where(test):
    return lambda x: jax.tree.map_with_path(test, x)


def decay_where(test):
    decay = optax.add_decayed_weights(0.1, where(test))
    return optax.chain(decay, optax.sgd(1.0))


@pytest.mark.parametrize(
    ("method", "steps", "bound"),
    [
        (vopt.nesterov, 5, 0.0614771),
        (vopt.heavy_ball, 5, 0.0567464),
        (vopt.nesterov, 40, 0.00123927),
        pytest.param(vopt.heavy_ball, 40, 0.0292823, marks=pytest.mark.slow),
        pytest.param(vopt.nesterov, 100, 0.00019966, marks=pytest.mark.slow),
    ],
)
def test_reference_values(method, steps, bound):
    worst = worst_case(method(*CUBIC), steps)
    assert_allclose([worst.bound, worst.attained], bound, rtol=1e-5)


@pytest.mark.parametrize(("s", "smoothness"), [(1.0, 1.0), (0.3, 50.0), (1e-3, 1e-4)])
def test_gradient_descent_is_never_given_too_little(s, smoothness, tol):
    found = worst_case(optax.sgd(s / smoothness), 5, smoothness=smoothness).bound
    assert 1 <= found / (smoothness / (20 * s + 2)) < 1 + 1e-6


@pytest.mark.parametrize(("s", "steps"), [(1.0, 12), (1.6, 5), (1.8, 5), (3.0, 12)])
def test_strongly_convex_and_unstable_descent(s, steps):
    options = {"smoothness": 4.0, "convexity": 1.0}
    # The closed forms of Taylor, Hendrickx and Glineur (2017).
    gradient = max(1 / (4 * (1 - s / 4) ** -steps - 3), abs(1 - s) ** steps)
    known = {"distance": max(1 - s / 4, abs(1 - s)) ** steps, "gradient": 4 * gradient}
    for measure, root in known.items():
        found = worst_case(optax.sgd(s / 4), steps, measure=measure, **options).bound
        assert_allclose(found, root**2, rtol=1e-6)


def test_the_optimised_gradient_method():
    worst = worst_case(vopt.optimized_gradient(1.0, 5), 5, reported=False)
    assert_allclose(1 / worst.bound, 53.7978, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["value", "distance", "gradient"])
@pytest.mark.parametrize("convexity", [0.0, 0.2])
def test_random_methods_match_pepit_and_their_worst_function(measure, convexity):
    table = np.random.default_rng(len(measure)).uniform(0.1, 0.9, (3, 5))
    optimizer = from_table(table)
    worst = worst_case(optimizer, 5, smoothness=2.0, convexity=convexity, measure=measure)
    assert_allclose(
        worst.bound,
        by_pepit(table, smoothness=2.0, convexity=convexity, measure=measure),
        rtol=1e-5,
    )
    assert worst.verify()
    y = vopt.run(worst.f, worst.x0, optimizer, 5, reported=True).points[-1]
    value, grad = jax.jit(jax.value_and_grad(worst.f))(y)
    reached = {"value": value, "distance": y @ y, "gradient": grad @ grad}[measure]
    assert 0.99 * worst.bound <= reached <= worst.bound


@pytest.mark.slow
def test_a_run_that_amplifies_errors_still_reaches_the_bound(tol):
    optimizer = vopt.heavy_ball(*CUBIC)
    worst = worst_case(optimizer, 40)
    assert_allclose(vopt.run(worst.f, worst.x0, optimizer, 40).values[-1], worst.bound, rtol=0.01)


def test_the_worst_function_is_of_the_class():
    worst = worst_case(vopt.heavy_ball(*CUBIC), 5, smoothness=1.5, convexity=0.1)
    rng = np.random.default_rng(0)
    x = (
        rng.normal(size=(200, 7)) * np.geomspace(1e-3, 3, 200)[:, None]
        + rng.random((200, 1)) * worst.x0
    )
    x[0] = 0
    f, g = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(worst.f)))(x))
    dx, dg = x[:, None] - x[None], g[:, None] - g[None]
    above = f[:, None] - f[None] - (g[None] * dx).sum(-1) - 0.1 * (dx**2).sum(-1) / 2
    assert (above >= ((dg - 0.1 * dx) ** 2).sum(-1) / (2 * 1.4) - 1e-12).all()
    assert_allclose([f[0], *g[0]], 0, atol=1e-8)
    assert worst.x0 @ worst.x0 <= 1 + 1e-7


def test_a_false_proof_is_rejected():
    worst = worst_case(vopt.nesterov(*CUBIC), 5)
    assert worst.verify()
    assert dataclasses.replace(worst, bound=2 * worst.bound).verify()
    assert not dataclasses.replace(worst, bound=worst.attained * (1 - 1e-7)).verify()
    for factor in 0.9, -1.0, np.nan:
        assert not dataclasses.replace(worst, multipliers=factor * worst.multipliers).verify()


@pytest.mark.parametrize("least", [1e-60, 1e-12, 0.0, -1e-60])
def test_definiteness_is_decided_far_below_rounding(least):
    basis = exact.Dyadic.of(np.random.default_rng(0).normal(size=(4, 4)))
    matrix = basis.T @ exact.Dyadic.of(np.diag([least, 1e-9, 1, 5])) @ basis
    assert exact.is_positive_definite(matrix) == (least > 0)


def test_a_method_that_keeps_whole_points_is_read_too():
    alpha, beta = lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t)
    optimizer = vopt.bregman(alpha, beta, 0.5, vopt.geometry.euclidean())
    worst = worst_case(optimizer, 5)
    reached = vopt.run(worst.f, worst.x0, optimizer, 5, reported=True).values[-1]
    assert_allclose(reached, worst.bound, rtol=2e-3)


def test_schedules_and_chains_are_read_as_they_act():
    halves = optax.chain(
        optax.scale(0.5), optax.sgd(optax.piecewise_constant_schedule(2.0, {3: 0}))
    )
    assert_allclose(worst_case(halves, 5).bound, 1 / 14, rtol=1e-6)
    mean = optax.chain(optax.ema(0.0), optax.sgd(1.0))
    remade = optax.GradientTransformation(mean.init, jax.checkpoint(mean.update))
    assert_allclose(worst_case(remade, 5).bound, 1 / 22, rtol=1e-6)


@pytest.mark.parametrize(
    ("optimizer", "reason"),
    [
        (optax.adam(0.1), "not linear"),
        (optax.chain(optax.clip(1e30), optax.sgd(1.0)), "not linear"),
        (optax.chain(optax.clip_by_global_norm(1e9), optax.sgd(1.0)), "not linear"),
        (vopt.restart(vopt.momentum(0.5, 1.0)), "not linear"),
        (vopt.restart(vopt.momentum(0.5, 1.0), "function"), "values of f"),
        (vopt.momentum(0.5, 1.0, kinetic=vopt.geometry.relativistic(1e9)), "not linear"),
        (vopt.momentum(0.5, 1.0, manifold=FLAT), "manifold"),
        (optax.chain(optax.centralize(), optax.sgd(1.0)), "by the shape or the name"),
        (decay_where(lambda path, x: x.ndim > 1), "by the shape or the name"),
        (decay_where(lambda path, x: x.size > 10**6), "by the shape or the name"),
        (decay_where(lambda path, x: "kernel" in str(path)), "by the shape or the name"),
        (optax.masked(PROXIMAL, where(lambda path, x: "bias" not in str(path))), "some of the"),
        (optax.masked(optax.sgd(1.0), {"w": True, "b": False}), "plain vector"),
        (optax.sgd(0.1, 0.9, accumulator_dtype=jnp.bfloat16), "rounds to bfloat16"),
        (optax.lookahead(optax.sgd(1.0), 2, 0.5), "plain vector"),
        (optax.chain(optax.scale(0.5), PROXIMAL), "weighs f and the penalty differently"),
        (vopt.wwj(3, 0.1), "evaluates f itself"),
        (optax.chain(optax.add_decayed_weights(1e-6), optax.sgd(1.0)), "weight decay"),
        (optax.chain(optax.add_noise(1e-9, 0.5, 0), optax.sgd(1.0)), "added noise"),
        (optax.scale(-jnp.arange(1.0, 4.0)), "entries of x differently"),
        (optax.scale(-jnp.ones(7)), "plain vector"),
        (optax.sgd(np.nan), "not finite"),
    ],
)
def test_what_cannot_be_analysed_is_refused(optimizer, reason):
    with pytest.raises(ValueError, match=reason):
        worst_case(optimizer, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 101}, "at most 100"),
        ({"steps": 0}, "at least 1"),
        ({"convexity": 1.0}, "below smoothness"),
        ({"smoothness": -1.0}, "smoothness must be positive"),
        ({"measure": "f"}, "measure must be one of"),
        ({"convexity": -2.0}, "at least its negative"),
        ({"start": "rest"}, "start must be one of"),
        ({"error": 0.1, "variance": 0.1}, "error together with variance"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        worst_case(optax.sgd(1.0), **{"steps": 5} | options)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["value", "gradient"])
def test_the_gradient_of_the_bound_matches_differences(measure):
    def bound(p):
        optimizer = vopt.nesterov(*vopt.potential_dilation(p[0]), p[1])
        return worst_case(optimizer, 5, smoothness=p[2], convexity=p[3], measure=measure).bound

    p, shifts = np.array([3.0, 0.6, 1.5, 0.1]), 1e-3 * np.eye(4)
    above, below = np.split(jax.jit(jax.vmap(bound))(np.vstack([p + shifts, p - shifts])), 2)
    assert_allclose(jax.jit(jax.grad(bound))(p), (above - below) / 2e-3, rtol=1e-3, atol=1e-6)


def test_a_traced_failure_is_an_infinite_bound():
    def bound(decay):
        return worst_case(optax.chain(optax.add_decayed_weights(decay), optax.sgd(1.0)), 5).bound

    assert_allclose(jax.jit(jax.vmap(bound))(jnp.array([0, 0.1, np.nan])), [1 / 22, np.inf, np.inf])


@pytest.mark.slow
def test_design_finds_the_optimised_gradient_method():
    best = design(from_table, np.array([[0.5] * 2, [1.0] * 2, [1.0] * 2]), 2, reported=False)
    assert 1 <= best.value * 16.1567 < 1.01
    assert best.status == vopt.Status.CONVERGED
    assert_allclose(best.value, worst_case(from_table(best.x), 2, reported=False).bound, rtol=1e-6)
