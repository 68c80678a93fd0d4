"""What the drivers share: checking an objective, caching on it, and taking one update."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, trees
from vopt._core.protocols import ChecksStart, implementing
from vopt._core.types import Objective, PyTree


class Static:
    """Makes any object a static argument of `jit`: by equality if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
        except TypeError:
            self.key = id(value)
        else:
            self.key = value

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and bool(self.key == other.key)


def check_problem(f: Objective, x0: PyTree, args: Any) -> PyTree:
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


@functools.lru_cache(maxsize=256)
def _is_choosy(optimizer: Static, structure: Any, types: tuple[Any, ...]) -> bool:
    """Whether a part of its state has `checks_start`. Others are spared an uncompiled `init`."""
    like = structure.unflatten([jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types])
    return bool(implementing(ChecksStart, jax.eval_shape(optimizer.value.init, like)))


def check_start(optimizer: Static, x0: PyTree) -> None:
    """Let the optimiser refuse the start, whose values it cannot see in the compiled loop."""
    leaves, structure = jax.tree.flatten(x0)
    if _is_choosy(optimizer, structure, tuple(map(jax.typeof, leaves))):
        optimizer.value.init(x0)


def bind(f: Objective, x: PyTree, args: tuple[Any, ...]) -> Callable[[PyTree], jax.Array]:
    """f as a function of x alone, checked to give a real scalar."""
    try:
        output = jax.eval_shape(lambda x: f(x, *args), x)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace f(x, *args). Write it with jax.numpy in place of math or NumPy, and "
            "with jnp.where in place of `if`. Bind sizes and flags to f with functools.partial."
        ) from error
    checks.real_scalar_output("f", output, "Reduce it to one number, for example with jnp.sum.")
    return lambda x: trees.as_float(f(x, *args))


def update(
    f: Objective, optimizer: Any, x: PyTree, state: PyTree, value: jax.Array, grad: PyTree
) -> tuple[PyTree, PyTree]:
    """The next point and state, with the extra arguments that optax's transforms ask for."""

    def value_fn(params: PyTree) -> jax.Array:
        # Inside `masked` or `partition` a transform sees a part of x; the rest is held fixed.
        return f(trees.unmask(params, x))

    updates, new_state = optax.with_extra_args_support(optimizer).update(
        grad, state, x, value=value, grad=grad, value_fn=value_fn
    )
    return optax.apply_updates(x, updates), trees.cast_like(new_state, state)


def initial_state(optimizer: Any, x: PyTree, state: PyTree) -> PyTree:
    if state is None:
        return jax.tree.map(jnp.asarray, optimizer.init(x))

    fresh = jax.eval_shape(optimizer.init, x)
    if trees.layout(state) != trees.layout(fresh):
        raise ValueError(
            "state does not belong to this optimizer and x0. Pass the state and x of an "
            "earlier run with the same optimizer, or leave state out to start from rest."
        )
    return trees.cast_like(state, fresh)  # a run may go on in another precision
