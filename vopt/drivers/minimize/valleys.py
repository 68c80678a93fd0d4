"""Where f shows no curvature along some move, x may lie in a valley of minimisers.

No local test proves that. These are the signs against it: a slope, noise that could hide one, and
a way that has led out along an asymptote.
"""

import math

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees
from vopt._core.protocols import Metric
from vopt.drivers.minimize.descent import STUCK, Search
from vopt.drivers.minimize.model import Model
from vopt.drivers.minimize.newton import CONCAVE, UNSOLVED, Newton
from vopt.drivers.minimize.objectives import Point
from vopt.drivers.minimize.plans import NOISE, Plan
from vopt.drivers.minimize.tolerance import FIRST_DIGITS, KEPT_DIGITS

_MOST_ORDER = 8  # of a minimum, as x⁴ has order 4
_MOST_NOISE = 1e-5  # as a share of f, that a valley may have beyond a misfit's own
_EXCESS = 8  # the factor by which a scale of f may exceed what its curvature shows
_RUN_UP = 256  # the factor by which the search may have raised the squares that cancel in f
_STEEP = 0.01  # the share of f that a slope would gain over the size of x
_ALIGNED = 0.9  # as a cosine
_FAR = 1 / 8  # in sizes of an unknown


def _is_level(model: Model, newton: Newton, plan: Plan) -> jax.Array:
    """A valley that slopes may curve away from every ray, and only the search can follow it."""
    within, descent = model.within, jnp.abs(jnp.sum(model.gradient * newton.step))
    is_sloping = descent > within.eps**KEPT_DIGITS * within.value * model.in_sizes(newton.step)
    is_open = (newton.status == CONCAVE) | plan.follows_newton
    return ((newton.status != UNSOLVED) & ~(is_open & is_sloping)) | within.has_vanished


def _is_immobile(model: Model, newton: Newton, metric: Metric | None) -> jax.Array:
    """Whether f has a slope that the search is unable to follow, so that its rest says nothing."""
    if metric is not None:
        # For such an unknown it has underflowed, or is wrong because the true one would have.
        least = jnp.minimum(metric.diagonal(), model.spacing * (model.spacing / newton.response))
        return (~(least >= jnp.finfo(least.dtype).tiny) & (model.gradient != 0)).any()
    # All unknowns share one step, and the stiffest may have rounded it away.
    within, move = model.within, newton.last[0]
    gain = jnp.abs(jnp.sum(model.gradient * move)) / model.in_sizes(move)
    return (newton.status == CONCAVE) & (gain > _STEEP * within.value) & ~within.has_vanished


def _is_hazy(model: Model, newton: Newton) -> jax.Array:
    """Whether f has lost more digits than a misfit does by its fall, which may hide a slope.

    An f that has fallen to mere rounding has no further to go. Without a metric no step counts as
    short, so this would put every minimum in doubt.
    """
    within, value = model.within, model.within.value
    terms, shown = model.terms(newton.response), model.shown_terms(newton.response)
    # As shares of f. A sum of squares has as many roundings as the root of its terms over it.
    eps, noise = within.eps, newton.noise / value
    loss = jnp.sqrt(1 + shown / value)
    excused = jnp.minimum(eps**KEPT_DIGITS * loss + NOISE * eps * within.fall / value, _MOST_NOISE)
    # Differences may miss the noise. So the rounding of the terms counts too if the start was far,
    # where the fall would excuse anything, or if the search has made them by running far.
    is_suspect = (within.fall > _EXCESS * terms) | (terms > _RUN_UP * shown)
    least = jnp.where(is_suspect, eps * jnp.sqrt(terms / value), 0)
    is_hazy = (noise > NOISE * eps * loss + excused) | (least > _EXCESS * _MOST_NOISE)
    is_rounding = ~(NOISE**2 * jnp.fmax(noise, least) < 1) & (value <= eps**0.5 * within.fall)
    return is_hazy & ~is_rounding & within.has_metric


def is_at_bottom(search: Search, model: Model, newton: Newton, plan: Plan) -> jax.Array:
    """Whether f has no slope, or none by which the search could gain, and would have shown one."""
    is_level = _is_level(model, newton, plan) | (search.status == STUCK)
    return is_level & ~_is_immobile(model, newton, search.metric) & ~_is_hazy(model, newton)


def on_asymptote(model: Model, newton: Newton, approach: Point) -> jax.Array:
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


def has_run_off(model: Model, newton: Newton) -> jax.Array:
    """The unknowns that have grown by most of their digits, along a valley and not across it.

    Only a slope drives a search along a valley, so this one is level only to rounding. It shows
    as a move without curvature, or as the part of the arbitrary start that was not undone.
    """
    within = model.within
    growth = jnp.log(within.size / jnp.where(within.start != 0, abs(within.start), 1))
    cosine = optax.losses.cosine_similarity(growth, newton.growth(model))
    is_along = ((newton.status == CONCAVE) | newton.has_start_left) & (abs(cosine) > _ALIGNED)
    return is_along & (growth > -KEPT_DIGITS * math.log(within.eps)) & ~within.has_vanished
