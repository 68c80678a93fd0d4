"""The transforms inside the libraries that people train with."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt

pytestmark = pytest.mark.slow  # for their imports, which is why each test makes its own

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X @ np.array([[1.0], [-2.0], [0.5]]) + 3 + np.random.default_rng(1).normal(size=(40, 1)) / 10
*WEIGHTS, BIAS = np.linalg.lstsq(np.column_stack([X, np.ones(40)]), Y[:, 0])[0]


def nesterov():
    return vopt.nesterov(*vopt.exponential_dilation(1.5), h=0.3)


@pytest.mark.parametrize("method", ["nesterov", "adaptive"])
def test_flax_nnx_fits_a_linear_model(method):
    from flax import nnx

    model = nnx.Linear(3, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    transform = {
        "nesterov": optax.chain(optax.clip_by_global_norm(10.0), vopt.restart(nesterov())),
        "adaptive": vopt.adaptive_momentum(),
    }[method]
    optimizer = nnx.Optimizer(model, transform, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(lambda model: jnp.mean((model(X) - Y) ** 2))(model)
        optimizer.update(model, grads, value=value)

    for _ in range(150):
        step(model, optimizer)
    nnx.update(
        model,
        vopt.eval_params(
            nnx.as_pure(optimizer.opt_state), nnx.as_pure(nnx.state(model, nnx.Param))
        ),
    )
    assert_allclose(model.kernel[...][:, 0], WEIGHTS, rtol=1e-7)
    assert_allclose(model.bias[...], BIAS, rtol=1e-7)


def test_equinox_models_go_through_run_and_minimize():
    import equinox as eqx

    model = eqx.nn.MLP(3, 1, width_size=0, depth=0, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)  # the activations become None

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(X) - Y) ** 2)

    for found in [
        vopt.run(loss, params, nesterov(), 150).x,
        vopt.run(loss, params, vopt.taylor_step(3, 2.0), 20).x,
        vopt.minimize(loss, params).x,
    ]:
        (layer,) = eqx.combine(found, rest).layers
        assert_allclose([*layer.weight[0], *layer.bias], [*WEIGHTS, BIAS], rtol=1e-7)


def test_optimistix_drives_a_transform():
    import optimistix

    problem = vopt.problems.yatf()
    solver = optimistix.OptaxMinimiser(vopt.nesterov(jnp.exp, jnp.exp, 0.1), rtol=1e-10, atol=1e-10)
    found = optimistix.minimise(lambda x, _: problem.f(x), solver, problem.x0, max_steps=10_000)
    assert_allclose(found.value, problem.argmin, atol=1e-7)


def test_training_goes_on_bit_for_bit_from_an_orbax_checkpoint(tmp_path):
    import orbax.checkpoint as ocp

    def build():
        parts = {
            "w": vopt.restart(vopt.nesterov(*vopt.potential_dilation(3), 0.5)),
            "b": vopt.heavy_ball(jnp.exp, jnp.exp, 0.1, prox=vopt.geometry.l1(0.01)),
        }
        optimizer = optax.chain(optax.clip(5.0), optax.partition(parts, {"w": "w", "b": "b"}))
        params = {"w": jnp.zeros((3, 1)), "b": jnp.zeros(())}

        @jax.jit
        def step(params, state, rows):
            x, y = jnp.asarray(X)[rows], jnp.asarray(Y)[rows]
            grads = jax.grad(lambda p: jnp.mean((x @ p["w"] + p["b"] - y) ** 2))(params)
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        return step, (params, optimizer.init(params))

    def train(step, carry, batches):
        for rows in batches:
            carry = step(*carry, rows)
        return carry

    batches = np.random.default_rng(2).integers(40, size=(40, 8))
    step, start = build()
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "half", train(step, start, batches[:20]))
        store.wait_until_finished()
        new_step, like = build()
        restored = store.restore(tmp_path / "half", like)
    chex.assert_trees_all_equal(
        train(new_step, restored, batches[20:]), train(step, start, batches)
    )
