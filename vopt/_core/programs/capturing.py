"""The one place where a user's function is taken in.

`jax.jit` recognises a function by its identity. So it compiles again for a fresh lambda of the same
code, and it misses a change in the data that an old one reads. Here a function is traced anew at
every call, and split in two: its `Code`, which is compared by what it computes, and the numbers and
arrays that it captured, which become arguments of the compiled program.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from vopt._core.programs import fingerprints
from vopt._core.programs.operations import (
    Body,
    Operation,
    Rule,
    constants_of,
    interpret,
    trace,
    traits_in,
    walker,
)
from vopt._core.programs.primitives import Trait
from vopt._core.types import PyTree

Types: TypeAlias = Hashable  # of a tree of arrays


@dataclasses.dataclass(frozen=True)
class Code:
    """What a function computes, apart from the values that it captured."""

    fingerprint: fingerprints.Fingerprint
    takes: PyTreeDef
    gives: PyTreeDef
    body: Body = dataclasses.field(compare=False, repr=False)  # of the arguments, then those values
    shapes: PyTree = dataclasses.field(compare=False, repr=False)  # of what it gives

    def has(self, trait: Trait) -> bool:
        """Whether any operation has it, at any depth."""
        return trait in traits_in(self.body)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function as a pytree, whose leaves are the values that it captured."""

    captured: list[jax.Array]  # or NumPy's arrays and numbers
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree, rule: Rule = Operation.apply) -> PyTree:
        def typed(x: jax.Array, var: Var) -> jax.Array:
            dtype = var.aval.dtype  # type: ignore[attr-defined]
            return x if jax.typeof(x).dtype == dtype else jnp.asarray(x, dtype)

        leaves = map(typed, self.code.takes.flatten_up_to(args), self.code.body.invars)
        return self.code.gives.unflatten(interpret(self.code.body, [*leaves, *self.captured], rule))


def is_number(value: object) -> bool:
    """Whether an operand in a jaxpr is one number that is known now."""
    return not isinstance(value, Var | jax.core.Tracer) and not jax.typeof(value).shape


def _hides_data(op: Operation) -> bool:
    """Whether this calls a function that the user compiled, and that has captured arrays."""
    return op.is_plain_call and "name" in op.params and _holds_arrays(*op.bodies)


@walker
def _holds_arrays(body: Body, operations: Iterable[Operation]) -> bool:
    return bool(constants_of(body)) or any(map(_hides_data, operations))


class _OpenBody:
    """A copy of a body, in which each constant has become a further argument."""

    constvars = ()

    def __init__(self, body: Body, captured: list[jax.Array]) -> None:
        """The constants are appended to `captured`, and none is kept here."""
        self.invars = [Var(var.aval) for var in body.invars]
        self.eqns: list[JaxprEqn] = []
        arrays: dict[int, Var] = {}

        def variable(value: Any) -> Var:
            if isinstance(value, Var):
                return value
            # Numbers get one for each use, or two that happen to be equal would change the code.
            if id(value) not in arrays or not jax.typeof(value).shape:
                arrays[id(value)] = Var(jax.typeof(value))
                self.invars.append(arrays[id(value)])
                captured.append(value)
            return arrays[id(value)]

        def copy(op: Operation, operands: list[Any]) -> Sequence[Any]:
            if _hides_data(op):
                return interpret(op.bodies[0], operands, copy)
            atoms: list[Var | Literal]
            # XLA turns x**2.0 and x**0.5 into far cheaper operations, if it sees the exponent.
            if op.function is jax.lax.pow and is_number(exponent := operands[1]):
                atoms = [variable(operands[0]), Literal(exponent, jax.typeof(exponent))]
            else:
                atoms = list(map(variable, operands))
            results = list(map(Var, op.result_types))
            self.eqns.append(op.eqn.replace(invars=atoms, outvars=results))
            return results

        self.outvars = list(map(variable, interpret(body, list(self.invars), copy)))


def capture(function: Callable[..., PyTree], *examples: PyTree) -> Program:
    """The function as it is now, for arguments of the same shapes and dtypes as the examples."""
    traced, shapes = trace(function, *examples)
    captured: list[jax.Array] = []
    body = _OpenBody(traced, captured)
    takes, gives = jax.tree.structure(examples), jax.tree.structure(shapes)
    return Program(captured, Code(fingerprints.of_body(body), takes, gives, body, shapes))


def types_of(args: PyTree) -> Types:
    leaves, structure = jax.tree.flatten(args)
    return structure, *map(jax.typeof, leaves)
