"""Unknowns that f seems not to depend on, which are tried at other sizes before a search ends.

They are moved all together, and then one by one. Each time there are four rays, along which the
distance changes by ever larger factors: towards 0, back to the start, upward and downward.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import trees

_TO_ZERO, _TO_START, _UPWARD, _DOWNWARD = np.arange(4, dtype=np.int32)
_BOTH_SIDES = 1 << _UPWARD | 1 << _DOWNWARD
MOST_AXES = 8  # that are tried one by one


class Axis(NamedTuple):
    unknown: jax.Array  # the one that is being tried, or −1 for all of them
    ray: jax.Array
    rises: jax.Array  # a bit for each ray on which f has risen, or a constraint was met
    has_faded: jax.Array  # whether f had a slope where its values showed no change


def begin(unknown: jax.Array | int = -1) -> Axis:
    return Axis(jnp.int32(unknown), jnp.int32(_TO_ZERO), jnp.int32(0), jnp.asarray(False))


def point_on(
    axis: Axis, doubtful: jax.Array, x: jax.Array, x0: jax.Array, size: jax.Array, factor: jax.Array
) -> jax.Array:
    """The point that is closer to 0 or x0 by a factor, or so many sizes away from x."""
    goal = jnp.where(axis.ray == _TO_START, x0, 0)
    outward = jnp.where(axis.ray == _UPWARD, size, -size) * factor
    moved = jnp.where(axis.ray < _UPWARD, goal + (x - goal) / factor, x + outward)
    is_tried = (axis.unknown < 0) | (jnp.arange(x.size, dtype=jnp.int32) == axis.unknown)
    return jnp.where(doubtful & is_tried, moved, x)


def noted(axis: Axis, has_risen: jax.Array, has_faded: jax.Array) -> Axis:
    rises = axis.rises | jnp.where(has_risen, 1 << axis.ray, 0)
    return axis._replace(rises=rises, has_faded=axis.has_faded | has_faded)


def after_ray(axis: Axis, doubtful: jax.Array) -> tuple[Axis, jax.Array, jax.Array]:
    """The next ray, whether there is one, and whether its unknown has proved to lie on a plateau.

    There f depends on the unknown, but stays level for good to one side. So it does beside a hinge,
    which is a true minimum. But a hinge has no slope that fades, and f rises on its other side.
    """
    index, count = jnp.arange(doubtful.size, dtype=jnp.int32), doubtful.size
    later = jnp.where(doubtful & (index > axis.unknown), index, count).min(initial=count)
    is_alone, is_last_ray = doubtful.sum() == 1, axis.ray == _DOWNWARD
    closed = axis.rises & _BOTH_SIDES
    is_plateau = (axis.rises > 0) & (closed != _BOTH_SIDES) & (axis.has_faded | (closed == 0))
    is_plateau &= is_last_ray & (is_alone | (axis.unknown >= 0))

    tried = jnp.sum(doubtful & (index <= axis.unknown))
    has_next = ~is_last_ray | (~is_alone & (later < count) & (tried < MOST_AXES))
    unknown = jnp.where(is_plateau & ~is_alone, axis.unknown, later)
    following = trees.choose(is_last_ray, begin(unknown), axis._replace(ray=axis.ray + 1))
    return following, has_next, is_plateau
