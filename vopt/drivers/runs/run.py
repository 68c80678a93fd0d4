"""`run`: a number of updates of any optax transform, with a record of the way."""

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs
from vopt._core.types import Objective, Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.drivers.objective import Loss
from vopt.drivers.results import Trajectory
from vopt.drivers.runs import legs, scans
from vopt.drivers.runs.stepping import Batch, Plan, Position, Record, Recorder, Stepper, Until


def _check_offset(offset: int | jax.Array, steps: int) -> Scalar:
    if checks.is_traced(offset):
        return jnp.asarray(checks.real("offset", offset), jnp.int32)
    first = checks.whole("offset", offset, 0)
    checks.whole("offset + steps", first + steps, 0)
    return np.int32(first)


def _total(values: jax.Array, penalties: jax.Array) -> jax.Array:
    if checks.is_out_of_reach(values, penalties):
        return values + penalties
    # JAX would compile this sum for each new number of steps.
    return jax.device_put(np.asarray(values) + np.asarray(penalties))


def _follow(
    plan: Plan, start: Position, steps: int, every: int, progress: bool
) -> tuple[jax.Array, Position, Record, jax.Array]:
    """The recorded update counts, the end, the records and the status."""
    step = programs.capture(plan.step, start)
    needs_record = every > 1 or checks.is_out_of_reach(step, start)
    stepper = Stepper(step, programs.capture(plan.record, start) if needs_record else None)
    if needs_record and checks.is_out_of_reach(stepper, start):
        index = jnp.arange(-(-steps // every) + 1, dtype=jnp.int32)
        k = jnp.where(index > steps // every, steps, index * every)
        return k, *scans.loop(stepper, start, k, steps=steps, every=every, progress=progress)
    counts = np.append(np.arange(0, steps, every, dtype=np.int32), np.int32(steps))
    ending = legs.loop(stepper, jax.device_put(start), counts, every, progress)
    return jax.device_put(counts), *ending


def run(
    f: Objective,
    x0: PyTree,
    optimizer: Optimizer,
    steps: int,
    *,
    every: int = 1,
    points: bool = True,
    state: PyTree = None,
    args: tuple[PyTree, ...] = (),
    record: Recorder | None = None,
    progress: bool = False,
    batch: Batch | None = None,
    offset: int | jax.Array = 0,
    has_aux: bool = False,
    until: Until | None = None,
    reported: bool = False,
) -> Trajectory:
    """Apply an optax optimiser to f for a number of steps: x_{k+1} = x_k + update(∇f(x_k)).

    The run is a compiled loop that works under `jit`, `vmap` and `grad`. Each call reads f and the
    optimiser as they are now. Other numbers in them, other data of the same shape, and another
    number of steps compile nothing.

    Args:
        f: The objective, called as f(x, *args). It returns a real scalar.
        x0: The start: any pytree. A list of plain numbers is read as one array, and whole
            numbers as floats. Leaves that are not numbers ride along unchanged.
        optimizer: Any optax transform. It is given `value`, `grad` and `value_fn`.
        steps: The number of updates.
        every: Record after every so many updates, and after the last.
        points: Whether to record the points as well as the values.
        state: The state of an earlier run, to go on from it. The default starts from rest.
        args: Further arguments of f.
        record: A function of (x, state) whose results are gathered in `Trajectory.records`.
        progress: Whether to show a bar.
        batch: A function of the update's index, such as `minibatches` gives. Update i, from 0,
            then calls f(x, batch(offset + i), *args).
        offset: The updates that earlier runs have made, to go on with their batches.
        has_aux: Whether f returns (value, aux). Aux is gathered in `Trajectory.aux`.
        until: A function of (x, value, gradient) at the parameters. The run ends as `CONVERGED`
            at the first point where it is true.
        reported: Whether to record values, points and aux at `eval_params` and not at the
            parameters. Values then include the penalty of a proximal map.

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
    loss = Loss(f, x0, args, has_aux)
    checks.transform("optimizer", optimizer)
    steps, every = checks.whole("steps", steps, 0), checks.whole("every", every, 1)
    for name, function, of in [
        ("record", record, "(x, state)"),
        ("batch", batch, "the update's index, such as vopt.minibatches(data, size, key)"),
        ("until", until, "(x, value, gradient)"),
    ]:
        if function is not None:
            checks.function(name, function, of)
    plan = Plan(
        loss,
        optimizer,
        batch,
        _check_offset(offset, steps),
        until,
        record,
        points=bool(points),
        reported=bool(reported),
        records_each_step=every == 1,
    )
    state = updates.initial_state(optimizer, loss.x0, state)
    start = Position(loss.x0, state, np.int32(0), None if until is None else np.False_)
    k, end, records, status = _follow(plan, start, steps, every, bool(progress))
    return Trajectory(
        k=k,
        values=records.value if records.penalty is None else _total(records.value, records.penalty),
        points=loss.whole(records.point) if points else None,
        x=loss.whole(end.x),
        state=end.state,
        steps=end.k,
        status=status,
        records=records.own,
        aux=records.aux,
    )
