"""`training_optimizer` against optax's best, each tuned by the same sweep, in float32."""

import functools
import itertools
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

OWN, SEEDS = "training_optimizer", 3
FACTORS, DECAYS = 2.0 ** np.arange(-3, 3), [0.0, 0.03, 0.1]  # the factors go on a method's rate


def warm_cosine(rate: float, steps: int) -> optax.Schedule:
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    return lambda count: rate * shape(count)


def own(rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    return vopt.training_optimizer(rate, steps, weight_decay=decay)


def adamw(rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    return optax.adamw(warm_cosine(rate, steps), weight_decay=decay)


def muon(rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    return optax.contrib.muon(warm_cosine(rate, steps), weight_decay=decay, adam_weight_decay=decay)


def schedule_free(rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    return optax.contrib.schedule_free_adamw(rate, steps // 20, weight_decay=decay)


class Method(NamedTuple):
    build: Callable[..., optax.GradientTransformation]
    rate: float  # on which its search is centred
    colour: str


METHODS = {
    OWN: Method(own, 0.1, output.RED),
    "AdamW": Method(adamw, 0.03, output.BLUE),
    "Muon": Method(muon, 0.06, output.VIOLET),
    "schedule-free AdamW": Method(schedule_free, 0.05, output.GREEN),
}


def train(task: Task, method: Method, rate: float, decay: float, key: jax.Array) -> vopt.Trajectory:
    for_start, for_batches = jax.random.split(key)
    x0, batch = task.start(for_start), vopt.minibatches(task.train, task.batch, for_batches)
    optimizer = method.build(rate, decay, task.steps)
    return vopt.run(
        task.loss, x0, optimizer, task.steps, batch=batch, every=task.steps, points=False
    )


def losses(task: Task) -> np.ndarray:
    """Validation losses over (method, factor, decay), as means over seeds."""

    def experiment(method: Method, factor: float, decay: float, key: jax.Array) -> jax.Array:
        path = train(task, method, factor * method.rate, decay, key)
        loss = task.loss(vopt.eval_params(path.state, path.x), task.validation)
        return jnp.where((path.status == vopt.Status.DIVERGED) | jnp.isnan(loss), jnp.inf, loss)

    grid = {"method": vopt.choices(METHODS), "factor": FACTORS, "decay": DECAYS}
    keys = jax.random.split(jax.random.key(7), SEEDS)
    return np.asarray(vopt.sweep(experiment, grid | {"key": keys}, block=1)).mean(-1)


def step_cost(name: str, task: Task) -> dict[str, str]:
    def call(method: Method) -> Callable[[], Any]:
        compiled = jax.jit(lambda key: train(task, method, 0.01, 0.03, key).x)
        return functools.partial(compiled, jax.random.key(0))

    own, peer = race({label: call(METHODS[label]) for label in (OWN, "Muon")}, 7).values()
    step, ratio = duration(own.seconds / task.steps), own.seconds / peer.seconds
    return {"task": name, "step": step, "time over Muon's": f"{ratio:.2f}"}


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
    run, scan = race(calls, 7).values()

    # From the host, against the loop that one would write around a jitted step.
    on_host = [(task.train[0][rows], task.train[1][rows]) for rows in np.asarray(order)]
    steps = 4 * task.steps

    @jax.jit
    def step(x: Any, state: Any, rows: Any) -> Any:
        value, grad = jax.value_and_grad(task.loss)(x, rows)
        move, state = optimizer.update(grad, state)
        return optax.apply_updates(x, move), state, value

    def loop() -> Any:
        x, state = x0, optimizer.init(x0)
        for rows in itertools.islice(itertools.cycle(on_host), steps):
            x, state, _ = step(x, state, rows)
        return x

    def streamed() -> Any:
        batches = itertools.cycle(on_host)
        return vopt.run(task.loss, x0, optimizer, steps, batch=batches, points=False).x

    fed, looped = race({"run": streamed, "loop": loop}, 3).values()
    ratios = {"minibatches": scan.seconds / run.seconds, "host": looped.seconds / fed.seconds}
    return {"task": name} | {label: f"{ratio:.2f}" for label, ratio in ratios.items()}


def tune(out: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(output.WIDTH + 1.5, 5.0))
    table, columns = [], {"factor": FACTORS}
    for (name, task), ax in zip(tasks().items(), axes.flat, strict=True):
        found = losses(task)
        curves, row = found.min(-1), {"task": name}
        for (label, method), curve in zip(METHODS.items(), curves, strict=True):
            rates, columns[f"{name}, {label}"] = FACTORS * method.rate, curve
            ax.semilogx(rates, curve, ".-", color=method.colour, label=label)
            row[label] = f"{curve.min():.4g} at {rates[curve.argmin()]:.2g}"
        best, best_of_peers = curves[0].min(), curves[1:].min()
        ax.set(title=name, xlabel="rate", ylim=(0.95 * curves.min(), 1.3 * curves.min(1).max()))
        ratios = {
            "over the best peer": best / best_of_peers,
            "without decay": found[0, :, 0].min() / found[1:, :, 0].min(),
            "rate 0.05 over the best": curves[0, FACTORS == 0.5].item() / best,
        }
        table.append(row | {label: f"{ratio:.3f}" for label, ratio in ratios.items()})
    figure.supylabel("validation loss", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    output.save_figure(out / "training", figure, columns)
    show(f"Validation losses at the best trial, as means over {SEEDS} seeds", table)


def run(out: Path) -> None:
    with jax.enable_x64(False):
        tune(out)
        show("One training step", [step_cost(*entry) for entry in tasks().items()])
        small = list(tasks().items())[:3]
        show("Adam in run: speed over loops by hand", [loop_cost(*entry) for entry in small])
