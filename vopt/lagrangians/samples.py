"""Arithmetic on a function of time, sampled at a few times close together.

Coefficients are ratios of a and b one step apart. Plain floats lose these in two ways: a
overflows, and at large t the step drowns in rounding. So a quantity is held here as
scale·mantissa, where the scale is a formal product that cancels from a ratio without being
evaluated, and beside each mantissa goes its change from the first sample, found by identities
that subtract nothing. XLA later deletes whatever a given Lagrangian does not need.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """A positive number that may be too large to hold. Factors cancel by identity."""

    log: jax.Array
    value: jax.Array | None = None


Scale = dict[Factor, Any]  # each factor's power


def merge(left: dict[Any, Any], right: dict[Any, Any], sign: int = 1) -> dict[Any, Any]:
    """left + sign·right for formal sums, without the entries that cancel."""
    total = dict(left)
    for key, count in right.items():
        total[key] = 0 if sign < 0 and left.get(key) is count else left.get(key, 0) + sign * count
    return {key: n for key, n in total.items() if isinstance(n, jax.Array) or n != 0}


def log_of(scale: Scale) -> Any:
    return sum((power * factor.log for factor, power in scale.items()), 0.0)


def value_of(scale: Scale) -> Any:
    if len(scale) == 1:
        ((factor, power),) = scale.items()
        if factor.value is not None:
            return factor.value**power
    return jnp.exp(log_of(scale)) if scale else 1.0


def _power_of_two(size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The power of two above `size`, and its inverse: scaling by them is exact and cheap."""
    info = jnp.finfo(size.dtype)
    bias = info.maxexp - 1
    bits = jax.lax.bitcast_convert_type(size, f"int{info.bits}")
    exponent = jnp.minimum((bits >> info.nmant) + 1, 2 * bias - 1)
    above, inverse = (
        jax.lax.bitcast_convert_type(field << info.nmant, size.dtype)
        for field in (exponent, 2 * bias - exponent)
    )
    return above, inverse


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """The numbers scale·values, with one sample per entry of the last axis."""

    values: jax.Array
    changes: jax.Array  # values − first, accurate however small
    scale: Scale = dataclasses.field(default_factory=dict)
    varies: bool = True
    summands: "dict[Samples, int] | None" = None  # lets exp(u + v) / exp(u) cancel exactly

    @property
    def first(self) -> jax.Array:
        return self.values[..., :1]

    @property
    def terms(self) -> "dict[Samples, int]":
        return {self: 1} if self.summands is None else self.summands

    @property
    def size(self) -> jax.Array:
        ends = jnp.maximum(jnp.abs(self.first), jnp.abs(self.values[..., -1:]))
        return jax.lax.stop_gradient(ends)

    def times(self, number: Any, scale: Scale) -> "Samples":
        return Samples(self.values * number, self.changes * number, scale, self.varies)

    @functools.cached_property
    def plain(self) -> "Samples":
        """The same numbers with no scale. They may overflow."""
        return self.times(value_of(self.scale), {}) if self.scale else self

    @functools.cached_property
    def unit(self) -> "Samples":
        """The same numbers with mantissas of size about 1, which are safe to multiply."""
        size, inverse = _power_of_two(self.size)
        return self.times(inverse, merge(self.scale, {Factor(jnp.log(size), size): 1}))

    @functools.cached_property
    def as_exponent(self) -> Factor:
        first = self.plain.first
        # A branch that `where` discards may be NaN, and must not spoil the other's scale.
        return Factor(jnp.where(jnp.isfinite(first), first, 0))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Times(Samples):
    """The times k·h. Their powers keep h in the scale, so a sweep over h finds μ just once."""

    counts: Samples
    h: jax.Array

    @functools.cached_property
    def unit(self) -> Samples:
        size, inverse = _power_of_two(self.counts.size)
        return self.counts.times(inverse, {Factor(jnp.log(size * self.h), size * self.h): 1})


def from_values(values: jax.Array) -> Samples:
    """Samples of a function about which nothing is known but its values."""
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    return Samples(values, values - values[..., :1] if inexact else jnp.zeros_like(values))


def constant(value: Any, like: Samples) -> Samples:
    values = jnp.asarray(value, like.values.dtype)[..., None]
    values = jnp.broadcast_to(values, (*values.shape[:-1], like.values.shape[-1]))
    return Samples(values, jnp.zeros_like(values), varies=False)


def _common_scale(x: Samples, y: Samples) -> tuple[Samples, Samples]:
    """Both in the scale of the larger."""
    ratio = merge(y.scale, x.scale, -1)
    if not ratio:
        return x, y
    gap = log_of(ratio)
    take_y = gap + jnp.log(y.size) > jnp.log(x.size)
    scale = {
        factor: jnp.where(take_y, y.scale.get(factor, 0), x.scale.get(factor, 0))
        for factor in x.scale | y.scale
    }
    # Only a mantissa of 0 meets the cap, which keeps it from becoming 0·inf.
    cap = math.log(jnp.finfo(x.values.dtype).max) - 1
    shifts = jnp.where(take_y, -gap, 0), jnp.where(take_y, 0, gap)
    to_x, to_y = (jnp.exp(jnp.minimum(shift, cap)) for shift in shifts)
    return x.times(to_x, scale), y.times(to_y, scale)


def negative(x: Samples) -> Samples:
    return Samples(-x.values, -x.changes, x.scale, x.varies, merge({}, x.terms, -1))


def add(x: Samples, y: Samples) -> Samples:
    summands = merge(x.terms, y.terms)
    x, y = _common_scale(x, y)
    return Samples(x.values + y.values, x.changes + y.changes, x.scale, summands=summands)


def subtract(x: Samples, y: Samples) -> Samples:
    return add(x, negative(y))


def _product(x: Samples, y: Samples) -> Samples:
    changes = x.changes * y.values + x.first * y.changes
    return Samples(x.values * y.values, changes, merge(x.scale, y.scale))


def multiply(x: Samples, y: Samples) -> Samples:
    if x.varies and y.varies:
        return _product(x.unit, y.unit)
    number, other = (y, x) if x.varies else (x, y)
    return other.times(number.values, other.scale)


def divide(x: Samples, y: Samples) -> Samples:
    return multiply(x, integer_power(y, -1)) if y.varies else x.times(1 / y.values, x.scale)


def integer_power(x: Samples, n: int) -> Samples:
    base, result = x.unit, None
    if n < 0:
        changes = -base.changes / base.values / base.first
        base = Samples(1 / base.values, changes, merge({}, base.scale, -1))
    for bit in f"{abs(n):b}".lstrip("0"):
        result = base if result is None else _product(result, result)
        if bit == "1" and result is not base:
            result = _product(result, base)
    return constant(1, x) if result is None else result


def _log_ratio(x: Samples) -> tuple[jax.Array, jax.Array]:
    """Where samples are close to the first, and there log(values / first)."""
    close = jnp.abs(x.changes) < jnp.abs(x.first) / 2
    return close, jnp.log1p(jnp.where(close, x.changes, 0) / jnp.where(close, x.first, 1))


def real_power(x: Samples, n: Any) -> Samples:
    x = x.unit
    zero = x.values == 0  # kept out of the power, whose slope there may be infinite
    values = jnp.where(zero & (n > 0), 0, jnp.where(zero & (n > 0), 1, x.values) ** n)
    close, log_ratio = _log_ratio(x)
    first = values[..., :1]
    changes = jnp.where(close, first * jnp.expm1(n * log_ratio), values - first)
    return Samples(values, changes, {factor: power * n for factor, power in x.scale.items()})


def exp(x: Samples) -> Samples:
    scale = {term.as_exponent: count for term, count in x.terms.items()}
    return Samples(jnp.exp(x.plain.changes), jnp.expm1(x.plain.changes), scale)


def log(x: Samples) -> Samples:
    logs = jnp.log(x.values)
    close, log_ratio = _log_ratio(x)
    return Samples(logs + log_of(x.scale), jnp.where(close, log_ratio, logs - logs[..., :1]))


def select(condition: jax.Array, x: Samples, y: Samples) -> Samples:
    """x at the samples where the condition holds, and y at the others."""

    def only(kept: jax.Array, part: Samples) -> Samples:
        values = jnp.where(kept, part.values, 0)
        changes = jnp.where(kept & kept[..., :1], part.changes, values - values[..., :1])
        return Samples(values, changes, part.scale)

    return dataclasses.replace(add(only(condition, x), only(~condition, y)), summands=None)


def maximum(x: Samples, y: Samples) -> Samples:
    return select(subtract(x, y).values > 0, x, y)


def minimum(x: Samples, y: Samples) -> Samples:
    return select(subtract(x, y).values < 0, x, y)


def absolute(x: Samples) -> Samples:
    return select(x.values < 0, negative(x), x)


def pool(parts: list[Samples]) -> list[Samples]:
    """Arrays brought to one scalar scale, so that their entries can be moved and summed."""
    logs = [jnp.asarray(log_of(part.scale)) for part in parts]
    if not any(part.scale for part in parts) or (len(parts) == 1 and logs[0].shape == (1,)):
        return parts
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.max, logs)))
    scale = {Factor(top[None]): 1}
    return [part.times(jnp.exp(own - top), scale) for part, own in zip(parts, logs, strict=True)]
