"""The exact worst case of a method after a given number of updates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vopt._core import checks, trees
from vopt._core.types import Optimizer, Scalar
from vopt.analysis import envelope, estimation, interpolation, reading
from vopt.analysis.envelope import Array
from vopt.analysis.estimation import Estimate
from vopt.analysis.interpolation import Estimation, Setting
from vopt.analysis.reading import Method, Response
from vopt.geometry.proximal import Prox

MOST_STEPS = 100
_ROUNDINGS = 4  # more than a change of units can cost, so the bound is rounded by this to be safe

_HINT_OF_NOISE = 1e-7  # in place of a traced 0, where the multipliers would give no derivative
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WorstCase:
    """A proved bound, and a function on which the method comes up to it.

    Attributes:
        bound: No function of the class has a larger measure.
        attained: The solver's primal value, which bounds the worst case from below.
        x0: The start for `f`.
        multipliers: The proof. Entry [i, j] weighs the inequality that bounds f(x_i) from below by
            f and its gradient at x_j, for smoothness 1. The last row and column are x*'s.
        prox: For a method with a prox, that of the penalty which goes with `f`. Otherwise None.
        errors: With `error`, what each update adds to the gradient of `f`. Otherwise None.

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
    _weights: Array = dataclasses.field(repr=False)
    _planes: tuple[Array, Array] = dataclasses.field(repr=False)  # their slopes and offsets
    _smoothness: Scalar = dataclasses.field(repr=False)
    _ratio: Scalar = dataclasses.field(repr=False)  # of convexity to smoothness
    _measure: str = dataclasses.field(repr=False, metadata=_STATIC)
    prox: Prox | None = dataclasses.field(default=None, repr=False)
    errors: Array | None = dataclasses.field(default=None, repr=False)
    _multipliers: dict[str, Array] | None = dataclasses.field(default=None, repr=False)  # the rest
    _noise: Scalar = dataclasses.field(default=0.0, repr=False)
    _setting: Setting | None = dataclasses.field(default=None, repr=False, metadata=_STATIC)

    def f(self, x: jax.Array) -> jax.Array:
        """A function that reaches 99.9% of the bound, with the minimum f(0) = 0. It is only C¹."""
        if self._setting and self._setting.noise == "variance":
            raise ValueError(
                "With variance the bound is on a mean, and no function need attain it."
            )
        if not checks.is_traced(self.bound) and np.isinf(np.asarray(self.bound)).all():
            raise ValueError("The bound is infinite, so there is no worst function.")
        x = trees.as_float(x)
        if x.shape != self.x0.shape:
            raise ValueError(f"x must have the shape of x0, {self.x0.shape}, but has {x.shape}.")
        parts = *self._planes, self._ratio, self._smoothness
        slopes, offsets, m, smoothness = (jnp.asarray(part, x.dtype) for part in parts)
        return smoothness * envelope.of_class(slopes, offsets, m, x)

    def verify(self) -> bool:
        """Whether the multipliers prove the bound, in exact arithmetic and without the solver.

        The proof is for the method's coefficients as they were read, which is to float64's
        precision. A result that was traced in float32 has lost too many digits to pass.
        """
        if np.isinf(np.asarray(self.bound)):  # true, but a result only if the measure is unbounded
            return bool(np.isinf(np.asarray(self.attained)))
        setting = self._setting or Setting(
            len(self._weights) - 1, self._measure, "distance", "", False
        )
        numbers = (np.asarray(part, float) for part in (self._weights, self._ratio, self._noise))
        unit = _unit(setting, float(self._smoothness))
        bound = float(self.bound) / float(unit) * (1 - _ROUNDINGS * float(np.finfo(float).eps))
        given = {"start": [bound], **(self._multipliers or {}), "f": self.multipliers}
        multipliers = {kind: np.array(y, float) for kind, y in given.items()}
        if self._setting is None:  # an older pickle, whose last column is a rounded remainder
            table = multipliers["f"]
            table[:, -1] = (table[:, -1] - len(table) * np.spacing(table.sum(1))).clip(0)
        return interpolation.is_proof(Estimation(setting, *numbers), multipliers, bound)


def _square_of_length(setting: Setting, smoothness: Scalar) -> Scalar:
    """Of the unit of length, in which the start is at most 1 from x* or above f*."""
    return 1.0 if setting.start == "distance" else 1 / smoothness


def _unit(setting: Setting, smoothness: Scalar) -> Scalar:
    """The measure at this smoothness, over the same at smoothness 1."""
    power = {"distance": 0, "value": 1}.get(setting.measure, 2)
    return smoothness**power * _square_of_length(setting, smoothness)


def _weights(setting: Setting, response: Response, smoothness: Scalar, reported: bool) -> Array:
    """At smoothness 1, with x0's weight exactly 1. An error is taken as its gradient is."""
    xp, steps = jnp if checks.is_traced(response, smoothness) else np, setting.steps
    last = response.reported[-1] if reported else response.points[-1]
    rows = xp.vstack([response.points[:-1], last, response.reported[: steps * setting.has_prox]])
    offsets = [0, 0] if setting.noise else [0]
    columns = 1 + np.arange(steps)[:, None] + np.array(offsets + [steps] * setting.has_prox)
    return xp.pad(rows[:, columns.ravel()] * smoothness, ((0, 0), (1, 0)), constant_values=1)


def _solve(setting: Setting, response: Response, *numbers: Array) -> Estimate:
    problem = Estimation(setting, *(np.asarray(part, float) for part in numbers))
    if fault := reading.fault(response):
        raise reading.refusal(fault)
    if not (-1 <= problem.convexity < 1 and problem.noise >= 0):
        raise ValueError("The class of functions is empty.")
    if setting.has_prox and problem.convexity < 0:
        raise ValueError("A proximal map together with a convexity below 0 is not supported.")
    is_at_result = np.allclose(problem.weights[setting.steps], problem.weights[-1], 1e-12, 0)
    if setting.has_prox and setting.measure != "distance" and not is_at_result:
        raise ValueError(
            "A proximal map together with reported=False is not supported for this method, since "
            "the penalty may be infinite at its parameters."
        )
    with np.errstate(all="ignore"):
        return estimation.solve(problem)


def _solve_traced(problem: Estimation[jax.Array], response: Response) -> Estimate:
    """By the envelope theorem, the bound changes as the Lagrangian does at a fixed solution."""
    setting, weights, _, noise = problem
    problem = problem._replace(noise=noise + jnp.where(noise == 0, _HINT_OF_NOISE, 0))
    failure = estimation.without_bound(problem, 0.0)  # type: ignore[arg-type]

    def solve(*arguments: Array) -> Estimate:
        try:
            found = _solve(setting, *jax.device_get(arguments))
        except (RuntimeError, ValueError):  # a traced call cannot raise an error
            found = failure
        return jax.tree.map(lambda part: np.asarray(part, weights.dtype), found)

    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, weights.dtype), failure)
    inputs = jax.lax.stop_gradient((response, *problem[1:]))
    estimate = jax.pure_callback(solve, shapes, *inputs, vmap_method="sequential")

    (points, basis, values), members = estimate.solution, interpolation.members(setting)
    points += (weights - jax.lax.stop_gradient(weights)) @ basis[:-1]
    lagrangian = interpolation.evaluate(interpolation.measured(setting, points, basis), values)[0]
    for kind, terms in interpolation.constraints(problem, points, basis, members).items():
        lagrangian -= estimate.multipliers[kind][members[kind]] @ interpolation.evaluate(
            terms, values
        )
    change = jnp.nan_to_num(lagrangian - jax.lax.stop_gradient(lagrangian))
    return estimate._replace(bound=estimate.bound + change)


def _result(problem: Estimation, estimate: Estimate, smoothness: Scalar) -> WorstCase:
    """In the user's units."""
    setting, weights, ratio, noise = problem
    count, square = setting.steps + 1, _square_of_length(setting, smoothness)
    points, basis = (vectors * square**0.5 for vectors in estimate.witness[:2])
    values = estimate.witness.values * square
    planes = envelope.through(points[:count], basis[setting.gradients], values[:count], ratio)
    prox = errors = None
    if setting.has_prox and setting.noise != "variance":
        slopes = smoothness * basis[setting.subgradients]
        heights = smoothness * values[count : setting.points] - (slopes * points[count:]).sum(1)
        penalty = slopes, heights.clip(max=0)
        prox = Prox(Partial(envelope.prox, *penalty), Partial(envelope.largest, *penalty))
    if setting.noise == "error":
        errors = smoothness * basis[setting.gradients[:-1] + 1]
    unit, others = _unit(setting, smoothness), dict(estimate.multipliers)
    bound = unit * estimate.bound * (1 + 2 * _ROUNDINGS * float(np.finfo(estimate.bound.dtype).eps))
    public = bound, unit * estimate.attained, points[0], others.pop("f")
    private = weights, planes, smoothness, ratio, setting.measure
    return WorstCase(*public, *private, prox, errors, others, noise, setting)  # type: ignore[arg-type]


def worst_case(
    optimizer: Optimizer,
    steps: int,
    *,
    smoothness: Scalar = 1.0,
    convexity: Scalar = 0.0,
    measure: str = "value",
    reported: bool = True,
    start: str = "distance",
    error: Scalar = 0.0,
    variance: Scalar = 0.0,
) -> WorstCase:
    """The largest f − f* that any function of the class can leave after so many updates.

        maximise  f(x_N) − f*   over all f with convexity ≤ ∇²f ≤ smoothness, and |x0 − x*| ≤ 1

    This is a semidefinite program (Drori and Teboulle 2014; Taylor, Hendrickx and Glineur 2017).
    The bound is its dual value, and is checked in exact arithmetic before it is returned. It is
    within 1e-3 of the worst case at most, and usually within 1e-7. For a method with `prox=`, it
    holds for f + r with any closed convex r.

    It works under `jit` and `vmap`, and `bound` has a first derivative. A traced call gives an
    infinite bound where another would raise an error about the method's numbers.

    Args:
        optimizer: Any optax transform that is linear in the gradients, apart from vopt's `prox=`.
        steps: N, from 1 to 100.
        smoothness: The largest curvature of f.
        convexity: The least, from −smoothness to below smoothness. x* is a global minimiser.
        measure: "value" for f − f*, "distance" for |x − x*|², "gradient" for |∇f|², or
            "least_gradient" for the least |∇f|² over the N points of the run and the final one.
        reported: Whether to measure at `eval_params`, or else at the parameters.
        start: "distance" for |x0 − x*|² ≤ 1, or "value" for f(x0) − f* ≤ 1.
        error: δ, if the method is given g + e for any e with |e| ≤ δ·|g|.
        variance: σ², if e has mean 0 and E|e|² ≤ σ². The bound is then on the expected measure.

    Raises:
        ValueError: If the optimiser is not linear in the gradients, has weight decay, or treats
            some parameters differently. Also for options that do not go together.
        RuntimeError: If no bound could be proved. The solver gives up after 60 seconds.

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
    checks.one_of("start", start, interpolation.STARTS)
    levels = {"error": error, "variance": variance}
    levels = {name: checks.non_negative(name, level) for name, level in levels.items()}
    noises = [name for name, level in levels.items() if checks.is_traced(level) or level > 0]

    def respond(method: Method) -> tuple[Response, bool]:
        response = reading.respond(method, steps=steps)
        return response if checks.is_traced(response) else jax.device_get(response), method.has_prox

    response, has_prox = reading.read(optimizer, respond)
    if len(noises) > 1:
        raise ValueError("error together with variance is not supported. Choose one.")
    if has_prox and ("error" in noises or measure == "least_gradient"):
        other = "error" if "error" in noises else 'measure="least_gradient"'
        raise ValueError(
            f"A proximal map together with {other} is not supported, since ∇f need not be small "
            "at the minimiser of f + r."
        )
    setting = Setting(steps, measure, start, "".join(noises), has_prox)
    noise = levels["error"] + levels["variance"] / smoothness**2 / _square_of_length(
        setting, smoothness
    )
    numbers = _weights(setting, response, smoothness, reported), convexity / smoothness, noise
    if checks.is_traced(numbers):
        estimate = _solve_traced(Estimation(setting, *map(jnp.asarray, numbers)), response)
    else:
        estimate = _solve(setting, response, *numbers)
    return _result(Estimation(setting, *numbers), estimate, smoothness)
