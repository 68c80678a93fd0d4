"""Penalties, errors, noise, other starts and functions that are not convex; and hard programs."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from experiments.benchmarks.pepit import by_pepit
from tests.analysis.test_grid import method
from vopt.analysis import design, estimation, worst_case

L1 = vopt.geometry.l1(1.0)
LEAST = {"start": "value", "measure": "least_gradient"}
FISTA = vopt.momentum(lambda k: (k - 1) / (k + 2), 1.0, nesterov=True, prox=L1)


@pytest.mark.parametrize(
    ("optimizer", "steps", "options", "bound"),
    [
        (vopt.momentum(0.0, 1.0, prox=vopt.geometry.box(0, 1)), 5, {}, 1 / 20),
        (FISTA, 5, {}, 2 / 52),
        (optax.sgd(1.0), 5, {"start": "value", "measure": "gradient"}, 2 / 11),
        (optax.sgd(1.0), 5, {**LEAST, "convexity": -1.0}, 4 / 17),
        (optax.sgd(1.0), 5, {"variance": 0.01}, 0.0543911),
        (optax.sgd(1.0), 5, {"start": "value", "measure": "distance"}, np.inf),
        (optax.sgd(2 / 1.1), 5, {"convexity": 0.1, "measure": "distance"}, (9 / 11) ** 10),
        (optax.sgd(3.0), 40, {}, 2.0**79),
        (optax.sgd(1.0), 40, {"convexity": 0.5}, 0.25**41),
    ],
)
def test_closed_forms(optimizer, steps, options, bound):
    worst = worst_case(optimizer, steps, **options)
    assert_allclose(worst.bound, bound, rtol=2e-6)
    assert worst.verify()
    assert not dataclasses.replace(worst, bound=0.999 * min(bound, 1e300)).verify()


CLASSES = [
    (True, {}),
    (True, {"start": "value", "convexity": 0.3}),
    (True, {"variance": 0.05, "measure": "distance"}),
    (False, {"error": 0.2, "convexity": 0.3}),
    (False, {"variance": 0.05, "start": "value", "convexity": 0.3}),
    (False, {"convexity": -0.7, "measure": "least_gradient"}),
    (False, {"convexity": -2.0, **LEAST}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("has_prox", "options"), CLASSES)
def test_each_class_matches_pepit_and_has_a_derivative(has_prox, options):
    table = np.random.default_rng(1).uniform(0.1, 0.6, (3, 4))
    numbers = {name: value for name, value in options.items() if not isinstance(value, str)}

    def bound(scale):
        scaled = {name: value * (2 - scale) for name, value in numbers.items()}
        optimizer = method(table * scale, L1 if has_prox else None)
        return worst_case(optimizer, 4, smoothness=2.0 * scale + 0.1, **options | scaled).bound

    value, slope = jax.jit(jax.value_and_grad(bound))(1.0)
    assert_allclose(value, by_pepit(table, has_prox, smoothness=2.1, **options), rtol=1e-4)
    assert_allclose(slope, (bound(1.001) - bound(0.999)) / 0.002, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"error": 0.1}, {"convexity": -0.5}, LEAST, {"reported": False}]
)
def test_what_does_not_go_with_a_prox_is_refused_by_name(options):
    with pytest.raises(ValueError, match=f"together with.*{list(options)[-1]}"):
        worst_case(FISTA, 5, **options)


def test_a_search_that_takes_too_long_says_so(monkeypatch):
    monkeypatch.setattr(estimation, "MOST_SECONDS", 0)
    with pytest.raises(RuntimeError, match="in 0 s"):
        worst_case(optax.sgd(1.0), 5)


@pytest.mark.slow
def test_design_converges_at_a_kink_and_takes_its_parameters_by_their_released_name():
    options = {"smoothness": 10.0, "convexity": 1.0, "measure": "distance"}
    best = design(optax.sgd, start=0.05, steps=5, **options)
    assert best.status == vopt.Status.CONVERGED
    assert_allclose([best.x, best.value], [2 / 11, (9 / 11) ** 10], rtol=2e-3)
    # Abbaszadehpeivasti, de Klerk and Zamani (2022) give the best step as 2/√3 for large N.
    assert 1 < design(optax.sgd, 0.5, 5, convexity=-1.0, **LEAST).x < 1.3


@pytest.mark.slow
def test_traced_calls_in_float32_are_not_false(float32):
    def bound(decay, smoothness):
        optimizer = optax.chain(optax.add_decayed_weights(decay), optax.sgd(1e-5))
        return worst_case(optimizer, 2, smoothness=smoothness, measure="gradient").bound

    assert_allclose(
        [jax.jit(bound)(decay, 100_000) for decay in (0, 0.5)], [1e10 / 9, np.inf], 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["error", "variance"])
def test_the_derivative_at_no_noise(name):
    def bound(level):
        return worst_case(optax.sgd(1.0), 3, **{name: level}).bound

    assert_allclose(jax.grad(bound)(0.0), (bound(1e-4) - bound(0.0)) / 1e-4, rtol=0.03)
