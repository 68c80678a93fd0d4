"""Whether a point at rest is a minimiser, from the gradients around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm, pseudo_random
from vopt.drivers.minimize import curvature, stopping
from vopt.drivers.minimize.landscapes import Free

# Past a smooth minimum the slope is this many times steeper than next to it. Past a kink it is not.
_STEEPER = 10
_NEWTON_RADIUS = 8  # in tolerances, the longest Newton step that passes
# A step of conjugate gradients does the work of two steps of the search. So this budget is enough
# to cover the ground of the whole search again.
_LEAST_EVALUATIONS, _STEPS_PER_EVALUATION = 16, 2


class Site(NamedTuple):
    """A point to inspect, and the scales to judge it by."""

    x: PyTree
    grad: PyTree
    x0: PyTree
    tol: jax.Array
    eps: float


def probe(
    land: Free, site: Site, uphill: PyTree, recent_gradient: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether f curves up at the distance `tol` downhill from x, and whether it is level there.

    It is neither if the gradient, recently of the given size, is underflowing as that of e^−x does.
    """
    (vector, unravel), units = trees.ravel(site.x), stopping.units(site.x, site.x0)
    here = trees.ravel(uphill)[0] * units
    # Where nothing is downhill, any direction may show up a maximum.
    downhill = jnp.where(max_norm(here) > 0, -here / max_norm(here), pseudo_random(vector))
    aim = unravel(vector + site.tol * units * downhill)
    near = land.feasible(aim)
    there = trees.ravel(land.uphill(near, land.evaluate(near)[1]))[0] * units
    # A constraint that stops more than half of this move is itself a minimum's far side.
    asked, allowed = (stopping.distance(y, site.x, site.x0) for y in (aim, near))
    slope = jnp.where(allowed < asked / 2, 0, jnp.sum(there * downhill))
    limits = jnp.finfo(there.dtype)
    was_tiny = (recent_gradient > 0) & (recent_gradient < limits.tiny**0.5)
    underflows = was_tiny & (max_norm(there) < limits.tiny / limits.eps)
    return (slope > -_STEEPER * jnp.sum(here * downhill)) & ~underflows, (slope == 0) & ~underflows


class Search(NamedTuple):
    """A search for a way down, after some of its evaluations."""

    model: curvature.Model
    is_over: jax.Array
    found: jax.Array
    evaluations: jax.Array  # in the last stretch


def look_for_way_down(
    land: Free, site: Site, model: curvature.Model, steps: jax.Array, allowance: jax.Array
) -> Search:
    """Go on finding out whether x is a saddle or far from the minimum.

    It pauses after `allowance` evaluations. A model that has had no evaluation is begun afresh.
    """
    (vector, unravel), units = trees.ravel(site.x), stopping.units(site.x, site.x0)
    spacing = site.eps**0.5 * units
    # Each search starts in another direction, so that the same noise cannot mislead it twice.
    move, uphill = land.around(site.x, site.grad, unravel(spacing * pseudo_random(vector, steps)))

    def evaluate(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        near = land.feasible(unravel(vector + spacing * offset))
        there = uphill(near, land.evaluate(near)[1])
        return (trees.ravel(near)[0] - vector) / spacing, trees.ravel(there)[0] * units

    here, start = trees.ravel(uphill(site.x, site.grad))[0] * units, trees.ravel(move)[0] / units
    radius = _NEWTON_RADIUS * site.tol / site.eps**0.5
    around = curvature.Neighbourhood(evaluate, here, radius, site.eps)
    budget = jnp.where(max_norm(start) > 0, _LEAST_EVALUATIONS + steps // _STEPS_PER_EVALUATION, 0)

    def is_open(model: curvature.Model) -> jax.Array:
        return (model.evaluations < budget) & curvature.is_undecided(around, model)

    before = model.evaluations
    model = jax.lax.while_loop(
        lambda model: is_open(model) & (model.evaluations - before < allowance),
        lambda model: curvature.refine(around, model),
        optax.tree.where(before == 0, curvature.begin(here, start), model),
    )
    found, confirming = curvature.shows_way_down(around, model, ~is_open(model))
    return Search(model, ~is_open(model), found, model.evaluations - before + confirming)
