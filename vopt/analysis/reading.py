"""A method, read from a transform by how its points answer to gradients.

The transform is traced for a vector. Its operations show that each entry is an affine function of
that entry's start and gradients, so runs on unit inputs give its coefficients. It is traced too for
parameters of other ranks, sizes and trees, where each entry must have the vector's formula.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, protocols, trees
from vopt._core.programs import Program, linearity
from vopt._core.programs.formulas import Formula, Formulas
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.geometry.proximal import Prox

PROBE = 3  # entries in the vector with which a transform is run
_ROUNDINGS = 1000  # in float64, by which equal numbers may differ; in float32, four for each update
# These are only traced. No two have the same size, so an entrywise operation cannot mix them.
_SHAPES = {
    "scale": (),
    "bias": (2**24,),
    "b": (7,),
    "w": (2, 5),
    "kernel": (3, 3, 2, 4),
    "weight": (2, 3, 4),
    "embedding": (2**13, 2**13),
}
_FAILURES = TypeError, ValueError, AttributeError, LookupError  # of a transform on a foreign tree

_Result = TypeVar("_Result")


class Method(NamedTuple):
    """A transform, whose prox(z, step) is z − step·s for a subgradient s that is an input."""

    init: Program  # x → state
    step: Program  # (x, state, gradient, s, value) → the next x, state and reported point

    @property
    def has_prox(self) -> bool:
        return bool(protocols.implementing(protocols.Constrained, self.init.code.shapes))


class _Refusal(ValueError):
    pass


def refusal(reason: str) -> ValueError:
    return _Refusal(f"This optimizer cannot be analysed: {reason}.")


def _no_objective(*_: PyTree, **__: PyTree) -> jax.Array:
    raise refusal("it evaluates f itself, at points that it does not show")


def _capture(optimizer: Optimizer, shapes: PyTree) -> Method:
    dtype, calls = jnp.result_type(float), []
    x = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s, dtype), shapes, is_leaf=_is_shape)

    def step(x: PyTree, state: PyTree, grad: PyTree, s: PyTree, value: jax.Array) -> PyTree:
        def prox(z: PyTree, length: Scalar) -> PyTree:
            calls.append(length)
            if trees.layout(z) != trees.layout(s):
                raise refusal("it applies its proximal map to some of the parameters only")
            return jax.tree.map(lambda z, s: z - length * s, z, s)

        hook = {protocols.PROX_HOOK: lambda *_: Prox(prox, None)}
        x, state = updates.update(_no_objective, optimizer, x, state, value, grad, **hook)
        return x, state, protocols.reported_point(state, x)

    init = updates.initialiser(optimizer, x)
    state = init.code.shapes
    method = Method(init, programs.capture(step, x, state, x, x, jax.ShapeDtypeStruct((), dtype)))
    # The reported point is taken for the result of the prox, so nothing else may report one.
    if method.has_prox and not len(calls) == len(protocols.reporters(state)) == 1:
        raise refusal("it has a manifold, or a constraint that is not one plain proximal step")
    return method


def _is_shape(node: PyTree) -> bool:
    return isinstance(node, tuple)


def dependences(method: Method) -> list[linearity.Dependence]:
    """How the leaves of x, of the state and of the reported point depend on x0 and gradients."""
    linear, value = linearity.on(0), linearity.Dependence(obstacle="it goes by the values of f")
    x = [linear] * method.init.code.takes.num_leaves

    def results(program: Program, inputs: list[linearity.Dependence]) -> list[linearity.Dependence]:
        constants = [linearity.Dependence()] * len(program.captured)
        return linearity.of_results(program.code.body, [*inputs, *constants])

    carry = [*x, *results(method.init, x)]
    while True:  # dependences only grow, so this ends
        found = results(method.step, [*carry, *x, *x, value])
        following = list(map(linearity.joined, carry, found))
        if following == carry:
            return carry + found[len(carry) :]
        carry = following


def _check_linear(method: Method, where: str = "") -> None:
    found, leaves = dependences(method), method.init.code.takes.num_leaves
    if obstacle := linearity.joined(*found[:leaves], *found[-leaves:]).obstacle:
        raise refusal(f"{where}it is not linear in the gradients, since {obstacle}")


def _tells_apart(methods: list[Method]) -> bool:
    """Whether some leaf of some method's points ever has another formula than the rest.

    Leaves are sorted into classes by their formulas up to now. Once an update splits no class, no
    later one will.
    """
    table, classes = Formulas(), 0
    start, grad, s, value = map(table.named, ("x0", "gradient", "s", "value"))
    sizes = [method.init.code.takes.num_leaves for method in methods]
    carries = [
        [*[start] * n, *table.of_results(method.init, [start] * n)]
        for method, n in zip(methods, sizes, strict=True)
    ]
    while classes < (classes := len(set().union(*carries))):
        points: set[tuple[Formula, Formula]] = set()
        for method, n, carry in zip(methods, sizes, carries, strict=True):
            found = table.of_results(method.step, [*carry, *[grad] * n, *[s] * n, value])
            points.update(zip(found[:n], found[-n:], strict=True))
            carry[:] = map(table.named, carry, found)
        if len(points) > 1:
            return True
    return False


def _read(optimizer: Optimizer) -> Method:
    try:
        method = _capture(optimizer, (PROBE,))
    except _Refusal:
        raise
    except _FAILURES as error:
        raise refusal(f"it does not take a plain vector of any length ({error})") from error
    _check_linear(method)

    def on(shapes: PyTree) -> list[Method]:
        """Nothing if the transform cannot be run on these, since then no bound can be false."""
        try:
            return [_capture(optimizer, shapes)]
        except _Refusal:
            raise
        except _FAILURES:
            return []

    others = on(_SHAPES) or [
        other for name, shape in _SHAPES.items() for other in on({name: shape}) or on(shape)
    ]
    where = (
        "it treats the entries of x differently, by the shape or the name of their array, or by "
        "added noise"
    )
    for other in others:
        _check_linear(other, f"{where}. On some, ")
    if _tells_apart([method, *others]):
        raise refusal(where)
    return method


def read(optimizer: Optimizer, use: Callable[[Method], _Result]) -> _Result:
    """use(method), in float64 unless the optimiser holds tracers. Its results should be NumPy's."""
    checks.transform("optimizer", optimizer)
    method = _read(optimizer)
    if jax.config.jax_enable_x64 or checks.is_out_of_reach(method):
        return use(method)
    with jax.enable_x64(True):
        return use(_capture(optimizer, (PROBE,)))


def require_plain(name: str, method: Method, *arguments: PyTree) -> None:
    if checks.is_out_of_reach(method, *arguments):
        raise TypeError(
            f"{name} works on the host, so not under jit, vmap or grad. "
            "Loop in Python, or use worst_case, which does."
        )
    if method.has_prox:
        raise ValueError(f"{name} takes no proximal map or bounds. Use worst_case, which does.")


class Response(NamedTuple):
    """Points as combinations of x0, the gradients and then any subgradients, one in each row."""

    points: jax.Array  # x_0 … x_N
    reported: jax.Array  # after each update
    offset: jax.Array  # the largest move with all inputs 0
    unevenness: jax.Array  # the largest difference between entries, relative to the weights


@programs.compiled_runner
def respond(method: Method, *, steps: int) -> Response:
    """Run from rest, once for each unit input."""

    def step(carry: PyTree, slopes: jax.Array) -> PyTree:
        x, state, reported = method.step(*carry, slopes[0], slopes[-1], 0.0)
        return (x, state), (x, reported)

    def run(inputs: jax.Array) -> jax.Array:
        vectors = jnp.broadcast_to(inputs[:, None], (len(inputs), PROBE))
        x0, slopes = vectors[0], vectors[1:].reshape(-1, steps, PROBE).swapaxes(0, 1)
        return jnp.concatenate([x0[None], *jax.lax.scan(step, (x0, method.init(x0)), slopes)[1]])

    inputs = 1 + steps * (1 + method.has_prox)
    runs = jax.vmap(run, out_axes=1)(jnp.eye(inputs + 1, inputs))  # the last has no input
    weights, unevenness = runs[:, :-1, 0], jnp.ptp(runs, axis=-1).max() / jnp.abs(runs).max()
    offset = jnp.abs(runs[:, -1]).max()
    return Response(weights[: steps + 1], weights[steps + 1 :], offset, unevenness)


def fault(response: Response) -> str:
    """Why no bound holds for a method with this response, or nothing."""
    points, reported, offset, unevenness = map(np.asarray, response)
    rows = np.vstack([points, reported])
    rounding = max(_ROUNDINGS * np.finfo(float).eps, 2 * len(rows) * np.finfo(rows.dtype).eps)
    if not np.isfinite(rows).all():
        return "its coefficients are not finite"
    if offset > 0:
        return "it moves without a gradient, as it does with added noise"
    if unevenness > rounding:
        return "it treats the entries of x differently, so its worst case depends on the axes"
    if np.abs(rows[:, 0] - 1).max() > rounding:
        return (
            "it pulls x towards 0, as weight decay does, and so does not minimise f. Leave the "
            "decay out, and add its weight to both smoothness and convexity"
        )
    of_f, of_r = np.hsplit(rows[:, 1:], [len(reported)])
    if of_r.size and (np.abs((of_f - of_r).sum(1)) > rounding * np.abs(of_f).sum(1)).any():
        return "it weighs f and the penalty differently, and so does not minimise their sum"
    if of_r.size and (of_r[len(points) :].diagonal() >= 0).any():
        return "some update takes no proximal step of a positive length"
    return ""
