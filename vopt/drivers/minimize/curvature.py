"""A way down from a point, found through the quadratic model that nearby gradients give.

An optimiser can come to rest far from a minimiser: at a saddle, or where its steps in the flat
directions round to nothing. Conjugate gradients on Newton's equation H·s = −∇f expose both, since
they sum s apart from x, and take each product with H from a move that is far above rounding.

Every vector here is an offset from x, in units of the length of those moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core.vectors import max_norm

_OVERLAP = 0.5  # residuals that overlap by more than this have lost conjugacy, and would zigzag
_LONG_STEP = 8  # a step this long stands clear of rounding
_DECISIVE = 64  # times that, or the radius, and a step need not be followed further


class Neighbourhood(NamedTuple):
    """The surroundings of x."""

    gradient: jax.Array  # at x
    # From a residual and the evaluations so far to any multiple of an estimate of H⁻¹·residual.
    precondition: Callable[[jax.Array, jax.Array], jax.Array]
    radius: jax.Array  # the longest Newton step for which x still counts as a minimiser
    level: jax.Array  # a slope below this changes f by no more than rounding, over a whole unit
    eps: float


class Model(NamedTuple):
    """The state of conjugate gradients."""

    step: jax.Array  # s
    residual: jax.Array  # ∇f + H·s
    direction: jax.Array  # of the next move
    concave_move: jax.Array  # the move along which f curved down most
    least_curvature: jax.Array  # move·H·move for that move, or 0 if f never curved down
    most_curvature: jax.Array
    evaluations: jax.Array


def begin(gradient: jax.Array, direction: jax.Array) -> Model:
    zeros, zero = jnp.zeros_like(gradient), jnp.zeros((), gradient.dtype)
    return Model(zeros, gradient, direction, zeros, zero, zero, jnp.zeros((), jnp.int32))


def is_undecided(around: Neighbourhood, model: Model) -> jax.Array:
    eps = around.eps
    # A smaller residual could not hide a long step, even at a condition number of 1/eps.
    unsolved = max_norm(model.residual) > eps**1.5 * model.most_curvature
    # A slightly negative curvature may be noise. If it is not, going on makes it plain.
    noise = eps**0.25 * model.most_curvature * jnp.sum(model.concave_move**2)
    is_long = max_norm(model.step) > _DECISIVE * jnp.maximum(around.radius, _LONG_STEP)
    # Until the arbitrary first move is undone, a long step may still begin uphill.
    is_decisive = is_long & (_expected_slope(around, model, way_down(around, model)) < 0)
    return (unsolved & (model.least_curvature >= -noise) & ~is_decisive) | (model.evaluations == 0)


def refine(around: Neighbourhood, model: Model, move: jax.Array, there: jax.Array) -> Model:
    """One step of conjugate gradients, from the gradient after a move along `model.direction`."""
    eps, is_first = around.eps, model.evaluations == 0
    change = there - around.gradient
    curvature, most = jnp.sum(move * change), jnp.fmax(model.most_curvature, max_norm(change))
    # The gradient may have no part in the direction that leads off a saddle. So the first move is
    # an arbitrary one, weighted to change the residual by about its own size.
    arbitrary = jnp.clip(max_norm(around.gradient) / most, eps**0.5, 1)
    length = jnp.where(is_first, arbitrary, -jnp.sum(move * model.residual) / jnp.abs(curvature))
    length = jnp.nan_to_num(length).clip(-(eps**-2), eps**-2)
    step, residual = model.step + length * move, model.residual + length * change

    new, old = residual / max_norm(residual), model.residual / max_norm(residual)
    uphill = around.precondition(new, model.evaluations)
    orthogonal = jnp.abs(jnp.sum(uphill * old)) <= _OVERLAP * jnp.sum(uphill * new)
    conjugate = ~is_first & (curvature > 0) & orthogonal
    beta = jnp.where(conjugate, jnp.sum(uphill * (change / curvature)), 0)
    concave_move, least = optax.tree.where(
        curvature < model.least_curvature,
        (move, curvature),
        (model.concave_move, model.least_curvature),
    )
    direction = beta * move - uphill
    return Model(step, residual, direction, concave_move, least, most, model.evaluations + 1)


def is_far(around: Neighbourhood, model: Model) -> jax.Array:
    return max_norm(model.step) > around.radius


def suggests_way_down(around: Neighbourhood, model: Model) -> jax.Array:
    return is_far(around, model) | (model.least_curvature < 0)


def _share_of_step(around: Neighbourhood, model: Model) -> jax.Array:
    return jnp.minimum(jnp.maximum(around.radius, _LONG_STEP) / max_norm(model.step), 1) / 2


def way_down(around: Neighbourhood, model: Model) -> jax.Array:
    """Where the model says that f still falls, further out than it has looked."""
    along_step = _share_of_step(around, model) * model.step
    return jnp.where(is_far(around, model), along_step, around.eps**-0.25 * model.concave_move)


def _expected_slope(around: Neighbourhood, model: Model, move: jax.Array) -> jax.Array:
    """move·∇f after a move along `way_down`, by the model."""
    change = max_norm(move) / max_norm(model.step) * (model.residual - around.gradient)
    concave = (max_norm(move) / max_norm(model.concave_move)) ** 2 * model.least_curvature
    return jnp.where(is_far(around, model), jnp.sum(move * (around.gradient + change)), concave)


def is_confirmed(
    around: Neighbourhood, model: Model, move: jax.Array, there: jax.Array
) -> jax.Array:
    """Whether the slope after a move along `way_down` is the model's, within a factor of 2.

    Noise in a direction that f ignores can make a long step or a negative curvature, but it seldom
    comes out the same at another point.
    """
    expected, slope = _expected_slope(around, model, move), jnp.sum(move * there)
    # Rounding of the data alone gives a valley of minimisers such a tilt.
    is_level = is_far(around, model) & (-slope < around.level * max_norm(move))
    return (2 * expected < slope) & (slope < expected / 2) & ~is_level
