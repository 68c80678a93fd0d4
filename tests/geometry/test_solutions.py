"""`minimize` under a constraint, against other libraries' answers."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from scipy.spatial.transform import Rotation
from sklearn import datasets, linear_model

import vopt
from vopt import Status, geometry

X, Y = datasets.load_diabetes(return_X_y=True)
Y = Y - Y.mean()


def squares(w, scale=1.0):
    return scale * jnp.mean((jnp.asarray(X, w.dtype) @ w - jnp.asarray(Y, w.dtype)) ** 2) / 2


def scikit(l1, l2=0.0):
    model = linear_model.ElasticNet(
        l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-14
    )
    return model.set_params(max_iter=10**6).fit(X, Y).coef_


def test_lasso_and_elastic_net_match_scikit_learn_at_any_scale(compilations):
    x0, counts = jnp.zeros(10), []
    for l1, l2, scale in [
        (0.1, 0, 1.0),
        (0.5, 1e-3, 1.0),
        (0.01, 0, 1e8),
        (0.1, 0, 1e-8),
        (9, 0, 1.0),
    ]:
        prox = geometry.elastic_net(scale * l1, scale * l2)
        found = vopt.minimize(squares, x0, prox=prox, args=(scale,))
        counts.append(len(compilations))
        expected = scikit(l1, l2)
        assert int(found.status) == Status.CONVERGED
        assert_allclose(found.x, expected, rtol=1e-7)  # so the zeros are exact
        penalty = l1 * np.abs(expected).sum() + l2 * expected @ expected / 2
        assert_allclose(found.value, scale * (np.mean((X @ expected - Y) ** 2) / 2 + penalty))
    assert counts[0] == counts[-1]


def test_lasso_in_float32(float32):
    found = vopt.minimize(squares, jnp.zeros(10), prox=geometry.l1(0.1))
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, scikit(0.1), rtol=1e-3)


def test_a_box_matches_scipy_from_an_infeasible_start():
    found = vopt.minimize(squares, jnp.full(10, 1e3), prox=geometry.box(-100, 300))
    expected = lsq_linear(X, Y, (-100, 300), "bvls", tol=1e-14)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, expected.x, rtol=1e-7)
    assert_array_equal(np.isin(found.x, [-100, 300]), expected.active_mask != 0)


def test_a_plain_function_is_a_prox_with_no_known_penalty():
    found = vopt.minimize(
        squares, np.linalg.lstsq(X, Y)[0], prox=lambda x, s: geometry.l1(0.1)(x, s)
    )
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, scikit(0.1), rtol=1e-7)
    assert_allclose(found.value, squares(found.x))


@pytest.mark.slow
def test_an_optimizer_of_ones_own_needs_the_same_prox():
    prox = geometry.l1(0.1)
    fista = vopt.restart(vopt.nesterov(*vopt.potential_dilation(3), 10.0, prox=prox))
    found = vopt.minimize(squares, jnp.zeros(10), prox=prox, optimizer=fista)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, scikit(0.1), rtol=1e-7)
    for options in {"optimizer": fista}, {"optimizer": optax.adam(0.1), "prox": prox}:
        with pytest.raises(ValueError, match="only one of minimize and its optimizer"):
            vopt.minimize(squares, jnp.zeros(10), **options)


def test_a_prox_needs_no_hash_and_no_derivative():
    @dataclasses.dataclass
    class Floor:
        level: float

        def __call__(self, x, step):
            return jax.pure_callback(lambda x: np.maximum(np.asarray(x), self.level), x, x)

    found = vopt.minimize(lambda x: jnp.sum((x - jnp.arange(2)) ** 2), [3, 3], prox=Floor(0.5))
    assert_allclose(found.x, [0.5, 1])


def test_a_geometry_for_a_part_of_x_is_left_to_run():
    prox = geometry.l1(0.1)
    parts = {"u": vopt.momentum(0.5, 0.1, prox=prox), "v": optax.sgd(0.1)}
    optimizer = optax.partition(parts, {"u": "u", "v": "v"})
    with pytest.raises(ValueError, match="for a part of x"):
        vopt.minimize(lambda x: x["u"] * x["v"], {"u": 1, "v": 1}, prox=prox, optimizer=optimizer)


@pytest.mark.slow
def test_float32_converges_on_the_faces_of_a_simplex(float32):
    def solve(A, b):
        simplex = optax.projections.projection_simplex
        return vopt.minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.ones(3) / 3, prox=simplex)

    random = np.random.default_rng(0)
    found = jax.vmap(solve)(random.normal(size=(1000, 6, 3)), 3 * random.normal(size=(1000, 6)))
    assert np.isin(found.status, [Status.CONVERGED, Status.STALLED]).all()
    assert (found.status == Status.STALLED).mean() <= 0.01  # the manual's rate of false alarms


def test_momentum_from_far_outside_the_set_is_dropped_if_it_leaves_the_domain():
    optimizer = vopt.adaptive_momentum(prox=geometry.box(0.1, 1))

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(lambda x: 2 * x - jnp.log(x))(x)
        move, state = optimizer.update(grad, state, x, value=value)
        return x + move, state

    x, state = jnp.array(5.0), optimizer.init(jnp.array(5.0))
    for _ in range(100):
        x, state = step(x, state)
    assert_allclose(x, 0.5)


@pytest.mark.slow
def test_a_bound_that_is_near_but_slack_leaves_the_derivative_alone():
    A = np.random.default_rng(0).normal(size=(8, 3))

    def solution(c):
        box = geometry.box(0, 1)
        return vopt.minimize(lambda x: jnp.sum((A @ x - A @ c) ** 2), jnp.zeros(3), prox=box).x

    assert_allclose(jax.jacrev(solution)(jnp.array([1 - 1e-5, 0.5, 1e-5])), np.eye(3), atol=1e-7)


C = np.geomspace(0.01, 10, 4)
HARD = {
    "linear": (lambda x: C @ x, optax.projections.projection_simplex, [1, 0, 0, 0]),
    "ball": (lambda x: -C @ x, optax.projections.projection_l2_ball, C / np.linalg.norm(C)),
    "barrier": (lambda x: jnp.sum(x - C * jnp.log(x)), geometry.box(0, 5), C.clip(0, 5)),
    "steep": (
        lambda x: jnp.sum(jnp.exp(9 * x) - 9 * C * x),
        geometry.box(0, 9),
        np.log(C).clip(0) / 9,
    ),
    "interior": (lambda x: jnp.sum((x - C) ** 2), geometry.box(-20, 20), C),
    "flat start": (lambda x: jnp.sum((x - 4) ** 2), geometry.l1(2.0), [3] * 4),
    "lopsided": (lambda x: 1e12 * x[0] + jnp.sum((x - C) ** 2), geometry.box(0, 20), [0, *C[1:]]),
    "valley": (vopt.problems.rosenbrock(4).f, geometry.box(0, 1.5), [1] * 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_awkward_problems_converge(name):
    f, prox, answer = HARD[name]
    found = vopt.minimize(f, jnp.full(4, 4.0), prox=prox)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, answer, atol=2e-7)
    assert found.evaluations < 3_000


@pytest.mark.slow
def test_failures_have_their_status_and_a_feasible_point():
    def solve(slope, curvature):
        def f(x):
            return jnp.sum(slope * x + (curvature * (x - C)) ** 4)

        return vopt.minimize(f, jnp.full(4, -1.0), prox=geometry.box(0, np.inf), max_steps=budget)

    budget = 10_000
    found = jax.vmap(solve)(jnp.array([-1.0, np.nan, 1.0]), jnp.zeros(3))
    assert found.status.tolist() == [Status.DIVERGED, Status.DIVERGED, Status.CONVERGED]
    assert (found.x >= 0).all()
    budget = 5
    short = solve(1.0, 1.0)
    assert (short.status, short.steps) == (Status.MAX_STEPS, 5)
    assert short.x.min() >= 0
    assert short.value < np.sum(C**4)


def test_the_principal_subspace_matches_an_eigendecomposition():
    covariance = np.cov(datasets.load_digits().data.T)
    values, vectors = np.linalg.eigh(covariance)
    start = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 4)))[0]
    found = vopt.minimize(
        lambda q: -jnp.sum(q * (covariance @ q)), start, manifold=geometry.stiefel()
    )
    assert found.status == Status.CONVERGED
    assert_allclose(found.value, -values[-4:].sum(), rtol=1e-13)
    assert_allclose(found.x @ found.x.T, vectors[:, -4:] @ vectors[:, -4:].T, atol=1e-7)


@pytest.mark.slow
def test_wahbas_problem_matches_scipy_under_vmap():
    seen = datasets.load_iris().data[:, :3]
    seen = seen - seen.mean(0)
    noise = np.random.default_rng(0).normal(size=(6, *seen.shape)) / 5
    known = seen @ Rotation.random(6, 1).as_matrix().mT + noise

    def align(known):
        def f(rotation):
            return jnp.sum((known - seen @ rotation.T) ** 2)

        return vopt.minimize(f, jnp.eye(3), manifold=geometry.rotations())

    found = jax.vmap(align)(known)
    assert (found.status == Status.CONVERGED).all()
    expected = [Rotation.align_vectors(each, seen)[0].as_matrix() for each in known]
    assert_allclose(found.x, expected, atol=1e-7)


@pytest.mark.slow
def test_derivatives_on_the_sphere_match_the_closed_form():
    def solve(pull):
        return vopt.minimize(lambda x: -pull @ x, [1.0, 0.0], manifold=geometry.sphere())

    def exact(pull):
        return pull / jnp.linalg.norm(pull), -jnp.linalg.norm(pull)

    pulls = jnp.array([[1.0, 1.0], [3.0, 4.0], [2.0, 0.0], [-5.0, 0.1], [-1.0, 0.0]])
    assert jax.vmap(solve)(pulls).status.tolist() == [Status.CONVERGED] * 5
    found = jax.jacrev(lambda pull: ((s := solve(pull)).x, s.value))(pulls[1])
    chex.assert_trees_all_close(found, jax.jacrev(exact)(pulls[1]), atol=1e-7)
