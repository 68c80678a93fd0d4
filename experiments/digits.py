"""A small network on scikit-learn's digits, with each optimiser tuned by the same sweep."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import vopt
from experiments import output
from experiments.claims import Claim

HIDDEN, BATCH, EPOCHS, SEEDS = 32, 64, 30, 5
SIZES = {"train": 1_088, "validation": 350, "test": 359}
RATES = np.geomspace(1e-3, 3, 8)
MOMENTA, POWERS = np.array([0.5, 0.8, 0.9, 0.97]), np.array([100.0, 30.0, 10.0, 3.0])


def constant(rate: Any, mu: Any) -> Any:
    return vopt.nesterov(*vopt.exponential_dilation(-jnp.log(mu) / rate**0.5), rate**0.5)


def bounded(method: Any, rate: Any, n: Any) -> Any:
    return method(*vopt.potential_dilation(n), rate**0.5)


# Each has a rate, and a second number that sets its memory.
METHODS = {
    "Nesterov, constant": (constant, MOMENTA, output.GREEN),
    "Nesterov, bounded": (functools.partial(bounded, vopt.nesterov), POWERS, output.BLUE),
    "heavy ball, bounded": (functools.partial(bounded, vopt.heavy_ball), POWERS, output.VIOLET),
    "SGD with momentum": (optax.sgd, MOMENTA, output.RED),
    "Adam": (optax.adam, MOMENTA, "black"),
}


def split() -> dict[str, tuple[jax.Array, jax.Array]]:
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    parts = np.split(order, np.cumsum(list(SIZES.values()))[:-1])
    return {
        name: (jnp.asarray(images[rows] / 16), jnp.asarray(labels[rows]))
        for name, rows in zip(SIZES, parts, strict=True)
    }


def initial(key: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    shapes, draw = [(64, HIDDEN), (HIDDEN, 10)], jax.nn.initializers.he_normal()
    keys = jax.random.split(key)
    return [(draw(k, s, float), jnp.zeros((1, s[1]))) for k, s in zip(keys, shapes, strict=True)]


def score(params: Any, images: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean loss, and the accuracy in percent."""
    (w1, b1), (w2, b2) = params
    logits = jax.nn.relu(images @ w1 + b1) @ w2 + b2
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return loss, 100 * jnp.mean(logits.argmax(1) == labels)


def train(data: Any, method: Any, rate: Any, memory: Any, key: jax.Array) -> dict[str, jax.Array]:
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4), method(rate, memory)
    )
    images, labels = data["train"]

    def step(carry: Any, rows: jax.Array) -> Any:
        params, state = carry
        grads, _ = jax.grad(score, has_aux=True)(params, images[rows], labels[rows])
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    def epoch(carry: Any, key: jax.Array) -> Any:
        batches = jax.random.permutation(key, len(labels)).reshape(-1, BATCH)
        (params, state), _ = jax.lax.scan(step, carry, batches)
        return (params, state), score(vopt.eval_params(state, params), *data["validation"])[0]

    keys = jax.random.split(key, EPOCHS + 1)
    params = initial(keys[0])
    (params, state), curve = jax.lax.scan(epoch, (params, optimizer.init(params)), keys[1:])
    loss, accuracy = score(vopt.eval_params(state, params), *data["test"])
    return {"validation": curve, "loss": loss, "accuracy": accuracy}


def run(out: Path) -> list[Claim]:
    data, keys = split(), jax.random.split(jax.random.key(0), SEEDS)
    figure, ax = plt.subplots()
    rows, curves = [], {"epoch": np.arange(1, EPOCHS + 1)}
    for name, (method, memories, colour) in METHODS.items():
        grid = {"rate": RATES, "memory": memories, "key": keys}
        result = vopt.sweep(functools.partial(train, data, method), grid, progress=False)
        validation = np.asarray(result["validation"]).mean(2)
        best = np.unravel_index(np.nanargmin(validation[..., -1]), validation.shape[:2])
        accuracy, curves[name] = np.asarray(result["accuracy"][best]), validation[best]
        rows.append(
            {
                "method": name,
                "rate": RATES[best[0]],
                "momentum or n": memories[best[1]],
                "test loss": float(result["loss"][best].mean()),
                "test accuracy": accuracy.mean(),
                "standard error": accuracy.std(ddof=1) / SEEDS**0.5,
            }
        )
        label = f"{name}: {accuracy.mean():.1f}% on the test set"
        ax.semilogy(curves["epoch"], curves[name], color=colour, label=label)
    ax.set(xlabel="epochs", ylabel="validation loss", title=f"Digits, mean of {SEEDS} seeds")
    ax.grid(which="both")
    ax.legend()
    output.save_figure(out / "digits", figure, curves)
    output.save_table(out / "digits_best", {key: [row[key] for row in rows] for key in rows[0]})
    return []
