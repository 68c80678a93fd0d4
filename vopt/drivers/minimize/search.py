"""The loop of `minimize`. `_iterate` shows all of it, from top to bottom."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, programs, trees
from vopt._core.programs import Program
from vopt._core.protocols import learner_of_metric, replacing, reported_point
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers import host
from vopt.drivers.long_loop import in_any_run, in_legs
from vopt.drivers.minimize import tolerance, verdict
from vopt.drivers.minimize.history import History, noted
from vopt.drivers.minimize.newton import Newton
from vopt.drivers.minimize.objectives import Free, Point
from vopt.drivers.minimize.plateaus import Axis
from vopt.drivers.minimize.verdict import Findings, Verdict
from vopt.drivers.results import Solution, Status

_RUNNING = np.int32(-1)  # in place of a status
_CONVERGED, _MAX_STEPS, _DIVERGED, _STALLED = np.array(list(Status), np.int32)
_TO_THE_END = np.int32(2**31 - 1)  # in evaluations
_LONG_AGO = -(2**30)  # as a step
# x is compared with where it was a share of the steps ago. A linear rate gains half a digit in such
# a window, so the distance is about the error. With a metric, fewer steps show as much.
_WINDOW_DIVISOR, _SHORTEST_WINDOW, _SHORTEST_WITH_METRIC = 16, 16, 4
_MARGIN = 4  # by which a predicted step must be within the tolerance
_MOST_RETRIES = 12  # restarts in a row that gain less than a rounding of the first value


class Task(NamedTuple):
    objective: Free
    init: Program  # x → the optimiser's state
    update: Program  # (x, state, value, grad, a bound on the noise in f) → the next x and state
    x0: PyTree
    tol: Scalar
    max_steps: Scalar


class Mark(NamedTuple):
    """How things stood earlier."""

    count: jax.Array
    x: PyTree
    lowest: jax.Array


class Search(NamedTuple):
    x: PyTree  # the optimiser's next point
    state: PyTree
    point: Point  # the latest that might be the solution
    history: History
    window: Mark  # where the present one began, with the count of steps
    restart: Mark  # the last, with the count of those from the same value
    findings: Findings  # of the verdict that is under way, if one is
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array


def _is_window_over(search: Search) -> jax.Array:
    since = search.window.count
    least = _SHORTEST_WITH_METRIC if learner_of_metric(search.state) else _SHORTEST_WINDOW
    return search.steps - since >= jnp.maximum(least, since // _WINDOW_DIVISOR)


def _with_point(search: Search, point: Point) -> Search:
    history = noted(search.history, point, search.steps)
    return search._replace(point=point, history=history, evaluations=search.evaluations + 1)


def _step(task: Task, search: Search) -> tuple[Search, jax.Array]:
    """Evaluate the next point and update. Also says whether it is time to look at the progress."""
    objective, search = task.objective, search._replace(steps=search.steps + 1)
    is_due = _is_window_over(search) | (search.steps >= task.max_steps) | (search.steps == 0)
    if objective.has_feasible_iterates:
        search = _with_point(search, objective.point(objective.feasible(search.x)))
        x, grad, value, _, steepness = search.point
        is_due |= steepness == 0
    else:
        x, (value, grad) = search.x, objective.evaluate(search.x)
        search = search._replace(evaluations=search.evaluations + 1)
    history = search.history
    x, state = task.update(x, search.state, value, grad, history.most_noise())
    if learner := learner_of_metric(state):  # no larger decrement can be within the tolerance
        is_due |= learner.newton_decrement() <= task.tol**2 * (abs(history.first) + abs(value))
    return search._replace(x=x, state=state), is_due


def _iterate(task: Task, has_time: Callable[[jax.Array], jax.Array], search: Search) -> Search:
    objective, is_running = task.objective, search.status == _RUNNING

    # Descend for a window of steps, or until the metric predicts almost no further decrease.
    is_descending = is_running & (search.findings.stage == verdict.IDLE)
    search, is_due = jax.lax.while_loop(
        lambda carry: is_descending & ~carry[1] & has_time(carry[0].evaluations),
        lambda carry: _step(task, carry[0]),
        (search, jnp.asarray(False)),
    )
    if not objective.has_feasible_iterates:

        def at_reported_point(search: Search) -> Search:
            x = trees.choose(search.steps == 0, task.x0, reported_point(search.state, search.x))
            return _with_point(search, objective.point(x))

        search = jax.lax.cond(is_due, at_reported_point, lambda search: search, search)
    point, history, steps = search.point, search.history, search.steps
    learner, is_window_over = learner_of_metric(search.state), _is_window_over(search)
    metric = learner.metric if learner else None

    # Has progress ended? If so, the latest trial of a line search may lie anywhere.
    is_idle = history.is_idle(steps)
    is_low = point.is_finite & (point.rank <= history.lowest + history.most_noise())
    if learner:
        is_idle |= history.is_too_noisy()
        point, is_low = optax.tree.where(is_idle & ~is_low, history.best, point), is_low | is_idle

    # Has x come to rest? That is, is the last window's move or the next step within the tolerance?
    x, x0, before = map(trees.as_vector, (point.x, task.x0, search.window.x))
    gradient = trees.as_vector(objective.uphill(point.x, point.grad))
    eps = trees.precision((point.x, point.value))
    values, found = (history.first, point.value), search.findings
    within = tolerance.at(x, x0, gradient, values, metric, found.most_reach, task.tol, eps)
    gain = search.window.lowest - history.lowest
    is_at_rest = is_window_over & (within.excess(x - before, gain) <= 1)
    if learner:
        is_at_rest |= (
            within.excess(learner.newton_step(), learner.newton_decrement()) <= 1 / _MARGIN
        )
    else:  # other optimisers may climb for long, and are stuck only if they stand still
        is_idle &= max_norm((x - before) / (within.size + within.floor)) <= eps**0.5
    has_stalled = is_idle | ((point.steepness == 0) & is_low)
    has_diverged = history.has_diverged(steps) | ~trees.all_finite(point.x)
    failure = jnp.where(steps >= task.max_steps, _MAX_STEPS, _RUNNING)
    failure = jnp.where(has_diverged, _DIVERGED, jnp.where(has_stalled, _STALLED, failure))

    # Either way, seek a verdict on the point. Those that fail may not cost more than the steps do.
    is_affordable = (search.evaluations - steps <= steps + 1) | (failure != _RUNNING)
    is_wanted = is_due & (is_at_rest | has_stalled) & is_low & is_affordable & ~has_diverged
    is_wanted, has_stalled, failure = trees.once((is_wanted, has_stalled, failure))
    so_far = trees.choose(is_wanted, verdict.begun(found), found), search.evaluations

    def go_on_with_verdict() -> tuple[Findings, jax.Array]:
        advance = Verdict(objective, point, within, metric, steps, has_stalled).advance
        return jax.lax.while_loop(
            lambda carry: (carry[0].stage < verdict.IDLE) & has_time(carry[1]),
            lambda carry: (advance(carry[0]), carry[1] + 1),
            so_far,
        )

    is_open = in_any_run(so_far[0].stage < verdict.IDLE)
    found, evaluations = jax.lax.cond(is_open, go_on_with_verdict, lambda: so_far)
    stage = jnp.where(found.stage == verdict.RESCALED, verdict.NEWTON, found.stage)
    found = found._replace(stage=stage)  # the next pass gives that verdict its new spacings

    # Go on from a way down. Without a metric that takes a fresh start, which pays only after a
    # stall. A metric that stalls may be wrong, and is forgotten for as long as that brings a gain.
    is_lower = history.lowest < search.restart.lowest - eps * jnp.abs(history.first)
    retries = jnp.where(is_lower, 0, search.restart.count)
    may_restart = (retries < _MOST_RETRIES) & (steps < task.max_steps)
    moves = (found.stage == verdict.WAY_DOWN) & ~history.is_too_noisy()
    if learner:
        forgets = (found.stage >= verdict.UNPROVEN) & has_stalled & may_restart & ~moves
        forgets &= history.has_gained_on(search.restart.lowest)
        moves, onward = moves | forgets, optax.tree.where(forgets, history.best.x, found.lowest)
        state = replacing(search.state, learner, learner.moved_by_driver(forgets))
    else:
        moves, onward, state = moves & has_stalled, found.lowest, task.init(found.lowest)
    moves = trees.once(moves & may_restart)

    # Or end.
    is_decided = (found.stage > verdict.IDLE) | (is_due & ~is_wanted)
    status = jnp.where(is_decided & ~moves, failure, search.status)
    status = jnp.where(found.stage == verdict.PLATEAU, _STALLED, status)
    status = jnp.where(found.stage == verdict.MINIMUM, _CONVERGED, status)
    opens_window = is_decided & (is_window_over | (steps == 0) | moves)
    hopeful = history._replace(improved_at=steps, contradictions=0 * steps)
    stage = jnp.where(status == _RUNNING, jnp.minimum(found.stage, verdict.IDLE), found.stage)
    x, state, history, restart = trees.choose(
        moves,
        (onward, state, hopeful, Mark(retries + 1, None, history.lowest)),
        (search.x, search.state, history, search.restart),
    )
    window = trees.choose(opens_window, Mark(steps, point.x, history.lowest), search.window)
    found = found._replace(stage=stage)
    return Search(x, state, point, history, window, restart, found, steps, evaluations, status)


@programs.compiled_runner
def _search(task: Task, search: Search, allowed: Scalar) -> tuple[Search, Solution]:
    """Go on for about so many evaluations."""
    begun = search.evaluations
    task = task._replace(tol=jnp.asarray(task.tol, search.point.steepness.dtype))

    def has_time(evaluations: jax.Array) -> jax.Array:
        return evaluations - begun < allowed

    with jax.numpy_dtype_promotion("standard"):
        search = jax.lax.while_loop(
            lambda search: (search.status == _RUNNING) & has_time(search.evaluations),
            functools.partial(_iterate, task, has_time),
            search,
        )
    *_, history, _, _, found, steps, evaluations, status = search
    end = optax.tree.where(status == _CONVERGED, search.point, history.best)
    flat_unknown = jnp.where(found.stage == verdict.PLATEAU, found.axis.unknown, -1)
    causes = flat_unknown, history.looks_noisy() & (status == _STALLED)
    return search, Solution(end.x, end.value, steps, evaluations, status, end.grad, None, *causes)


def _before_start(task: Task) -> Search:
    """The search before any evaluation. Nothing is compiled to make it."""
    x0, dtype = task.x0, trees.real_dtype(task.x0)
    vector, no = host.full((trees.count_reals(x0),), 0, dtype), host.full((), False, bool)
    zero, infinity = host.full((), 0, dtype), host.full((), np.inf, dtype)
    highest = host.full((), np.inf, task.objective.evaluate.code.shapes[0].dtype)
    none, before, long_ago, idle, running = (
        host.full((), n, np.int32) for n in (0, -1, _LONG_AGO, verdict.IDLE, _RUNNING)
    )
    unknown = Point(x0, x0, highest, highest, infinity)
    newton, axis = Newton(vector, vector, no, vector, vector), Axis(none, none, none, no)
    return Search(
        x=x0,
        state=host.evaluate(task.init, x0),
        point=unknown,
        history=History(unknown, highest, highest, infinity, none, long_ago, none, highest),
        window=Mark(none, x0, highest),
        restart=Mark(none, None, highest),
        findings=Findings(idle, none, newton, no, zero, x0, zero, axis, vector + infinity, none),
        steps=before,
        evaluations=none,
        status=running,
    )


@programs.compiled_runner
def _feasible(objective: Free, x: PyTree) -> PyTree:
    return objective.feasible(x)


def solve(task: Task, progress: bool) -> tuple[Solution, PyTree]:
    """The solution and the optimiser's state, as constants: no derivative enters the search."""
    in_one_piece = checks.is_out_of_reach(task)
    task = jax.lax.stop_gradient(task) if in_one_piece else jax.device_put(task)
    if task.objective.is_constrained:
        task = task._replace(x0=_feasible(task.objective, task.x0))
    search = _before_start(task)
    if in_one_piece:
        search, solution = _search(task, search, _TO_THE_END)
        return solution, search.state

    solutions: list[Solution] = []

    def leg(allowed: int) -> tuple[int, bool]:
        nonlocal search, solutions
        before = int(search.evaluations)
        search, *solutions = _search(task, search, np.int32(allowed))
        return int(search.evaluations) - before, int(search.status) != _RUNNING

    in_legs(leg, total=None, progress=progress)
    return solutions[0], search.state
