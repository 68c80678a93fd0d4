"""Derivatives of a minimiser from the equation that it solves, without the steps that led to it.

`lax.custom_root` would do this, but it differentiates f twice even when no derivative is asked for.
"""

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from vopt._core import programs, trees
from vopt._core.linear import tangent_solve
from vopt._core.types import PyTree

Minimum: TypeAlias = tuple[PyTree, jax.Array]  # a minimiser and its value
_Theta: TypeAlias = list[jax.Array]
_Condition: TypeAlias = Callable[[_Theta, PyTree], tuple[jax.Array, PyTree]]
_Arguments: TypeAlias = tuple[_Theta, PyTree, jax.Array]

_ORDINARY = 16  # the factor by which the size of an unknown may differ from its unit


def _rough_units(x: jax.Array) -> jax.Array:
    """For the solve to refine. A move far larger than its unknown could round the others away."""
    size = jnp.where(x != 0, abs(x), 1).clip(float(jnp.finfo(x.dtype).tiny) ** 0.25)
    return jnp.clip(1, size / _ORDINARY, size * _ORDINARY)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(condition: _Condition, theta: _Theta, x: PyTree, value: jax.Array) -> Minimum:
    return x, value


def _root_jvp(
    condition: _Condition, primals: _Arguments, tangents: _Arguments
) -> tuple[Minimum, Minimum]:
    theta, (x, value) = primals[0], _root(condition, *primals)
    moving = {i: dot for i, dot in enumerate(tangents[0]) if not isinstance(dot, SymbolicZero)}

    def at_fixed_x(moved: dict[int, jax.Array]) -> tuple[jax.Array, PyTree]:
        return condition([moved.get(i, fixed) for i, fixed in enumerate(theta)], x)

    # f is stationary in x, so its value changes with θ alone, and needs no linear solve.
    _, (value_dot, residual_dot) = jax.jvp(at_fixed_x, ({i: theta[i] for i in moving},), (moving,))
    vector, unravel = trees.ravel(x)
    _, hessian = jax.linearize(lambda v: trees.as_vector(condition(theta, unravel(v))[1]), vector)
    unit = _rough_units(jax.lax.stop_gradient(vector))
    right_side = -unit * trees.as_vector(residual_dot)
    x_dot = unit * tangent_solve(lambda v: unit * hessian(unit * v), right_side, dense=False)
    return (x, value), (unravel(x_dot), value_dot)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def as_root(
    condition: Callable[[PyTree], PyTree],
    x: PyTree,
    value: jax.Array,
    read: Callable[..., tuple[jax.Array, PyTree]] = operator.call,
) -> Minimum:
    """x and value, as functions of the θ that `condition` closes over.

    `read(condition, x)` gives the value and a residual r that is 0 at x, with ∂r/∂x symmetric. Then
    dx = −(∂r/∂x)⁻¹·(∂r/∂θ)·dθ. `read` is called only if a derivative is asked for.
    """
    program = programs.capture(condition, x)
    code = program.code  # the rule must not close over θ

    def residual(theta: _Theta, x: PyTree) -> tuple[jax.Array, PyTree]:
        return read(programs.Program(theta, code), x)

    return _root(residual, trees.for_a_rule(program.captured), x, value)
