"""The rays from x that may lead down, along each of which f is followed until it rises.

They are numbered. One goes against the slopes that do not turn, and one along Newton's step. A few
single points lie along a valley. The rest are the ways of `trials`: every trial towards 0, then
every one back to the start, and so on.
"""

import dataclasses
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
from vopt.drivers.minimize import loops, trials
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import RADIUS, Model, Probe
from vopt.drivers.minimize.newton import BLURRED, CONCAVE, SHORT, TOO_WIDE, Newton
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


class Plan(NamedTuple):
    slopes: jax.Array  # the direction of the first ray, or 0 if it is not needed
    follows_newton: jax.Array
    follows_valley: jax.Array
    place: jax.Array  # of each unknown among those to try at other sizes, from 1; or else 0
    trials: jax.Array  # how many there are

    def needed_from(self, ray: Scalar) -> jax.Array:
        ray = jnp.where((ray == _NEWTON) & ~self.follows_newton, _VALLEY, ray)
        return jnp.where((ray == _VALLEY) & ~self.follows_valley, _TRIALS, ray)

    def way_and_trial(self, ray: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.divmod(ray - _TRIALS, self.trials.clip(1))

    def has(self, ray: jax.Array) -> jax.Array:
        return ray < _TRIALS + trials.WAYS * self.trials


class Rays(NamedTuple):
    status: jax.Array
    evaluations: jax.Array
    ray: jax.Array
    bracket: tuple[jax.Array, jax.Array]  # in octaves along it: where f has not yet risen, and has
    lowest: PyTree
    drop: jax.Array  # of f there, or −1 if no point was lower than x
    signs: trials.Signs
    on_plateau: jax.Array  # for each unknown, by those signs


@loops.compiled
def begin(model: Model, newton: Newton) -> tuple[Plan, Rays]:
    gradient, place = model.gradient, trials.places(model, newton)
    # These slopes do not turn within the radius, whatever the metric says.
    is_sloping = jnp.abs(gradient) > jnp.maximum(model.radius, RADIUS) * newton.response
    slopes = jnp.where(model.is_free & is_sloping, -jnp.sign(gradient), 0)

    descent = -jnp.sum(gradient * newton.step)
    # The radius widens the tolerance, but not what is allowed for rounding.
    widened = dataclasses.replace(model.within, tol=RADIUS * model.within.tol)
    is_long = widened.excess(newton.step * model.spacing, descent / 2) > 1
    is_long &= (newton.status != BLURRED) | newton.is_from_zero
    curves_down = (newton.status == CONCAVE) & (jnp.sum(newton.step * newton.residual) < 0)
    # What a solve has not undone of its arbitrary start lies along a valley.
    has_valley = ~newton.is_from_zero & (newton.status != SHORT)
    has_valley &= jnp.isfinite(newton.growth(model)).all()
    plan = Plan(slopes, curves_down | is_long, has_valley, place, trials.count(place))

    first = plan.needed_from(jnp.where(slopes.any(), _SLOPES, _NEWTON))
    zero = jnp.zeros((), gradient.dtype)
    return plan, Rays(
        status=jnp.where(plan.has(first) & (newton.status != TOO_WIDE), RUNNING, _ENDED),
        evaluations=jnp.int32(0),
        ray=first,
        bracket=(zero, zero + jnp.inf),
        lowest=model.point.x,
        drop=zero - 1,
        signs=trials.begin(model),
        on_plateau=jnp.zeros_like(place, bool),
    )


def _tie(model: Model, newton: Newton, probe: Probe, is_trial: jax.Array) -> jax.Array:
    """The change of f that may be rounding. Far out, terms that cancel in f are large.

    In a valley the curvature shows their size. For an unknown that cancels by itself only the
    rounding of its slope does.
    """
    eps, value = model.within.eps, model.within.value
    move, response = jnp.abs(probe.move), newton.response
    in_valley = eps * (jnp.sqrt(value * response) + move * response / NOISE)
    most = eps**KEPT_DIGITS * value * model.spacing / model.extent
    by_itself = trials.CANCELLING * jnp.minimum(jnp.abs(model.gradient) + response, most)
    at_x = NOISE * newton.noise + model.within.blur
    return at_x + jnp.sum(move * jnp.where(is_trial, by_itself, in_valley))


def _is_foreseen(
    model: Model, probe: Probe, noise: jax.Array, bend: jax.Array, is_trial: jax.Array
) -> jax.Array:
    """Where values cannot tell, a point is lower if its slope is as foreseen, as noise would hardly
    be. That slope must be enough to show in f over the whole size of x."""
    (here, there), blur = probe.slopes, model.within.blur
    steepest = -jnp.minimum(here, here + bend)
    least = 2 * NOISE * noise * model.in_sizes(probe.move) + blur
    by_slope = (jnp.abs(there - here - bend) < steepest / 2) & (steepest > least)
    # The rounding of a slope can stay the same along an axis, so there the values must agree too.
    # If the fall agrees closely with a steady slope, neither is rounding, however small.
    misfit, turn = jnp.abs(probe.fall + (here + there) / 2), jnp.abs(there - here)
    is_exact = (misfit + blur + noise < _AGREEMENT * probe.fall) & (turn < _STEADY * probe.fall)
    return jnp.where(is_trial, is_exact | (by_slope & (misfit < probe.fall / NOISE)), by_slope)


def _aim(
    model: Model, newton: Newton, plan: Plan, rays: Rays, octaves: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The point so far out on the ray, whether it is its last, and its share of Newton's step."""
    ray, (way, trial) = rays.ray, plan.way_and_trial(rays.ray)
    direction = jnp.where(ray == _SLOPES, plan.slopes, newton.step)
    share = _FIRST_DISTANCE * 2**octaves / max_norm(direction)
    is_newtons = (ray == _NEWTON) & (newton.status != CONCAVE) & (share >= 1)
    share = jnp.where(is_newtons, 1, share)
    along = model.x + model.spacing * (share * direction)
    # A valley tends to keep a product or a ratio, and may lead down only far away.
    scaled = model.x * jnp.asarray(_FACTORS, along.dtype)[ray - _VALLEY] ** newton.growth(model)
    tried = trials.point(model, plan.place, rays.signs, trial, way, octaves, rays.on_plateau.any())
    aim = loops.first_that_holds((ray < _VALLEY, along), (ray < _TRIALS, scaled), otherwise=tried)
    is_last = loops.first_that_holds(
        (ray < _VALLEY, is_newtons),
        (ray < _TRIALS, True),
        otherwise=(way >= trials.FAR_UP) | (aim == model.x).all(),
    )
    is_last |= octaves > -_LONGEST * math.log2(model.within.eps)
    return aim, is_last, jnp.where(ray == _NEWTON, share, 0)


def _advance(objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays) -> Rays:
    x, ray, is_trial = model.x, rays.ray, rays.ray >= _TRIALS

    # Evaluate f ever further out, or in between once it has risen.
    near, far = rays.bracket
    octaves = jnp.where(far < jnp.inf, (near + far) / 2, (near ** (1 / _GROWTH) + 1) ** _GROWTH)
    aim, is_last, share = _aim(model, newton, plan, rays, octaves)
    probe = model.probe(objective, aim)

    # Is f lower there, or higher?
    tie, least = _tie(model, newton, probe, is_trial), rays.drop.clip(0)
    # A proximal map may hide the slope at a far point.
    cancels = is_trial & trials.is_rounding(model, probe, tie) & objective.has_feasible_iterates
    tie = jnp.where(cancels, jnp.inf, tie)
    is_scaled = (ray >= _VALLEY) & ~is_trial
    tie += jnp.where(is_scaled, _CLEAR_GAIN * model.within.value, 0)
    # Where an exponential overflows, f may be as level as before and only its gradient NaN.
    has_risen = ~(probe.fall >= least - tie) | (~probe.there.is_finite & (probe.fall > tie))
    bend = jnp.where(share > 0, share * jnp.sum(probe.move * (newton.residual - model.gradient)), 0)
    is_foreseen = _is_foreseen(model, probe, newton.noise, bend, is_trial) & ~is_scaled
    is_lower = ~has_risen & probe.there.is_finite & ((probe.fall > least + tie) | is_foreseen)
    is_closed = has_risen | (max_norm(probe.move) < max_norm((aim - x) / model.spacing) / 2)
    # XLA may round a test anew for each use. If the uses disagreed, a ray could last for ever.
    is_lower, is_closed, cancels = trees.once((is_lower, is_closed, cancels))
    drop = jnp.where(is_lower, jnp.maximum(probe.fall, least), rays.drop)

    # The rim of a plateau is found to within an octave, since the way down may be that narrow.
    near, far = jnp.where(is_closed, near, octaves), jnp.where(is_closed, octaves, far)
    far = jnp.where(cancels, jnp.inf, far)
    is_bracketed = (far < jnp.inf) & (~is_trial | (drop >= 0) | (far - near <= 1))
    has_ended = trees.once(is_last | cancels | is_bracketed)
    seen = trials.Signs(far, has_risen, *trials.read(model, newton, probe, aim != x, tie))
    signs = trials.noted(rays.signs, seen, *plan.way_and_trial(ray))
    following = plan.needed_from(ray + 1)
    return rays._replace(
        status=jnp.where(has_ended & ((drop >= 0) | ~plan.has(following)), _ENDED, RUNNING),
        evaluations=rays.evaluations + 1,
        ray=jnp.where(has_ended, following, ray),
        bracket=trees.choose(has_ended, (0, jnp.inf), (near, far)),
        lowest=optax.tree.where(is_lower, probe.there.x, rays.lowest),
        drop=drop,
        signs=signs,
        on_plateau=trials.on_plateau(model, newton, plan.place, plan.slopes != 0, signs),
    )


@loops.compiled
def follow(
    objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays, limit: Scalar
) -> Rays:
    return loops.until(limit, functools.partial(_advance, objective, model, newton, plan), rays)
