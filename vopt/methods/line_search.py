"""A search along a line that is told of one trial at a time, and so never calls f itself.

The line is φ(t) = f(x + t·d), shifted and scaled so that φ(0) = 0 and φ′(0) = −1. No number here
depends on the units of f or of x.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees

FIRST_MOVE = 0.3  # of a method that knows no curvature yet, as a share of the size of x
_DECREASE = 1e-4  # Wolfe's two conditions: φ(t) ≤ −_DECREASE·t and |φ′(t)| ≤ _FLAT
_FLAT = 0.3
# Conjugacy needs exact searches, and on a parabola, where it pays most, one more trial is exact.
_PARABOLA, _FLAT_ON_PARABOLA, _TRIALS_ON_PARABOLA = 1e-4, 1e-3, 4
_MOST_TRIALS = 30
_GROWTH = 10.0
_MARGIN = 0.01  # the least share of its range by which a trial differs from the earlier ones


class Trial(NamedTuple):
    t: jax.Array
    rise: jax.Array  # φ(t)
    slope: jax.Array  # φ′(t)


class Search(NamedTuple):
    t: jax.Array  # where the pending trial is
    stride: jax.Array  # how far that is from the trial before it
    trials: jax.Array
    short: Trial  # the furthest trial that fell short of the minimum
    long: Trial  # the nearest that went past it; t = 0 while there is none


def begin(dtype: Any) -> Search:
    def trial(*numbers: float) -> Trial:
        return Trial._make(jnp.asarray(number, dtype) for number in numbers)

    t, stride = jnp.ones((), dtype), jnp.ones((), dtype)
    return Search(t, stride, jnp.zeros((), jnp.int32), trial(0, 0, -1), trial(0, 0, 0))


def parabola_rise(t: jax.Array, slope: jax.Array) -> jax.Array:
    """φ(t) if φ is the parabola with this slope at t."""
    return t * (slope - 1) / 2


def _has_fallen(trial: Trial) -> jax.Array:
    return trial.rise <= -_DECREASE * trial.t


def is_met(search: Search, trial: Trial) -> jax.Array:
    """Whether the trial is close enough to a minimum along the line."""
    misfit = jnp.abs(trial.rise - parabola_rise(trial.t, trial.slope))
    exacting = (misfit <= _PARABOLA * jnp.abs(trial.rise)) & (search.trials < _TRIALS_ON_PARABOLA)
    flat = jnp.abs(trial.slope) <= jnp.where(exacting, _FLAT_ON_PARABOLA, _FLAT)
    return _has_fallen(trial) & flat


def is_spent(search: Search) -> jax.Array:
    """Whether the search has given up, as at a kink or in noise, and gone back to lower ground."""
    return search.trials >= _MOST_TRIALS


def _cubic_minimum(a: Trial, b: Trial) -> jax.Array:
    """Where the cubic through two trials is least, as a share of the way from a to b, or NaN."""
    bend = a.slope + b.slope - 3 * (b.rise - a.rise) / (b.t - a.t)
    root = jnp.sqrt(bend**2 - a.slope * b.slope)
    return (root + bend - a.slope) / (2 * root + b.slope - a.slope)


def refine(search: Search, trial: Trial) -> Search:
    """Take in a trial that did not end the search, and place the next."""
    # Outside f's domain, a made-up rise sends the search most of the way back.
    wall = Trial(trial.t, trial.t, jnp.zeros_like(trial.t))
    trial = optax.tree.where(trees.all_finite(trial), trial, wall)
    fell_short = _has_fallen(trial) & (trial.slope < 0)
    short, long = optax.tree.where(fell_short, (trial, search.long), (search.short, trial))

    bracketed = long.t > 0
    a, b = optax.tree.where(bracketed, (short, long), (search.short, short))
    share = _cubic_minimum(a, b)
    slow = (search.long.t > 0) & (long.t - short.t > 2 / 3 * (search.long.t - search.short.t))
    inside = jnp.where(slow, 0.5, jnp.clip(jnp.nan_to_num(share, nan=0.1), _MARGIN, 1 - _MARGIN))
    beyond = jnp.where(share > 1, a.t + share * (b.t - a.t), jnp.inf)
    t = jnp.where(
        bracketed,
        a.t + inside * (b.t - a.t),
        jnp.clip(beyond, (1 + _MARGIN) * b.t, _GROWTH * b.t),
    )
    trials = jnp.minimum(search.trials + 1, _MOST_TRIALS)
    t = jnp.where(trials == _MOST_TRIALS, short.t, t)
    return Search(t, t - search.t, trials, short, long)
