"""Keys that are equal only where two jaxprs compute the same function."""

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from vopt._core import jaxprs
from vopt._core.jaxprs import Traced

_WITH_A_DERIVATIVE_RULE = "custom_jvp_call", "custom_vjp_call"
_CALLBACKS = "io_callback", "pure_callback"
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_Answer = TypeVar("_Answer")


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
            text, addresses = _ADDRESS.subn("", repr(part))
            is_foreign = not getattr(part, "__module__", "").startswith("jax.")
            has_python |= text in _CALLBACKS or (bool(addresses) and is_foreign)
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


def remembered(question: Callable[[Traced], _Answer]) -> Callable[[Traced], _Answer]:
    """Answer once for each living jaxpr. JAX hands out the same one for each call of a `jit`."""
    answers: weakref.WeakKeyDictionary[Traced, _Answer] = weakref.WeakKeyDictionary()

    @functools.wraps(question)
    def ask(jaxpr: Traced) -> _Answer:
        if jaxpr not in answers:
            answers[jaxpr] = question(jaxpr)
        return answers[jaxpr]

    return ask


def of_array(value: jax.typing.ArrayLike) -> tuple[Hashable, str]:
    kind = jax.typeof(value)
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return kind, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _of_parameter(value: object) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value)  # type: ignore[arg-type]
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
    return type(value), value


def of_operation(eqn: JaxprEqn) -> Hashable:
    """What an equation does to its operands. A rule for its derivative is left out."""
    has_rule = eqn.primitive.name in _WITH_A_DERIVATIVE_RULE
    return (
        eqn.primitive,
        eqn.ctx,
        _of_parameter(eqn.params["call_jaxpr"] if has_rule else eqn.params),
    )


@remembered
def _of_jaxpr(jaxpr: Traced) -> Fingerprint:
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def of_atom(atom: Var | Literal) -> Hashable:
        return of_array(atom.val) if isinstance(atom, Literal) else places[atom]

    parts: list[Hashable] = [tuple(var.aval for var in places)]
    parts += map(of_array, getattr(jaxpr, "consts", ()))
    for line, eqn in enumerate(jaxpr.eqns):
        parts.append((of_operation(eqn), *map(of_atom, eqn.invars)))
        places.update({var: (line, i) for i, var in enumerate(eqn.outvars)})  # type: ignore[misc]
    return Fingerprint((*parts, *map(of_atom, jaxpr.outvars)))


def _is_elementary(function: Traced) -> bool:
    """Whether this is one of JAX's own functions, such as relu, whose rule never changes."""
    source = getattr(function, "debug_info", None)
    if source is None or not Path(source.func_filename or "").is_relative_to(jax.__path__[0]):
        return False
    name = source.func_name.lstrip("_")
    return any(hasattr(module, name) for module in (jax.nn, jax.numpy, jax.scipy.special))


def has_hidden_rule(eqn: JaxprEqn) -> bool:
    """Whether its derivative depends on Python code, which a fingerprint cannot see."""
    if eqn.primitive.name in _WITH_A_DERIVATIVE_RULE:
        return not _is_elementary(eqn.params["call_jaxpr"])
    return any(map(_has_hidden_rules, jaxprs.inner_jaxprs(eqn)))


@remembered
def _has_hidden_rules(jaxpr: Traced) -> bool:
    return any(map(has_hidden_rule, jaxpr.eqns))
