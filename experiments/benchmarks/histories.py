"""The values of f that each method sees, one for each call, up to a budget.

A call counts once whether the method wants the value, the gradient or both.
"""

import contextlib
import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import vopt
from experiments.benchmarks.problem_sets import Case

BUDGET = 5_000
TOL = np.finfo(float).eps ** 0.5
# SciPy has no tolerance to stop at, and room for long line searches.
OPTIONS = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxfun": BUDGET, "maxiter": BUDGET, "maxls": 50},
    "BFGS": {"gtol": 0, "maxiter": BUDGET},
}


class History(NamedTuple):
    values: np.ndarray
    status: vopt.Status
    arrival: int  # the first evaluation within `tol` of the solution


class _Spent(Exception):
    pass


def of_scipy(method: str, case: Case) -> np.ndarray:
    values, value_and_grad = [], jax.jit(jax.value_and_grad(case.f))

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == BUDGET:
            raise _Spent
        value, grad = map(np.array, value_and_grad(x))
        values.append(float(value))
        return values[-1], grad

    bounds = case.bounds and scipy.optimize.Bounds(*case.bounds)
    with contextlib.suppress(_Spent), warnings.catch_warnings(action="ignore"):
        options = {"method": method, "bounds": bounds, "options": OPTIONS[method]}
        scipy.optimize.minimize(oracle, case.x0.copy(), jac=True, **options)
    return np.array(values)


def of_minimize(case: Case) -> History:
    """`minimize` with its defaults, so it may stop early by its own test, which no peer does."""
    calls = []

    def watched(x: jax.Array) -> jax.Array:
        value = case.f(x)
        jax.debug.callback(lambda *seen: calls.append(tuple(map(np.array, seen))), x, value)
        return value

    solution = vopt.minimize(watched, case.x0, max_steps=BUDGET, bounds=case.bounds)
    jax.effects_barrier()
    np.testing.assert_equal(len(calls), int(solution.evaluations))
    x, (points, values) = np.asarray(solution.x), zip(*calls, strict=True)
    arrival = 1 + np.argmax([np.allclose(point, x, rtol=TOL, atol=TOL) for point in points])
    return History(np.array(values), vopt.Status(int(solution.status)), int(arrival))
