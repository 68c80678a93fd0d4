"""The optimiser's steps, until x has come to rest or progress has ended."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.programs import Program
from vopt._core.protocols import Metric, learner_of_metric, reported_point
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm, sum_norm
from vopt.drivers import host
from vopt.drivers.minimize import history, loops, tolerance
from vopt.drivers.minimize.history import History
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.objectives import Free, Point
from vopt.drivers.minimize.tolerance import Tolerance
from vopt.drivers.results import Solution, Status

CONVERGED, MAX_STEPS, DIVERGED, STALLED = np.array(list(Status), np.int32)
# The first two await a verdict. The last has converged, but to no strict minimum.
AT_REST, STUCK, IN_VALLEY = len(Status) + np.arange(3, dtype=np.int32)

# x is compared with where it was a share of the steps ago. A linear rate gains half a digit in such
# a window, so the distance is about the error. With a metric, fewer steps show as much.
_WINDOW_DIVISOR, _SHORTEST_WINDOW, _SHORTEST_WITH_METRIC = 16, 16, 4
_MARGIN = 4  # by which a predicted step must be within the tolerance


class Task(NamedTuple):
    objective: Free
    init: Program  # x → the optimiser's state
    update: Program  # (x, state, value, grad, a bound on the noise in f) → the next x and state
    x0: PyTree
    tol: Scalar
    max_steps: Scalar


class Window(NamedTuple):
    """How things stood when it began."""

    steps: jax.Array
    x: PyTree
    lowest: jax.Array
    steepness: jax.Array


class Findings(NamedTuple):
    """Of the verdicts so far."""

    verdicts: jax.Array  # how many there have been
    minimum: Point  # the latest, with the rank below which a point would refute it
    most_reach: jax.Array  # of each unknown, where no metric knows better
    elsewhere: PyTree  # a lower point behind a rise, or infinite; None if no start will come of it
    flat_unknown: jax.Array  # the one that lies on a plateau, or −1


class Search(NamedTuple):
    status: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    x: PyTree  # the optimiser's next point
    state: PyTree
    point: Point  # the latest that might be the solution
    history: History
    window: Window
    findings: Findings

    @property
    def metric(self) -> Metric | None:
        learner = learner_of_metric(self.state)
        return learner.metric if learner else None

    @property
    def has_dense_metric(self) -> bool:
        return self.metric is not None and self.metric.is_dense

    def has_minimum(self) -> jax.Array:
        """Whether a verdict has found one, and no point has refuted it since."""
        refuting = self.findings.minimum.rank
        return jnp.isfinite(refuting) & (self.history.lowest >= refuting)

    def move(self) -> jax.Array:
        """Of x, since the window began."""
        return trees.as_vector(self.point.x) - trees.as_vector(self.window.x)

    def new_window(self) -> Window:
        return Window(self.steps, self.point.x, self.history.lowest, self.point.steepness)

    def solution(self) -> Solution:
        status, past = jnp.where(self.status == IN_VALLEY, CONVERGED, self.status), self.history
        end = optax.tree.where(status == CONVERGED, self.findings.minimum, past.best)
        is_noisy, is_strict = past.looks_noisy() & (status == STALLED), self.status == CONVERGED
        causes = self.findings.flat_unknown, is_noisy, is_strict
        return Solution(
            end.x, end.value, self.steps, self.evaluations, status, end.grad, None, *causes
        )


def begin(task: Task) -> Search:
    """The search before any evaluation. Nothing is compiled to make it."""
    x0, dtype = task.x0, trees.real_dtype(task.x0)
    highest = host.full((), np.inf, task.objective.evaluate.code.shapes[0].dtype)
    running, zero, none = (host.full((), n, np.int32) for n in (RUNNING, 0, -1))
    unknown = Point(x0, x0, highest, highest, host.full((), np.inf, dtype))
    infinite = host.full((trees.count_reals(x0),), np.inf, dtype)
    return Search(
        status=running,
        steps=none,
        evaluations=zero,
        x=x0,
        state=host.evaluate(task.init, x0),
        point=unknown,
        history=history.begin(unknown),
        window=Window(zero, x0, highest, unknown.steepness),
        findings=Findings(zero, unknown, infinite, None, none),
    )


def tolerance_of(task: Task, search: Search, most_reach: jax.Array) -> Tolerance:
    start = task.x0, search.history.first
    return tolerance.at(task.objective, search.point, start, search.metric, most_reach, task.tol)


def _is_window_over(search: Search) -> jax.Array:
    since = search.window.steps
    least = _SHORTEST_WITH_METRIC if learner_of_metric(search.state) else _SHORTEST_WINDOW
    return search.steps - since >= jnp.maximum(least, since // _WINDOW_DIVISOR)


def _with_point(search: Search, point: Point) -> Search:
    noted = history.noted(search.history, point, search.steps)
    return search._replace(point=point, history=noted, evaluations=search.evaluations + 1)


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
    past = search.history
    x, state = task.update(x, search.state, value, grad, past.most_noise())
    if learner := learner_of_metric(state):  # no larger decrement can be within the tolerance
        is_due |= learner.newton_decrement() <= task.tol**2 * (abs(past.first) + abs(value))
    return search._replace(x=x, state=state), is_due


def _with_reported_point(task: Task, search: Search) -> Search:
    x = trees.choose(search.steps == 0, task.x0, reported_point(search.state, search.x))
    return _with_point(search, task.objective.point(x))


def _is_at_rest(
    search: Search, excess_of: Callable[[jax.Array, jax.Array], jax.Array]
) -> jax.Array:
    """Whether the last window's move, or what it says is left, is within the tolerance."""
    learner, window = learner_of_metric(search.state), search.window
    gain = window.lowest - search.history.lowest
    excess = jnp.where(_is_window_over(search), excess_of(search.move(), gain), jnp.inf)
    if learner and learner.metric.is_dense:
        left = _MARGIN * excess_of(learner.newton_step(), learner.newton_decrement())
    elif learner:
        # Its step is no guide. But if each window shrinks the gradient by ρ < 1/2, and the moves
        # with it, then those to come add up to less than 2ρ of this one.
        left = 2 * excess * search.point.steepness / window.steepness
    else:
        left = excess
    return jnp.fmin(excess, left) <= 1


def _review(task: Task, search: Search, is_due: jax.Array) -> Search:
    """Set the status by the progress of the last window."""
    point, past, steps = search.point, search.history, search.steps

    # Has progress ended? If so, the latest trial of a line search may lie anywhere.
    is_idle, is_stationary = past.is_idle(steps), point.steepness == 0
    is_low = point.is_finite & (point.rank <= past.lowest + past.most_noise())
    if learner_of_metric(search.state):
        is_idle |= past.is_too_noisy()
        is_stationary &= sum_norm(trees.subtract(search.x, point.x)) == 0  # and was accepted
        point, is_low = optax.tree.where(is_idle & ~is_low, past.best, point), is_low | is_idle
        search = search._replace(point=point)
    most_reach = search.findings.most_reach
    within = tolerance_of(task, search, most_reach)
    if search.metric is None:  # others may climb for long, and are stuck only if they stand still
        is_still = max_norm(search.move() / (within.size + within.floor)) <= within.eps**0.5
        is_idle &= is_still | search.has_minimum()

    # Verdicts that fail may not cost more than the steps do.
    is_spent = steps >= task.max_steps
    is_affordable = (search.evaluations - steps <= steps + 1) | is_spent
    # Most windows fail a bound on the test, which costs a fraction of it. The branch makes its own
    # tolerance, since all that it took from `within` would be computed for every window.
    is_at_rest = jax.lax.cond(
        is_low & is_affordable & _is_at_rest(search, within.least_excess),
        lambda: _is_at_rest(search, tolerance_of(task, search, most_reach).excess),
        lambda: False,
    )
    status = loops.first_that_holds(
        (~is_due, RUNNING),
        (past.has_diverged(steps) | ~trees.all_finite(point.x), DIVERGED),
        (is_low & (is_idle | is_stationary), STUCK),
        (is_idle, STALLED),
        (is_at_rest, AT_REST),
        (is_spent, MAX_STEPS),
        otherwise=RUNNING,
    )
    opens_window = is_due & (_is_window_over(search) | (steps == 0))
    has_gained = is_due & ~(past.approach.rank - past.lowest <= within.last_digits)
    return search._replace(
        status=trees.once(status),
        window=trees.choose(opens_window, search.new_window(), search.window),
        history=past._replace(approach=trees.choose(has_gained, past.best, past.approach)),
    )


@loops.compiled
def descend(task: Task, search: Search, limit: Scalar) -> Search:
    def one_window(search: Search) -> Search:
        search, is_due = jax.lax.while_loop(
            lambda carry: ~carry[1] & (carry[0].evaluations < limit),
            lambda carry: _step(task, carry[0]),
            (search, jnp.asarray(False)),
        )
        if not task.objective.has_feasible_iterates:
            reporting = functools.partial(_with_reported_point, task)
            search = jax.lax.cond(is_due, reporting, lambda search: search, search)
        return _review(task, search, is_due)

    return loops.until(limit, one_window, search)
