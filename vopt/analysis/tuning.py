"""The parameters of a method that have the least worst case."""

from collections.abc import Callable

import jax

from vopt._core import checks, trees
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt.analysis.performance import worst_case
from vopt.drivers.minimize.minimize import minimize
from vopt.drivers.results import Solution

_TOL = 1e-4  # a worst case has too few digits for the default
_MOST_STEPS = 400


def design(
    family: Callable[[PyTree], Optimizer],
    start: PyTree,
    steps: int,
    *,
    smoothness: Scalar = 1.0,
    convexity: Scalar = 0.0,
    measure: str = "value",
    reported: bool = True,
) -> Solution:
    """Minimise `worst_case(family(parameters), steps).bound` over the parameters.

    The gradient comes from the envelope theorem, and the search is `minimize`, so the minimum is a
    local one. A worst case is a maximum over functions, and is often least at a kink, where two of
    them tie. The status may then be `STALLED` or `MAX_STEPS`, with the best parameters so far.

    Args:
        family: A function from parameters to a transform. It has to take tracers.
        start: The first parameters, as any pytree.
        steps: As for `worst_case`, like the remaining arguments.

    Returns:
        A `Solution`, with the parameters for `x` and their proved bound for `value`.

    Examples:
        >>> import optax, vopt
        >>> best = vopt.analysis.design(optax.sgd, 1.0, steps=1)
        >>> print(f"{best.x:.3f} {best.value:.4f}")
        1.500 0.1250
    """
    checks.function("family", family, "the parameters")

    def bound(parameters: PyTree) -> jax.Array:
        return worst_case(
            family(parameters),
            steps,
            smoothness=smoothness,
            convexity=convexity,
            measure=measure,
            reported=reported,
        ).bound  # type: ignore[return-value]

    start = trees.as_point(start)
    if not checks.is_traced(start):
        bound(start)  # to raise any refusal, which inside the search would be an infinite bound
    return minimize(bound, start, tol=_TOL, max_steps=_MOST_STEPS)
