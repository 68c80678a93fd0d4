"""The rays from x that may lead down, along each of which f is followed until it rises.

They are numbered. One goes against the slopes that do not turn, and one along Newton's step. The
rest try unknowns that f seems not to depend on at other sizes: all together, and then one by one.
Each such trial has four rays: towards 0, back to the start, upward and downward.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import RADIUS, Model, Probe
from vopt.drivers.minimize.newton import BLURRED, CONCAVE, TOO_WIDE, Newton
from vopt.drivers.minimize.objectives import Free

_ENDED = np.int32(0)  # the status once a ray has led down, or the last one has not
_SLOPES, _NEWTON, _AXES = np.arange(3, dtype=np.int32)  # the number of the first ray of each kind
_TO_ZERO, _TO_START, _UPWARD, _DOWNWARD = _WAYS = range(4)
_MOST_ALONE = 8  # unknowns that are tried one by one
_RAYS = int(_AXES) + len(_WAYS) * (1 + _MOST_ALONE)

NOISE = 4  # values that differ by fewer roundings of f, or misfits of its slopes, are a tie
KEPT_DIGITS = 0.75  # the share of its digits that a well computed f keeps
_CANCELLING = 16  # the factor by which rounding in f may exceed that in a slope, over a move
_AGREEMENT = 1e-3  # of a fall with its slope, which rounding would hardly bring about
_FIRST_DISTANCE, _GROWTH = 2, 1.6  # the j-th point on a ray is 2^(j^1.6) times that far
_LONGEST = 1.5  # as a power of 1/eps
_WIDEST_BOTTOM = 10  # in octaves of an unknown's size, over which f may be level around a minimum


class Plan(NamedTuple):
    slopes: jax.Array  # the direction of the first ray, or 0 if it is not needed
    follows_newton: jax.Array
    place: jax.Array  # of each unknown among those to try at other sizes, from 1; or else 0
    end: jax.Array  # the number after the last ray

    def needed_from(self, ray: Scalar) -> jax.Array:
        return jnp.where((ray == _NEWTON) & ~self.follows_newton, _AXES, ray)


class Rays(NamedTuple):
    status: jax.Array
    evaluations: jax.Array
    ray: jax.Array
    bracket: tuple[jax.Array, jax.Array]  # in octaves along it: where f has not yet risen, and has
    lowest: PyTree
    drop: jax.Array  # of f there, or −1 if no point was lower than x
    rim: jax.Array  # for each ray, the octave at which f has risen or a constraint was met
    has_risen: jax.Array  # whether it was the former
    has_faded: jax.Array  # and whether f had a slope but no change, or a change but no slope
    had_slope: jax.Array  # for each unknown, whether it has had one while only flat ones moved
    on_plateau: jax.Array  # and whether it lies on one, once the rays have ended


def _is_flat(model: Model, newton: Newton) -> jax.Array:
    """The unknowns over whose whole size f would hardly curve."""
    within, spacings = model.within, model.largest / model.spacing
    return newton.response * spacings * spacings <= within.eps**0.5 * within.value + model.underflow


def _places(model: Model, newton: Newton) -> jax.Array:
    """Number the unknowns to try at other sizes: the flat ones, those with a slope first.

    None needs it if the arbitrary start was undone. Otherwise rounding may have hidden any of a few
    from the solve or, among many, one whose slope is left as it was.
    """
    gradient, is_flat = model.gradient, _is_flat(model, newton)
    is_unmoved = jnp.abs(newton.residual - gradient) < jnp.abs(gradient) / 2
    is_hidden = ~is_flat & (is_unmoved | (gradient.size <= _MOST_ALONE))
    kinds = jnp.stack([is_flat & (gradient != 0), is_flat & (gradient == 0), is_hidden])
    kinds &= (model.is_free & newton.is_from_zero)[None]
    return jnp.where(kinds, jnp.cumsum(kinds, dtype=jnp.int32).reshape(kinds.shape), 0).max(0)


@loops.compiled
def begin(model: Model, newton: Newton) -> tuple[Plan, Rays]:
    gradient = model.gradient
    # These slopes do not turn within the radius, whatever the metric says.
    is_sloping = jnp.abs(gradient) > jnp.maximum(model.radius, RADIUS) * newton.response
    slopes = jnp.where(model.is_free & is_sloping, -jnp.sign(gradient), 0)

    descent = -jnp.sum(gradient * newton.step)
    is_long = model.within.excess(newton.step * model.spacing, descent / 2) > RADIUS
    is_long &= (newton.status != BLURRED) | newton.is_from_zero
    curves_down = (newton.status == CONCAVE) & (jnp.sum(newton.step * newton.residual) < 0)

    place = _places(model, newton)
    count = place.max(initial=0).clip(max=_MOST_ALONE)
    end = _AXES + len(_WAYS) * jnp.where(count > 1, count + 1, count)
    plan = Plan(slopes, curves_down | is_long, place, end)

    first = plan.needed_from(jnp.where(slopes.any(), _SLOPES, _NEWTON))
    status = jnp.where((first < end) & (newton.status != TOO_WIDE), RUNNING, _ENDED)
    zero, infinity = (jnp.asarray(number, gradient.dtype) for number in (0, np.inf))
    never = jnp.zeros(_RAYS, bool)
    notes = jnp.full(_RAYS, infinity), never, never, gradient != 0, jnp.zeros_like(place, bool)
    lowest = model.point.x, zero - 1
    return plan, Rays(status, jnp.int32(0), first, (zero, infinity), *lowest, *notes)


def _at_other_size(model: Model, plan: Plan, ray: jax.Array, factor: jax.Array) -> jax.Array:
    """The point that is closer to 0 or to the start by a factor, or so many sizes away from x."""
    x, (trial, way) = model.x, jnp.divmod(ray - _AXES, len(_WAYS))
    goal = jnp.where(way == _TO_START, model.within.start, 0)
    outward = jnp.where(way == _UPWARD, factor, -factor) * jnp.abs(model.arbitrary) * model.extent
    moved = jnp.where(way < _UPWARD, goal + (x - goal) / factor, x + outward)
    return jnp.where((plan.place > 0) & ((trial == 0) | (plan.place == trial)), moved, x)


def _tie(model: Model, newton: Newton, probe: Probe, is_axis: jax.Array) -> jax.Array:
    """The change of f that may be rounding. Far out, terms that cancel in f are large.

    In a valley the curvature shows their size. For an unknown that cancels by itself only the
    rounding of its slope does.
    """
    eps, value = model.within.eps, model.within.value
    move, response = jnp.abs(probe.move), newton.response
    in_valley = eps * (jnp.sqrt(value * response) + move * response / NOISE)
    most = eps**KEPT_DIGITS * value * model.spacing / model.extent
    by_itself = _CANCELLING * jnp.minimum(jnp.abs(model.gradient) + response, most)
    at_x = NOISE * newton.noise + model.within.blur
    return at_x + jnp.sum(move * jnp.where(is_axis, by_itself, in_valley))


def _is_foreseen(model: Model, probe: Probe, noise: jax.Array, bend: jax.Array) -> jax.Array:
    """Where values cannot tell, a point is lower if its slope is as foreseen, as noise would hardly
    be. That slope must be enough to show in f over the whole size of x."""
    here, there = probe.slopes
    steepest = -jnp.minimum(here, here + bend)
    least = 2 * NOISE * noise * model.in_sizes(probe.move) + model.within.blur
    return (jnp.abs(there - here - bend) < steepest / 2) & (steepest > least)


def _advance(objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays) -> Rays:
    x, within, ray, is_axis = model.x, model.within, rays.ray, rays.ray >= _AXES

    # Evaluate f ever further out, or in between once it has risen. Newton's ray ends at his point.
    near, far = rays.bracket
    octaves = jnp.where(far < jnp.inf, (near + far) / 2, (near ** (1 / _GROWTH) + 1) ** _GROWTH)
    direction = jnp.where(ray == _SLOPES, plan.slopes, newton.step)
    share = _FIRST_DISTANCE * 2**octaves / max_norm(direction)
    is_at_end = (ray == _NEWTON) & (newton.status != CONCAVE) & (share >= 1)
    share = jnp.where(is_at_end, 1, share)
    along = x + model.spacing * (share * direction)
    aim = jnp.where(is_axis, _at_other_size(model, plan, ray, 2**octaves), along)
    probe = model.probe(objective, aim)

    # Is f lower there, or higher?
    tie, least = _tie(model, newton, probe, is_axis), rays.drop.clip(0)
    has_risen = ~(probe.fall >= least - tie) | ~probe.there.is_finite
    bend = share * jnp.sum(probe.move * (newton.residual - model.gradient))
    is_foreseen = _is_foreseen(model, probe, newton.noise, jnp.where(ray == _NEWTON, bend, 0))
    # The rounding of a slope can stay the same along an axis, so there the values must agree too.
    # If they agree to several digits, neither is rounding, however small.
    misfit = jnp.abs(probe.fall + probe.slopes[0])
    is_foreseen &= ~is_axis | (misfit < probe.fall / NOISE)
    is_foreseen |= is_axis & (misfit + within.blur + newton.noise < _AGREEMENT * probe.fall)
    is_lower = ~has_risen & ((probe.fall > least + tie) | is_foreseen)
    drop = jnp.where(is_lower, jnp.maximum(probe.fall, least), rays.drop)
    is_closed = has_risen | (max_norm(probe.move) < max_norm((aim - x) / model.spacing) / 2)
    is_level = jnp.abs(probe.fall) <= tie + within.eps * within.fall
    has_slope = model.gradient + probe.change != 0
    is_shelf = (jnp.abs(probe.fall) > within.eps**0.5 * within.value) & ~within.has_vanished
    has_faded = jnp.where(((aim != x) & has_slope).any(), is_level, is_shelf)

    # The rim of a plateau is found to within an octave, since the way down may be that narrow.
    near, far = jnp.where(is_closed, near, octaves), jnp.where(is_closed, octaves, far)
    has_ended = (far < jnp.inf) & (~is_axis | (drop >= 0) | (far - near <= 1))
    has_ended |= is_at_end | (is_axis & (aim == x).all())
    has_ended |= octaves > -_LONGEST * math.log2(within.eps)
    following, is_this = plan.needed_from(ray + 1), jnp.arange(_RAYS, dtype=ray.dtype) == ray
    return rays._replace(
        status=jnp.where(has_ended & ((drop >= 0) | (following >= plan.end)), _ENDED, RUNNING),
        evaluations=rays.evaluations + 1,
        ray=jnp.where(has_ended, following, ray),
        bracket=trees.choose(has_ended, (0, jnp.inf), (near, far)),
        lowest=optax.tree.where(is_lower, probe.there.x, rays.lowest),
        drop=drop,
        rim=jnp.where(is_this, far, rays.rim),
        has_risen=rays.has_risen | (is_this & has_risen),
        has_faded=rays.has_faded | (is_this & has_faded),
        had_slope=rays.had_slope | (has_slope & ((aim == x) | _is_flat(model, newton)).all()),
    )


@loops.compiled
def follow(
    objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays, limit: Scalar
) -> Rays:
    rays = loops.until(limit, functools.partial(_advance, objective, model, newton, plan), rays)
    return rays._replace(on_plateau=_on_plateau(model, newton, plan, rays))


def _on_plateau(model: Model, newton: Newton, plan: Plan, rays: Rays) -> jax.Array:
    """The unknowns that f depends on, but that leave it level far out to one side.

    So does one beside a hinge, which is a true minimum. But a hinge has no slope that fades, and on
    its other side f keeps rising.
    """
    # An unknown that was not tried alone has the finding of all together.
    was_alone = (plan.end > _AXES + len(_WAYS)) & (plan.place <= _MOST_ALONE)
    trial = jnp.where(was_alone, plan.place, 0)
    notes = rays.rim, rays.has_risen, rays.has_faded
    rim, risen, faded = (note[_AXES:].reshape(-1, len(_WAYS)) for note in notes)
    # A move that drowns the other terms changes f even if the unknown cancels.
    sides, drowning = rim[:, _UPWARD:], -math.log2(_CANCELLING * model.within.eps)
    matters = (rim[:, :_UPWARD] < jnp.inf).any(1) | (sides < drowning).any(1)
    is_open, is_wide = sides.min(1) == jnp.inf, sides.max(1) >= _WIDEST_BOTTOM
    fades = faded.any(1)[trial] | (plan.slopes != 0)
    is_plateau = matters[trial] & (is_open[trial] | (is_wide[trial] & fades))
    # The rays may all miss a narrow peak. Its slope shows elsewhere but, unlike rounding, ends.
    is_bare = is_wide & ~(risen | faded)[:, _UPWARD:].any(1)
    is_plateau |= is_bare[trial] & rays.had_slope & ~model.within.has_vanished
    # All are on one where f has underflowed, as on data that a classifier separates.
    left = jnp.maximum(max_norm(newton.response), model.within.value / model.within.eps)
    has_underflowed = (left <= model.underflow) & faded[0].any() & risen[0, _TO_ZERO]
    return (plan.place > 0) & (is_plateau | has_underflowed)
