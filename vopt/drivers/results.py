"""What the drivers return. Failure is data here, so it survives `jit` and `vmap`."""

import dataclasses
import enum

import jax

from vopt._types import PyTree


class Status(enum.IntEnum):
    """How a run ended. A result holds it as an int32 array, which compares equal to these.

    Attributes:
        CONVERGED: The tolerance was met.
        MAX_STEPS: Every step was taken. This is how a healthy `run` ends.
        DIVERGED: A point or a value was not finite.
        STALLED: Rounding error stopped progress short of the tolerance.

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The result of `run`: values[i] = f(points[i]), after k[i] updates.

    Attributes:
        k: The recorded update counts: 0, every, 2·every, …, and last the steps asked for.
        values: f at those counts. Records after a divergence are NaN.
        points: The points at those counts along a leading axis, or None.
        x: The last point, or the last good one if the run diverged.
        state: The optimiser's state at x. With x, it lets a second `run` go on.
        steps: The number of updates up to x.
        status: `Status.MAX_STEPS` or `Status.DIVERGED`.
        records: What `record` returned at those counts, or None.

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
