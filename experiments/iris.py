"""Figure 7: the test accuracy of a linear classifier on Fisher's Iris data, over random splits."""

from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

import vopt
from experiments import output
from experiments.claims import Claim
from experiments.log_loss import H
from experiments.methods import CONSTANT, SEVEN, D, Method, panel

RUNS, TRAINING, EVERY, STEPS = 1_000, 100, 25, 250
EPOCHS = np.arange(EVERY, STEPS + 1, EVERY)
Scores = Mapping[Method, np.ndarray]


def draws(runs: int, seed: int = 0) -> dict[str, np.ndarray]:
    """For each run, an order of the 150 samples, and random weights above zero biases.

    As in figure 6 the last class is the reference, so two columns serve three classes.
    """
    random = np.random.default_rng(seed)
    order = random.permuted(np.tile(np.arange(150), (runs, 1)), axis=1)
    weights = random.normal(scale=10, size=(runs, 4, 2))
    return {"order": order, "start": np.pad(weights, ((0, 0), (0, 1), (0, 0)))}


def accuracies(methods: list[Method], runs: int = RUNS) -> np.ndarray:
    """Test accuracy in percent, for each method, run and entry of `EPOCHS`."""
    raw, classes = load_iris(return_X_y=True)
    features, labels = jnp.asarray((raw - raw.mean(0)) / raw.std(0)), jnp.asarray(classes)

    def experiment(method: Method, draw: dict[str, jax.Array]) -> jax.Array:
        train, test = jnp.split(draw["order"], [TRAINING])
        problem = vopt.problems.log_loss(
            features[train], labels[train], classes=3, reference_class=True
        )
        path = vopt.run(problem.f, draw["start"], method.optimizer(H), STEPS, every=EVERY)

        def correct(params: jax.Array) -> jax.Array:
            guesses = vopt.problems.logits(params, features[test], reference_class=True).argmax(1)
            return 100 * jnp.sum(guesses == labels[test]) / len(test)

        # A diverged run would otherwise pass for one that always guesses the first class.
        return jnp.where(jnp.isfinite(path.values), jax.vmap(correct)(path.points), jnp.nan)[1:]

    grid = {"method": vopt.choices(methods), "draw": draws(runs)}
    return np.asarray(vopt.sweep(experiment, grid, progress=False))


def save_accuracies(stem: Path, scores: Scores) -> None:
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(output.WIDTH, 3.2))
    for n, ax in zip(D, axes, strict=True):
        for method in panel(n):
            ax.plot(EPOCHS, scores[method].mean(0), marker="o", ms=2.5, **method.style())
        ax.set(xlabel="epochs", ylabel="mean test accuracy (%)", ylim=(60, 100))
        ax.legend(title=f"$n = {n}$", loc="lower right")
        ax.grid()
        ax.label_outer()
    figure.suptitle(f"Iris, {len(scores[CONSTANT]):,} random splits and starts")
    columns = {"epochs": EPOCHS}
    for method, table in scores.items():
        columns[str(method)] = table.mean(0)
        columns[f"{method} standard error"] = table.std(0, ddof=1) / np.sqrt(len(table))
    output.save_figure(stem, figure, columns)


def constant_loses(scores: Scores) -> Claim:
    late = EPOCHS >= 50
    own = scores[CONSTANT].mean(0)[late]
    rest = np.min([scores[method].mean(0)[late] for method in scores if method != CONSTANT], axis=0)
    return Claim(
        "Figure 7: constant does worst on Iris from 50 epochs on",
        f"accuracy, constant / worst other: {own[0]:.1f}% / {rest[0]:.1f}% at 50 epochs, "
        f"{own[-1]:.1f}% / {rest[-1]:.1f}% at {STEPS}",
        bool((own < rest).all()),
    )


def run(out: Path) -> list[Claim]:
    scores = dict(zip(SEVEN, accuracies(SEVEN), strict=True))
    save_accuracies(out / "figure7_iris", scores)
    return [constant_loses(scores)]
