"""The energy bound and linear rates, against closed forms and the exact worst case."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt.analysis import guarantee, linear_rate, worst_case


def bounded(n, h=1.0):
    return vopt.nesterov(*vopt.potential_dilation(n), h)


@pytest.mark.parametrize(("steps", "bound"), [(5, 0.1005), (100, 0.0002602)])
def test_reference_values(steps, bound, tol):
    assert_allclose(guarantee(bounded(3), steps), bound, rtol=5e-4)
    assert_allclose(guarantee(bounded(3, 0.1), steps, smoothness=100.0), 100 * bound, rtol=5e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_energy_bound_is_above_the_exact_one(seed):
    mu, eta = jax.numpy.asarray(np.random.default_rng(seed).uniform(0, [[1.2], [1]], (2, 5)))
    optimizer = vopt.momentum(lambda k: mu[k - 1], lambda k: eta[k - 1], nesterov=True)
    assert worst_case(optimizer, 5).attained <= guarantee(optimizer, 5) < np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("n", "order"), [(2, 1), (3, 2), (4, 2)])
def test_the_order_of_the_bound_up_to_a_million_updates(n, order):
    earlier, later = (guarantee(bounded(n), steps) for steps in (10**4, 10**6))
    assert_allclose(np.log10(earlier / later) / 2, order, atol=0.01)


def test_gradient_descent_has_the_form_too():
    assert_allclose(guarantee(optax.sgd(1.0), 5), 1 / 22)
    steps = jax.numpy.array([0.2, 1.0, 0.5, 0.9, 0.1])
    varying = optax.sgd(lambda k: steps[k])
    assert_allclose(guarantee(varying, 5), worst_case(varying, 5).bound, rtol=1e-6)


def test_a_step_that_was_rounded_to_float32_is_taken():
    rounded = vopt.momentum(lambda k: k / (k + 3), np.float32(0.1), nesterov=True)
    exact = vopt.momentum(lambda k: k / (k + 3), 0.1, nesterov=True)
    assert_allclose(*(guarantee(o, 50, smoothness=10.0) for o in (rounded, exact)), rtol=1e-6)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (vopt.momentum(0.5, 1.0), "Nesterov's form .* at update 2"),
        (vopt.momentum(0.5, lambda k: k / 2.5, nesterov=True), "is 1.2 at update 3"),
        (vopt.momentum(lambda k: 3.5 - k, 1.0, nesterov=True), "μ_k is -0.5 at update 4"),
        (vopt.momentum(0.5, 0.0, nesterov=True), "η_k > 0.* at update 1"),
        (optax.chain(optax.add_decayed_weights(1e-4), optax.sgd(0.5)), "Nesterov's form"),
        (optax.chain(optax.add_decayed_weights(1e-10), optax.sgd(0.5)), "weight decay"),
        (optax.adam(0.1), "not linear"),
    ],
)
def test_a_failed_condition_is_named(optimizer, message):
    with pytest.raises(ValueError, match=message):
        guarantee(optimizer, 5)


@pytest.mark.parametrize("smoothness", [2.0, 25.0, 1e4])
def test_known_linear_rates(smoothness):
    known = {
        (smoothness - 1) / (smoothness + 1): optax.sgd(2 / (smoothness + 1)),
        1 - smoothness**-0.5: vopt.triple_momentum(smoothness, 1.0),
    }
    for rate, optimizer in known.items():
        assert 0 <= linear_rate(optimizer, smoothness=smoothness, convexity=1.0) - rate < 2e-6


def test_no_rate_where_heavy_ball_cycles_or_descent_diverges():
    for optimizer in vopt.momentum(4 / 9, 1 / 9), optax.sgd(0.1):
        assert linear_rate(optimizer, smoothness=25.0, convexity=1.0) == np.inf


@pytest.mark.slow
def test_a_rate_is_the_slope_of_the_exact_worst_case():
    optimizer = vopt.nesterov(*vopt.exponential_dilation(2.0), 0.3)
    options = {"smoothness": 10.0, "convexity": 1.0}
    earlier, later = (
        worst_case(optimizer, steps, measure="distance", **options).bound for steps in (15, 20)
    )
    assert_allclose(linear_rate(optimizer, **options), (later / earlier) ** 0.1, rtol=0.01)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.sgd(optax.piecewise_constant_schedule(0.1, {10**5: 99})), "constant coefficients"),
        (optax.sgd(lambda k: jax.numpy.where(k % 32 == 31, 1e3, 0.1)), "at about update 32"),
        (optax.inject_hyperparams(optax.sgd)(lambda k: 0.1 + (k >= 1000)), "update 1,001"),
        (vopt.restart(vopt.triple_momentum(1e4, 1), 10), "constant coefficients"),
        (optax.MultiSteps(optax.sgd(0.1), 50).gradient_transformation(), "constant coefficients"),
        (vopt.momentum(0.0, 0.1, prox=vopt.geometry.l1(1.0)), "no proximal map"),
        (optax.chain(optax.trace(0.5), optax.sgd(0.01, 0.3)), "one vector of memory"),
        (optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.1)), "weight decay"),
    ],
)
def test_what_has_no_one_rate_is_refused(optimizer, message):
    with pytest.raises(ValueError, match=message):
        linear_rate(optimizer, smoothness=2.0, convexity=1.0)


@pytest.mark.filterwarnings("error")
def test_only_coefficients_that_are_known_to_be_constant_give_a_rate_without_a_warning():
    def rate(optimizer):
        return linear_rate(optimizer, smoothness=10.0, convexity=1.0)

    assert_allclose(rate(optax.inject_hyperparams(optax.sgd)(0.1)), 0.9, atol=2e-6)
    known = rate(vopt.nesterov(*vopt.exponential_dilation(2.0), 0.3))
    with pytest.warns(UserWarning, match="constant for 1,000,000 updates"):
        assert_allclose(rate(vopt.nesterov(*[lambda t: jax.numpy.exp(2 * t)] * 2, 0.3)), known)


def test_a_traced_call_is_refused():
    with pytest.raises(TypeError, match="not under jit, vmap or grad"):
        jax.grad(lambda h: guarantee(bounded(3, h), 5))(1.0)
