"""Restarts on the quadratic of figure 3: no blow-up, and a linear rate."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vopt
from experiments import output
from experiments.claims import Claim
from experiments.methods import Method, side_by_side
from experiments.races import TOLERANCE, first_below

H, STEPS = 0.1, 4_000
FLOOR = 1e-30
UNSTABLE, BOUNDED = Method("unbounded", 4), Method("bounded", 3)
COLOURS = {"plain": "black", "restarted": output.RED}

Runs = dict[str, vopt.Trajectory]


def compare(method: Method) -> Runs:
    problem, plain = vopt.problems.quadratic(50, 0.9, seed=0), method.optimizer(H)
    optimizers = {"plain": plain, "restarted": vopt.restart(plain)}

    def run(name: str) -> vopt.Trajectory:
        options = {"reported": True, "record": lambda _, state: getattr(state, "restarts", 0)}
        return vopt.run(problem.f, problem.x0, optimizers[name], STEPS, points=False, **options)

    return side_by_side(run, list(optimizers))


def cure(runs: Runs) -> Claim:
    plain, restarted = runs.values()
    return Claim(
        "Restart: it cures the blow-up of figure 3",
        f"overflows after {int(plain.steps):,} updates without; ends at "
        f"{restarted.values[-1]:.0e} with {int(restarted.records[-1])} restarts",
        bool(plain.status == vopt.Status.DIVERGED and restarted.values[-1] < TOLERANCE),
    )


def linear_rate(runs: Runs) -> Claim:
    """At a linear rate, each factor of 1e10 takes about as many updates as the one before."""
    counts = [first_below(np.asarray(runs["restarted"].values), 10.0**-n) for n in (0, 10, 20, 30)]
    spans = np.diff(counts)
    return Claim(
        "Restart: the bounded method converges linearly",
        f"updates for each factor of 1e10 from 1: {', '.join(f'{n:,.0f}' for n in spans)}; "
        f"without restart it ends at {runs['plain'].values[-1]:.0e}",
        bool(spans.max() < 1.5 * spans.min()),
    )


def draw(stem: Path, panels: dict[Method, Runs]) -> None:
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(output.WIDTH, 3.1))
    columns = {"k": np.arange(STEPS + 1)}
    for ax, (method, runs) in zip(axes, panels.items(), strict=True):
        for name, run in runs.items():
            ax.plot(run.k, run.values, color=COLOURS[name], lw=0.9, label=name)
            columns[f"{method}, {name}"] = run.values
        ax.set(xlim=(0, STEPS), ylim=(FLOOR, 1e8), xlabel="updates")
        ax.set(yscale="log", title=f"{method.family}, $n = {method.n}$")
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.grid()
    axes[0].set_ylabel("$f - f^*$")
    axes[0].legend(loc="lower left")
    output.save_figure(stem, figure, columns)


def run(out: Path) -> list[Claim]:
    panels = {method: compare(method) for method in (UNSTABLE, BOUNDED)}
    draw(out / "restart", panels)
    return [cure(panels[UNSTABLE]), linear_rate(panels[BOUNDED])]
