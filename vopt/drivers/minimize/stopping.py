"""Whether a search has come to rest, to a tolerance.

The size of the gradient cannot tell: by itself it depends on the scale of f, and against the first
gradient it depends on the start. So the tolerance is a distance in x, with a unit for each entry.
"""

import jax
import jax.numpy as jnp

from vopt._core.protocols import Metric
from vopt._core.vectors import max_norm

# Rounding blurs an entry by eps times its natural size. A unit must keep a move of √eps units
# this many times clear of that.
_CLEARANCE = 30


def natural_sizes(x: jax.Array, x0: jax.Array, metric: Metric, tol: jax.Array) -> jax.Array:
    """The change in each entry that matters as much to f as all of the weightiest entry does.

    These follow the units of the unknowns. If x has shrunk to 0, the start sets their scale.
    """
    width = jnp.sqrt(metric.diagonal())
    now, at_start = max_norm(x / width), max_norm(x0 / width)
    return width * jnp.where(now > tol * at_start, now, at_start)


def units(
    x: jax.Array,
    x0: jax.Array,
    metric: Metric | None,
    tol: jax.Array,
    eps: float,
    has_stalled: jax.Array,
) -> jax.Array:
    """What each entry's error is relative to: |x_i|, plus a floor for entries that end near 0.

    The floor is at most 1. Once the search has stalled, it may be as large as the entry's start.
    """
    extent = jnp.maximum(max_norm(x), max_norm(x0))
    floor = jnp.where(extent > 0, jnp.minimum(extent, 1), 1)
    if metric is None:
        return jnp.abs(x) + floor
    if metric.is_dense:  # among many entries, some would start small by chance
        floor = jnp.where(x0 != 0, jnp.minimum(jnp.abs(x0), 1), floor)
    natural = natural_sizes(x, x0, metric, tol)
    is_known = (natural > 0) & (natural < jnp.inf)
    floor = jnp.where(is_known, jnp.clip(floor, _CLEARANCE * eps**0.5 * natural, natural), floor)
    return jnp.abs(x) + jnp.minimum(floor, jnp.where(has_stalled, jnp.maximum(jnp.abs(x0), 1), 1))


def is_creeping(
    before: jax.Array, after: jax.Array, first: jax.Array, moved: jax.Array, tol: jax.Array
) -> jax.Array:
    """Whether f is still falling, as it does along a valley too narrow for x to be seen to move.

    Within `tol` of a minimum, f is within tol² of its limit. A limit of 0 gives no size to compare
    with, so a value that is negligible beside the whole decrease passes too. Steep directions can
    make up nearly all of that, so the slope of the last move must also reach 0 within `tol`.
    """
    moved, tol = moved.astype(after.dtype), tol.astype(after.dtype)
    share = tol**2 + jnp.finfo(after.dtype).eps
    decrease, left = before - after, jnp.abs(after)
    near_zero = (left <= share * (first - after)) & (moved * left <= tol * decrease)
    return (decrease > share * left) & ~near_zero
