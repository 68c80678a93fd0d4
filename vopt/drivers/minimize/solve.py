"""Updates until a tolerance is met, in rounds that each end with a verdict."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.protocols import reported_point
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm
from vopt.drivers import objective
from vopt.drivers.minimize import implicit, inspection, landscapes, stopping
from vopt.drivers.minimize.landscapes import Free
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


class _Iterate(NamedTuple):
    """What the optimiser is given."""

    x: PyTree
    value: jax.Array
    grad: PyTree


class _Loop(NamedTuple):
    iterate: _Iterate
    state: PyTree
    point: _Point  # the latest candidate, which without a constraint is the iterate
    uphill: PyTree
    progress: _Progress
    steps: jax.Array
    probes: jax.Array  # evaluations apart from those of the iterates
    status: jax.Array


def _evaluate(land: Free, x: PyTree) -> _Iterate:
    return _Iterate(x, *trees.value_and_grad(land.f, x))


def _assess(land: Free, iterate: _Iterate) -> tuple[_Point, PyTree]:
    x, value, grad = iterate
    uphill = land.uphill(x, grad)
    return _Point(x, land.rank(x, value), max_norm(uphill)), uphill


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
        best=optax.tree.where(finite & _is_lowest(point, progress) & wins, point, best),
        flattest=jnp.where(flatter, point.steepness, progress.flattest),
        improved_at=jnp.where(lower | flatter, step, progress.improved_at),
        finite_at=jnp.where(finite, step, progress.finite_at),
    )


def _consider(land: Free, loop: _Loop, candidate: _Iterate) -> _Loop:
    point, uphill = _assess(land, candidate)
    progress = _note(loop.progress, point, loop.steps)
    return loop._replace(point=point, uphill=uphill, progress=progress)


def _step(land: Free, optimizer: Any, loop: _Loop) -> _Loop:
    x, value, grad = loop.iterate
    x, state = objective.update(land.f, optimizer, x, loop.state, value, grad)
    loop = loop._replace(iterate=_evaluate(land, x), state=state, steps=loop.steps + 1)
    return _consider(land, loop, loop.iterate) if land.constraint is None else loop


def _is_at_rest(loop: _Loop) -> jax.Array:
    """A gradient of exactly 0 ends the search, unless a step has overshot onto a plateau."""
    point = loop.point
    return (point.steepness == 0) & _is_finite(point) & _is_lowest(point, loop.progress)


def _failure(loop: _Loop, barely_moved: jax.Array, max_steps: jax.Array) -> jax.Array:
    """The status of a search that has not converged."""
    progress = loop.progress
    since = loop.steps - jnp.maximum(_LEAST_PATIENCE, loop.steps // _PATIENCE_DIVISOR)
    # A slow fall such as −log x overflows nothing, but carries x to where its square would.
    escaped = jnp.isinf(max_norm(progress.best.x) ** 2) | jnp.isneginf(progress.lowest)
    cases = {
        Status.DIVERGED: escaped | ~trees.all_finite(loop.point.x) | (progress.finite_at <= since),
        Status.STALLED: _is_at_rest(loop) | (barely_moved & (progress.improved_at <= since)),
        Status.MAX_STEPS: loop.steps >= max_steps,
    }
    return jnp.select(list(cases.values()), list(map(np.int32, cases)), np.int32(_RUNNING))


def _is_minimum(
    land: Free, site: inspection.Site, loop: _Loop, wanted: jax.Array, before: _Point
) -> tuple[jax.Array, jax.Array]:
    """The verdict on a point at rest, and the evaluations that it took."""
    curved, level = inspection.probe(land, site, loop.uphill, before.steepness)
    plausible = curved | (level & _is_lowest(loop.point, loop.progress))
    refuted, looks = inspection.finds_way_down(land, site, loop.steps, wanted & plausible)
    return plausible & ~refuted, 1 + looks


def _search(land: Free, x0: PyTree, optimizer: Any, tol: Any, max_steps: jax.Array) -> Solution:
    x0 = land.settle(x0)
    first = _evaluate(land, x0)
    start, uphill = _assess(land, first)
    coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves((x0, start.value)))
    root_eps = coarsest**0.5
    tol = jnp.asarray(root_eps if tol is None else tol, start.steepness.dtype)

    def one_round(before: _Loop) -> _Loop:
        length = jnp.maximum(_SHORTEST_ROUND, before.steps // _ROUND_DIVISOR)
        end = before.steps + jnp.minimum(length, max_steps - before.steps)
        loop = jax.lax.while_loop(
            lambda loop: (loop.steps < end) & ~_is_at_rest(loop) & (loop.status == _RUNNING),
            functools.partial(_step, land, optimizer),
            before,
        )
        reported = loop.iterate
        if land.constraint is not None:  # iterates may be infeasible, and are dearer to assess
            reported = _evaluate(land, reported_point(loop.state, loop.iterate.x))
            loop = _consider(land, loop._replace(probes=loop.probes + 1), reported)
        moved = stopping.distance(loop.point.x, before.point.x, x0)
        still = (moved <= tol) & (loop.steps - before.steps == length) & _is_finite(loop.point)
        still &= ~stopping.is_creeping(
            before.progress.lowest, loop.progress.lowest, start.value, moved, tol
        )
        failure = _failure(loop, moved <= root_eps, max_steps)
        # Inspections that keep failing must not take more evaluations than the search itself.
        due = (loop.probes <= loop.steps) | (failure != _RUNNING)
        # Far out a gradient underflows to 0. Under vmap, a search that is over still comes here.
        due &= (failure != np.int32(Status.DIVERGED)) & (loop.status == _RUNNING)
        wanted = due & (still | _is_at_rest(loop))
        site = inspection.Site(reported.x, reported.grad, x0, tol, coarsest)
        converged, probes = jax.lax.cond(
            wanted,
            lambda: _is_minimum(land, site, loop, wanted, before.point),
            lambda: (jnp.asarray(False), jnp.zeros((), jnp.int32)),
        )
        status = jnp.where(converged, np.int32(Status.CONVERGED), failure)
        return loop._replace(probes=loop.probes + probes, status=status)

    zero = jnp.zeros((), jnp.int32)
    status = jnp.where(_is_finite(start), np.int32(_RUNNING), np.int32(Status.DIVERGED))
    progress = _Progress(start, start.value, start.steepness, zero, zero)
    state = objective.initial_state(optimizer, x0, None)
    loop = _Loop(first, state, start, uphill, progress, zero, zero, status)
    loop = jax.lax.while_loop(lambda loop: loop.status == _RUNNING, one_round, loop)
    converged = loop.status == np.int32(Status.CONVERGED)
    x, value, _ = optax.tree.where(converged, loop.point, loop.progress.best)
    return Solution(x, value, loop.steps, 1 + loop.steps + loop.probes, loop.status)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(
    function: Static,
    method: Any,
    constraint: Any,
    x0: PyTree,
    args: tuple[Any, ...],
    tol: Any,
    max_steps: jax.Array,
) -> Solution:
    """Search without derivatives, then give the solution those that its definition implies.

    `method` gives the optimiser for a constraint, whose weights are traced here.
    """
    land = landscapes.of(objective.bind(function.value, x0, args), constraint)
    optimizer = method(constraint, x0)
    found = implicit.as_constant(lambda: _search(land, x0, optimizer, tol, max_steps))
    x, value = land.differentiable(found.x, found.value)
    return Solution(x, value, found.steps, found.evaluations, found.status)
