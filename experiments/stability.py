"""Steps to a tolerance over (n, h) and (λ, h), with the stability boundary from theory.

On a quadratic, a mode of curvature ℓ is damped while ηℓ < 2(1 + μ) under heavy ball, and while
ηℓ < 2(1 + μ)/(1 + 2μ) under Nesterov's method. The stiffest mode decides.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vopt
from experiments import output
from experiments.claims import Claim

STEPS, TOLERANCE = 2_000, 1e-6
HS = np.geomspace(0.03, 0.7, 64)
METHODS = {"heavy ball": vopt.heavy_ball, "Nesterov": vopt.nesterov}
FAMILIES = {
    "n": (vopt.potential_dilation, np.linspace(2, 20, 37)),
    "λ": (vopt.exponential_dilation, np.geomspace(0.1, 5, 37)),
}


def outcome(problem: vopt.problems.Problem, method: Any, family: Any, friction: Any, h: Any) -> Any:
    path = vopt.run(
        problem.f, problem.x0, method(*family(friction), h), STEPS, points=False, reported=True
    )
    reached = path.values < TOLERANCE * path.values[0]
    unstable = (path.status == vopt.Status.DIVERGED) | (path.values[-1] > path.values[0])
    return {"steps": jnp.where(reached.any(), reached.argmax(), jnp.nan), "unstable": unstable}


def load(method: str, name: str, friction: Any, h: Any, curvature: float) -> Any:
    """ηℓ over its limit, from the closed forms of μ and η as k grows. Above 1 a mode grows."""
    rate = friction * h if name == "λ" else 0 * friction * h
    mu, eta = np.exp(-rate), 2 * h**2 / (1 + np.exp(rate))
    return eta * curvature / (2 * (1 + mu) / (1 + 2 * mu if method == "Nesterov" else 1))


def draw(ax: Any, name: str, result: Any, load_at: Callable[[Any, Any], Any]) -> None:
    frictions = FAMILIES[name][1]
    grid, colours = {name: frictions, "h": HS}, {"vmin": 30, "vmax": STEPS, "cmap": "viridis_r"}
    label = f"updates to reduce $f$ by $10^{{{-np.log10(TOLERANCE):.0f}}}$"
    vopt.plot.sweep(
        grid, result["steps"], diverged=result["unstable"], log=True, label=label, ax=ax, **colours
    )
    ax.contour(HS, frictions, load_at(frictions[:, None], HS), [1], colors=output.RED)
    ax.plot([], [], color=output.RED, label="theory")
    ax.legend(loc="upper right" if name == "n" else "upper left", fontsize=7)
    ax.set(xlabel="$h$", ylabel=r"$\lambda$" if name == "λ" else "$n$")
    ax.set_xticks([0.03, 0.1, 0.3], ["0.03", "0.1", "0.3"])
    ax.set_xticks([], minor=True)


def run(out: Path) -> list[Claim]:
    problem = vopt.problems.quadratic()
    curvature = np.linalg.eigvalsh(jax.jit(jax.hessian(problem.f))(problem.x0))[-1]
    figure, axes = plt.subplots(2, 2, figsize=(output.WIDTH + 1, 5.4))
    tables = []
    for row, (name, (family, frictions)) in zip(axes, FAMILIES.items(), strict=True):
        grid = {"friction": frictions, "h": HS}
        experiment = functools.partial(outcome, problem, family=family)
        results = vopt.sweep(experiment, {"method": vopt.choices(METHODS)} | grid, progress=False)
        for place, (ax, title) in enumerate(zip(row, METHODS, strict=True)):
            result = {key: table[place] for key, table in results.items()}
            load_at = functools.partial(load, title, name, curvature=curvature)
            draw(ax, name, result, load_at)
            ax.set_title(title)
            table = vopt.columns(grid, result | {"load": load_at(frictions[:, None], HS)})
            size = len(table["h"])
            tables.append({"method": [title] * size, "axis": [name] * size} | table)
    figure.suptitle(f"Quadratic, 50 unknowns; white runs need over {STEPS:,} updates")
    columns = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    output.save_figure(out / "stability", figure, columns)
    agree = columns["unstable"] == (columns["load"] > 1)
    return [
        Claim(
            "Beyond the paper: linear stability tells which runs blow up, in 99% of cases",
            f"right for {agree.sum():,} of {agree.size:,} runs",
            bool(agree.mean() > 0.99),
        )
    ]
