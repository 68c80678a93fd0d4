"""Figure 6: on separable data the log-loss has no minimiser, so each method shows its rate."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import vopt
from experiments.claims import Claim
from experiments.methods import CONSTANT, D, Method, Residuals, race, save_race

H = 0.9451430311574998  # makes the constant method's η one half
STEPS = 12_000


def separable_data(seed: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """10 samples of 4 features, put in 3 classes by a linear rule, so that the infimum is 0."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(10, 4))
    return features, (features @ random.normal(size=(4, 3))).argmax(1)


def separable_problem(seed: int = 0) -> vopt.problems.Problem:
    random = np.random.default_rng(seed)
    problem = vopt.problems.log_loss(*separable_data(random), classes=3, reference_class=True)
    x0 = np.vstack([random.normal(size=(4, 2)), np.zeros(2)])
    return dataclasses.replace(problem, x0=jnp.asarray(x0), minimum=0.0)


def final_slope(values: np.ndarray) -> float:
    """The log-log slope over the second half of a run."""
    k = np.arange(len(values) // 2, len(values))
    return float(np.polyfit(np.log(k), np.log(values[k]), 1)[0])


def expected_slope(method: Method) -> int:
    return {"constant": -1, "bounded": -2}.get(method.family, 1 - method.n)


def rates(losses: Residuals) -> Claim:
    slopes = {method: final_slope(values) for method, values in losses.items()}
    return Claim(
        "Figure 6: slopes are -1 (constant), -2 (bounded) and 1-n (unbounded, WWJ), within 0.1",
        ", ".join(f"{method}: {slope:.2f}" for method, slope in slopes.items()),
        all(abs(slope - expected_slope(method)) < 0.1 for method, slope in slopes.items()),
    )


def coalescence(losses: Residuals) -> Claim:
    gaps = {
        n: abs(losses[Method("WWJ", n)][-1] / losses[Method("unbounded", n)][-1] - 1) for n in D
    }
    return Claim(
        "Figure 6: unbounded and WWJ coalesce, within 5%",
        "final losses differ by " + ", ".join(f"{gap:.2%} (n={n})" for n, gap in gaps.items()),
        all(gap < 0.05 for gap in gaps.values()),
    )


def constant_loses(losses: Residuals) -> Claim:
    own = losses[CONSTANT][-1]
    rest = np.max([values[-1] for method, values in losses.items() if method != CONSTANT])
    return Claim(
        "Figure 6: constant does worst on the log-loss",
        f"final loss {own:.1e}; worst other {rest:.1e}",
        bool(own > rest),
    )


def run(out: Path) -> list[Claim]:
    result = race(separable_problem(), H, STEPS)
    save_race(out / "figure6_log_loss", "Log-loss on separable data, 10 unknowns", result)
    return [check(result.residuals()) for check in (rates, coalescence, constant_loses)]
