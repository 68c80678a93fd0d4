"""`minimize` against its peers on the unconstrained CUTEst problems from A to H, by evaluations.

A method has solved a problem once f ≤ f_low + τ·(f(x0) − f_low), where f_low is the lowest value
that any method found. This is the test of Moré and Wild.
"""

import collections
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from experiments import output
from experiments.benchmarks import histories
from experiments.benchmarks.timing import show

TAU = 1e-7
MOST_UNKNOWNS = 5_000
OWN = "vopt.minimize"
COLOURS = {OWN: output.RED, "L-BFGS-B": output.BLUE, "FISTA": output.GREEN, "Adam": output.VIOLET}

Costs = Mapping[str, np.ndarray]  # for each method, the evaluations that each problem took


def problems() -> list[Any]:
    import sif2jax  # takes minutes

    every = sif2jax.unconstrained_minimisation_problems
    chosen = {p.name: p for p in every if "A" <= p.name[0] <= "H" and p.y0.size <= MOST_UNKNOWNS}
    return [chosen[name] for name in sorted(chosen)]


def evaluations_to_solve(runs: Mapping[str, Sequence[np.ndarray]]) -> dict[str, float]:
    """What each method's best run took on one problem, or infinity."""
    every = np.concatenate([values for variants in runs.values() for values in variants])
    lowest = every[np.isfinite(every)].min()
    level = lowest + TAU * (every[0] - lowest)
    return {
        name: min(min(np.flatnonzero(values <= level) + 1.0, default=np.inf) for values in variants)
        for name, variants in runs.items()
    }


def peer_runs(f: Any, x0: np.ndarray) -> dict[str, list[np.ndarray]]:
    value_and_grad = jax.jit(jax.value_and_grad(f))
    return {
        name: [histories.of_peer(variant, value_and_grad, x0) for variant in variants]
        for name, variants in histories.PEERS.items()
    }


def measure(problem: Any) -> dict[str, Any]:
    x0, args = np.asarray(problem.y0, float), problem.args

    def f(x: jax.Array) -> jax.Array:
        return problem.objective(x, args)

    own, status = histories.of_minimize(f, x0)
    costs = evaluations_to_solve({OWN: [own]} | peer_runs(f, x0))
    jax.clear_caches()  # a hundred compiled loops would fill the memory
    return {"problem": problem.name, "unknowns": x0.size, "status": status.name} | costs


def summary(costs: Costs) -> list[dict[str, Any]]:
    def row(name: str) -> dict[str, Any]:
        both = np.isfinite(costs[OWN]) & np.isfinite(costs[name])
        ratio = np.exp(np.mean(np.log(costs[OWN][both] / costs[name][both])))
        return {
            "method": name,
            "solved": np.isfinite(costs[name]).sum(),
            "solved by both": both.sum(),
            "vopt's evaluations over its, geometric mean": f"{ratio:.2f}",
        }

    return [row(name) for name in costs]


def profile(costs: Costs) -> plt.Figure:
    """The performance profile of Dolan and Moré."""
    figure, ax = plt.subplots()
    least = np.min(list(costs.values()), axis=0)
    factors = np.geomspace(1, 1024, 501)
    for name, cost in costs.items():
        shares = (cost[None] <= factors[:, None] * least[None]).mean(axis=1)
        ax.step(factors, shares, where="post", color=COLOURS[name], label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set(xlim=(1, factors[-1]), ylim=(0, 1), title=f"{len(least)} CUTEst problems")
    ax.set(
        xlabel="evaluations, as a multiple of the fewest by any method", ylabel="problems solved"
    )
    ax.legend(loc="lower right")
    ax.grid()
    return figure


def run(out: Path) -> None:
    rows = [measure(problem) for problem in tqdm(problems(), unit="problem")]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    costs = {name: columns[name] for name in COLOURS}
    output.save_figure(out / "cutest_profile", profile(costs), columns)
    show(f"{len(rows)} CUTEst problems, {histories.BUDGET:,} evaluations each", summary(costs))
    print("\nStatus of minimize:", dict(collections.Counter(row["status"] for row in rows)))
