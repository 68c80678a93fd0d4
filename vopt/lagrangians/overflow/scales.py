"""Positive numbers that may be too large or too small to hold, as formal products.

Every array here has one entry on its last axis for each sampled time, or one for all of them.
"""

import dataclasses
import math
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from vopt._core.trees import once

_Key = TypeVar("_Key")
Power: TypeAlias = jax.Array | float


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """The numbers exp(log + drift). A factor cancels against itself without being evaluated."""

    log: jax.Array  # at the first sample; always finite
    drift: jax.Array | None = None  # from there to each sample, unless they share the factor
    is_exponential: bool = False  # and not the size of a mantissa, whose logarithm is modest
    value: jax.Array | None = None  # exp(log), where that is known to be in range


Scale: TypeAlias = dict[Factor, Power]


def merge(left: dict[_Key, Power], right: dict[_Key, Power], sign: int = 1) -> dict[_Key, Power]:
    """left + sign·right for formal sums, without the entries that cancel."""
    total = dict(left)
    for key, count in right.items():
        total[key] = 0 if sign < 0 and left.get(key) is count else left.get(key, 0) + sign * count
    return {key: n for key, n in total.items() if isinstance(n, jax.Array) or n != 0}


def choose(condition: jax.Array, left: Scale, right: Scale) -> Scale:
    """The left scale at the samples where the condition holds, and the right one at the others.

    What the two do not share is multiplied out, the exponentials apart from the sizes of
    mantissas, whose digits they would swallow.
    """
    shared = {factor: n for factor, n in left.items() if right.get(factor) is n}

    def either(is_exponential: bool) -> Scale:
        own = {f for f in left | right if f not in shared and f.is_exponential == is_exponential}
        parts = [{f: n for f, n in side.items() if f in own} for side in (left, right)]
        if not any(parts):
            return {}
        logs, drifts = list(map(log_of, parts)), list(map(drift_of, parts))
        log = jnp.where(condition[..., :1], logs[0], logs[1])
        if condition.shape[-1] == 1 and all(drift is None for drift in drifts):
            return {Factor(log, None, is_exponential): 1}
        first, second = (
            each - log if drift is None else each - log + drift
            for each, drift in zip(logs, drifts, strict=True)
        )
        return {Factor(once(log), once(jnp.where(condition, first, second)), is_exponential): 1}

    return shared | either(True) | either(False)


def _compensated_sum(terms: list[jax.Array]) -> jax.Array:
    """Knuth's two-sum keeps a small term between two huge ones that cancel."""
    if len(terms) <= 2:
        return sum(terms[1:], terms[0])
    total, lost = terms[0], []
    for term in terms[1:]:
        before, total = total, total + term
        part = total - before
        lost.append((before - (total - part)) + (term - part))
    return total + sum(lost[1:], lost[0])


def _times(power: Power, log: jax.Array) -> jax.Array:
    return log if isinstance(power, int) and power == 1 else power * log


def log_of(scale: Scale) -> Power:
    """The logarithm at the first sample."""
    terms = [_times(power, factor.log) for factor, power in scale.items()]
    return _compensated_sum(terms) if terms else 0.0


def drift_of(scale: Scale) -> jax.Array | None:
    """How the logarithm changes from the first sample to each, or None if they all share it."""
    terms = [_times(n, factor.drift) for factor, n in scale.items() if factor.drift is not None]
    return _compensated_sum(terms) if terms else None


def uncertainty(scale: Scale) -> Power:
    """About how far one rounding in each exponent moves the logarithm at the first sample.

    The last digits of an exponent stand in for its error. So u and 2u err alike, and
    exp(2u)/exp(u)², which is exact, is not doubted.
    """

    def error(log: jax.Array) -> jax.Array:
        info = jnp.finfo(log.dtype)
        mantissa = jax.lax.bitcast_convert_type(log, f"int{info.bits}") & (2**info.nmant - 1)
        digits = mantissa % 251
        return log * info.eps * (digits.astype(log.dtype) / 125 - 1)

    return sum(n * error(factor.log) for factor, n in scale.items() if factor.is_exponential)


def times_exp(values: jax.Array, exponent: Power) -> jax.Array:
    """values·exp(exponent), which is 0 for a value of 0, and finite wherever the product is."""
    limit = math.log(jnp.finfo(values.dtype).max) - 1
    root = jnp.exp(jnp.minimum(exponent / 2, limit))
    return values * root * root


def times_scale(values: jax.Array, scale: Scale, drift: jax.Array | None) -> jax.Array:
    """The values times the scale at the first sample, and times exp(drift)."""
    if len(scale) == 1 and drift is None:
        ((factor, power),) = scale.items()
        if factor.value is not None and isinstance(power, int):
            return values * factor.value**power
    if not scale and drift is None:
        return values
    return times_exp(values, log_of(scale) + (0 if drift is None else drift))
