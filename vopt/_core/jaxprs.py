"""Walking a jaxpr, which is JAX's record of what a function computes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, cast

import jax
from jax.extend.core import JaxprEqn, Literal, Var


class Traced(Protocol):
    """A jaxpr with the values that it closes over. JAX 0.10 and 0.12 name this class apart."""

    @property
    def constvars(self) -> list[Var]: ...
    @property
    def consts(self) -> list[Any]: ...
    @property
    def invars(self) -> list[Var]: ...
    @property
    def outvars(self) -> list[Var | Literal]: ...
    @property
    def eqns(self) -> list[JaxprEqn]: ...


# From an equation and the values of its operands to those of its results.
Rule: TypeAlias = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply one equation to arrays."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def interpret(jaxpr: Traced, args: Sequence[Any], rule: Rule = bind) -> list[Any]:
    """Evaluate a jaxpr with a rule of one's own. Constants reach the rule as they are."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *args], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, rule(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "invars")


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Traced]:
    """The bodies of a call, a loop or a conditional."""
    for value in eqn.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else [value])


def equations(jaxpr: Traced) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def type_of(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)
