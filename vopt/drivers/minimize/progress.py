"""The best point of a search so far, and the ways in which a search fails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.drivers import host
from vopt.drivers.results import Status

RUNNING = np.int32(-1)  # in place of a status
# Progress is given up for lost after a third of the steps without any.
_LEAST_PATIENCE, _PATIENCE_DIVISOR = 50, 3
_NEVER = -(2**30)  # a step long before the first
_ROUNDINGS = 4  # values that differ by fewer roundings than this are a tie


class Candidate(NamedTuple):
    x: PyTree
    grad: PyTree  # of f
    value: jax.Array  # with the penalty, if that is known
    rank: jax.Array  # the value by which candidates are compared
    steepness: jax.Array  # the size of the gradient


class Progress(NamedTuple):
    best: Candidate
    first: jax.Array  # the rank of the start
    lowest: jax.Array  # of all ranks
    flattest: jax.Array  # of all gradients
    improved_at: jax.Array  # the last step that lowered either of those
    finite_at: jax.Array  # the last step with a finite value and gradient


def before_start(unknown: Candidate) -> Progress:
    """`unknown` has an infinite rank and steepness."""
    steps = (host.full((), step, np.int32) for step in (0, _NEVER))
    return Progress(unknown, unknown.rank, unknown.rank, unknown.steepness, *steps)


def is_finite(candidate: Candidate) -> jax.Array:
    return jnp.isfinite(candidate.rank) & jnp.isfinite(candidate.steepness)


def is_lowest(progress: Progress, candidate: Candidate) -> jax.Array:
    tie = _ROUNDINGS * jnp.finfo(candidate.rank.dtype).eps * jnp.abs(candidate.rank)
    return candidate.rank <= progress.lowest + tie


def is_at_rest(progress: Progress, candidate: Candidate) -> jax.Array:
    """A gradient of exactly 0 ends the search, unless a step has overshot onto a plateau."""
    return (candidate.steepness == 0) & is_finite(candidate) & is_lowest(progress, candidate)


def note(progress: Progress, new: Candidate, step: jax.Array) -> Progress:
    best, finite = progress.best, is_finite(new)
    lower = (new.rank < progress.lowest) & (finite | jnp.isneginf(new.rank))
    flatter = finite & (new.steepness < progress.flattest)
    progress = progress._replace(lowest=jnp.where(lower, new.rank, progress.lowest))
    # Near a minimum the values tie long before x is accurate, and the gradient decides.
    wins = (new.steepness < best.steepness) | ~is_lowest(progress, best)
    return progress._replace(
        best=optax.tree.where((finite & is_lowest(progress, new) & wins) | (step == 0), new, best),
        first=jnp.where(step == 0, new.rank, progress.first),
        flattest=jnp.where(flatter, new.steepness, progress.flattest),
        improved_at=jnp.where(lower | flatter, step, progress.improved_at),
        finite_at=jnp.where(finite, step, progress.finite_at),
    )


def _patience(steps: jax.Array) -> jax.Array:
    return jnp.maximum(_LEAST_PATIENCE, steps // _PATIENCE_DIVISOR)


def is_idle(progress: Progress, steps: jax.Array) -> jax.Array:
    """Whether neither f nor its gradient has reached a new low for a long time."""
    return progress.improved_at <= steps - _patience(steps)


def failure(
    progress: Progress,
    now: Candidate,
    steps: jax.Array,
    max_steps: Scalar,
    barely_moved: jax.Array,
) -> jax.Array:
    """The status of a search that has not converged, which may be `RUNNING`."""
    is_lost = progress.finite_at <= steps - _patience(steps)
    # A slow fall such as −log x overflows nothing, but carries x to where its square would.
    escaped = jnp.isinf(max_norm(progress.best.x) ** 2) | jnp.isneginf(progress.lowest)
    cases = {
        Status.DIVERGED: escaped | ~trees.all_finite(now.x) | is_lost,
        Status.STALLED: is_at_rest(progress, now) | (barely_moved & is_idle(progress, steps)),
        Status.MAX_STEPS: steps >= max_steps,
    }
    status = jnp.asarray(RUNNING)
    for code, holds in reversed(cases.items()):
        status = jnp.where(holds, np.int32(code), status)
    return status
