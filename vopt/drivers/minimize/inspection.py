"""Whether a point at rest is a minimiser, from the gradients around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm, pseudo_random
from vopt.drivers.minimize import curvature, stopping
from vopt.drivers.minimize.landscapes import Free

# At a kink the slope turns too, but is no steeper on the far side. At a smooth minimum it is.
_STEEPER = 10
_REACH = 8  # in tolerances, the longest Newton step that passes
# A look does the work of two steps of the search, so these are enough to go over its ground again.
_LEAST_LOOKS, _LOOKS_DIVISOR = 16, 2


class Site(NamedTuple):
    """A point to inspect, and the scales to judge it by."""

    x: PyTree
    grad: PyTree
    x0: PyTree
    tol: jax.Array
    eps: float


def probe(land: Free, site: Site, uphill: PyTree, lately: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether f curves up at the distance `tol` downhill from x, and whether it is level there.

    It is neither if the gradient, `lately` of the given size, is fading away as that of e^−x does.
    """
    (vector, unravel), units = trees.ravel(site.x), stopping.units(site.x, site.x0)
    here = trees.ravel(uphill)[0] * units
    # Where nothing is downhill, any direction may show up a maximum.
    downhill = jnp.where(max_norm(here) > 0, -here / max_norm(here), pseudo_random(vector))
    aim = unravel(vector + site.tol * units * downhill)
    near = land.settle(aim)
    there = trees.ravel(land.uphill(near, trees.value_and_grad(land.f, near)[1]))[0] * units
    # Where the constraint bars most of the way down, it ends within `tol`.
    asked, allowed = (stopping.distance(y, site.x, site.x0) for y in (aim, near))
    after = jnp.where(allowed < asked / 2, 0, jnp.sum(there * downhill))
    limits = jnp.finfo(there.dtype)
    fading = (
        (lately > 0) & (lately < limits.tiny**0.5) & (max_norm(there) < limits.tiny / limits.eps)
    )
    return (after > -_STEEPER * jnp.sum(here * downhill)) & ~fading, (after == 0) & ~fading


def finds_way_down(
    land: Free, site: Site, steps: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether x is a saddle or far from the minimum, and the evaluations that it took to tell.

    Under `vmap` a `cond` around this would not spare its loop, which `wanted` does.
    """
    (vector, unravel), units = trees.ravel(site.x), stopping.units(site.x, site.x0)
    radius = site.eps**0.5
    # Another start each time gives noise that once passed for a way down no second chance.
    move = unravel(radius * units * pseudo_random(vector, steps))
    move, uphill = land.around(site.x, site.grad, move)

    def look(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        near = land.settle(unravel(vector + radius * units * offset))
        there = uphill(near, trees.value_and_grad(land.f, near)[1])
        return (trees.ravel(near)[0] - vector) / units / radius, trees.ravel(there)[0] * units

    here, start = trees.ravel(uphill(site.x, site.grad))[0] * units, trees.ravel(move)[0] / units
    most = jnp.where(wanted & (max_norm(start) > 0), _LEAST_LOOKS + steps // _LOOKS_DIVISOR, 0)
    return curvature.finds_way_down(look, here, start, _REACH * site.tol / radius, site.eps, most)
