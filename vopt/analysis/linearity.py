"""Whether an update is linear in the gradients, from the operations that it is made of.

No trial with numbers could tell: a clip at 10⁶ is linear on every gradient that one would try.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from vopt._core import jaxprs
from vopt._core.types import PyTree

_LINEAR_IN_ALL = {
    *("add", "add_any", "sub", "neg", "conj", "real"),
    *("broadcast_in_dim", "reshape", "squeeze", "copy", "device_put", "stop_gradient"),
}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat"}


@dataclasses.dataclass(frozen=True)
class Dependence:
    """How a value depends on the gradients and the parameters."""

    degree: int  # 0 for not at all, 1 for linearly, and 2 for in any other way
    reason: str = ""  # for degree 2


CONSTANT, LINEAR = Dependence(0), Dependence(1)


def nonlinear(reason: str) -> Dependence:
    return Dependence(2, reason)


def _highest(*values: object) -> Dependence:
    """Anything but a Dependence is a constant of the jaxpr."""
    known = [value for value in values if isinstance(value, Dependence)]
    return max(known, key=lambda value: value.degree, default=CONSTANT)


def _is_linear(eqn: JaxprEqn, varies: list[bool]) -> bool:
    match eqn.primitive.name:
        case "mul":
            return not all(varies)
        case "div":
            return not varies[1]
        case "select_n":
            return not varies[0]
        case "convert_element_type":
            return jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
    return eqn.primitive.name in _LINEAR_IN_ALL


def _rule(eqn: JaxprEqn, operands: list[object]) -> Sequence[object]:
    name, highest = eqn.primitive.name, _highest(*operands)
    varies = [_highest(operand) != CONSTANT for operand in operands]
    if any(varies) and name in _CALLS:
        return jaxprs.interpret(next(jaxprs.inner_jaxprs(eqn)), operands, _rule)
    if any(varies) and name == "cond" and not varies[0]:
        results = [jaxprs.interpret(body, operands[1:], _rule) for body in jaxprs.inner_jaxprs(eqn)]
        return list(map(_highest, *results))
    if highest == LINEAR and not _is_linear(eqn, varies):
        highest = nonlinear(f"it applies `{name}` to the gradients or the parameters")
    return [highest] * len(eqn.outvars)


def of_iteration(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    examples: tuple[PyTree, PyTree],
    carry: Sequence[Dependence],
    inputs: Sequence[Dependence],
) -> Dependence:
    """The worst dependence of the output of (carry, inputs) → (carry, output), at any step."""
    jaxpr = jax.make_jaxpr(step)(*examples)
    while True:
        results = jaxprs.interpret(jaxpr, [*carry, *inputs], _rule)
        following = list(map(_highest, carry, results))
        if following == list(carry):
            return _highest(*results[len(carry) :])
        carry = following


def of_results(function: Callable[[PyTree], PyTree], example: PyTree) -> list[Dependence]:
    """The dependence of each leaf of the result on the one array that is the argument."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(example)
    return list(map(_highest, jaxprs.interpret(jaxpr, [LINEAR], _rule)))
