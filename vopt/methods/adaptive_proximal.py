"""FISTA that finds its own coefficients: η from the curvature seen, and μ = 1 until it restarts.

A line search would need the penalty's value, and a path without kinks. This needs neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import extras, trees
from vopt._core.protocols import MOST_NOISE
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import dot, max_norm
from vopt.geometry.proximal import Prox
from vopt.methods.line_search import FIRST_MOVE
from vopt.methods.stepper import (
    Coefficients,
    ConstrainedState,
    ProximalState,
    advance_within,
    at_rest,
    hooked,
)

_GROWTH = 1.2, 100  # of η per update: the usual, and the most
_FAR_TOO_SMALL = 20  # η grows faster if the best step is this many times longer
_SHRINKING = 0.1, 0.5  # the range of the factor on η after a move that is taken back
_UNSTABLE = 2  # η times the Lipschitz constant that a move shows, beyond which it is taken back
_ROUNDINGS = 1000  # a rise in f of fewer roundings than this is taken for noise


class Visit(NamedTuple):
    x: PyTree
    gradient: PyTree
    value: jax.Array


class AdaptiveProximalState(NamedTuple):
    mu: jax.Array  # the coefficients of the last update
    eta: jax.Array
    last: Visit  # the last point that was accepted
    inner: ConstrainedState


def _where_moving(move: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda dx, v: jnp.where((dx == 0) & jnp.isfinite(v), 0, v), move, tree)


@jax.jit
def _judge(
    eta: jax.Array, last: Visit, now: Visit, most_noise: Scalar
) -> tuple[jax.Array, jax.Array]:
    """Whether the move from `last` is accepted, and the next η."""
    eps, move = float(jnp.finfo(eta.dtype).eps), trees.subtract(now.x, last.x)
    # In units of the move and of η, no product depends on the scale of x or of f.
    unit = jnp.maximum(max_norm(move), jnp.finfo(eta.dtype).tiny ** 0.5)
    dx = trees.combine((1 / unit, move))
    dg = trees.combine((eta / unit, trees.subtract(now.gradient, last.gradient)))
    # Entries that the map holds still do not limit the step of the others.
    dg, slope = _where_moving(dx, dg), _where_moving(dx, now.gradient)
    square, curvature, change = dot(dx, dx), dot(dx, dg), dot(dg, dg)
    # A step onto a plateau bends little, but f lies far above its tangent there.
    noise = _ROUNDINGS * eps * jnp.abs(last.value)
    above = now.value - last.value - dot(move, last.gradient) - noise
    is_real = (unit > eps ** (1 / 3) * max_norm(last.x)) | (above > most_noise)
    # The gradient's whole change counts: a move that just grazes a wall bends little along itself.
    by_value = jnp.where(is_real, 2 * above * eta / unit / unit, 0)
    steepest = jnp.maximum(jnp.sqrt(change * square), by_value)
    accepted = (steepest <= _UNSTABLE * square) & jnp.isfinite(now.value)

    best = jnp.where(change > 0, jnp.abs(curvature) / change, jnp.inf)  # as a multiple of η
    factor = jnp.minimum(
        jnp.clip(best / _FAR_TOO_SMALL, *_GROWTH), jnp.maximum(best, _SHRINKING[1])
    )
    # Where f is linear η would grow until x − η·∇f had lost x's digits.
    room = eps**-0.25 * max_norm(now.x) / (eta * max_norm(slope))
    factor = jnp.where(square > 0, jnp.fmin(factor, jnp.maximum(room, 1)), 1)
    shrink = jnp.clip(jnp.nan_to_num(square / steepest), *_SHRINKING)
    return accepted, eta * jnp.where(accepted, factor, shrink)


def adaptive_proximal(prox: Prox) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> AdaptiveProximalState:
        mu, eta, value = (jnp.zeros((), trees.real_dtype(params)) for _ in range(3))
        last = Visit(trees.zeros_like(params), trees.zeros_like(params), value)
        return AdaptiveProximalState(mu, eta, last, at_rest(prox, params))

    def update(
        grads: PyTree, state: AdaptiveProximalState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, AdaptiveProximalState]:
        value = extras.value("adaptive_momentum", params, extra)
        within = hooked(prox, state.inner.memory, extra)
        now = trees.cast_like(Visit(params, grads, value), state.last)
        noise = jnp.asarray(extra.get(MOST_NOISE, jnp.inf), state.eta.dtype)
        accepted, eta = _judge(*jax.lax.stop_gradient((state.eta, state.last, now, noise)))
        size, slope = jax.lax.stop_gradient((max_norm(now.x), max_norm(now.gradient)))
        first = FIRST_MOVE * jnp.where(size > 0, size, 1) / jnp.where(slope > 0, slope, 1)
        accepted, eta = accepted | (state.eta == 0), jnp.where(state.eta == 0, first, eta)

        base = optax.tree.where(accepted, now, state.last)
        lead = trees.combine((accepted, state.inner.memory))
        _, lead, point, descent = advance_within(
            within, Coefficients(jnp.ones_like(eta), eta, eta), lead, base.gradient, base.x
        )
        # A step that is only a guess gets no momentum, so that f's value can tell against it.
        is_guess = ~accepted | (state.eta == 0)
        mu = jnp.where((dot(descent, lead) > 0) | is_guess, 0, jnp.ones_like(eta))
        # A short step from outside the set may never find its way back into f's domain.
        ahead = prox.feasible(trees.combine((1, point), (mu, lead)))
        lead = trees.subtract(ahead, point)
        inner = ProximalState(optax.safe_increment(state.inner.count), lead, point, descent)
        return trees.subtract(ahead, now.x), AdaptiveProximalState(mu, eta, base, inner)

    return optax.GradientTransformationExtraArgs(init, update)
