"""The search of `minimize`. `_search` shows all of it, from top to bottom."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, programs, trees
from vopt._core.protocols import learner_of_metric, replacing
from vopt._core.types import PyTree
from vopt.drivers import host, progress
from vopt.drivers.minimize import descent, loops, model, newton, rays, starts, verdict
from vopt.drivers.minimize.descent import (
    CONVERGED,
    IN_VALLEY,
    MAX_STEPS,
    STALLED,
    STUCK,
    Search,
    Task,
)
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import Model
from vopt.drivers.minimize.newton import Newton
from vopt.drivers.minimize.objectives import Free
from vopt.drivers.minimize.verdict import Verdict
from vopt.drivers.results import Solution


def _search(task: Task, search: Search, loop: loops.InOneProgram) -> Solution:
    def iterate(task: Task, search: Search) -> Search:
        # Descend until x has come to rest, or progress has ended.
        search = loop.finish(descent.descend, search, task)
        # Judge that point, which may take more than one solve.
        found = loop.repeat(functools.partial(examine, task), verdict.begin(search), search)
        # Go on from a lower point, or from beside a minimum that is not strict. Or else end.
        return _go_on_or_end(task, search, found)

    def examine(task: Task, search: Search, found: Verdict) -> Verdict:
        objective, metric = task.objective, search.metric
        # Solve Newton's equation, by preconditioned conjugate gradients.
        local, solved = _begin_solve(task, search, found)
        solved = loop.finish(newton.solve, solved, objective, metric, local, search.steps)
        # Follow negative curvature, a long step, and unknowns that f seems not to depend on.
        plan, followed = rays.begin(local, solved, is_open_ended=objective.is_open_ended)
        followed = loop.finish(rays.follow, followed, objective, local, solved, plan)
        # A short step and no lower point make a minimum.
        return verdict.conclude(search, found, local, solved, plan, followed)

    # Iterate to an end. If that is a valley or a plateau, try the start at other sizes.
    return starts.best(iterate, task, search, loop)


@loops.compiled
def _begin_solve(task: Task, search: Search, found: Verdict) -> tuple[Model, Newton]:
    within = descent.tolerance_of(task, search, found.most_reach)
    # Each solve starts in another direction, so that the same noise cannot mislead it twice.
    seed, attempt = search.steps + found.evaluations, search.findings.verdicts + 1
    local = model.around(task.objective, search.point, within, seed, attempt)
    return local, newton.begin(local, found.is_from_zero)


def _restart(task: Task, search: Search, found: Verdict) -> tuple[jax.Array, Search]:
    """Whether the verdict has given a point to go on from, and the search from there."""
    past, is_stuck = search.history, search.status == STUCK
    x, restarted = task.objective.feasible(found.onward), past.restarted(search.steps)
    moves = (found.status == verdict.WAY_DOWN) & ~past.is_too_noisy()
    if learner := learner_of_metric(search.state):
        # A metric that is stuck may be wrong, and is forgotten for as long as that brings a gain.
        forgets = (found.status == verdict.UNPROVEN) | (found.status == verdict.WAY_DOWN)
        forgets &= is_stuck & ~moves & past.has_gained_on(past.before_restart)
        moves, x = moves | forgets, optax.tree.where(forgets, past.best.x, x)
        state = replacing(search.state, learner, learner.moved_by_driver(forgets | found.is_afresh))
    else:  # another optimiser has to start afresh, which a short move is not worth
        moves, state = moves & (is_stuck | found.is_afresh), task.init(x)
        restarted = trees.choose(moves, restarted.undercut(), restarted)
    moves |= (found.status == verdict.MINIMUM) & found.is_afresh
    moves &= past.may_restart() & (search.steps < task.max_steps)
    there = search._replace(x=x, state=state, history=restarted, window=search.new_window())
    return trees.once(moves), there


def _with_verdict(search: Search, found: Verdict) -> Search:
    past, minimum = search.findings, search.point._replace(rank=found.refuting)
    is_end = (found.status == verdict.MINIMUM) | (found.status == verdict.PLATEAU)
    findings = descent.Findings(
        verdicts=past.verdicts + 1,
        minimum=trees.choose(is_end, minimum, past.minimum),
        most_reach=found.most_reach if search.metric is None else past.most_reach,
        elsewhere=found.elsewhere,
        flat_unknown=found.flat_unknown,
    )
    return search._replace(evaluations=search.evaluations + found.evaluations, findings=findings)


@loops.compiled
def _go_on_or_end(task: Task, search: Search, found: Verdict) -> Search:
    judged = _with_verdict(search, found)
    moves, restarted = _restart(task, judged, found)
    status = loops.first_that_holds(
        (search.has_minimum(), IN_VALLEY),  # a kick or another start has led no lower
        (found.status == verdict.NOT_ASKED, search.status),
        (moves, RUNNING),
        (found.status == verdict.MINIMUM, jnp.where(found.is_strict, CONVERGED, IN_VALLEY)),
        ((search.status == STUCK) | (found.status == verdict.PLATEAU), STALLED),
        (search.steps >= task.max_steps, MAX_STEPS),
        otherwise=RUNNING,
    )
    return trees.choose(moves, restarted, judged)._replace(status=status)


@programs.compiled_runner
def _in_one_program(task: Task, search: Search) -> Solution:
    return _search(task, search, loops.InOneProgram())


@loops.compiled
def _compile_parts(task: Task, search: Search) -> None:
    """This does its work while it is traced, and so only for a search that is new to JAX."""
    programs.compile_ahead(lambda: _search(task, search, loops.Rehearsal(seldom=rays.follow)))


@programs.compiled_runner
def _feasible(objective: Free, x: PyTree) -> PyTree:
    return objective.feasible(x)


def solve(task: Task, shows_progress: bool) -> Solution:
    """The solution as a constant: no derivative enters the search."""
    is_out_of_reach, dtype = checks.is_out_of_reach(task), trees.real_dtype(task.x0)
    task = task._replace(tol=(jnp if checks.is_traced(task.tol) else np).asarray(task.tol, dtype))
    task = jax.lax.stop_gradient(task) if is_out_of_reach else jax.device_put(task)
    if task.objective.is_constrained:
        task = task._replace(x0=_feasible(task.objective, task.x0))
    search = descent.begin(task)
    with jax.numpy_dtype_promotion("standard"):
        if is_out_of_reach:
            return _in_one_program(task, search)
        if host.is_local(task):
            _compile_parts(task, search)
        with progress.bar(shows_progress, None, "step") as bar:
            return _search(task, search, loops.FromPython(bar.update))
