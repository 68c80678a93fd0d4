"""`minimize` against SciPy, by evaluations, on the CUTEst problems from A to H and on likelihoods.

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
from experiments.benchmarks import histories, problem_sets
from experiments.benchmarks.problem_sets import Case
from experiments.benchmarks.timing import show

TAU = 1e-7
MOST_FOR_BFGS = 100  # unknowns, beyond which `minimize` too has a limited memory
OWN = "vopt.minimize"
COLOURS = {OWN: output.RED, "L-BFGS-B": output.BLUE, "BFGS": output.GREEN}

Row = Mapping[str, Any]


def evaluations_to_solve(runs: Mapping[str, np.ndarray]) -> dict[str, float]:
    """What each method took on one problem, or infinity."""
    every = np.concatenate(list(runs.values()))
    lowest = every[np.isfinite(every)].min()
    level = lowest + TAU * (every[0] - lowest)
    return {
        name: min(np.flatnonzero(values <= level) + 1.0, default=np.inf)
        for name, values in runs.items()
    }


def measure(case: Case) -> Row:
    own = histories.of_minimize(case)
    runs = {OWN: own.values[: histories.BUDGET], "L-BFGS-B": histories.of_scipy("L-BFGS-B", case)}
    if case.bounds is None and case.x0.size <= MOST_FOR_BFGS:
        runs["BFGS"] = histories.of_scipy("BFGS", case)
    jax.clear_caches()  # a hundred compiled loops would fill the memory
    facts = {"problem": case.name, "unknowns": case.x0.size, "status": own.status.name}
    spent = {"in all": own.values.size, "to arrive": own.arrival}
    return facts | spent | {"BFGS": np.nan} | evaluations_to_solve(runs)


def compare(title: str, rows: Sequence[Row], peer: str) -> Row:
    own, other = np.array([(row[OWN], row[peer]) for row in rows if not np.isnan(row[peer])]).T
    both = np.isfinite(own) & np.isfinite(other)
    return {
        "problems": f"{len(own)} {title}",
        "peer": peer,
        "solved, vopt / peer": f"{np.isfinite(own).sum()} / {np.isfinite(other).sum()}",
        "evaluations over the peer's": f"{np.exp(np.log(own[both] / other[both]).mean()):.2f}",
    }


def cost_of_the_verdict(rows: Sequence[Row]) -> Row:
    """The evaluations after the first that is within `tol` of the solution, over those up to it."""
    converged = [row for row in rows if row["status"] == "CONVERGED"]
    total, arrival, unknowns = (
        np.array([row[name] for row in converged]) for name in ("in all", "to arrive", "unknowns")
    )
    further = total / arrival - 1
    return {
        "median": f"{np.median(further):.0%}",
        "with a limited memory": f"{np.median(further[unknowns > MOST_FOR_BFGS]):.0%}",
        "in searches of 100 or more": f"{np.median(further[arrival >= 100]):.0%}",
        "all together": f"{total.sum() / arrival.sum() - 1:.0%}",
    }


def profile(ax: plt.Axes, title: str, rows: Sequence[Row], names: Sequence[str]) -> None:
    """The performance profile of Dolan and Moré."""
    costs = np.array([[row[name] for row in rows] for name in names])
    factors = np.geomspace(1, 64, 301)
    for name, cost in zip(names, costs, strict=True):
        is_within = cost[None] <= factors[:, None] * costs.min(axis=0)[None]
        shares = (is_within & np.isfinite(cost)[None]).mean(axis=1)
        ax.step(factors, shares, where="post", color=COLOURS[name], label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set(xlim=(1, factors[-1]), ylim=(0, 1.02), title=f"{len(rows)} {title}")
    ax.set_xlabel("evaluations over the fewest")
    ax.legend(loc="lower right")
    ax.grid()


def run(out: Path) -> None:
    fits, free, bounded = (
        [measure(case) for case in tqdm(cases, unit="problem")]
        for cases in (problem_sets.likelihoods(), *problem_sets.cutest())
    )
    small = [row for row in free if row["unknowns"] <= MOST_FOR_BFGS]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True)
    profile(axes[0], "unconstrained", free, [OWN, "L-BFGS-B"])
    profile(axes[1], "of them, up to 100 unknowns", small, list(COLOURS))
    profile(axes[2], "bounded", bounded, [OWN, "L-BFGS-B"])
    axes[0].set_ylabel("problems solved")
    rows = [*free, *bounded, *fits]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    output.save_figure(out / "cutest_profile", figure, columns)
    summary = [
        compare("unconstrained", free, "L-BFGS-B"),
        compare("up to 100 unknowns", free, "BFGS"),
        compare("bounded", bounded, "L-BFGS-B"),
        compare("likelihoods", fits, "L-BFGS-B"),
        compare("likelihoods up to 100 unknowns", fits, "BFGS"),
    ]
    show(f"With {histories.BUDGET:,} evaluations for each problem", summary)
    show("Further evaluations to say CONVERGED", [cost_of_the_verdict(rows)])
    print("\nStatus of minimize:", dict(collections.Counter(row["status"] for row in rows)))
