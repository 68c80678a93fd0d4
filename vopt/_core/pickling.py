"""Closures that pickle, as the call of the factory that made them."""

import dataclasses
import functools
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax.numpy as jnp

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")


class _Call(NamedTuple):
    factory: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]


def remake(factory: Callable[..., Any], args: Any, options: Any, part: int | str) -> Any:
    """What unpickling calls. Stored optimisers name this function, so it stays here."""
    made = factory(*args, **options)
    return made[part] if isinstance(part, int) else getattr(made, part)


class _FromJaxNumpy(NamedTuple):
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"jax.numpy:{self.name}",)


def _by_name(argument: object) -> object:
    """Functions such as `jnp.exp` do not pickle by themselves."""
    name = getattr(argument, "__name__", "")
    return _FromJaxNumpy(name) if name and getattr(jnp, name, None) is argument else argument


class _Closure:
    def __init__(self, function: Callable[..., Any], call: _Call, part: int | str) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._call, self._part = function, call, part

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        return self._function(*args, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        factory, args, options = self._call
        # Pickle finds a function by its name, behind which there may be further decorators.
        named = getattr(sys.modules[factory.__module__], factory.__name__)
        options = {name: _by_name(value) for name, value in options.items()}
        return remake, (named, tuple(map(_by_name, args)), options, self._part)


def picklable(factory: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Let a factory's tuple or dataclass of functions pickle, if its arguments do."""

    @functools.wraps(factory)
    def make(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Made:
        made: Any = factory(*args, **options)
        call, closures = _Call(make, args, options), {}  # type: ignore[var-annotated]

        def wrap(part: int | str, member: Any) -> Any:
            if not callable(member):
                return member
            # A function that stands twice, as in a = b, stays one object.
            return closures.setdefault(id(member), _Closure(member, call, part))

        if not isinstance(made, tuple):
            return dataclasses.replace(made, **{n: wrap(n, m) for n, m in vars(made).items()})
        members = [wrap(*entry) for entry in enumerate(made)]
        return type(made)(*members) if hasattr(made, "_fields") else tuple(members)  # type: ignore[return-value]

    return make
