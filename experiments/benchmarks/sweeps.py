"""`sweep` against one large `jit(vmap(scan(optax)))`, over the step h."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

import vopt
from experiments import output
from experiments.benchmarks import peers
from experiments.benchmarks.timing import duration, race, show

RUNS = 1024
COUNTS = [1, 10, 100, 1_000, 10_000, 100_000]


def calls(problem: vopt.problems.Problem, steps: int) -> Callable[[np.ndarray], dict[str, Any]]:
    """Each side takes the same number of scheduled steps, and returns the last value."""
    f, x0 = problem.f, problem.x0

    def experiment(h: Any) -> Any:
        optimizer = vopt.nesterov(*vopt.potential_dilation(3), h)
        return vopt.run(f, x0, optimizer, steps, every=steps, points=False).values[-1]

    @jax.jit
    @jax.vmap
    def plain(h: Any) -> Any:
        return f(peers.optax_scan(f, x0, peers.scheduled_by_hand(h), steps)[0])

    return lambda hs: {
        "sweep": functools.partial(vopt.sweep, experiment, {"h": hs}, progress=False),
        "vmap": functools.partial(plain, hs),
    }


def iris_softmax() -> vopt.problems.Problem:
    features, labels = load_iris(return_X_y=True)
    kept = np.arange(len(labels)) % 3 > 0
    return vopt.problems.log_loss(
        ((features - features.mean(0)) / features.std(0))[kept], labels[kept]
    )


def table() -> None:
    cases = {
        "Rosenbrock-30": (vopt.problems.rosenbrock(), 0.01, 5_000),
        "YATF": (vopt.problems.yatf(), 0.01, 3_800),
        "Iris softmax": (iris_softmax(), 0.9, 250),
    }
    rows, ratios = [], []
    for name, (problem, h, steps) in cases.items():
        own, peer = race(calls(problem, steps)(np.linspace(h / 2, h, RUNS))).values()
        ratios.append(peer.seconds / own.seconds)
        rows.append(
            {
                "problem": name,
                "steps": f"{steps:,}",
                "sweep": duration(own.seconds),
                "vmap": duration(peer.seconds),
                "ratio": f"{ratios[-1]:.2f}",
                "first call, ratio": f"{peer.first / own.first:.2f}",
                "compiling": f"{own.compiling:.1f} s / {peer.compiling:.1f} s",
            }
        )
    mean = {"problem": "geometric mean", "ratio": f"{np.exp(np.log(ratios).mean()):.2f}"}
    show(f"{RUNS:,} runs: plain vmap's time over sweep's", [*rows, mean])


def scaling(out: Path, steps: int = 500) -> None:
    at = calls(vopt.problems.rosenbrock(), steps)
    timings = [race(at(np.linspace(0.005, 0.01, runs)), rounds=3) for runs in COUNTS]
    costs = {
        name: [
            1e9 * t[name].seconds / (runs * steps) for runs, t in zip(COUNTS, timings, strict=True)
        ]
        for name in ("sweep", "vmap")
    }
    figure, ax = plt.subplots()
    ax.loglog(COUNTS, costs["sweep"], "o-", color=output.BLUE, label="vopt.sweep")
    ax.loglog(COUNTS, costs["vmap"], "s-", color=output.RED, label="jit(vmap(scan(optax)))")
    ax.set(xlabel="runs", ylabel="nanoseconds per run and step")
    ax.set_title(f"Rosenbrock, 30 unknowns, {steps} steps")
    ax.grid(which="both")
    ax.legend()
    output.save_figure(out / "benchmark_sweeps", figure, {"runs": COUNTS} | costs)


def run(out: Path) -> None:
    table()
    scaling(out)
