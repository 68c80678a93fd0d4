"""The values of f that each method sees, one for each call, up to a budget.

A call counts once whether the method wants the value, the gradient or both.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

import vopt

BUDGET = 5_000
ADAM_RATES = 1e-3, 1e-2, 1e-1

Oracle = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Spent(Exception):
    pass


def of_peer(peer: Callable[[Oracle, np.ndarray], None], value_and_grad: Any, x0: Any) -> np.ndarray:
    values = []

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == BUDGET:
            raise _Spent
        value, grad = map(np.asarray, value_and_grad(x))
        values.append(float(value))
        return values[-1], grad

    with contextlib.suppress(_Spent), np.errstate(all="ignore"):
        peer(oracle, np.array(x0))
    return np.array(values)


def of_minimize(f: Any, x0: Any) -> tuple[np.ndarray, vopt.Status]:
    """`minimize` with its defaults, so it may stop early by its own test, which no peer does."""
    values = []

    def watched(x: jax.Array) -> jax.Array:
        value = f(x)
        jax.debug.callback(values.append, value, ordered=True)
        return value

    solution = vopt.minimize(watched, x0, max_steps=BUDGET)
    jax.effects_barrier()
    np.testing.assert_equal(len(values), int(solution.evaluations))
    return np.array(values[:BUDGET]), vopt.Status(int(solution.status))


def lbfgsb(oracle: Oracle, x: np.ndarray) -> None:
    """SciPy's, with its 10 pairs, no tolerance to stop at, and room for long line searches."""
    options = {"ftol": 0, "gtol": 0, "maxfun": BUDGET, "maxiter": BUDGET, "maxls": 50}
    scipy.optimize.minimize(oracle, x, jac=True, method="L-BFGS-B", options=options)


def fista(oracle: Oracle, x: np.ndarray) -> None:
    """Beck and Teboulle's with backtracking, helped by a step that can grow again."""
    y, t, step = x, 1.0, 1.0
    while True:
        value, grad = oracle(y)
        if not np.isfinite(value + grad @ grad):
            if y is x:
                return
            y, t = x, 1.0  # the momentum has carried it out of f's domain
            continue
        while not oracle(y - step * grad)[0] <= value - step * (grad @ grad) / 2:
            step /= 2
        following, later = y - step * grad, (1 + np.sqrt(1 + 4 * t**2)) / 2
        y = following + (t - 1) / later * (following - x)
        x, t, step = following, later, 1.1 * step


@jax.jit
def _adam_step(rate: float, x: Any, grad: Any, state: Any) -> tuple[Any, Any]:
    move, state = optax.adam(rate).update(grad, state)
    return x + move, state


def _adam(rate: float, oracle: Oracle, x: np.ndarray) -> None:
    state = optax.adam(rate).init(x)
    while True:
        x, state = _adam_step(rate, x, oracle(x)[1], state)


# Each peer has a budget for each of its variants, and the best variant on a problem counts.
PEERS = {
    "L-BFGS-B": [lbfgsb],
    "FISTA": [fista],
    "Adam": [functools.partial(_adam, rate) for rate in ADAM_RATES],
}
