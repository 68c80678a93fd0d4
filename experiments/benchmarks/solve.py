"""The wall time of `minimize` against `optax.lbfgs`."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vopt
from experiments.benchmarks.timing import duration, race, show

ACCURACY = 1e-10  # of f − f*, as a share of its size at the start
MOST_STEPS = 20_000


def lbfgs(f: Any, x0: jax.Array, level: float) -> tuple[jax.Array, jax.Array]:
    """optax's loop, which reuses its line search's gradients, until f is at the level."""
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry: Any) -> Any:
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return x + move, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    def is_above(carry: Any) -> jax.Array:
        value, count = (optax.tree.get(carry[1], name) for name in ("value", "count"))
        return (value > level) & (count < MOST_STEPS)

    x, _, evaluations = jax.lax.while_loop(is_above, step, (x0, optimizer.init(x0), 1))
    return f(x), evaluations


def steps_to(level: float, f: Any, x0: jax.Array, most: int) -> int:
    """The fewest steps after which `minimize` has a value at the level."""
    path = vopt.run(f, x0, vopt.adaptive_momentum(), most, points=False)
    return int(np.flatnonzero(path.values <= level)[0])


def row(name: str, problem: vopt.problems.Problem) -> dict[str, Any]:
    f, x0 = problem.f, problem.x0
    whole = race({"": lambda: vopt.minimize(f, x0)}, rounds=3)[""]
    level = float(whole.result.value + ACCURACY * (f(x0) - whole.result.value))
    steps = steps_to(level, f, x0, int(whole.result.steps))
    while vopt.minimize(f, x0, max_steps=steps).value > level:  # the two loops round differently
        steps += 1 + steps // 100
    peer = functools.partial(jax.jit(functools.partial(lbfgs, f)), x0, level)
    calls = {"vopt": lambda: vopt.minimize(f, x0, max_steps=steps), "optax": peer}
    own, other = race(calls, rounds=3 if whole.seconds > 0.2 else 15).values()
    np.testing.assert_array_less(other.result[0], level)
    return {
        "problem": name,
        "evaluations": f"{own.result.evaluations:,} / {other.result[1]:,}",
        "time": f"{duration(own.seconds)} / {duration(other.seconds)}",
        "optax over vopt": f"{other.seconds / own.seconds:.2f}",
        "compiling": f"{whole.compiling:.1f} s / {other.compiling:.1f} s",
        "vopt to its own stop": duration(whole.seconds),
    }


def classifier(samples: int, features: int, classes: int) -> vopt.problems.Problem:
    """Softmax regression on noisy labels, with features of unequal scale."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(samples, features)) * np.geomspace(0.1, 1, features)
    scores = inputs @ rng.normal(size=(features, classes)) / 3
    labels = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
    return vopt.problems.log_loss(jnp.asarray(inputs), labels)


def run(out: Path) -> None:
    problems = vopt.problems
    cases = {
        "Rosenbrock, 2": problems.rosenbrock(2),
        "Rosenbrock, 30": problems.rosenbrock(30),
        "quadratic, 1,000": problems.quadratic(1_000, 0.99),
        "quadratic, 100,000": problems.quadratic(100_000, 0.9),
        "softmax on 5,000 samples, 1,010": classifier(5_000, 100, 10),
    }
    title = f"To {ACCURACY:g} of the first residual: vopt.minimize / optax.lbfgs"
    show(title, [row(*case) for case in cases.items()])
