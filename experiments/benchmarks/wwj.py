"""What WWJ's step costs, and when its higher order pays."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vopt
from experiments import log_loss
from experiments.benchmarks.timing import duration, race, show
from experiments.methods import SEVEN, D
from experiments.races import TOLERANCE, first_below

SOLVERS = "auto", "dense", "matrix_free"


def textbook(f: Any, x0: Any, h: float, steps: int) -> Any:
    """WWJ with p = 3 and N = 2, by `jax.hessian`, `eigh` and bisection on the step's length."""
    sigma = 2 / h**3

    def step(carry: Any, k: Any) -> Any:
        x, z = carry
        value, g = jax.value_and_grad(f)(x)
        eigenvalues, basis = jnp.linalg.eigh(jax.hessian(f)(x))
        parts = g @ basis

        def halve(_: int, bracket: Any) -> Any:
            low, high = bracket
            middle = (low + high) / 2
            longer = jnp.linalg.norm(parts / (eigenvalues + sigma * middle)) > middle
            return jnp.where(longer, middle, low), jnp.where(longer, high, middle)

        low = jnp.maximum(-eigenvalues[0], 0) / sigma
        bracket = low, low + jnp.sqrt(jnp.linalg.norm(g) / sigma)
        radius = jax.lax.fori_loop(0, 52, halve, bracket)[1]
        y = x - basis @ (parts / (eigenvalues + sigma * radius))
        z = z - D[4] / 3 * k**2 * h**3 * jax.grad(f)(y)
        return ((3 * z + k * y) / (k + 3), z), value

    return jax.lax.scan(step, (x0, x0), jnp.arange(1.0, steps + 1))[1]


def runner(problem: vopt.problems.Problem, optimizer: Any, steps: int) -> Any:
    run = jax.jit(lambda x0: vopt.run(problem.f, x0, optimizer, steps, points=False))
    return functools.partial(run, problem.x0)


def step_costs(h: float = 0.01, steps: int = 4_000) -> None:
    problem = vopt.problems.rosenbrock()
    optimizers = {
        "Nesterov": vopt.nesterov(*vopt.potential_dilation(3), h),
        "p = 2": vopt.wwj(2, h),
        "p = 3": vopt.wwj(3, h, D=D[4]),
        "p = 4": vopt.wwj(4, h),
    }
    calls = {name: runner(problem, optimizer, steps) for name, optimizer in optimizers.items()}
    peer = jax.jit(lambda x0: textbook(problem.f, x0, h, steps))
    timings = race(calls | {"p = 3, textbook": lambda: peer(problem.x0)}, rounds=7)
    own, plain = timings["p = 3"], timings["p = 3, textbook"]
    np.testing.assert_allclose(own.result.values[:-1], plain.result, rtol=1e-4, atol=1e-9)
    rows = [
        {
            "method": name,
            "step": duration(timing.seconds / steps),
            "in Nesterov steps": f"{timing.seconds / timings['Nesterov'].seconds:.1f}",
            "compiling": f"{timing.compiling:.1f} s",
        }
        for name, timing in timings.items()
    ]
    ratio = plain.seconds / own.seconds
    show(f"Rosenbrock-30: the p = 3 step is {ratio:.1f} times faster than the textbook's", rows)


def times_to_tolerance(problem: vopt.problems.Problem, h: float, budget: int) -> dict[str, str]:
    """Find each method's count of updates, then time a run of just that length."""
    counts = {}
    for method in SEVEN:
        values = runner(problem, method.optimizer(h), budget)().values
        counts[method] = first_below(np.asarray(values) - problem.minimum, TOLERANCE)
    reached = {method: int(count) for method, count in counts.items() if np.isfinite(count)}
    timings = race({str(m): runner(problem, m.optimizer(h), k) for m, k in reached.items()}, 5)
    return {
        str(m): f"{duration(timings[str(m)].seconds)} ({reached[m]:,})" if m in reached else "–"
        for m in SEVEN
    }


def when_it_pays(budget: int = 200_000) -> None:
    cases = {
        "quadratic-50": (vopt.problems.quadratic(), 0.1),
        "Rosenbrock-30": (vopt.problems.rosenbrock(), 0.01),
        "YATF": (vopt.problems.yatf(), 0.01),
        "log-loss": (log_loss.separable_problem(), log_loss.H),
    }
    columns = {name: times_to_tolerance(*case, budget) for name, case in cases.items()}
    rows = [
        {"method": m} | {name: cells[m] for name, cells in columns.items()} for m in map(str, SEVEN)
    ]
    show(f"Time (updates) to a residual of {TOLERANCE:g}; – is not within {budget:,} updates", rows)


def solvers(steps: int = 500) -> None:
    """Conjugate gradients win while the Hessian is well-conditioned, and lose badly if not."""
    rows = []
    for size in (30, 100, 300):
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        H = jnp.asarray(basis * np.geomspace(1e-6, 1, size) @ basis.T)
        cases = {
            "Rosenbrock": (vopt.problems.rosenbrock(size), 0.01),
            "condition 10⁶": (
                vopt.problems.Problem(lambda x, H=H: x @ H @ x / 2, H[0] * size),
                3.0,
            ),
        }
        rows.append({"unknowns": str(size)})
        for name, (problem, h) in cases.items():
            calls = {s: runner(problem, vopt.wwj(3, h, solver=s), steps) for s in SOLVERS}
            times = (duration(t.seconds / steps) for t in race(calls, 1).values())
            rows[-1][name] = " / ".join(times)
    show("One p = 3 step, auto / dense / matrix-free", rows)


def large(steps: int = 20) -> None:
    rows = []
    for size in (10**4, 10**5, 10**6):
        problem = vopt.problems.rosenbrock(size)
        run = functools.partial(vopt.run, optimizer=vopt.wwj(3, 0.01), steps=steps, points=False)
        program = jax.jit(functools.partial(run, problem.f)).lower(problem.x0).compile()
        seconds = race({"": functools.partial(program, problem.x0)}, 3)[""].seconds
        vectors = program.memory_analysis().temp_size_in_bytes / problem.x0.nbytes
        rows.append(
            {
                "unknowns": f"{size:,}",
                "step": duration(seconds / steps),
                "memory, in vectors": round(vectors),
            }
        )
    show("One matrix-free p = 3 step on Rosenbrock's function", rows)


def run(out: Path) -> None:
    step_costs()
    solvers()
    large()
    when_it_pays()
