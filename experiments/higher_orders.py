"""Figure 6 taken on to WWJ of orders 4 and 5, whose losses should fall as 1/kᵖ."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vopt
from experiments import output
from experiments.claims import Claim
from experiments.log_loss import STEPS, H, final_slope, separable_problem
from experiments.methods import side_by_side

COLOURS = {2: output.GREEN, 3: output.BLUE, 4: output.VIOLET, 5: output.RED}


def run(out: Path) -> list[Claim]:
    problem = separable_problem()

    def losses(p: int) -> vopt.Trajectory:
        return vopt.run(problem.f, problem.x0, vopt.wwj(p, H), STEPS, points=False, reported=True)

    runs = side_by_side(losses, list(COLOURS))
    slopes = {p: final_slope(np.asarray(path.values)) for p, path in runs.items()}
    figure, ax = plt.subplots()
    for p, path in runs.items():
        label = f"$p = {p}$: slope ${slopes[p]:.2f}$, predicted ${-p}$"
        vopt.plot.residuals(path, ax=ax, color=COLOURS[p], label=label)
    ax.set(title="WWJ on the log-loss of separable data", xlim=(1, 1.05 * STEPS))
    ax.legend(loc="lower left")
    ax.grid()
    output.label_updates(ax)
    columns = {f"p={p}": path.values for p, path in runs.items()}
    output.save_figure(out / "higher_orders", figure, {"k": runs[2].k} | columns)
    return [
        Claim(
            "Beyond the paper: WWJ's slope on the log-loss is -p up to p=5, within 0.1",
            ", ".join(f"p={p}: {slope:.2f}" for p, slope in slopes.items()),
            all(abs(slope + p) < 0.1 for p, slope in slopes.items()),
        )
    ]
