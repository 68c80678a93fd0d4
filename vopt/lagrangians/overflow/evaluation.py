"""The evaluator: it runs a function of t on `Samples`, one operation at a time.

What also depends on a point is `Weighted`. An expression in t alone is run twice. The second time,
each operation that can magnify rounding errors is given operands that are off by about one
rounding, as is each that has no rule. What moves then is what the formula cannot compute.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import programs
from vopt._core.programs import Operation, Program, Trait
from vopt._core.types import PyTree
from vopt.lagrangians.damping import friction_integral
from vopt.lagrangians.overflow import functions, scales, weights
from vopt.lagrangians.overflow import samples as s
from vopt.lagrangians.overflow.expressions import fixed_power, is_formula
from vopt.lagrangians.overflow.samples import Samples
from vopt.lagrangians.overflow.scales import Factor
from vopt.lagrangians.overflow.weights import Weighted

# In roundings, for operands in turn. They differ in sign and size, so that no sum cancels them.
_NUDGES = 2, -1
_OTHER_PHASES = 1, -0.4, -1  # values of a sine, for the samples in turn
_INNER_PRODUCT = ((0,), (0,)), ((), ())


def _is_float(kind: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.floating)


def _each_sample(op: Operation, operands: Sequence[Any], sampled: list[bool]) -> list[jax.Array]:
    """Apply an operation plainly, to operands of which some have samples on their last axis."""

    def apply(operands: Sequence[Any]) -> list[jax.Array]:
        pairs = zip(operands, op.operand_types, strict=True)
        return op.apply([jnp.asarray(x, kind.dtype) if _is_float(kind) else x for x, kind in pairs])

    return jax.vmap(apply, ([-1 if has else None for has in sampled],), -1)(list(operands))


def _plainly(op: Operation, operands: Sequence[Any]) -> list[Samples]:
    arrays = [x.plain.values if isinstance(x, Samples) else x for x in operands]
    sampled = [isinstance(x, Samples) for x in operands]
    return list(map(s.from_values, _each_sample(op, arrays, sampled)))


def _in_doubt(
    op: Operation, exact: list[Any], nudged: list[Any], results: Sequence[Any]
) -> list[Any]:
    """The results of an operation that has no rule, moved by as much as rounding leaves open.

    The operands are moved both ways. The smaller effect counts, as a jump shows on one side only.
    """

    def shifted(sign: int, x: Any, other: Any) -> Any:
        if not isinstance(x, Samples) or not _is_float(jax.typeof(x.values)):
            return x
        values, eps = x.plain.values, jnp.finfo(x.values.dtype).eps
        return s.from_values(values + sign * (abs(other.plain.values - values) + eps * abs(values)))

    def moved(result: Samples, *sides: Samples) -> Samples:
        if not _is_float(jax.typeof(values := result.values)):
            return result
        doubt = jnp.fmin(*(abs(side.values - values) for side in sides))
        if op.function not in functions.STEPWISE:
            doubt += jnp.finfo(values.dtype).eps * abs(values)
        return s.from_values(
            values + doubt * np.array(_OTHER_PHASES[: values.shape[-1]], values.dtype)
        )

    sides = (_plainly(op, list(map(functools.partial(shifted, n), exact, nudged))) for n in (1, -1))
    return list(map(moved, results, *sides))


def _rearranged(op: Operation, parts: Sequence[Samples]) -> Samples:
    """Entries are moved, each with its own scale."""

    def fields(x: Samples) -> list[jax.Array]:
        drift = scales.drift_of(x.scale)
        scale = scales.log_of(x.scale), 0 if drift is None else drift
        return [x.values, x.changes, *(jnp.zeros_like(x.values) + part for part in scale)]

    moved = (
        _each_sample(op, field, [True] * len(parts))
        for field in zip(*map(fields, parts), strict=True)
    )
    (values,), (changes,), (log,), (drift,) = moved
    has_scale = any(part.scale for part in parts)
    return Samples(
        values, changes, {Factor(log[..., :1], drift, is_exponential=True): 1} if has_scale else {}
    )


def _integral(op: Operation, operands: Sequence[Any]) -> list[Any]:
    *captured, t, _ = operands

    def integrals(start: jax.Array, width: jax.Array) -> list[jax.Array]:
        return op.apply([*captured, start, width])

    total, _ = integrals(t.plain.first[0], t.plain.changes[0])
    changes = -jax.vmap(integrals)(t.plain.values, -t.plain.changes)[1]
    return [Samples(total + changes, changes), None]


def _nudged(x: Samples, roundings: int | np.ndarray) -> Samples:
    factor = jnp.asarray(1 + roundings * float(jnp.finfo(x.values.dtype).eps), x.values.dtype)
    return dataclasses.replace(x.times(factor, x.scale), summands=x.terms)


def _out_of_phase(result: Samples, angle: Samples) -> Samples:
    """A periodic function, moved by as much as the rounding of its angle leaves open.

    A nudge cannot show this once the angles of all samples have rounded to the same number.
    """
    values = result.plain.values
    share = jnp.minimum(2 * jnp.finfo(values.dtype).eps * jnp.abs(angle.plain.values), 1)
    others = np.array(_OTHER_PHASES[: values.shape[-1]], values.dtype)
    return s.add(result, s.from_values(share * (others - values)))


class _Evaluation:
    """One pass over a function. A second pass is told of the first, and nudges."""

    def __init__(self, time: Samples, first: "_Evaluation | None" = None) -> None:
        self.time, self.first = time, first
        self.done: list[tuple[list[Any], Sequence[Any]]] = []  # operands and results, in order

    def lift(self, value: Any) -> Samples:
        return value if isinstance(value, Samples) else s.constant(value, self.time)

    def __call__(self, op: Operation, operands: list[Any]) -> Sequence[Any]:
        has_time = any(isinstance(x, Samples) or getattr(x, "weight", None) for x in operands)
        if has_time and op.is_plain_call and is_formula(op):
            return programs.interpret(op.bodies[0], operands, self)
        if any(isinstance(x, Weighted) for x in operands):
            return weights.apply(op, operands)
        results = self.evaluate(op, operands)
        self.done.append((operands, results))
        return results

    def once(self, compute: Callable[[], Sequence[Any]]) -> Sequence[Any]:
        """For what may jump, as a comparison does: a nudge must not take it to the other side."""
        return self.first.done[len(self.done)][1] if self.first else compute()

    def summed(self, x: Samples, axes: tuple[int, ...]) -> Samples:
        if self.first:
            x = _nudged(x, np.resize(_NUDGES, (*x.values.shape[:-1], 1)))
        return s.sum_over(x, axes)

    def evaluate(self, op: Operation, operands: list[Any]) -> Sequence[Any]:
        pairs = zip(operands, op.operand_types, strict=True)
        varying = [kind for x, kind in pairs if isinstance(x, Samples)]
        parts = map(self.lift, operands)
        if not varying:
            return self.once(lambda: op.apply(operands))
        if op.function is friction_integral:
            return self.once(lambda: _integral(op, operands))
        if op.function and op.function in functions.COMPARISONS and all(map(_is_float, varying)):
            relation = op.function
            return self.once(lambda: [s.from_values(s.compare(relation, *parts))])
        if op.function is jax.lax.select_n and _is_float(*op.result_types):
            which, chosen, *others = parts
            for number, other in enumerate(others, 1):
                chosen = s.select(which.values == number, other, chosen)
            return [chosen]
        is_real = all(map(_is_float, [*varying, *op.result_types]))
        if is_real and (found := self.arithmetic(op, operands)):
            return [found]
        if self.first and any(map(_is_float, varying)) and any(map(_is_float, op.result_types)):
            exact, results = self.first.done[len(self.done)]
            return _in_doubt(op, exact, operands, results)
        return self.once(lambda: _plainly(op, operands))

    def arithmetic(self, op: Operation, operands: list[Any]) -> Samples | None:
        """The result of an operation on real numbers, if there is a rule for it."""
        function, parts = op.function, map(self.lift, operands)
        if op.has(Trait.COPY) and len(operands) == 1:
            return operands[0]
        if function is jax.lax.reduce_sum:
            return self.summed(operands[0], tuple(op.params["axes"]))
        if function is jax.lax.dot_general and not op.result_types[0].shape:
            is_inner = op.params["dimension_numbers"] == _INNER_PRODUCT
            return self.summed(s.multiply(*parts), (0,)) if is_inner else None
        if function in functions.ILL_CONDITIONED:
            rule, exact = functions.ILL_CONDITIONED[function], list(parts)
            if not self.first:
                return rule(*exact)
            result = rule(*map(_nudged, exact, _NUDGES))
            return _out_of_phase(result, *exact) if function in functions.PERIODIC else result
        is_power = function in (fixed_power, jax.lax.integer_pow)
        if not (is_power or function in functions.WELL_CONDITIONED or op.has(Trait.MOVE)):
            return None
        if self.first and all(map(operator.is_, operands, self.first.done[len(self.done)][0])):
            return self.first.done[len(self.done)][1][0]  # no nudge has reached it
        if is_power:
            is_fixed = function is fixed_power
            n = jnp.asarray(
                operands[1] if is_fixed else abs(op.params["y"]), self.time.values.dtype
            )
            power = s.power(operands[0], n, is_fixed=is_fixed)
            return power if is_fixed or op.params["y"] >= 0 else s.reciprocal(power)
        if function in functions.WELL_CONDITIONED:
            return functions.WELL_CONDITIONED[function](*parts)
        return _rearranged(op, list(parts))


def sample(expression: Program, time: Samples) -> tuple[list[Samples], list[Samples]]:
    """The expression's results at the sampled times: as they are, and nudged."""
    body, _ = programs.trace(expression, jax.ShapeDtypeStruct((), time.values.dtype))
    first = _Evaluation(time)
    exact, nudged = (
        list(map(evaluation.lift, programs.interpret(body, [time], evaluation)))
        for evaluation in (first, _Evaluation(time, first))
    )
    return exact, nudged


def weighted(
    function: Callable[..., PyTree], points: tuple[PyTree, ...], now: jax.Array, shift: jax.Array
) -> PyTree:
    """function(*points, now + shift), with `Weighted` leaves. All shifts share one huge factor."""
    time = now.astype(shift.dtype)
    # t = 0 is approached from above, where exponents such as log t are still finite.
    least = 100 * float(jnp.finfo(time.dtype).tiny) ** 0.5 if time.dtype == now.dtype else 0
    values = jnp.stack([time, jnp.maximum(time + shift, least)])
    times = Samples(values, jnp.stack([0 * shift, shift]))
    t = times if _is_float(jax.typeof(now)) else s.from_values(values.astype(now.dtype))
    body, shapes = programs.trace(function, *points, now)
    inputs = [*map(Weighted, jax.tree.leaves(points)), t]
    results = iter(programs.interpret(body, inputs, _Evaluation(times)))
    return jax.tree.map(lambda kind: weights.at_last_sample(next(results), kind.dtype), shapes)
