import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import vopt
from tests.drivers.by_hand import CLASSIC, DESCENT, X0, bowl, by_hand, cliff, counts
from vopt import Status


@functools.cache
def classic_by_hand():
    return by_hand(bowl, X0, CLASSIC, 1100)


@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(optax.adam(0.1), id="adam"),
        pytest.param(optax.lbfgs(), id="lbfgs", marks=pytest.mark.slow),
        pytest.param(optax.polyak_sgd(f_min=3.0), id="polyak"),
        pytest.param(
            optax.noisy_sgd(0.1, key=0), id="random key in the state", marks=pytest.mark.slow
        ),
        pytest.param(optax.scale(-0.1), id="no state and no extra arguments"),
        pytest.param(optax.MultiSteps(optax.sgd(0.1), 2), id="not a NamedTuple"),
    ],
)
def test_optax_optimisers(optimizer):
    path = vopt.run(bowl, X0, optimizer, 8)
    points, values, _ = by_hand(bowl, X0, optimizer, 8)
    assert_allclose(path.points, points, atol=1e-12)
    assert_allclose(path.values, values, rtol=1e-12)


@pytest.mark.parametrize(
    ("steps", "every"), [(0, 1), (1, 1), (10, 4), (3, 10), (1031, 1), (1100, 521)]
)
def test_records_fall_on_the_right_counts(steps, every):
    path = vopt.run(bowl, X0, CLASSIC, steps, every=every)
    points, values, _ = classic_by_hand()
    k = counts(steps, every)
    assert_array_equal(path.k, k)
    assert_allclose(path.points, points[k], atol=1e-12)
    assert_allclose(path.values, values[k], rtol=1e-12)
    assert_array_equal(path.x, path.points[-1])
    assert (path.steps, path.state.count, path.status) == (steps, steps, Status.MAX_STEPS)


def test_without_points():
    path = vopt.run(bowl, X0, CLASSIC, 10, every=4, points=False)
    assert path.points is None
    assert path.records is None
    assert_allclose(path.values, classic_by_hand()[1][[0, 4, 8, 10]], rtol=1e-12)


@pytest.mark.parametrize(
    "optimizer",
    [
        vopt.nesterov(*vopt.potential_dilation(3), 0.05),
        pytest.param(optax.adam(1e-3), marks=pytest.mark.slow),
    ],
    ids=["nesterov", "adam"],
)
def test_resuming_is_exact(optimizer):
    whole = vopt.run(bowl, X0, optimizer, 600)
    first = vopt.run(bowl, X0, optimizer, 300, every=7, points=False)
    second = vopt.run(bowl, first.x, optimizer, 300, state=jax.device_get(first.state))
    chex.assert_trees_all_equal((second.x, second.state), (whole.x, whole.state))
    assert_array_equal(second.points, whole.points[300:])
    assert_array_equal(second.values, whole.values[300:])


def test_resuming_in_a_higher_precision():
    state = CLASSIC.init(X0.astype(np.float32))
    path = vopt.run(bowl, X0, CLASSIC, 1, state=state)
    assert_allclose(path.x, classic_by_hand()[0][1], rtol=1e-14)
    assert path.state.lead.dtype == jnp.float64


# Descent on these slopes puts x at k after k updates, so `edge` is the last good count.
def test_a_second_call_does_not_compile(compilations):
    first = vopt.run(bowl, X0, CLASSIC, 5, args=(1.0,))
    vopt.run(bowl, [1, 2, 3], CLASSIC, 5, args=(1.0,), state=first.state)
    assert compilations
    compilations.clear()
    vopt.run(bowl, first.x, CLASSIC, 5, args=(2.0,))
    vopt.run(bowl, [3, 2, 1], CLASSIC, np.int64(5), args=(3.0,))
    vopt.run(bowl, first.x, CLASSIC, 5, args=(2.0,), state=first.state)
    assert not compilations


def test_methods_and_unhashable_objectives_compile_once(compilations):
    @dataclasses.dataclass
    class Model:
        centre: np.ndarray

        def __call__(self, x):
            return bowl(x, self.centre)

    one, other = Model(np.zeros(3)), Model(np.ones(3))
    for model in [one, other]:
        assert_allclose(vopt.run(model, X0, CLASSIC, 0).values, [model(X0)])
    vopt.run(one.__call__, X0, CLASSIC, 0)
    compilations.clear()
    vopt.run(one, X0, CLASSIC, 0)
    vopt.run(one.__call__, X0, CLASSIC, 0)
    assert not compilations


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_skipped():
    x0 = np.ones(1000)

    def memory(every):
        run = jax.jit(lambda x: vopt.run(bowl, x, CLASSIC, 4 * every, every=every, points=False))
        analysis = run.lower(x0).compile().memory_analysis()
        return analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    few, many = memory(2**10), memory(2**28)
    assert many <= few + 1024
    assert many < 30 * x0.nbytes


def test_args_and_record():
    def f(x, data, scale):
        return scale * jnp.sum((x - data["target"]) ** 2) / 2

    def record(x, state):
        return {"first": x[0], "count": state.count, "constant": 1.5}

    path = vopt.run(f, np.zeros(3), DESCENT, 5, every=2, args=({"target": X0}, 0.5), record=record)
    k = np.array([0, 2, 4, 5])
    assert_allclose(path.points, np.outer(1 - 0.5**k, X0))
    chex.assert_trees_all_equal(
        path.records, {"first": 1 - 0.5**k, "count": k, "constant": np.full(4, 1.5)}
    )


def test_own_records_are_blanked_after_a_divergence():
    path = vopt.run(cliff, 0.0, DESCENT, 4, args=(2,), record=lambda x, s: (2 * x, s.count, x < 9))
    assert_array_equal(path.records[0], [0, 2, 4, np.nan, np.nan])
    assert_array_equal(path.records[1], [0, 1, 2, 0, 0])
    assert_array_equal(path.records[2], [True, True, True, False, False])


def squares(tree):
    return sum(jnp.sum(jnp.abs(leaf).astype(float) ** 2) for leaf in jax.tree.leaves(tree)) / 4


@pytest.mark.parametrize(
    ("x0", "halved"),
    [
        (3, np.array(1.5)),
        ([1, 2.0], np.array([0.5, 1])),
        (np.array([1, 2]), np.array([0.5, 1])),
        ([[2], [4]], np.array([[1.0], [2]])),
        ([2 + 4j], np.array([1 + 2j])),
        ({"w": [2, 4], "b": 1, "c": None}, {"w": np.array([1.0, 2]), "b": 0.5, "c": None}),
        ({}, {}),
    ],
)
def test_starts(x0, halved):
    chex.assert_trees_all_equal(vopt.run(squares, x0, DESCENT, 1).x, halved)


@pytest.mark.parametrize("x64", [True, False])
def test_dtypes_are_kept_under_strict_promotion(x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        x0 = [jnp.ones(2, dtype) for dtype in (jnp.bfloat16, jnp.float32, jnp.complex64, float)]
        path = jax.eval_shape(lambda x: vopt.run(squares, x, CLASSIC, 1543, every=7), x0)
    chex.assert_trees_all_equal_dtypes(path.x, path.points, path.state.lead, x0)
    assert path.k.dtype == path.steps.dtype == path.status.dtype == jnp.int32


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_start_stays_sharded(axis_type):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    x0 = jax.device_put(np.arange(4.0), NamedSharding(mesh, PartitionSpec("d")))
    with jax.set_mesh(mesh):
        path = vopt.run(squares, x0, DESCENT, 3)
    assert path.x.sharding.is_equivalent_to(x0.sharding, 1)
    assert_array_equal(path.x, np.arange(4) / 8)


def test_a_part_of_a_partition_sees_the_whole_objective():
    def f(x):
        return (x["u"] - x["v"]) ** 2

    def update(_, state, params, *, value_fn, **extra):
        return jax.tree.map(jnp.negative, jax.grad(value_fn)(params)), state

    descent = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    optimizer = optax.partition({"u": descent, "v": optax.set_to_zero()}, {"u": "u", "v": "v"})
    path = vopt.run(f, {"u": 0.0, "v": 3.0}, optimizer, 1)
    chex.assert_trees_all_close(path.x, {"u": 6.0, "v": 3.0})


@pytest.mark.parametrize(
    ("steps", "every"), [(5, 1), pytest.param(1031, 600, marks=pytest.mark.slow)]
)
def test_jit_vmap_and_grad(steps, every):
    def f(x, centre):
        return (x - centre) ** 2 / 2

    def end(x0, eta, centre):
        optimizer = vopt.momentum(0.0, eta)
        return vopt.run(f, x0, optimizer, steps, every=every, args=(centre,)).x

    eta = np.array([1e-3, 2e-3])
    batch = jax.jit(jax.vmap(jax.value_and_grad(end, (0, 1, 2)), (None, 0, None)))
    x, slopes = batch(3.0, eta, 1.0)
    left = (1 - eta) ** steps
    assert_allclose(x, 1 + 2 * left, rtol=1e-11)
    assert_allclose(slopes, [left, -2 * steps * left / (1 - eta), 1 - left], rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"steps": -1}, ValueError, "steps must be a whole number, at least 0"),
        ({"steps": 2.5}, ValueError, "steps must be a whole number"),
        ({"steps": 2**31}, ValueError, "steps must be .* below 2"),
        ({"steps": "5"}, TypeError, "steps must be"),
        ({"every": 0}, ValueError, "every must be a whole number, at least 1"),
        ({"f": 1.0}, TypeError, "f must be a function"),
        ({"f": lambda x: x**2}, TypeError, r"f must return a real scalar.*\(3,\).*jnp.sum"),
        ({"f": lambda x: (x[0], x)}, TypeError, "f must return a real scalar.*tuple.*has_aux=True"),
        ({"f": lambda x: 1j * x[0]}, TypeError, r"f must return a real scalar.*complex.*\.real"),
        ({"f": lambda x: np.sin(x).sum()}, TypeError, "cannot trace f.*jax.numpy"),
        ({"f": lambda x: x[0] if x[0] > 0 else -x[0]}, TypeError, "cannot trace f.*jnp.where"),
        ({"x0": "origin"}, TypeError, "x0 must be an array"),
        ({"x0": [[1, 2], [3]]}, TypeError, "x0 must be an array"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be an optax transform"),
        ({"args": X0}, TypeError, "args must be a tuple"),
        ({"has_aux": True}, TypeError, r"must return \(value, aux\)"),
        ({"batch": X0}, TypeError, "batch must be a function"),
        ({"offset": -1}, ValueError, "offset must be"),
        ({"offset": 2**31 - 2}, ValueError, r"offset \+ steps must be"),
        ({"until": lambda x, value, gradient: x > 0}, TypeError, "until must return one"),
        ({"until": lambda x, value, gradient: bool(value)}, TypeError, "cannot trace until"),
        ({"record": True}, TypeError, "record must be a function"),
        ({"state": optax.adam(0.1).init(X0)}, ValueError, "state does not belong"),
        ({"state": CLASSIC.init(np.zeros(2))}, ValueError, "state does not belong"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        vopt.run(**{"f": bowl, "x0": X0, "optimizer": CLASSIC, "steps": 5} | change)


def test_traced_steps_are_refused():
    with pytest.raises(TypeError, match=r"steps must be a concrete whole number.*static"):
        jax.jit(lambda steps: vopt.run(bowl, X0, CLASSIC, steps))(5)


@pytest.mark.parametrize("every", [1, 400])
def test_a_bar_counts_each_call_to_the_end_and_changes_nothing(every, capsys):
    def f(x):
        return jnp.sum(x**2)

    optimizer, starts = vopt.momentum(0.5, 0.001), jnp.array([[1.0], [2.0]])

    def final(x0, progress):
        return vopt.run(f, x0, optimizer, 1_001, every=every, progress=progress).x

    quiet = jax.vmap(lambda x0: final(x0, False))(starts)
    assert capsys.readouterr().err == ""
    for _ in range(2):
        np.testing.assert_allclose(jax.vmap(lambda x0: final(x0, True))(starts), quiet)
        jax.effects_barrier()
        assert "1001/1001" in capsys.readouterr().err


def test_a_run_on_a_partly_linear_function_has_a_reverse_derivative():
    def final(x):
        return vopt.run(lambda p: 3 * p[0] + p[1] ** 2, (x, x), optax.sgd(0.25), 2).values[-1]

    assert_allclose(jax.grad(final)(1.0), 3 + 2 / 16)
