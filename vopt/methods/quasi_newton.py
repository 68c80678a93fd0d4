"""A method whose mass is a matrix, learned from the steps and gradients so far."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees, views
from vopt._core.pickling import picklable
from vopt._core.protocols import MOST_NOISE
from vopt._core.trees import as_vector, once
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import dot, sum_norm
from vopt.geometry import boxes
from vopt.geometry.bounds import sides
from vopt.geometry.boxes import Bounds, Box
from vopt.methods import first_step, line_search, secant
from vopt.methods.line_search import Search, Trial
from vopt.methods.secant import InverseHessian

MOST_DENSE = 100  # unknowns
DEFAULT_MEMORY = 10  # pairs, beyond that
_MOST_GUESSES = 8  # at the units, for the first step
_FIRST_DECREASE = 0.2  # the share of what its slope promises by which a first step must lower f
_TROUBLE = 2  # trials on one line
_STRAIGHT = 0.5  # the share by which the slope may have changed on a line that counts as straight
_MOST_CORRECTION = 10.0  # the factor by which values of f may overrule a pair's curvature


class Line(NamedTuple):
    """The points origin + t·direction, and what is known at t = 0."""

    origin: PyTree
    direction: PyTree
    gradient: PyTree
    value: jax.Array
    decrease: jax.Array  # −gradient·direction; at 0 or less the next point is accepted as it is


class QuasiNewtonState(NamedTuple):
    count: jax.Array
    line: Line
    search: Search
    metric: InverseHessian

    def reported_point(self, params: PyTree) -> PyTree:
        origin = trees.cast_like(views.whole(self.line.origin, params), params)
        return optax.tree.where(self.count == 0, params, origin)

    def newton_step(self) -> jax.Array:
        return as_vector(self.line.direction)

    def newton_decrement(self) -> jax.Array:
        is_guide = (self.search.trials == 0) & (self.line.decrease >= 0) & self.metric.is_dense
        return jnp.where(is_guide, self.line.decrease / 2, jnp.inf)

    def moved_by_driver(self, afresh: jax.Array) -> Self:
        line, H = self.line._replace(decrease=jnp.zeros_like(self.line.decrease)), self.metric
        learned = H.pairs, H.profile, H.step_squares
        pairs, profile, squares = (jnp.where(afresh, 0, part) for part in learned)
        return self._replace(
            line=line, metric=H._replace(pairs=pairs, profile=profile, step_squares=squares)
        )


class BoundedQuasiNewtonState(QuasiNewtonState):
    is_constrained = True


def _curvature_correction(trial: Trial, value: jax.Array, line: Line, eps: float) -> jax.Array:
    """Biggs's factor for y, from the mean curvature along the step to a cubic's at its end."""
    factor = 6 * (trial.t * trial.slope - trial.rise) / (trial.t * (1 + trial.slope)) - 2
    is_clear = jnp.abs(value - line.value) > eps**0.5 * jnp.abs(line.value)
    factor = factor.clip(1 / _MOST_CORRECTION, _MOST_CORRECTION)
    return jnp.where(is_clear & (line.decrease > 0), factor, 1)


def _observe(
    state: QuasiNewtonState, here: Line, box: Box | None, noise: Scalar, eps: float
) -> Trial:
    line = state.line

    def length() -> jax.Array:
        unit = jnp.sqrt(state.metric.scaling)
        return sum_norm(as_vector(line.direction) / unit) / sum_norm(as_vector(line.origin) / unit)

    # The path bends where it meets a bound, and goes on without that entry.
    onward = line.direction
    if box is not None:
        onward = trees.zero_where(box.blocks(here.origin, onward), onward)
    values, derivative = (line.value, here.value), dot(onward, here.gradient)
    trial = line_search.observe(
        state.search.t, values, derivative, line.decrease, length, eps, noise
    )
    # Along a flat direction, the noise of the steep ones can hide the change of f over a long move.
    # A search that is in trouble believes a slope that has hardly changed, rather than the value.
    is_straight = (state.search.trials >= _TROUBLE) & (jnp.abs(trial.slope + 1) < _STRAIGHT)
    by_slope = line_search.parabola_rise(trial.t, trial.slope)
    rise = jnp.where(is_straight & (trial.rise < jnp.inf), by_slope, trial.rise)

    def has_fallen_little() -> jax.Array:
        promised = dot(trees.subtract(here.origin, line.origin), line.gradient) / line.decrease
        # From the faint tail of a well, a long step can cross all of it with no change in f.
        is_flat = (here.value >= line.value) & (jnp.abs(trial.slope) < eps)
        is_long = trial.t > eps**0.5  # from a minimum, any shorter step is flat too
        return (is_flat & is_long) | (rise > _FIRST_DECREASE * promised)

    # The first step is a guess. If f has fallen little and is level, it may have left the valley.
    is_level = (state.metric.pairs == 0) & (jnp.abs(trial.slope) < _STRAIGHT)
    is_wild = jax.lax.cond(is_level, has_fallen_little, lambda: False)
    return trial._replace(rise=jnp.where(is_wild, jnp.maximum(rise, 0), rise))


def _guess_again(
    state: QuasiNewtonState, here: Line, box: Box | None
) -> tuple[jax.Array, QuasiNewtonState]:
    """Whether the first line has to be drawn anew, and the state with the units for that."""
    line, H, no = state.line, state.metric, jnp.asarray(False)
    if not H.is_dense:  # among many entries, some slopes vanish by chance
        return no, state

    def guess() -> tuple[jax.Array, jax.Array]:
        free = line.gradient if box is None else box.projected_gradient(line.origin, line.gradient)
        x, grad, *trial = map(as_vector, (line.origin, free, here.origin, here.gradient))
        return first_step.second_guess(H.profile, x, line.value, grad, *trial)

    is_first = H.is_blank & (line.decrease > 0) & (state.search.trials < _MOST_GUESSES)
    # A later trial aims at the minimum of its line, where correlated slopes all vanish at once.
    is_guess = is_first & (state.search.t == 1)
    is_wrong, profile = jax.lax.cond(is_guess, guess, lambda: (no, H.profile))
    return is_wrong, state._replace(metric=H._replace(profile=profile))


def _learn(
    state: QuasiNewtonState, here: Line, trial: Trial, box: Box | None, done: jax.Array, eps: float
) -> InverseHessian:
    line, H = state.line, state.metric
    x, change = as_vector(here.origin), trees.subtract(here.gradient, line.gradient)
    correction = _curvature_correction(trial, here.value, line, eps)
    free_gradient = here.gradient
    if box is not None:
        # H is to be the inverse Hessian of the free entries alone.
        change = trees.zero_where(box.binds(line.origin, line.gradient), change)
        is_bent = sum_norm(trees.cast_like(box.blocks(here.origin, line.direction), change)) > 0
        correction = jnp.where(is_bent, 1, correction)
        free_gradient = box.projected_gradient(here.origin, here.gradient)
    has_line, is_blank = jax.lax.cond(  # pairs answer both, which spares two sums over all entries
        H.pairs > 0, lambda: (True, False), lambda: (H.profile.sum() > 0, H.is_blank)
    )
    step = x - as_vector(line.origin)
    pair = secant.pair_of(step, correction * as_vector(change), done & has_line)
    # Where f does not curve upward there is nothing to learn, but that a longer step was better.
    is_straight = done & ~pair.is_new & (line.decrease > 0)
    factor = H.factor * jnp.where(is_straight, jnp.maximum(trial.t, 1), 1)
    profile, factor = jax.lax.cond(
        done & ~pair.is_new & is_blank,
        lambda: (
            first_step.guess(x, here.value, as_vector(free_gradient), H.is_dense),
            jnp.ones_like(factor),
        ),
        lambda: (H.profile, factor),
    )
    pairs = jnp.where(line.decrease < 0, 0, H.pairs)
    # This comes last. `new_line` reads the same diagonal again, which XLA then computes only once.
    return secant.learn(H._replace(pairs=pairs, profile=profile, factor=factor), pair)


def new_line(here: Line, H: InverseHessian, box: Box | None) -> Line:
    x, grad = here.origin, here.gradient
    vector, unravel = trees.ravel(grad if box is None else box.projected_gradient(x, grad))
    direction = unravel(-H.times(vector))
    if box is not None:
        held = jax.tree.map(jnp.logical_or, box.binds(x, grad), box.blocks(x, direction))
        direction = trees.zero_where(held, direction)
    decrease = -jax.lax.stop_gradient(dot(direction, grad))
    # Rounding can leave H indefinite. The next update then drops the pairs, and tries again.
    is_descent = (decrease >= 0) & (decrease < jnp.inf)
    direction = optax.tree.where(is_descent, direction, trees.zeros_like(direction))
    return here._replace(direction=direction, decrease=jnp.where(is_descent, decrease, -1))


def _move_within(x: jax.Array, to: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """to − x, a rounding shorter if x plus that would land outside of the box."""
    move = to - x
    overshoots = (x + move < low) | (x + move > high)
    return jnp.where(overshoots, move * (1 - jnp.finfo(move.dtype).eps), move)


def move_to_trial(state: QuasiNewtonState, x: PyTree, box: Box | None) -> PyTree:
    point = trees.combine((1, state.line.origin), (state.search.t, state.line.direction))
    if box is None:
        return trees.subtract(point, x)
    return jax.tree.map(_move_within, x, box.clip(point), *box)


@functools.partial(jax.jit, static_argnames="eps")
def _advance(
    state: QuasiNewtonState, here: Line, box: Box | None, noise: Scalar, eps: float
) -> tuple[PyTree, QuasiNewtonState]:
    """Go on along the line, or learn from it and start a new one. `here` is the latest trial."""
    x, line, search = here.origin, state.line, state.search
    if box is not None:
        inside = box.clip(x)
        here = here._replace(origin=inside, gradient=box.finite_gradient(inside, here.gradient))
    fixed_state, fixed, fixed_box = jax.lax.stop_gradient((state, here, box))
    trial = once(_observe(fixed_state, fixed, fixed_box, noise, eps))
    done = line_search.meets_weak_wolfe(trial) | line_search.is_spent(search) | (line.decrease <= 0)
    done = once(done & jnp.isfinite(fixed.value + sum_norm(fixed.gradient)))

    again, fixed_state = _guess_again(fixed_state, fixed, fixed_box)
    metric = _learn(fixed_state, fixed, trial, fixed_box, done & ~again, eps)
    guesses = jnp.where(again, search.trials + 1, 0)
    fresh = line_search.begin(line.value.dtype)._replace(trials=guesses)
    turned = new_line(optax.tree.where(again, line, here), metric, box), fresh
    line, search = optax.tree.where(done | again, turned, (line, line_search.refine(search, trial)))
    metric = secant.spread(metric, x)
    state = type(state)(optax.safe_increment(state.count), line, search, metric)
    return move_to_trial(state, x, box), state


@picklable  # by the sides as they were read, since the user's form may be a spent iterator
def quasi_newton_within(
    bounds: Bounds | None, memory: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """`quasi_newton` for two sides that need no reading or check. Stored optimisers name it."""

    def init(params: PyTree) -> QuasiNewtonState:
        dtype, unknowns = trees.real_dtype(params), trees.count_reals(params)
        pairs = memory or (unknowns if unknowns <= MOST_DENSE else DEFAULT_MEMORY)
        origin, direction, gradient = (trees.zeros_like(params) for _ in range(3))
        line = Line(origin, direction, gradient, jnp.zeros((), dtype), jnp.zeros((), dtype))
        State = QuasiNewtonState if bounds is None else BoundedQuasiNewtonState
        metric = secant.spread(secant.blank(unknowns, pairs, dtype), params)
        return State(jnp.zeros((), jnp.int32), line, line_search.begin(dtype), metric)

    def update(
        grads: PyTree, state: QuasiNewtonState, params: PyTree = None, **extra: Scalar
    ) -> tuple[PyTree, QuasiNewtonState]:
        value, line = extras.value("quasi_newton", params, extra), state.line
        here = trees.cast_like(line._replace(origin=params, gradient=grads, value=value), line)
        box = None if bounds is None else boxes.fit(bounds, here.origin)
        noise = jnp.asarray(extra.get(MOST_NOISE, jnp.inf), line.value.dtype)
        return _advance(state, here, box, noise, trees.precision((line.value, value)))

    return optax.GradientTransformationExtraArgs(init, update)


def quasi_newton(
    *, memory: int | None = None, bounds: Bounds | None = None
) -> optax.GradientTransformationExtraArgs:
    """BFGS: descent in a metric that it learns. It is the default method of `minimize`.

        x_{k+1} = x_k − t·H·∇f(x_k)
        H ← (I − s·yᵀ/s·y)·H·(I − y·sᵀ/s·y) + s·sᵀ/s·y

    Here s is a step, y the change of the gradient over it, and t meets Wolfe's conditions. The
    diagonal that H starts from is estimated anew at each step, so each unknown may have its own
    units. From Nocedal and Wright (2006), chapters 6 and 7, with the scaling of Oren and
    Luenberger (1974) and the correction of y by Biggs (1971).

    `update` needs `params` and `value`, and takes one evaluation. The parameters are trial points,
    at which f may be high; `eval_params` gives the last that was accepted. f must be the same
    function at every update, so this is no method for minibatches. Differentiation treats H and t
    as constants.

    Args:
        memory: How many pairs (s, y) to keep. With at least as many as there are unknowns, H is
            dense and holds them all. By default it is dense up to 100 unknowns, and then keeps 10.
        bounds: As for `minimize`.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.rosenbrock(2)
        >>> path = vopt.run(problem.f, problem.x0, vopt.quasi_newton(bounds=(None, 0.5)), 30)
        >>> print(vopt.eval_params(path.state, path.x).round(6))
        [0.5  0.25]
    """
    memory = None if memory is None else checks.whole("memory", memory, 1)
    bounds = None if bounds is None else boxes.read(*sides(bounds, depth=2))
    return quasi_newton_within(bounds, memory)
