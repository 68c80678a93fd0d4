"""f around a point, as differences of its values and gradients show it.

Each unknown has a spacing for those differences. Moves are in units of it, and gradients are
changes of f over such a unit, so that nothing here depends on the units of x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.types import PyTree
from vopt._core.vectors import max_norm, pseudo_random
from vopt.drivers.minimize.objectives import Free, Point
from vopt.drivers.minimize.tolerance import WIDEST, Tolerance

RADIUS = 8  # in tolerances
_MISFIT = 4  # the factor by which a spacing may be too wide
_LEAST_REACH = 0.1  # in spacings, that a difference can show
_MOST_ROUNDING = 1 / 32  # as a share of f; any more may be the error of too wide a spacing
_BLIND_NARROWING = 256  # where a difference is not finite


class Probe(NamedTuple):
    """An evaluation near x."""

    there: Point
    move: jax.Array
    change: jax.Array  # of the gradient
    fall: jax.Array  # of f
    slopes: tuple[jax.Array, jax.Array]  # along the move, at its two ends


class Model(NamedTuple):
    point: Point
    within: Tolerance
    spacing: jax.Array
    face: PyTree  # of the constraint, on which x lies
    arbitrary: jax.Array  # a move on that face, which is 0 only for entries that it holds
    gradient: jax.Array
    radius: jax.Array  # the longest Newton step that leaves x a minimiser, entry by entry
    short: jax.Array  # the length of a step that is well within that
    attempt: jax.Array  # the number of this verdict in the search, from 1

    @property
    def x(self) -> jax.Array:
        return trees.as_vector(self.point.x)

    @property
    def is_free(self) -> jax.Array:
        return self.arbitrary != 0

    @property
    def largest(self) -> jax.Array:
        """The size of each unknown, here or at the start."""
        size = jnp.maximum(self.within.size, jnp.abs(self.within.start))
        return jnp.where(size > 0, size, 1)

    @property
    def extent(self) -> jax.Array:
        """That size, or the unit for an unknown that is near 0 by chance."""
        return jnp.maximum(self.largest, self.within.unit)

    @property
    def underflow(self) -> float:
        """Changes below this have lost digits to it."""
        return float(jnp.finfo(self.gradient.dtype).tiny) / self.within.eps**2

    def in_sizes(self, move: jax.Array) -> jax.Array:
        return max_norm(move * self.spacing / self.extent)

    def rise(self, response: jax.Array, way: jax.Array) -> jax.Array:
        """Of f by the curvature in a response, if each unknown alone went its part of a way."""
        spacings = way / self.spacing
        return response * spacings * spacings  # the square alone may overflow

    def probe(self, objective: Free, aim: jax.Array) -> Probe:
        there = objective.point(objective.feasible(trees.ravel(self.point.x)[1](aim)))
        move = objective.along(self.face, trees.subtract(there.x, self.point.x))
        move = trees.as_vector(move) / self.spacing
        gradient = trees.as_vector(objective.uphill_on(self.face, there.x, there.grad))
        gradient *= self.spacing
        slopes = jnp.sum(move * self.gradient), jnp.sum(move * gradient)
        fall = objective.fall(self.point, there, (slopes[0] + slopes[1]) / 2)
        return Probe(there, move, gradient - self.gradient, fall.astype(move.dtype), slopes)

    def is_still_held(self, objective: Free, probe: Probe) -> jax.Array:
        """Whether the held unknowns stay so while the free ones go a radius along a probe.

        If not, only the error of the free ones presses them there, and a valley may end at x.
        """
        (x, grad, *_), far = self.point, jnp.maximum(2 * self.short, 1)
        change = trees.subtract(probe.there.grad, grad)
        change = trees.zero_where(jax.tree.map(jnp.isinf, grad), change)
        uphill = objective.uphill(x, trees.combine((1, grad), (far, change)))
        return (self.is_free | (trees.as_vector(uphill) == 0)).all()

    def terms(self, response: jax.Array) -> jax.Array:
        """The size of the squares that cancel in a small misfit, which has their rounding."""
        return max_norm(self.rise(response, self.within.size))

    def shown_terms(self, response: jax.Array) -> jax.Array:
        """As much of that as the fall or the start has shown. The search itself made the rest."""
        size, start = self.within.size, jnp.abs(self.within.start)
        # An unknown that has shrunk may owe its terms to others that have grown by as much.
        kept = jnp.where(size < start, size * (size / start), start)
        given = max_norm(self.rise(response, kept))
        return jnp.clip(self.within.fall, given, self.terms(response))

    def rounding(self, response: jax.Array) -> jax.Array:
        """The error that those terms leave in f."""
        value = self.within.value
        rounding = self.within.eps * jnp.sqrt(value) * jnp.sqrt(self.shown_terms(response))
        return jnp.minimum(rounding, _MOST_ROUNDING * value)

    def noise(self, probe: Probe, response: jax.Array) -> jax.Array:
        """Over a short move, a smooth f changes by something between its two slopes.

        Short of that, a change that is off their mean counts as far as rounding may explain it.
        """
        here, there = probe.slopes
        off = jnp.abs(probe.fall + (here + there) / 2)
        return jnp.maximum(off - jnp.abs(there - here), jnp.minimum(off, self.rounding(response)))

    def _reaches(self, response: jax.Array) -> tuple[jax.Array, jax.Array]:
        """In spacings, the reach that each spacing needs, and the one that a response shows."""
        level = 2 * (self.within.value + self.within.scale)
        needed = jnp.minimum(self.within.unit / self.spacing, 1 / WIDEST)
        return needed, jnp.where(level > 0, jnp.sqrt(level / response), jnp.inf)

    def is_too_wide(self, response: jax.Array) -> jax.Array:
        """Whether f changes so much over a spacing that this says nothing of the Hessian at x."""
        needed, shown = self._reaches(response)
        return (_MISFIT * jnp.fmax(shown, _LEAST_REACH) < needed).any()

    def narrowed(self, response: jax.Array) -> jax.Array:
        """A bound on the reach of each unknown whose spacing is too wide.

        One such makes others seem so. But |H_ij|² ≤ H_ii·H_jj, so the misfit that an unknown has
        of its own is at least the square of its apparent one, over the worst.
        """
        needed, shown = self._reaches(response)
        misfit = needed / shown
        own = (misfit / misfit.max(initial=0)) ** 2 * max_norm(needed / shown.clip(_LEAST_REACH))
        reach = jnp.where(own > 1, self.spacing * needed / own, jnp.inf)
        return jnp.where(jnp.isfinite(response).all(), reach, self.within.unit / _BLIND_NARROWING)


def around(
    objective: Free, point: Point, within: Tolerance, seed: jax.Array, attempt: jax.Array
) -> Model:
    (x, unravel), spacing = trees.ravel(point.x), within.spacing
    move, face = objective.around(point.x, point.grad, unravel(spacing * pseudo_random(x, seed)))
    gradient = trees.as_vector(objective.uphill_on(face, point.x, point.grad))
    radius = RADIUS * within.tol * within.unit / spacing
    # A step that rounding of x would hide is short too.
    rounding = jnp.minimum(max_norm(within.eps * within.size / spacing), 1)
    short = jnp.maximum(radius.min(initial=jnp.inf), RADIUS * rounding) / 2
    arbitrary = trees.as_vector(move) / spacing
    gradient, attempt = gradient * spacing, attempt.astype(x.dtype)
    return Model(point, within, spacing, face, arbitrary, gradient, radius, short, attempt)
