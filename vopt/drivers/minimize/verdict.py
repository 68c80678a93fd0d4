"""Whether a point is a minimiser, from f and its gradient around it. The manual has the argument.

First Newton's equation is solved, with differences of gradients for the products with the Hessian.
Then f is followed along each ray that may lead down. If the solve has not undone its arbitrary
start, as in a valley, what is left of that may hide the true step, so both are repeated without it.

Each call of `Verdict.advance` takes one evaluation, so that the search can pause anywhere. Moves
are in units of the spacing of the differences, and gradients are changes of f over such a unit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.protocols import Metric
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm, pseudo_random
from vopt.drivers.minimize import newton as conjugate_gradients
from vopt.drivers.minimize import plateaus
from vopt.drivers.minimize.newton import Newton
from vopt.drivers.minimize.objectives import Free, Point
from vopt.drivers.minimize.tolerance import WIDEST, Tolerance

# The stages in order. After Newton's equation come the rays: against slopes that do not turn, along
# Newton's step, and along the axes of unknowns that f seems not to depend on.
NEWTON, SLOPES, NEWTON_RAY, AXES = np.arange(4, dtype=np.int32)
# And the outcomes. After RESCALED the verdict has to begin again, with other spacings.
IDLE, RESCALED, MINIMUM, PLATEAU, UNPROVEN, WAY_DOWN = np.arange(4, 10, dtype=np.int32)

_RADIUS = 8  # in tolerances, the longest Newton step that needs no ray
# The factor by which it must be shorter than its arbitrary start, for a few unknowns and for more.
# It is about the odds against a start that misses a direction. Among many each digit costs dearly.
_UNDONE, _FEW = (256, 32), 100
_BLUR = 256  # among many unknowns, a residual that so many roundings of x could cause is 0
_MOST_BLUR = 1e-5  # as a share of the gradient's changes, which float32 never gets below
_DECISIVE = 16  # a step this many times longer than that start need not be solved for any further
_LEAST_PRODUCTS, _STEPS_PER_PRODUCT = 24, 2  # what the solve may take
_NOISE = 4  # values that differ by fewer roundings of f, or misfits of its slopes, are a tie
_SMOOTH = 4  # over a spacing from a smooth minimum, the gradient changes by this times its size
_FIRST_DISTANCE, _GROWTH = 2, 1.6  # the j-th point on a ray is 2^(j^1.6) times that far
_LONGEST_RAY = 1.5  # as a power of 1/eps
# The factor by which a spacing may be off, that by which it can be seen to be, and the attempts.
_MISFIT, _MOST_SHRINKING, _MOST_RESCALINGS = 4, 10, 8
_TELLING_MOVE = 0.25  # of a spacing; after less, an entry's change may be due to the others


class Findings(NamedTuple):
    stage: jax.Array
    count: jax.Array  # of evaluations in this stage
    newton: Newton
    is_from_zero: jax.Array  # whether the equation is being solved again, with no arbitrary start
    noise: jax.Array  # in the values of f
    lowest: PyTree  # the lowest point on the rays
    drop: jax.Array  # of f there, or −1 if there is none
    axis: plateaus.Axis
    most_reach: jax.Array  # of each unknown, once a spacing has proved too wide
    rescalings: jax.Array


def begun(found: Findings) -> Findings:
    fresh: dict[str, PyTree] = {"stage": NEWTON, "is_from_zero": False, "rescalings": 0}
    return trees.cast_like(found._replace(**fresh), found)


class _Probe(NamedTuple):
    """An evaluation near x."""

    there: Point
    move: jax.Array
    change: jax.Array  # of the gradient
    fall: jax.Array  # of f
    slopes: tuple[jax.Array, jax.Array]  # along the move, at its two ends


def _first_that_holds(*cases: tuple[jax.Array, Scalar], otherwise: Scalar) -> jax.Array:
    for condition, stage in reversed(cases):
        otherwise = jnp.where(condition, stage, otherwise)
    return otherwise


class Verdict:
    def __init__(
        self,
        objective: Free,
        point: Point,
        within: Tolerance,
        metric: Metric | None,
        steps: jax.Array,
        has_stalled: jax.Array,
    ) -> None:
        self.objective, self.point, self.within, self.metric = objective, point, within, metric
        self.budget, self.has_stalled = _LEAST_PRODUCTS + steps // _STEPS_PER_PRODUCT, has_stalled
        (self.x, self.unravel), self.spacing = trees.ravel(point.x), within.spacing
        size = jnp.maximum(within.size, jnp.abs(within.start))
        self.size, self.eps = jnp.where(size > 0, size, 1), within.eps
        # Each verdict starts in another direction, so that the same noise cannot mislead it twice.
        arbitrary = self.unravel(self.spacing * pseudo_random(self.x, steps))
        free_move, self.uphill = objective.around(point.x, point.grad, arbitrary)
        self.start = trees.as_vector(free_move) / self.spacing
        self.gradient = trees.as_vector(self.uphill(point.x, point.grad)) * self.spacing
        self.radius = _RADIUS * within.tol * within.unit / self.spacing
        # A step this short passes, as does one that rounding of x would hide.
        blurred = _RADIUS * jnp.minimum(max_norm(self.eps * within.size / self.spacing), 1)
        self.short = jnp.maximum(self.radius.min(initial=jnp.inf), blurred) / 2
        self.arbitrary_length = self.short * _UNDONE[self.x.size > _FEW]

    def _precondition(self, residual: jax.Array) -> jax.Array:
        if self.metric is not None:
            residual = self.metric.times(residual / self.spacing) / self.spacing
        return jnp.where(self.start != 0, residual / max_norm(residual), 0)

    def _in_sizes(self, move: jax.Array) -> jax.Array:
        return max_norm(move * self.spacing / jnp.maximum(self.size, self.within.unit))

    def _doubtful(self, found: Findings) -> jax.Array:
        """The unknowns to try along their axes: f would hardly curve over their whole size.

        Where the arbitrary start was not undone, rounding may have hidden one from the solve:
        one that is small beside its reach or, among many, one whose slope is left as it was.
        """
        within, newton, spacings = self.within, found.newton, self.size / self.spacing
        curve = newton.response * spacings * spacings
        is_flat = curve <= self.eps**0.5 * within.value + jnp.finfo(self.x.dtype).tiny / self.eps**2
        is_left = jnp.abs(newton.residual - self.gradient) < jnp.abs(self.gradient) / 2
        is_small = curve <= within.value + within.fall
        is_hidden = is_left if self.x.size > plateaus.MOST_AXES else is_small
        return (self.start != 0) & (is_flat | (found.is_from_zero & is_hidden))

    def _sloping(self, newton: Newton) -> jax.Array:
        """The unknowns whose slope does not turn within the radius, whatever the metric says."""
        most = jnp.maximum(self.radius, _RADIUS) * newton.response
        return (self.start != 0) & (jnp.abs(self.gradient) > most)

    def _evaluate(self, aim: jax.Array) -> _Probe:
        there = self.objective.point(self.objective.feasible(self.unravel(aim)))
        move = (trees.as_vector(there.x) - self.x) / self.spacing
        gradient = trees.as_vector(self.uphill(there.x, there.grad)) * self.spacing
        slopes = jnp.sum(move * self.gradient), jnp.sum(move * gradient)
        fall = self.objective.fall(self.point, there, (slopes[0] + slopes[1]) / 2)
        return _Probe(there, move, gradient - self.gradient, fall.astype(self.x.dtype), slopes)

    def _solve(self, found: Findings, probe: _Probe) -> Findings:
        """A step of conjugate gradients. Over so short a move, f's slopes miss only noise."""
        (here, there), is_first = probe.slopes, found.count == 1
        start = is_first, jnp.where(found.is_from_zero, 0, self.arbitrary_length)
        newton = conjugate_gradients.advance(
            found.newton, self.gradient, (probe.move, probe.change), start, self._precondition
        )
        misfit = jnp.abs(probe.fall + (here + there) / 2) - jnp.abs(there - here)
        noise = jnp.where(is_first, self.eps * self.within.value, found.noise)
        noise, no_drop = jnp.fmax(noise, misfit), -jnp.ones_like(found.drop)
        return found._replace(newton=newton, noise=noise, drop=no_drop, axis=plateaus.begin())

    def _follow(
        self, found: Findings, probe: _Probe, aim: jax.Array, share: jax.Array
    ) -> tuple[Findings, jax.Array]:
        """Take in a point on a ray, at a share of Newton's step, and say if the ray ends there."""
        (here, there), is_on_axis = probe.slopes, found.stage == AXES
        # Far out, terms that cancel in a valley are large, and so is their rounding.
        terms = jnp.sum(jnp.abs(probe.move) * jnp.sqrt(self.within.value * found.newton.response))
        tie = _NOISE * found.noise + jnp.where(is_on_axis, 0, self.eps * terms)
        least = jnp.maximum(found.drop, 0)
        has_risen = ~(probe.fall >= least - tie) | ~probe.there.is_finite
        # Where f cannot tell, a point is lower if its slope is the one foreseen, as noise would
        # hardly be. That slope must be enough to show in f over the whole size of x.
        bend = share * jnp.sum(probe.move * (found.newton.residual - self.gradient))
        foreseen = here + jnp.where(found.stage == NEWTON_RAY, bend, 0)
        steepest = -jnp.minimum(here, foreseen)
        is_foreseen = ~is_on_axis & (jnp.abs(there - foreseen) < steepest / 2)
        rounding = self.eps * self.within.value * self._in_sizes(probe.move)
        is_foreseen &= steepest > 2 * _NOISE * rounding
        is_lower = ~has_risen & ((probe.fall > least + tie) | is_foreseen)

        is_blocked = max_norm(probe.move) < max_norm((aim - self.x) / self.spacing) / 2
        is_bounded = has_risen | is_blocked
        is_level = jnp.abs(probe.fall) <= tie + self.eps * self.within.fall
        has_faded = is_level & ((aim != self.x) & (self.gradient + probe.change != 0)).any()
        found = found._replace(
            lowest=optax.tree.where(is_lower, probe.there.x, found.lowest),
            drop=jnp.where(is_lower, jnp.maximum(probe.fall, least), found.drop),
            axis=plateaus.noted(found.axis, is_on_axis & is_bounded, is_on_axis & has_faded),
        )
        return found, is_bounded

    def advance(self, found: Findings) -> Findings:
        found = found._replace(count=found.count + 1)
        stage, count, newton = found[:3]

        # Evaluate f a spacing away, or ever further out on a ray. Newton's ends at his point.
        exponent = count.astype(self.x.dtype) ** _GROWTH
        way = jnp.where(
            stage == SLOPES, -jnp.sign(self.gradient) * self._sloping(newton), newton.step
        )
        way = jnp.where(stage == NEWTON, jnp.where(count == 1, self.start, newton.direction), way)
        length = max_norm(way)
        end = jnp.where((stage == NEWTON_RAY) & ~newton.is_concave, length, jnp.inf)
        distance = jnp.where(stage == NEWTON, 1, jnp.minimum(_FIRST_DISTANCE * 2**exponent, end))
        aim = self.x + self.spacing * jnp.where(length > 0, way / length * distance, 0)
        span = self.x, self.within.start, jnp.abs(self.start) * self.size
        on_axis = plateaus.point_on(found.axis, self._doubtful(found), *span, 2**exponent)
        aim = jnp.where(stage == AXES, on_axis, aim)
        probe = self._evaluate(aim)

        followed, has_ended = self._follow(found, probe, aim, distance / length)
        has_ended |= (distance >= end) | (exponent > -_LONGEST_RAY * math.log2(self.eps))
        has_ended |= (stage == AXES) & (aim == self.x).all()
        found = optax.tree.where(stage == NEWTON, self._solve(found, probe), followed)
        return self._unless_too_wide(probe, found, self._next_stage(found, has_ended))

    def _unless_too_wide(self, probe: _Probe, found: Findings, following: Findings) -> Findings:
        """A difference shows how far the unknowns have to go to change f. If a spacing is a good
        part of that, it says nothing of the Hessian at x, and the verdict begins again."""
        within, level = self.within, 2 * (self.within.value + self.within.fall)
        reach = self.spacing * jnp.sqrt(level * jnp.abs(probe.move / probe.change))
        reach = jnp.fmax(reach, self.spacing / _MOST_SHRINKING)
        reach = jnp.where(jnp.abs(probe.move) > _TELLING_MOVE, reach, found.most_reach)
        is_wide = _MISFIT * reach < jnp.minimum(within.unit, self.spacing / WIDEST)
        # One that was too wide has made the others seem so, and these get their width back.
        is_narrow = (found.most_reach <= within.unit) & (reach > _MISFIT * found.most_reach)
        # Only at first, though, since f may be gentle to one side of x and steep to the other.
        is_narrow &= (found.count == 1) & ~found.is_from_zero
        is_narrow &= 2 * found.rescalings < _MOST_RESCALINGS
        is_off = (found.stage == NEWTON) & (level > 0) & (is_wide | is_narrow).any()
        again = begun(following)._replace(
            stage=jnp.asarray(RESCALED),
            count=0 * found.count,
            most_reach=reach,
            rescalings=found.rescalings + 1,
        )
        return trees.choose(is_off & (found.rescalings < _MOST_RESCALINGS), again, following)

    def _is_hazy(self, noise: jax.Array) -> jax.Array:
        """Far out on an asymptote large terms cancel in f, and their rounding may hide its slope.

        An f that is itself mere rounding has no further to fall. Without a metric no step counts
        as short, so this would put every minimum in doubt.
        """
        value, fall = self.within.value, self.within.fall
        is_hazy = (noise > self.eps**0.75 * (value + fall)) & (_NOISE**2 * noise < value)
        return is_hazy & (self.metric is not None)

    def _next_stage(self, found: Findings, has_ray_ended: jax.Array) -> Findings:
        stage, count, newton = found[:3]

        # Is Newton's equation solved, and does its step lead down?
        descent, response = -jnp.sum(self.gradient * newton.step), max_norm(newton.response)
        excess = self.within.excess(newton.step * self.spacing, descent / 2)
        is_short = (max_norm(newton.step) <= self.short) & ~newton.is_concave & ~found.is_from_zero
        # No smaller residual could hide a long step, even at a condition number of 1/eps.
        is_exact = ~(jnp.abs(newton.residual) > self.eps**1.5 * newton.response).any()
        is_solved = is_short | newton.is_concave | is_exact
        # Among many unknowns each digit costs dearly, so rounding may be taken to have set in.
        blur = _BLUR * max_norm(self.eps * self.within.unit / self.spacing)
        level = blur * jnp.where(found.is_from_zero, newton.response, _DECISIVE * response)
        is_blurred = ((abs(newton.residual) <= level) | (self.start == 0)).all()
        is_blurred &= (self.x.size > _FEW) & (blur < _MOST_BLUR)
        is_in_valley = is_blurred & ~is_solved & ~found.is_from_zero
        is_solved |= is_blurred
        is_solved |= (max_norm(newton.step) > _DECISIVE * self.arbitrary_length) & (descent > 0)
        # A method with no metric may ask again and again, until one start misses the way down.
        suffices = is_short & (self.metric is not None)
        has_ended = jnp.where(stage == NEWTON, is_solved | (count >= self.budget), has_ray_ended)
        curves_down = newton.is_concave & (jnp.sum(newton.step * newton.residual) < 0)
        leads_down = curves_down | ((excess > _RADIUS) & (descent > 0) & ~is_in_valley)

        # If no ray does lead down, is x a minimum? A short step proves it. Otherwise x lies in a
        # valley. One that slopes may curve away from every ray, and only the search can follow it.
        is_sloping = abs(descent) > self.eps**0.5 * self.within.value * self._in_sizes(newton.step)
        is_level = is_solved & ~(is_sloping & (newton.is_concave | leads_down))
        is_settled = is_short | ((is_level | self.has_stalled) & ~self._is_hazy(found.noise))
        # At a kink the gradient jumps by about its own size, and at an edge it is not finite.
        tolerances = self.within.tol / self.eps**0.5
        is_smooth = _SMOOTH * max_norm(self.gradient) <= tolerances * response
        is_smooth &= response < jnp.inf

        doubtful = self._doubtful(found)
        axis, has_next, is_plateau = plateaus.after_ray(found.axis, doubtful)
        following = _first_that_holds(
            (~has_ended, stage),
            (found.drop >= 0, WAY_DOWN),
            ((stage < SLOPES) & self._sloping(newton).any(), SLOPES),
            ((stage < NEWTON_RAY) & leads_down, NEWTON_RAY),
            ((stage < AXES) & ~suffices & ~found.is_from_zero, NEWTON),
            ((stage == AXES) & is_plateau, PLATEAU),
            (doubtful.any() & has_next, AXES),
            (is_smooth & is_settled, MINIMUM),
            otherwise=UNPROVEN,
        )
        return found._replace(
            stage=following,
            is_from_zero=found.is_from_zero | (has_ended & (following == NEWTON)),
            count=jnp.where(has_ended, 0, count),
            axis=trees.choose(has_ended & (stage == AXES), axis, found.axis),
        )
