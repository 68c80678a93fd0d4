"""What the drivers return. Failure is data here, so it survives `jit` and `vmap`."""

import dataclasses
import enum
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, passengers
from vopt._core.protocols import SolvesSteps, implementing
from vopt._core.types import PyTree
from vopt.drivers import advice


class Status(enum.IntEnum):
    """How a run ended. A result holds it as an int32 array, which compares equal to these.

    Attributes:
        CONVERGED: The tolerance, or the `until` of a run, was met.
        MAX_STEPS: Every step was taken. This is how a healthy `run` ends.
        DIVERGED: A point or a value was not finite, or f fell without bound.
        STALLED: Progress stopped short of a minimiser, at rounding error, a kink or a saddle.
            Also a run that an error cut short.

    Examples:
        >>> import vopt
        >>> path = vopt.run(lambda x: x**2, 1.0, vopt.momentum(0.0, eta=100.0), 1000)
        >>> vopt.Status(int(path.status)).name
        'DIVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    STALLED = 3


_LISTED = 6  # the most entries of an array that a summary spells out
_WIDTH = 86


def _is_concrete(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic) or checks.is_traced(leaf):
        return False
    readable = not isinstance(leaf, jax.Array) or (
        not leaf.is_deleted() and leaf.is_fully_addressable
    )
    return readable and jax.dtypes.issubdtype(leaf.dtype, np.number)


def _describe_leaf(leaf: Any) -> str:
    if _is_concrete(leaf) and leaf.ndim <= 1 and leaf.size <= _LISTED:
        numbers = np.ravel(leaf).tolist()
        listed = ", ".join(str(n) if isinstance(n, int) else f"{n:.7g}" for n in numbers)
        return f"[{listed}]" if leaf.ndim else listed
    if hasattr(leaf, "shape") and hasattr(leaf, "dtype"):
        return f"{leaf.dtype}[{','.join(map(str, leaf.shape))}]"
    return repr(leaf)  # `jax.tree.map` can put anything in a result


def _describe(tree: PyTree) -> str:
    leaves = jax.tree.leaves(tree)
    if tree is None or (leaves and leaves[0] is tree):
        return _describe_leaf(tree)
    count = len(leaves)
    return f"<{type(tree).__name__} of {count} {'array' if count == 1 else 'arrays'}>"


def _describe_status(status: Any) -> str:
    if not _is_concrete(status) or not status.size or not np.isin(status, list(Status)).all():
        return _describe(status)
    if not status.ndim:
        return Status(int(status)).name
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n} {Status(int(code)).name}" for code, n in zip(codes, counts, strict=True))


def _advice(result: "Trajectory | Solution") -> str:
    """Why a single run failed or is in doubt, and what to try. Or nothing."""
    values = result.values if isinstance(result, Trajectory) else result.value
    numbers = result.status, result.steps, values
    if not all(map(_is_concrete, numbers)) or result.status.ndim:
        return ""
    if isinstance(result, Trajectory):
        counts = [part.unsolved for part in implementing(SolvesSteps, result.state)]
        said = advice.for_unsolved(sum(map(int, filter(_is_concrete, counts))))
        if result.status == Status.DIVERGED:
            return f"{advice.for_diverged_run(np.ravel(values), int(result.steps))} {said}"
        return said
    eps = float(jnp.finfo(values.dtype).eps)
    if _is_concrete(result._flat_unknown) and (place := int(result._flat_unknown or 0)) >= 0:
        return advice.for_plateau(passengers.unknowns(result.x), place)
    if result._is_noisy:
        return advice.for_noise(eps)
    if result.status == Status.CONVERGED:
        return "" if result.is_strict is None or result.is_strict else advice.NOT_STRICT
    if result.status == Status.MAX_STEPS:
        return advice.OUT_OF_STEPS
    x, gradient = (
        [np.abs(np.asarray(leaf, complex)) for leaf in jax.tree.leaves(tree) if _is_concrete(leaf)]
        for tree in (result.x, result.gradient)
    )
    size, slope = (float(np.max([0, *(a.max(initial=0) for a in part)])) for part in (x, gradient))
    end = advice.End(float(values), size, slope, eps)
    if result.status == Status.DIVERGED:
        return advice.for_diverged_search(end)
    return advice.for_stalled_search(end) if result.status == Status.STALLED else ""


def _summary(result: PyTree) -> str:
    """One short line for each field that is set, with the status first."""
    fields = {
        name: tree for name, tree in vars(result).items() if tree is not None and name[0] != "_"
    }
    fields.pop("is_strict", None)  # the advice says it
    if _describe(fields.get("next_offset")) == _describe(fields.get("steps", 0)):
        del fields["next_offset"]
    lines = [f"status: {_describe_status(fields.pop('status', None))}"]
    lines += [f"{name}: {_describe(tree)}" for name, tree in fields.items()]
    return "\n  ".join([type(result).__name__, *lines, *textwrap.wrap(_advice(result), _WIDTH)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The result of `run`: values[i] = f(points[i]), after k[i] updates.

    Attributes:
        k: The recorded update counts: 0, every, 2·every, …, and last the steps asked for.
        values: f at those counts. Records after a divergence or an early stop are NaN.
        points: The points at those counts along a leading axis, or None.
        x: The last point, or the last good one if the run diverged.
        state: The optimiser's state at x. With x, it lets a second `run` go on.
        steps: The number of updates up to x.
        status: `Status.MAX_STEPS`, `DIVERGED`, or `CONVERGED` if `until` or `callback` ended it.
        records: What `record` returned at those counts, or None.
        aux: f's auxiliary output at those counts, or None.
        model_state: The model's state at x, or None.
        next_offset: The `offset` with which the next run goes on.

    Examples:
        >>> import vopt
        >>> path = vopt.run(lambda x: x**2, 1.0, vopt.momentum(0.0, eta=0.25), 5, every=2)
        >>> print(path.k, path.points)
        [0 2 4 5] [1.      0.25    0.0625  0.03125]
    """

    k: jax.Array
    values: jax.Array
    points: PyTree
    x: PyTree
    state: PyTree
    steps: jax.Array
    status: jax.Array
    records: PyTree = None
    aux: PyTree = None
    model_state: PyTree = None
    next_offset: jax.Array | None = None

    __repr__ = _summary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of `minimize`: value = f(x).

    Attributes:
        x: The minimiser if the status is `CONVERGED`, and otherwise the best point so far.
        value: f at x.
        steps: The number of updates made.
        evaluations: The number of times that `minimize` computed f with its gradient. Calls
            that an optimiser makes itself, through `value_fn`, are not among them.
        status: How the search ended, as one of `Status`.
        gradient: ∇f at x, without a penalty. For complex x it is the direction of steepest ascent.
        aux: f's auxiliary output at x, or None.
        is_strict: Whether the search has converged, and found f to curve upward in every
            direction. Otherwise `CONVERGED` says only that nothing lower was found around x.

    Examples:
        >>> import vopt
        >>> vopt.minimize(lambda x: 1 + (x - 2) ** 2, 2.0)
        Solution
          status: CONVERGED
          x: 2
          value: 1
          steps: 0
          evaluations: 3
          gradient: 0
    """

    x: PyTree
    value: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array
    gradient: PyTree = None
    aux: PyTree = None
    _flat_unknown: jax.Array | None = None  # its place among the real entries of x, or −1
    _is_noisy: jax.Array | None = None
    is_strict: jax.Array | None = None

    __repr__ = _summary
