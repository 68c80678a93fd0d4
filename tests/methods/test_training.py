"""The gradient at an extrapolated point, and the optimiser for networks that is built on it."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import vopt
from tests.drivers.by_hand import X0, bowl
from tests.methods.transforms import close, iterate, loss, step, train, types


def reported(optimizer, steps=12):
    return vopt.run(bowl, X0, optimizer, steps, reported=True).points


@pytest.mark.parametrize("beta", [0.9, 0.3])
def test_schedule_free_sgd_is_a_member(beta):
    own = vopt.momentum(
        lambda k: jnp.maximum(k - 2, 0) / k,
        lambda k: 0.05 / k,
        extrapolation=lambda k: (1 - beta) * (k - 1),
    )
    peer = optax.contrib.schedule_free_sgd(0.05, b1=beta, state_dtype=jnp.float64)
    assert_allclose(reported(own), reported(peer), atol=1e-6)  # optax keeps β in float32


def test_the_extrapolation_mu_is_nesterovs_method():
    ahead, forced = (
        vopt.momentum(0.8, 0.02, **o) for o in ({"extrapolation": 0.8}, {"nesterov": True})
    )
    assert_allclose(reported(ahead), reported(forced), rtol=1e-12)


def test_in_a_lagrangian_it_is_a_time():
    pair, h = vopt.potential_dilation(2), 0.1
    in_steps = vopt.momentum(*vopt.coefficients(*pair, h), extrapolation=lambda k: k / 4)
    in_time = vopt.heavy_ball(*pair, h, extrapolation=lambda t: t / 4)
    assert_allclose(reported(in_time), reported(in_steps), rtol=1e-12)


@pytest.mark.parametrize(
    "option", [{"prox": vopt.geometry.l1(1)}, {"manifold": vopt.geometry.sphere()}]
)
def test_it_is_refused_under_a_constraint(option):
    with pytest.raises(ValueError, match="extrapolation together with prox, manifold"):
        vopt.heavy_ball(jnp.exp, jnp.exp, 0.1, extrapolation=0.1, **option)


def start(dtype=float):
    shapes = {"kernel": (3, 3, 2, 4), "out_first": (4, 2, 3, 3), "tall": (6, 2), "bias": (4, 1, 1)}
    rng = np.random.default_rng(0)
    return {name: jnp.asarray(rng.normal(size=shape), dtype) for name, shape in shapes.items()}


def test_the_training_optimizer_is_a_weighted_mean_of_orthogonalised_descent():
    def direction(name, m):
        if name == "bias":
            return 0.06 * np.sign(m)
        matrix = m.reshape({"kernel": (9, 8), "out_first": (8, 9), "tall": (6, 2)}[name])
        u, s, vt = np.linalg.svd(matrix / np.linalg.norm(matrix), full_matrices=False)
        for _ in range(5):
            s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
        return ((u * s) @ vt).reshape(m.shape)

    params, state = train(vopt.training_optimizer(0.1, 60, weight_decay=0.2), start(), 6)
    for name, x in start().items():
        z, p, mean, weights = x, x, 0, 0
        for k in range(1, 7):
            grad = p + p**3 / 2
            mean = 0.85 * mean + grad
            z = z - 0.1 * min(k / 3, 1) * (direction(name, np.array(grad + 0.85 * mean)) + 0.2 * p)
            weights += k * (k + 1)
            x = x + k * (k + 1) / weights * (z - x)
            p = 0.3 * x + 0.7 * z
        close((params[name], vopt.eval_params(state, params)[name]), (p, x))
    assert optax.tree.size(state) == 2 * optax.tree.size(params) + 2


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex64])
def test_it_keeps_dtypes_and_needs_no_params(dtype):
    params, optimizer = [start(dtype), None, jnp.zeros((0, 2), dtype)], vopt.training_optimizer(0.1)
    state = optimizer.init(params)
    with jax.numpy_dtype_promotion("strict"):
        updates, following = jax.eval_shape(optimizer.update, params, state)
    assert types((updates, following)) == types((params, state))


@pytest.mark.slow
def test_it_is_traced_injected_pickled_and_run_past_its_steps():
    def final(rate):
        x0 = start() | {"at rest": jnp.zeros((2, 2))}
        return vopt.run(loss, x0, vopt.training_optimizer(rate, 50), 400, reported=True).values[-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(jnp.array([0.0, 0.2]))
    assert values[1] < 1e-3 * values[0]
    assert np.isfinite(slopes[0])
    optimizer = pickle.loads(pickle.dumps(vopt.training_optimizer(0.1, 50)))
    injected = optax.inject_hyperparams(vopt.training_optimizer)(0.1, 50)
    close(train(injected, start())[0], train(optimizer, start())[0])


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_it_keeps_a_sharding(axis_type):
    optimizer, x = vopt.training_optimizer(0.1), start()["tall"]
    with jax.set_mesh(jax.make_mesh((2,), ("d",), axis_types=(axis_type,))):
        split = jax.device_put(x, jax.P("d"))
        stepper = jax.jit(lambda *carry: step(optimizer, *carry))
        moved, _ = iterate(stepper, split, optimizer.init(split))
    assert moved.sharding.is_equivalent_to(split.sharding, 2)
    chex.assert_trees_all_close(np.asarray(moved), train(optimizer, x)[0])
