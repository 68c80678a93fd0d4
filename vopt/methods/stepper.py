"""One step of a momentum method: in free space, through a proximal map, or on a manifold."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees, views
from vopt._core.protocols import PROX_HOOK
from vopt._core.types import PyTree, Scalar
from vopt.geometry import manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox


class Coefficients(NamedTuple):
    """The numbers of one update."""

    mu: Scalar  # the momentum
    eta: Scalar  # the step
    damping: Scalar | None  # the Hessian damping d; None is heavy ball's 0, which costs nothing


@jax.jit
def advance(coefficients: Coefficients, memory: PyTree, grad: PyTree) -> tuple[PyTree, PyTree]:
    """The move u = −η·g + μ·(m − d·g) from x_k to x_{k+1}, and the next memory m′ = u + d·g."""
    mu, eta, damping = coefficients
    if damping is None:
        velocity = trees.combine((mu, memory), (-eta, grad))
        return velocity, velocity
    lead = trees.combine((mu, memory), (damping - eta - mu * damping, grad))
    # The gradient has two uses, and XLA would compute it once for each, at half the speed.
    # It keeps one copy if the second use has to wait for the first.
    grad = jax.tree.map(lambda g, m: jnp.asarray(g, m.dtype) + 0 * m, grad, lead)
    return trees.combine((1, lead), (-damping, grad)), lead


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
        return views.whole(self.point, params)

    def true_gradient(self, grads: PyTree) -> PyTree:
        return views.whole(self.descent, grads)


class ProximalState(ConstrainedState):
    has_penalty = True  # so the value of f is not the objective


def at_rest(constraint: Constraint, x: PyTree) -> ConstrainedState:
    if isinstance(constraint, Manifold):
        manifolds.check_start(constraint, x)
    State = ProximalState if isinstance(constraint, Prox) else ConstrainedState
    memory, descent = trees.zeros_like(x), trees.zeros_like(x)
    return State(jnp.zeros((), jnp.int32), memory, trees.copy(x), descent)


def hooked(constraint: Constraint, part: PyTree, extra: Mapping[str, PyTree]) -> Constraint:
    """The constraint to use on this part of the parameters, once a driver has had its say."""
    is_asked = PROX_HOOK in extra and isinstance(constraint, Prox)
    return extra[PROX_HOOK](constraint, part) if is_asked else constraint


def _through(
    prox: Prox, coefficients: Coefficients, memory: PyTree, grad: PyTree, x: PyTree
) -> tuple[PyTree, ...]:
    """For d = 0 or d = η alone. No other force has a proximal form with this one map."""
    mu, eta, damping = coefficients
    carried = trees.combine((mu if damping is None else 0, memory))
    point = prox(trees.combine((1, x), (1, carried), (-eta, grad)), eta)
    descent = trees.combine((1, x), (-1, point), (1, carried))
    if damping is None:
        velocity = trees.subtract(point, x)
        return velocity, velocity, point, descent
    one = jnp.ones((), jnp.result_type(mu))
    return *advance(Coefficients(mu, one, one), memory, descent), point, descent


def _along(
    manifold: Manifold, coefficients: Coefficients, memory: PyTree, grad: PyTree, x: PyTree
) -> tuple[PyTree, ...]:
    tangent = manifolds.project(manifold, x, grad)
    move, memory = advance(coefficients, memory, tangent)
    point = following = manifolds.retract(manifold, x, move)
    if coefficients.damping is not None:
        point = manifolds.retract(manifold, x, trees.combine((-coefficients.damping, tangent)))
    memory = manifolds.transport(manifold, x, following, memory)
    return trees.subtract(following, x), memory, point, trees.combine((coefficients.eta, tangent))


def advance_within(
    constraint: Constraint, coefficients: Coefficients, memory: PyTree, grad: PyTree, x: PyTree
) -> tuple[PyTree, ...]:
    """The move from x_k to x_{k+1}, and the next memory, point and descent."""
    x = trees.cast_like(x, memory)
    if isinstance(constraint, Manifold):
        return _along(constraint, coefficients, memory, grad, x)
    return _through(constraint, coefficients, memory, grad, x)
