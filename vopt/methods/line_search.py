"""A search along a line that is told of one trial at a time, and so never calls f itself.

The line is φ(t) = f(x + t·d), shifted and scaled so that φ(0) = 0 and φ′(0) = −1. No number here
depends on the units of f or of x.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import trees
from vopt._core.types import Scalar

FIRST_MOVE = 0.3  # of a method that knows no curvature yet, as a share of the size of x
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition is φ(t) ≤ −_SUFFICIENT_DECREASE·t
_WEAK_CURVATURE = 0.9  # Wolfe's weak condition is φ′(t) ≥ −_WEAK_CURVATURE
_STRONG_CURVATURE = 0.3  # and his strong one is |φ′(t)| ≤ _STRONG_CURVATURE
# Conjugacy needs exact searches, and on a parabola, where it pays most, one more trial is exact.
_PARABOLA_MISFIT, _CURVATURE_ON_PARABOLA, _TRIALS_ON_PARABOLA = 1e-4, 1e-3, 4
_ROUNDINGS = 100  # a change in f of fewer roundings than this is taken for noise
_MOST_TRIALS, _PATIENT_TRIALS = 30, 3
_GROWTH = 10.0  # of t from one trial to the next, at most
_SLOW_SHRINKING = 2 / 3  # a bracket that keeps more than this share of its width is halved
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


def begin(dtype: jax.typing.DTypeLike) -> Search:
    def trial(*numbers: float) -> Trial:
        return Trial._make(jnp.asarray(number, dtype) for number in numbers)

    t, stride = jnp.ones((), dtype), jnp.ones((), dtype)
    return Search(t, stride, jnp.zeros((), jnp.int32), trial(0, 0, -1), trial(0, 0, 0))


def parabola_rise(t: jax.Array, slope: jax.Array) -> jax.Array:
    """φ(t) if φ is the parabola with this slope at t."""
    return t * (slope - 1) / 2


def observe(
    t: jax.Array,
    values: tuple[jax.Array, jax.Array],
    derivative: jax.Array,
    decrease: jax.Array,
    relative_length: Callable[[], jax.Array],
    eps: float,
    most_noise: Scalar = jnp.inf,
) -> Trial:
    """The trial at t, with its rise read from the slopes where rounding would hide it in f.

    Args:
        t: Where the trial is.
        values: f at the origin of the line, and at the trial.
        derivative: ∇f·d at the trial.
        decrease: −∇f·d at the origin.
        relative_length: Gives the size of d over that of x, which is seldom needed.
        eps: The precision of f.
        most_noise: A bound on the noise in f, if one is known.
    """
    change = values[1] - values[0]
    rise, slope = change / decrease, derivative / decrease
    is_rounding = jnp.abs(change) <= _ROUNDINGS * eps * jnp.abs(values[0])

    def is_cancelled() -> jax.Array:
        """Where large terms of f cancel, its size says nothing of its noise, which is then about
        eps·curvature·|x|². That can hide the rise of a short move, though not a jump."""
        length = relative_length() / eps ** (1 / 3)
        return (t * length < 1) & (jnp.abs(rise) * length**2 < 1)

    may_be_noise = ~is_rounding & (jnp.abs(change) <= most_noise)
    is_hidden = is_rounding | jax.lax.cond(may_be_noise, is_cancelled, lambda: False)
    return Trial(t, jnp.where(is_hidden, parabola_rise(t, slope), rise), slope)


def _decreases_enough(trial: Trial) -> jax.Array:
    return trial.rise <= -_SUFFICIENT_DECREASE * trial.t


def meets_weak_wolfe(trial: Trial) -> jax.Array:
    """Whether f has fallen and its slope has risen, which is all that a secant update needs."""
    return _decreases_enough(trial) & (trial.slope >= -_WEAK_CURVATURE)


def meets_strong_wolfe(search: Search, trial: Trial) -> jax.Array:
    """Whether the trial is close to a minimum along the line, as conjugate gradients need."""
    misfit = jnp.abs(trial.rise - parabola_rise(trial.t, trial.slope))
    is_parabola = misfit <= _PARABOLA_MISFIT * jnp.abs(trial.rise)
    exacting = is_parabola & (search.trials < _TRIALS_ON_PARABOLA)
    most_slope = jnp.where(exacting, _CURVATURE_ON_PARABOLA, _STRONG_CURVATURE)
    return _decreases_enough(trial) & (jnp.abs(trial.slope) <= most_slope)


def is_spent(search: Search) -> jax.Array:
    """Whether the search has given up, as at a kink or in noise, and gone back to lower ground."""
    return search.trials >= _MOST_TRIALS


def _cubic_minimum(a: Trial, b: Trial) -> jax.Array:
    """Where the cubic through two trials is least, as a share of the way from a to b, or NaN."""
    theta = a.slope + b.slope - 3 * (b.rise - a.rise) / (b.t - a.t)
    root = jnp.sqrt(theta**2 - a.slope * b.slope)
    return (root + theta - a.slope) / (2 * root + b.slope - a.slope)


def refine(search: Search, trial: Trial) -> Search:
    """Take in a trial that did not end the search, and place the next."""
    # Outside f's domain, a made-up rise sends the search most of the way back.
    outside = Trial(trial.t, trial.t, jnp.zeros_like(trial.t))
    trial = optax.tree.where(trees.all_finite(trial), trial, outside)
    fell_short = _decreases_enough(trial) & (trial.slope < 0)
    short, long = optax.tree.where(fell_short, (trial, search.long), (search.short, trial))

    bracketed = long.t > 0
    a, b = optax.tree.where(bracketed, (short, long), (search.short, short))
    share = _cubic_minimum(a, b)
    width_before = search.long.t - search.short.t
    slow = (search.long.t > 0) & (long.t - short.t > _SLOW_SHRINKING * width_before)
    inside = jnp.where(slow, 0.5, jnp.clip(jnp.nan_to_num(share, nan=0.1), _MARGIN, 1 - _MARGIN))
    # From a plateau a cubic comes back by only two thirds, and the slope may be very far away.
    hastened = jnp.fmin(inside, 0.5 ** (search.trials - _PATIENT_TRIALS).astype(inside.dtype))
    inside = jnp.where(short.t > 0, inside, jnp.maximum(hastened, _MARGIN))
    beyond = jnp.where(share > 1, a.t + share * (b.t - a.t), jnp.inf)
    t = jnp.where(
        bracketed,
        a.t + inside * (b.t - a.t),
        jnp.clip(beyond, (1 + _MARGIN) * b.t, _GROWTH * b.t),
    )
    trials = jnp.minimum(search.trials + 1, _MOST_TRIALS)
    t = jnp.where(trials == _MOST_TRIALS, short.t, t)
    return Search(t, t - search.t, trials, short, long)
