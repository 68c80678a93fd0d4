"""Arrays with a weight in time beside them, as a(t)·K(v) and b(t)·f(x) are.

The weight stays apart for as long as the array is only multiplied and added, so it cannot overflow.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.programs import Operation, Trait
from vopt.lagrangians.overflow import scales
from vopt.lagrangians.overflow.samples import Samples


class Weight(NamedTuple):
    """exp(log + rest). The first part may be huge, but all times near the reference share it."""

    log: jax.Array
    rest: jax.Array

    def one(self) -> "Weight":
        return Weight(jnp.zeros_like(self.log), jnp.zeros_like(self.rest))

    def over(self, other: "Weight") -> jax.Array:
        """The logarithm of the ratio."""
        return (self.log - other.log) + (self.rest - other.rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Weighted:
    array: jax.Array
    weight: Weight | None = None

    def in_units(self, unit: Weight | None) -> jax.Array:
        if self.weight is unit:
            return self.array
        if self.weight is None:
            return Weighted(self.array, unit and unit.one()).in_units(unit)
        exponent = self.weight.over(unit or self.weight.one())
        return self.array * scales.times_exp(jnp.ones_like(exponent), exponent).astype(
            self.array.dtype
        )


def at_last_sample(
    value: "Samples | Weighted | jax.Array", dtype: jax.typing.DTypeLike
) -> Weighted:
    if not isinstance(value, Samples):
        return value if isinstance(value, Weighted) else Weighted(value)
    if value.values.ndim > 1 or not jnp.issubdtype(dtype, jnp.floating):
        return Weighted(value.plain.values[..., -1].astype(dtype))
    mantissa, drift = value.values[-1], scales.drift_of(value.scale)
    size = jnp.maximum(jnp.abs(mantissa), jnp.finfo(mantissa.dtype).tiny ** 0.25)
    log = (scales.log_of(value.scale) + 0 * value.first)[0]
    rest = jnp.log(size) + (0 if drift is None else drift[-1])
    return Weighted((mantissa / size).astype(dtype), Weight(log, rest))


def _larger(left: Weight | None, right: Weight | None) -> Weight | None:
    if left is None or right is None:
        known = left or right
        return known and _larger(known, known.one())
    return jax.tree.map(functools.partial(jnp.where, left.over(right) >= 0), left, right)


def _product(left: Weight | None, right: Weight | None, sign: int) -> Weight | None:
    if right is None:
        return left
    right = right if sign > 0 else Weight(-right.log, -right.rest)
    return right if left is None else Weight(left.log + right.log, left.rest + right.rest)


def apply(op: Operation, operands: Sequence[Samples | Weighted | jax.Array]) -> list[Weighted]:
    parts = [at_last_sample(x, t.dtype) for x, t in zip(operands, op.operand_types, strict=True)]
    weights, arrays = [part.weight for part in parts], [part.array for part in parts]
    if op.has(Trait.BILINEAR) or op.function is jax.lax.div:
        weight = _product(weights[0], weights[1], -1 if op.function is jax.lax.div else 1)
    else:
        weight = functools.reduce(_larger, weights) if op.has(Trait.LINEAR) else None
        arrays = [part.in_units(weight) for part in parts]
    return [Weighted(result, weight) for result in op.apply(arrays)]
