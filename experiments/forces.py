"""How the strength ε of the force trades oscillation against stability.

On a quadratic, a mode of curvature ℓ is damped while (η + 2μ·d)·ℓ < 2(1 + μ), with d = −(ε/h)·η.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vopt
from experiments import output
from experiments.claims import Claim

FRICTION, STEPS, SHOWN_H = 0.3, 3_000, 0.1
RATIOS, HS = np.linspace(0, 6, 25), np.geomspace(0.05, 0.6, 96)  # a ratio is −ε/h
SHOWN = {0: ("heavy ball", output.RED), 1: ("Nesterov", output.BLUE), 4: ("", output.GREEN)}


def values(ratio: jax.Array, h: jax.Array) -> jax.Array:
    problem = vopt.problems.quadratic()
    optimizer = vopt.forced(*vopt.exponential_dilation(FRICTION), h, -ratio * h)
    return vopt.run(problem.f, problem.x0, optimizer, STEPS, points=False).values


def outcome(ratio: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
    curve = values(ratio, h)
    return {"stable": curve[-1] < curve[0], "rises": jnp.diff(curve).clip(0).sum() / curve[0]}


def largest_stable_h(curvature: float) -> np.ndarray:
    """From the condition above, for each ratio."""
    h = np.geomspace(HS[0], HS[-1], 2_000)[:, None]
    mu = np.exp(-FRICTION * h)
    is_stable = 2 * h**2 * mu / (1 + mu) * (1 + 2 * mu * RATIOS) * curvature < 2 * (1 + mu)
    return np.where(is_stable, h, 0).max(0)


def run(out: Path) -> list[Claim]:
    problem = vopt.problems.quadratic()
    theory = largest_stable_h(np.linalg.eigvalsh(jax.jit(jax.hessian(problem.f))(problem.x0))[-1])
    stable = vopt.sweep(outcome, {"ratio": RATIOS, "h": HS}, progress=False)["stable"]
    measured = np.where(stable, HS, 0).max(1)
    rises = vopt.sweep(outcome, {"ratio": RATIOS, "h": [SHOWN_H]}, progress=False)["rises"][:, 0]

    figure, (left, right) = plt.subplots(1, 2, figsize=(output.WIDTH + 1, 3.1))
    curves = vopt.sweep(values, {"ratio": list(SHOWN), "h": [SHOWN_H]}, progress=False)[:, 0]
    for curve, (ratio, (name, colour)) in zip(curves, SHOWN.items(), strict=True):
        label = rf"$-\varepsilon/h = {ratio}$" + (f", {name}" if name else "")
        left.semilogy(curve[:201], color=colour, lw=0.9, label=label)
    left.set(
        xlabel="updates", ylabel="$f - f^*$", title=f"A stronger force damps ($h = {SHOWN_H}$)"
    )
    right.plot(RATIOS, theory, color="black", label="theory")
    right.plot(RATIOS, measured, ".", color=output.VIOLET, label="measured")
    right.set(xlabel=r"$-\varepsilon/h$", ylabel="largest stable $h$", title="and allows less $h$")
    right.set_ylim(bottom=0)
    for ax in left, right:
        ax.legend()
        ax.grid()
    columns = {"-epsilon/h": RATIOS, "largest stable h": measured, "theory": theory, "rises": rises}
    output.save_figure(out / "forces", figure, columns)
    error = np.abs(measured / theory - 1).max()
    return [
        Claim(
            "Beyond the paper: a stronger force damps oscillation, and lowers the stable h",
            f"summed rises of f from {rises[0]:.2g} to {rises[-1]:.2g} of f(x0); largest h from "
            f"{measured[0]:.2f} to {measured[-1]:.2f}, within {error:.1%} of theory",
            bool(rises[-1] < rises[0] / 10 and error < 0.03),
        )
    ]
