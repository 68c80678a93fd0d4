"""The extra arguments of `update`, under optax's names."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax

from vopt._core import checks, trees
from vopt._core.types import PyTree

_FILLED_BY_OPTAX = ("value", "grad", "value_fn")


def require(method: str, name: str, value: Any, call: str) -> Any:
    if value is None:
        raise ValueError(f"{method} needs {name}. Call {call}, or use vopt.run, which does so.")
    return value


def objective(method: str, params: PyTree, extra: Mapping[str, PyTree]) -> Callable[..., jax.Array]:
    """`value_fn` as a function of params alone. As in optax, it gets the extras that it names."""
    call = "update(grads, state, params, value_fn=f)"
    require(method, "params", params, call)
    value_fn = require(method, "value_fn", extra.get("value_fn"), call)
    checks.function("value_fn", value_fn, "params")
    names = list(inspect.signature(value_fn).parameters)[1:]
    wanted = {name: extra[name] for name in names if name in extra and name not in _FILLED_BY_OPTAX}
    f = functools.partial(value_fn, **wanted)
    remedy = "Reduce it to one number, for example with jnp.sum."
    checks.real_scalar_output("value_fn", jax.eval_shape(f, params), remedy)
    return lambda x: trees.as_float(f(x))


def value(method: str, params: PyTree, extra: Mapping[str, PyTree]) -> jax.Array:
    call = "update(grads, state, params, value=f(params))"
    require(method, "params", params, call)
    found = trees.as_float(require(method, "value", extra.get("value"), call))
    checks.real_scalar_output("f", found, "Pass one number as value.")
    return found
