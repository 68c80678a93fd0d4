"""The compiled loop of `minimize`.

It can pause after any evaluation, so that Python gets a turn between its legs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, programs, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers import host
from vopt.drivers.long_loop import in_legs
from vopt.drivers.minimize import curvature, inspection, rounds
from vopt.drivers.minimize.inspection import Inspection
from vopt.drivers.minimize.landscapes import Free
from vopt.drivers.minimize.progress import RUNNING, Candidate, before_start
from vopt.drivers.minimize.rounds import Decision, Loop, Round, Task
from vopt.drivers.results import Solution, Status

_NO_LIMIT = 2**30


class Found(NamedTuple):
    solution: Solution
    widths: jax.Array | None  # of f's minimum along each entry, up to a common factor


def _turn(task: Task, allowance: jax.Array, loop: Loop) -> Loop:
    """Go on with the round or with the inspection, for at most about `allowance` evaluations."""
    begun = loop.evaluations

    def has_time(evaluations: jax.Array) -> jax.Array:
        # Under vmap a search that has ended comes here too, and must not start a loop.
        return (evaluations - begun < allowance) & (loop.status == RUNNING)

    loop = jax.lax.while_loop(
        lambda now: ~now.is_due & ~now.inspection.is_on & has_time(now.evaluations),
        functools.partial(rounds.step, task),
        loop,
    )
    loop = jax.lax.cond(loop.is_due, functools.partial(rounds.close, task), lambda now: now, loop)

    def inspect() -> tuple[Inspection, jax.Array]:
        advance = inspection.inspector(task.landscape, rounds.site(task, loop))
        return jax.lax.while_loop(
            lambda carry: carry[0].is_on & has_time(carry[1]),
            lambda carry: (advance(carry[0]), carry[1] + 1),
            (loop.inspection, loop.evaluations),
        )

    inspected, evaluations = jax.lax.cond(
        loop.inspection.is_on, inspect, lambda: (loop.inspection, loop.evaluations)
    )
    return rounds.conclude(task, loop._replace(inspection=inspected, evaluations=evaluations))


def _before_start(task: Task) -> Loop:
    """The loop before any evaluation. Nothing is compiled to make it."""
    x0, dtype = task.x0, trees.real_dtype(task.x0)
    vector = host.full(jax.eval_shape(trees.as_vector, x0).shape, 0, dtype)
    zero, none = host.full((), 0, dtype), host.full((), 0, np.int32)
    highest = host.full((), np.inf, task.landscape.evaluate.code.shapes[0].dtype)
    unknown = Candidate(x0, x0, highest, highest, host.full((), np.inf, dtype))
    model = curvature.Model(vector, vector, vector, vector, zero, zero, none)
    running = host.full((), RUNNING, np.int32)
    # The start is judged after its evaluation as an iterate, or else before the first step.
    judges_iterates = task.landscape.judges_iterates
    return Loop(
        x=x0,
        state=host.evaluate(task.init, x0),
        candidate=unknown,
        progress=before_start(unknown),
        round=Round(none, x0, zero, highest),
        is_due=host.full((), not judges_iterates, bool),
        decision=Decision(vector, zero, running),
        inspection=Inspection(host.full((), inspection.IDLE, np.int32), model, x0),
        escaped_from=highest,
        steps=host.full((), -judges_iterates, np.int32),
        evaluations=none,
        status=running,
    )


@programs.compiled_runner
def _leg(task: Task, loop: Loop, length: Scalar | None) -> tuple[Loop, Found]:
    """Search for about `length` evaluations, or to the end if that is None."""
    begun = loop.evaluations

    def left(loop: Loop) -> jax.Array:
        return jnp.int32(_NO_LIMIT) if length is None else length - (loop.evaluations - begun)

    loop = jax.lax.while_loop(
        lambda loop: (loop.status == RUNNING) & (left(loop) > 0),
        lambda loop: _turn(task, left(loop), loop),
        loop,
    )
    converged = loop.status == np.int32(Status.CONVERGED)
    end = optax.tree.where(converged, loop.candidate, loop.progress.best)
    solution = Solution(end.x, end.value, loop.steps, loop.evaluations, loop.status, end.grad)
    metric = rounds.metric_of(loop.state)
    if metric is None or length is not None:  # only a traced search is differentiated
        return loop, Found(solution, None)
    widths = jnp.sqrt(metric.diagonal())
    return loop, Found(solution, jnp.where(widths > 0, widths / max_norm(widths), 1))


@programs.compiled_runner
def _feasible(landscape: Free, x: PyTree) -> PyTree:
    return landscape.feasible(x)


def search(task: Task, progress: bool) -> Found:
    """The solution, as a constant: differentiation does not enter the search."""
    in_one_piece = checks.is_out_of_reach(task)
    task = jax.lax.stop_gradient(task) if in_one_piece else jax.device_put(task)
    if task.landscape.is_constrained:
        task = task._replace(x0=_feasible(task.landscape, task.x0))
    loop = _before_start(task)
    if in_one_piece:
        return _leg(task, loop, None)[1]

    found: list[Found] = []

    def leg(allowed: int) -> tuple[int, bool]:
        nonlocal loop
        before = int(loop.evaluations)
        loop, *found[:] = _leg(task, loop, np.int32(allowed))
        return int(loop.evaluations) - before, int(loop.status) != RUNNING

    in_legs(leg, total=None, progress=progress)
    return found[0]
