"""The training recipe against optax's best, each tuned by the same sweep, in float32."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import vopt
from experiments import output
from experiments.benchmarks.networks import Task, tasks
from experiments.benchmarks.timing import duration, race, show

RATES, DECAYS, SEEDS = np.geomspace(1e-3, 10, 13), [0.01, 0.1], 5
# A rate trains well if it gets this share of the way from guessing to the best loss of any method.
WELL = 0.98


def recipe(rate: float, decay: float, steps: int, size: int) -> optax.GradientTransformation:
    def a(t: jax.Array) -> jax.Array:
        return jnp.exp(t / 10)

    def b(t: jax.Array) -> jax.Array:
        return rate / 10 * a(t) * (1 - t / steps) ** 2

    return optax.chain(
        optax.scale_by_rms(0.99, bias_correction=True),
        optax.add_decayed_weights(decay),
        vopt.heavy_ball(a, b, 1.0, kinetic=vopt.geometry.relativistic(0.006 * size**0.5)),
    )


def warm_cosine(rate: float, steps: int) -> optax.Schedule:
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    return lambda count: rate * shape(count)


def sgd(rate: float, decay: float, steps: int, size: int) -> optax.GradientTransformation:
    # Its rates are larger and its momentum sums ten gradients, so this decay acts as AdamW's does.
    return optax.chain(
        optax.add_decayed_weights(decay / 100), optax.sgd(warm_cosine(rate, steps), 0.9)
    )


def adamw(rate: float, decay: float, steps: int, size: int) -> optax.GradientTransformation:
    return optax.adamw(warm_cosine(rate, steps), weight_decay=decay)


def schedule_free(rate: float, decay: float, steps: int, size: int) -> optax.GradientTransformation:
    return optax.contrib.schedule_free_adamw(rate, steps // 20, weight_decay=decay)


class Method(NamedTuple):
    build: Callable[..., optax.GradientTransformation]
    colour: str
    eval_params: Callable[[Any, Any], Any] = vopt.eval_params


METHODS = {
    "recipe": Method(recipe, output.RED),
    "AdamW": Method(adamw, output.BLUE),
    "schedule-free AdamW": Method(
        schedule_free, output.GREEN, optax.contrib.schedule_free_eval_params
    ),
    "SGD with momentum": Method(sgd, output.VIOLET),
}


def train(task: Task, method: Method, rate: float, decay: float, key: jax.Array) -> vopt.Trajectory:
    for_start, for_batches = jax.random.split(key)
    x0, batch = task.start(for_start), vopt.minibatches(task.train, task.batch, for_batches)
    optimizer = method.build(rate, decay, task.steps, optax.tree.size(x0))
    return vopt.run(
        task.loss, x0, optimizer, task.steps, batch=batch, every=task.steps, points=False
    )


def losses(task: Task, method: Method) -> dict[str, np.ndarray]:
    """The final losses over (rate, decay, seed), which are infinite for a run that diverged."""

    def experiment(rate: float, decay: float, key: jax.Array) -> dict[str, jax.Array]:
        path = train(task, method, rate, decay, key)
        model, failed = method.eval_params(path.state, path.x), path.status == vopt.Status.DIVERGED
        parts = {"training": task.train, "validation": task.validation}
        return {
            name: jnp.where(failed, jnp.inf, task.loss(model, rows)) for name, rows in parts.items()
        }

    grid = {"rate": RATES, "decay": DECAYS, "key": jax.random.split(jax.random.key(0), SEEDS)}
    return jax.tree.map(np.asarray, vopt.sweep(experiment, grid, block=1))


def compare(name: str, task: Task, ax: plt.Axes) -> tuple[list[dict[str, str]], dict[str, Any]]:
    results = {label: losses(task, method) for label, method in METHODS.items()}
    means = {label: result["validation"].mean(-1) for label, result in results.items()}
    guessing, best = np.log(task.shapes[-1][1]), min(np.nanmin(mean) for mean in means.values())
    level, rows, curves = guessing - WELL * (guessing - best), [], {}
    for label, mean in means.items():
        tuned = np.unravel_index(np.nanargmin(mean), mean.shape)
        curve = curves[f"{name}, {label}"] = np.fmin.reduce(mean, axis=1)
        ax.loglog(RATES, curve, ".-", color=METHODS[label].colour, label=label)
        good = RATES[curve <= level]
        row = {
            "task": name,
            "method": label,
            "rate": f"{RATES[tuned[0]]:.2g}",
            "decay": DECAYS[tuned[1]],
        }
        row |= {
            part: f"{x[tuned].mean():.3f} ± {x[tuned].std(ddof=1):.3f}"
            for part, x in results[label].items()
        }
        rows.append(
            row
            | {"rates that train well": f"{good[0]:.2g} to {good[-1]:.2g}" if len(good) else "none"}
        )
    ax.axhline(level, color="0.5", ls=":", lw=0.8)
    ax.set(title=name, xlabel="rate", ylim=(0.9 * best, 1.1 * guessing))
    ax.yaxis.set_major_formatter("{x:g}")
    if guessing < 10 * best:
        ax.yaxis.set_minor_formatter("{x:g}")
    return rows, curves


def step_cost(name: str, task: Task) -> dict[str, str]:
    def call(method: Method) -> Callable[[], Any]:
        compiled = jax.jit(lambda key: train(task, method, 0.01, 0.1, key).x)
        return functools.partial(compiled, jax.random.key(0))

    own, peer = race({label: call(METHODS[label]) for label in ("recipe", "AdamW")}, 15).values()
    times = {
        "recipe": duration(own.seconds / task.steps),
        "AdamW": duration(peer.seconds / task.steps),
    }
    return {"task": name, **times, "ratio": f"{peer.seconds / own.seconds:.2f}"}


def loop_cost(name: str, task: Task) -> dict[str, str]:
    """`run` with `minibatches` against a scan that is handed the same rows' numbers."""
    key, optimizer = jax.random.key(0), optax.adam(1e-3)
    x0, data = task.start(key), jax.device_put(task.train)
    numbers = vopt.minibatches(np.arange(len(data[1])), task.batch, key)
    order = jax.vmap(numbers)(jnp.arange(task.steps))

    @jax.jit
    def own(x0: Any, data: Any) -> Any:
        batch = vopt.minibatches(data, task.batch, key)
        return vopt.run(task.loss, x0, optimizer, task.steps, batch=batch, points=False)

    @jax.jit
    def by_hand(x0: Any, data: Any) -> Any:
        def step(carry: Any, rows: jax.Array) -> Any:
            value, grad = jax.value_and_grad(task.loss)(carry[0], (data[0][rows], data[1][rows]))
            move, state = optimizer.update(grad, carry[1])
            return (optax.apply_updates(carry[0], move), state), value

        return jax.lax.scan(step, (x0, optimizer.init(x0)), order)

    calls = {"run": lambda: own(x0, data), "scan": lambda: by_hand(x0, data)}
    run, scan = race(calls, 15).values()
    return {"task": name, "ratio": f"{scan.seconds / run.seconds:.2f}"}


def tune(out: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(output.WIDTH + 1.5, 3.0))
    table, columns = [], {"rate": RATES}
    for (name, task), ax in zip(tasks().items(), axes, strict=True):
        rows, curves = compare(name, task, ax)
        table, columns = table + rows, columns | curves
    axes[0].set_ylabel("validation loss")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    output.save_figure(out / "training", figure, columns)
    show(f"Final losses at the best trial, with the deviation over {SEEDS} seeds", table)


def run(out: Path) -> None:
    with jax.enable_x64(False):
        tune(out)
        show("One training step", [step_cost(*entry) for entry in tasks().items()])
        show("Adam in run, against a scan", [loop_cost(*entry) for entry in tasks().items()])
