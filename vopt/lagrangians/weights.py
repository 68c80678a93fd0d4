"""Any function with weights in time, such as a(t)·K(v) − b(t)·f(x), in units that cannot overflow.

What depends on time alone is computed on `Samples`, at a reference time and at the time wanted.
What also depends on a point is a plain array with a weight beside it, for as long as it is only
multiplied and added.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from vopt._core import jaxprs
from vopt._core.types import PyTree
from vopt.lagrangians import samples, scales
from vopt.lagrangians.damping import friction_integral
from vopt.lagrangians.expressions import called
from vopt.lagrangians.samples import Samples
from vopt.lagrangians.tracing import Evaluation

_LINEAR = {
    *("broadcast_in_dim", "conj", "convert_element_type", "copy", "imag", "neg", "real"),
    *("reduce_sum", "reshape", "slice", "squeeze", "transpose"),
}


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


def _weighted(value: Any, dtype: jax.typing.DTypeLike) -> Weighted:
    """An operand at the time wanted."""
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


class _Evaluation:
    def __init__(self, time: Samples) -> None:
        self.of_time = Evaluation(time)

    def __call__(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        has_time = any(isinstance(x, Samples) or getattr(x, "weight", None) for x in operands)
        if name == "jit" and has_time and called(eqn) != friction_integral.__name__:
            return jaxprs.interpret(eqn.params["jaxpr"], operands, self)
        if not any(isinstance(x, Weighted) for x in operands):
            if (
                name == "integer_pow"
                and has_time
                and jnp.issubdtype(operands[0].values.dtype, jnp.floating)
            ):
                power = samples.power(
                    operands[0], jnp.asarray(abs(eqn.params["y"]), operands[0].values.dtype)
                )
                return [power if eqn.params["y"] >= 0 else samples.reciprocal(power)]
            return self.of_time.evaluate(eqn, operands)

        parts = [
            _weighted(x, jaxprs.type_of(v).dtype) for x, v in zip(operands, eqn.invars, strict=True)
        ]
        weights, arrays = [part.weight for part in parts], [part.array for part in parts]
        if name in ("mul", "dot_general", "div"):
            weight = _product(weights[0], weights[1], -1 if name == "div" else 1)
        elif name in _LINEAR:
            weight = weights[0]
        else:
            weight = _larger(weights[0], weights[1]) if name in ("add", "add_any", "sub") else None
            arrays = [part.in_units(weight) for part in parts]
        return [Weighted(result, weight) for result in jaxprs.bind(eqn, arrays)]


def evaluate(
    function: Callable[..., PyTree], points: tuple[PyTree, ...], time: Samples, like: jax.Array
) -> PyTree:
    """function(*points, t) at the last of the sampled times, with `Weighted` leaves.

    `like` has the dtype in which the function takes t.
    """
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*points, like)
    t = (
        time
        if jnp.issubdtype(like.dtype, jnp.floating)
        else samples.from_values(time.values.astype(like.dtype))
    )
    results = jaxprs.interpret(
        jaxpr, [*map(Weighted, jax.tree.leaves(points)), t], _Evaluation(time)
    )
    leaves, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(structure, map(_weighted, results, [leaf.dtype for leaf in leaves]))
