"""A discrete system as seen from step k, and in units of its weight there.

A constant factor changes no equation of motion. So a mass such as exp(t) can be divided out at each
step, and never overflows. Time is counted from t_k, which keeps h from drowning in t.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.types import PyTree, Scalar
from vopt.lagrangians import weights
from vopt.lagrangians.samples import Samples
from vopt.lagrangians.weights import Weight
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


def _weighted(
    function: Callable[..., PyTree], points: tuple[PyTree, ...], now: jax.Array, offset: Scalar
) -> PyTree:
    time, shift = arguments.time(now, points), arguments.time(offset, points)
    # t = 0 is approached from above, where exponents such as log t are still finite.
    least = 100 * float(jnp.finfo(time.dtype).tiny) ** 0.5 if time.dtype == now.dtype else 0
    values = jnp.stack([time, jnp.maximum(time + shift, least)])
    return weights.evaluate(function, points, Samples(values, jnp.stack([0 * shift, shift])), now)


def _relative(
    function: Callable[..., PyTree], now: jax.Array, unit: Weight
) -> Callable[..., PyTree]:
    def relative(x: PyTree, other: PyTree, offset: Scalar) -> PyTree:
        found = _weighted(function, (x, other), now, offset)
        return jax.tree.map(lambda leaf: leaf.in_units(unit), found)

    return relative


def at_step(Ld: Lagrangian, forces: Forces | None, x: PyTree, k: jax.Array) -> Rescaled:
    if isinstance(Ld, Discretized):
        function, step = Ld.L, arguments.time(Ld.h, x)
        now = arguments.time(k, x) * step
    else:
        function, step, now = (
            arguments.scalar_valued("Ld", Ld, "(x0, x1, k)"),
            jnp.ones((), k.dtype),
            k,
        )

    def weight_at(offset: Scalar) -> Weight:
        zero = arguments.time(0, x)
        return _weighted(function, (x, x), now, offset).weight or Weight(zero, zero)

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
