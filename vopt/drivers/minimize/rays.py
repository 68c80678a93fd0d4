"""f is followed along each ray of a plan until it rises, or one of them has led down."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops, plans, trials
from vopt.drivers.minimize.loops import ENDED, RUNNING
from vopt.drivers.minimize.model import Model
from vopt.drivers.minimize.newton import TOO_WIDE, Newton
from vopt.drivers.minimize.objectives import Free
from vopt.drivers.minimize.plans import SLOPES, TRIALS, Plan, Progress

_GROWTH = 1.6  # the j-th point on a ray lies j^1.6 octaves out
# In octaves, how narrow a way down may be: where a slope ends, at the rim of a plateau, and between
# two plateaus, as when a step has to be moved onto its data.
_WELL, _RIM, _GAP = 1 / 8, 1.0, 2.0**-10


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
    elsewhere: tuple[jax.Array, jax.Array]  # the lowest point behind a rise, and the fall to it
    signs: trials.Signs
    on_plateau: jax.Array  # for each unknown, by those signs


@loops.compiled
def begin(model: Model, newton: Newton, *, is_open_ended: bool) -> tuple[Plan, Rays]:
    plan = plans.make(model, newton, is_open_ended)
    first, zero = plan.needed_from(SLOPES), jnp.zeros((), model.gradient.dtype)
    return plan, Rays(
        status=jnp.where(plan.has(first) & (newton.status != TOO_WIDE), RUNNING, ENDED),
        evaluations=jnp.int32(0),
        ray=first,
        bracket=Bracket(*(zero + end for end in _OPEN)),
        lowest=model.point.x,
        drop=zero - 1,
        elsewhere=(jnp.full_like(model.x, jnp.inf), zero),
        signs=trials.begin(model),
        on_plateau=jnp.zeros_like(plan.place, bool),
    )


def _advance(objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays) -> Rays:
    x, ray = model.x, rays.ray

    # Evaluate f ever further out, or in between once it has risen.
    near, far, narrowest = rays.bracket
    octaves = jnp.where(far < jnp.inf, (near + far) / 2, (near ** (1 / _GROWTH) + 1) ** _GROWTH)
    progress = Progress(ray, octaves, rays.signs, rays.on_plateau.any())
    aim, is_last, read = plans.aim(model, newton, plan, progress)
    probe = model.probe(objective, aim)

    # Is f lower there, or higher?
    tie, is_foreseen, has_turned, is_behind_rise, cancels = read(probe)
    cancels &= objective.has_feasible_iterates  # a proximal map may hide the slope at a far point
    tie, least = jnp.where(cancels, jnp.inf, tie), rays.drop.clip(0)
    # Where an exponential overflows, f may be as level as before and only its gradient NaN.
    has_risen = ~(probe.fall >= least - tie) | (~probe.there.is_finite & (probe.fall > tie))
    is_elsewhere = is_behind_rise & (probe.fall > tie)
    has_risen |= is_elsewhere
    is_elsewhere &= probe.there.is_finite & (probe.fall > rays.elsewhere[1])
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
        (ray == SLOPES, narrowest.clip(max=_WELL)),
        (ray >= TRIALS, narrowest.clip(max=_RIM)),
        otherwise=narrowest,
    )
    is_bracketed = (far < jnp.inf) & ((drop >= 0) | (far - near <= narrowest))
    has_ended = trees.once(is_last | cancels | is_bracketed)
    following = plan.needed_from(ray + 1)
    return rays._replace(
        status=jnp.where(has_ended & ((drop >= 0) | ~plan.has(following)), ENDED, RUNNING),
        evaluations=rays.evaluations + 1,
        ray=jnp.where(has_ended, following, ray),
        bracket=trees.choose(has_ended, _OPEN, Bracket(near, far, narrowest)),
        lowest=optax.tree.where(is_lower, probe.there.x, rays.lowest),
        drop=drop,
        elsewhere=trees.choose(is_elsewhere, (aim, probe.fall), rays.elsewhere),
        signs=signs,
        on_plateau=trials.on_plateau(model, newton, plan.place, plan.is_sloping, signs),
    )


@loops.compiled
def follow(
    objective: Free, model: Model, newton: Newton, plan: Plan, rays: Rays, limit: Scalar
) -> Rays:
    return loops.until(limit, functools.partial(_advance, objective, model, newton, plan), rays)
