"""What every transform promises."""

import functools
import io
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import vopt
from tests.methods.transforms import (
    GRADIENT_ONLY,
    STEPS,
    TRANSFORMS,
    alone,
    built,
    close,
    defaults,
    every_transform,
    iterate,
    loss,
    parameter_copies,
    start,
    step,
    stepper,
    train,
    types,
)


@every_transform
def test_ignores_extra_arguments(name):
    optimizer = built(name)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    state = optimizer.init(start())
    plain = jax.make_jaxpr(functools.partial(step, optimizer))(start(), state)
    extra = jax.make_jaxpr(functools.partial(step, optimizer, unheard_of=1))(start(), state)
    assert str(plain) == str(extra)


@pytest.mark.parametrize("name", GRADIENT_ONLY)
def test_needs_no_params(name):
    state = built(name).init(start())
    updates, _ = jax.jit(built(name).update)(jax.grad(loss)(start()), state)
    close(updates, stepper(name)(start(), state)[2])


@pytest.mark.slow
@every_transform
def test_inside_wrappers(name):
    optimizer = optax.chain(optax.clip(1e6), built(name), optax.identity())
    optimizer = optax.apply_if_finite(optimizer, 2)
    optimizer = optax.MultiSteps(optimizer, 2, accumulator_dtype=jnp.float64)
    params, state = train(optimizer, start(), 2 * STEPS)
    expected, expected_state = alone(name, start())
    close(params, expected)
    close(vopt.eval_params(state, params), vopt.eval_params(expected_state, expected))


@every_transform
def test_inside_masked_and_partition(name):
    part, part_state = alone(name, {"u": start()["u"], "v": jnp.zeros((), float)})
    reported = vopt.eval_params(part_state, part)["u"]
    frozen = optax.set_to_zero()
    masked = optax.masked(built(name), {"u": True, "v": False})
    for optimizer in [
        optax.chain(masked, optax.masked(frozen, {"u": False, "v": True})),
        optax.partition({"u": built(name), "v": frozen}, {"u": "u", "v": "v"}),
    ]:
        params, state = train(optimizer, start())
        close(params, {"u": part["u"], "v": start()["v"]})
        close(vopt.eval_params(state, params), {"u": reported, "v": start()["v"]})


@every_transform
def test_inside_flatten(name):
    """`run` gives `value_fn` the flat vector in the parameters' form."""
    path = vopt.run(loss, start(), optax.flatten(built(name)), STEPS)
    expected, state = alone(name, start())
    close(path.x, expected)
    close(vopt.eval_params(path.state, path.x), vopt.eval_params(state, expected))


@pytest.mark.parametrize(
    "params", [0.5, np.ones((3, 1)), {"a": np.ones((2, 2), np.float32), "b": np.ones(1)}]
)
def test_the_reported_point_of_a_flattened_method_has_the_parameters_form(params):
    params = jax.tree.map(jnp.array, params)
    averaging = optax.contrib.schedule_free_sgd(0.1)
    for optimizer in built("momentum"), built("proximal"), averaging:
        runs = train(optax.flatten(optimizer), params), train(optimizer, params)
        found, expected = (vopt.eval_params(state, x) for x, state in runs)
        chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
        close(found, expected, rtol=1e-5)


def test_leaves_that_ride_along_are_not_flattened():
    optimizer = optax.flatten(built("momentum"))
    path = vopt.run(lambda x: loss(x[0]), (start(), jnp.tanh), optimizer, STEPS)
    y, passenger = vopt.eval_params(path.state, path.x)
    expected, state = alone("momentum", start())
    close(y, vopt.eval_params(state, expected))
    assert passenger is jnp.tanh


def test_a_flattened_prox_has_the_penalty_of_the_whole_vector():
    optimizer = vopt.momentum(0.8, 0.1, nesterov=True, prox=vopt.geometry.group_l1(0.2, axis=0))
    path = vopt.run(loss, start(), optax.flatten(optimizer), STEPS, reported=True)
    y = vopt.eval_params(path.state, path.x)
    assert_allclose(path.values[-1], loss(y) + 0.2 * np.linalg.norm([*y["u"], y["v"]]))


@pytest.mark.parametrize("name", ["momentum", "proximal"])
def test_a_part_that_is_flattened_has_no_reported_point(name):
    optimizer = optax.masked(optax.flatten(built(name)), {"u": True, "v": False})
    with pytest.raises(ValueError, match="flatten around all of them"):
        vopt.eval_params(optimizer.init(start()), start())


@every_transform
def test_inside_inject_hyperparams(name):
    params, state = train(optax.inject_hyperparams(TRANSFORMS[name])(), start())
    assert state.hyperparams.keys() == defaults(name).keys()
    close(params, alone(name, start())[0])


@pytest.mark.parametrize(
    ("method", "static"),
    [(vopt.heavy_ball, {"a": jnp.exp, "b": jnp.exp}), (vopt.wwj, {"p": 2})],
)
def test_an_injected_step_can_be_changed(method, static):
    optimizer = optax.inject_hyperparams(method, static_args=tuple(static))(**static, h=0.1)
    state = optimizer.init(start())
    state.hyperparams["h"] = jnp.array(0.4)
    params, _ = iterate(jax.jit(functools.partial(step, optimizer)), start(), state)
    close(params, train(method(**static, h=0.4), start())[0])


@every_transform
def test_map_params_reaches_the_parameter_copies_alone(name):
    _, state = alone(name, start())
    marked = optax.tree.map_params(built(name), lambda _: "copy", state)
    # A learned metric couples the leaves, so it is a copy of none.
    leaves = jax.tree.leaves(marked._replace(metric=None) if name == "quasi_newton" else marked)
    assert any(isinstance(leaf, str) for leaf in leaves) == (name != "taylor_step")
    assert all(isinstance(leaf, str) or leaf.ndim == 0 for leaf in leaves)
    assert optax.tree.get(marked, "count") == STEPS


@every_transform
def test_none_and_empty_leaves(name):
    u, v = start().values()
    params, state = alone(name, [None, u, (v, None), jnp.zeros((0, 2))])
    expected, _ = alone(name, start())
    close(params, [None, expected["u"], (expected["v"], None), jnp.zeros((0, 2))])
    chex.assert_trees_all_equal_structs(vopt.eval_params(state, params), params)


@every_transform
@pytest.mark.parametrize("empty", [{}, [None]])
def test_no_leaves(name, empty):
    params, state = alone(name, empty)
    assert params == empty
    assert vopt.eval_params(state, params) == empty


@every_transform
@pytest.mark.parametrize("x64", [True, False])
def test_mixed_dtypes_are_kept_under_strict_promotion(name, x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        dtypes = [jnp.bfloat16, jnp.float16, jnp.float32, jnp.complex64, float]
        params = [jnp.ones(2, dtype) for dtype in dtypes]
        optimizer = TRANSFORMS[name]()
        state = jax.eval_shape(optimizer.init, params)
        _, following, updates = jax.eval_shape(functools.partial(step, optimizer), params, state)
        reported = jax.eval_shape(vopt.eval_params, state, params)
    assert types(following) == types(state)
    assert types(updates) == types(reported) == types(params)
    kept = set() if name == "taylor_step" else {p.dtype for p in params}
    assert {leaf.dtype for leaf in parameter_copies(name, state)} == kept


@every_transform
def test_python_numbers_leave_no_weak_type_in_the_state(name):
    state = built(name).init(1.0)
    following = jax.eval_shape(stepper(name), 1.0, state)[1]
    assert types(following) == types(state)


@every_transform
def test_complex_numbers_move_as_pairs_of_reals(name):
    if name == "quasi_newton":
        pytest.skip("Each part has a unit of its own, so the phase changes. It has its own test.")
    # The loss depends on |z| alone, so each entry keeps its phase.
    phases = {"u": np.exp(1j * np.array([0.7, -2.0])), "v": np.array(1j)}
    params, _ = alone(name, jax.tree.map(jnp.multiply, start(), phases))
    close(params, jax.tree.map(jnp.multiply, alone(name, start())[0], phases))


@every_transform
def test_bfloat16_is_rounded_but_its_coefficients_are_not(name):
    # In bfloat16, k = 1000 cannot be told from k + 1, and exp(k·h) is off by a factor.
    def updates(params):
        state = optax.tree.set(built(name).init(params), count=jnp.int32(1000))
        return stepper(name)(params, state)[2]

    coarse = updates(optax.tree.cast(start(), jnp.bfloat16))
    close(optax.tree.cast(coarse, float), updates(start()), rtol=0.02)


@every_transform
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharding_is_kept(name, axis_type):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    specs = {"u": PartitionSpec("d"), "v": PartitionSpec()}
    params = jax.device_put(start(), {key: NamedSharding(mesh, specs[key]) for key in specs})
    with jax.set_mesh(mesh):
        first = built(name).init(params)
        moved, second, updates = stepper(name)(params, first)
    for leaf in [updates["u"], *parameter_copies(name, first), *parameter_copies(name, second)]:
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(params["u"].sharding, 1)
    close(jax.device_get(moved), alone(name, start(), 1)[0])


@every_transform
def test_state_is_a_named_tuple_of_arrays(name):
    for state in [built(name).init(start()), alone(name, start())[1]]:
        assert isinstance(state, tuple)
        assert state._fields
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
        assert optax.tree.get(state, "count").dtype == jnp.int32


@every_transform
def test_count_does_not_wrap(name):
    largest = np.iinfo(np.int32).max
    state = optax.tree.set(built(name).init(start()), count=jnp.int32(largest - 1))
    for _ in range(3):
        params, state, _ = stepper(name)(start(), state)
        assert optax.tree.get(state, "count") == largest
        chex.assert_tree_all_finite(params)


@every_transform
def test_state_can_be_saved_and_restored(name):
    params, state = alone(name, start())
    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(state))
    file.seek(0)
    layout = jax.tree.structure(TRANSFORMS[name]().init(start()))
    for restored in [layout.unflatten(np.load(file).values()), pickle.loads(pickle.dumps(state))]:
        chex.assert_trees_all_equal(
            iterate(stepper(name), params, restored), alone(name, start(), 2 * STEPS)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TRANSFORMS if defaults(name)])
def test_vmap_and_grad_reach_the_hyperparameters(name):
    point = np.array(list(defaults(name).values()))

    def losses(numbers):
        optimizer = TRANSFORMS[name](*numbers)

        def body(carry, _):
            params, state, _ = step(optimizer, *carry)
            return (params, state), loss(params)

        values = jax.lax.scan(body, (start(), optimizer.init(start())), length=STEPS)[1]
        return values.sum(), values[-1]

    shifts = 1e-6 * np.eye(len(point))
    batch = np.vstack([point, point + shifts, point - shifts])
    (sums, last), slopes = jax.jit(jax.vmap(jax.value_and_grad(losses, has_aux=True)))(batch)
    assert_allclose(last[0], loss(alone(name, start())[0]), rtol=1e-10)
    above, below = np.split(sums[1:], 2)
    assert_allclose(slopes[0], (above - below) / 2e-6, rtol=1e-6)


@every_transform
@pytest.mark.parametrize(
    ("bad", "error"),
    [(np.nan, ValueError), (np.inf, ValueError), (np.ones(2), ValueError), ("1", TypeError)],
)
def test_a_bad_argument_is_named_at_the_call(name, bad, error):
    for argument in defaults(name):
        if argument == "weight" and np.ndim(bad):  # a penalty takes one for each entry
            continue
        with pytest.raises(error, match=f"^{argument} must be"):
            TRANSFORMS[name](**{argument: bad})


@every_transform
def test_prints_nothing(name, capfd):
    jax.block_until_ready(alone(name, start()))
    assert capfd.readouterr() == ("", "")


class TestVariants(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_an_update_is_the_same_with_and_without_jit_and_on_host_arrays(self):
        for name in "nesterov", "restart":
            update = self.variant(functools.partial(step, built(name)))
            close(update(start(), built(name).init(start()))[:2], alone(name, start(), 1))
