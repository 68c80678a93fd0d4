"""Starting any optax transform, and taking one update with it."""

import jax
import jax.numpy as jnp
import optax

from vopt._core import programs, protocols, trees, views
from vopt._core.protocols import ChecksStart, Penalised, implementing
from vopt._core.types import Objective, Optimizer, PyTree
from vopt.drivers import host
from vopt.geometry.proximal import Prox


def update(
    f: Objective,
    optimizer: Optimizer,
    x: PyTree,
    state: PyTree,
    value: jax.Array,
    grad: PyTree,
    **extra: object,
) -> tuple[PyTree, PyTree]:
    """The next point and state, with the extra arguments that optax's transforms ask for."""

    def value_fn(params: PyTree) -> jax.Array:
        # Inside a wrapper a transform may see only a part of x; the rest is held fixed.
        return f(views.whole(params, x))

    # `MultiSteps` takes extra arguments, though its class does not say so.
    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    updates, new_state = optimizer.update(
        grad, state, x, value=value, grad=grad, value_fn=value_fn, **extra
    )
    return optax.apply_updates(x, updates), trees.cast_like(new_state, state)


def penalty(f: Objective, optimizer: Optimizer, x: PyTree, state: PyTree) -> jax.Array | None:
    """What the optimiser's proximal maps add to f at the reported point, if it has any.

    Only `update` knows the maps, however deep in a chain. So it is traced for an update that is
    never computed, and asked for them.
    """
    if not implementing(Penalised, state):
        return None
    value, point, parts = f(x), protocols.reported_point(state, x), {}

    def note(prox: Prox, part: PyTree) -> Prox:
        # A wrapper may trace the same map twice.
        parts[jax.tree.structure(part)] = prox.penalty, views.like(part, point)
        return prox

    update(f, optimizer, x, state, value, trees.zeros_like(x), **{protocols.PROX_HOOK: note})
    if not parts:
        raise ValueError(
            "reported=True cannot find the penalty, since a wrapper of the optimizer drops extra "
            "arguments, as optax.chain does for a MultiSteps. Put MultiSteps outermost."
        )
    terms = (jnp.asarray(r(at), value.dtype) for r, at in parts.values() if r)
    return sum(terms, jnp.zeros_like(value))


def initialiser(optimizer: Optimizer, x0: PyTree) -> programs.Program:
    """The optimiser's `init`, once it has had the chance to refuse the start."""
    init = programs.capture(lambda x: jax.tree.map(trees.as_array, optimizer.init(x)), x0)
    is_concrete = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))
    if is_concrete and implementing(ChecksStart, init.code.shapes):
        optimizer.init(x0)  # a compiled program cannot raise an error
    return init


def initial_state(optimizer: Optimizer, x0: PyTree, state: PyTree) -> PyTree:
    if state is None:
        return host.evaluate(initialiser(optimizer, x0), x0)

    fresh = jax.eval_shape(lambda x: optimizer.init(x), x0)
    if trees.layout(state) != trees.layout(fresh):
        raise ValueError(
            "state does not belong to this optimizer and x0. Pass the state and x of an "
            "earlier run with the same optimizer, or leave state out to start from rest."
        )
    # A run may go on in another precision.
    return jax.tree.map(trees.as_array, trees.cast_like(state, fresh))
