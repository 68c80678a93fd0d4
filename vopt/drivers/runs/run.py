"""`run`: a number of updates of any optax transform, with a record of the way."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, passengers, trees
from vopt._core.types import Objective, Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.drivers.long_loop import in_legs
from vopt.drivers.objective import Loss
from vopt.drivers.progress import bar
from vopt.drivers.results import Trajectory
from vopt.drivers.runs import batches, legs, scans
from vopt.drivers.runs.batches import Batch
from vopt.drivers.runs.legs import Callback
from vopt.drivers.runs.stepping import Plan, Position, Record, Recorder, Until


def _check_offset(offset: int | jax.Array, steps: int) -> Scalar:
    if checks.is_traced(offset):
        return jnp.asarray(checks.real("offset", offset), jnp.int32)
    first = checks.whole("offset", offset, 0)
    checks.whole("offset + steps", first + steps, 0)
    return np.int32(first)


def _add(left: Scalar, right: Scalar) -> jax.Array:
    if checks.is_out_of_reach(left, right):
        return jnp.add(left, right)
    # JAX would compile this sum for each new number of steps.
    return jax.device_put(np.asarray(left) + np.asarray(right))


def _with_state_in_aux(f: Objective, has_aux: bool) -> Callable[..., PyTree]:
    """f as a function whose aux is the pair of the model's next state and its own aux."""

    def unpacked(x: PyTree, model_state: PyTree, *rest: PyTree) -> tuple[jax.Array, PyTree]:
        before = passengers.without(model_state)  # now, since Equinox voids a state that is used
        output = f(x, model_state, *rest)
        try:
            value, (following, aux) = output if has_aux else (output[0], (*output[1:], None))
            after = passengers.without(following)
        except (IndexError, TypeError, ValueError):
            after = None
        if trees.layout(before) != trees.layout(after):
            form = "(value, (model_state, aux))" if has_aux else "(value, model_state)"
            raise TypeError(f"f must return {form}, with a model_state shaped like the given one.")
        return value, (after, aux)

    return unpacked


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
    batch: Batch | Iterable[PyTree] | None = None,
    offset: int | jax.Array = 0,
    has_aux: bool = False,
    until: Until | None = None,
    reported: bool = False,
    model_state: PyTree = None,
    callback: Callback | None = None,
) -> Trajectory:
    """Apply an optax optimiser to f for a number of steps: x_{k+1} = x_k + update(∇f(x_k)).

    The run is a compiled loop that works under `jit`, `vmap` and `grad`. Each call reads f and the
    optimiser as they are now. Called from Python, other numbers in them, other data of the same
    shape, and another number of steps compile nothing.

    Args:
        f: The objective, called as f(x, *args). It returns a real scalar.
        x0: The start: any pytree. A list of plain numbers is read as one array, and whole
            numbers as floats. Leaves that are not numbers ride along unchanged.
        optimizer: Any optax transform. It is given `value`, `grad` and `value_fn`.
        steps: The number of updates.
        every: Record after every so many updates, and after the last.
        points: Whether to record the points as well as the values.
        state: The state of an earlier run, to go on from it. The default starts from rest.
        args: Further arguments of f. A pandas Series or DataFrame arrives as a plain array.
        record: A function of (x, state) whose results are gathered in `Trajectory.records`.
        progress: Whether to show a bar.
        batch: A function of the update's index, such as `minibatches` gives. Update i, from 0,
            then calls f(x, batch(offset + i), *args). Or an iterable on the host, of which each
            update takes one item. The run ends early if the items run out.
        offset: The `next_offset` of an earlier run, to go on with its batches.
        has_aux: Whether f returns (value, aux). Aux is gathered in `Trajectory.aux`.
        until: A function of (x, value, gradient) at the parameters. The run ends as `CONVERGED`
            at the first point where it is true.
        reported: Whether to record values, points and aux at `eval_params` and not at the
            parameters. Values then include the penalty of a proximal map.
        model_state: What changes in training but is not optimised, such as batch statistics. f is
            then called as f(x, model_state, [batch,] *args), and returns (value, model_state), or
            with `has_aux` (value, (model_state, aux)). It moves once for each update.
        callback: Plain Python, called as callback(k, x, value) at each record. A true result ends
            the run there as `CONVERGED`. Like an iterable, it cannot go under `jit` or `vmap`.

    Returns:
        A `Trajectory`. If a point or a value is not finite, its status is `DIVERGED` and it
        keeps everything up to the last good point. An error that cuts a run short, such as a
        loader's or Ctrl-C, carries what was computed in its attribute `trajectory`.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> def f(x, target):
        ...     return jnp.sum((x - target) ** 2)
        >>> optimizer = vopt.nesterov(jnp.exp, jnp.exp, h=0.3)
        >>> path = vopt.run(f, [0, 0], optimizer, 200, args=(jnp.array([1.0, 2.0]),))
        >>> print(path.x.round(4), path.values.shape)
        [1. 2.] (201,)
    """
    checks.function("f", f, "x")
    checks.transform("optimizer", optimizer)
    steps, every = checks.whole("steps", steps, 0), checks.whole("every", every, 1)
    offset = _check_offset(offset, steps)
    for name, function, of in [
        ("record", record, "(x, state)"),
        ("until", until, "(x, value, gradient)"),
        ("callback", callback, "(k, x, value)"),
    ]:
        if function is not None:
            checks.function(name, function, of)
    if model_state is not None:
        f, has_aux = _with_state_in_aux(f, has_aux), True
    loss = Loss(f, x0, args, has_aux)
    state = updates.initial_state(optimizer, loss.x0, state)
    arrays = jax.tree.map(trees.as_array, passengers.without(model_state))
    start = Position(loss.x0, state, arrays, np.int32(0), None if until is None else np.False_)

    # Read the user's functions as they are now, for batches of the first one's shape.
    stream = None if batch is None or callable(batch) else batches.Stream(batch)
    if (chunk := stream.read(1) if stream else None) is None and stream:
        raise ValueError("batch has no items. An iterator is empty once it has been gone through.")
    plan = Plan(
        loss,
        optimizer,
        model_state,
        batches.from_function(batch, offset) if callable(batch) else None,
        until,
        record,
        points=bool(points) or callback is not None,
        reported=bool(reported),
        every=every,
    )
    captured = plan.capture(start, chunk)

    def trajectory(k: jax.Array, end: Position, records: Record, status: jax.Array) -> Trajectory:
        value, _, penalty, aux, point, own = records
        return Trajectory(
            k=k,
            values=value if penalty is None else _add(value, penalty),
            points=loss.whole(point) if points else None,
            x=loss.whole(end.x),
            state=end.state,
            steps=jnp.asarray(end.k),
            status=status,
            records=own,
            aux=aux,
            model_state=trees.unmask(end.model_state, model_state),
            next_offset=_add(offset, end.k),
        )

    # Under jit, vmap or grad the run is one program. Otherwise Python takes it on leg by leg.
    if checks.is_out_of_reach(captured, start):
        if stream or callback:
            raise TypeError(
                "A callback, and a batch that is an iterable, need Python between the steps. So "
                "they cannot go under jit, vmap, grad or sweep. Use until, record and minibatches."
            )
        ended = scans.loop(captured, start, steps=steps, every=every, progress=bool(progress))
        return trajectory(*ended)
    ongoing = legs.Run(plan, captured, start, steps, stream, callback, bool(points))
    try:
        with bar(bool(progress), steps, "step") as shown:
            in_legs(ongoing.leg, shown.update)
    except BaseException as error:
        if ongoing.log.filled:
            error.__dict__["trajectory"] = trajectory(*ongoing.result())
            error.add_note("The run up to here is in this error's attribute `trajectory`.")
        raise
    return trajectory(*ongoing.result())
