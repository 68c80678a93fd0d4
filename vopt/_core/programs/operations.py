"""A jaxpr as a sequence of operations, with the one interpreter and the one walker."""

import functools
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, Var

from vopt._core.programs.primitives import Trait, known
from vopt._core.types import PyTree

_Answer = TypeVar("_Answer")
# vopt's own compiled functions, by their names in a jaxpr. No function of a user's has such a name,
# since it is no identifier.
OWN_FUNCTIONS: dict[str, Callable[..., object]] = {}


class Body(Protocol):
    """A jaxpr with the values that it closes over. JAX 0.10 and 0.12 name this class apart."""

    @property
    def constvars(self) -> Sequence[Var]: ...
    @property
    def invars(self) -> Sequence[Var]: ...
    @property
    def outvars(self) -> Sequence[Var | Literal]: ...
    @property
    def eqns(self) -> Sequence[JaxprEqn]: ...


def constants_of(body: Body) -> Sequence[jax.Array]:
    return getattr(body, "consts", ())  # in JAX 0.10 a body that closes over nothing has none


def inputs_of(body: Body) -> list[jax.core.ShapedArray]:
    return [cast(jax.core.ShapedArray, var.aval) for var in body.invars]


def is_body(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "invars")


def wrapped_params(value: object) -> Mapping[str, object]:
    """JAX 0.12 hands over some primitives as one object, with their parameters inside."""
    params = getattr(value, "params", None)
    return params if isinstance(params, Mapping) else {}


class Operation:
    """One equation of a jaxpr. Its `function` is the one of `jax.lax`, or of vopt, that it runs."""

    def __init__(self, eqn: JaxprEqn) -> None:
        self.eqn, self.params = eqn, eqn.params
        self.traits, self.function = known(eqn.primitive)
        if self.has(Trait.CALL):
            self.function = OWN_FUNCTIONS.get(eqn.params.get("name", ""))

    def __str__(self) -> str:
        return self.eqn.primitive.name

    def has(self, trait: Trait) -> bool:
        return trait in self.traits

    def holds(self, trait: Trait) -> bool:
        """Whether it has the trait, or any operation inside it has."""
        return self.has(trait) or any(trait in traits_in(body) for body in self.bodies)

    @property
    def is_plain_call(self) -> bool:
        """Whether its body can take its place. It has no rule, and is no marker of vopt's."""
        return self.traits == Trait.CALL and self.function is None

    @property
    def operand_types(self) -> list[jax.core.ShapedArray]:
        return [cast(jax.core.ShapedArray, atom.aval) for atom in self.eqn.invars]

    @property
    def result_types(self) -> list[jax.core.ShapedArray]:
        return [cast(jax.core.ShapedArray, var.aval) for var in self.eqn.outvars]

    @property
    def bodies(self) -> list[Body]:
        """Those of a call, a loop or a conditional."""
        groups = (
            value if isinstance(value, tuple) else [value, *wrapped_params(value).values()]
            for value in self.params.values()
        )
        return [cast(Body, value) for group in groups for value in group if is_body(value)]

    def apply(self, operands: Sequence[Any]) -> list[Any]:
        """The results for arrays. It keeps the scope and the line where the user wrote it."""
        primitive, source = self.eqn.primitive, self.eqn.source_info
        scope = source_info_util.current_name_stack() + source.name_stack
        place = source_info_util.user_context(source.traceback, name_stack=scope)
        with place, self.eqn.ctx.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(results) if primitive.multiple_results else [results]


# From an operation and the values of its operands to those of its results.
Rule: TypeAlias = Callable[[Operation, list[Any]], Sequence[Any]]


def trace(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Body, PyTree]:
    """What the function computes now, and the shapes of its result."""
    # JAX would answer from its own cache if it met the same function object again.
    return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)


def interpret(body: Body, args: Sequence[Any], rule: Rule = Operation.apply) -> list[Any]:
    """Evaluate a body with a rule of one's own. Constants reach the rule as they are."""
    values = dict(zip([*body.constvars, *body.invars], [*constants_of(body), *args], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in body.eqns:
        values.update(zip(eqn.outvars, rule(Operation(eqn), read(eqn.invars)), strict=True))
    return read(body.outvars)


def operations_of(body: Body) -> Iterable[Operation]:
    return map(Operation, body.eqns)


def walker(
    answer: Callable[[Body, Iterable[Operation]], _Answer],
) -> Callable[[Body], _Answer]:
    """A question about a body, from its operations. It may ask itself of their bodies in turn.

    Each living body is asked once, and JAX hands out the same one for each call of a `jit`.
    """
    answers: weakref.WeakKeyDictionary[Body, _Answer] = weakref.WeakKeyDictionary()

    @functools.wraps(answer)
    def ask(body: Body) -> _Answer:
        if body not in answers:
            answers[body] = answer(body, operations_of(body))
        return answers[body]

    return ask


@walker
def traits_in(body: Body, operations: Iterable[Operation]) -> Trait:
    """The traits of all operations, at any depth."""
    found = {traits for op in operations for traits in (op.traits, *map(traits_in, op.bodies))}
    return functools.reduce(Trait.__or__, found, Trait(0))
