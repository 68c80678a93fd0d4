"""A way down from a point, found through the quadratic model that nearby gradients give.

An optimiser can come to rest far from a minimiser: at a saddle, or where its steps in the flat
directions round to nothing. Conjugate gradients on Newton's equation H·s = −∇f expose both, since
they sum s apart from x, and take each product with H from a move that is far above rounding.

Every vector here is an offset from x, in units of the length of those moves.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core.vectors import max_norm

# Of an offset: what rounding and constraints leave of it, and the gradient there.
Look = Callable[[jax.Array], tuple[jax.Array, jax.Array]]

_OVERLAP = 0.5  # residuals that overlap by more than this have lost conjugacy, and would zigzag
_CLEAR = 8  # a step this long stands clear of rounding, and need not be followed further


class _Model(NamedTuple):
    step: jax.Array  # s
    residual: jax.Array  # ∇f + H·s
    direction: jax.Array  # of the next move
    hollow: jax.Array  # the move along which f curved down most
    dip: jax.Array  # hollow·H·hollow, or 0 if f never did
    steepest: jax.Array  # the largest curvature seen
    looks: jax.Array


def _refine(look: Look, gradient: jax.Array, eps: float, model: _Model) -> _Model:
    move, there = look(model.direction / max_norm(model.direction))
    change, first = there - gradient, model.looks == 0
    bend, steepest = jnp.sum(move * change), jnp.fmax(model.steepest, max_norm(change))
    # The gradient may have no part in the direction that leads off a saddle. So the first move is
    # an arbitrary one, weighted to change the residual by about its own size.
    arbitrary = jnp.clip(max_norm(gradient) / steepest, eps**0.5, 1)
    weight = jnp.where(first, arbitrary, -jnp.sum(move * model.residual) / jnp.abs(bend))
    weight = jnp.nan_to_num(weight).clip(-(eps**-2), eps**-2)
    step, residual = model.step + weight * move, model.residual + weight * change

    new, old = residual / max_norm(residual), model.residual / max_norm(residual)
    conjugate = ~first & (bend > 0) & (jnp.abs(jnp.sum(new * old)) <= _OVERLAP * jnp.sum(new * new))
    keep = jnp.where(conjugate, jnp.sum(residual * (change / bend)), 0)
    hollow, dip = optax.tree.where(bend < model.dip, (move, bend), (model.hollow, model.dip))
    return _Model(step, residual, keep * move - residual, hollow, dip, steepest, model.looks + 1)


def _is_borne_out(
    look: Look, gradient: jax.Array, model: _Model, reach: jax.Array, eps: float
) -> jax.Array:
    """Whether f falls as the model says, within a factor of 2, further out than it has looked.

    Noise in a direction that f ignores can make a long step or a negative bend, but does not last.
    """
    far, stretch = max_norm(model.step) > reach, eps**-0.25
    share = jnp.minimum(jnp.maximum(reach, _CLEAR) / max_norm(model.step), 1) / 2
    move, there = look(jnp.where(far, share * model.step, stretch * model.hollow))
    modelled = gradient + share * (model.residual - gradient)
    expected = jnp.where(far, jnp.sum(move * modelled), stretch**2 * model.dip)
    slope = jnp.sum(move * there)
    return (2 * expected < slope) & (slope < expected / 2)


def finds_way_down(
    look: Look, gradient: jax.Array, start: jax.Array, reach: jax.Array, eps: float, most: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether f curves down or has its minimum beyond `reach`, and the looks that it took to tell.

    It looks along `start` first, and `most` times in all before the one that confirms a finding.
    """

    def is_open(model: _Model) -> jax.Array:
        # A smaller residual could not hide a long step, even at a condition number of 1/eps.
        unsolved = max_norm(model.residual) > eps**1.5 * model.steepest
        # A slight dip may be noise. If it is not, going on makes it plain.
        convex = model.dip >= -(eps**0.25) * model.steepest * jnp.sum(model.hollow**2)
        undecided = unsolved & convex & (max_norm(model.step) <= jnp.maximum(reach, _CLEAR))
        return (model.looks < most) & (undecided | (model.looks == 0))

    zeros, zero = jnp.zeros_like(gradient), jnp.zeros((), gradient.dtype)
    model = _Model(zeros, gradient, start, zeros, zero, zero, jnp.zeros((), jnp.int32))
    model = jax.lax.while_loop(is_open, functools.partial(_refine, look, gradient, eps), model)
    suspect = (max_norm(model.step) > reach) | (model.dip < 0)
    found = jax.lax.cond(
        suspect,
        lambda: _is_borne_out(look, gradient, model, reach, eps),
        lambda: jnp.asarray(False),
    )
    return found, model.looks + suspect.astype(jnp.int32)
