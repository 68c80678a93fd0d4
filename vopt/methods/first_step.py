"""The diagonal D for a first step −D·∇f, when only the start hints at the units of x."""

import jax
import jax.numpy as jnp

from vopt._core.vectors import max_norm

_MOVE = 0.5  # in units, of the entry that changes f most
# Effects of an entry on f, by its slope and as multiples of f: the most that its size can have if
# that is its unit, and what its unit is otherwise taken to have.
_MOST_EFFECT, _USUAL_EFFECT = 30, 1
_FADED = 0.01  # a slope that keeps less than this share of itself is lost
_CUT = 8  # the factor by which a unit shrinks then
_FURTHEST = 0.5  # an entry went furthest if it has this share of the most effect on f


def _units(x: jax.Array, value: jax.Array, grad: jax.Array, is_dense: bool) -> jax.Array:
    size, slope = jnp.abs(x), jnp.abs(grad)
    if not is_dense:
        # Among many entries some are small by chance. Those that are small by their unit have
        # a large gradient, so the sizes count as far as the two go together.
        known = (size > 0) & (slope > 0)
        logs = [jnp.log(jnp.where(known, v, 1)) for v in (size, slope)]
        spread = jnp.where(known, logs[0] - jnp.mean(logs[0], where=known), 0)
        power = jnp.nan_to_num(-jnp.sum(spread * logs[1]) / jnp.sum(spread**2)).clip(0, 1)
        size = jnp.where(size > 0, max_norm(size) * (size / max_norm(size)) ** power, 0)
    size = jnp.where(size > 0, size, jnp.where(max_norm(size) > 0, max_norm(size), 1))
    # An entry such as a time stamp is far larger than its unit, which then shows in its slope.
    is_offset = (size * slope > _MOST_EFFECT * jnp.abs(value)) & (value != 0)
    return jnp.where(is_offset, _USUAL_EFFECT * jnp.abs(value) / slope, size)


def _scaling(units: jax.Array, grad: jax.Array) -> jax.Array:
    effect = max_norm(units * grad)
    return _MOVE * units * (units / jnp.where(effect > 0, effect, 1))


def guess(x: jax.Array, value: jax.Array, grad: jax.Array, is_dense: bool) -> jax.Array:
    """D, with the size of each entry of x for its unit."""
    return _scaling(_units(x, value, grad, is_dense), grad)


def second_guess(
    D: jax.Array,
    x: jax.Array,
    value: jax.Array,
    grad: jax.Array,
    there: jax.Array,
    later: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Whether the step by D, to the gradient `later`, shows a unit to be too large. And the new D.

    One slope may vanish at the end by chance, but hardly two. They have met a plateau, as when
    a peak is thrown off its data, even if f has fallen by the other entries. A shorter step would
    keep the wrong unit. So it is cut, for the entries that went furthest, until they stop short.
    """
    root, kept = jnp.sqrt(D), later / grad
    units = root * (max_norm(root * grad) / _MOVE)  # undoes `_scaling`
    was_cut = units < _units(x, value, grad, is_dense=True) / _CUT**0.5  # by more than rounding
    is_lost = (there != x) & (jnp.where(was_cut, kept, jnp.abs(kept)) < _FADED)
    is_wrong = (is_lost.sum() > 1) | (is_lost & was_cut).any()
    effect = jnp.where(is_lost, jnp.abs(units * grad), 0)
    units = jnp.where(effect > _FURTHEST * max_norm(effect), units / _CUT, units)
    return is_wrong, jnp.where(is_wrong, _scaling(units, grad), D)
