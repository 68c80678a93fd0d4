"""The rays from x that may lead down: where their points lie, and how to read f there.

They are numbered. One goes against the slopes that do not turn, and one along Newton's step. A few
single points lie along a valley. The rest are the ways of `trials`: every trial towards 0, then
every one back to the start, and so on.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import trials
from vopt.drivers.minimize.model import RADIUS, Model, Probe
from vopt.drivers.minimize.newton import BLURRED, CONCAVE, Newton
from vopt.drivers.minimize.tolerance import KEPT_DIGITS, WIDEST

_FACTORS = 1 / 8, 8, 1 / 64, 64, 1 / 1024, 1024  # on the unknown that changes most along a valley
_CLEAR_GAIN = 0.01  # as a share of f, since so far out an unknown that cancels has much rounding
SLOPES, _NEWTON, _VALLEY = np.arange(3, dtype=np.int32)  # the first ray of each kind
TRIALS = _VALLEY + np.int32(len(_FACTORS))

NOISE = 4  # values that differ by fewer roundings of f, or misfits of its slopes, are a tie
_AGREEMENT, _STEADY = 0.01, 0.1  # of a fall with its mean slope, and of the slopes at its two ends
_FIRST_DISTANCE = 2  # in spacings
_ASTRAY = 1 / 8  # in sizes of an unknown, the furthest that a ray may lie beside its valley
_LONGEST = 1.5  # as a power of 1/eps


class Plan(NamedTuple):
    slopes: jax.Array  # the direction of the first ray in spacings, or 0 if it is not needed
    is_sloping: jax.Array  # for each unknown, whether its slope lasts beyond the tolerance
    follows_newton: jax.Array
    growth: jax.Array  # of each unknown along a valley, or 0 if there is none
    place: jax.Array  # of each unknown among those to try at other sizes, from 1; or else 0
    trials: jax.Array  # how many there are

    def needed_from(self, ray: Scalar) -> jax.Array:
        ray = jnp.where((ray == SLOPES) & ~self.slopes.any(), _NEWTON, ray)
        ray = jnp.where((ray == _NEWTON) & ~self.follows_newton, _VALLEY, ray)
        return jnp.where((ray == _VALLEY) & ~self.growth.any(), TRIALS, ray)

    def way_and_trial(self, ray: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.divmod(ray - TRIALS, self.trials.clip(1))

    def has(self, ray: jax.Array) -> jax.Array:
        return ray < TRIALS + trials.WAYS * self.trials


def make(model: Model, newton: Newton, is_open_ended: bool) -> Plan:
    gradient, place = model.gradient, trials.places(model, newton, is_open_ended)
    # These slopes do not turn within the radius, whatever the metric says.
    is_sloping = jnp.abs(gradient) > jnp.maximum(model.radius, RADIUS) * newton.response
    is_sloping &= model.is_free
    # One that is too faint to be rounding may be the tail of a narrow well, and grow fast.
    faint = model.within.eps**2 * model.within.value * model.spacing / model.extent
    # So may that of a tiny unknown, whose spacing can span the well. Its ray begins nearer.
    pace = (WIDEST * model.largest / model.spacing).clip(model.within.eps**_LONGEST, 1)
    is_tail = (jnp.abs(gradient) < faint) | ((pace < 1) & trials.is_flat(model, newton))
    slopes = -jnp.sign(gradient) * jnp.where(is_sloping, 1, pace * (is_tail & (place > 0)))

    descent = -jnp.sum(gradient * newton.step)
    # The radius widens the tolerance, but not what is allowed for rounding.
    widened = dataclasses.replace(model.within, tol=RADIUS * model.within.tol)
    is_long = widened.excess(newton.step * model.spacing, descent / 2) > 1
    is_long &= (newton.status != BLURRED) | newton.is_from_zero
    curves_down = (newton.status == CONCAVE) & (jnp.sum(newton.step * newton.residual) < 0)
    growth = newton.growth(model)
    has_valley = newton.has_start_left & jnp.isfinite(growth).all() & (not is_open_ended)
    growth = jnp.where(has_valley, growth, 0)
    return Plan(slopes, is_sloping, curves_down | is_long, growth, place, trials.count(place))


class Progress(NamedTuple):
    """How far the rays have come."""

    ray: jax.Array
    octaves: jax.Array  # along it
    signs: trials.Signs
    has_plateau: jax.Array  # by those signs


class Reading(NamedTuple):
    """How to take the value of f at a point."""

    tie: jax.Array  # the change of f that may be rounding
    is_foreseen: jax.Array | bool = False  # whether the slopes say that it is lower in any case
    has_turned: jax.Array | bool = False  # or that a minimum lies between it and x
    is_behind_rise: jax.Array | bool = False  # so that a fall is one into another basin
    cancels: jax.Array | bool = False  # whether rounding has taken over, so that the ray ends


class Aim(NamedTuple):
    """The next point, by one kind of ray."""

    x: jax.Array
    is_last: jax.Array | bool
    read: Callable[[Probe], Reading]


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


def _straight(model: Model, newton: Newton, plan: Plan, at: Progress) -> Aim:
    """Against the slopes, or along Newton's step, which has an end if f curves upward."""
    is_newtons = at.ray == _NEWTON
    direction = jnp.where(is_newtons, newton.step, plan.slopes)
    share = _FIRST_DISTANCE * 2**at.octaves / jnp.where(is_newtons, max_norm(direction), 1)
    # The direction errs by √eps. Any further out, a tie would excuse leaving the valley, even for
    # another basin, or for a place where a solver in f never ends.
    curved = jnp.where(trials.is_flat(model, newton), 0, direction)
    end = _ASTRAY / model.within.eps**0.5 / model.in_sizes(curved)
    has_end = is_newtons & (newton.status != CONCAVE)
    end = jnp.where(has_end, end.clip(max=1), end)
    is_last, share = share >= end, jnp.fmin(share, end)

    def read(probe: Probe) -> Reading:
        bend = share * jnp.sum(probe.move * (newton.residual - model.gradient))
        is_foreseen = _has_foreseen_slope(model, newton, probe, jnp.where(is_newtons, bend, 0))
        # Beyond a narrow well f is level again, and only the end of its slope tells of it. Beyond
        # a hinge it is level too, which at the end of Newton's step would pass for its forecast.
        here, there = probe.slopes
        is_level = jnp.abs(there) < -(model.within.eps**KEPT_DIGITS) * here
        has_turned = jnp.where(is_newtons, has_end & is_level, there >= 0)
        return Reading(_tie_in_valley(model, newton, probe), is_foreseen, has_turned)

    is_last |= share * max_norm(direction) > _FIRST_DISTANCE * model.within.eps**-_LONGEST
    return Aim(model.x + model.spacing * (share * direction), is_last, read)


def _scaled(model: Model, newton: Newton, plan: Plan, at: Progress) -> Aim:
    """A valley tends to keep a product or a ratio, and may lead down only far away.

    These points may miss it and land in another basin, so if possible they are only other starts.
    """
    is_only_a_start = trials.has_other_starts(model.x.size, model.within.has_metric)

    def read(probe: Probe) -> Reading:
        tie = _tie_in_valley(model, newton, probe) + _CLEAR_GAIN * model.within.value
        return Reading(tie, is_behind_rise=is_only_a_start)

    factor = jnp.asarray(_FACTORS, model.x.dtype)[at.ray - _VALLEY]
    return Aim(model.x * factor**plan.growth, True, read)


def _tried(model: Model, newton: Newton, plan: Plan, at: Progress) -> Aim:
    """Unknowns that f seems not to depend on, at other sizes."""
    within, (way, trial) = model.within, plan.way_and_trial(at.ray)

    def read(probe: Probe) -> Reading:
        tie = _tie_at_x(model, newton) + trials.drift(model, newton, probe)
        # That rounding can stay the same along an axis, so here the values must agree too.
        (here, there), fall = probe.slopes, probe.fall
        misfit, turn = jnp.abs(fall + (here + there) / 2), jnp.abs(there - here)
        is_foreseen = _has_foreseen_slope(model, newton, probe, 0) & (misfit < fall / NOISE)
        # If the fall agrees closely with a steady slope, neither is rounding, however small.
        is_exact = misfit + within.blur + newton.noise < _AGREEMENT * fall
        is_foreseen |= is_exact & (turn < _STEADY * fall)
        is_behind_rise = trials.is_behind_rise(model, newton, at.signs, trial, way, probe)
        cancels = trials.is_rounding(model, newton, probe, tie)
        return Reading(tie, is_foreseen, is_behind_rise=is_behind_rise, cancels=cancels)

    x = trials.point(model, plan.place, at.signs, trial, way, at.octaves, at.has_plateau)
    # An unknown that starts at 10⁻³⁰ has to get as far as one that starts at 0.
    out = jnp.where(way >= trials.UP, jnp.fmin(2**at.octaves, max_norm(x - model.x)), 2**at.octaves)
    is_last = (out > within.eps**-_LONGEST) | (way >= trials.FAR_UP) | (x == model.x).all()
    return Aim(x, is_last, read)


def aim(model: Model, newton: Newton, plan: Plan, at: Progress) -> Aim:
    def of_this_kind(straight: PyTree, scaled: PyTree, tried: PyTree) -> PyTree:
        later = trees.choose(at.ray < TRIALS, scaled, tried)
        return trees.choose(at.ray < _VALLEY, straight, later)

    kinds = [kind(model, newton, plan, at) for kind in (_straight, _scaled, _tried)]
    x, is_last = of_this_kind(*((kind.x, kind.is_last) for kind in kinds))
    return Aim(x, is_last, lambda probe: of_this_kind(*(kind.read(probe) for kind in kinds)))
