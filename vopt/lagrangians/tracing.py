"""Run an expression in t on `Samples`, one JAX primitive at a time.

It is run twice. The second time, each operation that can magnify rounding errors is given operands
that are off by about one rounding. What moves then is what the formula cannot compute.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from vopt._core import jaxprs, tracing
from vopt.lagrangians import functions, scales
from vopt.lagrangians import samples as s
from vopt.lagrangians.damping import friction_integral
from vopt.lagrangians.expressions import called
from vopt.lagrangians.samples import Samples
from vopt.lagrangians.scales import Factor

# In roundings, for operands in turn. They differ in sign and size, so that no sum cancels them.
_NUDGES = 2, -1
_OTHER_PHASES = 1, -0.4, -1  # values of a sine, for the samples in turn
_REARRANGING = {
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "slice",
    "squeeze",
    "stack",
    "transpose",
}


def _is_float(var: Var | Literal) -> bool:
    return jnp.issubdtype(jaxprs.type_of(var).dtype, jnp.floating)


def _each_sample(
    eqn: JaxprEqn, operands: Sequence[Any], sampled: Sequence[bool]
) -> list[jax.Array]:
    """Apply an equation plainly, to operands of which some have samples on their last axis."""

    def bind(operands: Sequence[Any]) -> list[jax.Array]:
        typed = (
            jnp.asarray(x, jaxprs.type_of(var).dtype) if _is_float(var) else x
            for var, x in zip(eqn.invars, operands, strict=True)
        )
        return jaxprs.bind(eqn, list(typed))

    return jax.vmap(bind, ([-1 if has else None for has in sampled],), -1)(list(operands))


def _plainly(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Samples]:
    arrays = [x.plain.values if isinstance(x, Samples) else x for x in operands]
    sampled = [isinstance(x, Samples) for x in operands]
    return list(map(s.from_values, _each_sample(eqn, arrays, sampled)))


def _rearranged(eqn: JaxprEqn, parts: Sequence[Samples]) -> Samples:
    """Entries are moved, each with its own scale."""

    def fields(x: Samples) -> list[jax.Array]:
        drift = scales.drift_of(x.scale)
        scale = scales.log_of(x.scale), 0 if drift is None else drift
        return [x.values, x.changes, *(jnp.zeros_like(x.values) + part for part in scale)]

    moved = (
        _each_sample(eqn, field, [True] * len(parts))
        for field in zip(*map(fields, parts), strict=True)
    )
    (values,), (changes,), (log,), (drift,) = moved
    has_scale = any(part.scale for part in parts)
    return Samples(
        values, changes, {Factor(log[..., :1], drift, is_exponential=True): 1} if has_scale else {}
    )


def _integral(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    *captured, t, _ = operands

    def integrals(start: jax.Array, width: jax.Array) -> list[jax.Array]:
        return jaxprs.bind(eqn, [*captured, start, width])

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


class Evaluation:
    """One pass over an expression. The second is told of the first, and nudges."""

    def __init__(self, time: Samples, first: "Evaluation | None" = None) -> None:
        self.time, self.first = time, first
        self.results: dict[JaxprEqn, tuple[list[Any], Sequence[Any]]] = {}

    def lift(self, value: Any) -> Samples:
        return value if isinstance(value, Samples) else s.constant(value, self.time)

    def __call__(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        self.results[eqn] = operands, self.evaluate(eqn, operands)
        return self.results[eqn][1]

    def once(self, eqn: JaxprEqn, compute: Callable[[], Sequence[Any]]) -> Sequence[Any]:
        """For what may jump, as a comparison does: a nudge must not take it to the other side."""
        return self.first.results[eqn][1] if self.first else compute()

    def summed(self, x: Samples, axes: tuple[int, ...]) -> Samples:
        if self.first:
            x = _nudged(x, np.resize(_NUDGES, (*x.values.shape[:-1], 1)))
        return s.sum_over(x, axes)

    def evaluate(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = called(eqn)
        varying = [
            var for var, x in zip(eqn.invars, operands, strict=True) if isinstance(x, Samples)
        ]
        if not varying:
            return self.once(eqn, lambda: jaxprs.bind(eqn, operands))
        if name == friction_integral.__name__:
            return self.once(eqn, lambda: _integral(eqn, operands))
        if name in functions.COMPARISONS and all(map(_is_float, varying)):
            relation, sides = functions.COMPARISONS[name], map(self.lift, operands)
            return self.once(eqn, lambda: [s.from_values(s.compare(relation, *sides))])
        if name == "select_n" and len(operands) == 3 and _is_float(eqn.outvars[0]):
            condition, otherwise, chosen = map(self.lift, operands)
            return [s.select(condition.values.astype(bool), chosen, otherwise)]
        if all(map(_is_float, [*varying, *eqn.outvars])) and (
            found := self.arithmetic(eqn, operands)
        ):
            return [found]
        return self.once(eqn, lambda: _plainly(eqn, operands))

    def arithmetic(self, eqn: JaxprEqn, operands: list[Any]) -> Samples | None:
        """The result of an operation on real numbers, if there is a rule for it."""
        name = called(eqn)
        if name in ("convert_element_type", "copy"):
            return operands[0]
        if name == "reduce_sum":
            return self.summed(operands[0], tuple(eqn.params["axes"]))
        if (
            name == "dot_general"
            and eqn.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
            and not jaxprs.type_of(eqn.outvars[0]).shape
        ):
            return self.summed(s.multiply(*map(self.lift, operands)), (0,))
        if name in functions.ILL_CONDITIONED:
            rule, parts = functions.ILL_CONDITIONED[name], list(map(self.lift, operands))
            if not self.first:
                return rule(*parts)
            result = rule(*map(_nudged, parts, _NUDGES))
            return _out_of_phase(result, *parts) if name in functions.PERIODIC else result
        if self.first and all(
            a is b for a, b in zip(operands, self.first.results[eqn][0], strict=True)
        ):
            return self.first.results[eqn][1][0] if len(eqn.outvars) == 1 else None
        if name == "fixed_power":
            return s.power(
                operands[0], jnp.asarray(operands[1], self.time.values.dtype), is_fixed=True
            )
        if name in functions.WELL_CONDITIONED:
            return functions.WELL_CONDITIONED[name](*map(self.lift, operands))
        return _rearranged(eqn, list(map(self.lift, operands))) if name in _REARRANGING else None


def sample(expression: tracing.Program, time: Samples) -> tuple[list[Samples], list[Samples]]:
    """The expression's results at the sampled times: as they are, and nudged."""
    jaxpr = jax.make_jaxpr(lambda t: expression(t))(jax.ShapeDtypeStruct((), time.values.dtype))
    first = Evaluation(time)
    exact, nudged = (
        [evaluation.lift(result) for result in jaxprs.interpret(jaxpr, [time], evaluation)]
        for evaluation in (first, Evaluation(time, first))
    )
    return exact, nudged
