"""Updates until a tolerance is met, in rounds that each end with a verdict.

The search can pause after any evaluation, so that Python gets a turn between its legs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import tracing, trees
from vopt._core.protocols import reported_point
from vopt._core.tracing import Program
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import curvature, inspection, progress, stopping
from vopt.drivers.minimize.landscapes import Free
from vopt.drivers.minimize.progress import RUNNING, Candidate, Progress
from vopt.drivers.pacing import Pace
from vopt.drivers.results import Solution, Status

# A round lasts a tenth of the steps so far, in which a linear rate gains about a digit. So the
# distance that x covers in a round is close to its error at the start of it.
_SHORTEST_ROUND, _ROUND_DIVISOR = 16, 10
# The outermost loop turns at least once in this many evaluations. A sweep can stop it there.
_LONGEST_TURN = 256


class Task(NamedTuple):
    landscape: Free
    init: Program  # x → the optimiser's state
    update: Program  # (x, state, value, grad) → the next x and state
    x0: PyTree
    tol: Scalar  # below 0 for the default
    max_steps: Scalar


class _Iterate(NamedTuple):
    """What the optimiser is given."""

    x: PyTree
    value: jax.Array
    grad: PyTree


class _Round(NamedTuple):
    """How things stood when the present round began."""

    steps: jax.Array
    candidate: Candidate
    lowest: jax.Array


class _Inspection(NamedTuple):
    is_on: jax.Array
    site: _Iterate | None  # the reported point, where that is not the iterate
    model: curvature.Model
    status_if_refuted: jax.Array


class _Loop(NamedTuple):
    iterate: _Iterate
    state: PyTree
    candidate: Candidate  # the latest, which without a constraint is the iterate
    uphill: PyTree
    progress: Progress
    round: _Round
    inspection: _Inspection
    steps: jax.Array
    probes: jax.Array  # evaluations apart from those of the iterates
    status: jax.Array

    @property
    def work(self) -> jax.Array:
        return self.steps.astype(jnp.uint32) + self.probes.astype(jnp.uint32)

    @property
    def is_at_rest(self) -> jax.Array:
        return progress.is_at_rest(self.progress, self.candidate)


def _evaluate(land: Free, x: PyTree) -> _Iterate:
    return _Iterate(x, *land.evaluate(x))


def _assess(land: Free, iterate: _Iterate) -> tuple[Candidate, PyTree]:
    x, value, grad = iterate
    uphill, total = land.uphill(x, grad), land.total(x, value)
    return Candidate(x, grad, total, land.rank(total), max_norm(uphill)), uphill


def _consider(land: Free, loop: _Loop, iterate: _Iterate) -> _Loop:
    candidate, uphill = _assess(land, iterate)
    noted = progress.note(loop.progress, candidate, loop.steps)
    return loop._replace(candidate=candidate, uphill=uphill, progress=noted)


def _step(task: Task, loop: _Loop) -> _Loop:
    land, (x, value, grad) = task.landscape, loop.iterate
    x, state = task.update(x, loop.state, value, grad)
    loop = loop._replace(iterate=_evaluate(land, x), state=state, steps=loop.steps + 1)
    return loop if land.is_constrained else _consider(land, loop, loop.iterate)


def _site(task: Task, loop: _Loop) -> inspection.Site:
    x, value, grad = loop.inspection.site or loop.iterate
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves((x, value)))
    tol = jnp.asarray(jnp.where(task.tol < 0, eps**0.5, task.tol), loop.candidate.steepness.dtype)
    return inspection.Site(x, grad, task.x0, tol, eps)


def _round_length(loop: _Loop) -> jax.Array:
    return jnp.maximum(_SHORTEST_ROUND, loop.round.steps // _ROUND_DIVISOR)


def _close_round(task: Task, loop: _Loop) -> _Loop:
    """Give up, go on, or begin to inspect a point that has come to rest."""
    land, before = task.landscape, loop.round
    if land.is_constrained:  # iterates may be infeasible, and are dearer to assess
        reported = _evaluate(land, reported_point(loop.state, loop.iterate.x))
        loop = loop._replace(
            probes=loop.probes + 1, inspection=loop.inspection._replace(site=reported)
        )
        loop = _consider(land, loop, reported)
    site, now = _site(task, loop), loop.candidate
    moved = stopping.distance(now.x, before.candidate.x, task.x0)
    is_whole = loop.steps - before.steps == _round_length(loop)
    still = (moved <= site.tol) & is_whole & progress.is_finite(now)
    still &= ~stopping.is_creeping(
        before.lowest, loop.progress.lowest, loop.progress.first, moved, site.tol
    )
    failure = progress.failure(
        loop.progress, now, loop.steps, task.max_steps, moved <= site.eps**0.5
    )
    # Inspections that keep failing must not take more evaluations than the search itself.
    wanted = (still | loop.is_at_rest) & ((loop.probes <= loop.steps) | (failure != RUNNING))
    wanted &= failure != np.int32(Status.DIVERGED)  # far out, a gradient underflows to 0

    def is_plausible() -> jax.Array:
        curved, level = inspection.probe(land, site, loop.uphill, before.candidate.steepness)
        return curved | (level & progress.is_lowest(loop.progress, now))

    plausible = jax.lax.cond(wanted, is_plausible, lambda: jnp.asarray(False))
    model = loop.inspection.model._replace(evaluations=jnp.zeros((), jnp.int32))
    return loop._replace(
        round=_Round(loop.steps, now, loop.progress.lowest),
        inspection=_Inspection(plausible, loop.inspection.site, model, failure),
        probes=loop.probes + wanted.astype(jnp.int32),
        status=jnp.where(plausible, RUNNING, failure),
    )


def _inspect(task: Task, allowance: jax.Array, loop: _Loop) -> _Loop:
    # Under vmap a search that needs no inspection comes here too, and must not start the loop.
    allowance = jnp.where(loop.inspection.is_on, allowance, 0)
    search = inspection.look_for_way_down(
        task.landscape, _site(task, loop), loop.inspection.model, loop.steps, allowance
    )
    verdict = jnp.where(search.found, loop.inspection.status_if_refuted, np.int32(Status.CONVERGED))
    return loop._replace(
        inspection=loop.inspection._replace(is_on=~search.is_over, model=search.model),
        probes=loop.probes + search.evaluations,
        status=jnp.where(search.is_over, verdict, RUNNING),
    )


def _turn(task: Task, allowance: jax.Array, loop: _Loop) -> _Loop:
    """Go on with the round or with the inspection, for at most about `allowance` evaluations."""
    begun = loop.steps

    def is_stepping(loop: _Loop) -> jax.Array:
        return ~loop.inspection.is_on & (loop.status == RUNNING)

    def is_unfinished(loop: _Loop) -> jax.Array:
        has_room = (loop.steps - loop.round.steps < _round_length(loop)) & (
            loop.steps < task.max_steps
        )
        return has_room & ~loop.is_at_rest

    loop = jax.lax.while_loop(
        lambda loop: is_stepping(loop) & is_unfinished(loop) & (loop.steps - begun < allowance),
        functools.partial(_step, task),
        loop,
    )
    is_due = is_stepping(loop) & ~is_unfinished(loop)
    loop = jax.lax.cond(is_due, functools.partial(_close_round, task), lambda loop: loop, loop)
    inspect = functools.partial(_inspect, task, allowance)
    return jax.lax.cond(loop.inspection.is_on, inspect, lambda loop: loop, loop)


@tracing.compiled
def _begin(task: Task) -> tuple[PyTree, _Loop]:
    """The feasible start, and the search before its first step."""
    land = task.landscape
    x0, zero = land.feasible(task.x0), jnp.zeros((), jnp.int32)
    first = _evaluate(land, x0)
    start, uphill = _assess(land, first)
    vector = trees.ravel(x0)[0]
    site = first if land.is_constrained else None
    idle = _Inspection(jnp.asarray(False), site, curvature.begin(vector, vector), zero)
    status = jnp.where(progress.is_finite(start), RUNNING, np.int32(Status.DIVERGED))
    first_round = _Round(zero, start, start.rank)
    so_far = progress.begin(start)
    return x0, _Loop(
        first, task.init(x0), start, uphill, so_far, first_round, idle, zero, zero, status
    )


@tracing.compiled
def _leg(task: Task, loop: _Loop, length: Scalar | None) -> tuple[_Loop, Solution]:
    """Search for about `length` evaluations, or to the end if that is None."""
    begun = loop.work

    def left(loop: _Loop) -> jax.Array:
        return (
            jnp.int32(_LONGEST_TURN)
            if length is None
            else length - (loop.work - begun).astype(jnp.int32)
        )

    loop = jax.lax.while_loop(
        lambda loop: (loop.status == RUNNING) & (left(loop) > 0),
        lambda loop: _turn(task, left(loop), loop),
        loop,
    )
    converged = loop.status == np.int32(Status.CONVERGED)
    found = optax.tree.where(converged, loop.candidate, loop.progress.best)
    return loop, Solution(
        found.x, found.value, loop.steps, 1 + loop.steps + loop.probes, loop.status, found.grad
    )


def search(task: Task) -> Solution:
    """The solution, as a constant: differentiation does not enter the search."""
    in_one_piece = tracing.is_out_of_reach(task)
    task = jax.lax.stop_gradient(task) if in_one_piece else jax.device_put(task)
    x0, loop = _begin(task)
    task = task._replace(x0=x0)
    if in_one_piece:
        return _leg(task, loop, None)[1]
    length, pace = 1, Pace()
    while True:
        loop, solution = _leg(task, loop, np.int32(length))
        if int(solution.status) != RUNNING:
            return solution
        length = pace.after(length)
