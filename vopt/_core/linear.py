"""The linear systems of the implicit function theorem, whose matrix is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.vectors import dot, max_norm, norm, pseudo_random

LinearMap = Callable[[jax.Array], jax.Array]
_Sweep = tuple[jax.Array, jax.Array, jax.Array]  # the count, the units, and whether to go on

_PROBES, _MOST_SWEEPS = 3, 8  # each sweep halves the octaves by which a unit is wrong
_BALANCED = 16  # the factor by which the norms of rows may differ
_INEXACT = 0.7  # a factor that changes how a product is rounded
_KEPT_DIGITS = 0.75  # the share of them that a product keeps, and that a solve aims for
_LEAST_DIGITS = 0.25  # and the share with which it counts as solved
_FLAT = 8  # a curvature of so many roundings of the largest is none
# Rounding keeps conjugate gradients from ending after as many steps as there are unknowns.
_LEAST_STEPS, _STEPS_PER_UNKNOWN = 2000, 10


def matrix_of(product: LinearMap, like: jax.Array) -> jax.Array:
    return jax.vmap(product, out_axes=1)(jnp.eye(like.size, dtype=like.dtype))


def _units(product: LinearMap, like: jax.Array) -> jax.Array:
    """The diagonal D that gives the rows of a symmetric D·A·D about equal norms (Ruiz 2001).

    The row of an unknown that cancels is only rounding, which must stay as small as rounding is.
    """
    least_noise = float(jnp.finfo(like.dtype).eps) ** _KEPT_DIGITS

    def sweep(carry: _Sweep) -> _Sweep:
        count, units, _ = carry

        def sizes(seed: jax.Array) -> jax.Array:
            move = units * jnp.sign(pseudo_random(like, seed))
            once, again = product(move), product(_INEXACT * move) / _INEXACT
            return units * jnp.maximum(abs(once), abs(once - again) / least_noise)

        rows = jax.lax.map(sizes, _PROBES * count + jnp.arange(_PROBES)).mean(0)
        # A row of zeros may have underflowed. It gets a second look, once the others are near 1.
        largest = jnp.where(rows.any(), max_norm(rows), 1)
        is_uneven = (((rows > 0) | (count == 0)) & (_BALANCED * rows < largest)).any()
        return count + 1, units / jnp.sqrt(jnp.where(rows > 0, rows, largest)), is_uneven

    start = jnp.int32(0), jnp.ones_like(like), jnp.asarray(True)
    return jax.lax.while_loop(lambda c: (c[0] < _MOST_SWEEPS) & c[2], sweep, start)[1]


class _Iterate(NamedTuple):
    x: jax.Array
    square: jax.Array  # of its residual


class _Solve(NamedTuple):
    steps_left: jax.Array
    latest: _Iterate
    best: _Iterate
    residual: jax.Array
    direction: jax.Array
    stiffest: jax.Array  # the most that the matrix has stretched a direction


def _conjugate_gradients(product: LinearMap, b: jax.Array) -> jax.Array:
    """The iterate with the least residual, before any direction whose curvature is only rounding.

    A symmetry of f leaves such a direction in its Hessian, and the error in the minimiser leaves
    a trace of it in b. To solve for that trace would spoil the rest.
    """
    eps, zero = float(jnp.finfo(b.dtype).eps), _Iterate(jnp.zeros_like(b), dot(b, b))

    def step(now: _Solve) -> _Solve:
        change, length = product(now.direction), norm(now.direction)
        curvature = dot(now.direction, change)
        stiffest = jnp.maximum(now.stiffest, norm(change) / length)
        is_curved = abs(curvature) > _FLAT * eps * stiffest * length**2
        share = now.latest.square / curvature
        residual = now.residual - share * change
        latest = _Iterate(now.latest.x + share * now.direction, dot(residual, residual))
        best = trees.choose(is_curved & (latest.square < now.best.square), latest, now.best)
        direction = residual + latest.square / now.latest.square * now.direction
        steps_left = jnp.where(is_curved, now.steps_left - 1, 0)
        return _Solve(steps_left, latest, best, residual, direction, stiffest)

    def goes_on(now: _Solve) -> jax.Array:
        return (now.steps_left > 0) & (now.best.square > eps ** (2 * _KEPT_DIGITS) * zero.square)

    most_steps = jnp.asarray(_LEAST_STEPS + _STEPS_PER_UNKNOWN * b.size)
    start = _Solve(most_steps, zero, zero, b, b, jnp.zeros((), b.dtype))
    x = jax.lax.while_loop(goes_on, step, start).best.x
    return jnp.where(norm(product(x) - b) <= eps**_LEAST_DIGITS * norm(b), x, jnp.nan)


def _solve_symmetric(product: LinearMap, b: jax.Array) -> jax.Array:
    units = _units(product, b)
    size = max_norm(units * b)  # the squares of a tiny or huge b would leave the range of float32
    b = units * b / jnp.where(size > 0, size, 1)
    return units * (size * _conjugate_gradients(lambda v: units * product(units * v), b))


def tangent_solve(
    product: LinearMap, b: jax.Array, *, dense: bool, regularise: bool = False
) -> jax.Array:
    """The x with product(x) = b.

    A dense solve forms the matrix. The other kind needs it symmetric, and gives NaN in place of
    an x that does not solve the system. `regularise` adds a ridge as small as rounding error.
    """
    info = jnp.finfo(b.dtype)
    ridge = float(info.tiny) ** 0.25
    if not dense:
        shifted = (lambda v: product(v) + ridge * v) if regularise else product
        return jax.lax.custom_linear_solve(shifted, b, _solve_symmetric, symmetric=True)
    matrix = matrix_of(product, b)
    if regularise:
        matrix += (info.eps * max_norm(matrix) + ridge) * jnp.eye(b.size, dtype=b.dtype)
    return jnp.linalg.solve(matrix, b)
