"""Where acceleration stops paying: the best Lagrangian for gradients with growing noise."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import vopt
from experiments import output
from experiments.claims import Claim
from vopt.analysis import design, worst_case

STEPS = 8
DEVIATIONS = np.array([0.01, 0.03, 0.1, 0.3, 1.0, 3.0])  # σ, for smoothness and distance 1


def descent(p: jax.Array) -> optax.GradientTransformation:
    return optax.sgd(jnp.exp(p[0]))


def schedule_free(p: jax.Array) -> optax.GradientTransformation:
    """With the rate exp(p₀), and 1 − β = p₁."""
    return vopt.momentum(
        lambda k: jnp.maximum(k - 2, 0) / k,
        lambda k: jnp.exp(p[0]) / k,
        extrapolation=lambda k: p[1] * (k - 1),
    )


def lagrangian(p: jax.Array) -> optax.GradientTransformation:
    """The friction p₀/t + p₁, the force exp(p₂ + p₃·t/N), and the extrapolation p₄ + p₅·t."""

    def a(t: jax.Array) -> jax.Array:
        return (t + 1) ** p[0] * jnp.exp(p[1] * t)

    def b(t: jax.Array) -> jax.Array:
        return a(t) * jnp.exp(p[2] + p[3] * t / STEPS)

    return vopt.heavy_ball(a, b, 1.0, extrapolation=lambda t: p[4] + p[5] * t)


FAMILIES = {
    "gradient descent": (descent, [0.0], output.BLUE),
    "schedule-free SGD": (schedule_free, [0.5, 0.2], output.GREEN),
    "best Lagrangian": (lagrangian, [3.0, 0.0, 0.0, 0.0, 0.3, 0.03], output.RED),
}


def run(out: Path) -> list[Claim]:
    columns = {"sigma": DEVIATIONS}
    figure, (left, right) = plt.subplots(1, 2, figsize=(output.WIDTH + 1, 3.0))
    for label, (family, parameters, colour) in FAMILIES.items():
        found = []
        for deviation in DEVIATIONS:  # each search starts where the last one ended
            found.append(design(family, parameters, STEPS, variance=deviation**2))
            parameters = found[-1].x
        columns[label] = np.array([best.value for best in found])
        columns[f"{label}, parameters"] = [" ".join(f"{p:.3g}" for p in best.x) for best in found]
        left.loglog(DEVIATIONS, columns[label], ".-", color=colour, label=label)
    nesterov = vopt.nesterov(*vopt.potential_dilation(3), 1.0)
    fixed = np.array([worst_case(nesterov, STEPS, variance=s**2).bound for s in DEVIATIONS])
    columns["Nesterov, a = b = t³"] = fixed
    left.loglog(DEVIATIONS, fixed, ".--", color=output.VIOLET, label="Nesterov, $a = b = t^3$")
    left.set(xlabel=r"noise $\sigma$", ylabel=f"$E[f - f^*]$ after {STEPS} updates", ylim=(None, 2))
    left.legend()

    plain = columns["gradient descent"]
    for label, (*_, colour) in FAMILIES.items():
        right.semilogx(DEVIATIONS, columns[label] / plain, ".-", color=colour)
    right.semilogx(DEVIATIONS, fixed / plain, ".--", color=output.VIOLET)
    right.set(xlabel=r"noise $\sigma$", ylabel="over the best gradient descent", ylim=(0.5, 1.7))
    output.save_figure(out / "noise", figure, columns)
    gains = plain / columns["best Lagrangian"]
    return [
        Claim(
            "Beyond the paper: the gain of the best Lagrangian over descent fades with the noise",
            ", ".join(
                f"{gain:.2f} at σ = {s:g}" for gain, s in zip(gains, DEVIATIONS, strict=True)
            ),
            bool((np.diff(gains) < 0).all() and gains[0] > 1.5 and 1 <= gains[-1] < 1.05),
        )
    ]
