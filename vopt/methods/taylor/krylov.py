"""The minimiser of g·s + s·Hs/2 + σ·|s|ᵖ/p from products H·v, in a fixed number of vectors.

Conjugate gradients find a stationary point. It is the global minimiser unless H + λI has a
direction of negative curvature, so a second pass looks for one, and the search goes on along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core.vectors import pseudo_random
from vopt.methods.taylor.regulariser import Regulariser, norm

Product = Callable[[jax.Array], jax.Array]

MOST_PRODUCTS = 2000
_MOST_PROBES = 300
_MAX_ESCAPES = 8


class _Descent(NamedTuple):
    s: jax.Array
    slope: jax.Array  # g + H·s
    residual: jax.Array  # the whole gradient
    square: jax.Array  # of its norm
    direction: jax.Array
    done: jax.Array
    products: jax.Array


def _descend(
    product: Product,
    term: Regulariser,
    gradient_norm: jax.Array,
    budget: jax.Array,
    start: _Descent,
) -> _Descent:
    """Polak-Ribière conjugate gradients, which take the global minimum on each line."""
    tolerance = jnp.finfo(gradient_norm.dtype).eps ** 0.8

    def iterate(at: _Descent) -> _Descent:
        d = at.direction / norm(at.direction)
        Hd = product(d)
        curvature, along = d @ Hd, at.s @ d
        derivative = at.slope @ d - curvature * along
        offset = jax.nn.relu(at.s @ at.s - along**2)
        length = term.length(jnp.abs(derivative), curvature, offset, jnp.abs(along))
        move = jnp.where(derivative > 0, -length, length) - along
        s, slope = at.s + move * d, at.slope + move * Hd
        radius = jnp.sqrt(offset + length**2)
        residual = slope + term.shift(radius) * s
        square = residual @ residual
        beta = residual @ (residual - at.residual) / at.square
        # After an escape the old direction is no longer conjugate to anything.
        beta = jnp.where((beta > 0) & jnp.isfinite(beta) & (at.products > 0), beta, 0)
        scale = gradient_norm + radius * (term.shift(radius) + norm(Hd))
        direction, done = beta * at.direction - residual, jnp.sqrt(square) <= tolerance * scale
        return _Descent(s, slope, residual, square, direction, done, at.products + 1)

    return jax.lax.while_loop(
        lambda at: ~at.done & (at.products < budget) & jnp.isfinite(at.s[0]), iterate, start
    )


class _Probe(NamedTuple):
    residual: jax.Array
    square: jax.Array  # of its norm
    direction: jax.Array
    energy: jax.Array
    margin: jax.Array
    products: jax.Array


def _negative_direction(
    product: Product, shift: jax.Array, like: jax.Array, budget: jax.Array, unseen: float
) -> tuple[jax.Array, jax.Array]:
    """A direction in which H + λI curves down, or zeros, and whether there is none.

    While conjugate gradients meet positive curvature alone, no part of their residual along a
    negative eigenvector shrinks. So a small residual, from a random start, rules these out.
    """
    slack = jnp.finfo(like.dtype).eps ** 0.5

    def iterate(at: _Probe) -> _Probe:
        d, Hd = at.direction, product(at.direction)
        # The margin keeps rounding error, and a singular H + λI, from passing for negative.
        margin = jax.lax.cond(
            at.products == 0, lambda: slack * (shift + norm(Hd) / norm(d)), lambda: at.margin
        )
        image = Hd + (shift + margin) * d
        energy = d @ image
        residual = at.residual - at.square / energy * image
        square = residual @ residual
        following = jnp.where(energy > 0, residual + square / at.square * d, d)
        return _Probe(residual, square, following, energy, margin, at.products + 1)

    def unfinished(at: _Probe) -> jax.Array:
        return (at.energy > 0) & (at.square > unseen**2) & (at.products < budget)

    noise = pseudo_random(like)
    start = _Probe(noise, noise @ noise, noise, jnp.ones_like(shift), shift, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, iterate, start)
    return jnp.where(end.energy < 0, end.direction, 0), end.square <= unseen**2


_Attempt = tuple[_Descent, jax.Array, jax.Array]  # with what its probe found, and its number


def minimise(
    g: jax.Array,
    product: Product,
    term: Regulariser,
    gradient_norm: jax.Array,
    budget: jax.Array,
    unseen: float,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A point that lowers the model, whether it is solved, and whether the probe ran to its end.

    Residuals are measured against `gradient_norm`, the size of the gradient in the whole problem.
    Each pass takes at most `budget` products. `unseen` is about the chance that a probe which has
    run to its end has missed negative curvature.
    """

    def attempt(carry: _Attempt) -> _Attempt:
        at, _, rounds = carry
        fresh = at._replace(done=norm(at.direction) == 0, products=jnp.int32(0))
        end = _descend(product, term, gradient_norm, budget, fresh)
        probes = jnp.minimum(budget, _MOST_PROBES)
        escape, is_positive = _negative_direction(
            product, term.shift(norm(end.s)), g, probes, unseen
        )
        return end._replace(direction=escape), is_positive, rounds + 1

    def unfinished(carry: _Attempt) -> jax.Array:
        at, _, rounds = carry
        return ((rounds == 0) | at.direction.any()) & (rounds < _MAX_ESCAPES) & (budget > 0)

    start = _Descent(jnp.zeros_like(g), g, g, g @ g, -g, jnp.array(False), jnp.int32(0))
    end, is_positive, _ = jax.lax.while_loop(unfinished, attempt, (start, start.done, jnp.int32(0)))
    return end.s, end.done & ~end.direction.any(), is_positive
