"""How short a step must be for x to count as the minimiser that the step leads to.

The size of the gradient cannot tell, since it depends on the units of x and f. So the step has to
be short beside x, entry by entry. But an entry may be huge and matter in its last digits, so the
decrease of f along the step, which is Newton's decrement, has to be negligible too.

An entry has four lengths. Its size is |x_i|, and its reach how far it must go to change f notably.
Its unit is the lesser, with a floor under the size. Its spacing is a small share of the unit.
"""

import dataclasses

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.protocols import Metric
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm, sum_norm
from vopt.drivers.minimize.objectives import Free, Point

_ROUNDINGS = 4  # of x, which no search can undo
_DISTINCT = 64  # the factor by which x or f must stand out from what the slopes say is left to go
_DWARFING = 8  # the factor by which one unknown's way may exceed a typical one, and still count
_DEPTH = 2.0**-104  # the most share of its fall at which f counts as 0; x has then lost 16 digits
FIRST_DIGITS = 0.4  # as a share of all; noise can end a search on an asymptote at half of them
KEPT_DIGITS = 0.75  # the share of its digits that a well computed f keeps
WIDEST, _NARROWEST = 0.01, 32  # a spacing, in units of an entry and in its roundings


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tolerance:
    tol: Scalar
    size: jax.Array
    start: jax.Array  # x_i at the start
    reach: jax.Array  # to change f by `value` or `scale`
    value: jax.Array  # |f|
    fall: jax.Array  # of f since the start
    scale: jax.Array  # as much of that as counts
    least_scale: jax.Array  # for any one unknown; 0 if x and f both tend to 0, and so have none
    blur: jax.Array  # a change in f that is none: from rounding x, or of an f that counts as 0
    eps: float = dataclasses.field(metadata={"static": True})  # of the coarsest dtype in x and f
    has_metric: bool = dataclasses.field(metadata={"static": True})

    @property
    def floor(self) -> jax.Array:
        """What an entry that ends near 0 is measured against."""
        return jnp.minimum(self.reach, 1)

    @property
    def unit(self) -> jax.Array:
        return jnp.minimum(self.reach, self.size + self.floor)

    @property
    def spacing(self) -> jax.Array:
        """For differences of gradients. It balances rounding against the change of the Hessian."""
        eps, root = self.eps, self.eps**0.5
        share = jnp.sqrt(eps * jnp.maximum(max_norm(self.size / self.unit), 1))
        share = jnp.minimum(_ROUNDINGS * share, max(WIDEST, root))
        # A move that underflows to 0 would pass for an entry that a constraint holds.
        least = _NARROWEST * jnp.finfo(self.size.dtype).tiny
        return jnp.maximum(share * self.unit, min(_NARROWEST * eps, root) * self.size).clip(least)

    @property
    def last_digits(self) -> jax.Array:
        """A gain below this is in the last digits of f, and of its fall."""
        return self.eps**FIRST_DIGITS * jnp.minimum(self.value, self.fall)

    @property
    def has_vanished(self) -> jax.Array:
        """Whether f itself is as good as 0, so that no slope can be measured against it."""
        return self.value <= _ROUNDINGS * self.blur

    def least_excess(self, step: jax.Array, decrease: jax.Array) -> jax.Array:
        """A stand-in for `excess` that is cheap, and never more, since no floor is above 1."""
        allowed = (self.tol + _ROUNDINGS * self.eps) * (self.size.sum() + step.size)
        return sum_norm(step) / allowed

    def excess(self, step: jax.Array, decrease: jax.Array) -> jax.Array:
        """How many times too long a step is, which lowers f by so much."""

        def in_x(scale: jax.Array) -> jax.Array:
            return max_norm(step / (self.tol * scale + _ROUNDINGS * self.eps * self.size))

        def in_f(allowed: jax.Array) -> jax.Array:
            return jnp.sqrt(jnp.where(decrease == 0, 0, jnp.abs(decrease) / (allowed + self.blur)))

        # Where the minimum of f is 0, the decrement stays as large as f. There the way that the
        # search has come is the measure, which does not depend on the origin of x either.
        beside_the_way = jnp.maximum(in_x(self.floor), in_f(self.tol**2 * self.least_scale))
        beside_f = in_f(self.tol**2 * self.value)
        return jnp.maximum(in_x(self.size + self.floor), jnp.fmin(beside_f, beside_the_way))


def _longest_way(way: jax.Array, size: jax.Array, tol: Scalar) -> jax.Array:
    """Of any unknown, in a common unit. One that dwarfs the others is no measure of them."""
    lengths, longest = jnp.maximum(jnp.abs(way), size), max_norm(way)
    typical = jnp.exp(jnp.log(lengths).mean(where=lengths > 0))
    return jnp.fmin(longest, jnp.maximum(_DWARFING * typical, tol * longest))


def _tightened(within: Tolerance, way: jax.Array, slope: jax.Array, width: jax.Array) -> Tolerance:
    """With only as much of the fall as a dense metric accounts for."""
    tol, size, value, fall = within.tol, within.size, within.value, within.fall
    # Neither a far start nor a far origin may loosen the test, so the nearer one counts.
    come, rise = jnp.minimum(jnp.abs(way), size), (size / width) ** 2
    gained = value + max_norm(come / width) ** 2
    tends_to_zero = ~(_DISTINCT * jnp.sum(slope * come) < gained)
    scale = jnp.where(tends_to_zero, tol * fall, jnp.minimum(fall, gained))
    # An f that dwarfs the decrement does not tend to 0, and is a scale of its own.
    is_clear_of_zero = _DISTINCT * jnp.sum((slope * width) ** 2) < value
    scale = jnp.where(is_clear_of_zero, jnp.minimum(scale, _DISTINCT * value), scale)
    # The least unknown sets the accuracy. One that is not clear of 0 may yet prove to be.
    least = jnp.where(rise > _DISTINCT * value, rise, tol**2 * gained).min(initial=jnp.inf)
    least = jnp.minimum(scale, jnp.where(tends_to_zero, 0, least))
    # Where x and f both tend to 0, only depth tells that from a minimiser that is tiny.
    near_underflow = jnp.cbrt(fall) * float(jnp.finfo(size.dtype).tiny) ** (2 / 3)
    depth = jnp.where(tends_to_zero, jnp.minimum(tol**4, _DEPTH) * fall + near_underflow, 0)
    return dataclasses.replace(within, scale=scale, least_scale=least, blur=within.blur + depth)


def at(
    objective: Free,
    point: Point,
    start: tuple[PyTree, jax.Array],
    metric: Metric | None,
    most_reach: jax.Array,
    tol: Scalar,
) -> Tolerance:
    """`start` is x0 and f there. Without a metric, unknowns share a unit up to `most_reach`."""
    x, x0 = trees.as_vector(point.x), trees.as_vector(start[0])
    size, fall = jnp.abs(x), jnp.abs(start[1] - point.value).astype(x.dtype)
    value, eps = jnp.abs(point.value).astype(x.dtype), trees.precision((point.x, point.value))
    slope = jnp.abs(trees.as_vector(objective.uphill(point.x, point.grad)))
    levels = value, fall, fall, fall, _ROUNDINGS * eps * jnp.sum(slope * size)
    within = Tolerance(tol, size, x0, most_reach, *levels, eps, metric is not None)
    if metric is None:
        reach = _longest_way(x - x0, size, tol)
    else:
        width = jnp.sqrt(metric.diagonal())  # a move of one width raises f by 1/2
        within = _tightened(within, x - x0, slope, width) if metric.is_dense else within
        way = _longest_way((x - x0) / width, size / width, tol)
        reach = width * jnp.maximum(jnp.fmin(way, jnp.sqrt(2 * within.scale)), jnp.sqrt(2 * value))
    is_known = (reach > 0) & (reach < jnp.inf)
    reach = jnp.where(is_known, reach, jnp.where(size > 0, size, 1))
    return dataclasses.replace(within, reach=jnp.minimum(reach, most_reach))
