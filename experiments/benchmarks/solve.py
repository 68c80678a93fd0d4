"""The wall time of `minimize` against optax's and Optimistix's quasi-Newton methods.

All are compiled, and each runs for just as many steps as it needs to reach the same value.
"""

import bisect
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import vopt
from experiments.benchmarks.timing import duration, first_calls, race, show

ACCURACY = 1e-10  # of f − f*, as a share of its size at the start
MOST_STEPS = 20_000
MOST_FOR_BFGS = 1_000  # unknowns


def by_optax(f: Any, x0: jax.Array, level: float) -> jax.Array:
    """optax's loop, which reuses its line search's gradients, until f is at the level."""
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return x + move, state

    def is_above(carry: Any) -> jax.Array:
        value, count = (optax.tree.get(carry[1], name) for name in ("value", "count"))
        return (value > level) & (count < MOST_STEPS)

    return jax.lax.while_loop(is_above, step, (x0, optimizer.init(x0)))[0]


def by_optimistix(kind: Any, f: Any, x0: jax.Array, level: float) -> jax.Array:
    class ToLevel(kind):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            return (state.f_info.f <= level) & ~state.first_step, state.result

    options = {"max_steps": MOST_STEPS, "throw": False}
    return optimistix.minimise(lambda x, _: f(x), ToLevel(0.0, 0.0), x0, **options).value


def steps_to(level: float, f: Any, x0: jax.Array, most: int) -> int:
    """The fewest steps after which `minimize` has a value at the level, or a few more."""
    counts = np.unique(np.linspace(1, most, 64).astype(int)).tolist()
    reached = bisect.bisect(
        counts, 0.5, key=lambda n: vopt.minimize(f, x0, max_steps=n).value <= level
    )
    # Under jit, f's data are constants. XLA then rounds otherwise, and the search may take longer.
    search = jax.jit(lambda x0, n: vopt.minimize(f, x0, max_steps=n).x, static_argnums=1)
    return next(n for n in counts[reached:] if f(search(x0, n)) <= level)


def row(name: str, problem: vopt.problems.Problem) -> dict[str, Any]:
    f, x0 = problem.f, problem.x0
    whole = vopt.minimize(f, x0)
    level = float(whole.value + ACCURACY * (f(x0) - whole.value))
    steps = steps_to(level, f, x0, int(whole.steps))
    solvers: dict[str, Callable[..., jax.Array]] = {
        "minimize": lambda f, x0, _: vopt.minimize(f, x0, max_steps=steps).x,
        "optax.lbfgs": by_optax,
        "Optimistix LBFGS": functools.partial(by_optimistix, optimistix.LBFGS),
    }
    if x0.size <= MOST_FOR_BFGS:
        solvers["Optimistix BFGS"] = functools.partial(by_optimistix, optimistix.BFGS)
    calls = {
        label: functools.partial(jax.jit(functools.partial(solver, f)), x0, level)
        for label, solver in solvers.items()
    }
    timings = race(calls, rounds=9 if x0.size > 1_000 else 15)
    seconds = {n: t.seconds for n, t in timings.items() if f(t.result) <= level * (1 + 1e-12)}
    cells = {n: duration(seconds[n]) if n in seconds else "fails" for n in timings}
    own = seconds.pop("minimize")
    evaluations = f"{vopt.minimize(f, x0, max_steps=steps).evaluations} ({whole.evaluations})"
    ratio = f"{min(seconds.values()) / own:.2f}"
    return {"problem": name, "evaluations (to CONVERGED)": evaluations, "ratio": ratio} | cells


def first_call(problem: vopt.problems.Problem) -> dict[str, str]:
    f, x0, solver = problem.f, problem.x0, optimistix.LBFGS(1e-8, 1e-8)
    calls = {
        "minimize": lambda: vopt.minimize(f, x0),
        "Optimistix LBFGS": lambda: optimistix.minimise(
            lambda x, _: f(x), solver, x0, max_steps=999
        ),
    }
    own, peer = first_calls(calls, 3).values()
    return dict(
        zip([*calls, "ratio"], [duration(own), duration(peer), f"{peer / own:.2f}"], strict=True)
    )


def classifier(samples: int, features: int, classes: int) -> vopt.problems.Problem:
    """Softmax regression on noisy labels, with features of unequal scale."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(samples, features)) * np.geomspace(0.1, 1, features)
    scores = inputs @ rng.normal(size=(features, classes)) / 3
    labels = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
    return vopt.problems.log_loss(jnp.asarray(inputs), labels)


def run(out: Path) -> None:
    problems = vopt.problems
    show("The first call, with compile time", [first_call(problems.rosenbrock(30))])
    cases = {
        "Rosenbrock, 2": problems.rosenbrock(2),
        "Rosenbrock, 30": problems.rosenbrock(30),
        "quadratic, 1,000": problems.quadratic(1_000, 0.99),
        "softmax on 5,000 samples, 1,010": classifier(5_000, 100, 10),
        "quadratic, 100,000": problems.quadratic(100_000, 0.9),
        "quadratic, 10⁶": problems.quadratic(10**6, 0.5),
    }
    show(f"To {ACCURACY:g} of the first residual", [row(*case) for case in cases.items()])
