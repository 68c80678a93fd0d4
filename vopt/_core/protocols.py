"""What a state can tell the drivers and `restart`, which know no method by name.

A state implements a protocol by having its member. It may lie at any depth inside optax's wrappers.
"""

import functools
from types import UnionType
from typing import Protocol, Self, runtime_checkable

import jax
import optax

from vopt._core import trees, views
from vopt._core.types import PyTree

# An extra argument of `update`. It is called with each proximal map and the part of the parameters
# that this acts on, and returns the map to use.
PROX_HOOK = "vopt_prox_hook"
MOST_NOISE = "vopt_most_noise"  # an extra argument of `update`: no larger change in f is noise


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
    """The value of f is only a part of the objective. `PROX_HOOK` shows the rest."""

    @property
    def has_penalty(self) -> bool: ...


@runtime_checkable
class ChecksStart(Protocol):
    """`init` refuses some starts, so it has to see the start before a run is compiled."""

    @property
    def checks_start(self) -> bool: ...


@runtime_checkable
class SolvesSteps(Protocol):
    """Each step is the solution of a side problem, and this many were not solved."""

    unsolved: jax.Array


class Metric(Protocol):
    """An estimate H of the inverse Hessian, for the parameters as one real vector."""

    @property
    def is_dense(self) -> bool: ...

    def times(self, v: jax.Array) -> jax.Array: ...

    def diagonal(self) -> jax.Array: ...


@runtime_checkable
class LearnsMetric(Protocol):
    """The method has a metric, which tells `minimize` the units of x and how far it has to go."""

    metric: Metric

    def newton_step(self) -> jax.Array:
        """−H·∇f at the last point that it has accepted."""

    def newton_decrement(self) -> jax.Array:
        """∇f·H·∇f/2, or infinity if that is no guide, as for a trial or with a limited memory."""

    def moved_by_driver(self, afresh: jax.Array) -> Self:
        """The state that takes the next point as it comes, with or without what it has learned."""


def _implements(protocol: type | UnionType, node: PyTree) -> bool:
    return not isinstance(node, jax.Array) and isinstance(node, protocol)


def implementing(protocol: type | UnionType, state: PyTree) -> list[PyTree]:
    """The outermost parts of a state that implement the protocol."""
    implements = functools.partial(_implements, protocol)
    return list(filter(implements, jax.tree.leaves(state, is_leaf=implements)))


def replacing(state: PyTree, part: PyTree, new: PyTree) -> PyTree:
    """The state with another in the place of a part that `implementing` has found."""
    return jax.tree.map(lambda x: new if x is part else x, state, is_leaf=lambda x: x is part)


def learner_of_metric(state: PyTree) -> LearnsMetric | None:
    """The part that has a metric for all of x. Under a mask it would know only some entries."""
    parts = implementing(LearnsMetric, state)
    return parts[0] if len(parts) == 1 and not implementing(optax.MaskedNode, parts) else None


def skips_bad_gradients(state: PyTree) -> bool:
    """Whether one of optax's wrappers leaves out an update whose gradient is not finite."""
    accumulating = implementing(optax.MultiStepsState, state)
    guards = implementing(optax.ApplyIfFiniteState, state)
    return bool(guards) or any(part.skip_state for part in accumulating)


def _average(state: optax.contrib.ScheduleFreeState, params: PyTree) -> PyTree:
    """optax's schedule-free methods take their gradient between this point and another."""
    average = optax.contrib.schedule_free_eval_params(state, views.like(state.z, params))
    return trees.cast_like(views.whole(average, params), params)


def reporters(state: PyTree) -> list[PyTree]:
    return implementing(ReportsPoint | optax.contrib.ScheduleFreeState, state)


def reported_point(state: PyTree, params: PyTree) -> PyTree:
    for part in reporters(state):
        is_own = isinstance(part, ReportsPoint)
        params = part.reported_point(params) if is_own else _average(part, params)
    return params


def true_gradient(state: PyTree, grads: PyTree) -> PyTree:
    for part in implementing(HasTrueGradient, state):
        grads = part.true_gradient(grads)
    return grads
