"""The exact worst case of a method after a given number of updates."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, trees
from vopt._core.types import Optimizer, Scalar
from vopt.analysis import envelope, estimation, interpolation, reading
from vopt.analysis.estimation import Data, Estimate
from vopt.analysis.interpolation import Points
from vopt.analysis.reading import Method, Response

MOST_STEPS = 100
_ROUNDINGS = 4  # more than a change of units can cost, so the bound is rounded by this to be safe

Array = jax.Array | np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WorstCase:
    """A proved bound, and a function on which the method comes up to it.

    Attributes:
        bound: No f of the class has a larger measure, from |x0 − x*| ≤ 1.
        attained: The solver's primal value, which bounds the worst case from below.
        x0: The start for `f`, in N + 2 dimensions.
        multipliers: The proof. Entry [i, j] weighs the inequality that bounds f(x_i) from below by
            f and its gradient at x_j, for smoothness 1. The last row and column are x*'s.

    Examples:
        >>> import optax, vopt
        >>> worst = vopt.analysis.worst_case(optax.sgd(1.0), 3)
        >>> reached = vopt.run(worst.f, worst.x0, optax.sgd(1.0), 3).values[-1]
        >>> print(f"1/{1 / worst.bound:.3f} 1/{1 / reached:.1f}", worst.verify())
        1/14.000 1/14.0 True
    """

    bound: Array
    attained: Array
    x0: Array
    multipliers: Array
    _weights: Array = dataclasses.field(repr=False)  # of x0 and the gradients in each point
    _planes: tuple[Array, Array] = dataclasses.field(repr=False)  # their slopes and offsets
    _smoothness: Scalar = dataclasses.field(repr=False)
    _ratio: Scalar = dataclasses.field(repr=False)  # of convexity to smoothness
    _measure: str = dataclasses.field(repr=False, metadata={"static": True})

    def f(self, x: jax.Array) -> jax.Array:
        """A function that reaches 99.9% of the bound, with the minimum f(0) = 0. It is only C¹."""
        x = trees.as_float(x)
        if x.shape != self.x0.shape:
            raise ValueError(f"x must have the shape of x0, {self.x0.shape}, but has {x.shape}.")
        slopes, offsets = (jnp.asarray(part, x.dtype) for part in self._planes)
        smoothness, m = jnp.asarray(self._smoothness, x.dtype), jnp.asarray(self._ratio, x.dtype)
        return smoothness * (
            m * jnp.sum(x**2) / 2 + (1 - m) * envelope.evaluate(slopes, offsets, x)
        )

    def verify(self) -> bool:
        """Whether the multipliers prove the bound, in exact arithmetic and without the solver.

        The proof is for the method's coefficients as they were read, which is to float64's
        precision. A result that was traced in float32 has lost too many digits to pass.
        """
        weights, multipliers = np.asarray(self._weights, float), np.asarray(self.multipliers, float)
        unit = interpolation.unit_of(self._measure, float(self._smoothness))
        bound = float(self.bound) / float(unit) * (1 - _ROUNDINGS * float(np.finfo(float).eps))
        return estimation.is_proof(weights, float(self._ratio), self._measure, multipliers, bound)


@programs.compiled_runner
def _respond(method: Method, *, steps: int) -> Response:
    return reading.respond(method, steps)


def _weights(response: Response, smoothness: Scalar, reported: bool) -> Array:
    """At smoothness 1, and with x0's weight exactly 1."""
    xp = jnp if checks.is_traced(response, smoothness) else np
    last = response.reported if reported else response.points[-1]
    of_gradients = xp.vstack([response.points[:-1], last])[:, 1:] * smoothness
    return xp.pad(of_gradients, ((0, 0), (1, 0)), constant_values=1)


def _solve_or_infinity(measure: str, response: Response, weights: Array, ratio: Array) -> Estimate:
    """A traced call cannot raise an error."""
    count, dtype = len(weights) + 1, weights.dtype
    try:
        if reading.fault(response) or not (0 <= float(ratio) < 1 and np.isfinite(weights).all()):
            raise RuntimeError
        estimate = estimation.solve(np.asarray(weights, float), float(ratio), measure)
    except RuntimeError:
        square = np.zeros((count, count))
        nothing = Data(square, square[0])
        estimate = Estimate(np.asarray(np.inf), np.zeros(()), square, nothing, nothing)
    return jax.tree.map(lambda part: np.asarray(part, dtype), estimate)


def _placed(weights: Array, basis: Array, ratio: Scalar) -> Points:
    """The points and gradients of the worst case, as vectors."""
    xp = jnp if checks.is_traced(weights, basis, ratio) else np
    last = ((0, 1), (0, 0))
    return Points(xp.pad(weights @ basis[:-1], last), xp.pad(basis[1:], last), xp.asarray(ratio))


def _solve_traced(response: Response, weights: Array, ratio: Scalar, measure: str) -> Estimate:
    """By the envelope theorem, the bound changes as the Lagrangian does at a fixed solution."""
    number, vector, square = (
        jax.ShapeDtypeStruct((len(weights) + 1,) * rank, weights.dtype) for rank in range(3)
    )
    data = Data(square, vector)  # type: ignore[arg-type]
    estimate = jax.pure_callback(
        functools.partial(_solve_or_infinity, measure),
        Estimate(number, number, square, data, data),  # type: ignore[arg-type]
        *jax.lax.stop_gradient((response, weights, ratio)),
        vmap_method="sequential",
    )
    points, sigma = _placed(weights, estimate.solution.basis, ratio), estimate.solution.sigma
    products, weight = interpolation.measured(points, measure)
    value = (sum(jnp.sum(a * b) for a, b in products) + weight * sigma[-2]) / (1 - ratio)
    lagrangian = value - jnp.sum(estimate.multipliers * interpolation.excess(points, sigma))
    change = jnp.nan_to_num(lagrangian - jax.lax.stop_gradient(lagrangian))
    return estimate._replace(bound=estimate.bound + change)


def worst_case(
    optimizer: Optimizer,
    steps: int,
    *,
    smoothness: Scalar = 1.0,
    convexity: Scalar = 0.0,
    measure: str = "value",
    reported: bool = True,
) -> WorstCase:
    """The largest f − f* that any function of the class can leave after so many updates.

        maximise  f(x_N) − f*   over all f with convexity ≤ ∇²f ≤ smoothness, and |x0 − x*| ≤ 1

    This is a semidefinite program (Drori and Teboulle 2014; Taylor, Hendrickx and Glineur 2017).
    The bound is its dual value, and is checked in exact arithmetic before it is returned. It is
    within 1e-3 of the worst case at most, and usually within 1e-7.

    It works under `jit` and `vmap`, and `bound` has a first derivative. A traced call gives an
    infinite bound where another would raise an error about the method's numbers.

    Args:
        optimizer: Any optax transform that is linear in the gradients.
        steps: N, from 1 to 100.
        smoothness: The largest curvature of f.
        convexity: The least, which is below the largest.
        measure: "value" for f − f*, "distance" for |x − x*|², or "gradient" for |∇f|².
        reported: Whether to measure at `eval_params`, or else at the parameters.

    Raises:
        ValueError: If the optimiser is not linear in the gradients, or has weight decay.
        RuntimeError: If no bound could be proved.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.nesterov(*vopt.potential_dilation(3), h=1.0)
        >>> print(f"{vopt.analysis.worst_case(optimizer, 10).bound:.7f}")
        0.0182765
    """
    if (steps := checks.whole("steps", steps, 1)) > MOST_STEPS:
        raise ValueError(
            f"steps must be at most {MOST_STEPS}, but got {steps:,}. For Nesterov's form, "
            "vopt.analysis.guarantee takes millions."
        )
    smoothness, convexity = interpolation.check_class(smoothness, convexity)
    checks.one_of("measure", measure, interpolation.MEASURES)

    def respond(method: Method) -> Response:
        response = _respond(method, steps=steps)
        return response if checks.is_traced(response) else jax.device_get(response)

    response, ratio = reading.read(optimizer, respond), convexity / smoothness
    if not checks.is_traced(response) and (fault := reading.fault(response)):
        raise reading.refusal(fault)
    weights = _weights(response, smoothness, reported)
    if checks.is_traced(weights, ratio):
        estimate = _solve_traced(response, jnp.asarray(weights), ratio, measure)
    else:
        estimate = estimation.solve(np.asarray(weights), float(ratio), measure)

    (basis, sigma), unit = estimate.witness, interpolation.unit_of(measure, smoothness)
    points = _placed(weights, basis, ratio)
    offsets = (sigma - (points.v * points.w).sum(1)).clip(max=0) / (1 - ratio) ** 2
    bound = unit * estimate.bound * (1 + 2 * _ROUNDINGS * float(np.finfo(estimate.bound.dtype).eps))
    problem = weights, (points.v / (1 - ratio), offsets), smoothness, ratio, measure
    return WorstCase(bound, unit * estimate.attained, points.x[0], estimate.multipliers, *problem)
