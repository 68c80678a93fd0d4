"""`minimize`, which is where the drivers meet a default method."""

from typing import Any

import numpy as np

from vopt import _checks
from vopt._types import Objective, PyTree, Scalar
from vopt.drivers import objective
from vopt.drivers.objective import Static
from vopt.drivers.results import Solution
from vopt.drivers.solve import solve
from vopt.methods.adaptive import adaptive_momentum

# One object for all calls, since a new optimiser would compile a new loop.
_DEFAULT = adaptive_momentum()


def minimize(
    f: Objective,
    x0: PyTree,
    *,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    optimizer: Any = None,
    args: tuple[Any, ...] = (),
) -> Solution:
    """Find a local minimum of a smooth function: an x with ∇f(x) = 0.

    The search is one compiled loop that works under `jit` and `vmap`. It compiles once for each
    f and optimiser, so pass data that changes through `args`. The solution's x and value can be
    differentiated with respect to `args` and whatever f closes over, by dx = −∇²f⁻¹·∂∇f/∂θ·dθ.

    Args:
        f: The objective, called as f(x, *args). It returns a real scalar, which may be NaN or
            infinite outside its domain.
        x0: The start: any pytree. A list of plain numbers is read as one array, and whole
            numbers as floats.
        tol: The error to aim for in each entry of x, relative to |x_i| + 1. It does not depend
            on the scale of f. The default is the square root of the dtype's precision: 1.5e-8
            for float64 and 3.5e-4 for float32. With 0, the search goes on until it stalls.
        max_steps: The most updates to make.
        optimizer: Any optax transform. The default is `adaptive_momentum()`.
        args: Further arguments of f, as pytrees of arrays.

    Returns:
        A `Solution`. Its status is `CONVERGED` if x has stopped moving by more than `tol` and f
        curves up within `tol` of it. With any other status it holds the best point so far.

    Examples:
        >>> import jax, jax.numpy as jnp, vopt
        >>> def f(x, weight):
        ...     return x - weight * jnp.log(x)
        >>> solution = vopt.minimize(f, 10.0, args=(0.5,))
        >>> print(f"{solution.x:.6f}", solution.status == vopt.Status.CONVERGED)
        0.500000 True
        >>> print(f"{jax.grad(lambda w: vopt.minimize(f, 10.0, args=(w**2,)).x)(3.0):.6f}")
        6.000000
    """
    x0 = objective.check_problem(f, x0, args)
    optimizer = _DEFAULT if optimizer is None else optimizer
    _checks.transform("optimizer", optimizer)
    tol = None if tol is None else _checks.non_negative("tol", tol)
    budget = np.int32(_checks.whole("max_steps", max_steps, 0))
    return solve(Static(f), Static(optimizer), x0, args, tol, budget)
