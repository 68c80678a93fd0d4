"""The cost of one step of `run` with Nesterov's method."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import optimistix

import vopt
from experiments import log_loss
from experiments.benchmarks import peers
from experiments.benchmarks.timing import duration, race, show

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt


def calls(problem: vopt.problems.Problem, by_hand: Any, h: float, steps: int) -> dict[str, Any]:
    f, x0 = problem.f, problem.x0
    nesterov = vopt.nesterov(*vopt.potential_dilation(3), h)
    constant = optax.sgd(h**2, 0.9, nesterov=True)
    fista = jaxopt.GradientDescent(
        f, stepsize=h**2, maxiter=steps, tol=-1, implicit_diff=False, unroll=False
    )
    never = optimistix.OptaxMinimiser(constant, rtol=0, atol=0)

    def run(x: Any) -> vopt.Trajectory:
        return vopt.run(f, x, nesterov, steps, points=False)

    def scan(optimizer_at: Any) -> Any:
        return functools.partial(jax.jit(lambda x: peers.optax_scan(f, x, optimizer_at, steps)), x0)

    @jax.jit
    def minimise(x: Any) -> Any:
        return optimistix.minimise(lambda x, _: f(x), never, x, max_steps=steps, throw=False).value

    return {
        "vopt": functools.partial(jax.jit(run), x0),
        "vopt, not under jit": lambda: run(x0),
        "by hand": scan(peers.scheduled_by_hand(h)),
        "injected": scan(peers.scheduled_by_injection(h)),
        "optax, constant": scan(lambda k: constant),
        "jaxopt": functools.partial(jax.jit(lambda x: fista.run(x).params), x0),
        "Optimistix": lambda: minimise(x0),
        "NumPy": lambda: peers.numpy_loop(by_hand, x0, h, steps),
    }


def in_a_long_run(problem: vopt.problems.Problem, h: float, steps: int) -> str:
    """The ratio to scheduled optax without jit, where the cost of a call no longer counts."""
    runners = calls(problem, None, h, steps)
    names = "vopt, not under jit", "by hand", "injected"
    own, *scheduled = race({name: runners[name] for name in names}, 5).values()
    return f"{min(peer.seconds for peer in scheduled) / own.seconds:.2f}"


def row(name: str, problem: vopt.problems.Problem, by_hand: Any, h: float, steps: int) -> Any:
    runners = calls(problem, by_hand, h, steps)
    del runners["vopt, not under jit"]
    if name == "Rosenbrock-30" and (in_c := peers.c_rosenbrock()):
        runners["C"] = lambda: in_c(problem.x0, h, steps)
    timings = race(runners, rounds=3 if problem.x0.size > 10**5 else 7)
    own = timings.pop("vopt")
    for same_method in timings.keys() & {"NumPy", "C"}:
        np.testing.assert_allclose(timings[same_method].result[1][:50], own.result.values[:50])
    scheduled = min(timings.pop("by hand"), timings.pop("injected"), key=lambda t: t.seconds)
    ratios = {
        peer: f"{timing.seconds / own.seconds:.2f}"
        for peer, timing in ({"optax, scheduled": scheduled} | timings).items()
    }
    longer = in_a_long_run(problem, h, 100 * steps) if problem.x0.size < 10**5 else ""
    compiling = f"{own.compiling:.2f} s / {scheduled.compiling:.2f} s"
    first = {"problem": name, "vopt": duration(own.seconds / steps), "compiling": compiling}
    return first | {"optax, scheduled": "", "no jit, 100 times the steps": longer} | ratios


def run(out: Path) -> None:
    problems, softmax = vopt.problems, peers.log_loss(*log_loss.separable_data())
    cases = [
        ("YATF", problems.yatf(), peers.yatf, 0.01, 3_800),
        ("quadratic-50", problems.quadratic(), peers.quadratic, 0.1, 10_000),
        ("Rosenbrock-30", problems.rosenbrock(), peers.rosenbrock, 0.01, 20_000),
        ("log-loss", log_loss.separable_problem(), softmax, log_loss.H, 12_000),
        ("Rosenbrock-10⁶", problems.rosenbrock(10**6), peers.rosenbrock, 0.01, 500),
    ]
    title = "One Nesterov step: each peer's time over vopt's; compiling is vopt's / optax's"
    show(title, [row(*case) for case in cases])
