"""`worst_case` against PEPit with Clarabel, from the call to the result, for a = b = t³."""

import functools
from pathlib import Path

import jax
import numpy as np
from PEPit import PEP, functions

import vopt
from experiments.benchmarks import peers
from experiments.benchmarks.timing import duration, show, timed

STEPS, MOST_STEPS, ROUNDS = 40, 100, 2
METHODS = {"Nesterov": vopt.nesterov, "heavy ball": vopt.heavy_ball}


def by_pepit(method: str, steps: int) -> float:
    problem = PEP()
    f = problem.declare_function(functions.SmoothConvexFunction, L=1.0)
    best, x = f.stationary_point(), problem.set_initial_point()
    problem.set_initial_condition((x - best) ** 2 <= 1)
    y = x
    for k in range(1, steps + 1):
        (mu, eta), grad, before = peers.bounded(k, 1.0), f.gradient(x), y
        y = x - eta * grad if method == "Nesterov" else x
        x = x - eta * grad + mu * (y - before)
    problem.set_performance_metric(f(y if method == "Nesterov" else x) - f(best))
    return problem.solve(solver="CLARABEL", verbose=0)


def by_vopt(method: str, steps: int) -> float:
    return vopt.analysis.worst_case(METHODS[method](*vopt.potential_dilation(3), 1.0), steps).bound


def row(method: str, steps: int) -> dict[str, str]:
    solvers, rounds = [by_vopt, by_vopt] + [by_pepit] * (steps == STEPS), []
    for _ in range(ROUNDS):
        jax.clear_caches()  # so that the first call of each round compiles
        rounds.append([timed(functools.partial(solve, method, steps)) for solve in solvers])
    (first, bound), (again, _), *peer = np.median(rounds, axis=0)
    cells = {"method": method, "N": str(steps), "first": duration(first), "again": duration(again)}
    for seconds, other in peer:
        cells["PEPit"] = duration(seconds)
        cells["ratios"] = f"{seconds / first:.0f}, {seconds / again:.0f}"
        cells["difference"] = f"{abs(other / bound - 1):.0e}"
    return cells


def run(out: Path) -> None:
    cases = ("Nesterov", STEPS), ("heavy ball", STEPS), ("Nesterov", MOST_STEPS)
    show("The exact worst case", [row(*case) for case in cases])
