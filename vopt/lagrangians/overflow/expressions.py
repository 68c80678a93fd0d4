"""Taking in the functions a(t) and b(t), as one flat expression."""

import enum
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vopt._core import programs
from vopt._core.programs import Body, Operation, Program, Trait, fingerprints
from vopt._core.types import TimeFunction

_DIVIDES_BY: dict[object, int] = {lax.div: 1, lax.log: 0, lax.pow: 0, lax.rsqrt: 0}  # which operand
_LONGEST_FOLD = 16  # a scan that is no longer, as in `polyval`, is written out


class Sign(enum.IntEnum):
    """What the form of an expression shows of its sign."""

    UNKNOWN = 0
    POSITIVE_AFTER_ZERO = 1  # as t is
    POSITIVE = 2


class Form(NamedTuple):
    """What the form of a and b shows, whatever the numbers in them."""

    is_regular_at_zero: bool  # so that they can simply be evaluated there
    is_product: bool  # of powers and exponentials alone
    hides_rules: bool  # for derivatives, whose calls have been replaced by their bodies


@programs.compiled_runner
def fixed_power(x: jax.Array, n: jax.Array) -> jax.Array:
    """Marks a power whose exponent is a plain number, so that another one is the same code."""
    return x**n


@programs.compiled_runner
def positive_sum(x: jax.Array, y: jax.Array) -> jax.Array:
    """Marks a sum that cannot cancel."""
    return x + y


_KEEP_PRODUCT = lax.div, lax.exp, lax.integer_pow, lax.mul, lax.neg, lax.pow


def _sign_of_constant(value: object) -> Sign:
    # In NumPy, since a comparison of JAX's own number would be traced.
    return Sign.POSITIVE if programs.is_number(value) and np.asarray(value) > 0 else Sign.UNKNOWN


def _sign_of(op: Operation, signs: list[Sign]) -> Sign:
    """The sign of a result, from those of the operands."""
    if op.has(Trait.POSITIVE):
        return Sign.POSITIVE
    if op.function is lax.add and all(signs):
        return max(signs)
    if op.function in (lax.integer_pow, lax.pow):
        return signs[0]
    return min(signs) if op.has(Trait.KEEPS_SIGN) else Sign.UNKNOWN


def is_surely_positive(function: Body) -> bool:
    """Whether the form of a function of t shows that it is positive for t > 0."""

    def as_sign(value: object) -> Sign:
        return value if isinstance(value, Sign) else _sign_of_constant(value)

    def rule(op: Operation, operands: list[Any]) -> Sequence[Any]:
        if op.is_plain_call:
            return programs.interpret(op.bodies[0], operands, rule)
        return [_sign_of(op, list(map(as_sign, operands)))] * len(op.result_types)

    return bool(as_sign(*programs.interpret(function, [Sign.POSITIVE_AFTER_ZERO], rule)))


def is_formula(call: Operation) -> bool:
    """Whether its body is worth reading. A special function that works on bits is taken whole."""
    return not any(op.has(Trait.BITS) for op in programs.operations_of(call.bodies[0]))


def _opened(op: Operation) -> Callable[..., list[jax.Array]] | None:
    """A branch, a polynomial or a short fold, written out in operations that have rules."""
    if op.has(Trait.POLYNOMIAL):
        return lambda x, *terms: [functools.reduce(lambda y, c: y * x + c, reversed(terms))]
    if op.has(Trait.CHOICE) and op.bodies:

        def choice(which: jax.Array, *given: jax.Array) -> list[jax.Array]:
            branches = [programs.interpret(body, given) for body in op.bodies]
            return [lax.select_n(which, *each) for each in zip(*branches, strict=True)]

        return choice
    length, ranks = op.params.get("length", np.inf), [kind.ndim for kind in op.result_types]
    if not op.has(Trait.LOOP) or length > _LONGEST_FOLD or op.params["reverse"] or any(ranks):
        return None

    def fold(*given: jax.Array) -> list[jax.Array]:
        (body,) = op.bodies
        end = sum(
            x.ndim == kind.ndim for x, kind in zip(given, programs.inputs_of(body), strict=True)
        )
        fixed, carry = given[: end - len(ranks)], list(given[end - len(ranks) : end])
        for i in range(length):
            carry = programs.interpret(body, [*fixed, *carry, *(xs[i] for xs in given[end:])])
        return carry

    return fold


class _Flattener:
    """Evaluates with no inner calls, and each subexpression once, so that its scale can cancel."""

    def __init__(self, t: jax.Array, keeps_rules: bool) -> None:
        self.known: dict[Hashable, tuple[Sequence[Any], list[Any]]] = {}
        self.signs = {id(t): Sign.POSITIVE_AFTER_ZERO}
        self.varying = {id(t)}
        self.keeps_rules, self.form = keeps_rules, Form(True, True, False)

    def sign(self, value: object) -> Sign:
        return _sign_of_constant(value) or self.signs.get(id(value), Sign.UNKNOWN)

    def __call__(self, op: Operation, operands: list[Any]) -> Sequence[Any]:
        varies = not self.varying.isdisjoint(map(id, operands))
        hides_rule = op.has(Trait.RULE) and varies and not self.keeps_rules and is_formula(op)
        if hides_rule:
            self.form = self.form._replace(hides_rules=True)
        if (op.is_plain_call and is_formula(op)) or hides_rule:
            return programs.interpret(op.bodies[0], operands, self)
        if varies and (opened := _opened(op)):
            return programs.interpret(programs.trace(opened, *op.operand_types)[0], operands, self)
        if op.function not in _KEEP_PRODUCT and not op.has(Trait.COPY):
            self.form = self.form._replace(is_product=False)
        names = (fingerprints.of_array(x) if programs.is_number(x) else id(x) for x in operands)
        # Two calls with the same body may have different rules, and then are not the same.
        key = op if op.holds(Trait.RULE) else fingerprints.of_operation(op), *names
        if key not in self.known:
            results = self.compute(op, operands)
            self.known[key] = results, operands  # kept alive, so that their ids stay theirs
            sign = _sign_of(op, list(map(self.sign, operands)))
            self.signs.update(dict.fromkeys(map(id, results), sign))
            self.varying.update(map(id, results if varies else ()))
        return self.known[key][0]

    def note_divisor(self, value: object) -> None:
        if id(value) in self.varying and self.sign(value) != Sign.POSITIVE:
            self.form = self.form._replace(is_regular_at_zero=False)

    def compute(self, op: Operation, operands: list[Any]) -> Sequence[Any]:
        is_real = bool(operands) and jnp.issubdtype(op.operand_types[0].dtype, jnp.floating)
        is_fixed = op.function is lax.pow and programs.is_number(operands[1])
        if is_real and (is_fixed or op.function is lax.integer_pow):
            x, n = operands[0], np.asarray(operands[1]) if is_fixed else op.params["y"]
            power = fixed_power(x, jax.typeof(x).dtype.type(abs(n)))
            if n >= 0:
                return [power]
            self.note_divisor(x)
            return [1 / power]
        if is_real and op.function is lax.add and all(map(self.sign, operands)):
            return [positive_sum(*operands)]
        has_fixed_exponent = op.function is lax.pow and id(operands[1]) not in self.varying
        if op.function in _DIVIDES_BY and not has_fixed_exponent:
            self.note_divisor(operands[_DIVIDES_BY[op.function]])
        return op.apply(operands)


def capture(a: TimeFunction, b: TimeFunction, *, keeps_rules: bool = False) -> tuple[Program, Form]:
    """The function t → [a(t), b(t)] as it is now, and its form."""
    time, forms = jax.ShapeDtypeStruct((), jnp.result_type(float)), []
    body, _ = programs.trace(lambda t: [a(t)] if a is b else [a(t), b(t)], time)

    def flat(t: jax.Array) -> list[jax.Array]:
        flattener = _Flattener(t, keeps_rules)
        results = programs.interpret(body, [t], flattener)
        forms.append(flattener.form)
        return [results[0], results[-1]]

    return programs.capture(flat, time), forms[0]
