"""The learned metric against the textbook's update, and the method's own identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import vopt
from vopt.methods import secant

rosenbrock = vopt.problems.rosenbrock().f


def textbook(diagonal, pairs):
    H = np.diag(diagonal)
    for s, y in pairs:
        V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return H


@pytest.mark.parametrize(("memory", "kept"), [(6, 9), (4, 4)], ids=["dense", "limited"])
def test_the_metric_is_bfgs_from_the_latest_diagonal(memory, kept):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 6))
    pairs = [(s, root.T @ root @ s) for s in rng.normal(size=(9, 6))]
    H = secant.blank(6, memory, float)._replace(profile=jnp.ones(6))
    learn = jax.jit(lambda H, *pair: secant.learn(H, secant.pair_of(*pair)))
    for s, y in pairs:
        H = learn(learn(H, s, -y, True), y, y, False)  # a concave pair, and one that is not wanted
        H = learn(H, s, y, True)
    expected = textbook(H.scaling, pairs[-kept:])
    assert_allclose(jax.jit(jax.vmap(H.times))(np.eye(6)), expected, atol=1e-12)
    assert_allclose(expected @ pairs[-1][1], pairs[-1][0])
    assert_allclose(H.diagonal(), np.diag(expected) if H.is_dense else H.scaling)


def test_a_limited_memory_keeps_up_with_lbfgs_in_one_unit_and_learns_many():
    problem, units = vopt.problems.quadratic(20_000, 0.8, seed=5), np.geomspace(1e-3, 1e3, 20_000)
    level, values = 1e-10 * problem.f(problem.x0), []
    evaluate = jax.jit(jax.value_and_grad(problem.f))

    def oracle(x):
        value, grad = evaluate(x)
        values.append(value)
        return value, np.asarray(grad)

    def evaluations(unit):
        path = vopt.run(lambda x: problem.f(x / unit), unit * problem.x0, vopt.quasi_newton(), 150)
        return np.flatnonzero(path.values < level)[0]

    options = {"method": "L-BFGS-B", "tol": 0, "options": {"maxfun": 80}}
    scipy.optimize.minimize(oracle, problem.x0, jac=True, **options)
    by_scipy = np.flatnonzero(np.array(values) < level)[0]
    assert evaluations(np.ones_like(units)) <= 1.05 * by_scipy
    assert evaluations(units) <= 2.5 * by_scipy


def points(f, x0, **options):
    return vopt.run(f, x0, vopt.quasi_newton(**options), 15).points


def test_the_path_does_not_depend_on_the_units_of_f_or_of_any_unknown():
    def path(unit, scale):
        x0 = np.array([-1.2, 1.0, 0.5]) * unit
        return points(lambda x: scale * rosenbrock(x / unit), x0) / unit[None]

    assert_allclose(path(np.array([1e-12, 1, 1e6]), 1e-9), path(np.ones(3), 1.0), rtol=1e-7)


@pytest.mark.slow
def test_complex_numbers_are_pairs_of_reals():
    as_pairs = points(rosenbrock, jnp.array([-1.2, 1.0]))
    found = points(lambda z: rosenbrock(jnp.array([z.real, z.imag])), -1.2 + 1j)
    assert_allclose(found, as_pairs @ np.array([1, 1j]), rtol=1e-7)


@pytest.mark.slow
def test_rounding_never_takes_the_parameters_out_of_the_box():
    def path(low):
        return points(lambda x: jnp.sum((x + 1) ** 2), jnp.linspace(1, 9, 20), bounds=(low, None))

    lows = np.random.default_rng(0).uniform(0, 1, 50)
    found = jax.vmap(path)(lows)
    assert (found >= lows[:, None, None]).all()
    assert (found[:, -1] == lows[:, None]).all()


@pytest.mark.parametrize(("unknowns", "numbers"), [(100, 2 * 100**2 + 600), (10**6, 26 * 10**6)])
def test_the_size_of_the_state(unknowns, numbers):
    state = jax.eval_shape(vopt.quasi_newton().init, jax.ShapeDtypeStruct((unknowns,), float))
    assert sum(leaf.size for leaf in jax.tree.leaves(state) if leaf.ndim) == numbers


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="memory must be a whole number"):
        vopt.quasi_newton(memory=0)
    optimizer = vopt.quasi_newton()
    with pytest.raises(ValueError, match="quasi_newton needs value"):
        optimizer.update(1.0, optimizer.init(1.0), 1.0)
