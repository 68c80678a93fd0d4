"""Models with batch statistics and dropout, against the loop that each library's users write."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vopt

pytestmark = pytest.mark.slow  # for their imports, which is why each test makes its own

INPUTS = np.float32(np.random.default_rng(0).normal(2.0, 3.0, size=(7, 8, 3)))
OPTIMIZER = optax.adamw(0.05)


def batch(i):
    return jnp.asarray(INPUTS)[i % 7], jax.random.fold_in(jax.random.key(1), i)


def error(outputs, inputs):
    return jnp.mean((outputs - inputs[:, :2]) ** 2)


def with_nnx():
    from flax import nnx

    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, 2, use_bias=False, rngs=rngs), nnx.BatchNorm(2, rngs=rngs)
    model = nnx.Sequential(*layers, nnx.Dropout(0.3, rngs=rngs))
    structure, params, rest = nnx.split(nnx.clone(model), nnx.Param, ...)

    def loss(params, rest, batch):
        model = nnx.merge(structure, params, rest, copy=True)
        return error(model(batch[0]), batch[0]), nnx.split(model, nnx.Param, ...)[2]

    @nnx.jit
    def step(model, optimizer, inputs):
        optimizer.update(model, nnx.grad(lambda model: error(model(inputs), inputs))(model))

    optimizer = nnx.Optimizer(model, OPTIMIZER, wrt=nnx.Param)
    for i in range(7):
        step(model, optimizer, INPUTS[i])
    return loss, params, rest, nnx.split(model, nnx.Param, ...)[1:]


def with_linen():
    from flax import linen

    layers = linen.Dense(2, use_bias=False), linen.BatchNorm(False), linen.Dropout(0.3, (), False)
    model = linen.Sequential(layers)
    params, statistics = map(
        model.init(jax.random.key(0), INPUTS[0]).get, ["params", "batch_stats"]
    )

    def loss(params, statistics, batch):
        variables = {"params": params, "batch_stats": statistics}
        outputs, new = model.apply(variables, batch[0], rngs=batch[1], mutable="batch_stats")
        return error(outputs, batch[0]), new["batch_stats"]

    x, kept, state = params, statistics, OPTIMIZER.init(params)
    for i in range(7):
        grads, kept = jax.jit(jax.grad(loss, has_aux=True))(x, kept, batch(i))
        updates, state = OPTIMIZER.update(grads, state, x)
        x = optax.apply_updates(x, updates)
    return loss, params, statistics, (x, kept)


def with_equinox():
    import equinox as eqx
    from equinox import nn

    def build():
        linear = nn.Linear(3, 2, use_bias=False, key=jax.random.key(0))
        return nn.Sequential([linear, nn.BatchNorm(2, "rows", mode="batch"), nn.Dropout(0.3)])

    def loss(model, statistics, batch):
        def on_row(row, key):
            return model(row, statistics, key=key)

        on_rows = jax.vmap(on_row, out_axes=(0, None), axis_name="rows")
        outputs, statistics = on_rows(batch[0], jax.random.split(batch[1], 8))
        return error(outputs, batch[0]), statistics

    model, statistics = x, kept = nn.make_with_state(build)()
    state = OPTIMIZER.init(eqx.filter(x, eqx.is_inexact_array))
    for i in range(7):
        grads, kept = eqx.filter_jit(eqx.filter_grad(loss, has_aux=True))(x, kept, batch(i))
        updates, state = OPTIMIZER.update(grads, state, eqx.filter(x, eqx.is_inexact_array))
        x = eqx.apply_updates(x, updates)
    return loss, model, statistics, (x, kept)


def numbers(tree):
    def plain(leaf):
        is_key = jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(leaf) if is_key else leaf, float)

    return [plain(leaf) for leaf in jax.tree.leaves(tree) if not isinstance(leaf, str)]


@pytest.mark.parametrize("library", [with_nnx, with_linen, with_equinox])
def test_batch_statistics_and_dropout(library, float32):
    loss, x0, model_state, expected = library()

    def train(x, steps, **options):
        return vopt.run(loss, x, OPTIMIZER, steps, batch=batch, points=False, **options)

    first = train(x0, 4, model_state=model_state, every=3)
    on = {"state": first.state, "offset": first.next_offset, "model_state": first.model_state}
    for path in train(x0, 7, model_state=model_state), train(first.x, 3, every=3, **on):
        found = numbers((path.x, path.model_state))
        chex.assert_trees_all_close(found, numbers(expected), rtol=1e-4, atol=1e-5)


def test_only_the_floating_arrays_of_an_equinox_module_are_unknowns():
    from equinox import nn

    key, image = jax.random.key(0), jnp.asarray(INPUTS[:1, :4, :2], float)
    model = nn.MaxPool2d(2), nn.MultiheadAttention(1, 1, key=key), nn.Dropout(0.5)
    model = nn.Sequential(model)

    def loss(model):
        pool, attention, dropout = model.layers
        rows = pool(image)[0]
        return jnp.sum((dropout(attention(rows, rows, rows), key=key) - 1) ** 2)

    for found in vopt.run(loss, model, OPTIMIZER, 20).x, vopt.minimize(loss, model).x:
        assert (found.layers[2].p, found.layers[0].kernel_size) == (0.5, (2, 2))
        assert loss(found) < loss(model)
