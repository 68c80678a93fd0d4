"""Figures 3 to 5: the seven methods on the quadratic, Rosenbrock's function and YATF."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

import vopt
from experiments.claims import Claim
from experiments.methods import CONSTANT, Method, Residuals, race, save_race

TOLERANCE = 1e-10


def _final(values: np.ndarray) -> float:
    return float(np.nan_to_num(values[-1], nan=np.inf))


def first_below(values: np.ndarray, level: float) -> float:
    """The first update count with a value under the level, or infinity."""
    return min(np.flatnonzero(values < level), default=np.inf)


def constant_wins(problems: Mapping[str, Residuals]) -> Claim:
    finals = {
        name: (_final(gaps[CONSTANT]), min(_final(gaps[m]) for m in gaps if m != CONSTANT))
        for name, gaps in problems.items()
    }
    pairs = (f"{own:.1e} / {rest:.1e} ({name})" for name, (own, rest) in finals.items())
    return Claim(
        "Figures 3-5: constant does best",
        "final residual, constant / best other: " + ", ".join(pairs),
        all(own < rest for own, rest in finals.values()),
    )


def blow_up(run: vopt.Trajectory) -> Claim:
    diverged = bool(run.status == vopt.Status.DIVERGED)
    end = f"overflows after {int(run.steps):,}" if diverged else "stays finite"
    return Claim(
        "Figure 3: unbounded n=4 blows up",
        f"lowest at update {np.nanargmin(run.values):,}; {end}",
        diverged,
    )


def sprint_and_stall(gaps: Residuals) -> Claim:
    """A stall is a last half of the run that gains under a tenth of the decades of the first."""
    wwj = gaps[Method("WWJ", 4)]
    own = first_below(wwj, TOLERANCE)
    rivals = {m: first_below(gaps[m], TOLERANCE) for m in gaps if m.n == 4 and m.family != "WWJ"}
    half, end = wwj[: len(wwj) // 2].min(), wwj.min()
    early, late = np.log10(wwj[0] / half), np.log10(half / end)
    others = ", ".join(f"{m.family} {k:,}".replace("inf", "never") for m, k in rivals.items())
    return Claim(
        "Figure 3: WWJ n=4 beats its Nesterov counterparts, then stalls",
        f"under {TOLERANCE:g} at update {own:,} ({others}); gains {early:.1f} decades in the "
        f"first half and {late:.1f} in the second; ends at {wwj[-1]:.1e}",
        bool(own < min(rivals.values()) and late < early / 10),
    )


def run(out: Path) -> list[Claim]:
    quadratic = race(vopt.problems.quadratic(50, 0.9, seed=0), h=0.1, steps=10_000)
    save_race(out / "figure3_quadratic", "Quadratic, 50 unknowns", quadratic, first=10, floor=1e-20)
    rosenbrock = race(vopt.problems.rosenbrock(30), h=0.01, steps=20_000)
    save_race(
        out / "figure4_rosenbrock", "Rosenbrock, 30 unknowns", rosenbrock, first=300, floor=1e-18
    )
    yatf = race(vopt.problems.yatf(), h=0.01, steps=3_800)
    save_race(out / "figure5_yatf", "YATF, 2 unknowns", yatf, first=400)
    races = {"quadratic": quadratic, "Rosenbrock": rosenbrock, "YATF": yatf}
    return [
        constant_wins({name: each.residuals() for name, each in races.items()}),
        blow_up(quadratic.runs[Method("unbounded", 4)]),
        sprint_and_stall(quadratic.residuals()),
    ]
