"""Arithmetic on a function of time, sampled at a few times close together.

Coefficients are ratios of a and b one step apart. Plain floats lose these in two ways: a overflows,
and at large t the step drowns in rounding. So a quantity is held here as mantissa·scale, and beside
each mantissa goes its change from the first sample. Two rules keep this from doing harm:

- An exponential lies wholly in the scale, so that no sample overflows for being far from another.
- A change comes from an identity only where the operands are close to their first samples. Where
  they are not, subtraction loses nothing and is used in its place.

XLA later deletes whatever a given Lagrangian does not need.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from vopt._core.trees import once
from vopt.lagrangians.overflow import scales
from vopt.lagrangians.overflow.scales import Factor, Power, Scale, merge

_CLOSE = 0.5  # the largest relative change at which a sample is close to the first
_SQUARINGS = 3  # whole powers below 2 to this number are found by multiplying


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """The numbers values·scale, with one sample per entry of the last axis."""

    values: jax.Array
    changes: jax.Array  # values − first, accurate however small
    scale: Scale = dataclasses.field(default_factory=dict)
    varies: bool = True  # whether the mantissas may differ between the samples
    summands: "dict[Samples, Power] | None" = None  # lets exp(u + v) / exp(u) cancel exactly

    @property
    def terms(self) -> "dict[Samples, Power]":
        return {self: 1} if self.summands is None else self.summands

    @functools.cached_property
    def first(self) -> jax.Array:
        return self.values[..., :1]

    @functools.cached_property
    def is_close(self) -> jax.Array:
        return jnp.abs(self.changes) < _CLOSE * jnp.abs(self.first)

    def times(self, number: Power, scale: Scale) -> "Samples":
        return Samples(self.values * number, self.changes * number, scale, self.varies)

    def absorb(self, part: Scale, drift: jax.Array | None, rest: Scale) -> "Samples":
        """The mantissas times a scale at the first sample and exp(drift), in the scale `rest`."""
        values = scales.times_scale(self.values, part, drift)
        if drift is None:
            return Samples(values, scales.times_scale(self.changes, part, None), rest)
        close = jnp.abs(drift) < _CLOSE
        changes = self.changes + jnp.expm1(jnp.where(close, drift, 0)) * self.values
        return _where_close(close, scales.times_scale(changes, part, None), values, rest)

    @functools.cached_property
    def plain(self) -> "Samples":
        """The same numbers with no scale. They may overflow."""
        return self.absorb(self.scale, scales.drift_of(self.scale), {}) if self.scale else self

    @functools.cached_property
    def unit(self) -> "Samples":
        """The same numbers with mantissas of size 1 at most, which are safe to multiply."""
        info, sizes = jnp.finfo(self.values.dtype), jnp.abs(jax.lax.stop_gradient(self.values))
        largest = functools.reduce(jnp.fmax, jnp.split(sizes, sizes.shape[-1], -1))
        size = once(jnp.fmin(jnp.fmax(largest, info.tiny), 1 / info.tiny))
        scale = merge(self.scale, {Factor(jnp.log(size), value=size): 1})
        return Samples(self.values / size, self.changes / size, scale, self.varies)

    @functools.cached_property
    def as_exponent(self) -> Factor:
        """e to the power of these numbers. Any that overflow are taken for merely huge."""
        plain, huge = self.plain, float(jnp.finfo(self.values.dtype).max) ** 0.75

        def bounded(x: jax.Array) -> jax.Array:
            # A branch that `where` discards may be NaN, and must not spoil the other's scale.
            return jnp.clip(jnp.where(jnp.isnan(x), 0, x), -huge, huge)

        if not self.varies and not self.scale:
            return Factor(bounded(plain.first), None, is_exponential=True)
        drift = bounded(plain.changes)
        if self.scale:
            # Two numbers that overflow still differ, in the direction of their change.
            logs, relative = bounded(plain.values), self.absorb({}, scales.drift_of(self.scale), {})
            in_range, gap = jnp.abs(logs) < huge, logs - logs[..., :1]
            beyond = jnp.where(gap == 0, jnp.sign(relative.changes) * huge / 2, gap)
            drift = jnp.where(in_range & in_range[..., :1], drift, beyond)
        return Factor(once(bounded(plain.first)), once(drift), is_exponential=True)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Times(Samples):
    """The times k·h, latest first. Powers keep h in the scale, so a sweep over h finds μ once."""

    counts: Samples
    h: jax.Array

    @functools.cached_property
    def unit(self) -> Samples:
        counts, latest = self.counts, jax.lax.stop_gradient(self.counts.first)
        scale: Scale = {Factor(jnp.log(latest * self.h), value=latest * self.h): 1}
        return Samples(counts.values / latest, counts.changes / latest, scale)


def _where_close(close: jax.Array, changes: jax.Array, values: jax.Array, scale: Scale) -> Samples:
    return Samples(values, jnp.where(close, changes, values - values[..., :1]), scale)


def from_values(values: jax.Array) -> Samples:
    """Samples of a function about which nothing is known but its values."""
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    return Samples(values, values - values[..., :1] if inexact else jnp.zeros_like(values))


def constant(value: jax.typing.ArrayLike, like: Samples) -> Samples:
    values = jnp.asarray(value, like.values.dtype)[..., None]
    values = jnp.broadcast_to(values, (*values.shape[:-1], like.values.shape[-1]))
    return Samples(values, jnp.zeros_like(values), varies=False)


def _log_size(x: Samples) -> jax.Array:
    """log |mantissa| to within 1, read from the bits of its exponent."""
    info = jnp.finfo(x.values.dtype)
    bits = jax.lax.bitcast_convert_type(jnp.abs(x.values), f"int{info.bits}") >> info.nmant
    return jnp.where(x.values == 0, -jnp.inf, (bits - info.maxexp).astype(x.values.dtype) * 0.693)


def _mix(condition: jax.Array, x: Samples, y: Samples, scale: Scale) -> Samples:
    values = jnp.where(condition, x.values, y.values)
    changes = jnp.where(condition, x.changes, y.changes)
    values = once(values)
    if condition.shape[-1] == 1:
        return Samples(values, changes, scale)
    return _where_close(condition == condition[..., :1], changes, values, scale)


def select(condition: jax.Array, x: Samples, y: Samples) -> Samples:
    """x at the samples where the condition holds, and y at the others."""
    return _mix(condition, x, y, scales.choose(condition, x.scale, y.scale))


def negative(x: Samples) -> Samples:
    return Samples(-x.values, -x.changes, x.scale, x.varies, merge({}, x.terms, -1))


def add(x: Samples, y: Samples) -> Samples:
    """The sum, in the scale of the larger. Only an exponential can change which that is much."""
    summands, ratio = merge(x.terms, y.terms), merge(y.scale, x.scale, -1)
    if not ratio:
        return Samples(x.values + y.values, x.changes + y.changes, x.scale, summands=summands)
    gap, drift = scales.log_of(ratio), scales.drift_of(ratio)
    if drift is None:
        take_y = gap + _log_size(y).max(-1, keepdims=True) > _log_size(x).max(-1, keepdims=True)
    else:
        take_y = gap + drift + _log_size(y) > _log_size(x)
    take_y = once(take_y)
    larger, smaller = _mix(take_y, y, x, {}), _mix(take_y, x, y, {})
    shift = Factor(jnp.where(take_y[..., :1], -gap, gap))
    if drift is not None:
        drift = once(jnp.where(take_y, -gap - shift.log - drift, gap - shift.log + drift))
    smaller = smaller.absorb({shift: 1}, drift, {})
    values, changes = map(once, (larger.values + smaller.values, larger.changes + smaller.changes))
    return Samples(values, changes, scales.choose(take_y, y.scale, x.scale), summands=summands)


def subtract(x: Samples, y: Samples) -> Samples:
    return add(x, negative(y))


def compare(relation: Callable[..., jax.Array], x: Samples, y: Samples) -> jax.Array:
    if x.scale or y.scale:
        x, y = subtract(x, y), constant(0, x)
    return relation(*jnp.broadcast_arrays(x.values, y.values))


def _product(x: Samples, y: Samples) -> Samples:
    changes, scale = x.changes * y.values + x.first * y.changes, merge(x.scale, y.scale)
    return _where_close(x.is_close & y.is_close, changes, x.values * y.values, scale)


def multiply(x: Samples, y: Samples) -> Samples:
    if x.varies and y.varies:
        return _product(x.unit, y.unit)
    number, other = (y, x) if x.varies else (x, y)
    return other.times(number.values, merge(x.scale, y.scale))


def reciprocal(x: Samples) -> Samples:
    x = x.unit
    changes = -x.changes / x.values / x.first
    return _where_close(x.is_close, changes, 1 / x.values, merge({}, x.scale, -1))


def divide(x: Samples, y: Samples) -> Samples:
    if y.varies:
        return multiply(x, reciprocal(y))
    return Samples(x.values / y.values, x.changes / y.values, merge(x.scale, y.scale, -1), x.varies)


def _log_ratio(x: Samples) -> jax.Array:
    """log(values / first) where they are close."""
    return jnp.log1p(jnp.where(x.is_close, x.changes, 0) / jnp.where(x.is_close, x.first, 1))


def _any_power(x: jax.Array, n: jax.Array) -> jax.Array:
    zero = (x == 0) & (n > 0)  # kept out of the power, whose slope there may be infinite
    return jnp.where(zero, 0, jnp.where(zero, 1, x) ** n)


def _small_power(x: jax.Array, n: jax.Array) -> jax.Array:
    digits = n.astype(jnp.int32)
    factors = (jnp.where(digits & 2**place, x**2**place, 1) for place in range(_SQUARINGS))
    return functools.reduce(jnp.multiply, factors)


def power(x: Samples, n: jax.Array, *, is_fixed: bool = False) -> Samples:
    """xⁿ for an n that does not vary in time. A fixed n is one number that has no derivative."""
    x = x.unit
    if is_fixed and x.values.shape[-1] > 1:
        # A power costs as much as a small gradient, and most are a few multiplications.
        is_small = (n == jnp.floor(n)) & (n < 2**_SQUARINGS)
        values = jax.lax.cond(is_small, _small_power, _any_power, x.values, n)
    else:
        values = _any_power(x.values, n)
    changes = values[..., :1] * jnp.expm1(n * _log_ratio(x))
    return _where_close(x.is_close, changes, values, {f: m * n for f, m in x.scale.items()})


def exp(x: Samples) -> Samples:
    ones = jnp.where(jnp.isnan(x.values), jnp.nan, jnp.ones_like(x.values))
    scale = {term.as_exponent: count for term, count in x.terms.items()}
    return Samples(ones, jnp.zeros_like(ones), scale, varies=False)


def log(x: Samples) -> Samples:
    logs, drift = jnp.log(x.values), scales.drift_of(x.scale)
    changes = jnp.where(x.is_close, _log_ratio(x), logs - logs[..., :1])
    if drift is None:
        return Samples(logs + scales.log_of(x.scale), changes)
    return Samples(logs + (scales.log_of(x.scale) + drift), changes + drift)


def smooth(function: Callable[[jax.Array], jax.Array], x: Samples) -> Samples:
    """Any differentiable function that acts entry by entry, on numbers within the dtype's range."""
    x = x.plain
    values = function(x.values)
    slope = jax.jvp(function, (x.first,), (jnp.ones_like(x.first),))[1]
    # The tangent stands in for the difference only where rounding cannot tell them apart.
    tangent, rounding = slope * x.changes, 2 * jnp.finfo(values.dtype).eps * jnp.abs(values)
    agrees = jnp.abs(tangent - (values - values[..., :1])) <= rounding
    return _where_close(agrees, tangent, values, {})


def sum_over(x: Samples, axes: tuple[int, ...]) -> Samples:
    if x.scale:
        log, drift = scales.log_of(x.scale) + 0 * x.first, scales.drift_of(x.scale)
        drift = jnp.zeros_like(x.values) if drift is None else drift

        def of_largest(logs: jax.Array) -> jax.Array:
            sizes = logs + _log_size(x)
            leader = sizes == sizes.max(axes, keepdims=True)
            return jax.lax.stop_gradient(jnp.where(leader, logs, -jnp.inf).max(axes, keepdims=True))

        first = of_largest(log)[..., :1]
        lead = of_largest(log - first + drift)
        scale: Scale = {Factor(first.squeeze(axes), lead.squeeze(axes), is_exponential=True): 1}
        x = x.absorb({Factor(log - first): 1}, drift - lead, scale)
    return Samples(x.values.sum(axes), x.changes.sum(axes), x.scale)
