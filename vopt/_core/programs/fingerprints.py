"""Keys that are equal only where two jaxprs compute the same values.

They say nothing of derivatives, since a rule for one is Python code. See `compiling.py`.
"""

import hashlib
import re
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np
from jax.extend.core import Literal, Var

from vopt._core.programs.operations import (
    Body,
    Operation,
    constants_of,
    is_body,
    walker,
    wrapped_params,
)
from vopt._core.programs.primitives import Trait, is_root


def without_address(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


class Fingerprint:
    """A nest of tuples that is hashed once, since it can hold thousands of equations."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)


def portable(fingerprint: Fingerprint) -> tuple[str, bool]:
    """A digest that another process finds too, and whether there is Python code behind it."""
    digest, has_python = hashlib.sha256(), False
    pending: list[object] = [fingerprint]
    while pending:
        part = pending.pop()
        if isinstance(part, Fingerprint):
            pending.append(part._parts)
        elif isinstance(part, tuple):
            digest.update(b"(%d" % len(part))
            pending += part
        else:
            text = without_address(whole := repr(part))
            is_library = getattr(part, "__module__", "").startswith(("jax.", "vopt."))
            has_python |= isinstance(part, _Identity) or (text != whole and not is_library)
            digest.update(text.encode() + b",")
    return digest.hexdigest(), has_python


class _Identity:
    """Stands for an object that has no hash. It keeps the object, so the id stays its own."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value


def of_array(value: jax.typing.ArrayLike) -> tuple[Hashable, str]:
    kind = jax.typeof(value)
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return kind, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _of_parameter(value: object) -> Hashable:
    if is_body(value):
        return of_body(value)  # type: ignore[arg-type]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Mapping):
        return tuple((name, _of_parameter(item)) for name, item in value.items())
    # The type goes along, because Python takes 1, 1.0 and True for equal, and likewise two
    # NamedTuples of different classes.
    if isinstance(value, tuple | list):
        return type(value), *map(_of_parameter, value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    inside = wrapped_params(value).values()  # which its `repr` may not show in full
    return type(value), value, *map(of_body, filter(is_body, inside))  # type: ignore[arg-type]


def of_operation(op: Operation) -> Hashable:
    """What it does to its operands. A rule for its derivative is left out."""
    # A root has a rule too. With another inside it, no kept copy is differentiated, so it can go.
    is_ruled = op.holds(Trait.RULE) if any(map(is_root, op.params.values())) else op.has(Trait.RULE)
    params = op.bodies if is_ruled else op.params
    return op.eqn.primitive, op.eqn.ctx, _of_parameter(params)


@walker
def of_body(body: Body, operations: Iterable[Operation]) -> Fingerprint:
    places: dict[Var, Hashable] = {var: i for i, var in enumerate([*body.constvars, *body.invars])}

    def of_atom(atom: Var | Literal) -> Hashable:
        return of_array(atom.val) if isinstance(atom, Literal) else places[atom]

    parts: list[Hashable] = [tuple(var.aval for var in places), *map(of_array, constants_of(body))]
    for line, op in enumerate(operations):
        scope = str(op.eqn.source_info.name_stack)
        parts.append((of_operation(op), scope, *map(of_atom, op.eqn.invars)))
        places.update({var: (line, i) for i, var in enumerate(op.eqn.outvars)})
    return Fingerprint((*parts, *map(of_atom, body.outvars)))
