"""Whether a point at rest is a minimiser, from the gradients around it.

An inspection takes one evaluation at a time, in up to three stages. It checks that the slope turns
upward within the tolerance, builds a quadratic model, and confirms any way down that this suggests.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.protocols import Metric
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm, pseudo_random
from vopt.drivers.minimize import curvature
from vopt.drivers.minimize.landscapes import Free

# The stages, and then the outcomes. A way down has to be confirmed at several points in a row.
_CONFIRMATIONS = 2
SLOPE, MODEL, CONFIRMATION = np.arange(3, dtype=np.int32)
IDLE, MINIMUM, NO_MINIMUM, WAY_DOWN = CONFIRMATION + _CONFIRMATIONS + np.arange(4, dtype=np.int32)

# Past a smooth minimum the slope is this many times steeper than next to it. Past a kink it is not.
STEEPER = 10
_ROUNDINGS = 8  # of f, that a slope has to make up over a whole unit
_NEWTON_RADIUS = 8  # in tolerances, the longest Newton step that passes
# The model may take some evaluations, and one more for every so many steps of the search.
_FULL_BUDGET, _SHORT_BUDGET = (24, 2), (3, 8)
# All directions are explored if so many rounds of `Metric.unexplored` leave so little of a vector.
_POWER, _UNEXPLORED = 32, 1e-3


class Site(NamedTuple):
    """A point to inspect, and what the search knows of it."""

    x: PyTree
    value: jax.Array
    grad: PyTree
    units: jax.Array
    metric: Metric | None
    steps: jax.Array
    recent_gradient: jax.Array  # its size at the start of the last round
    is_lowest: jax.Array
    tol: jax.Array
    eps: float


class Inspection(NamedTuple):
    stage: jax.Array
    model: curvature.Model
    last_point: PyTree  # that it evaluated, which is on the way down if it has found one

    @property
    def is_on(self) -> jax.Array:
        return self.stage < IDLE


def _budget(site: Site, is_free: jax.Array, arbitrary: jax.Array) -> jax.Array:
    """Few evaluations if a metric has explored all directions, as a saddle hides in none then."""
    full, short = (least + site.steps // every for least, every in (_FULL_BUDGET, _SHORT_BUDGET))
    metric = site.metric
    if metric is None or not metric.is_dense:
        return full
    widths = jnp.sqrt(metric.diagonal())
    left = jax.lax.fori_loop(
        0, _POWER, lambda _, v: jnp.where(is_free, metric.unexplored(v), 0), widths * arbitrary
    )
    return jnp.where(max_norm(left / widths) < _UNEXPLORED, short, full)


def _turns_upward(
    site: Site, slope_here: jax.Array, slope: jax.Array, size: jax.Array
) -> jax.Array:
    """From the slopes at x and a distance `tol` downhill, where the gradient has the given size."""
    limits = jnp.finfo(slope.dtype)
    # A gradient that is on its way to underflow, as that of e^−x is, only looks level.
    was_tiny = (site.recent_gradient > 0) & (site.recent_gradient < limits.tiny**0.5)
    underflows = was_tiny & (size < limits.tiny / limits.eps)
    return ((slope > -STEEPER * slope_here) | ((slope == 0) & site.is_lowest)) & ~underflows


def _preconditioner(site: Site, is_free: jax.Array) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The metric at first. If that settles nothing it may be at fault, and its diagonal goes on."""
    metric, (least, every) = site.metric, _SHORT_BUDGET
    if metric is None:
        return lambda residual, _: residual
    diagonal = metric.diagonal()

    def precondition(residual: jax.Array, evaluations: jax.Array) -> jax.Array:
        is_early, gradient = evaluations < least + site.steps // every, residual / site.units
        move = jnp.where(is_early, metric.times(gradient), diagonal * gradient) / site.units
        return jnp.where(is_free, move / max_norm(move), 0)

    return precondition


def inspector(landscape: Free, site: Site) -> Callable[[Inspection], Inspection]:
    """The function that takes an inspection of this site one evaluation further."""
    (vector, unravel), units = trees.ravel(site.x), site.units
    spacing, tolerance = site.eps**0.5 * units, site.tol / site.eps**0.5

    def scaled(gradient: PyTree) -> jax.Array:
        return trees.as_vector(gradient) * units

    # Each inspection starts in another direction, so that the same noise cannot mislead it twice.
    arbitrary = pseudo_random(vector, site.steps)
    free_move, smooth_uphill = landscape.around(site.x, site.grad, unravel(spacing * arbitrary))
    start = trees.as_vector(free_move) / units
    budget = jnp.where(max_norm(start) > 0, _budget(site, start != 0, arbitrary), 0)
    around = curvature.Neighbourhood(
        scaled(smooth_uphill(site.x, site.grad)),
        _preconditioner(site, start != 0),
        _NEWTON_RADIUS * tolerance,
        _ROUNDINGS * site.eps * jnp.abs(site.value).astype(vector.dtype),
        site.eps,
    )
    here = scaled(landscape.uphill(site.x, site.grad))
    # Where nothing is downhill, any direction may show up a maximum.
    downhill = jnp.where(max_norm(here) > 0, -here / max_norm(here), arbitrary)

    def advance(inspection: Inspection) -> Inspection:
        stage, model, _ = inspection
        to_confirm = (IDLE - stage).astype(vector.dtype)
        way_down = curvature.way_down(around, model) * (1 + 1 / to_confirm) / 2
        offset = jnp.where(
            stage == MODEL,
            model.direction / max_norm(model.direction),
            jnp.where(stage == SLOPE, tolerance * downhill, way_down),
        )
        aim = unravel(vector + spacing * offset)
        near = landscape.feasible(aim)
        grad = landscape.evaluate(near)[1]
        asked, move = ((trees.as_vector(point) - vector) / spacing for point in (aim, near))
        there, smooth_there = (
            scaled(landscape.uphill(near, grad)),
            scaled(smooth_uphill(near, grad)),
        )

        # A constraint that stops more than half of the move is itself a minimum's far side.
        slope = jnp.where(max_norm(move) < max_norm(asked) / 2, 0, jnp.sum(there * downhill))
        turns_upward = _turns_upward(site, jnp.sum(here * downhill), slope, max_norm(there))
        is_confirmed = curvature.is_confirmed(around, model, move, smooth_there)
        refined = curvature.refine(around, model, move, smooth_there)
        model = optax.tree.where(stage == MODEL, refined, model)
        model = optax.tree.where(stage == SLOPE, curvature.begin(around.gradient, start), model)

        # A slope that does not turn upward is a way down too, if it was level at x.
        is_maximum = (max_norm(here) == 0) & (slope < 0)
        goes_on = (model.evaluations < budget) & curvature.is_undecided(around, model)
        after_model = jnp.where(curvature.suggests_way_down(around, model), CONFIRMATION, MINIMUM)
        following = jnp.where(goes_on, MODEL, after_model)
        refused = jnp.where(is_maximum, WAY_DOWN, NO_MINIMUM)
        following = jnp.where((stage == SLOPE) & ~turns_upward, refused, following)
        verdict = jnp.where(is_confirmed, jnp.where(to_confirm > 1, stage + 1, WAY_DOWN), MINIMUM)
        return Inspection(jnp.where(stage >= CONFIRMATION, verdict, following), model, near)

    return advance
