"""From f and its constraint to the kind of objective that the search takes."""

import jax
import jax.numpy as jnp

from vopt._core import programs, trees
from vopt._core.protocols import learner_of_metric
from vopt._core.types import PyTree
from vopt.drivers.minimize.objectives import Bounded, Composite, Free, OnManifold
from vopt.drivers.objective import Loss
from vopt.geometry import boxes, manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox


def _from_above(loss: Loss, is_on_edge: PyTree, x: PyTree) -> tuple[jax.Array, PyTree]:
    """f and its gradient, as limits from above where an entry is 0 and the edge may lie there.

    A term such as 0·log x has a slope there, though its formula gives 0/0.
    """

    def lift(flag: jax.Array, leaf: jax.Array) -> jax.Array:
        return leaf + jnp.where(flag & (leaf == 0), jnp.finfo(leaf.dtype).tiny, 0).astype(
            leaf.dtype
        )

    def limit(flag: jax.Array, leaf: jax.Array, g: jax.Array) -> jax.Array:
        tiny, size = float(jnp.finfo(leaf.dtype).tiny), jnp.abs(g)
        rounded = jnp.where(size > tiny**-0.4, jnp.where(g.real > 0, jnp.inf, -jnp.inf), g)
        return jnp.where(
            flag & (leaf == 0),
            jnp.where(size < tiny**0.75, g - jax.lax.stop_gradient(g), rounded),
            g,
        )

    value, grad = loss.value_and_grad(jax.tree.map(lift, is_on_edge, x))
    return value, jax.tree.map(limit, is_on_edge, x, grad)


def capture(loss: Loss, constraint: Constraint | None, state: PyTree) -> Free:
    x, bounds = loss.x0, boxes.bounds_of(constraint)

    def value_and_grad(x: PyTree) -> tuple[jax.Array, PyTree]:
        if not isinstance(constraint, Prox):
            return loss.value_and_grad(x)
        if bounds is None:
            return _from_above(loss, jax.tree.map(lambda v: v.itemsize > 2, x), x)
        box = boxes.fit(bounds, x)
        return _from_above(
            loss, jax.tree.map(lambda a, b: (a == 0) & (b > 0) & (a.itemsize > 2), *box), x
        )

    evaluate = programs.capture(value_and_grad, x)
    if constraint is None:
        return Free(evaluate)
    if learner_of_metric(state) is not None and bounds:
        return Bounded(evaluate, bounds)
    if isinstance(constraint, Manifold):
        project = programs.capture(lambda x, v: manifolds.project(constraint, x, v), x, x)
        retract = programs.capture(lambda x, v: manifolds.retract(constraint, x, v), x, x)
        return OnManifold(evaluate, project, retract)
    prox = programs.capture(constraint, x, jax.ShapeDtypeStruct((), trees.real_dtype(x)))
    penalty = None if constraint.penalty is None else programs.capture(constraint.penalty, x)
    return Composite(evaluate, prox, penalty)
