"""A discrete system as seen from step k, and in units of its weight there.

A constant factor changes no equation of motion. So a mass such as exp(t) can be divided out at each
step, and never overflows. Time is counted from t_k, which keeps h from drowning in t.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.types import PyTree, Scalar
from vopt.lagrangians.overflow import Weight, weighted
from vopt.mechanics import arguments
from vopt.mechanics.arguments import Forces, Lagrangian
from vopt.mechanics.discretization import Discretized


class Rescaled(NamedTuple):
    """Its step 0 is step k of the original, and its step −1 is step k − 1."""

    Ld: Lagrangian
    forces: Forces | None
    log_unit: jax.Array  # of the weight that was divided out
    log_earlier_unit: jax.Array  # the same at k − 1
    log_growth: jax.Array  # the difference of the two, with all its digits


def _relative(
    function: Callable[..., PyTree], now: jax.Array, unit: Weight
) -> Callable[..., PyTree]:
    def relative(x: PyTree, other: PyTree, offset: Scalar) -> PyTree:
        found = weighted(function, (x, other), now, arguments.time(offset, x))
        return jax.tree.map(lambda leaf: leaf.in_units(unit), found)

    return relative


def at_step(Ld: Lagrangian, forces: Forces | None, x: PyTree, k: jax.Array) -> Rescaled:
    if isinstance(Ld, Discretized):
        function, step = Ld.L, arguments.time(Ld.h, x)
        now = arguments.time(k, x) * step
    else:
        function = arguments.scalar_valued("Ld", Ld, "(x0, x1, k)")
        step, now = jnp.ones((), k.dtype), k

    def weight_at(offset: Scalar) -> Weight:
        zero = arguments.time(0, x)
        return weighted(function, (x, x), now, zero + offset).weight or Weight(zero, zero)

    unit, earlier = weight_at(0 * step), weight_at(-step)
    scaled = _relative(function, now, unit)
    if isinstance(Ld, Discretized):
        scaled = Discretized(scaled, Ld.h, Ld.rule).captured(x)
    if forces is not None:
        minus, plus = (_relative(force, k, unit) for force in arguments.force_pair(forces))
        forces = minus, plus
    return Rescaled(
        scaled, forces, unit.log + unit.rest, earlier.log + earlier.rest, unit.over(earlier)
    )
