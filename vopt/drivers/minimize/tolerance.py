"""How short a step must be for x to count as the minimiser that the step leads to.

The size of the gradient cannot tell, since it depends on the units of x and f. So the step has to
be short beside x, entry by entry. But an entry may be huge and matter in its last digits, so the
decrease of f along the step, which is Newton's decrement, has to be negligible too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.protocols import Metric
from vopt._core.types import Scalar
from vopt._core.vectors import max_norm

_ROUNDINGS = 4  # of x, which no search can undo
WIDEST, _NARROWEST = 0.01, 32  # a spacing, in units of an entry and in its roundings


class Tolerance(NamedTuple):
    tol: Scalar
    eps: float  # of the coarsest dtype in x and f
    size: jax.Array  # |x_i|
    start: jax.Array  # x_i at the start
    reach: jax.Array  # how far entry i would have to go to change f as much as the search has
    value: jax.Array  # |f|
    fall: jax.Array  # of f since the start
    blur: jax.Array  # the change in f from rounding x
    is_superlinear: bool  # whether the method is, as with a dense metric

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
        return jnp.maximum(share * self.unit, min(_NARROWEST * eps, root) * self.size)

    def excess(self, step: jax.Array, decrease: jax.Array) -> jax.Array:
        """How many times too long a step is, which lowers f by so much."""

        def in_x(scale: jax.Array) -> jax.Array:
            return max_norm(step / (self.tol * scale + _ROUNDINGS * self.eps * self.size))

        def in_f(scale: jax.Array) -> jax.Array:
            allowed = self.tol**2 * scale + self.blur
            return jnp.sqrt(jnp.where(decrease == 0, 0, jnp.abs(decrease) / allowed))

        # Where the minimum of f is 0, the decrement stays as large as f. There the way that the
        # search has come is the measure, which does not depend on the origin of x either.
        beside_the_way = jnp.maximum(in_x(self.floor), in_f(self.fall))
        if self.is_superlinear:
            # A far start makes that loose, and here more digits cost little. So x or f must have
            # digits of its own, or else f must be all but gone.
            digits_in_f = in_f(self.value / self.tol + self.tol**2 * self.fall)
            beside_the_way = jnp.maximum(beside_the_way, jnp.fmin(in_x(self.size), digits_in_f))
        return jnp.maximum(in_x(self.size + self.floor), jnp.fmin(in_f(self.value), beside_the_way))


def at(
    x: jax.Array,
    x0: jax.Array,
    gradient: jax.Array,
    values: tuple[jax.Array, jax.Array],
    metric: Metric | None,
    most_reach: jax.Array,
    tol: Scalar,
    eps: float,
) -> Tolerance:
    """`values` are f at x0 and at x. Without a metric, unknowns share a unit up to `most_reach`."""
    size, fall = jnp.abs(x), jnp.abs(values[0] - values[1]).astype(x.dtype)
    value, reach = jnp.abs(values[1]).astype(x.dtype), max_norm(x - x0)
    if metric is not None:
        width = jnp.sqrt(metric.diagonal())  # a move of one width raises f by 1/2
        way = jnp.fmin(max_norm((x - x0) / width), jnp.sqrt(2 * fall))
        reach = width * jnp.maximum(way, jnp.sqrt(2 * value))
    is_known = (reach > 0) & (reach < jnp.inf)
    reach = jnp.minimum(jnp.where(is_known, reach, jnp.where(size > 0, size, 1)), most_reach)
    blur = _ROUNDINGS * eps * jnp.sum(jnp.abs(gradient) * size)
    is_superlinear = metric is not None and metric.is_dense
    return Tolerance(tol, eps, size, x0, reach, value, fall, blur, is_superlinear)
