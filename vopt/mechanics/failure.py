"""How a failed solve is reported: an error where values are concrete, and NaN where traced."""

import enum
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from vopt._core import checks, programs
from vopt._core.types import PyTree, Scalar


class Failure(enum.IntEnum):
    """Held as an int32 array. A cause ranks above its effects, so `jnp.maximum` joins two."""

    NONE = 0
    NOT_FINITE = 1
    NO_ROOT = 2
    SINGULAR = 3


_ERRORS = {
    Failure.NOT_FINITE: (
        ValueError,
        "The equations of motion are not finite at {place}. The point is outside the domain of "
        "the Lagrangian or a force, a coefficient has overflowed, or the time is a singularity "
        "such as t = 0, in which case start later.",
    ),
    Failure.NO_ROOT: (
        RuntimeError,
        "Newton's method did not converge at {place}. The equations may have no solution "
        "there: try a smaller step h or a smaller momentum.",
    ),
    Failure.SINGULAR: (
        ValueError,
        "The Lagrangian is singular at {place}: ∂²L/∂v², or ∂²L_d/∂x₀∂x₁ for a discrete one, has "
        "no inverse. Give every coordinate a mass, and if the mass vanishes at a time such as "
        "t = 0, start later.",
    ),
}


def flag(condition: jax.typing.ArrayLike, failure: Failure) -> jax.Array:
    return jnp.asarray(condition, jnp.int32) * int(failure)


def nan_if(result: PyTree, failed: jax.Array) -> PyTree:
    """NaN throughout if `failed`. It multiplies, so that derivatives turn into NaN too."""
    factor = jnp.where(failed, jnp.nan, 1.0)
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), result)


def report(failure: jax.Array, clock: str, time: Scalar) -> None:
    if not checks.is_traced(failure) and failure:
        error, message = _ERRORS[Failure(int(failure))]
        raise error(message.format(place=f"{clock} = {time}"))


def guarded(solver: Callable[..., tuple[PyTree, jax.Array]], clock: str) -> Callable[..., PyTree]:
    """Compile a function of pytrees that returns (result, failure). `clock` names its last one."""

    @programs.compiled
    @functools.wraps(solver)
    def compiled(*args: PyTree) -> tuple[PyTree, jax.Array]:
        result, failure = solver(*args)
        return nan_if(result, failure > 0), failure

    def call(*args: PyTree) -> PyTree:
        result, failure = compiled(*args)
        report(failure, clock, args[-1])
        return result

    return call
