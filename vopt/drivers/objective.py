"""What the drivers share: checking an objective, starting an optimiser, and taking one update."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, tracing, trees
from vopt._core.protocols import ChecksStart, implementing
from vopt._core.types import Objective, Optimizer, PyTree


def check_problem(f: Objective, x0: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Return the start as floating-point arrays."""
    checks.function("f", f, "x")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, as in args=(data,), but got a {type(args).__name__}."
        )
    for leaf in jax.tree.leaves(args):
        try:
            jax.typeof(leaf)
        except TypeError as error:
            raise TypeError(
                f"args must hold arrays and numbers, but holds a {type(leaf).__name__}. "
                "Bind anything else to f with functools.partial."
            ) from error
    try:
        return trees.as_point(x0)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"x0 must be an array, a list of numbers or a pytree of these: {error}"
        ) from error


def bind(f: Objective, args: tuple[Any, ...]) -> Callable[[PyTree], jax.Array]:
    """f as a function of x alone, checked to give a real scalar."""

    def checked(x: PyTree, args: tuple[Any, ...]) -> jax.Array:
        try:
            value = f(x, *args)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace f(x, *args). Write it with jax.numpy in place of math or NumPy, "
                "and with jnp.where in place of `if`. Bind sizes and flags to f with "
                "functools.partial."
            ) from error
        value = jnp.asarray(value) if isinstance(value, int | float) else value
        checks.real_scalar_output("f", value, "Reduce it to one number, for example with jnp.sum.")
        return trees.as_float(value)

    staged = tracing.staged(checked)
    return lambda x: staged(x, args)


def update(
    f: Objective, optimizer: Optimizer, x: PyTree, state: PyTree, value: jax.Array, grad: PyTree
) -> tuple[PyTree, PyTree]:
    """The next point and state, with the extra arguments that optax's transforms ask for."""

    def value_fn(params: PyTree) -> jax.Array:
        # Inside `masked` or `partition` a transform sees a part of x; the rest is held fixed.
        return f(trees.unmask(params, x))

    updates, new_state = optax.with_extra_args_support(optimizer).update(
        grad, state, x, value=value, grad=grad, value_fn=value_fn
    )
    return optax.apply_updates(x, updates), trees.cast_like(new_state, state)


def initialiser(optimizer: Optimizer, x0: PyTree) -> tracing.Program:
    """The optimiser's `init`, once it has had the chance to refuse the start."""
    init = tracing.capture(lambda x: jax.tree.map(trees.as_array, optimizer.init(x)), x0)
    if implementing(ChecksStart, init.code.shapes):
        optimizer.init(x0)  # a compiled program cannot raise an error
    return init


def initial_state(optimizer: Optimizer, x0: PyTree, state: PyTree) -> PyTree:
    if state is None:
        return tracing.evaluate(initialiser(optimizer, x0), x0)

    fresh = jax.eval_shape(lambda x: optimizer.init(x), x0)
    if trees.layout(state) != trees.layout(fresh):
        raise ValueError(
            "state does not belong to this optimizer and x0. Pass the state and x of an "
            "earlier run with the same optimizer, or leave state out to start from rest."
        )
    # A run may go on in another precision.
    return jax.tree.map(trees.as_array, trees.cast_like(state, fresh))
