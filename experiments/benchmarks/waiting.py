"""How long a user waits, from the call to the result, with compile time included."""

import gc
import itertools
import os
import signal
import statistics
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vopt
from experiments.benchmarks import peers
from experiments.benchmarks.timing import duration, first_calls, show, timed

STEPS, ROUNDS = 20_000, 7
X0 = np.zeros(30)

Call = Callable[[float], Any]  # of a number near 1, which is new each time


def rosenbrock(x: jax.Array, weight: Any = 100.0) -> jax.Array:
    return jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def nesterov(h: float = 0.01, n: float = 3, **options: Any) -> Any:
    return vopt.nesterov(*vopt.potential_dilation(n), h, **options)


def by_vopt(optimizer: Any, f: Any = rosenbrock, steps: int = STEPS) -> vopt.Trajectory:
    return vopt.run(f, X0, optimizer, steps, points=False)


def by_optax(new: float) -> Any:
    return peers.optax_scan(rosenbrock, X0, peers.scheduled_by_hand(0.01 * new), STEPS)


def own_mass(new: float) -> Any:
    def a(t: jax.Array) -> jax.Array:
        return t**3 + new * jnp.cosh(t / 10)

    return by_vopt(vopt.nesterov(a, a, 0.01))


CHANGES: dict[str, Call] = {
    "h": lambda new: by_vopt(nesterov(0.01 * new)),
    "n": lambda new: by_vopt(nesterov(n=3.5 * new)),
    "steps": lambda new: by_vopt(nesterov(), steps=round(STEPS * new)),
    "data in a fresh lambda": lambda new: by_vopt(
        nesterov(), lambda x: rosenbrock(x, np.full(29, 100 * new))
    ),
    "h, with restart": lambda new: by_vopt(vopt.restart(nesterov(0.01 * new))),
    "the weight of a prox": lambda new: by_vopt(nesterov(prox=vopt.geometry.l1(new / 100))),
    "h, with an a(t) of one's own": own_mass,
    "h, for 200 steps of wwj(3, h)": lambda new: by_vopt(vopt.wwj(3, 0.01 * new), steps=200),
    "a fresh lambda in minimize": lambda new: vopt.minimize(lambda x: rosenbrock(x, 100 * new), X0),
}


def news() -> Any:
    return (1 - index / 10_000 for index in itertools.count(1))


def first_call() -> None:
    calls = {
        "vopt.run": lambda: CHANGES["h"](1.0),
        "optax scan": lambda: by_optax(1.0),
        "NumPy loop": lambda: peers.numpy_loop(peers.rosenbrock, X0, 0.01, STEPS),
    }
    row = {name: duration(seconds) for name, seconds in first_calls(calls, ROUNDS).items()}
    show("The first call, with JAX's caches empty", [row])


def later_calls() -> None:
    compiled, rows, fresh = [], [], news()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )

    def wait(call: Call) -> tuple[float, int]:
        compiled.clear()
        return timed(lambda: call(next(fresh)))[0], sum(compiled)

    for change, call in CHANGES.items():
        wait(call)
        own, peer = np.array([(wait(call), wait(by_optax)) for _ in range(ROUNDS)]).swapaxes(0, 1)
        seconds, other = np.median(own[:, 0]), np.median(peer[:, 0])
        cells = duration(seconds), int(own[:, 1].sum()), duration(other), f"{other / seconds:.1f}"
        names = "new", "vopt", "compilations", "optax scan with a new h", "ratio"
        rows.append(dict(zip(names, (change, *cells), strict=True)))
    show("Each later call", rows)


def footprint() -> str:
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return f"{pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.0f} MB, {maps:,} maps"


def many_calls() -> None:
    def other_code(index: int) -> Any:
        return by_vopt(nesterov(), lambda x: jnp.sum(x[: 1 + index % 30] ** (2 + index // 30)), 10)

    series = {
        "a new h": (2_000, lambda index: by_vopt(nesterov(0.01 - 1e-6 * index), steps=10)),
        "other code": (300, other_code),
    }
    rows = []
    for name, (count, call) in series.items():
        row = {"each call has": name, "calls": f"{count:,}"}
        for label, part in zip(("half", "all"), np.split(np.arange(count), 2), strict=True):
            for index in part.tolist():
                call(index)
            row[f"after {label}"] = footprint()
        rows.append(row)
    show("Memory", rows)


def interruption() -> None:
    def long_run(h: Any, steps: int = 10**7) -> Any:
        return vopt.run(rosenbrock, X0, nesterov(h), steps, every=steps, points=False).x

    calls = {
        "run": lambda: long_run(0.01, 10**9),
        "minimize": lambda: vopt.minimize(
            rosenbrock, X0, optimizer=vopt.momentum(0.0, 1e-12), max_steps=10**9
        ),
        "sweep": lambda: vopt.sweep(long_run, {"h": np.full(999, 0.01)}, progress=False, block=1),
    }

    def latency(call: Callable[[], Any], after: float = 2.5) -> float:
        start = time.perf_counter()
        threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            call()
        except KeyboardInterrupt:
            return time.perf_counter() - start - after
        raise RuntimeError("The call ended before it could be interrupted.")

    signal.signal(signal.SIGINT, signal.default_int_handler)
    medians = {n: statistics.median(latency(call) for _ in range(3)) for n, call in calls.items()}
    show("From Ctrl-C to KeyboardInterrupt", [{n: duration(t) for n, t in medians.items()}])


def run(out: Path) -> None:
    first_call()
    later_calls()
    interruption()
    if Path("/proc/self").exists():
        many_calls()
