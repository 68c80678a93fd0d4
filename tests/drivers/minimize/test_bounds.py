"""`minimize` in a box, against closed forms and SciPy."""

import collections
import dataclasses
import warnings
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, lsq_linear

import vopt
from vopt import Status, geometry


@pytest.mark.slow
def test_bounds_that_never_bind_cost_nothing():
    u = jnp.linspace(0, 1e5, 50)

    def f(b):
        z = b[0] + b[1] * u
        return jnp.mean(jnp.exp(z) - jnp.exp(2 + 2e-5 * u) * z)

    free, boxed = (vopt.minimize(f, [0, 0], bounds=bounds) for bounds in (None, (-100, 100)))
    assert boxed.status == Status.CONVERGED
    assert_allclose(boxed.x, [2, 2e-5], rtol=1e-7)
    assert boxed.evaluations <= free.evaluations + 5 <= 70


@pytest.mark.parametrize("x0", [[0.1, 9], [0, 3]])
@pytest.mark.parametrize(("sign", "answer"), [(1.0, 0), (-1.0, 0.25)])
@pytest.mark.parametrize("low", [0.0, 0.3])
def test_an_infinite_slope_on_a_bound(x0, sign, answer, low):
    def f(x):
        return sign * jnp.sqrt(x[0] - low) + x[0] + (x[1] - 2) ** 2

    found = vopt.minimize(f, np.add(x0, [low, 0]), bounds=(low, 10))
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, [low + answer, 2], rtol=1e-7)


@pytest.mark.slow
def test_an_entropy_that_has_no_gradient_on_the_bound():
    found = vopt.minimize(lambda x: jnp.sum(xlogy(x, x) + 9 * x), [1, 3], bounds=(0, None))
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, np.exp(-10), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"prox": geometry.box((0, 1), (2, 3))},
        {"bounds": ([0, 1], np.array([2, 3]))},
        {"bounds": ((0, 1), None)},
        {"bounds": [(None, None), (1, None)]},
        {"bounds": np.array([[0, 2], [1, 3]])},
        {"bounds": jnp.array([[0, 2], [1, 3]])},
        {"bounds": Bounds([0, 1], np.inf)},
    ],
)
def test_sides_as_tuples_lists_and_arrays(options):
    assert_allclose(vopt.minimize(lambda x: x @ x, [5, 7], **options).x, [0, 1], atol=1e-9)


def test_two_pairs_keep_their_meaning_and_warn_where_it_is_in_doubt():
    def solve(bounds, x0=(3, 3)):
        return vopt.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, x0, bounds=bounds).x

    for unclear in [
        ((0, 2), (0.5, 3)),
        ([0, 2], [0.5, 3]),
        ((0, jnp.array(2)), (0.5, 3)),
        [np.array([0, 2]), np.array([0.5, 3])],
        [jnp.array([0, 2]), jnp.array([0.5, 3])],
    ]:
        with pytest.warns(UserWarning, match="list of tuples") as caught:
            assert_allclose(solve(unclear), [0.5, 2])
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="list of tuples"):
        assert_allclose(solve([(0, 2), None]), [1, 2])
    with pytest.warns(UserWarning, match="list of tuples"):
        assert_allclose(solve(([0, 5], [0, 5])), [0, 5])  # sides that pin an unknown
    with pytest.warns(UserWarning, match="list of tuples"):
        assert_allclose(jax.jit(lambda end: solve(((0, end), (0.5, 3))))(2.0), [0.5, 2])
    with pytest.warns(UserWarning, match="list of tuples") as caught:
        vopt.quasi_newton(bounds={"a": ((0, 2), (0.5, 3))})
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_allclose(solve([(0, 2), (0.5, 3)]), [1, 1])
        assert_allclose(solve(zip([0, 0.5], [2, 3], strict=True)), [1, 1])
        assert_allclose(solve({"a": (0, 0.5), "b": (2, 3)}.values()), [0.5, 2])
        assert_allclose(solve(([0, 0], [0.5, 3])), [0.5, 1])  # as pairs it would pin an unknown
        assert_allclose(solve(([2, None], [None, None])), [2, 1])
        assert_allclose(solve((np.array([0, 5]), np.array([0, 5]))), [0, 5])
        assert_allclose(solve(((2, 3), (0, 0.5))), [2, 0.5])  # as (low, high) it would be empty
        assert_allclose(solve(((2, 0), (3, 0.5))), [2, 0.5])  # and this one as pairs
        assert_allclose(solve(((2, np.inf), (0, np.inf))), [2, 1])  # no x lies above infinity
        assert_allclose(solve(((2, None), (None, 0))), [2, 0], atol=1e-9)  # both readings agree


Pair = collections.namedtuple("Pair", "a b")


@pytest.mark.parametrize("number", [float, np.float32, np.array, jnp.array])
@pytest.mark.parametrize("x0", [[3, 3], [3, 3, 3], (3, 3), Pair(3, 3)])
def test_the_ends_of_pairs_may_be_any_kind_of_number(number, x0):
    def f(x):
        return sum((entry - 1) ** 2 for entry in x)

    bounds = [(0, number(0.5)), (number(2), None), (None, None)][: len(x0)]
    assert_allclose(vopt.minimize(f, x0, bounds=bounds).x, [0.5, 2, 1][: len(x0)])


@pytest.mark.slow
def test_the_end_of_a_pair_may_be_traced():
    def solve(high):
        bounds = [(0, high), (1.1, None)]
        return vopt.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.3, 3], bounds=bounds).x

    assert_allclose(jax.vmap(solve)(jnp.array([0.2, 5])), [[0.2, 1.1], [1, 1.1]], rtol=1e-12)
    assert_allclose(jax.jacfwd(solve)(0.5), [1, 0], atol=1e-12)


def test_a_series_of_large_integers_does_not_wrap():
    stamps = pd.Series([3_000_000_000, 5_000_000_000])
    with jax.enable_x64(False):
        found = vopt.minimize(lambda x, t: jnp.sum((x - t / 1e9) ** 2), 0.0, args=(stamps,))
        path = vopt.run(lambda x, i: x[i].sum(), [1, 2], optax.sgd(1), 0, args=(pd.Series([1]),))
    assert_allclose(found.x, 4, rtol=1e-3)
    assert path.values[0] == 2  # small ones still index


@pytest.mark.parametrize("bounds", [{"u": (2, None), "v": (None, 0)}, ({"u": 2}, {"v": 0})])
def test_a_dict_bounds_some_keys_and_f_takes_what_scipy_does(bounds):
    def f(x, series, frame):
        return sum((v - series[0] * frame[1, 0]) ** 2 for v in x.values())[None]

    data = pd.Series([0.5]), pd.DataFrame({"a": [9, 2], "b": [True, False]})
    found = vopt.minimize(f, dict.fromkeys("uvw", 5.0), bounds=bounds, args=data)
    chex.assert_trees_all_close(found.x, {"u": 2.0, "v": 0.0, "w": 1.0})
    with pytest.raises(ValueError, match="x has no key 'v'"):
        vopt.minimize(f, {"u": 1.0}, bounds=bounds, args=data)


@pytest.mark.parametrize("column", [lambda frame: frame["y"], lambda frame: frame.y])
def test_asking_a_frame_for_a_column_says_how_to_keep_the_names(column):
    frame = pd.DataFrame({"y": [1.0, 2.0]})
    with pytest.raises((TypeError, AttributeError), match=r"dict\(frame\)"):
        vopt.minimize(lambda x, d: jnp.sum((x - column(d)) ** 2), 0.0, args=(frame,))
    found = vopt.minimize(lambda x, d: jnp.sum((x - d["y"]) ** 2), 0.0, args=(dict(frame),))
    assert_allclose(found.x, 1.5)


@pytest.mark.parametrize(
    "kind",
    [
        collections.namedtuple("Fields", ["u", "v"]),
        jax.tree_util.register_dataclass(dataclasses.make_dataclass("Fields", ["u", "v"])),
    ],
    ids=["namedtuple", "dataclass"],
)
def test_a_dict_bounds_some_fields(kind):
    def f(x):
        return (x["inner"].u - 1) ** 2 + (x["inner"].v - 1) ** 2

    x0 = {"inner": kind(5.0, 5.0)}
    found = vopt.minimize(f, x0, bounds={"inner": {"v": (2, None)}})
    assert_allclose(jax.tree.leaves(found.x), [1, 2])
    found = vopt.minimize(f, x0, bounds=({"inner": {"v": 2}}, {"inner": kind(0.5, 9)}))
    assert_allclose(jax.tree.leaves(found.x), [0.5, 2])
    with pytest.raises(ValueError, match="x has no key 'w'"):
        vopt.minimize(f, x0, bounds={"inner": {"w": (2, None)}})


@pytest.mark.slow
def test_sides_as_pytrees():
    def f(x):
        return jnp.sum((x["u"] + 1) ** 2) + (x["v"][0] - 9) ** 2 + (x["v"][1] - 9) ** 2

    bounds = {"u": (0, -5), "v": None}, {"u": None, "v": (1, None)}
    found = vopt.minimize(f, {"u": jnp.ones(2), "v": (0.0, 0.0)}, bounds=bounds)
    chex.assert_trees_all_close(found.x, {"u": jnp.array([0.0, -1]), "v": (1.0, 9.0)})


@pytest.mark.slow
@pytest.mark.parametrize("unknowns", [8, 150])
def test_random_boxes_match_scipy_and_are_never_left(unknowns):
    rng = np.random.default_rng(0)

    def f(x, A, b, low, high):
        return jnp.sum((A @ x - b) ** 2) + jnp.where(((x < low) | (x > high)).any(), jnp.nan, 0)

    for _ in range(10):
        A, b = rng.normal(size=(2 * unknowns, unknowns)), 3 * rng.normal(size=2 * unknowns)
        low, high = np.sort(rng.normal(size=(2, unknowns)), axis=0)
        x0 = rng.normal(size=unknowns)
        found = vopt.minimize(f, x0, args=(A, b, low, high), bounds=(low, high))
        expected = lsq_linear(A, b, (low, high), "bvls", tol=1e-14)
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, expected.x, atol=2e-7)
        assert_array_equal((found.x == low) | (found.x == high), expected.active_mask != 0)


@pytest.mark.slow
def test_derivatives_at_a_bound():
    def outputs(theta):
        def f(x):
            return (x[0] + theta[0]) ** 2 + (x[1] - theta[1] * x[0]) ** 2

        found = vopt.minimize(f, [5.0, 5.0], bounds=(theta[2], None))
        return jnp.append(found.x, found.value)

    def exact(theta):
        return jnp.array([theta[2], theta[1] * theta[2], (theta[2] + theta[0]) ** 2])

    theta = jnp.array([1.0, 3.0, 0.5])
    assert_allclose(jax.jacrev(outputs)(theta), jax.jacrev(exact)(theta), atol=1e-7)


@pytest.mark.slow
def test_the_derivative_beside_an_infinite_slope():
    def solution(c):
        return vopt.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - c) ** 2, [1, 1], bounds=(0, 9)).x

    assert_allclose(jax.jacrev(solution)(2.0), [0, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": 0.0}, TypeError, "bounds must be a tuple"),
        ({"bounds": [(0, 1), (3, 2)]}, ValueError, "box is empty"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "do not fit x"),
        ({"bounds": (1, 0)}, ValueError, "box is empty"),
        ({"bounds": ([0, 0, 0], 1)}, ValueError, "do not fit x"),
        ({"bounds": (0, 1), "prox": geometry.l1(1)}, ValueError, "Choose one"),
        ({"bounds": (0, 1), "optimizer": optax.adam(1)}, ValueError, "only one of minimize"),
    ],
)
def test_bad_bounds_are_named(options, error, message):
    with pytest.raises(error, match=message):
        vopt.minimize(lambda x: x @ x, [0.5, 0.5], **options)


@pytest.mark.parametrize("wrap", [optax.chain, partial(optax.masked, mask=True)])
def test_a_bounded_method_is_found_inside_a_wrapper(wrap):
    chained = wrap(vopt.quasi_newton(bounds=(0, None)))
    found = vopt.minimize(
        lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, [0.1, 9.0], bounds=(0, None), optimizer=chained
    )
    assert found.status == vopt.Status.CONVERGED
    assert_allclose(found.x, [0, 2], atol=1e-7)


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ({"prox": optax.projections.projection_non_negative}, [0, 0.5, 3]),
        ({"prox": optax.projections.projection_hypercube}, [0, 0.5, 1]),
        ({"prox": partial(optax.projections.projection_linf_ball, scale=2)}, [-2, 0.5, 2]),
        ({"prox": partial(optax.projections.projection_box, lower=1, upper=2)}, [1, 1, 2]),
        ({"bounds": [(1, 2)]}, [1, 1, 2]),
    ],
)
def test_other_ways_to_write_a_box_get_the_method_for_bounds(given, answer):
    def f(x):
        return jnp.sum(np.array([1e8, 1, 1e-4]) * (x - np.array([-3, 0.5, 3])) ** 2)

    found = vopt.minimize(f, np.full(3, 1.0), **given)
    assert (found.status, found.evaluations < 60) == (Status.CONVERGED, True)
    assert_allclose(found.x, answer, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "counts", [[191, 0, 66, 0, 8, 0], [90, 9, 1, 0, 0, 0], [10, 5, 0, 0, 3, 0]]
)
def test_counts_of_zero_on_the_simplex(counts):
    counts, simplex = np.array(counts, float), optax.projections.projection_simplex
    found = vopt.minimize(lambda p: -xlogy(counts, p).sum(), np.full(6, 1 / 6), prox=simplex)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, counts / counts.sum(), atol=1e-6)


@pytest.mark.slow
def test_an_entropy_on_the_simplex_is_not_thrown_back_by_its_walls(tol):
    """Its slope is vertical at 0, and the least of these probabilities is about 1e-5."""

    def f(p, energies):
        return jnp.sum(xlogy(p, p) + p * energies)

    simplex = optax.projections.projection_simplex
    for energies in np.random.default_rng(0).uniform(0, 10, (12, 30)):
        found = vopt.minimize(f, np.ones(30) / 30, args=(energies,), prox=simplex, max_steps=30_000)
        assert found.status == Status.CONVERGED
        assert_allclose(found.x, jax.nn.softmax(-energies), atol=10 * tol)
