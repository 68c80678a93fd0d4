"""A method, read from a transform by how its points answer to gradients."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, programs, protocols
from vopt._core.programs import Program, linearity
from vopt._core.types import Optimizer, PyTree
from vopt.drivers import updates

PROBE = 3  # entries in the parameters with which a transform is tried
_ROUNDINGS = 1000  # by which numbers that should be equal may differ

_Result = TypeVar("_Result")


class Method(NamedTuple):
    """A transform on vectors of `PROBE` entries."""

    init: Program  # x → state
    step: Program  # (x, state, gradient) → the next x, state and reported point


class _EvaluatesF(Exception):
    pass


def refusal(reason: str) -> ValueError:
    return ValueError(f"This optimizer cannot be analysed: {reason}.")


def _no_objective(*_: PyTree, **__: PyTree) -> jax.Array:
    raise _EvaluatesF


def _obstacle(init: Program, iteration: Callable[..., PyTree], *examples: PyTree) -> str:
    """Why some point is not a linear function of x0 and the gradients, or nothing.

    `iteration` maps (x, state, gradient, value) to the next x, state and reported point.
    """
    linear, value = linearity.on(0), linearity.Dependence(obstacle="it goes by the values of f")
    body, _ = programs.trace(iteration, *examples)
    carry = [linear, *linearity.of_results(programs.trace(init, examples[0])[0], [linear])]
    while True:  # dependences only grow, so this ends
        *results, reported = linearity.of_results(body, [*carry, linear, value])
        following = list(map(linearity.joined, carry, results))
        if following == carry:
            return linearity.joined(carry[0], reported).obstacle
        carry = following


def _capture(optimizer: Optimizer) -> Method:
    x = jax.ShapeDtypeStruct((PROBE,), jnp.result_type(float))

    def step(x: jax.Array, state: PyTree, grad: jax.Array, value: PyTree = 0.0) -> PyTree:
        x, state = updates.update(_no_objective, optimizer, x, state, value, grad)
        return x, state, protocols.reported_point(state, x)

    init = updates.initialiser(optimizer, x)
    state = init.code.shapes
    if protocols.implementing(protocols.Constrained, state):
        raise refusal("it has bounds, a proximal map or a manifold")
    if obstacle := _obstacle(init, step, x, state, x, jax.ShapeDtypeStruct((), x.dtype)):
        raise refusal(f"it is not linear in the gradients, since {obstacle}")
    return Method(init, programs.capture(step, x, state, x))


def read(optimizer: Optimizer, use: Callable[[Method], _Result]) -> _Result:
    """use(method), in float64 unless the optimiser holds tracers. Its results should be NumPy's."""
    checks.transform("optimizer", optimizer)
    try:
        method = _capture(optimizer)
    except _EvaluatesF:
        raise refusal("it evaluates f itself, at points that it does not show") from None
    except TypeError as error:
        raise refusal(f"it does not take a plain vector of any length ({error})") from error
    if jax.config.jax_enable_x64 or checks.is_out_of_reach(method):
        return use(method)
    with jax.enable_x64(True):
        return use(_capture(optimizer))


def require_concrete(name: str, *arguments: PyTree) -> None:
    if checks.is_out_of_reach(*arguments):
        raise TypeError(
            f"{name} works on the host, so not under jit, vmap or grad. "
            "Loop in Python, or use worst_case, which does."
        )


class Response(NamedTuple):
    """Points as combinations of x0 and the gradients, with the weight of x0 first in each row."""

    points: jax.Array  # x_0 … x_N
    reported: jax.Array  # after the last update
    offset: jax.Array  # the largest move with x0 and all gradients 0
    unevenness: jax.Array  # the largest difference between entries, relative to the weights


def respond(method: Method, steps: int, count: jax.Array | None = None) -> Response:
    """Run once for each unit input, from rest but for a `count` of updates if that is given."""

    def run(inputs: jax.Array) -> jax.Array:
        def step(carry: PyTree, grad: jax.Array) -> PyTree:
            x, state, reported = method.step(*carry[:2], grad)
            return (x, state, reported), x

        vectors = jnp.broadcast_to(inputs[:, None], (steps + 1, PROBE))
        x0, state = vectors[0], method.init(vectors[0])
        if count is not None and optax.tree.get_all_with_path(state, "count"):
            state = optax.tree.set(state, count=count)
        (_, _, reported), points = jax.lax.scan(step, (x0, state, x0), vectors[1:])
        return jnp.concatenate([x0[None], points, reported[None]])

    runs = jax.vmap(run, out_axes=1)(jnp.eye(steps + 2, steps + 1))  # the last has no input
    weights, size = runs[:, :-1, 0], jnp.abs(runs).max()
    unevenness = jnp.ptp(runs, axis=-1).max() / size
    return Response(weights[:-1], weights[-1], jnp.abs(runs[:, -1]).max(), unevenness)


def fault(response: Response) -> str:
    """Why no bound holds for a method with this response, or nothing."""
    points, reported, offset, unevenness = map(np.asarray, response)
    rounding = _ROUNDINGS * np.finfo(points.dtype).eps
    if not (np.isfinite(points).all() and np.isfinite(reported).all()):
        return "its coefficients are not finite"
    if offset > 0:
        return "it moves without a gradient, as it does with added noise"
    if unevenness > rounding:
        return "it treats the entries of x differently, so its worst case depends on the axes"
    if np.abs(np.append(points[:, 0], reported[0]) - 1).max() > rounding:
        return (
            "it pulls x towards 0, as weight decay does, and so does not minimise f. Leave the "
            "decay out, and add its weight to both smoothness and convexity"
        )
    return ""
