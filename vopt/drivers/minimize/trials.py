"""Unknowns that f seems not to depend on are tried at other sizes, to tell plateaus from valleys.

Trial 0 moves them all together, and each later one moves one alone. A trial follows f four ways
until it rises. Then it looks at one far point on either side, to see whether f keeps rising. Last
it tries the start itself and a ladder of sizes, since a way down may lie behind a rise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops
from vopt.drivers.minimize.model import RADIUS, Model, Probe
from vopt.drivers.minimize.newton import Newton
from vopt.drivers.minimize.tolerance import KEPT_DIGITS, WIDEST

_TO_ZERO, _TO_START, UP, _DOWN, FAR_UP, _FAR_DOWN, _AT_START, _LADDER = range(8)
_RUNGS = 1 / 4, 1 / 16, 1 / 128, 1 / 2048, 1 / 32768, 8  # in sizes of an unknown
WAYS = _LADDER + len(_RUNGS)
MOST_ALONE = 8  # unknowns that are tried one by one
_CANCELLING = 16  # the factor by which rounding in f may exceed that in a slope, over a move
_STRIDE = 64  # and by which it may grow from one point of a ray to the next
_LOST_DIGITS = 0.25  # the share of them by which a factor near 0 has shrunk
_HINGE = 1e-3  # as a share of f, the least rise over its unknown's size that a hinge has
_WIDEST_BOTTOM = 10  # in octaves of an unknown's size, over which f may be level around a minimum


class Signs(NamedTuple):
    """What one point has shown or, in tables by trial and way, what all have."""

    rim: jax.Array  # the octave at which f has risen or a constraint was met
    has_risen: jax.Array  # whether it was the former
    has_faded: jax.Array  # f had a slope but no change, or a change but no slope
    is_excused: jax.Array  # f changed only by the error that the tolerance allows the others
    had_slope: jax.Array  # by unknown: whether it has had one while only flat ones moved


def begin(model: Model) -> Signs:
    never, gradient = jnp.zeros((1 + MOST_ALONE, _AT_START), bool), model.gradient
    return Signs(jnp.full_like(never, jnp.inf, gradient.dtype), never, never, never, gradient != 0)


def is_flat(model: Model, newton: Newton) -> jax.Array:
    """The unknowns over whose whole size f would hardly curve."""
    level = model.within.eps**0.5 * model.within.value + model.underflow
    return model.rise(newton.response, model.largest) <= level


def places(model: Model, newton: Newton, is_open_ended: bool) -> jax.Array:
    """Number the unknowns to try, from 1: the flat ones, those with a slope first.

    None needs it if the arbitrary start was undone. Otherwise rounding may have hidden any of a few
    from the solve or, among many, one whose slope is left as it was. But those are not tried
    where other sizes could make f fail.
    """
    gradient, flat = model.gradient, is_flat(model, newton)
    is_unmoved = jnp.abs(newton.residual - gradient) < jnp.abs(gradient) / 2
    is_hidden = ~flat & (is_unmoved | (gradient.size <= MOST_ALONE)) & (not is_open_ended)
    kinds = jnp.stack([flat & (gradient != 0), flat & (gradient == 0), is_hidden])
    kinds &= (model.is_free & newton.is_from_zero)[None]
    return jnp.where(kinds, jnp.cumsum(kinds, dtype=jnp.int32).reshape(kinds.shape), 0).max(0)


def count(place: jax.Array) -> jax.Array:
    alone = place.max(initial=0).clip(max=MOST_ALONE)
    return jnp.where(alone > 1, alone + 1, alone)


def point(
    model: Model,
    place: jax.Array,
    signs: Signs,
    trial: jax.Array,
    way: jax.Array,
    out: jax.Array,
    has_plateau: jax.Array,
) -> jax.Array:
    """So many octaves out: closer to 0 or to the start, or 2^out − 1 sizes away from x."""
    x, goal = model.x, jnp.where(way == _TO_START, model.within.start, 0)
    rim = signs.rim[trial, way - (FAR_UP - UP)]  # which a far point has to lie beyond
    factor = 2 ** jnp.where((way >= FAR_UP) & (rim < jnp.inf), rim + _WIDEST_BOTTOM, out)
    sizes = jnp.where((way == UP) | (way == FAR_UP), factor - 1, 1 - factor)
    outward = sizes * jnp.abs(model.arbitrary) * model.extent
    rung = jnp.asarray(_RUNGS, x.dtype)[way - _LADDER] * jnp.copysign(model.largest, x)
    # An unknown that has shrunk goes back by its own size at first, and so skips none in between.
    pace = jnp.fmin(jnp.abs(x / (x - goal)), 1).clip(model.within.eps)
    # One that is far too small leaves f level on every ray, so its last rung is where its slope
    # would show in f. Beside a plateau that slope is only the tail of an exponential.
    by_slope = x - model.within.eps**0.5 * model.within.value / model.gradient * model.spacing
    seems_ignored = (signs.rim[trial] == jnp.inf).all() & ~has_plateau
    moved = loops.first_that_holds(
        (way < UP, goal + (x - goal) / (1 + pace * (factor - 1))),
        (way < _AT_START, x + outward),
        (way == _AT_START, model.within.start),
        ((way == WAYS - 1) & seems_ignored & jnp.isfinite(by_slope), by_slope),
        otherwise=rung,
    )
    return jnp.where((place > 0) & ((trial == 0) | (place == trial)), moved, x)


def has_other_starts(unknowns: int, has_metric: bool) -> bool:
    """Without a metric the way back is too long, and one factor hardly suits many unknowns."""
    return has_metric and unknowns <= MOST_ALONE


def is_behind_rise(
    model: Model, newton: Newton, signs: Signs, trial: jax.Array, way: jax.Array, probe: Probe
) -> jax.Array:
    """Whether f has risen nearby on both sides, or curves upward at x by its own Hessian.

    A fall that the slope at x explains, as any of a convex f, lies behind no rise.
    """
    rise = jnp.sum(jnp.where(is_flat(model, newton), 0, newton.response * probe.move * probe.move))
    is_enclosed = (signs.has_risen & (signs.rim < _WIDEST_BOTTOM / 2))[trial, UP:FAR_UP].all()
    has_rise = ((way >= FAR_UP) & is_enclosed) | (rise > WIDEST * probe.fall)
    return has_rise & (probe.fall > 2 * jnp.abs(probe.slopes[0]))


def drift(model: Model, newton: Newton, probe: Probe) -> jax.Array:
    """The rounding in f from an unknown that cancels by itself. Only that of its slope shows it."""
    most = model.within.eps**KEPT_DIGITS * model.within.value * model.spacing / model.extent
    slope = _CANCELLING * jnp.minimum(jnp.abs(model.gradient) + newton.response, most)
    return jnp.sum(jnp.abs(probe.move) * slope)


def is_rounding(model: Model, newton: Newton, probe: Probe, tie: jax.Array) -> jax.Array:
    """Whether f has changed a little with no slope behind that, as by an unknown that cancels."""
    root, change = model.within.eps**0.5, jnp.abs(probe.fall)
    is_little = (tie < change) & (change < _STRIDE * tie + root * model.within.value)
    # Far out the slope is rounding too, and may be as large as the rise.
    has_drifted = (model.in_sizes(probe.move) * root > 1) & (probe.fall < 0)
    has_drifted &= change < _STRIDE * drift(model, newton, probe)
    return is_little & ((jnp.abs(probe.slopes[1]) < change / 2) | has_drifted)


def _is_at_hinge(model: Model, probe: Probe, is_moved: jax.Array) -> jax.Array:
    """There too a slope comes with hardly a change, but it sets in faster than that of a tail.

    Where f is 0 that may underflow, and it is enough that the point lies very close to x.
    """
    within, onset = model.within, model.rise(jnp.abs(probe.change / probe.move), model.extent)
    is_abrupt = (is_moved & (onset > _HINGE * within.value + within.eps * within.fall)).any()
    is_close = model.in_sizes(probe.move) <= RADIUS * within.eps**0.5
    return is_abrupt | (within.has_vanished & is_close)


def read(
    model: Model, newton: Newton, probe: Probe, is_moved: jax.Array, tie: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At one point, the signs `has_faded`, `is_excused` and `had_slope`."""
    within, change, flat = model.within, jnp.abs(probe.fall), is_flat(model, newton)
    has_slope = model.gradient + probe.change != 0
    is_shelf = (change > within.eps**0.5 * within.value) & ~within.has_vanished
    is_level = change <= tie + within.eps**2 * within.fall  # an f that has underflowed has no tie
    is_level &= ~_is_at_hinge(model, probe, is_moved)
    # An f that overflows has no slope either. It is an exponential, which has underflowed at x.
    has_faded = jnp.where((is_moved & has_slope).any() & (change < jnp.inf), is_level, is_shelf)
    # A factor of 0 switches an unknown off, but it is only known to be 0 within its tolerance.
    slack = jnp.sum(jnp.where(is_moved | flat, 0, jnp.abs(probe.change) * model.radius / RADIUS))
    return has_faded, (tie < change) & (change < slack), has_slope & (~is_moved | flat).all()


def noted(signs: Signs, seen: Signs, way: jax.Array, trial: jax.Array) -> Signs:
    """With the signs of one more point. Other rays, the start and the ladder are in no table."""
    rows, columns = jnp.indices(signs.rim.shape, trial.dtype)
    is_this = (rows == trial) & (columns == way)
    return Signs(
        rim=jnp.where(is_this, seen.rim, signs.rim),
        has_risen=signs.has_risen | (is_this & seen.has_risen),
        has_faded=signs.has_faded | (is_this & seen.has_faded),
        is_excused=signs.is_excused | (is_this & seen.is_excused),
        had_slope=signs.had_slope | seen.had_slope,
    )


def on_plateau(
    model: Model, newton: Newton, place: jax.Array, is_sloping: jax.Array, signs: Signs
) -> jax.Array:
    """The unknowns that f depends on, but that leave it level far out to one side.

    So does one beside a hinge, which is a true minimum. But a hinge has no slope that fades, and on
    its other side f keeps rising.
    """
    # An unknown that was not tried alone has the finding of all together.
    trial = jnp.where((count(place) > 1) & (place <= MOST_ALONE), place, 0)
    rim, risen, faded, excused, had_slope = signs
    # A move that drowns the other terms changes f even if the unknown cancels.
    sides, drowning = rim[:, UP:FAR_UP], -math.log2(_CANCELLING * model.within.eps)
    matters = (rim[:, :UP] < jnp.inf).any(1) | (sides < drowning).any(1)
    # A constraint hides how much further f stays level, so up to one a shorter way counts as wide.
    is_wide = (sides >= jnp.where(risen[:, UP:FAR_UP], _WIDEST_BOTTOM, _WIDEST_BOTTOM / 2)).any(1)
    is_open = sides.min(1) == jnp.inf
    returns = risen[:, UP:FAR_UP] & ~risen[:, FAR_UP:]  # to its level, beyond a peak
    fades = (faded.any(1) | returns.any(1))[trial] | is_sloping
    is_plateau = matters[trial] & (is_open[trial] | (is_wide[trial] & fades))
    # The rays may all miss a narrow peak. Its slope shows elsewhere but, unlike rounding, ends.
    is_bare = is_wide & ~(risen | faded)[:, UP:FAR_UP].any(1)
    is_plateau |= is_bare[trial] & had_slope & ~model.within.has_vanished
    # The excuse of a factor near 0 fails if f has also risen without it, at sizes that x has had.
    is_plateau &= (~excused.any(1) | (risen & ~excused)[:, :UP].any(1))[trial]
    # Factors that are all near 0 switch each other off. Each slope then turns within a spacing.
    is_near_zero = model.within.size <= model.within.eps**_LOST_DIGITS * model.extent
    is_plateau &= ~(is_near_zero & (newton.response > jnp.abs(model.gradient)))
    # All are on one where f has underflowed, as on data that a classifier separates.
    left = jnp.maximum(max_norm(newton.response), model.within.value / model.within.eps)
    has_underflowed = (left <= model.underflow) & faded[0].any() & risen[0, _TO_ZERO]
    return (place > 0) & (is_plateau | has_underflowed)
