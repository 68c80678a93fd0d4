"""The parameters of a method that have the least worst case."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from vopt._core import checks, programs, trees
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt.analysis.performance import worst_case
from vopt.drivers.minimize.minimize import minimize
from vopt.drivers.results import Solution, Status

_TOL = 1e-4  # a worst case has too few digits for the default
_MOST_STEPS = 400
_RADIUS = 1e-3  # relative to each parameter: gradients this near count as gradients at the point
_FLAT = 0.05  # the relative change of the bound, for a relative change of the parameters, that is 0
_LEAST_UNIT = 0.01  # of the largest parameter, so that one which is 0 can still move
_SUFFICIENT = 0.1  # the share of the predicted fall that a step has to bring


def _shortest_mean(gradients: np.ndarray) -> np.ndarray:
    """The point of their convex hull that is nearest to 0."""
    system = np.vstack([gradients.T, np.ones(len(gradients))])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=100 * len(system))[0]
    return weights @ gradients / weights.sum()


def _settle(bound: Callable[[PyTree], jax.Array], found: Solution) -> Solution:
    """Descend against the shortest mean of the gradients nearby, until it is 0 (Goldstein 1977).

    At a kink no one gradient vanishes, but such a mean does. A step that fails adds its gradient.
    """
    x, unravel = trees.ravel(found.x)
    units = np.maximum(np.abs(x), _LEAST_UNIT * np.abs(x).max() or 1)
    in_units = programs.staged(jax.value_and_grad(lambda z: bound(unravel(z * units))))
    z, radius, status, moves = np.asarray(x / units), _RADIUS, Status.MAX_STEPS, 0
    value, grad = in_units(z)
    seen = [(z, np.asarray(grad))]
    while len(seen) <= _MOST_STEPS:
        near = [g for at, g in seen if np.linalg.norm(at - z) < 2 * radius]
        mean = _shortest_mean(np.array(near) / float(value))
        if (slope := np.linalg.norm(mean)) <= _FLAT:
            if radius <= _RADIUS:
                status = Status.CONVERGED
                break
            radius /= 2
            continue
        trial = (z - radius * mean / slope).astype(z.dtype)
        there, trial_grad = in_units(trial)
        seen.append((trial, np.asarray(trial_grad)))
        if there < value * (1 - _SUFFICIENT * radius * slope):
            z, value, grad = trial, there, trial_grad
            radius, moves = min(2 * radius, 0.5), moves + 1
        elif not np.isfinite(there) or mean @ trial_grad > slope**2 * value / 2:
            seen[-1], radius = (np.inf * units, trial_grad), radius / 2  # it showed nothing new
            if radius < _TOL**2:
                status = Status.STALLED
                break
    counts = found.steps + moves, found.evaluations + len(seen), jnp.int32(status)
    return Solution(unravel(z * units), value, *counts, unravel(grad / units))


def design(
    family: Callable[[PyTree], Optimizer],
    parameters: PyTree = None,
    steps: int | None = None,
    *,
    smoothness: Scalar = 1.0,
    convexity: Scalar = 0.0,
    measure: str = "value",
    reported: bool = True,
    start: PyTree = "distance",
    error: Scalar = 0.0,
    variance: Scalar = 0.0,
) -> Solution:
    """Minimise `worst_case(family(parameters), steps).bound` over the parameters.

    The gradient comes from the envelope theorem, and the minimum is a local one. A worst case is a
    maximum over functions, and is often least at a kink, where two of them tie. There `CONVERGED`
    means that the gradients within 0.2% of the parameters have a mean that is nearly 0: by it, no
    change of 1% gains more than 0.05% of the bound. Under `jit` a kink gives `STALLED`.

    Args:
        family: A function from parameters to a transform. It has to take tracers.
        parameters: The first ones, as any pytree. If they are left out, `start` holds them.
        steps: As for `worst_case`, like the remaining arguments.

    Returns:
        A `Solution`, with the parameters for `x` and their proved bound for `value`.

    Examples:
        >>> import optax, vopt
        >>> best = vopt.analysis.design(optax.sgd, 1.0, steps=1)
        >>> print(f"{best.x:.3f} {best.value:.4f}", vopt.Status(int(best.status)).name)
        1.500 0.1250 CONVERGED
    """
    checks.function("family", family, "the parameters")
    if parameters is None and not isinstance(start, str):
        parameters, start = start, "distance"
    if parameters is None or steps is None:
        raise TypeError(
            "design needs the first parameters and steps: design(family, 1.0, steps=5)."
        )

    def bound(parameters: PyTree) -> jax.Array:
        return worst_case(
            family(parameters),
            steps,
            smoothness=smoothness,
            convexity=convexity,
            measure=measure,
            reported=reported,
            start=start,
            error=error,
            variance=variance,
        ).bound  # type: ignore[return-value]

    parameters = trees.as_point(parameters)
    # A refusal is raised here, since inside the search it would be an infinite bound.
    if not checks.is_traced(first := bound(parameters)) and np.isinf(np.asarray(first)):
        raise ValueError("This measure has no bound from this start, whatever the parameters.")
    found = minimize(bound, parameters, tol=_TOL, max_steps=_MOST_STEPS)
    is_final = checks.is_traced(found) or found.status == Status.CONVERGED
    return found if is_final else _settle(bound, found)
