"""`minimize`, which is where the drivers meet a default method."""

import dataclasses

import numpy as np
import optax

from vopt._core import checks, programs, trees
from vopt._core.protocols import MOST_NOISE, Constrained, implementing, learner_of_metric
from vopt._core.types import Objective, Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.drivers.minimize import capturing, descent, objectives, search
from vopt.drivers.objective import Loss
from vopt.drivers.results import Solution
from vopt.geometry import boxes, manifolds
from vopt.geometry.bounds import sides
from vopt.geometry.boxes import Bounds
from vopt.geometry.constraints import Constraint, choose
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import ProximalMap, entry_weights
from vopt.methods.adaptive import adaptive_within
from vopt.methods.orthant_wise import orthant_wise
from vopt.methods.quasi_newton import quasi_newton_within


def _default_method(constraint: Constraint | None, x0: PyTree) -> Optimizer:
    bounds = boxes.bounds_of(constraint)
    if weights := entry_weights(constraint, x0):
        return orthant_wise(weights)
    if constraint is None or bounds is not None:
        return quasi_newton_within(bounds)
    return adaptive_within(constraint)


def _check_constraints(state: PyTree, constraint: Constraint | None) -> None:
    constrained = implementing(Constrained, state)
    if implementing(optax.MaskedNode, constrained):
        raise ValueError(
            "minimize with a prox or manifold for a part of x, as through optax.partition, "
            "is not supported. Use vopt.run."
        )
    if bool(constrained) != (constraint is not None):
        raise ValueError(
            "Bounds, a prox or a manifold for only one of minimize and its optimizer are not "
            "supported. Give both the same, or leave optimizer out."
        )


@programs.compiled
def _differentiable(objective: objectives.Free, solution: Solution) -> Solution:
    x, value = objective.differentiable(solution.x, solution.value)
    # Without a constraint the gradient stays 0 as the minimiser moves.
    gradient = objective.evaluate(x)[1] if objective.is_constrained else solution.gradient
    return dataclasses.replace(solution, x=x, value=value, gradient=gradient)


def minimize(
    f: Objective,
    x0: PyTree,
    *,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    optimizer: Optimizer | None = None,
    args: tuple[PyTree, ...] = (),
    prox: ProximalMap | None = None,
    manifold: Manifold | None = None,
    has_aux: bool = False,
    bounds: Bounds | None = None,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of a smooth function: an x with ∇f(x) = 0.

    The search is a compiled loop that works under `jit` and `vmap`. Each call reads f as it is now,
    and other numbers or data of the same shape compile nothing. The solution's x and value can be
    differentiated with respect to `args` and whatever f closes over, by dx = −∇²f⁻¹·∂∇f/∂θ·dθ.

    Args:
        f: The objective, called as f(x, *args). It returns a real scalar, which may be NaN or
            infinite outside its domain.
        x0: The start: any pytree. A list of plain numbers is read as one array, and whole
            numbers as floats. Leaves that are not numbers ride along unchanged.
        tol: The error to aim for in each entry of x, relative to that entry's own size. The
            decrease still to come must be as negligible, whatever the scale of f. The default is
            the square root of the dtype's precision: 1.5e-8 for float64 and 3.5e-4 for float32.
            With 0, the search goes on until it stalls.
        max_steps: The most updates to make.
        optimizer: Any optax transform. The default is `quasi_newton`, or `adaptive_momentum`
            on a manifold and with a prox other than a box, `l1` or `elastic_net`.
        args: Further arguments of f. A pandas Series or DataFrame arrives as a plain array.
            To keep the names of the columns, pass dict(frame).
        prox: A function prox(x, step), such as those of `vopt.geometry`, to minimise f + r.
            The solution is feasible, and its value includes r unless prox is a plain function.
        manifold: A `vopt.geometry.Manifold` to search on. The start must lie on it.
        has_aux: Whether f returns (value, aux). `Solution.aux` is then aux at the solution.
        bounds: (low, high), to keep low ≤ x ≤ high. Each is a number, None, or shaped as x0 is.
            Or a list with a pair for each unknown, a dict of bounds for some of x0's keys or
            fields, or a `scipy.optimize.Bounds`. f is never evaluated outside of them.
        progress: Whether to count the evaluations in a bar. Under `jit` or `vmap` there is none.

    Returns:
        A `Solution`. Its status is `CONVERGED` if Newton's step from x is within `tol`, and f
        shows no way further down. `is_strict` says whether f also curves upward in every
        direction. With any other status it holds the best point so far.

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
    loss = Loss(f, x0, args, has_aux)
    x0 = loss.x0
    if bounds is not None and (prox is not None or manifold is not None):
        raise ValueError("bounds together with prox or manifold is not supported. Choose one.")
    prox = boxes.recognised(prox) if bounds is None else boxes.box(*sides(bounds, depth=2))
    constraint = choose(prox, manifold)
    optimizer = _default_method(constraint, x0) if optimizer is None else optimizer
    checks.transform("optimizer", optimizer)
    tol = None if tol is None else checks.non_negative("tol", tol)
    budget = np.int32(checks.whole("max_steps", max_steps, 0))
    if manifold is not None:
        manifolds.check_start(manifold, x0)
    init = updates.initialiser(optimizer, x0)
    _check_constraints(init.code.shapes, constraint)

    def update(x: PyTree, state: PyTree, *found: PyTree) -> tuple[PyTree, PyTree]:
        value, grad, noise = found
        extra = {MOST_NOISE: noise} if learner_of_metric(state) or constraint else {}
        return updates.update(loss.value, optimizer, x, state, value, grad, **extra)

    objective = capturing.capture(loss, constraint, init.code.shapes)
    value, grad = objective.evaluate.code.shapes
    tol = trees.precision((x0, value)) ** 0.5 if tol is None else tol
    step = programs.capture(update, x0, init.code.shapes, value, grad, value)
    solution = search.solve(descent.Task(objective, init, step, x0, tol, budget), bool(progress))
    if checks.is_traced(objective):
        solution = _differentiable(objective, solution)
    return dataclasses.replace(solution, x=loss.whole(solution.x), aux=loss.aux(solution.x))
