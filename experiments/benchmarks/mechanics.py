"""The cost of a step that `vopt.mechanics` derives, in steps of `heavy_ball`."""

import functools
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import vopt
from experiments.benchmarks.timing import duration, race, show
from vopt import mechanics

H, STEPS, DIMENSION = 0.01, 2_000, 30


def optimizers() -> dict[str, Any]:
    a, b = vopt.potential_dilation(3)
    identity = jnp.eye(DIMENSION)

    def derived(rule: Any) -> Any:
        return mechanics.as_optimizer(
            lambda f: mechanics.discretize(mechanics.lagrangian(f, a, b), H, rule=rule)
        )

    def with_a_mass_matrix(f: Any) -> Any:
        return mechanics.discretize(lambda x, v, t: a(t) * v @ identity @ v / 2 - b(t) * f(x), H)

    def forced(f: Any) -> Any:
        return vopt.discrete_lagrangian(f, *vopt.coefficients(a, b, H), STEPS)

    return {
        "heavy_ball": vopt.heavy_ball(a, b, H),
        "trapezoid": derived("trapezoid"),
        "half_step": derived("half_step"),
        "Nesterov's forces": mechanics.as_optimizer(forced),
        "trapezoid, composed to order 4": derived(mechanics.compose("trapezoid", 4)),
        "trapezoid, mass matrix": mechanics.as_optimizer(with_a_mass_matrix),
        "midpoint": derived("midpoint"),
        "galerkin(4)": derived(mechanics.galerkin(4)),
        "galerkin(6)": derived(mechanics.galerkin(6)),
    }


def run(out: Path) -> None:
    problem = vopt.problems.rosenbrock(DIMENSION)
    solve = functools.partial(vopt.run, problem.f, problem.x0, steps=STEPS, points=False)
    timings = race({name: functools.partial(solve, each) for name, each in optimizers().items()})
    unit = timings["heavy_ball"]
    for same_method in "trapezoid", "trapezoid, mass matrix":
        np.testing.assert_allclose(timings[same_method].result.values, unit.result.values)
    rows = [
        {
            "method": name,
            "step": duration(timing.seconds / STEPS),
            "heavy_ball steps": f"{timing.seconds / unit.seconds:,.1f}",
            "compiling": f"{timing.compiling:.1f} s",
            "final f": f"{timing.result.values[-1]:.4g}",
        }
        for name, timing in timings.items()
    ]
    show(f"One derived step on Rosenbrock-{DIMENSION}, with a = b = t³", rows)
