"""A search that ends in a valley or on a plateau is repeated from other starts.

It jumps to any lower point that the trials have seen behind a rise, or else resizes its start.

A model that has saturated looks like one with a redundant unknown, and no ray need lead out of it.
So a lower strict minimum replaces the result. A redundant unknown allows none, and there one valley
replaces another if it takes nearly all of f away. A true valley then stays in its basin as a rule,
and a plateau never turns into a false valley.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt.drivers import host
from vopt.drivers.minimize import loops
from vopt.drivers.minimize.descent import CONVERGED, IN_VALLEY, Search, Task
from vopt.drivers.minimize.loops import ENDED, RUNNING
from vopt.drivers.minimize.trials import has_other_starts
from vopt.drivers.results import Solution

_FACTORS = 64, 1 / 64, 4096
_MOST_JUMPS = 4
_MOST_STEPS = 500  # from each other start
_LITTLE = 0.1  # the share of f that may be left in a better valley
_HARDLY = 1 / 4  # as a share of its size


class Starts(NamedTuple):
    status: Scalar
    jumps: jax.Array  # how many starts of each kind there have been
    resized: jax.Array
    x0: PyTree  # the next one
    max_steps: Scalar  # from there
    refuting: Scalar  # a value of f that is clearly lower than that of the solution
    solution: Solution  # with the steps and evaluations from all starts

    @property
    def evaluations(self) -> jax.Array:
        return self.solution.evaluations


def _resized(start: jax.Array, end: jax.Array, index: jax.Array) -> jax.Array:
    """An unknown that has hardly moved may be a time stamp, and stays. But 1 hints at no size."""
    stays = (jnp.abs(end - start) < _HARDLY * jnp.abs(start)) & (jnp.abs(start) != 1)
    return jnp.where(stays, start, start * jnp.asarray(_FACTORS, start.dtype)[index])


@loops.compiled
def _after(task: Task, starts: Starts, ended: Search) -> Starts:
    found, findings, earlier = ended.solution(), ended.findings, starts.solution
    is_first, is_better = starts.jumps + starts.resized == 0, ended.status == CONVERGED
    are_valleys = (ended.status == IN_VALLEY) & (earlier.status == CONVERGED)
    is_better |= are_valleys & (jnp.abs(found.value) < _LITTLE * earlier.value)
    is_flat = (ended.status == IN_VALLEY) | (findings.flat_unknown >= 0)
    kept = dataclasses.replace(
        trees.choose(is_first | is_better, found, earlier),
        steps=earlier.steps + found.steps,
        evaluations=earlier.evaluations + found.evaluations,
    )
    x0, unravel = trees.ravel(task.x0)
    resized = _resized(x0, trees.as_vector(kept.x), starts.resized)
    jumps = is_flat & trees.all_finite(findings.elsewhere) & (starts.jumps < _MOST_JUMPS)
    resizes = ~jumps & (resized != x0).any() & (starts.resized < len(_FACTORS))
    resizes &= not task.objective.is_open_ended
    goes_on = jnp.where(is_first, is_flat, ~is_better) & (jumps | resizes)
    max_steps = jnp.minimum(task.max_steps - kept.steps, _MOST_STEPS)
    return Starts(
        status=jnp.where(goes_on & (max_steps > 0), RUNNING, ENDED),
        jumps=starts.jumps + jumps,
        resized=starts.resized + resizes,
        x0=task.objective.feasible(unravel(jnp.where(jumps, findings.elsewhere, resized))),
        max_steps=max_steps,
        refuting=jnp.where(is_first, findings.minimum.rank, starts.refuting),
        solution=kept,
    )


@loops.compiled
def _solution(ended: Search) -> Solution:
    return ended.solution()


def best(
    iterate: Callable[[Task, Search], Search], task: Task, fresh: Search, loop: loops.InOneProgram
) -> Solution:
    """The end to which a fresh search iterates, or a better one from another start."""
    if not has_other_starts(trees.count_reals(task.x0), fresh.metric is not None):
        return _solution(loop.repeat(functools.partial(iterate, task), fresh))

    def attempt(starts: Starts) -> Starts:
        there = task._replace(x0=starts.x0, max_steps=starts.max_steps)
        # As after a kick, a descent that does not refute the solution gets no verdict.
        minimum = fresh.point._replace(rank=starts.refuting)
        nowhere = host.full((trees.count_reals(task.x0),), jnp.inf, trees.real_dtype(task.x0))
        findings = fresh.findings._replace(minimum=minimum, elsewhere=nowhere)
        search = fresh._replace(x=starts.x0, findings=findings)
        return _after(task, starts, loop.repeat(functools.partial(iterate, there), search))

    (x, grad, highest, *_), zero, no = fresh.point, fresh.evaluations, host.full((), False, bool)
    blank = Solution(x, highest, zero, zero, zero, grad, None, zero, no, no)
    first = Starts(RUNNING, zero, zero, x, task.max_steps, highest, blank)
    return loop.repeat(attempt, first).solution
