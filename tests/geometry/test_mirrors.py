import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import vopt
from vopt import geometry, mechanics

M = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 3.0]])
TARGET, CENTRE = np.array([1.0, 0.5, -1.0]), np.full(3, 1 / 3)
ON_SIMPLEX = np.array([0.75, 0.25, 0.0])  # the point nearest to TARGET
MIRRORS = {
    "euclidean": (geometry.euclidean(), lambda x: x @ x / 2),
    "metric": (geometry.metric(M), lambda x: x @ M @ x / 2),
    "orthant": (geometry.entropy(simplex=False), lambda x: x @ jnp.log(x)),
    "own": (geometry.mirror(jnp.sinh, jnp.arcsinh), lambda x: jnp.cosh(x).sum()),
}


def f(x):
    return jnp.sum((x - jnp.asarray(TARGET, x.dtype)) ** 2) / 2


def exponents(p, C=1.0):
    return lambda t: jnp.log(p / t), lambda t: p * jnp.log(t) + np.log(C)


def reported(optimizer, steps, x0=CENTRE, objective=f):
    path = vopt.run(objective, x0, optimizer, steps, record=lambda x, s: vopt.eval_params(s, x))
    return np.asarray(path.records), np.asarray(path.points)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["orthant", "euclidean", "metric", "own"])
def test_bregman_converges_to_the_flow_of_its_lagrangian(name):
    mirror, phi = MIRRORS[name]
    alpha, beta = lambda t: jnp.log(2 / (t + 1)), lambda t: 2 * jnp.log(t + 1)
    L = mechanics.bregman_lagrangian(f, alpha, beta, beta, phi)
    exact = mechanics.flow(L, jnp.asarray(CENTRE), jnp.zeros(3), [0.0, 1.0])[0][-1]
    errors = [
        np.abs(reported(vopt.bregman(alpha, beta, 1 / n, mirror), n)[0][-1] - exact).max()
        for n in (200, 2000)
    ]
    assert errors[1] < 2e-3
    assert np.log10(errors[0] / errors[1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("p", "h", "steps"), [(2, 0.5, 3000), (3, 0.02, 3000)])
def test_bregman_keeps_to_its_rate_on_the_simplex(p, h, steps):
    ys, xs = reported(vopt.bregman(*exponents(p), h, geometry.entropy()), steps)
    gaps = ((ys - TARGET) ** 2).sum(1) / 2 - f(ON_SIMPLEX)
    divergence = ON_SIMPLEX[:2] @ np.log(3 * ON_SIMPLEX[:2])
    # The midpoint rule underestimates ∫exp(α) a little, which costs a constant factor.
    assert np.all(gaps[1:] * (h * np.arange(1, steps + 1)) ** p < 1.2 * divergence)
    assert xs.min() > 0


OPTIMIZERS = {
    "bregman": lambda mirror: vopt.bregman(*exponents(2), 0.4, mirror),
    "wwj2": lambda mirror: vopt.wwj(2, 1.0, mirror=mirror),
    "wwj3": lambda mirror: vopt.wwj(3, 0.5, mirror=mirror),
    "restarted": lambda mirror: vopt.restart(vopt.bregman(*exponents(2), 0.4, mirror)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_iterates_stay_on_the_simplex_in_float32(name, float32):
    ys, xs = reported(OPTIMIZERS[name](geometry.entropy()), 20_000)
    assert min(xs.min(), ys.min()) > 0
    assert_allclose([xs.sum(1), ys.sum(1)], 1, atol=5e-7)
    assert_allclose(ys[-1], ON_SIMPLEX, atol=1e-3)


def test_the_orthant_gives_non_negative_least_squares():
    A, b = np.random.default_rng(3).normal(size=(9, 4)) / 3, np.arange(9.0) / 9

    def final(h):
        optimizer = vopt.bregman(*exponents(2), h, geometry.entropy(simplex=False))
        return vopt.run(lambda x: jnp.sum((A @ x - b) ** 2) / 2, np.ones(4), optimizer, 5000).x

    assert_allclose(vopt.sweep(final, {"h": [0.2, 0.3]}), [nnls(A, b)[0]] * 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 3])
def test_wwj_in_a_metric_is_wwj_in_other_coordinates(p):
    root = np.linalg.cholesky(M).T

    def quartic(x):
        return f(x) + jnp.sum(x**4)

    found = reported(vopt.wwj(p, 0.4, mirror=geometry.metric(M)), 20, objective=quartic)
    plain = reported(
        vopt.wwj(p, 0.4), 20, root @ CENTRE, lambda u: quartic(np.linalg.inv(root) @ u)
    )
    assert_allclose(np.array(found) @ root.T, plain, rtol=1e-9)


def test_wwj_under_entropy_matches_a_loop():
    x = z = CENTRE
    for k in range(1, 11):
        y = x * np.exp(-(x - TARGET) / 2)
        y /= y.sum()
        z = z * np.exp(-k * (y - TARGET) / 8)
        z /= z.sum()
        x = (2 * z + k * y) / (k + 2)
    ys, xs = reported(vopt.wwj(2, 1.0, mirror=geometry.entropy()), 10)
    assert_allclose([ys[-1], xs[-1]], [y, x])


def test_an_entry_comes_back_from_the_boundary_of_ones_own_mirror():
    step = jax.jit(geometry.mirror(jax.scipy.special.logit, jax.nn.sigmoid).step)
    pushed = step(jnp.array([0.5, 0.5]), jnp.array([50.0, -1e3]))
    assert 0 < pushed.min() <= pushed.max() < 1
    assert_allclose(step(pushed, -jax.scipy.special.logit(pushed)), 0.5)


def test_each_row_can_be_a_simplex():
    moved = geometry.entropy(axis=1).step(jnp.full((2, 2), 0.5), jnp.array([[0, 0], [1e4, 0]]))
    assert_allclose(moved, [[0.5, 0.5], [1, 0]], atol=1e-100)


def start(mirror, x0):
    return vopt.run(jnp.sum, x0, vopt.bregman(*exponents(2), 0.1, mirror), 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: start(geometry.entropy(), [0.5, 0.6]), ValueError, "sum to 1"),
        (lambda: start(geometry.entropy(), [1, 0]), ValueError, "outside the mirror's domain"),
        (lambda: start(geometry.entropy(simplex=False), [1, -1]), ValueError, "positive entries"),
        (lambda: start(geometry.mirror(jnp.log, jnp.exp), [-1]), ValueError, "outside"),
        (lambda: start(geometry.mirror(jnp.log, jnp.exp), [0]), ValueError, "outside"),
        (lambda: start(geometry.metric(M), [1, 1]), ValueError, "size 3, but there are 2"),
        (lambda: start(geometry.entropy, [1]), TypeError, "mirror must be"),
        (lambda: geometry.metric([[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: geometry.metric([[2, 1], [0, 2]]), ValueError, "symmetric"),
        (lambda: geometry.metric([1, 0]), ValueError, "positive definite"),
        (lambda: geometry.metric(np.ones((2, 3))), ValueError, "square"),
        (lambda: vopt.wwj(3, 0.1, mirror=MIRRORS["own"][0]), ValueError, "not supported"),
        (
            lambda: vopt.bregman(lambda t: 0.0, lambda t: 2 * t, 0.1, geometry.euclidean()),
            ValueError,
            "ideal scaling",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.usefixtures("float32")
def test_ideal_scaling_is_checked_however_fast_beta_grows():
    def scaled(excess):
        return vopt.bregman(
            lambda t: 30 * t, lambda t: excess * jnp.exp(30 * t) / 30, 1.0, geometry.euclidean()
        )

    scaled(1.0)
    with pytest.raises(ValueError, match=r"at t = 1 the ratio is 1\.01"):
        scaled(1.01)


def test_a_traced_start_outside_the_domain_diverges():
    starts = jnp.array([[0.5, 0.5], [1.5, -0.5]])
    status = jax.vmap(lambda x0: start(geometry.entropy(), x0).status)(starts)
    assert status.tolist() == [vopt.Status.MAX_STEPS, vopt.Status.DIVERGED]


@pytest.mark.usefixtures("float32")
def test_bregman_outlasts_the_overflow_of_its_weight():
    optimizer = vopt.bregman(jnp.zeros_like, lambda t: t, 0.1, vopt.geometry.entropy())
    path = vopt.run(lambda x: x @ jnp.array([3.0, 1.0, 2.0]), jnp.ones(3) / 3, optimizer, 5000)
    assert path.status == vopt.Status.MAX_STEPS
    np.testing.assert_allclose(path.x, [0, 1, 0], atol=1e-6)


@pytest.mark.usefixtures("float32")
def test_bregman_sees_through_an_exponent_whose_parts_overflow():
    def points(beta):
        optimizer = vopt.bregman(lambda t: jnp.log(2 / t), beta, 0.5, vopt.geometry.euclidean())
        return vopt.run(lambda x: x**2 / 1e5, 1.0, optimizer, 600).points

    roundabout = points(
        lambda t: 2 * jnp.log(t * jnp.exp(t) / (1 + jnp.exp(t)) + t / (1 + jnp.exp(t)))
    )
    np.testing.assert_allclose(roundabout, points(lambda t: 2 * jnp.log(t)), atol=1e-4)
