"""What a search keeps of the points that it has seen: the best, and the signs of failure."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import trees
from vopt._core.vectors import dot
from vopt.drivers import host
from vopt.drivers.minimize.objectives import Point

_TIE = 4  # roundings of f
_LEAST_PATIENCE, _PATIENCE_DIVISOR = 50, 3  # it waits for progress for a third of the steps
_NOISY, _TOO_NOISY = 10, 40  # contradictions; one line search can give 30
_GAIN = 0.01  # the share of f that counts as progress in the face of noise
_MOST_RETRIES = 12  # restarts in a row that gain less than a rounding of f
_STEEPER = 1e3  # a best point so much steeper than the flattest is taken to be near a cusp
_LONG_AGO = -(2**30)  # as a step


class History(NamedTuple):
    """Its values are ranks, as a `Point` has them, but for the first."""

    best: Point
    approach: Point  # since which f has gained only its last digits
    first: jax.Array
    lowest: jax.Array
    flattest: jax.Array  # of all gradients
    improved_at: jax.Array  # the last step that lowered either of those
    finite_at: jax.Array  # the last step with a finite value and gradient
    contradictions: jax.Array  # how often f has lain above what its slopes allow
    before_those: jax.Array  # the lowest value when they began
    retries: jax.Array  # restarts in a row from about the same value
    before_restart: jax.Array  # the lowest value at the last one

    def most_noise(self) -> jax.Array:
        """Terms of f may cancel, but hardly such as dwarf all the values that it has had."""
        return float(jnp.finfo(self.first.dtype).eps) ** 0.5 * (abs(self.first) + abs(self.lowest))

    def has_gained_on(self, value: jax.Array) -> jax.Array:
        return self.lowest + _GAIN * jnp.abs(self.lowest) < value

    def looks_noisy(self) -> jax.Array:
        return self.contradictions >= _NOISY

    def is_too_noisy(self) -> jax.Array:
        return self.contradictions >= _TOO_NOISY

    def is_idle(self, step: jax.Array) -> jax.Array:
        return self.improved_at <= step - _patience(step)

    def has_diverged(self, step: jax.Array) -> jax.Array:
        # A slow fall such as −log x overflows nothing, but carries x to where its square would.
        has_escaped = ~trees.all_finite(trees.as_vector(self.best.x) ** 2)
        has_escaped |= jnp.isneginf(self.lowest)
        return has_escaped | (self.finite_at <= step - _patience(step))

    def _retries(self) -> jax.Array:
        # Towards a cusp at which f is 0, it gains on itself until it underflows, and gets steeper.
        level = jnp.where(self.best.steepness > _STEEPER * self.flattest, self.first, self.lowest)
        rounding = trees.precision((self.best.x, self.first)) * jnp.abs(level)
        return jnp.where(self.lowest < self.before_restart - rounding, 0, self.retries)

    def may_restart(self) -> jax.Array:
        return self._retries() < _MOST_RETRIES

    def undercut(self) -> Self:
        """With a lower point ahead, however steep. Where ranks all tie, nothing else says so."""
        steepest = jnp.full_like(self.flattest, jnp.inf)
        return self._replace(best=self.best._replace(steepness=steepest), flattest=steepest)

    def restarted(self, step: jax.Array) -> Self:
        hopeful = self._replace(improved_at=step, contradictions=jnp.zeros_like(step))
        return hopeful._replace(retries=self._retries() + 1, before_restart=self.lowest)


def begin(unknown: Point) -> History:
    """From a point whose values are infinite."""
    zero, long_ago = (host.full((), n, np.int32) for n in (0, _LONG_AGO))
    top, steepest = unknown.value, unknown.steepness
    progress = unknown, unknown, top, top, steepest, zero, long_ago
    return History(*progress, zero, top, retries=zero, before_restart=top)


def _patience(step: jax.Array) -> jax.Array:
    return jnp.maximum(_LEAST_PATIENCE, step // _PATIENCE_DIVISOR)


def noted(history: History, new: Point, step: jax.Array) -> History:
    best, eps = history.best, float(jnp.finfo(new.rank.dtype).eps)
    is_lower = (new.rank < history.lowest) & (new.is_finite | jnp.isneginf(new.rank))
    is_flatter = new.is_finite & (new.steepness < history.flattest)
    lowest = jnp.where(is_lower, new.rank, history.lowest)
    # Near a minimum the values tie long before x is accurate, and the gradient decides.
    tie = _TIE * eps * jnp.abs(lowest)
    is_tied = new.is_finite & (new.rank <= lowest + tie)
    wins = is_tied & ((new.steepness < best.steepness) | ~(best.rank <= lowest + tie))

    def contradicts() -> jax.Array:
        """Over a short move, a smooth f rises by something between its slopes at the two ends."""
        move = trees.subtract(new.x, best.x)
        surplus = new.rank - best.rank - jnp.maximum(dot(move, best.grad), dot(move, new.grad))
        return surplus > history.before_those - lowest + tie / eps**0.25

    starts_anew = (history.contradictions == 0) | history.has_gained_on(history.before_those)
    starts_anew |= new.steepness < history.flattest / 2
    contradiction = jax.lax.cond(new.is_finite & ~is_tied, contradicts, lambda: False)
    wins &= ~contradiction  # which follows anyway, but spares XLA a copy of the old best point
    return history._replace(
        best=optax.tree.where(wins | (step == 0), new, best),
        first=jnp.where(step == 0, new.value, history.first),
        lowest=lowest,
        flattest=jnp.where(is_flatter, new.steepness, history.flattest),
        improved_at=jnp.where(is_lower | is_flatter, step, history.improved_at),
        finite_at=jnp.where(new.is_finite, step, history.finite_at),
        contradictions=jnp.where(starts_anew, 0, history.contradictions) + contradiction,
        before_those=jnp.where(starts_anew, lowest, history.before_those),
    )
