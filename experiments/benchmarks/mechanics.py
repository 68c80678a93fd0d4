"""The cost of a step that `vopt.mechanics` derives, in steps of `heavy_ball`."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vopt
from experiments.benchmarks.timing import duration, race, show
from vopt import mechanics

H, DIMENSION = 0.01, 30
# A cheap step needs a long run, or the cost of the call would hide it.
LONG, SHORT = 50_000, 1_000


def cases() -> dict[str, tuple[Any, int]]:
    a, b = vopt.potential_dilation(3)
    identity = jnp.eye(DIMENSION)

    def derived(rule: Any) -> Any:
        return mechanics.as_optimizer(
            lambda f: mechanics.discretize(mechanics.lagrangian(f, a, b), H, rule=rule)
        )

    def with_a_mass_matrix(f: Any) -> Any:
        return mechanics.discretize(lambda x, v, t: a(t) * v @ identity @ v / 2 - b(t) * f(x), H)

    def forced(f: Any) -> Any:
        return vopt.discrete_lagrangian(f, *vopt.coefficients(a, b, H), LONG)

    return {
        "heavy_ball": (vopt.heavy_ball(a, b, H), LONG),
        "trapezoid": (derived("trapezoid"), LONG),
        "half_step": (derived("half_step"), LONG),
        "with Nesterov's forces": (mechanics.as_optimizer(forced), LONG),
        "trapezoid, composed to order 4": (derived(mechanics.compose("trapezoid", 4)), LONG),
        "trapezoid, mass matrix": (mechanics.as_optimizer(with_a_mass_matrix), SHORT),
        "midpoint": (derived("midpoint"), SHORT),
        "galerkin(4)": (derived(mechanics.galerkin(4)), SHORT),
        "galerkin(6)": (derived(mechanics.galerkin(6)), SHORT),
    }


def run(out: Path) -> None:
    problem, methods = vopt.problems.rosenbrock(DIMENSION), cases()

    def call(optimizer: Any, steps: int) -> Any:
        run = jax.jit(lambda x0: vopt.run(problem.f, x0, optimizer, steps, points=False))
        return functools.partial(run, problem.x0)

    timings = race({name: call(*case) for name, case in methods.items()})
    costs = {name: timings[name].seconds / steps for name, (_, steps) in methods.items()}
    values = {name: np.asarray(timing.result.values) for name, timing in timings.items()}
    assert all(np.isfinite(each).all() for each in values.values())
    for same_method in "trapezoid", "trapezoid, mass matrix":
        np.testing.assert_allclose(values[same_method][:SHORT], values["heavy_ball"][:SHORT])
    rows = [
        {
            "method": name,
            "step": duration(cost),
            "heavy_ball steps": f"{cost / costs['heavy_ball']:,.1f}",
            "compiling": f"{timings[name].compiling:.1f} s",
        }
        for name, cost in costs.items()
    ]
    show(f"One derived step on Rosenbrock-{DIMENSION}, with a = b = t³", rows)
