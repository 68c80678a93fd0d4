"""`run`: a number of updates of any optax transform, with a record of the way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, tracing
from vopt._core.types import Objective, Optimizer, PyTree
from vopt.drivers import objective
from vopt.drivers.results import Trajectory
from vopt.drivers.runs import legs, scans, stepping


def run(
    f: Objective,
    x0: PyTree,
    optimizer: Optimizer,
    steps: int,
    *,
    every: int = 1,
    points: bool = True,
    state: PyTree = None,
    args: tuple[Any, ...] = (),
    record: Callable[[PyTree, PyTree], PyTree] | None = None,
    progress: bool = False,
) -> Trajectory:
    """Apply an optax optimiser to f for a number of steps: x_{k+1} = x_k + update(∇f(x_k)).

    The run is a compiled loop that works under `jit`, `vmap` and `grad`. Each call reads f and the
    optimiser as they are now. Other numbers in them, other data of the same shape, and another
    number of steps compile nothing.

    Args:
        f: The objective, called as f(x, *args). It returns a real scalar.
        x0: The start: any pytree. A list of plain numbers is read as one array, and whole
            numbers as floats.
        optimizer: Any optax transform. It is given `value`, `grad` and `value_fn`.
        steps: The number of updates.
        every: Record after every so many updates, and after the last.
        points: Whether to record the points as well as the values.
        state: The state of an earlier run, to go on from it. The default starts from rest.
        args: Further arguments of f, as pytrees of arrays.
        record: A function of (x, state) whose results are gathered in `Trajectory.records`.
        progress: Whether to show a bar.

    Returns:
        A `Trajectory`. If a point or a value is not finite, its status is `DIVERGED` and it
        keeps everything up to the last good point.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> def f(x, target):
        ...     return jnp.sum((x - target) ** 2)
        >>> optimizer = vopt.nesterov(jnp.exp, jnp.exp, h=0.3)
        >>> path = vopt.run(f, [0, 0], optimizer, 200, args=(jnp.array([1.0, 2.0]),))
        >>> print(path.x.round(4), path.values.shape)
        [1. 2.] (201,)
    """
    x0 = objective.check_problem(f, x0, args)
    checks.transform("optimizer", optimizer)
    steps, every = checks.whole("steps", steps, 0), checks.whole("every", every, 1)
    if record is not None:
        checks.function("record", record, "(x, state)")
    start = stepping.Position(x0, objective.initial_state(optimizer, x0, state), np.int32(0))
    stepper = stepping.capture(
        objective.bind(f, args),
        optimizer,
        record,
        start,
        points=bool(points),
        records_each_step=every == 1,
    )
    if tracing.is_out_of_reach(stepper, start):
        index = jnp.arange(-(-steps // every) + 1, dtype=jnp.int32)
        k = jnp.where(index > steps // every, steps, index * every)
        end, records, status = scans.loop(
            stepper, start, k, steps=steps, every=every, progress=bool(progress)
        )
    else:
        counts = np.append(np.arange(0, steps, every, dtype=np.int32), np.int32(steps))
        end, records, status = legs.loop(
            stepper, jax.device_put(start), counts, every, bool(progress)
        )
        k = jax.device_put(counts)
    return Trajectory(k, records.value, records.point, end.x, end.state, end.k, status, records.own)
