"""The rays from x that may lead down, along each of which f is followed until it rises.

They are numbered. One goes against the slopes that do not turn, and one along Newton's step. A few
single points lie along a valley. The rest are the ways of `trials`: every trial towards 0, then
every one back to the start, and so on.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops, trials
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import RADIUS, Model, Probe
from vopt.drivers.minimize.newton import BLURRED, CONCAVE, TOO_WIDE, Newton
from vopt.drivers.minimize.objectives import Free

_ENDED = np.int32(0)  # the status once a ray has led down, or the last one has not
_FACTORS = 1 / 8, 8, 1 / 64, 64, 1 / 1024, 1024  # on the unknown that changes most along a valley
_CLEAR_GAIN = 0.01  # as a share of f, since so far out an unknown that cancels has much rounding
_SLOPES, _NEWTON, _VALLEY = np.arange(3, dtype=np.int32)  # the first ray of each kind
_TRIALS = _VALLEY + np.int32(len(_FACTORS))

NOISE = 4  # values that differ by fewer roundings of f, or misfits of its slopes, are a tie
KEPT_DIGITS = 0.75  # the share of its digits that a well computed f keeps
_AGREEMENT, _STEADY = 0.01, 0.1  # of a fall with its mean slope, and of the slopes at its two ends
_FIRST_DISTANCE, _GROWTH = 2, 1.6  # the j-th point on a ray is 2^(j^1.6) times that far
_LONGEST = 1.5  # as a power of 1/eps
# In octaves, how narrow a way down may be: where a slope ends, at the rim of a plateau, and between
# two plateaus, as when a step has to be moved onto its data.
_WELL, _RIM, _GAP = 1 / 8, 1.0, 2.0**-10


class Plan(NamedTuple):
    slopes: jax.Array  # the direction of the first ray, or 0 if it is not needed
    is_sloping: jax.Array  # for each unknown, whether its slope lasts beyond the tolerance
    follows_newton: jax.Array
    growth: jax.Array  # of each unknown along a valley, or 0 if there is none
    place: jax.Array  # of each unknown among those to try at other sizes, from 1; or else 0
    trials: jax.Array  # how many there are

    def needed_from(self, ray: Scalar) -> jax.Array:
        ray = jnp.where((ray == _NEWTON) & ~self.follows_newton, _VALLEY, ray)
        return jnp.where((ray == _VALLEY) & ~self.growth.any(), _TRIALS, ray)

    def way_and_trial(self, ray: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.divmod(ray - _TRIALS, self.trials.clip(1))

    def has(self, ray: jax.Array) -> jax.Array:
        return ray < _TRIALS + trials.WAYS * self.trials


class Bracket(NamedTuple):
    """In octaves along a ray."""

    near: Scalar  # where f has not yet risen
    far: Scalar  # where it has
    narrowest: Scalar  # that a way down between them may be


_OPEN = Bracket(0, np.inf, np.inf)


class Rays(NamedTuple):
    status: jax.Array
    evaluations: jax.Array
    ray: jax.Array
    bracket: Bracket
    lowest: PyTree
    drop: jax.Array  # of f there, or −1 if no point was lower than x
    signs: trials.Signs
    on_plateau: jax.Array  # for each unknown, by those signs


@loops.compiled
def begin(model: Model, newton: Newton) -> tuple[Plan, Rays]:
    gradient, place = model.gradient, trials.places(model, newton)
    # These slopes do not turn within the radius, whatever the metric says.
    is_sloping = jnp.abs(gradient) > jnp.maximum(model.radius, RADIUS) * newton.response
    is_sloping &= model.is_free
    # One that is too faint to be rounding may be the tail of a narrow well, and grow fast.
    faint = model.within.eps**2 * model.within.value * model.spacing / model.extent
    is_tail = (place > 0) & (jnp.abs(gradient) < faint)
    slopes = jnp.where(is_sloping | is_tail, -jnp.sign(gradient), 0)

    descent = -jnp.sum(gradient * newton.step)
    # The radius widens the tolerance, but not what is allowed for rounding.
    widened = dataclasses.replace(model.within, tol=RADIUS * model.within.tol)
    is_long = widened.excess(newton.step * model.spacing, descent / 2) > 1
    is_long &= (newton.status != BLURRED) | newton.is_from_zero
    curves_down = (newton.status == CONCAVE) & (jnp.sum(newton.step * newton.residual) < 0)
    growth = newton.growth(model)
    growth = jnp.where(newton.has_start_left & jnp.isfinite(growth).all(), growth, 0)
    plan = Plan(slopes, is_sloping, curves_down | is_long, growth, place, trials.count(place))

    first = plan.needed_from(jnp.where(slopes.any(), _SLOPES, _NEWTON))
    zero = jnp.zeros((), gradient.dtype)
    return plan, Rays(
        status=jnp.where(plan.has(first) & (newton.status != TOO_WIDE), RUNNING, _ENDED),
        evaluations=jnp.int32(0),
        ray=first,
        bracket=Bracket(*(zero + end for end in _OPEN)),
        lowest=model.point.x,
        drop=zero - 1,
        signs=trials.begin(model),
        on_plateau=jnp.zeros_like(place, bool),
    )


class _Reading(NamedTuple):
    """How to take the value of f at a point."""

    tie: jax.Array  # the change of f that may be rounding
    is_foreseen: jax.Array | bool = False  # whether the slopes say that it is lower in any case
    has_turned: jax.Array | bool = False  # or that a minimum lies between it and x
    cancels: jax.Array | bool = False  # whether rounding has taken over, so that the ray ends


class _Aim(NamedTuple):
    """The next point, by one kind of ray."""

    x: jax.Array
    is_last: jax.Array | bool
    read: Callable[[Probe], _Reading]


def _tie_at_x(model: Model, newton: Newton) -> jax.Array:
    return NOISE * newton.noise + model.within.blur


def _tie_in_valley(model: Model, newton: Newton, probe: Probe) -> jax.Array:
    """Far out, terms that cancel in f are large. The curvature shows their size."""
    move, response = jnp.abs(probe.move), newton.response
    terms = jnp.sqrt(model.within.value * response) + move * response / NOISE
    return _tie_at_x(model, newton) + jnp.sum(move * (model.within.eps * terms))


def _has_foreseen_slope(model: Model, newton: Newton, probe: Probe, bend: Scalar) -> jax.Array:
    """Where values cannot tell, a point is lower if its slope is as foreseen, as noise would hardly
    be. That slope must be enough to show in f over the whole size of x."""
    here, there = probe.slopes
    steepest = -jnp.minimum(here, here + bend)
    least = 2 * NOISE * newton.noise * model.in_sizes(probe.move) + model.within.blur
    return (jnp.abs(there - here - bend) < steepest / 2) & (steepest > least)


def _straight(model: Model, newton: Newton, plan: Plan, rays: Rays, octaves: jax.Array) -> _Aim:
    """Against the slopes, or along Newton's step, which has an end if f curves upward."""
    is_newtons = rays.ray == _NEWTON
    direction = jnp.where(is_newtons, newton.step, plan.slopes)
    share = _FIRST_DISTANCE * 2**octaves / max_norm(direction)
    is_last = is_newtons & (newton.status != CONCAVE) & (share >= 1)
    share = jnp.where(is_last, 1, share)

    def read(probe: Probe) -> _Reading:
        bend = share * jnp.sum(probe.move * (newton.residual - model.gradient))
        is_foreseen = _has_foreseen_slope(model, newton, probe, jnp.where(is_newtons, bend, 0))
        # Beyond a narrow well f is level again, and only the end of its slope tells of it.
        has_turned = ~is_newtons & (probe.slopes[1] >= 0)
        return _Reading(_tie_in_valley(model, newton, probe), is_foreseen, has_turned)

    is_last |= 2**octaves > model.within.eps**-_LONGEST
    return _Aim(model.x + model.spacing * (share * direction), is_last, read)


def _scaled(model: Model, newton: Newton, plan: Plan, rays: Rays) -> _Aim:
    """A valley tends to keep a product or a ratio, and may lead down only far away."""

    def read(probe: Probe) -> _Reading:
        return _Reading(_tie_in_valley(model, newton, probe) + _CLEAR_GAIN * model.within.value)

    factor = jnp.asarray(_FACTORS, model.x.dtype)[rays.ray - _VALLEY]
    return _Aim(model.x * factor**plan.growth, True, read)


def _tried(model: Model, newton: Newton, plan: Plan, rays: Rays, octaves: jax.Array) -> _Aim:
    """Unknowns that f seems not to depend on, at other sizes."""
    within, (way, trial) = model.within, plan.way_and_trial(rays.ray)

    def read(probe: Probe) -> _Reading:
        # Of an unknown that cancels by itself, only the rounding of its slope shows the terms.
        most = within.eps**KEPT_DIGITS * within.value * model.spacing / model.extent
        slope = trials.CANCELLING * jnp.minimum(jnp.abs(model.gradient) + newton.response, most)
        tie = _tie_at_x(model, newton) + jnp.sum(jnp.abs(probe.move) * slope)
        # That rounding can stay the same along an axis, so here the values must agree too.
        (here, there), fall = probe.slopes, probe.fall
        misfit, turn = jnp.abs(fall + (here + there) / 2), jnp.abs(there - here)
        is_foreseen = _has_foreseen_slope(model, newton, probe, 0) & (misfit < fall / NOISE)
        # If the fall agrees closely with a steady slope, neither is rounding, however small.
        is_exact = misfit + within.blur + newton.noise < _AGREEMENT * fall
        is_foreseen |= is_exact & (turn < _STEADY * fall)
        return _Reading(tie, is_foreseen, cancels=trials.is_rounding(model, probe, tie))

    x = trials.point(model, plan.place, rays.signs, trial, way, octaves, rays.on_plateau.any())
    # An unknown that starts at 10⁻³⁰ has to get as far as one that starts at 0.
    out = jnp.where(way >= trials.UP, jnp.fmin(2**octaves, max_norm(x - model.x)), 2**octaves)
    is_last = (out > within.eps**-_LONGEST) | (way >= trials.FAR_UP) | (x == model.x).all()
    return _Aim(x, is_last, read)


def _advance(objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays) -> Rays:
    x, ray = model.x, rays.ray

    def of_this_kind(straight: PyTree, scaled: PyTree, tried: PyTree) -> PyTree:
        return trees.choose(ray < _VALLEY, straight, trees.choose(ray < _TRIALS, scaled, tried))

    # Evaluate f ever further out, or in between once it has risen.
    near, far, narrowest = rays.bracket
    octaves = jnp.where(far < jnp.inf, (near + far) / 2, (near ** (1 / _GROWTH) + 1) ** _GROWTH)
    known = model, newton, plan, rays
    kinds = _straight(*known, octaves), _scaled(*known), _tried(*known, octaves)
    aim, is_last = of_this_kind(*((kind.x, kind.is_last) for kind in kinds))
    probe = model.probe(objective, aim)

    # Is f lower there, or higher?
    tie, is_foreseen, has_turned, cancels = of_this_kind(*(kind.read(probe) for kind in kinds))
    cancels &= objective.has_feasible_iterates  # a proximal map may hide the slope at a far point
    tie, least = jnp.where(cancels, jnp.inf, tie), rays.drop.clip(0)
    # Where an exponential overflows, f may be as level as before and only its gradient NaN.
    has_risen = ~(probe.fall >= least - tie) | (~probe.there.is_finite & (probe.fall > tie))
    is_lower = ~has_risen & probe.there.is_finite & ((probe.fall > least + tie) | is_foreseen)
    is_closed = has_risen | (max_norm(probe.move) < max_norm((aim - x) / model.spacing) / 2)
    is_closed |= has_turned & ~is_lower & (rays.drop < 0)
    # XLA may round a test anew for each use. If the uses disagreed, a ray could last for ever.
    is_lower, is_closed, cancels = trees.once((is_lower, is_closed, cancels))
    drop = jnp.where(is_lower, jnp.maximum(probe.fall, least), rays.drop)

    near, far = jnp.where(is_closed, near, octaves), jnp.where(is_closed, octaves, far)
    far = jnp.where(cancels, jnp.inf, far)
    seen = trials.Signs(far, has_risen, *trials.read(model, newton, probe, aim != x, tie))
    signs = trials.noted(rays.signs, seen, *plan.way_and_trial(ray))

    # Halve the bracket until it is too narrow to hide a way down.
    narrowest = loops.first_that_holds(
        (has_risen & seen.has_faded, _GAP),  # f is higher there, and level again
        (ray == _SLOPES, narrowest.clip(max=_WELL)),
        (ray >= _TRIALS, narrowest.clip(max=_RIM)),
        otherwise=narrowest,
    )
    is_bracketed = (far < jnp.inf) & ((drop >= 0) | (far - near <= narrowest))
    has_ended = trees.once(is_last | cancels | is_bracketed)
    following = plan.needed_from(ray + 1)
    return rays._replace(
        status=jnp.where(has_ended & ((drop >= 0) | ~plan.has(following)), _ENDED, RUNNING),
        evaluations=rays.evaluations + 1,
        ray=jnp.where(has_ended, following, ray),
        bracket=trees.choose(has_ended, _OPEN, Bracket(near, far, narrowest)),
        lowest=optax.tree.where(is_lower, probe.there.x, rays.lowest),
        drop=drop,
        signs=signs,
        on_plateau=trials.on_plateau(model, newton, plan.place, plan.is_sloping, signs),
    )


@loops.compiled
def follow(
    objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays, limit: Scalar
) -> Rays:
    return loops.until(limit, functools.partial(_advance, objective, model, newton, plan), rays)
