"""Figures 1 and 2: heavy ball and Nesterov's method swing about the minimum of YATF."""

import dataclasses
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vopt
import vopt.plot
from experiments import output
from experiments.claims import Claim
from experiments.methods import CONSTANT, Method, side_by_side

H, STEPS = 0.01, 3_800
SHOWN = slice(765, 1451)
BOUNDED = Method("bounded", 3)
COLOURS = {BOUNDED: output.BLUE, Method("bounded", 4): output.VIOLET, CONSTANT: output.GREEN}
FORMS = {"heavy ball": vopt.heavy_ball, "Nesterov": vopt.nesterov}
Runs = dict[tuple[str, Method], vopt.Trajectory]


def simulate(problem: vopt.problems.Problem) -> Runs:
    def run(choice: tuple[str, Method]) -> vopt.Trajectory:
        form, method = choice
        return vopt.run(problem.f, problem.x0, FORMS[form](*method.lagrangian(), H), STEPS)

    return side_by_side(run, list(itertools.product(FORMS, COLOURS)))


def _colour(form: str, method: Method) -> str | tuple[float, ...]:
    return COLOURS[method] if form == "Nesterov" else output.pale(COLOURS[method])


def _shown(run: vopt.Trajectory) -> vopt.Trajectory:
    records = {name: np.asarray(getattr(run, name))[SHOWN] for name in ("k", "values", "points")}
    return dataclasses.replace(run, **records)


def save_paths(stem: Path, problem: vopt.problems.Problem, runs: Runs) -> None:
    figure, ax = plt.subplots(figsize=(output.WIDTH, 4.2))
    ax.set(xlim=(-0.05, 0.8), ylim=(1.36, 1.9), aspect="equal", xlabel="$x$", ylabel="$y$")
    columns = {}
    for form in FORMS:
        run, colour = _shown(runs[form, BOUNDED]), _colour(form, BOUNDED)
        f = problem.f if form == "Nesterov" else None  # one map is enough
        vopt.plot.paths({form: run}, f, ax=ax, color=colour, lw=1.8, marker="o", markevery=[0])
        columns |= {"k": run.k, f"{form} x": run.points[:, 0], f"{form} y": run.points[:, 1]}
    ax.plot(*problem.argmin, "*", color="white", mec="black", mew=0.6, ms=10, label="minimum")
    ax.legend(loc="lower right")
    ax.set_title(f"YATF, bounded $n = 3$: updates {SHOWN.start} (dots) to {SHOWN.stop - 1}")
    output.save_figure(stem, figure, columns)


def save_residuals(stem: Path, problem: vopt.problems.Problem, runs: Runs) -> None:
    figure, ax = plt.subplots()
    columns = {"k": np.arange(STEPS + 1)}
    for (form, method), run in runs.items():
        label = f"{form}, {method.family}" + (f" $n = {method.n}$" if method.n else "")
        vopt.plot.residuals({label: run}, minimum=problem.minimum, ax=ax, c=_colour(form, method))
        columns[f"{form} {method}"] = np.asarray(run.values) - problem.minimum
    ax.legend(loc="lower left")
    # The first updates barely move, and would take up most of the axis.
    ax.set(title="YATF", xlim=(400, 1.05 * STEPS))
    output.label_updates(ax)
    ax.grid()
    output.save_figure(stem, figure, columns)


def overshoot(points: np.ndarray, argmin: np.ndarray) -> Claim:
    """Whether the path gets beyond the minimum, as seen from its start, and then retreats."""
    heading = argmin - points[0]
    progress = (points - points[0]) @ heading / (heading @ heading)  # 1 at the minimum
    low, high = points.min(0), points.max(0)
    return Claim(
        "Figure 1: the path overshoots the minimum and turns back",
        f"x spans {low[0]:.3f} to {high[0]:.3f}, y {low[1]:.3f} to {high[1]:.3f}; "
        f"it turns at update {SHOWN.start + progress.argmax():,}",
        bool(progress.max() > 1 and progress[-1] < progress.max()),
    )


def summed_rises(run: vopt.Trajectory) -> float:
    return float(np.diff(run.values).clip(min=0).sum())


def damping(runs: Runs) -> Claim:
    rises = {method: [summed_rises(runs[form, method]) for form in FORMS] for method in COLOURS}
    pairs = (f"{ball:#.3g} / {nag:#.3g} ({method})" for method, (ball, nag) in rises.items())
    return Claim(
        "Figure 2: Nesterov oscillates less than heavy ball",
        "summed rises of f, heavy ball / Nesterov: " + ", ".join(pairs),
        all(nesterov < ball for ball, nesterov in rises.values()),
    )


def run(out: Path) -> list[Claim]:
    problem = vopt.problems.yatf()
    runs = simulate(problem)
    save_paths(out / "figure1_yatf_paths", problem, runs)
    save_residuals(out / "figure2_yatf_oscillation", problem, runs)
    points = _shown(runs["Nesterov", BOUNDED]).points
    return [overshoot(points, np.asarray(problem.argmin)), damping(runs)]
