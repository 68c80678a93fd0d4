"""Derivatives of a minimiser from the equation that it solves, without the steps that led to it.

`lax.custom_root` would do this, but it differentiates f twice even when no derivative is asked for.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from vopt._core import tracing, trees
from vopt._core.types import PyTree
from vopt._core.vectors import tangent_solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(condition: Callable[..., Any], theta: list[Any], x: PyTree, value: jax.Array) -> Any:
    return x, value


def _root_jvp(condition: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    theta, (x, value) = primals[0], _root(condition, *primals)
    moving = {i: dot for i, dot in enumerate(tangents[0]) if not isinstance(dot, SymbolicZero)}

    def at_fixed_x(moved: dict[int, Any]) -> Any:
        return condition([moved.get(i, fixed) for i, fixed in enumerate(theta)], x)

    # f is stationary in x, so its value changes with θ alone, and needs no linear solve.
    _, (value_dot, push) = jax.jvp(at_fixed_x, ({i: theta[i] for i in moving},), (moving,))
    vector, unravel = trees.ravel(x)
    _, hessian = jax.linearize(lambda v: trees.ravel(condition(theta, unravel(v))[1])[0], vector)
    x_dot = tangent_solve(hessian, -trees.ravel(push)[0], dense=False)
    return (x, value), (unravel(x_dot), value_dot)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def as_root(
    condition: Callable[[PyTree], Any], x: PyTree, value: jax.Array, read: Any = operator.call
) -> tuple[PyTree, jax.Array]:
    """x and value, as functions of the θ that `condition` closes over.

    `read(condition, x)` gives the value and a residual r that is 0 at x, with ∂r/∂x symmetric. Then
    dx = −(∂r/∂x)⁻¹·(∂r/∂θ)·dθ. `read` is called only if a derivative is asked for.
    """
    program = tracing.capture(condition, x)
    code = program.code  # the rule must not close over θ

    def residual(theta: list[jax.Array], x: PyTree) -> tuple[jax.Array, PyTree]:
        return read(tracing.Program(theta, code), x)

    return _root(residual, program.captured, x, value)


@jax.custom_jvp
def with_slope_of(moving: PyTree, x: PyTree) -> PyTree:
    """x, bit for bit, with the derivatives of a point that equals it but for rounding."""
    return x


with_slope_of.defjvp(lambda points, slopes: (with_slope_of(*points), slopes[0]))
