"""Which differential equation each method follows, and to which order in h.

The flow takes over a method's position and velocity at t = 1, and the two are compared at t = 8.
From the singular time t = 0, heavy ball's error would gain a factor log(1/h) on the first steps.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import vopt
from experiments import output
from experiments.claims import Claim
from vopt import mechanics

START, END = 1, 8
RATES = 100 * 2 ** np.arange(5)  # steps per unit of time, from the paper's h = 0.01 down
HS = 1 / RATES
METHODS = {"heavy ball": vopt.heavy_ball, "Nesterov": vopt.nesterov}
PAIRS = {  # (method, equation): the order claimed, and how to draw it
    ("heavy ball", "free"): (2, output.GREEN, "s"),
    ("Nesterov", "free"): (1, output.RED, "o"),
    ("Nesterov", "forced"): (2, output.BLUE, "o"),
}
Errors = dict[tuple[str, str], np.ndarray]  # one for each h


def simulate(problem: vopt.problems.Problem) -> Errors:
    f, (a, b) = problem.f, vopt.potential_dilation(3)

    def points(method, h):
        return vopt.run(f, problem.x0, method(a, b, h), END * int(RATES.max())).points

    @jax.jit
    def flow(x, v, epsilon):
        L, force = mechanics.lagrangian(f, a, b), mechanics.nesterov_force(f, a, b, epsilon)
        return mechanics.flow(L, x, v, [START, END], force=force)[0][-1]

    def error(path, rate, forced):
        # A run starts at x_1, so x_k is its point k − 1.
        before, x, after = path[START * rate - 2 : START * rate + 1]
        end = flow(x, (after - before) * rate / 2, -1 / rate * forced)
        return np.abs(path[END * rate - 1] - np.asarray(end)).max()

    grid = {"method": vopt.choices(METHODS), "h": HS}
    paths = dict(zip(METHODS, np.asarray(vopt.sweep(points, grid, progress=False)), strict=True))
    return {
        (method, equation): np.array(
            [error(*run, equation == "forced") for run in zip(paths[method], RATES, strict=True)]
        )
        for method, equation in PAIRS
    }


def order(errors: np.ndarray) -> float:
    return mechanics.observed_order(dict(zip(HS, errors, strict=True)).get, 0.0, HS)


def save_errors(stem: Path, errors: Errors) -> None:
    figure, ax = plt.subplots()
    columns = {"h": HS}
    for (method, equation), (_, colour, marker) in PAIRS.items():
        name = f"{method} against the {equation} equation"
        columns[name] = errors[method, equation]
        label = f"{name}: order {order(columns[name]):.2f}"
        ax.loglog(HS, columns[name], color=colour, marker=marker, ms=4, label=label)
    ax.set_xticks(HS, [f"{h:g}" for h in HS])
    ax.set_xticks([], minor=True)
    ax.set(title="YATF, bounded $n = 3$", xlabel="$h$")
    ax.set_ylabel(f"error in $x$ from $t = {START}$ to $t = {END}$")
    ax.legend(loc="lower right")
    ax.grid()
    output.save_figure(stem, figure, columns)


def follows_the_forced_equation(errors: Errors) -> Claim:
    orders = {pair: order(errors[pair]) for pair in PAIRS}
    measured = (f"{r:.2f} ({method}, {equation})" for (method, equation), r in orders.items())
    return Claim(
        "Nesterov discretises the forced equation, with ε = −h",
        "order in h: " + ", ".join(measured),
        all(abs(orders[pair] - claimed) < 0.1 for pair, (claimed, *_) in PAIRS.items()),
    )


def run(out: Path) -> list[Claim]:
    errors = simulate(vopt.problems.yatf())
    save_errors(out / "orders_of_convergence", errors)
    return [follows_the_forced_equation(errors)]
