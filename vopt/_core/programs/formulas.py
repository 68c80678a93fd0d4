"""The formula for an entry of each result of a function that acts entry by entry.

A formula leaves out shapes and is named by a number, so results with the same number are the same
function of their inputs. Different formulas may still give equal values: the test errs on one side.
"""

from collections.abc import Hashable, Sequence

import jax
import numpy as np

from vopt._core.programs import fingerprints
from vopt._core.programs.capturing import Program
from vopt._core.programs.operations import Operation, interpret
from vopt._core.programs.primitives import Trait


class Formula(int):
    pass


class Formulas:
    """The formulas that have been met. Only those of one such table can be compared."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, Formula] = {}
        self._tracers: list[object] = []  # kept alive, so that their ids stay theirs

    def named(self, *parts: Hashable) -> Formula:
        return self._numbers.setdefault(parts, Formula(len(self._numbers)))

    def _of(self, value: Formula | jax.Array) -> Formula:
        if isinstance(value, Formula):
            return value
        if isinstance(value, jax.core.Tracer):
            self._tracers.append(value)
            return self.named("traced", id(value))
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        if is_key or len(entries := np.unique(np.asarray(value))) != 1:
            return self.named("array", fingerprints.of_array(value))
        return self.named("number", str(entries[0]))

    def _rule(self, op: Operation, operands: list[Formula]) -> Sequence[Formula]:
        given = list(map(self._of, operands))
        if op.has(Trait.CALL) and op.function is None:
            return interpret(op.bodies[0], given, self._rule)
        if op.has(Trait.CHOICE) and op.bodies:
            branches = (map(self._of, interpret(body, given[1:], self._rule)) for body in op.bodies)
            return [self.named("choice", given[0], *each) for each in zip(*branches, strict=True)]
        is_cast = op.has(Trait.COPY) and op.operand_types[0].dtype != op.result_types[0].dtype
        if op.has(Trait.COPY) and not is_cast:
            return given
        if op.has(Trait.MOVE) and not op.has(Trait.REORDER):
            return given[:1]
        does = op.result_types[0].dtype if is_cast else fingerprints.of_operation(op)
        return [self.named(does, place, *given) for place in range(len(op.result_types))]

    def of_results(self, program: Program, inputs: Sequence[Formula]) -> list[Formula]:
        results = interpret(program.code.body, [*inputs, *program.captured], self._rule)
        return list(map(self._of, results))
