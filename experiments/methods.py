"""The seven methods that the paper compares, and its two-panel figure of them."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import vopt
import vopt.plot
from experiments import output

Choice = TypeVar("Choice")

# The paper's weights of the potential, by n.
D = {3: 1 / 4, 4: 9 / 256}
COLOURS = {
    "constant": output.GREEN,
    "bounded": output.BLUE,
    "unbounded": output.VIOLET,
    "WWJ": output.RED,
}


class Method(NamedTuple):
    family: str
    n: int = 0  # the constant method has none

    def __str__(self) -> str:
        return f"{self.family} n={self.n}" if self.n else self.family

    def lagrangian(self) -> tuple[Any, Any]:
        if self.family == "constant":
            return vopt.exponential_dilation(1.0)
        if self.family == "bounded":
            return vopt.potential_dilation(self.n)
        return vopt.modified_potential_dilation(self.n, D[self.n])

    def optimizer(self, h: float) -> optax.GradientTransformationExtraArgs:
        if self.family == "WWJ":
            return vopt.wwj(self.n - 1, h, D=D[self.n])
        return vopt.nesterov(*self.lagrangian(), h)

    def style(self) -> dict[str, Any]:
        # WWJ is dashed because it often lies exactly on the unbounded method.
        dashes = (0, (4, 2.5)) if self.family == "WWJ" else "-"
        return {"color": COLOURS[self.family], "linestyle": dashes, "label": self.family}


CONSTANT = Method("constant")
SEVEN = [CONSTANT, *(Method(family, n) for n in D for family in ("bounded", "unbounded", "WWJ"))]
Residuals = Mapping[Method, np.ndarray]


def panel(n: int) -> list[Method]:
    return [method for method in SEVEN if method == CONSTANT or method.n == n]


class Race(NamedTuple):
    """Several methods' runs from one start."""

    runs: dict[Method, vopt.Trajectory]
    minimum: float

    def residuals(self) -> Residuals:
        """f − f* after 0, 1, 2, … updates."""
        return {method: np.asarray(run.values) - self.minimum for method, run in self.runs.items()}


def side_by_side(
    run: Callable[[Choice], vopt.Trajectory], choices: Collection[Choice]
) -> dict[Choice, vopt.Trajectory]:
    """One sweep of a run over the choices. It leaves out the states, whose shapes differ."""

    def experiment(choice: Choice) -> vopt.Trajectory:
        return dataclasses.replace(run(choice), state=None)

    runs = jax.device_get(vopt.sweep(experiment, {"choice": vopt.choices(choices)}, progress=False))
    return {choice: jax.tree.map(itemgetter(i), runs) for i, choice in enumerate(choices)}


def race(problem: vopt.problems.Problem, h: float, steps: int) -> Race:
    def run(method: Method) -> vopt.Trajectory:
        return vopt.run(problem.f, problem.x0, method.optimizer(h), steps, points=False)

    return Race(side_by_side(run, SEVEN), problem.minimum)


def save_race(
    stem: Path, title: str, race: Race, *, first: int = 1, floor: float | None = None
) -> None:
    """Draw the residuals with n = 3 above n = 4, and the constant method in both.

    The view starts at update `first` and ends below at `floor`, to leave room for the part in
    which the methods differ. The CSV has every update.
    """
    figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(output.WIDTH, 6.0))
    for n, ax in zip(D, axes, strict=True):
        for method in panel(n):
            style = method.style()
            if race.runs[method].status == vopt.Status.DIVERGED:
                style["label"] += " (diverges)"
            vopt.plot.residuals(race.runs[method], minimum=race.minimum, ax=ax, lw=0.9, **style)
        ax.legend(title=f"$n = {n}$", loc="lower left")
        ax.grid()
        ax.label_outer()
    k = race.runs[CONSTANT].k
    axes[0].set_xlim(first, 1.05 * int(k[-1]))
    axes[0].set_ylim(bottom=floor)
    output.label_updates(axes[-1])
    figure.suptitle(title)
    columns = {str(method): values for method, values in race.residuals().items()}
    output.save_figure(stem, figure, {"k": k} | columns)
