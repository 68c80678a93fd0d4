import collections
import functools
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import vopt
from vopt import Status

rosenbrock = vopt.problems.rosenbrock().f

# One compiled loop serves them all. The first group has its minimum at (1, 1).
SOLVABLE = {
    "valley": (rosenbrock, [-1.2, 1.0]),
    "far valley": (rosenbrock, [1e3, -1e3]),
    "almost there": (rosenbrock, [1 + 1e-6, 1.0]),
    "huge first gradient": (lambda x: jnp.cosh(x - 1).sum(), [40.0, -3.0]),
    "degenerate": (lambda x: ((x - 1) ** 4).sum(), [1e3, -3.0]),
    "badly scaled": (lambda x: 1e12 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [2.0, 3.0]),
    "NaN outside": (lambda x: (x - 1e-3 * jnp.log(x - 0.999)).sum(), [9.0, 3.0]),
    "inf outside": (lambda x: jnp.where(x.min() < 0.99, jnp.inf, (x - 1) @ (x - 1)), [9.0, 7.0]),
    "cancelling terms": (lambda x: x[0] ** 2 - 2 * x[0] + 30 * (x[1] ** 2 - 2 * x[1]) + 31, [0, 0]),
    "nearly linear": (lambda x: jnp.sqrt(1 + (x - 1) ** 2).sum(), [1e5, -3.0]),
    "plateau beyond": (lambda x: -jnp.exp(-1e5 * (x - 1) @ (x - 1)), [1.002, 1.001]),
}
HOPELESS = {
    "linear": (lambda x: x[0] + x[1] ** 2, [1.0, 1.0], Status.DIVERGED),
    "concave": (lambda x: -x @ x, [1.0, 2.0], Status.DIVERGED),
    "slowly unbounded": (lambda x: x[1] ** 2 - jnp.log(x[0]), [1.0, 1.0], Status.DIVERGED),
    "fading away": (lambda x: jnp.exp(-x).sum(), [0.0, 1.0], Status.STALLED),
    "edge of the domain": (lambda x: jnp.sqrt(x).sum(), [1.0, 2.0], Status.STALLED),
    "kink": (lambda x: 10 * jnp.abs(x[0] - x[1]) + (x.sum() - 2) ** 2 / 10, [5, 2], Status.STALLED),
}
OTHERS = {
    "no exact root": (lambda x: (jnp.exp(x) - 3.3 * x + x[0] * x[1] / 7).sum(), [0.0, 2.0]),
    "at a maximum": (lambda x: jnp.cos(x).sum(), [0.0, 0.0]),
    "NaN gradient": (lambda x: jnp.sqrt(x @ x), [0.0, 0.0]),
    "flat bottom": (lambda x: (jnp.maximum(x, 0) ** 2).sum(), [3.0, 1.0]),
}
CASES = SOLVABLE | HOPELESS | OTHERS


def any_case(x, index, scale, shift):
    return scale * jax.lax.switch(index, [case[0] for case in CASES.values()], x) + shift


def solve(name, x0=None, scale=1.0, shift=0.0, **options):
    x0 = CASES[name][1] if x0 is None else x0
    return vopt.minimize(any_case, x0, args=(list(CASES).index(name), scale, shift), **options)


@pytest.mark.parametrize("name", SOLVABLE)
def test_converges_at_any_scale(name, tol):
    for scale in 1.0, 1e8, 1e-8:
        solution = solve(name, scale=scale)
        assert solution.status == Status.CONVERGED
        # On a quartic, Newton's step goes a third of the way.
        assert_allclose(solution.x, 1, atol=2 * tol * (3 if name == "degenerate" else 1))


def test_a_constant_that_drowns_the_values_does_not_stop_it(tol):
    solution = solve("valley", shift=tol**-2)
    assert solution.status == Status.CONVERGED
    assert_allclose(solution.x, 1, atol=2 * tol)


def test_random_starts_converge(tol):
    for x0 in np.random.default_rng(0).normal(size=(100, 2)) * 5:
        solution = solve("valley", x0)
        assert solution.status == Status.CONVERGED
        assert_allclose(solution.x, 1, atol=2 * tol)


@pytest.mark.parametrize("name", HOPELESS)
def test_no_minimum_no_convergence(name, tol):
    f, x0, status = HOPELESS[name]
    solution = solve(name)
    assert solution.status == status
    assert np.isfinite(solution.value)
    assert solution.value <= f(np.array(x0, float))
    assert solution.steps < 5000
    assert Status.CONVERGED not in [solve(name, scale=scale).status for scale in (1e8, 1e-8)]


@pytest.mark.parametrize(
    ("name", "x0"), [("NaN outside", [0, 0]), ("inf outside", [0, 0]), ("NaN gradient", [0, 0])]
)
def test_a_bad_start_is_given_back(name, x0):
    solution = solve(name, x0)
    assert (solution.status, solution.steps, solution.evaluations) == (Status.DIVERGED, 0, 1)
    assert solution.x.tolist() == x0


def test_a_start_at_the_minimum_takes_no_step():
    solution = solve("valley", [1.0, 1.0])
    assert (solution.status, solution.steps, solution.value) == (Status.CONVERGED, 0, 0)


def test_a_maximum_is_left(tol):
    solution = solve("at a maximum")
    assert solution.status == Status.CONVERGED
    assert_allclose(solution.value, -2, rtol=tol)


def test_a_flat_bottom_is_a_minimum():
    solution = solve("flat bottom")
    assert solution.status == Status.CONVERGED
    assert solution.x.max() < 1e-8


def test_a_solution_is_a_start_that_converges(tol):
    first = solve("no exact root")
    again = solve("no exact root", first.x)
    assert first.status == again.status == Status.CONVERGED
    assert_allclose(again.x, first.x, atol=2 * tol)


@pytest.mark.slow
def test_a_spent_budget_gives_the_best_point():
    values = vopt.run(rosenbrock, [-1.2, 1.0], vopt.quasi_newton(), 20).values
    assert np.diff(values).max() > 0
    for steps in range(21):
        solution = solve("valley", max_steps=steps)
        assert (solution.status, solution.steps) == (Status.MAX_STEPS, steps)
        assert_allclose(solution.value, np.min(np.asarray(values)[: steps + 1]), rtol=1e-6)
        assert_allclose(solution.value, rosen(solution.x))


@pytest.mark.slow
def test_a_looser_tolerance_stops_sooner():
    solutions = {tol: solve("degenerate", tol=tol) for tol in (1e-2, 1e-7, 1e-12)}
    assert np.diff([solution.steps for solution in solutions.values()]).min() > 0
    for tol, solution in solutions.items():
        assert solution.status == Status.CONVERGED
        assert_allclose(solution.x, 1, atol=2 * tol)


@pytest.mark.slow
def test_a_tolerance_below_rounding_stalls():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 10)), rng.normal(size=30)
    solution = vopt.minimize(lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(10), tol=1e-30)
    assert solution.status == Status.STALLED
    assert solution.steps < 1000
    assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-13)


@pytest.mark.slow
def test_a_second_call_does_not_compile(compilations):
    solve("valley", tol=1e-3, max_steps=10)
    compilations.clear()
    solve("degenerate", tol=1e-4, max_steps=20)
    assert not compilations


def test_the_parts_that_are_compiled_ahead_are_the_ones_that_run(tol, compilations):
    # No other test has this f, so its parts are new.
    solution = vopt.minimize(lambda x: jnp.sum(jnp.sinh(x - 1) ** 2 + 1), [0.5, 2.0])
    threads = collections.defaultdict(list)
    for name, thread in compilations:
        threads[name.rstrip(")").split(".")[-1]].append(thread)
    assert solution.is_strict
    assert "follow" not in threads
    assert len(threads["descend"]) == len(threads["solve"]) == 1
    for part in "descend", "_begin_solve", "solve", "begin", "conclude", "_go_on_or_end", "_after":
        assert threading.current_thread() not in threads[part]


@pytest.mark.slow
def test_evaluations_are_all_counted_and_first_derivatives_are_enough():
    calls = []

    def in_numpy(x):
        calls.append(x)
        return rosen(x), rosen_der(np.asarray(x))

    def with_gradient(x):
        return jax.pure_callback(in_numpy, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    f = jax.custom_vjp(lambda x: with_gradient(x)[0])
    f.defvjp(with_gradient, lambda grad, weight: (weight * grad,))
    solution = vopt.minimize(f, [-1.2, 1.0])
    assert (solution.status, solution.evaluations) == (Status.CONVERGED, len(calls))


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_end():
    starts = np.array([[-1.2, 1.0], [1.0, 1.0], [np.nan, 0.0], [-1e9, 1e9]])
    batch = jax.jit(jax.vmap(lambda x0: vopt.minimize(rosenbrock, x0, max_steps=20)))(starts)
    assert batch.status.tolist() == [1, 0, 2, 1]
    assert batch.steps.tolist() == [20, 0, 0, 20]
    assert_allclose(batch.x[0], solve("valley", max_steps=20).x, rtol=1e-6)


@pytest.mark.slow
def test_any_pytree():
    target = {"a": np.float32([1, 2]), "b": (None, np.complex128(1 - 2j), np.zeros((0, 3)))}

    def f(x):
        return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (abs(a - b) ** 2).sum(), x, target)))

    solution = vopt.minimize(f, jax.tree.map(np.ones_like, target))
    assert solution.status == Status.CONVERGED
    chex.assert_trees_all_close(solution.x, target, atol=1e-5)
    chex.assert_trees_all_equal_dtypes(solution.x, target)
    assert vopt.minimize(lambda x: 1.0, {}).status == Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_narrow_dtypes_under_strict_promotion(dtype):
    with jax.numpy_dtype_promotion("strict"):
        solution = vopt.minimize(lambda x: jnp.sum(jnp.cosh(x - 1.3)), jnp.array([0, 3], dtype))
    assert (solution.status, solution.x.dtype) == (Status.CONVERGED, dtype)
    assert_allclose(solution.x.astype(float), 1.3, rtol=float(jnp.finfo(dtype).eps) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_start(axis_type):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    x0 = jax.device_put(jnp.arange(4.0), NamedSharding(mesh, PartitionSpec("d")))
    limited = vopt.quasi_newton(memory=3)
    with jax.set_mesh(mesh):
        for optimizer in None, limited:
            found = vopt.minimize(lambda x: jnp.cosh(x - 1).sum(), x0, optimizer=optimizer)
            assert_allclose(found.x, 1)
        state = vopt.run(lambda x: jnp.cosh(x - 1).sum(), x0, limited, 3).state
    for matrix in *state.metric.matrices, *limited.init(x0).metric.matrices:
        assert matrix.addressable_shards[0].data.shape == (3, 2)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_memory_is_split_by_pairs_if_a_bias_leaves_the_unknowns_uneven(axis_type):
    def f(x):
        return jnp.cosh(x["w"] - 1).sum() + (x["b"] - x["w"].mean()) ** 2

    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    x0, limited = {"w": jnp.arange(4.0), "b": 0.5}, vopt.quasi_newton(memory=2)
    whole = vopt.run(f, x0, limited, 6)
    x0["w"] = jax.device_put(x0["w"], NamedSharding(mesh, PartitionSpec("d")))
    with jax.set_mesh(mesh):
        split = vopt.run(f, x0, limited, 6)
    assert_allclose(split.values, whole.values)
    for matrix in split.state.metric.matrices:
        assert matrix.addressable_shards[0].data.shape == (1, 5)


def bowl(x):
    return jnp.sum(jnp.array([1.0, 10.0]) * (x - 1) ** 2) / 2


@pytest.mark.parametrize(
    ("optimizer", "status"),
    [
        (vopt.restart(vopt.momentum(0.95, 0.05, nesterov=True)), Status.CONVERGED),
        (optax.sgd(1.0), Status.DIVERGED),
        pytest.param(optax.sgd(1e-11), Status.MAX_STEPS, marks=pytest.mark.slow),
        pytest.param(optax.lbfgs(), Status.CONVERGED, marks=pytest.mark.slow),
        pytest.param(vopt.restart(vopt.wwj(2, 0.3)), Status.CONVERGED, marks=pytest.mark.slow),
    ],
)
def test_other_optimizers(optimizer, status):
    solution = vopt.minimize(bowl, [0.0, 0.0], optimizer=optimizer, max_steps=5000)
    assert solution.status == status
    assert solution.value <= bowl(np.zeros(2))
    assert (np.abs(solution.x - 1).max() < 3e-8) == (status == Status.CONVERGED)


@pytest.mark.slow
def test_an_optimizer_thrown_onto_a_plateau_has_not_converged():
    solution = vopt.minimize(lambda x: -jnp.exp(-(x**2)), 1.0, optimizer=optax.sgd(100.0))
    assert (solution.status, solution.x) == (Status.STALLED, 1.0)


@pytest.mark.slow
def test_ill_conditioned_least_squares_meet_the_tolerance(tol):
    rng = np.random.default_rng(0)
    singular_values = np.geomspace(1, tol**0.35, 10)
    matrices = singular_values[:, None] * np.linalg.qr(rng.normal(size=(100, 10, 10)))[0]
    targets = rng.normal(size=(100, 10))

    def fit(A, target):
        return vopt.minimize(lambda x: jnp.sum((A @ (x - target)) ** 2), jnp.zeros(10))

    batch = jax.vmap(fit)(matrices, targets)
    assert (batch.status == Status.CONVERGED).all()
    assert_allclose(batch.x, targets, atol=10 * tol, rtol=10 * tol)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("condition", [1e5, 1e6])
def test_a_long_fall_in_steep_directions_does_not_hide_the_flat_ones(condition):
    curvatures, tol = jnp.geomspace(1, condition, 20), np.finfo(np.float32).eps ** 0.5
    targets = np.random.default_rng(0).normal(size=(12, 20))

    def fit(target):
        return vopt.minimize(lambda x: curvatures @ (x - target) ** 2, jnp.zeros(20))

    batch = jax.vmap(fit)(targets)
    assert (batch.status == Status.CONVERGED).all()
    assert_allclose(batch.x, targets, atol=10 * tol, rtol=10 * tol)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tol": -1}, ValueError, "tol must be finite and at least 0"),
        ({"tol": "tight"}, TypeError, "tol must be a real number"),
        ({"max_steps": 2.5}, ValueError, "max_steps must be a whole number"),
        ({"optimizer": vopt.adaptive_momentum}, TypeError, "optimizer must be an optax transform"),
        ({"args": np.ones(2)}, TypeError, "args must be a tuple"),
        ({"f": lambda x: x}, TypeError, "f must return a real scalar"),
        ({"x0": "origin"}, TypeError, "x0 must be an array"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        functools.partial(vopt.minimize, f=bowl, x0=[0, 0])(**options)
