"""Updates until a tolerance is met, in rounds that each end with a verdict."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt import _trees
from vopt._types import Objective, PyTree
from vopt.drivers import implicit, objective, stopping
from vopt.drivers.objective import Static
from vopt.drivers.results import Solution, Status

# A round lasts a tenth of the steps so far, in which a linear rate gains about a digit. So the
# distance that x covers in a round is close to its error at the start of it.
_SHORTEST_ROUND, _ROUND_DIVISOR = 16, 10
# Progress is given up for lost after a third of the steps without any.
_LEAST_PATIENCE, _PATIENCE_DIVISOR = 50, 3
_ROUNDINGS = 4  # values that differ by fewer roundings than this are a tie
_RUNNING = -1


class _Point(NamedTuple):
    x: PyTree
    value: jax.Array
    steepness: jax.Array  # the size of the gradient


class _Progress(NamedTuple):
    best: _Point
    lowest: jax.Array  # of all values
    flattest: jax.Array  # of all gradients
    improved_at: jax.Array  # the last step that lowered either of those
    finite_at: jax.Array  # the last step with a finite value and gradient


class _Loop(NamedTuple):
    point: _Point
    grad: PyTree
    state: PyTree
    progress: _Progress
    steps: jax.Array
    probes: jax.Array
    status: jax.Array


def _evaluate(f: Objective, x: PyTree) -> tuple[_Point, PyTree]:
    value, grad = _trees.value_and_grad(f, x)
    return _Point(x, value, stopping.size(grad)), grad


def _is_finite(point: _Point) -> jax.Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.steepness)


def _is_lowest(point: _Point, progress: _Progress) -> jax.Array:
    tie = _ROUNDINGS * jnp.finfo(point.value.dtype).eps * jnp.abs(point.value)
    return point.value <= progress.lowest + tie


def _note(progress: _Progress, point: _Point, step: jax.Array) -> _Progress:
    best, finite = progress.best, _is_finite(point)
    lower = (point.value < progress.lowest) & (finite | jnp.isneginf(point.value))
    flatter = finite & (point.steepness < progress.flattest)
    progress = progress._replace(lowest=jnp.where(lower, point.value, progress.lowest))
    # Near a minimum the values tie long before x is accurate, and the gradient decides.
    wins = (point.steepness < best.steepness) | ~_is_lowest(best, progress)
    return progress._replace(
        best=_trees.where(finite & _is_lowest(point, progress) & wins, point, best),
        flattest=jnp.where(flatter, point.steepness, progress.flattest),
        improved_at=jnp.where(lower | flatter, step, progress.improved_at),
        finite_at=jnp.where(finite, step, progress.finite_at),
    )


def _step(f: Objective, optimizer: Any, loop: _Loop) -> _Loop:
    x, state = objective.update(f, optimizer, loop.point.x, loop.state, loop.point.value, loop.grad)
    point, grad = _evaluate(f, x)
    steps = loop.steps + 1
    progress = _note(loop.progress, point, steps)
    return loop._replace(point=point, grad=grad, state=state, progress=progress, steps=steps)


def _is_at_rest(loop: _Loop) -> jax.Array:
    """A gradient of exactly 0 ends the search, unless a step has overshot onto a plateau."""
    point = loop.point
    return (point.steepness == 0) & _is_finite(point) & _is_lowest(point, loop.progress)


def _failure(loop: _Loop, barely_moved: jax.Array, max_steps: jax.Array) -> jax.Array:
    """The status of a search that has not converged."""
    progress = loop.progress
    since = loop.steps - jnp.maximum(_LEAST_PATIENCE, loop.steps // _PATIENCE_DIVISOR)
    # A slow fall such as −log x overflows nothing, but carries x to where its square would.
    escaped = jnp.isinf(stopping.size(progress.best.x) ** 2) | jnp.isneginf(progress.lowest)
    cases = {
        Status.DIVERGED: escaped | ~_trees.all_finite(loop.point.x) | (progress.finite_at <= since),
        Status.STALLED: _is_at_rest(loop) | (barely_moved & (progress.improved_at <= since)),
        Status.MAX_STEPS: loop.steps >= max_steps,
    }
    return jnp.select(list(cases.values()), list(map(np.int32, cases)), np.int32(_RUNNING))


def _search(f: Objective, x0: PyTree, optimizer: Any, tol: Any, max_steps: jax.Array) -> Solution:
    start, grad = _evaluate(f, x0)
    coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves((x0, start.value)))
    root_eps = coarsest**0.5
    tol = jnp.asarray(root_eps if tol is None else tol, start.steepness.dtype)

    def is_minimum(loop: _Loop) -> jax.Array:
        curved, level = stopping.probe(
            lambda x: _evaluate(f, x)[1], loop.point.x, loop.grad, x0, tol
        )
        return curved | (level & _is_lowest(loop.point, loop.progress))

    def one_round(before: _Loop) -> _Loop:
        length = jnp.maximum(_SHORTEST_ROUND, before.steps // _ROUND_DIVISOR)
        end = before.steps + jnp.minimum(length, max_steps - before.steps)
        loop = jax.lax.while_loop(
            lambda loop: (loop.steps < end) & ~_is_at_rest(loop) & (loop.status == _RUNNING),
            functools.partial(_step, f, optimizer),
            before,
        )
        moved = stopping.distance(loop.point.x, before.point.x, x0)
        still = (moved <= tol) & (loop.steps - before.steps == length) & _is_finite(loop.point)
        still &= ~stopping.is_creeping(
            before.progress.lowest, loop.progress.lowest, start.value, tol
        )
        settled = still | _is_at_rest(loop)
        converged = jax.lax.cond(settled, is_minimum, lambda _: jnp.asarray(False), loop)
        failure = _failure(loop, moved <= root_eps, max_steps)
        converged &= failure != np.int32(Status.DIVERGED)  # far out, a gradient underflows to 0
        status = jnp.where(converged, np.int32(Status.CONVERGED), failure)
        return loop._replace(probes=loop.probes + settled.astype(jnp.int32), status=status)

    zero = jnp.zeros((), jnp.int32)
    status = jnp.where(_is_finite(start), np.int32(_RUNNING), np.int32(Status.DIVERGED))
    progress = _Progress(start, start.value, start.steepness, zero, zero)
    state = objective.initial_state(optimizer, x0, None)
    loop = _Loop(start, grad, state, progress, zero, zero, status)
    loop = jax.lax.while_loop(lambda loop: loop.status == _RUNNING, one_round, loop)
    converged = loop.status == np.int32(Status.CONVERGED)
    x, value, _ = _trees.where(converged, loop.point, loop.progress.best)
    return Solution(x, value, loop.steps, 1 + loop.steps + loop.probes, loop.status)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(
    function: Static,
    optimizer: Static,
    x0: PyTree,
    args: tuple[Any, ...],
    tol: Any,
    max_steps: jax.Array,
) -> Solution:
    """Search without derivatives, then give the solution those that its definition implies."""
    f = objective.bind(function.value, x0, args)
    found = implicit.as_constant(lambda: _search(f, x0, optimizer.value, tol, max_steps))

    def stationarity(x: PyTree) -> tuple[jax.Array, PyTree]:
        return _trees.value_and_grad(f, x)

    x, value = implicit.as_root(stationarity, found.x, found.value)
    return Solution(x, value, found.steps, found.evaluations, found.status)
