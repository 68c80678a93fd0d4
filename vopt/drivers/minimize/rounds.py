"""The state of a search, which runs in rounds that each end with a decision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.programs import Program
from vopt._core.protocols import Metric, learner_of_metric, replacing, reported_point
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import inspection, progress, stopping
from vopt.drivers.minimize.inspection import Inspection
from vopt.drivers.minimize.landscapes import Free
from vopt.drivers.minimize.progress import RUNNING, Candidate, Progress
from vopt.drivers.results import Status

# A round lasts a share of the steps so far, in which a linear rate gains about a digit. So the
# distance that x covers in a round is close to its error at the start of it.
_SHORTEST_ROUND, _ROUND_DIVISOR = 16, 10
# A limited memory is given shorter rounds, since its inspection makes up for an early one.
_SHORTEST_LIMITED_ROUND, _LIMITED_ROUND_DIVISOR = 3, 16


class Task(NamedTuple):
    landscape: Free
    init: Program  # x → the optimiser's state
    update: Program  # (x, state, value, grad) → the next x and state
    x0: PyTree
    tol: Scalar  # below 0 for the default
    max_steps: Scalar


class Round(NamedTuple):
    """How things stood when the present round began."""

    steps: jax.Array
    x: PyTree
    steepness: jax.Array
    lowest: jax.Array


class Decision(NamedTuple):
    """What the end of the last round left to the inspection."""

    units: jax.Array
    recent_gradient: jax.Array
    failure: jax.Array  # the status if the point is no minimum, which may be RUNNING


class Loop(NamedTuple):
    x: PyTree  # the next point to evaluate
    state: PyTree
    candidate: Candidate  # the latest point that might be the solution
    progress: Progress
    round: Round
    is_due: jax.Array  # whether the round has ended
    decision: Decision
    inspection: Inspection
    escaped_from: jax.Array  # the rank of the last point that was left by a way down
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array


def metric_of(state: PyTree) -> Metric | None:
    learner = learner_of_metric(state)
    return None if learner is None else learner.metric


def _precision(task: Task, loop: Loop) -> tuple[jax.Array, float]:
    """The tolerance, and the eps of the coarsest dtype in x and f."""
    leaves = jax.tree.leaves((loop.x, loop.candidate.value))
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
    tol = jnp.where(task.tol < 0, eps**0.5, task.tol)
    return jnp.asarray(tol, loop.candidate.steepness.dtype), eps


def _is_whole(loop: Loop) -> jax.Array:
    """Whether the round has had its full length."""
    metric, begun = metric_of(loop.state), loop.round.steps
    if metric is None or metric.is_dense:
        length = jnp.maximum(_SHORTEST_ROUND, begun // _ROUND_DIVISOR)
    else:
        length = jnp.maximum(_SHORTEST_LIMITED_ROUND, begun // _LIMITED_ROUND_DIVISOR)
    return loop.steps - begun >= length


def _predicts_arrival(loop: Loop, units: jax.Array, tol: jax.Array) -> jax.Array:
    """Whether a dense metric puts the minimum so near that the slope test of x should pass."""
    learner = learner_of_metric(loop.state)
    if learner is None or not learner.metric.is_dense:
        return jnp.asarray(False)
    return max_norm(learner.newton_step() / units) <= tol / inspection.STEEPER


def _consider(landscape: Free, loop: Loop, x: PyTree, value: jax.Array, grad: PyTree) -> Loop:
    total = landscape.total(x, value)
    candidate = Candidate(
        x, grad, total, landscape.rank(total), max_norm(landscape.uphill(x, grad))
    )
    noted = progress.note(loop.progress, candidate, loop.steps)
    return loop._replace(candidate=candidate, progress=noted)


def step(task: Task, loop: Loop) -> Loop:
    """Evaluate the next point, and let the optimiser answer with another."""
    landscape = task.landscape
    x = landscape.feasible(loop.x) if landscape.judges_iterates else loop.x
    value, grad = landscape.evaluate(x)
    following, state = task.update(x, loop.state, value, grad)
    loop = loop._replace(
        x=following, state=state, steps=loop.steps + 1, evaluations=loop.evaluations + 1
    )
    is_due = _is_whole(loop) | (loop.steps >= task.max_steps)
    if landscape.judges_iterates:
        loop = _consider(landscape, loop, x, value, grad)
        # No unit exceeds |x| + 1, which is cheaper to find.
        may_arrive = _predicts_arrival(
            loop, jnp.abs(trees.as_vector(x)) + 1, _precision(task, loop)[0]
        )
        is_due |= may_arrive | progress.is_at_rest(loop.progress, loop.candidate)
    return loop._replace(is_due=is_due | (loop.steps == 0))


def close(task: Task, loop: Loop) -> Loop:
    """Give up, go on, or begin to inspect a point that has come to rest."""
    landscape, before = task.landscape, loop.round
    if not landscape.judges_iterates:
        reported = reported_point(loop.state, loop.x)
        loop = _consider(landscape, loop, reported, *landscape.evaluate(reported))
        loop = loop._replace(evaluations=loop.evaluations + 1)
    now, so_far, (tol, eps) = loop.candidate, loop.progress, _precision(task, loop)
    x, x0, earlier = (trees.as_vector(point) for point in (now.x, task.x0, before.x))
    is_idle = progress.is_idle(so_far, loop.steps)
    units = stopping.units(x, x0, metric_of(loop.state), tol, eps, is_idle)
    moved, is_whole = max_norm((x - earlier) / units), _is_whole(loop)
    is_still = (moved <= tol) & is_whole
    is_still &= ~stopping.is_creeping(before.lowest, so_far.lowest, so_far.first, moved, tol)
    is_still |= _predicts_arrival(loop, units, tol) | progress.is_at_rest(so_far, now)

    failure = progress.failure(so_far, now, loop.steps, task.max_steps, moved <= eps**0.5)
    # Inspections that keep failing must not take more evaluations than the search itself.
    is_affordable = (loop.evaluations - loop.steps <= loop.steps + 1) | (failure != RUNNING)
    wanted = is_still & is_affordable & progress.is_finite(now)
    wanted &= failure != np.int32(Status.DIVERGED)  # far out, a gradient underflows to 0
    following = Round(loop.steps, now.x, now.steepness, so_far.lowest)
    return loop._replace(
        round=optax.tree.where(is_whole | (loop.steps == 0), following, before),
        is_due=jnp.asarray(False),
        decision=Decision(units, before.steepness, failure),
        inspection=loop.inspection._replace(
            stage=jnp.where(wanted, inspection.SLOPE, inspection.IDLE)
        ),
        status=jnp.where(wanted, RUNNING, failure),
    )


def site(task: Task, loop: Loop) -> inspection.Site:
    now, (units, recent_gradient, _) = loop.candidate, loop.decision
    known = metric_of(loop.state), loop.steps, recent_gradient
    is_lowest = progress.is_lowest(loop.progress, now)
    return inspection.Site(
        now.x, now.value, now.grad, units, *known, is_lowest, *_precision(task, loop)
    )


def conclude(task: Task, loop: Loop) -> Loop:
    """Act on the outcome of an inspection, if there is one."""
    outcome, failure, rank = loop.inspection.stage, loop.decision.failure, loop.candidate.rank
    # Each escape has to start lower than the last, or the search could circle for ever.
    escapes = (outcome == inspection.WAY_DOWN) & (rank < loop.escaped_from)
    escapes &= loop.steps < task.max_steps
    if (learner := learner_of_metric(loop.state)) is not None:
        state = replacing(loop.state, learner, learner.moved_by_driver())
    else:
        # Another optimiser has to start afresh, which pays only once it is stuck.
        escapes &= failure == np.int32(Status.STALLED)
        state = task.init(loop.inspection.last_point)
    status = jnp.where(escapes, RUNNING, failure)
    status = jnp.where(outcome == inspection.MINIMUM, np.int32(Status.CONVERGED), status)
    has_outcome = outcome > inspection.IDLE
    improved_at = jnp.where(escapes, loop.steps, loop.progress.improved_at)
    return loop._replace(
        x=optax.tree.where(escapes, loop.inspection.last_point, loop.x),
        # A leaf that is unchanged may be a large matrix, and is spared the choice.
        state=jax.tree.map(
            lambda new, old: old if new is old else jnp.where(escapes, new, old), state, loop.state
        ),
        progress=loop.progress._replace(improved_at=improved_at),
        inspection=loop.inspection._replace(stage=jnp.minimum(outcome, inspection.IDLE)),
        escaped_from=jnp.where(escapes, rank, loop.escaped_from),
        status=jnp.where(has_outcome, status, loop.status),
    )
