"""Whether a function is linear, entry by entry, from the operations that it is made of.

No trial with numbers could tell: a clip at 10⁶ is linear on every input that one would try. The
test errs on one side only, since an operation that is not known to be linear is taken not to be.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from vopt._core.programs.operations import Body, Operation, interpret, trace
from vopt._core.programs.primitives import Trait
from vopt._core.types import PyTree


@dataclasses.dataclass(frozen=True)
class Dependence:
    """The n-th entry of a value is an affine function of the n-th entries of some inputs."""

    inputs: frozenset[int] = frozenset()
    obstacle: str = ""  # why it is not, if it is not

    def __bool__(self) -> bool:
        return bool(self.inputs or self.obstacle)


def on(index: int) -> Dependence:
    return Dependence(frozenset([index]))


def joined(*values: object) -> Dependence:
    """That of a sum. Anything but a `Dependence` is a constant of the jaxpr."""
    known = [value for value in values if isinstance(value, Dependence)]
    obstacle = next((value.obstacle for value in known if value.obstacle), "")
    return Dependence(frozenset().union(*(value.inputs for value in known)), obstacle)


def _keeps_entries(op: Operation, varies: list[bool]) -> bool:
    """Whether it is affine, entry by entry, in the operands that vary."""
    types, result = op.operand_types, op.result_types[0]
    if op.has(Trait.BILINEAR):  # a product of matrices is entrywise if one of them is a number
        is_affine = not all(varies) and (op.function is jax.lax.mul or types[varies[0]].size == 1)
    elif op.has(Trait.CHOICE):
        is_affine = not varies[0]
    elif op.function is jax.lax.div:
        is_affine = not varies[1]
    elif op.function is jax.lax.integer_pow:
        is_affine = op.params["y"] == 1
    else:
        transposes = op.function is jax.lax.reshape and op.params["dimensions"] is not None
        is_affine = op.has(Trait.LINEAR) and not op.has(Trait.REORDER) and not transposes
    involved = [result, *(kind for kind, flag in zip(types, varies, strict=True) if flag)]
    return is_affine and all(
        jnp.issubdtype(kind.dtype, jnp.floating) and kind.size == result.size for kind in involved
    )


def _rule(with_slopes: bool, op: Operation, operands: list[object]) -> Sequence[object]:
    whole, varies = joined(*operands), [bool(joined(operand)) for operand in operands]
    rule = functools.partial(_rule, with_slopes)
    hides_slope = with_slopes and (op.has(Trait.RULE) or op.function is jax.lax.stop_gradient)
    if whole and not hides_slope and op.has(Trait.CALL):
        return interpret(op.bodies[0], operands, rule)
    if whole and op.has(Trait.CHOICE) and op.bodies and not varies[0]:
        return list(map(joined, *(interpret(body, operands[1:], rule) for body in op.bodies)))
    if whole and not with_slopes and op.has(Trait.COPY) and op.result_types[0].dtype.itemsize < 4:
        whole = Dependence(whole.inputs, f"it rounds to {op.result_types[0].dtype}")
    if whole and not whole.obstacle and (hides_slope or not _keeps_entries(op, varies)):
        whole = Dependence(whole.inputs, f"it applies `{op}`")
    return [whole] * len(op.result_types)


def of_results(
    body: Body, inputs: Sequence[Dependence], *, with_slopes: bool = False
) -> list[Dependence]:
    """`with_slopes` asks too that JAX's derivative of each result be its true slope."""
    return list(map(joined, interpret(body, inputs, functools.partial(_rule, with_slopes))))


def is_entrywise(equations: Callable[[PyTree], PyTree], unknown: PyTree) -> bool:
    """Whether equations(z) = c + d·z entry by entry, with c and d that do not depend on z."""
    leaves = list(map(on, range(len(jax.tree.leaves(unknown)))))
    results = of_results(trace(equations, unknown)[0], leaves, with_slopes=True)
    return all(not result or result == on(leaf) for leaf, result in enumerate(results))
