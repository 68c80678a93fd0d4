"""Heavy ball that finds its own coefficients: those of conjugate gradients."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import extras, trees, views
from vopt._core.pickling import picklable
from vopt._core.types import PyTree
from vopt._core.vectors import dot, max_norm
from vopt.geometry import manifolds
from vopt.geometry.constraints import Constraint, choose
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox, ProximalMap
from vopt.methods import line_search
from vopt.methods.adaptive_proximal import adaptive_proximal
from vopt.methods.line_search import FIRST_MOVE, Search, Trial

_MOST_GROWTH = 10  # of the step, over the one that was accepted
_OVERLAP = 0.5  # Powell's test: gradients that overlap by more than this have lost conjugacy


class ConjugateLine(NamedTuple):
    """The points origin + t·direction, and what is known at t = 0."""

    origin: PyTree
    direction: PyTree
    gradient: PyTree
    value: jax.Array
    fall: jax.Array  # the decrease −gradient·direction, which is 0 before the first update
    step: jax.Array  # the weight of −gradient in the direction


Line = ConjugateLine  # the name under which stored states look for it


class AdaptiveState(NamedTuple):
    count: jax.Array
    mu: jax.Array  # the coefficients of the last update
    eta: jax.Array
    line: ConjugateLine
    search: Search

    def reported_point(self, params: PyTree) -> PyTree:
        return views.whole(self.line.origin, params)


class AdaptiveManifoldState(AdaptiveState):
    @property
    def checks_start(self) -> bool:
        return True

    @property
    def is_constrained(self) -> bool:
        return True

    def true_gradient(self, grads: PyTree) -> PyTree:
        return views.whole(self.line.gradient, grads)


def _observe(
    line: ConjugateLine, t: jax.Array, value: jax.Array, grads: PyTree, eps: float
) -> Trial:
    def length() -> jax.Array:
        return max_norm(line.direction) / max_norm(line.origin)

    derivative = dot(line.direction, grads)
    return line_search.observe(t, (line.value, value), derivative, line.fall, length, eps)


def _next_direction(
    line: ConjugateLine, trial: Trial, met: jax.Array, x: PyTree, grads: PyTree
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next direction's weights of −∇f and of the present direction, and its decrease."""
    # Gradients are measured in this unit, since their squares may leave the range of float32.
    unit = jnp.maximum(max_norm(grads), jnp.finfo(trial.t.dtype).tiny ** 0.9)
    new, old = trees.combine((1 / unit, grads)), trees.combine((1 / unit, line.gradient))
    square, overlap = dot(new, new), dot(new, old)

    size = max_norm(x)
    first = jnp.where(square > 0, FIRST_MOVE * jnp.where(size > 0, size, 1) / unit, 0)
    # The step that would have been exact on this line is the guess for the next.
    growth = jnp.where(line.fall > 0, trial.t / jnp.maximum(1 + trial.slope, 1 / _MOST_GROWTH), 1)
    step = jnp.where(line.step * growth > 0, line.step * growth, first)

    weight = step * unit * unit
    conjugate = met & (jnp.abs(overlap) <= _OVERLAP * square)
    # Hestenes and Stiefel's weight, Δg·∇f / Δg·d, times the step.
    beta = jnp.where(conjugate, weight * (square - overlap) / (line.fall * (1 + trial.slope)), 0)
    return step, beta, weight * square - jnp.where(conjugate, beta * trial.slope * line.fall, 0)


@functools.partial(jax.jit, static_argnames="eps")
def _advance(
    state: AdaptiveState,
    here: ConjugateLine,
    x: PyTree,
    value: jax.Array,
    grads: PyTree,
    eps: float,
) -> AdaptiveState:
    """Go on along the line, or start a new one at x. `here` is the line, carried to x."""
    line, search = state.line, state.search
    fixed_line, fixed_x, fixed_value, fixed_grads = jax.lax.stop_gradient((here, x, value, grads))
    trial = _observe(fixed_line, search.t, fixed_value, fixed_grads, eps)
    met = line_search.meets_strong_wolfe(search, trial) & (line.fall > 0)
    step, beta, decrease = _next_direction(fixed_line, trial, met, fixed_x, fixed_grads)
    done = met | line_search.is_spent(search) | (line.fall <= 0)
    done &= jnp.isfinite(value) & jnp.isfinite(decrease)

    direction = trees.combine((jnp.where(done, beta, 0), here.direction), (-step, grads))
    turned = (
        ConjugateLine(x, direction, grads, value, decrease, step),
        line_search.begin(value.dtype),
    )
    line, following = optax.tree.where(done, turned, (line, line_search.refine(search, trial)))
    mu = jnp.where(done, beta, following.stride) / search.stride
    mu, eta = jnp.where(search.stride == 0, 0, mu), jnp.where(done, step, 0)
    return AdaptiveState(optax.safe_increment(state.count), mu, eta, line, following)


def _conjugate_gradients(manifold: Manifold | None) -> optax.GradientTransformationExtraArgs:
    State = AdaptiveState if manifold is None else AdaptiveManifoldState

    def init(params: PyTree) -> AdaptiveState:
        if manifold is not None:
            manifolds.check_start(manifold, params)
        dtype = trees.real_dtype(params)
        mu, eta, *numbers = (jnp.zeros((), dtype) for _ in range(5))
        direction, gradient = trees.zeros_like(params), trees.zeros_like(params)
        line = ConjugateLine(trees.copy(params), direction, gradient, *numbers)
        return State(jnp.zeros((), jnp.int32), mu, eta, line, line_search.begin(dtype))

    def update(
        grads: PyTree, state: AdaptiveState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, AdaptiveState]:
        value, line = extras.value("adaptive_momentum", params, extra), state.line
        dtype, eps = state.mu.dtype, trees.precision((state.mu, value))
        x, grads = (trees.cast_like(tree, line.origin) for tree in (params, grads))
        if manifold is not None:
            grads = manifolds.project(manifold, x, grads)
            carry = functools.partial(manifolds.transport, manifold, line.origin, x)
            line = line._replace(direction=carry(line.direction), gradient=carry(line.gradient))
        state = State(*_advance(state, line, x, value.astype(dtype), grads, eps))
        # Aiming from the origin keeps the rounding of a far trial out of the later ones.
        origin, onward = state.line.origin, (state.search.t, state.line.direction)
        if manifold is None:
            return trees.combine((1, trees.subtract(origin, x)), onward), state
        return trees.subtract(manifolds.retract(manifold, origin, trees.combine(onward)), x), state

    return optax.GradientTransformationExtraArgs(init, update)


def adaptive_within(constraint: Constraint | None) -> optax.GradientTransformationExtraArgs:
    if isinstance(constraint, Prox):
        return adaptive_proximal(constraint)
    return _conjugate_gradients(constraint)


@picklable
def adaptive_momentum(
    *, prox: ProximalMap | None = None, manifold: Manifold | None = None
) -> optax.GradientTransformationExtraArgs:
    """Heavy ball with μ and η chosen from the values and gradients so far.

        x_{k+1} = x_k − η_k·∇f(x_k) + μ_k·(x_k − x_{k−1})

    Where x_k is near the minimum along its line, μ_k and η_k turn into the next conjugate
    direction. Elsewhere η_k = 0, and μ_k moves along the line to the minimum of a cubic, or back
    from a value that is not finite. So each update takes one evaluation, the state holds three
    vectors, and a change in the scale of f changes nothing. The direction is that of Hestenes and
    Stiefel (1952), with the restart of Powell (1977). On a quadratic it accepts the points of
    linear conjugate gradients. Where rounding hides the change in f, it goes by the slopes.

    `update` needs `params` and `value`, and f must be the same function at every update: this is
    no method for minibatches. The parameters are trial points, at which f may be high;
    `eval_params` gives the last that was accepted. `state.mu` and `state.eta` are the
    coefficients of the last update, which differentiation treats as constants.

    Args:
        prox: A proximal map. The method is then FISTA, with η from the curvature seen in each move,
            and μ = 1 except at a restart.
        manifold: A `vopt.geometry.Manifold`, on which lines are retractions.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.rosenbrock(2)
        >>> path = vopt.run(problem.f, problem.x0, vopt.adaptive_momentum(), 100)
        >>> print(vopt.eval_params(path.state, path.x).round(6))
        [1. 1.]
    """
    return adaptive_within(choose(prox, manifold))
