"""What a state can tell the drivers and `restart`, which know no method by name.

A state implements a protocol by having its member. It may lie at any depth inside optax's wrappers.
"""

from typing import Protocol, Self, runtime_checkable

import jax

from vopt._core.types import PyTree

PENALTY_HOOK = "vopt_penalty_hook"


@runtime_checkable
class ReportsPoint(Protocol):
    """The point to report is not the parameters, as Nesterov's y is not."""

    def reported_point(self, params: PyTree) -> PyTree: ...


@runtime_checkable
class HasTrueGradient(Protocol):
    """The uphill direction is not ∇f, but a gradient mapping or a Riemannian gradient."""

    def true_gradient(self, grads: PyTree) -> PyTree: ...


@runtime_checkable
class Constrained(Protocol):
    """The method goes through a proximal map, or stays on a manifold."""

    @property
    def is_constrained(self) -> bool: ...


@runtime_checkable
class Penalised(Protocol):
    """The value of f is only a part of the objective.

    If `update` is given the extra argument `PENALTY_HOOK`, it calls that with the penalty, as a
    function of all parameters.
    """

    @property
    def has_penalty(self) -> bool: ...


@runtime_checkable
class ChecksStart(Protocol):
    """`init` refuses some starts, so it has to see the start before a run is compiled."""

    @property
    def checks_start(self) -> bool: ...


class Metric(Protocol):
    """An estimate H of the inverse Hessian, for the parameters as one real vector."""

    @property
    def is_dense(self) -> bool:
        """Whether it has room for all that it has seen, and so can be trusted in all directions."""

    def times(self, v: jax.Array) -> jax.Array: ...

    def diagonal(self) -> jax.Array: ...

    def unexplored(self, v: jax.Array) -> jax.Array:
        """A linear map that keeps any direction whose curvature is unknown, and shrinks others."""


@runtime_checkable
class LearnsMetric(Protocol):
    """The method has a metric, which tells `minimize` the units of x and how far it has to go."""

    metric: Metric

    def newton_step(self) -> jax.Array:
        """−H·∇f at the last point, or infinities if that was a trial that it has rejected."""

    def moved_by_driver(self) -> Self:
        """The state that takes the next point as it comes, and keeps what it has learned."""


def implementing(protocol: type, state: PyTree) -> list[PyTree]:
    """The outermost parts of a state that implement the protocol."""

    def implements(node: PyTree) -> bool:
        return not isinstance(node, jax.Array) and isinstance(node, protocol)

    return list(filter(implements, jax.tree.leaves(state, is_leaf=implements)))


def reported_point(state: PyTree, params: PyTree) -> PyTree:
    for part in implementing(ReportsPoint, state):
        params = part.reported_point(params)
    return params


def true_gradient(state: PyTree, grads: PyTree) -> PyTree:
    for part in implementing(HasTrueGradient, state):
        grads = part.true_gradient(grads)
    return grads
