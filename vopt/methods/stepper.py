"""One step of a momentum method: in free space, through a proximal map, or on a manifold."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees
from vopt._core.protocols import PENALTY_HOOK
from vopt._core.types import PyTree
from vopt.geometry import manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox


@functools.partial(jax.jit, static_argnums=2)
def advance(mu: Any, eta: Any, nesterov: bool, memory: PyTree, grad: PyTree) -> tuple[Any, Any]:
    """The move from x_k to x_{k+1}, and the next velocity or lead."""
    if not nesterov:
        velocity = trees.combine((mu, memory), (-eta, grad))
        return velocity, velocity
    lead = trees.combine((mu, memory), (-mu * eta, grad))
    # The gradient has two uses, and XLA would compute it once for each, at half the speed.
    # It keeps one copy if the second use has to wait for the first.
    grad = jax.tree.map(lambda g, d: jnp.asarray(g, d.dtype) + 0 * d, grad, lead)
    return trees.combine((1, lead), (-eta, grad)), lead


class ConstrainedState(NamedTuple):
    count: jax.Array
    memory: PyTree  # the velocity or the lead
    point: PyTree  # to report; kept whole, since a difference would lose its exact zeros
    descent: PyTree  # η times the gradient mapping or the Riemannian gradient, at the last point

    @property
    def checks_start(self) -> bool:
        return True

    @property
    def is_constrained(self) -> bool:
        return True

    def reported_point(self, params: PyTree) -> PyTree:
        return trees.unmask(self.point, params)

    def true_gradient(self, grads: PyTree) -> PyTree:
        return trees.unmask(self.descent, grads)


class ProximalState(ConstrainedState):
    has_penalty = True  # so the value of f is not the objective


def at_rest(constraint: Constraint, x: PyTree) -> ConstrainedState:
    if isinstance(constraint, Manifold):
        manifolds.check_start(constraint, x)
    State = ProximalState if isinstance(constraint, Prox) else ConstrainedState
    memory, descent = trees.zeros_like(x), trees.zeros_like(x)
    return State(jnp.zeros((), jnp.int32), memory, trees.copy(x), descent)


def announce_penalty(constraint: Constraint, part: PyTree, extra: Mapping[str, Any]) -> None:
    """Tell a driver that asks for it of the penalty on this part of the parameters."""
    if PENALTY_HOOK in extra and isinstance(constraint, Prox) and (r := constraint.penalty):
        extra[PENALTY_HOOK](lambda x: r(trees.mask_like(x, part)))


def _through(
    prox: Prox, mu: Any, eta: Any, nesterov: bool, memory: PyTree, grad: PyTree, x: PyTree
) -> tuple[PyTree, ...]:
    carried = trees.combine((0 if nesterov else mu, memory))
    point = prox(trees.combine((1, x), (1, carried), (-eta, grad)), eta)
    descent = trees.combine((1, x), (-1, point), (1, carried))
    if nesterov:
        return *advance(mu, 1, True, memory, descent), point, descent
    velocity = trees.subtract(point, x)
    return velocity, velocity, point, descent


def _along(
    manifold: Manifold, mu: Any, eta: Any, nesterov: bool, memory: PyTree, grad: PyTree, x: PyTree
) -> tuple[PyTree, ...]:
    descent = trees.combine((eta, manifolds.project(manifold, x, grad)))
    move, memory = advance(mu, 1, nesterov, memory, descent)
    point = following = manifolds.retract(manifold, x, move)
    if nesterov:
        point = manifolds.retract(manifold, x, trees.combine((-1, descent)))
    memory = manifolds.transport(manifold, x, following, memory)
    return trees.subtract(following, x), memory, point, descent


def advance_within(
    constraint: Constraint,
    mu: Any,
    eta: Any,
    nesterov: bool,
    memory: PyTree,
    grad: PyTree,
    x: PyTree,
) -> tuple[PyTree, ...]:
    """The move from x_k to x_{k+1}, and the next memory, point and descent."""
    x = trees.cast_like(x, memory)
    if isinstance(constraint, Manifold):
        return _along(constraint, mu, eta, nesterov, memory, grad, x)
    return _through(constraint, mu, eta, nesterov, memory, grad, x)
