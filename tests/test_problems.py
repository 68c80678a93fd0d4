import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vopt import problems

RANDOM = np.random.default_rng(0)
FEATURES, LABELS = RANDOM.normal(size=(10, 4)), RANDOM.integers(3, size=10)
WEIGHTS = RANDOM.normal(size=(5, 3))
KNOWN = [problems.quadratic, problems.rosenbrock, problems.yatf]


@pytest.mark.parametrize(("dimension", "rho"), [(1, 0.9), (50, 0.9), (4, -0.5), (4, 0)])
def test_quadratic_inverts_the_covariance(dimension, rho):
    problem, index = problems.quadratic(dimension, rho), np.arange(dimension)
    covariance, x = rho ** abs(index[:, None] - index), np.asarray(problem.x0)
    assert_allclose(jax.jit(problem.f)(x), x @ np.linalg.solve(covariance, x) / 2, rtol=1e-12)
    assert_allclose(np.linalg.norm(x), 50)


def test_the_seed_chooses_the_start():
    assert_array_equal(problems.quadratic(seed=1).x0, problems.quadratic(seed=1).x0)
    assert not np.allclose(problems.quadratic(seed=1).x0, problems.quadratic(seed=2).x0)


def test_rosenbrock_and_yatf_values():
    assert_allclose(problems.rosenbrock(2).f([-1.2, 1]), 24.2)
    assert problems.rosenbrock(3).f([2, 3, 4]) == 1 + 100 + 4 + 2500
    assert_allclose(problems.yatf().f([1, 2]), math.sin(2.5) * math.cos(3 - math.exp(2)))


@pytest.mark.parametrize("make", KNOWN)
def test_argmin_is_a_minimiser_to_rounding(make):
    problem = make()
    value, grad = jax.jit(jax.value_and_grad(problem.f))(problem.argmin)
    assert problem.argmin.shape == problem.x0.shape
    assert_allclose(value, problem.minimum, rtol=1e-15)
    assert_allclose(grad, 0, atol=1e-14)
    assert np.linalg.eigvalsh(jax.jit(jax.hessian(problem.f))(problem.argmin)).min() > 0


@pytest.mark.parametrize("make", [*KNOWN, lambda: problems.log_loss(FEATURES, LABELS)])
def test_float32_stays_float32(make):
    problem = make()
    x = problem.x0.astype(jnp.float32)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(problem.f, x).dtype == jnp.float32


@pytest.mark.parametrize("reference_class", [False, True])
@pytest.mark.parametrize("scale", [0, 1])  # at 0 all scores tie for the largest
def test_log_loss_and_its_derivatives(reference_class, scale):
    problem = problems.log_loss(FEATURES, LABELS, reference_class=reference_class)
    free = 3 - reference_class
    weights = scale * WEIGHTS * (np.arange(3) < free)
    inputs = np.c_[FEATURES, np.ones(10)]
    chances = np.exp(inputs @ weights)
    chances /= chances.sum(1, keepdims=True)
    spread = chances[:, :, None] * (np.eye(3) - chances[:, None])

    x = weights[:, :free]
    assert problem.x0.shape == x.shape
    assert_allclose(problems.logits(x, FEATURES, reference_class=reference_class), inputs @ weights)
    (value, grad), hessian = jax.jit(
        lambda x: (jax.value_and_grad(problem.f)(x), jax.hessian(problem.f)(x))
    )(x)
    assert_allclose(value, -np.log(chances[np.arange(10), LABELS]).mean(), rtol=1e-13)
    assert_allclose(grad, (inputs.T @ (chances - np.eye(3)[LABELS]))[:, :free] / 10, atol=1e-14)
    expected = np.einsum("si,sj,sab->iajb", inputs, inputs, spread) / 10
    assert_allclose(hessian, expected[:, :free, :, :free], atol=1e-14)


@pytest.mark.parametrize("margin", [-1e4, -40, 40, 500])
def test_log_loss_keeps_its_relative_accuracy(margin):
    f = problems.log_loss([[1.0]], [0], reference_class=True).f
    value, grad = jax.value_and_grad(f)(np.array([[margin], [0.0]]))
    assert_allclose(value, float(mpmath.log1p(mpmath.exp(-margin))), rtol=1e-13)
    assert_allclose(grad, float(-1 / (1 + mpmath.exp(margin))), rtol=1e-13)


def test_log_loss_with_traced_data_and_an_unseen_class():
    def loss(features, labels, **options):
        problem = problems.log_loss(features, labels, **options)
        return problem.f(problem.x0)

    assert_allclose(jax.jit(lambda *data: loss(*data, classes=5))(FEATURES, LABELS), math.log(5))
    assert_allclose(jax.jit(lambda features: loss(features, LABELS))(FEATURES), math.log(3))
    with pytest.raises(TypeError, match="classes must be given"):
        jax.jit(loss)(FEATURES, LABELS)


def test_a_traced_label_out_of_range_gives_nan():
    def loss(labels):
        return problems.log_loss(FEATURES[:2], labels, classes=3).f(WEIGHTS)

    values = jax.jit(jax.vmap(loss))(np.array([[0, 2], [0, 3], [-1, 2]]))
    assert_array_equal(np.isnan(values), [False, True, True])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.quadratic(0), ValueError, "dimension must be .* at least 1"),
        (lambda: problems.quadratic(rho=1), ValueError, "rho must be between -1 and 1"),
        (lambda: problems.rosenbrock(1), ValueError, "dimension must be .* at least 2"),
        (lambda: problems.log_loss(FEATURES, LABELS[1:]), ValueError, "one row for each label"),
        (lambda: problems.log_loss(LABELS, LABELS), ValueError, "one row for each label"),
        (lambda: problems.log_loss(FEATURES, LABELS / 2), TypeError, "labels must be whole"),
        (lambda: problems.log_loss(FEATURES, LABELS - 1), ValueError, "labels must lie in"),
        (lambda: problems.log_loss(FEATURES, LABELS, classes=2), ValueError, "labels must lie in"),
        (lambda: problems.log_loss(FEATURES, LABELS).f(WEIGHTS[:, :1]), ValueError, r"\(5, 3\)"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
