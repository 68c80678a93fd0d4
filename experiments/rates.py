"""Proved linear rates of the exponential dilation, over its friction λ and the step h."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import vopt
from experiments import output
from experiments.claims import Claim

SMOOTHNESS = 100.0  # with convexity 1
FRICTIONS, HS = np.geomspace(0.5, 32, 19), np.linspace(0.02, 0.2, 19)
CONDITIONS = 10.0, 100.0, 1e3, 1e4
METHODS = {"heavy ball": vopt.heavy_ball, "Nesterov": vopt.nesterov}


def speed(method: str, lam: float, h: float, smoothness: float = SMOOTHNESS) -> float:
    """The c in ρ = 1 − c·√(m/ℓ), which is −∞ where no rate is proved."""
    optimizer = METHODS[method](*vopt.exponential_dilation(lam), h)
    rate = vopt.analysis.linear_rate(optimizer, smoothness=smoothness, convexity=1.0)
    return (1 - rate) * smoothness**0.5


def best_friction(smoothness: float) -> tuple[float, float]:
    """For Nesterov's method with h = 1/√ℓ, and its c."""
    found = scipy.optimize.minimize_scalar(
        lambda lam: -max(speed("Nesterov", lam, smoothness**-0.5, smoothness), 0),
        bounds=(1, 3),
        options={"xatol": 0.01},
    )
    return found.x, -found.fun


def run(out: Path) -> list[Claim]:
    lams, hs = np.meshgrid(FRICTIONS, HS)
    speeds = {name: np.vectorize(speed)(name, lams, hs) for name in METHODS}
    best = np.array([best_friction(smoothness) for smoothness in CONDITIONS])
    figure, axes = plt.subplots(1, 2, figsize=(output.WIDTH + 1, 3.1), sharey=True)
    for ax, (name, values) in zip(axes, speeds.items(), strict=True):
        mesh = ax.pcolormesh(lams, hs, np.ma.masked_invalid(values), vmin=0, vmax=0.8)
        ax.set(xscale="log", xlabel=r"friction $\lambda$", title=name, facecolor="0.9")
        ax.set_xticks([0.5, 1, 2, 4, 8, 16, 32], ["0.5", "1", "2", "4", "8", "16", "32"])
        ax.minorticks_off()
    axes[1].plot(best[1, 0], SMOOTHNESS**-0.5, "*", color=output.RED, mec="white", ms=11)
    axes[0].set_ylabel("step $h$")
    figure.colorbar(mesh, ax=axes, label=r"$c$ in $\rho = 1 - c\sqrt{m/\ell}$")
    columns = {"lambda": lams, "h": hs} | speeds
    output.save_figure(out / "rates", figure, {name: c.ravel() for name, c in columns.items()})
    listed = ", ".join(f"λ = {lam:.2f} and c = {c:.2f}" for lam, c in best)
    return [
        Claim(
            "Beyond the paper: with h = 1/√ℓ and λ near 2√m, Nesterov's rate is 1 − c·√(m/ℓ)",
            f"for ℓ/m = 10, 100, 10³ and 10⁴: {listed}; heavy ball's best c at 100 is "
            f"{speeds['heavy ball'].max():.2f}",
            bool(best[:, 1].min() > 0.6),
        )
    ]
