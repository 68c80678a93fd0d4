"""From f and its constraint to the kind of objective that the search takes."""

import jax
import jax.numpy as jnp
import optax

from vopt._core import programs, trees
from vopt._core.protocols import learner_of_metric
from vopt._core.types import PyTree
from vopt.drivers.minimize.objectives import Bounded, Free, OnManifold
from vopt.drivers.minimize.penalised import Composite, Kinked
from vopt.drivers.objective import Loss
from vopt.geometry import boxes, manifolds
from vopt.geometry.constraints import Constraint
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import Prox, entry_weights

# The powers of the smallest float beyond which a slope at that float is infinite, or 0.
_INFINITE, _ZERO = -0.4, 0.75


def _from_above(loss: Loss, may_be_edge: PyTree, x: PyTree) -> tuple[jax.Array, PyTree]:
    """f and its gradient, as limits from above where an entry is 0 and the edge may lie there.

    A term such as 0·log x has a slope there, though its formula gives 0/0.
    """

    def lift(flag: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.where(flag, leaf + jnp.finfo(leaf.dtype).tiny.astype(leaf.dtype), leaf)

    # Half precision has no number small enough.
    is_on_edge = jax.tree.map(lambda flag, v: flag & (v == 0) & (v.itemsize > 2), may_be_edge, x)
    value, grad = loss.value_and_grad(jax.tree.map(lift, is_on_edge, x))
    is_lifted = optax.tree.sum(is_on_edge) > 0

    def limit(flag: jax.Array, leaf: jax.Array, g: jax.Array) -> jax.Array:
        info, size = jnp.finfo(g.dtype), jnp.abs(g * jnp.where(leaf == 0, 1, leaf))
        tiny, infinite = float(info.tiny), jnp.where(g.real > 0, jnp.inf, -jnp.inf)
        # An entry that a lifted factor switches off gets a slope too, far too small to show in f.
        is_trace = flag | (is_lifted & (leaf != 0) & (size < info.eps**2 * jnp.abs(value)))
        g = jnp.where(is_trace & (size < tiny**_ZERO), g - jax.lax.stop_gradient(g), g)
        return jnp.where(flag & (size > tiny**_INFINITE), infinite, g)

    return value, jax.tree.map(limit, is_on_edge, x, grad)


def capture(loss: Loss, constraint: Constraint | None, state: PyTree) -> Free:
    x, bounds = loss.x0, boxes.bounds_of(constraint)

    def value_and_grad(x: PyTree) -> tuple[jax.Array, PyTree]:
        if not isinstance(constraint, Prox):
            return loss.value_and_grad(x)
        if bounds is None:
            return _from_above(loss, jax.tree.map(lambda _: True, x), x)
        box = boxes.fit(bounds, x)
        return _from_above(loss, jax.tree.map(lambda low, high: (low == 0) & (high > 0), *box), x)

    evaluate = programs.capture(value_and_grad, x)
    if constraint is None:
        return Free(evaluate)
    has_metric = learner_of_metric(state) is not None
    if has_metric and bounds:
        return Bounded(evaluate, bounds)
    if isinstance(constraint, Manifold):
        project = programs.capture(lambda x, v: manifolds.project(constraint, x, v), x, x)
        retract = programs.capture(lambda x, v: manifolds.retract(constraint, x, v), x, x)
        return OnManifold(evaluate, project, retract)
    penalty = None if constraint.penalty is None else programs.capture(constraint.penalty, x)
    if penalty and has_metric and (weights := entry_weights(constraint, x)):
        return Kinked(evaluate, penalty, weights)
    prox = programs.capture(constraint, x, jax.ShapeDtypeStruct((), trees.real_dtype(x)))
    return Composite(evaluate, prox, penalty)
