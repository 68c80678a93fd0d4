"""Taking in the functions a(t) and b(t), as one flat expression."""

import enum
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from vopt._core import fingerprints, jaxprs, tracing
from vopt._core.types import TimeFunction
from vopt.lagrangians.damping import friction_integral

_ALWAYS_POSITIVE = {"cosh", "exp", "exp2", "logistic"}
_KEEP_SIGN = {"convert_element_type", "copy", "div", "max", "min", "mul", "rsqrt", "sqrt"}
_POWERS = {"integer_pow", "pow"}
_DIVIDES_BY = {"div": 1, "log": 0, "pow": 0, "rsqrt": 0}  # the operand that must not be 0
_KEEP_PRODUCT = {"convert_element_type", "copy", "div", "exp", "fixed_power", "mul", "neg", "pow"}


class Sign(enum.IntEnum):
    """What the form of an expression shows of its sign."""

    UNKNOWN = 0
    POSITIVE_AFTER_ZERO = 1  # as t is
    POSITIVE = 2


class Form(NamedTuple):
    """What the form of a and b shows, whatever the numbers in them."""

    is_regular_at_zero: bool  # so that they can simply be evaluated there


@jax.jit
def fixed_power(x: jax.Array, n: jax.Array) -> jax.Array:
    """Marks a power whose exponent is a plain number, so that another one is the same code."""
    return x**n


@jax.jit
def positive_sum(x: jax.Array, y: jax.Array) -> jax.Array:
    """Marks a sum that cannot cancel."""
    return x + y


def called(eqn: JaxprEqn) -> str:
    """The name of the primitive, or of the function under `jit`."""
    name = eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name
    return name.removeprefix(tracing.OWN_PREFIX)


def _trace(functions: Sequence[TimeFunction]) -> jaxprs.Traced:
    time = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return jax.make_jaxpr(lambda t: [function(t) for function in functions])(time)


def _sign_of_constant(value: Any) -> Sign:
    # In NumPy, since a comparison of JAX's own number would be traced.
    return Sign.POSITIVE if tracing.is_number(value) and np.asarray(value) > 0 else Sign.UNKNOWN


def _sign_of(eqn: JaxprEqn, signs: list[Sign]) -> Sign:
    """The sign of a result, from those of the operands."""
    name = eqn.primitive.name
    if name in _ALWAYS_POSITIVE:
        return Sign.POSITIVE
    if name == "add" and all(signs):
        return max(signs)
    if name in _POWERS:
        return signs[0]
    return min(signs) if name in _KEEP_SIGN else Sign.UNKNOWN


def is_surely_positive(function: jaxprs.Traced) -> bool:
    """Whether the form of a function of t shows that it is positive for t > 0."""

    def as_sign(value: Any) -> Sign:
        return value if isinstance(value, Sign) else _sign_of_constant(value)

    def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name == "jit":
            return jaxprs.interpret(eqn.params["jaxpr"], operands, rule)
        return [_sign_of(eqn, list(map(as_sign, operands)))] * len(eqn.outvars)

    return bool(as_sign(*jaxprs.interpret(function, [Sign.POSITIVE_AFTER_ZERO], rule)))


class _Flattener:
    """Evaluates with no inner calls, and each subexpression once, so that its scale can cancel."""

    def __init__(self, t: jax.Array) -> None:
        self.known: dict[Hashable, tuple[Sequence[Any], list[Any]]] = {}
        self.signs = {id(t): Sign.POSITIVE_AFTER_ZERO}
        self.varying = {id(t)}
        self.is_regular_at_zero = True

    def sign(self, value: Any) -> Sign:
        return _sign_of_constant(value) or self.signs.get(id(value), Sign.UNKNOWN)

    def __call__(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        if name == "jit" and called(eqn) != friction_integral.__name__:
            return jaxprs.interpret(eqn.params["jaxpr"], operands, self)
        if name == "custom_jvp_call" and not fingerprints.has_hidden_rule(eqn):
            return jaxprs.interpret(eqn.params["call_jaxpr"], operands, self)
        names = (fingerprints.of_array(x) if tracing.is_number(x) else id(x) for x in operands)
        key = fingerprints.of_operation(eqn), *names
        if key not in self.known:
            results = self.compute(eqn, operands)
            self.known[key] = results, operands  # kept alive, so that their ids stay theirs
            self.signs.update(
                dict.fromkeys(map(id, results), _sign_of(eqn, list(map(self.sign, operands))))
            )
            if not self.varying.isdisjoint(map(id, operands)):
                self.varying.update(map(id, results))
        return self.known[key][0]

    def note_divisor(self, value: Any) -> None:
        if id(value) in self.varying and self.sign(value) != Sign.POSITIVE:
            self.is_regular_at_zero = False

    def compute(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        is_real = bool(operands) and jnp.issubdtype(jax.typeof(operands[0]).dtype, jnp.floating)
        if is_real and (
            name == "integer_pow" or (name == "pow" and tracing.is_number(operands[1]))
        ):
            x, n = (
                operands[0],
                eqn.params["y"] if name == "integer_pow" else np.asarray(operands[1]),
            )
            power = fixed_power(x, jax.typeof(x).dtype.type(abs(n)))
            if n >= 0:
                return [power]
            self.note_divisor(x)
            return [1 / power]
        if is_real and name == "add" and all(map(self.sign, operands)):
            return [positive_sum(*operands)]
        if name in _DIVIDES_BY and (name != "pow" or id(operands[1]) in self.varying):
            self.note_divisor(operands[_DIVIDES_BY[name]])
        return jaxprs.bind(eqn, operands)


def capture(a: TimeFunction, b: TimeFunction) -> tuple[tracing.Program, Form]:
    """The function t → [a(t), b(t)] as it is now, and its form."""
    jaxpr, forms = _trace([a] if a is b else [a, b]), []

    def flat(t: jax.Array) -> list[jax.Array]:
        flattener = _Flattener(t)
        results = jaxprs.interpret(jaxpr, [t], flattener)
        forms.append(Form(flattener.is_regular_at_zero))
        return [results[0], results[-1]]

    return tracing.capture(flat, jaxpr.invars[0].aval), forms[0]


def is_product(pair: tracing.Program) -> bool:
    """Whether a and b are made of products, powers and exponentials alone."""
    return all(called(eqn) in _KEEP_PRODUCT for eqn in pair.code.eqns)
