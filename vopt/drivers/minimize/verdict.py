"""What Newton's equation and the rays say of a point. The manual has the argument."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops, valleys
from vopt.drivers.minimize.descent import AT_REST, STUCK, Search
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import RADIUS, Model
from vopt.drivers.minimize.newton import SHORT, TOO_WIDE, Newton
from vopt.drivers.minimize.plans import NOISE, Plan
from vopt.drivers.minimize.rays import Rays
from vopt.drivers.minimize.tolerance import KEPT_DIGITS

NOT_ASKED, MINIMUM, PLATEAU, UNPROVEN, WAY_DOWN = np.arange(5, dtype=np.int32)

_SMOOTH = 4  # over a spacing from a smooth minimum, the gradient changes by this times its size
_MOST_NARROWINGS = 8
_REFINEMENT, _MOST_REFINEMENTS = 8, 2  # the factor on all spacings after a rough solve; how often
_ASTRAY = 0.01  # the share of f by which a point left behind must be lower to go back to it
_LEAP, _LEAP_WITHOUT_METRIC = 1024, 1 / 8  # in sizes of an unknown; a move worth a fresh start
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
    is_afresh: jax.Array  # whether the optimiser's state is of no use from there
    refuting: jax.Array  # a value of f that is clearly lower than at x
    elsewhere: PyTree  # as `Findings` has it
    flat_unknown: jax.Array  # the one that lies on a plateau, or −1


@loops.compiled
def begin(search: Search) -> Verdict:
    is_asked = (search.status == AT_REST) | (search.status == STUCK)
    status = jnp.where(is_asked & ~search.has_minimum(), RUNNING, NOT_ASKED)
    zero, no, rank = jnp.int32(0), jnp.asarray(False), search.point.rank
    reach, elsewhere = search.findings.most_reach, search.findings.elsewhere
    found = search.x, no, rank, elsewhere, zero - 1
    return Verdict(status, zero, no, no, jnp.zeros_like(reach, bool), zero, reach, *found)


def _is_smooth(model: Model, newton: Newton) -> jax.Array:
    """At a kink the gradient jumps by about its own size, and at an edge it is not finite."""
    tolerances, response = model.within.tol / model.within.eps**0.5, max_norm(newton.response)
    return (_SMOOTH * max_norm(model.gradient) <= tolerances * response) & (response < jnp.inf)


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
    return (model.is_free & (model.gradient == 0)).any() | search.has_dense_metric


def _refuting(model: Model, newton: Newton) -> jax.Array:
    """A value lower than noise explains, or the tolerance with the curvature that is seen here."""
    within, rank = model.within, model.point.rank
    rise = max_norm(model.rise(newton.response, jnp.minimum(within.size, within.unit)))
    scale = within.value + jnp.minimum(rise, within.least_scale)
    share = (RADIUS * within.tol) ** 2 + within.eps**KEPT_DIGITS
    return rank - (share * scale + NOISE * newton.noise + within.blur).astype(rank.dtype)


def _narrowed(
    search: Search, verdict: Verdict, model: Model, newton: Newton, rays: Rays
) -> tuple[jax.Array, jax.Array]:
    """Whether the solve calls for narrower spacings, and the most reach of each unknown."""
    is_too_wide = newton.status == TOO_WIDE
    reach = jnp.where(is_too_wide, model.narrowed(newton.response), jnp.inf)
    # Terms of higher order may have kept a short solve from being firm, and they fade with the
    # spacing. Only a dense metric makes another solve cheap.
    is_rough = (newton.status == SHORT) & ~newton.is_firm & search.has_dense_metric
    is_rough &= (rays.drop < 0) & (verdict.narrowings < _MOST_REFINEMENTS)
    reach = jnp.where(is_rough, model.within.unit / _REFINEMENT, reach)
    return is_too_wide | is_rough, jnp.minimum(verdict.most_reach, reach)


def _kicked(model: Model) -> jax.Array:
    within = model.within
    return model.x + max(_KICK, within.eps**_KICK_POWER) * within.unit * model.arbitrary


def _is_unfamiliar(model: Model, onward: jax.Array) -> jax.Array:
    """Whether the optimiser's state is of no use at a lower point."""
    within = model.within
    leap = _LEAP if within.has_metric else _LEAP_WITHOUT_METRIC
    is_far = (jnp.abs(onward - model.x) > leap * model.extent).any()
    # So far down, the old metric would move a settled unknown by a rounding, which outweighs f.
    is_deep = (within.value < within.eps**2 * within.scale) & within.has_metric
    return is_far | is_deep


@loops.compiled
def conclude(
    search: Search, verdict: Verdict, model: Model, newton: Newton, plan: Plan, rays: Rays
) -> Verdict:
    is_settled = (newton.status == SHORT) | valleys.is_at_bottom(search, model, newton, plan)
    has_run_off = valleys.has_run_off(model, newton) | (newton.is_from_zero & verdict.has_run_off)
    is_flat = rays.on_plateau | has_run_off
    is_flat |= is_settled & valleys.on_asymptote(model, newton, search.history.approach)
    narrows, most_reach = _narrowed(search, verdict, model, newton, rays)
    is_lowest = _is_lowest(model, newton, search, model.within.eps**0.5)
    has_strayed = ~_is_lowest(model, newton, search, _ASTRAY)
    is_strict = newton.is_strict | (newton.is_from_zero & verdict.is_strict)
    status = loops.first_that_holds(
        (narrows, jnp.where(verdict.narrowings < _MOST_NARROWINGS, RUNNING, UNPROVEN)),
        (has_strayed | (rays.drop >= 0), WAY_DOWN),
        (~newton.is_last(model), RUNNING),
        (is_flat.any(), PLATEAU),
        (is_settled & is_lowest & _is_smooth(model, newton), MINIMUM),
        otherwise=UNPROVEN,
    )

    kicks = (status == MINIMUM) & ~is_strict & _is_worth_a_kick(model, search)
    lowest = trees.choose(has_strayed, search.history.best.x, rays.lowest)
    onward = jnp.where(kicks, _kicked(model), trees.as_vector(lowest))
    # Only the solve before the one from 0 shows a valley, and so the lower points along it.
    elsewhere, fall = rays.elsewhere
    keeps = newton.is_from_zero & (fall == 0)
    places = jnp.where(is_flat, jnp.arange(is_flat.size, dtype=jnp.int32), is_flat.size)
    return Verdict(
        status=status,
        evaluations=verdict.evaluations + newton.evaluations + rays.evaluations,
        is_from_zero=~narrows,
        is_strict=is_strict,
        has_run_off=has_run_off,
        narrowings=verdict.narrowings + narrows,
        most_reach=most_reach,
        onward=trees.ravel(model.point.x)[1](onward),
        is_afresh=kicks | has_strayed | ((status == WAY_DOWN) & _is_unfamiliar(model, onward)),
        refuting=_refuting(model, newton),
        elsewhere=jax.tree.map(lambda old: jnp.where(keeps, old, elsewhere), verdict.elsewhere),
        flat_unknown=jnp.where(status == PLATEAU, places.min(initial=is_flat.size), -1),
    )
