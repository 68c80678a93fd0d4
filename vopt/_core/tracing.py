"""The one place where a user's function is taken in.

`jax.jit` recognises a function by its identity. So it compiles again for a fresh lambda of the same
code, and it misses a change in the data that an old one reads. Here a function is traced anew at
every call, and split in two: its `Code`, which is compared by what it computes, and the numbers and
arrays that it captured, which become arguments of the compiled program.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.tree_util import PyTreeDef

from vopt._core import checks, fingerprints, jaxprs
from vopt._core.jaxprs import Traced
from vopt._core.types import PyTree

# How many programs each compiled function keeps. One takes about 2 MB and 50 memory maps.
KEPT_PROGRAMS = 32
OWN_PREFIX = "vopt."  # of their names in a jaxpr

Types: TypeAlias = Hashable  # of a tree of arrays
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Place(NamedTuple):
    """Where a value lies: among the captured ones, or among the arguments and the results."""

    is_captured: bool
    number: int


class _Instruction(NamedTuple):
    eqn: JaxprEqn
    operands: tuple[Any, ...]  # each a place, or a number that is compiled in


@dataclasses.dataclass(frozen=True)
class Code:
    """What a function computes, apart from the values that it captured."""

    fingerprint: fingerprints.Fingerprint
    takes: PyTreeDef
    gives: PyTreeDef
    instructions: list[_Instruction] = dataclasses.field(compare=False, repr=False)
    results: list[_Place] = dataclasses.field(compare=False, repr=False)
    dtypes: list[np.dtype] = dataclasses.field(compare=False, repr=False)
    shapes: PyTree = dataclasses.field(compare=False, repr=False)  # of what it gives
    has_hidden_rules: bool
    has_loop_or_callback: bool  # which may lack a mode of differentiation

    @property
    def eqns(self) -> list[JaxprEqn]:
        return [instruction.eqn for instruction in self.instructions]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function as a pytree, whose leaves are the values that it captured."""

    captured: list[jax.Array]  # or NumPy's arrays and numbers
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        return self.interpret(args, jaxprs.bind)

    def interpret(self, args: tuple[PyTree, ...], rule: jaxprs.Rule) -> PyTree:
        leaves = zip(self.code.takes.flatten_up_to(args), self.code.dtypes, strict=True)
        known = [
            x if jax.typeof(x).dtype == dtype else jnp.asarray(x, dtype) for x, dtype in leaves
        ]

        def read(operand: Any) -> Any:
            if not isinstance(operand, _Place):
                return operand
            return (self.captured if operand.is_captured else known)[operand.number]

        for eqn, operands in self.code.instructions:
            known += rule(eqn, [read(operand) for operand in operands])
        return self.code.gives.unflatten(map(read, self.code.results))


def _hides_data(eqn: JaxprEqn) -> bool:
    """Whether this calls a function that the user compiled, and that has captured arrays."""
    is_users = eqn.primitive.name == "jit" and not eqn.params["name"].startswith(OWN_PREFIX)
    return is_users and _holds_arrays(eqn.params["jaxpr"])


@fingerprints.remembered
def _holds_arrays(jaxpr: Traced) -> bool:
    return bool(jaxpr.consts) or any(map(_hides_data, jaxpr.eqns))


def _is_loop_or_callback(eqn: JaxprEqn) -> bool:
    is_one = eqn.primitive.name in ("while", "pure_callback")
    return is_one or any(map(_has_loop_or_callback, jaxprs.inner_jaxprs(eqn)))


@fingerprints.remembered
def _has_loop_or_callback(jaxpr: Traced) -> bool:
    return any(map(_is_loop_or_callback, jaxpr.eqns))


class _Recorder:
    """Writes down a jaxpr's equations, with a place in the stead of each constant."""

    def __init__(self, arguments: int) -> None:
        self.known = arguments
        self.captured: list[Any] = []
        self.arrays: dict[int, _Place] = {}
        self.instructions: list[_Instruction] = []
        self.keys: list[Hashable] = []

    def place(self, value: Any) -> _Place:
        if isinstance(value, _Place):
            return value
        if id(value) in self.arrays:
            return self.arrays[id(value)]
        place = _Place(True, len(self.captured))
        self.captured.append(value)
        # Numbers get a place for each use, or two that happen to be equal would change the code.
        if jax.typeof(value).shape:
            self.arrays[id(value)] = place
        return place

    def record(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if _hides_data(eqn):
            return jaxprs.interpret(eqn.params["jaxpr"], operands, self.record)
        # XLA turns x**2.0 and x**0.5 into far cheaper operations, but only if it sees the exponent.
        exponent = operands[1:] if eqn.primitive.name == "pow" and is_number(operands[1]) else []
        places = tuple(map(self.place, operands[: len(operands) - len(exponent)]))
        self.instructions.append(_Instruction(eqn, (*places, *exponent)))
        self.keys.append(
            (fingerprints.of_operation(eqn), places, *map(fingerprints.of_array, exponent))
        )
        first, self.known = self.known, self.known + len(eqn.outvars)
        return [_Place(False, number) for number in range(first, self.known)]


def is_number(value: object) -> bool:
    """Whether an operand in a jaxpr is one number that is known now."""
    return not isinstance(value, _Place | jax.core.Tracer) and not jax.typeof(value).shape


def capture(function: Callable[..., PyTree], *examples: PyTree) -> Program:
    """The function as it is now, for arguments of the same shapes and dtypes as the examples."""
    # JAX would answer from its own cache if it met the same function object again.
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    recorder = _Recorder(len(jaxpr.invars))
    arguments = [_Place(False, number) for number in range(len(jaxpr.invars))]
    results = list(map(recorder.place, jaxprs.interpret(jaxpr, arguments, recorder.record)))
    types = (*jaxpr.in_avals, *map(jax.typeof, recorder.captured))
    code = Code(
        fingerprints.Fingerprint((types, *recorder.keys, *results)),
        takes=jax.tree.structure(examples),
        gives=jax.tree.structure(shapes),
        instructions=recorder.instructions,
        results=results,
        dtypes=[kind.dtype for kind in jaxpr.in_avals],
        shapes=shapes,
        has_hidden_rules=any(fingerprints.has_hidden_rule(i.eqn) for i in recorder.instructions),
        has_loop_or_callback=any(_is_loop_or_callback(i.eqn) for i in recorder.instructions),
    )
    return Program(recorder.captured, code)


def is_out_of_reach(*trees: PyTree) -> bool:
    """Whether Python cannot watch a loop over these: they are traced, or on several machines."""
    is_under_jit = checks.is_traced(jax.device_put(False))
    if is_under_jit or checks.is_traced(trees):
        return True
    return not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))


def _has_hidden_rules(tree: PyTree) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return any(node.code.has_hidden_rules for node in nodes if isinstance(node, Program))


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`jax.jit` for a function that takes programs, with a bound on how many it keeps.

    Keyword arguments are static. The function may differentiate a program only if its own
    arguments are traced, or if that program has no derivative rule of the user's.
    """

    def build(structure: PyTreeDef, static: tuple[tuple[str, Hashable], ...]) -> Callable[..., Any]:
        def flat(*leaves: jax.Array) -> _Result:
            return function(*structure.unflatten(leaves), **dict(static))  # type: ignore[arg-type]

        flat.__name__ = OWN_PREFIX + function.__name__
        return jax.jit(flat)

    kept = functools.lru_cache(KEPT_PROGRAMS)(build)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten(args)
        # What is traced may be differentiated later, by rules that equal code need not share.
        find = build if checks.is_traced(leaves) and _has_hidden_rules(args) else kept
        return find(structure, tuple(static.items()))(*leaves)

    return call


@compiled
def evaluate(program: Program, *args: PyTree) -> PyTree:
    return program(*args)


def types_of(args: PyTree) -> Types:
    leaves, structure = jax.tree.flatten(args)
    return structure, *map(jax.typeof, leaves)


def staged(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.jit(function)`, but equal code from another call of `staged` is not traced again.

    That goes for its derivatives too, which take several times as long to trace. The function is
    read once for each type of argument, so the result must not outlive the user's call.
    """
    programs: dict[Hashable, Program] = {}

    def call(*args: PyTree) -> PyTree:
        types = types_of(args)
        if types not in programs:
            programs[types] = capture(function, *args)
        return evaluate(programs[types], *args)

    return call
