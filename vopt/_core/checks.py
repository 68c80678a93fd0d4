"""Argument checks. A tracer has no value yet, so only its shape and type are checked."""

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from vopt._core.programs import Body


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_out_of_reach(*trees: object) -> bool:
    """Whether Python cannot watch a loop over these: they are traced, or on several machines."""
    is_under_jit = is_traced(jax.device_put(False))
    if is_under_jit or is_traced(trees):
        return True
    return not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))


def real(
    name: str, value: Any, allowed: str = "finite", holds: Callable[[float], bool] | None = None
) -> Any:
    """Return a finite real scalar as a Python float, or the tracer that stands for one."""
    if type(value) in (int, float) and math.isfinite(value) and (not holds or holds(float(value))):
        return float(value)  # the usual case, kept short because every call of `run` pays for it
    numeric = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
    dtype = getattr(value, "dtype", type(value))
    if not numeric or not (
        jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    ):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. "
            "Use vopt.sweep or jax.vmap to try several."
        )
    if is_traced(value):
        return value
    number = float(value)
    if not math.isfinite(number) or (holds and not holds(number)):
        raise ValueError(f"{name} must be {allowed}, but got {value}.")
    return number


def positive(name: str, value: object) -> Any:
    return real(name, value, "positive and finite", lambda number: number > 0)


def warmed_up(name: str, value: object) -> Any:
    """A positive number that a schedule may start at 0, which is read as the limit from above.

    A schedule gives a JAX array. A plain 0 would never move, and is refused.
    """
    if not isinstance(value, jax.Array):
        return positive(name, value)
    value = real(name, value, "positive and finite", lambda number: number >= 0)
    almost_zero = float(jnp.finfo(jnp.float32).eps)
    return jnp.where(value == 0, almost_zero, value) if is_traced(value) else value or almost_zero


def non_negative(name: str, value: object) -> Any:
    return real(name, value, "finite and at least 0", lambda number: number >= 0)


class TracedArgumentError(TypeError):
    """An argument that decides the shape of the compiled program was a tracer."""


def whole(name: str, value: object, least: int) -> int:
    """Return a concrete whole number in the range of int32."""
    if is_traced(value):
        raise TracedArgumentError(
            f"{name} must be a concrete whole number, because it shapes the compiled program. "
            "Loop over it in Python, or mark it static (static_argnames in jax.jit, "
            "static_args in optax.inject_hyperparams)."
        )
    allowed = f"a whole number, at least {least} and below 2**31"
    return int(real(name, value, allowed, lambda n: n.is_integer() and least <= n < 2**31))


def is_schedule_count(value: object) -> bool:
    """`optax.inject_hyperparams` takes any function for a schedule, and calls it with a count.

    A function that is a pytree can answer with itself, as a constant schedule.
    """
    return isinstance(value, jax.Array) and value.dtype == jnp.int32 and not value.ndim


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def function(name: str, value: object, of: str) -> None:
    if not callable(value):
        hint = " Under optax.inject_hyperparams, name it in static_args."
        raise TypeError(
            f"{name} must be a function of {of}, but got {value!r}."
            + hint * isinstance(value, jax.Array)
        )


def real_scalar_output(name: str, output: Any, remedy: str) -> None:
    """Check what `jax.eval_shape` gave for the function called `name`."""
    if not hasattr(output, "shape"):
        found = f"a {type(output).__name__}"
    elif output.shape or jnp.issubdtype(output.dtype, jnp.complexfloating):
        found = f"{output.dtype} of shape {output.shape}"
    else:
        return
    raise TypeError(f"{name} must return a real scalar, but returns {found}. {remedy}")


def scalar_function(name: str, fn: Callable[..., object], of: str, dtype: type = float) -> "Body":
    """Check that JAX can trace `fn` from one number to one number, and return the trace."""
    function(name, fn, of)
    try:
        number = jax.ShapeDtypeStruct((), jnp.result_type(dtype))
        jaxpr, output = jax.make_jaxpr(lambda t: fn(t), return_shape=True)(number)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}({of}). Write it with jax.numpy in place of math or NumPy "
            "(jnp.exp, jnp.log), and with jnp.where in place of `if`."
        ) from error
    real_scalar_output(f"{name}({of})", output, f"It is called with one {of} at a time.")
    return jaxpr


def of_time(**functions: Callable[..., object]) -> None:
    for name, fn in functions.items():
        scalar_function(name, fn, "t")


def transform(name: str, value: object) -> None:
    if not (callable(getattr(value, "init", None)) and callable(getattr(value, "update", None))):
        raise TypeError(
            f"{name} must be an optax transform, such as vopt.nesterov(a, b, h) or "
            f"optax.adam(1e-3), but got {value!r}."
        )
