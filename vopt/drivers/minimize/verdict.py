"""What Newton's equation and the rays say of a point. The manual has the argument."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops
from vopt.drivers.minimize.descent import AT_REST, STUCK, Search
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import RADIUS, Model
from vopt.drivers.minimize.newton import CONCAVE, SHORT, TOO_WIDE, UNSOLVED, Newton
from vopt.drivers.minimize.objectives import Point
from vopt.drivers.minimize.rays import KEPT_DIGITS, NOISE, Plan, Rays
from vopt.drivers.minimize.tolerance import FIRST_DIGITS

NOT_ASKED, MINIMUM, PLATEAU, UNPROVEN, WAY_DOWN = np.arange(5, dtype=np.int32)

_SMOOTH = 4  # over a spacing from a smooth minimum, the gradient changes by this times its size
_MOST_NARROWINGS = 8
_MOST_ORDER = 8  # of a minimum, as x⁴ has order 4
_MOST_NOISE = 1e-5  # as a share of f, that a valley may have beyond a misfit's own
_EXCESS = 8  # the factor by which a scale of f may exceed what its curvature shows
_STEEP = 0.01  # the share of f that a slope would gain over the size of x
_ASTRAY = 0.01  # the share of f by which a point left behind must be lower to go back to it
_ALIGNED = 0.9  # as a cosine
_FAR, _LEAP = 1 / 8, 1024  # in sizes of an unknown
# In units, how far from a minimum that is not strict the search starts again. A longer kick may
# leave the basin. But a saddle must show above rounding, so it is at least a power of eps.
_KICK, _KICK_POWER = 0.02, 1 / 7


class Verdict(NamedTuple):
    status: jax.Array  # RUNNING while it takes another solve
    evaluations: jax.Array
    is_from_zero: jax.Array  # whether that solve is to have no arbitrary start
    is_strict: jax.Array  # whether one has undone such a start
    has_run_off: jax.Array  # the unknowns that have, along a valley that one has shown
    narrowings: jax.Array
    most_reach: jax.Array  # of each unknown whose spacing has proved too wide
    onward: PyTree  # where a way down leads, or a kick from a minimum
    is_afresh: jax.Array  # whether a metric learned here would mislead a search from there
    refuting: jax.Array  # a value of f that is clearly lower than at x
    flat_unknown: jax.Array  # the one that lies on a plateau, or −1


@loops.compiled
def begin(search: Search) -> Verdict:
    is_asked = (search.status == AT_REST) | (search.status == STUCK)
    status = jnp.where(is_asked & ~search.history.has_minimum(), RUNNING, NOT_ASKED)
    zero, no, rank = jnp.int32(0), jnp.asarray(False), search.point.rank
    reach, none = search.most_reach, jnp.zeros_like(search.most_reach, bool)
    return Verdict(status, zero, no, no, none, zero, reach, search.x, no, rank, zero - 1)


def _is_smooth(model: Model, newton: Newton) -> jax.Array:
    """At a kink the gradient jumps by about its own size, and at an edge it is not finite."""
    tolerances, response = model.within.tol / model.within.eps**0.5, max_norm(newton.response)
    return (_SMOOTH * max_norm(model.gradient) <= tolerances * response) & (response < jnp.inf)


def _is_level(model: Model, newton: Newton, plan: Plan) -> jax.Array:
    """A valley that slopes may curve away from every ray, and only the search can follow it."""
    within, descent = model.within, jnp.abs(jnp.sum(model.gradient * newton.step))
    is_sloping = descent > within.eps**KEPT_DIGITS * within.value * model.in_sizes(newton.step)
    is_open = (newton.status == CONCAVE) | plan.follows_newton
    return ((newton.status != UNSOLVED) & ~(is_open & is_sloping)) | within.has_vanished


def _is_too_steep(model: Model, newton: Newton) -> jax.Array:
    """Whether f slopes so along a move without curvature that being stuck is no sign of a valley.

    Without a metric all unknowns share one step, and the stiffest may have rounded it away.
    """
    within, move = model.within, newton.last[0]
    gain = jnp.abs(jnp.sum(model.gradient * move)) / model.in_sizes(move)
    return (newton.status == CONCAVE) & (gain > _STEEP * within.value) & (not within.has_metric)


def _is_hazy(model: Model, newton: Newton) -> jax.Array:
    """Whether f has lost more digits than a misfit does by its fall, which may hide a slope.

    An f that has fallen to mere rounding has no further to go. Without a metric no step counts as
    short, so this would put every minimum in doubt.
    """
    within, value = model.within, model.within.value
    terms = model.terms(newton.response)
    # As shares of f. A sum of squares has as many roundings as the root of its terms over it.
    eps, noise = within.eps, newton.noise / value
    loss = jnp.sqrt(1 + model.shown_terms(newton.response) / value)
    excused = jnp.minimum(eps**KEPT_DIGITS * loss + NOISE * eps * within.fall / value, _MOST_NOISE)
    # From a far start the fall would excuse anything, and differences may miss the noise.
    least = jnp.where(within.fall > _EXCESS * terms, eps * jnp.sqrt(terms / value), 0)
    is_hazy = (noise > NOISE * eps * loss + excused) | (least > _EXCESS * _MOST_NOISE)
    is_rounding = ~(NOISE**2 * jnp.fmax(noise, least) < 1) & (value <= eps**0.5 * within.fall)
    return is_hazy & ~is_rounding & within.has_metric


def _on_asymptote(model: Model, newton: Newton, approach: Point) -> jax.Array:
    """The unknowns that have run far while f gained only its last digits, with no minimum ahead.

    Towards a minimum of order p, the slope promises p times the gain that comes of it. Towards an
    asymptote it promises ever more, or terms cancel as at a condition number above 1/eps. Only a
    method with a metric gets that far.
    """
    within, before = model.within, trees.as_vector(approach.x)
    way, size = model.x - before, jnp.abs(before) + within.floor
    promised = trees.as_vector(approach.grad) * way
    most = _MOST_ORDER * (approach.rank - model.point.rank + NOISE * newton.noise)
    is_endless = (abs(way) > size) & (abs(promised) > most) & (abs(promised.sum()) > most)
    rise = model.rise(newton.response, way)
    cancels = (abs(way) > _FAR * size) & (rise > within.value * within.eps ** (FIRST_DIGITS - 1))
    return (is_endless | cancels) & ~within.has_vanished & within.has_metric


def _has_run_off(model: Model, newton: Newton) -> jax.Array:
    """The unknowns that have grown by most of their digits, along a valley and not across it.

    Only a slope drives a search along a valley, so this one is level only to rounding. It shows
    as a move without curvature, or as the part of the arbitrary start that was not undone.
    """
    within = model.within
    growth = jnp.log(within.size / jnp.where(within.start != 0, abs(within.start), 1))
    rates = newton.step * model.spacing / model.x  # of growth, along the valley
    cosine = optax.losses.cosine_similarity(growth, rates / max_norm(rates))
    is_left = ~newton.is_from_zero & (newton.status != SHORT) & (newton.status != TOO_WIDE)
    is_along = ((newton.status == CONCAVE) | is_left) & (abs(cosine) > _ALIGNED)
    return is_along & (growth > -KEPT_DIGITS * math.log(within.eps)) & ~within.has_vanished


def _is_lowest(model: Model, newton: Newton, search: Search, share: float) -> jax.Array:
    """A line search that trusts slopes over values may have left a lower point behind."""
    within, surplus = model.within, model.point.rank - search.history.lowest
    tie = NOISE * model.rounding(newton.response) + within.blur
    return surplus <= share * (within.value + within.least_scale) + tie


def _is_worth_a_kick(model: Model, search: Search) -> jax.Array:
    """No ray finds every way down from a saddle, but a fresh descent from beside it slides off.

    A search that has come from afar was such a descent, but not for an unknown without any slope,
    as at a symmetric start. And a dense metric may hold curvature that f has long lost.
    """
    metric = search.metric
    return (model.is_free & (model.gradient == 0)).any() | bool(metric and metric.is_dense)


def _refuting(model: Model, newton: Newton) -> jax.Array:
    """A value lower than noise explains, or the tolerance with the curvature that is seen here."""
    within, rank = model.within, model.point.rank
    rise = max_norm(model.rise(newton.response, jnp.minimum(within.size, within.unit)))
    scale = within.value + jnp.minimum(rise, within.least_scale)
    share = (RADIUS * within.tol) ** 2 + within.eps**KEPT_DIGITS
    return rank - (share * scale + NOISE * newton.noise + within.blur).astype(rank.dtype)


@loops.compiled
def conclude(
    search: Search, verdict: Verdict, model: Model, newton: Newton, plan: Plan, rays: Rays
) -> Verdict:
    within = model.within
    is_at_floor = (search.status == STUCK) & ~_is_too_steep(model, newton)
    is_valley = _is_level(model, newton, plan) | is_at_floor
    if search.metric:  # neither search nor solve can move an unknown whose metric has underflowed
        is_valley &= ((search.metric.diagonal() > 0) | (model.gradient == 0)).all()
    is_settled = (newton.status == SHORT) | (is_valley & ~_is_hazy(model, newton))
    has_run_off = _has_run_off(model, newton) | (newton.is_from_zero & verdict.has_run_off)
    is_flat = rays.on_plateau | has_run_off
    is_flat |= is_settled & _on_asymptote(model, newton, search.approach)
    is_too_wide = newton.status == TOO_WIDE
    is_lowest = _is_lowest(model, newton, search, within.eps**0.5)
    has_strayed = ~_is_lowest(model, newton, search, _ASTRAY)
    is_vertex = ~model.is_free.any()
    is_strict = ((newton.status == SHORT) & newton.is_firm) | is_vertex
    is_strict |= newton.is_from_zero & verdict.is_strict
    status = loops.first_that_holds(
        (is_too_wide, jnp.where(verdict.narrowings < _MOST_NARROWINGS, RUNNING, UNPROVEN)),
        (has_strayed | (rays.drop >= 0), WAY_DOWN),
        (~newton.is_last(model), RUNNING),
        (is_flat.any(), PLATEAU),
        (is_settled & is_lowest & _is_smooth(model, newton), MINIMUM),
        otherwise=UNPROVEN,
    )
    reach = jnp.where(is_too_wide, model.narrowed(newton.response), jnp.inf)
    places = jnp.where(is_flat, jnp.arange(is_flat.size, dtype=jnp.int32), is_flat.size)
    kicks = (status == MINIMUM) & ~is_strict & _is_worth_a_kick(model, search)
    beside = model.x + max(_KICK, within.eps**_KICK_POWER) * within.unit * model.arbitrary
    lowest = trees.choose(has_strayed, search.history.best.x, rays.lowest)
    onward = jnp.where(kicks, beside, trees.as_vector(lowest))
    return Verdict(
        status=status,
        evaluations=verdict.evaluations + newton.evaluations + rays.evaluations,
        is_from_zero=~is_too_wide,
        is_strict=is_strict,
        has_run_off=has_run_off,
        narrowings=verdict.narrowings + is_too_wide,
        most_reach=jnp.minimum(verdict.most_reach, reach),
        onward=trees.ravel(model.point.x)[1](onward),
        is_afresh=kicks | has_strayed | (jnp.abs(onward) > _LEAP * model.extent).any(),
        refuting=_refuting(model, newton),
        flat_unknown=jnp.where(status == PLATEAU, places.min(initial=is_flat.size), -1),
    )
