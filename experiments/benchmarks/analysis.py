"""`worst_case` against PEPit with Clarabel, from the call to the result, for a = b = t³."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vopt
from experiments.benchmarks.pepit import by_pepit
from experiments.benchmarks.timing import duration, show, timed

ROUNDS, MOST_PEER_STEPS = 2, 40
# The method, N, and the options of `worst_case`.
CASES: dict[str, tuple[Any, int, dict[str, Any]]] = {
    "Nesterov": (vopt.nesterov, 20, {}),
    "heavy ball": (vopt.heavy_ball, 40, {}),
    "Nesterov, long": (vopt.nesterov, 100, {}),
    "prox": (functools.partial(vopt.nesterov, prox=vopt.geometry.l1(1.0)), 20, {}),
    "from a value": (vopt.nesterov, 20, {"start": "value", "measure": "gradient"}),
    "not convex": (
        vopt.nesterov,
        20,
        {"start": "value", "measure": "least_gradient", "convexity": -1.0},
    ),
    "error": (vopt.nesterov, 20, {"error": 0.3}),
    "variance": (vopt.nesterov, 20, {"variance": 0.01}),
}


def row(name: str, method: Any, steps: int, options: dict[str, Any]) -> dict[str, str]:
    pair = vopt.potential_dilation(3)
    mu, eta = (np.asarray(c(np.arange(1, steps + 1))) for c in vopt.coefficients(*pair, 1.0))
    table = np.array([mu, eta, eta * (method is not vopt.heavy_ball)])

    def own() -> float:
        return vopt.analysis.worst_case(method(*pair, 1.0), steps, **options).bound

    def peer() -> float:
        return by_pepit(table, name == "prox", method is not vopt.heavy_ball, **options)

    rounds = []
    for _ in range(ROUNDS):
        jax.clear_caches()  # so that the first call of each round compiles
        rounds.append([timed(own), timed(own)])
    (first, bound), (again, _) = np.median(rounds, axis=0)
    cells = {"case": name, "N": str(steps), "first": duration(first), "again": duration(again)}
    if steps <= MOST_PEER_STEPS:
        seconds, other = timed(peer)
        cells["PEPit"] = duration(seconds)
        cells["ratios"] = f"{seconds / first:.1f}, {seconds / again:.0f}"
        cells["difference"] = f"{abs(other / bound - 1):.0e}"
    return cells


def run(out: Path) -> None:
    show("The exact worst case", [row(name, *case) for name, case in CASES.items()])
