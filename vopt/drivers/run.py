"""A fixed number of updates under `lax.scan`.

The loop itself does not look for divergence. About every `_LEG` steps it keeps a checkpoint if
all is still finite, and a run that went wrong is replayed from there to find its last good point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, trees
from vopt._core.types import Objective, PyTree
from vopt.drivers import objective
from vopt.drivers.objective import Static
from vopt.drivers.progress import ticker
from vopt.drivers.results import Status, Trajectory

_LEG = 512


class _Point(NamedTuple):
    x: PyTree
    state: PyTree


class _Record(NamedTuple):
    value: jax.Array
    point: PyTree
    own: PyTree


class _Watch(NamedTuple):
    clock: jax.Array  # updates so far, counted at the end of each leg
    healthy: jax.Array
    saved: _Point  # the last checkpoint with nothing wrong before it
    saved_at: jax.Array
    shown: jax.Array | None  # updates so far, counted one by one, if there is a bar


_Carry = tuple[_Point, _Watch]
_Body = Callable[[_Carry], tuple[_Carry, Any]]


def _scan(body: _Body, carry: _Carry, length: int) -> tuple[_Carry, Any]:
    return jax.lax.scan(lambda carry, _: body(carry), carry, length=length)


def _is_good(f: Objective, point: _Point) -> jax.Array:
    return trees.all_finite((point.x, f(point.x)))


def _has_finite_values(records: _Record | None) -> jax.Array:
    return trees.all_finite(None if records is None else records.value)


def _repeat(
    f: Objective, body: _Body, carry: _Carry, count: int, stride: int
) -> tuple[_Carry, list[Any]]:
    """Apply `count` times a body of `stride` updates, in legs that end with a checkpoint."""
    least = max(1, _LEG // stride)
    # A length that divides the count leaves no remainder, which would be a second loop to compile.
    lengths = range(least, 4 * least) if least > 1 else ()
    length = next((n for n in lengths if count % n == 0), least)
    legs, rest = divmod(count, length)

    def leg(carry: _Carry) -> tuple[_Carry, Any]:
        clock = carry[1].clock + length * stride
        (point, watch), records = _scan(body, carry, length)
        healthy = watch.healthy & _is_good(f, point) & _has_finite_values(records)
        saved, at = optax.tree.where(healthy, (point, clock), (watch.saved, watch.saved_at))
        return (
            point,
            _Watch(clock, healthy, jax.lax.stop_gradient(saved), at, watch.shown),
        ), records

    pieces = []
    if legs:
        carry, records = _scan(leg, carry, legs)
        pieces.append(jax.tree.map(lambda r: r.reshape(legs * length, *r.shape[2:]), records))
    if rest:
        (point, watch), records = _scan(body, carry, rest)
        carry = point, watch._replace(healthy=watch.healthy & _has_finite_values(records))
        pieces.append(records)
    return carry, pieces


def _replay(
    f: Objective, step: Callable[[_Point], _Point], watch: _Watch, limit: jax.Array
) -> tuple[_Point, jax.Array]:
    """The last good point after the checkpoint, with its update count, which is below `limit`."""

    def forward(carry: tuple[_Point, jax.Array, jax.Array]) -> tuple[_Point, jax.Array, jax.Array]:
        point, k, limit = carry
        following = step(point)
        good = _is_good(f, following)
        return optax.tree.where(good, (following, k + 1, limit), (point, k, k))

    start = watch.saved, watch.saved_at, limit
    point, k, _ = jax.lax.while_loop(lambda carry: carry[1] + 1 < carry[2], forward, start)
    return jax.lax.stop_gradient(point), k


def _blank(kept: jax.Array, records: jax.Array) -> jax.Array:
    missing = jnp.nan if jnp.issubdtype(records.dtype, jnp.inexact) else jnp.zeros_like(records)
    return jnp.where(kept.reshape(-1, *[1] * (records.ndim - 1)), records, missing)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4, 5, 6))
def _run(
    function: Static,
    optimizer: Static,
    record: Static,
    steps: int,
    every: int,
    points: bool,
    progress: bool,
    x0: PyTree,
    state: PyTree,
    args: tuple[Any, ...],
) -> Trajectory:
    f = objective.bind(function.value, x0, args)
    tick = ticker(steps)

    def count(watch: _Watch) -> _Watch:
        if watch.shown is None:
            return watch
        tick(watch.shown + 1)
        return watch._replace(shown=watch.shown + 1)

    def step(point: _Point, recorded: bool = False) -> tuple[_Point, jax.Array]:
        value, grad = trees.value_and_grad(f, point.x)
        if recorded:  # once the value is known to come first, XLA updates x with no copy
            value, grad = jax.lax.optimization_barrier((value, grad))
        return _Point(*objective.update(f, optimizer.value, *point, value, grad)), value

    def observe(point: _Point, value: jax.Array) -> _Record:
        own = None if record.value is None else jax.tree.map(jnp.asarray, record.value(*point))
        return _Record(value, point.x if points else None, own)

    def silent_step(carry: _Carry) -> tuple[_Carry, None]:
        return (step(carry[0])[0], count(carry[1])), None

    def stretch(length: int, carry: _Carry) -> tuple[_Carry, _Record]:
        """Record the present point, then take `length` steps."""
        point, watch = carry
        if length == 1:  # the value comes with the gradient
            following, value = step(point, recorded=True)
            return (following, count(watch)), observe(point, value)
        return _repeat(f, silent_step, carry, length, 1)[0], observe(point, f(point.x))

    start = _Point(x0, objective.initial_state(optimizer.value, x0, state))
    zero = jnp.zeros((), jnp.int32)
    watch = _Watch(zero, _is_good(f, start), start, zero, zero if progress else None)
    carry, pieces = (start, watch), []
    for length, times in [(every, steps // every), (steps % every, 1)]:
        if length and times:
            carry, more = _repeat(f, functools.partial(stretch, length), carry, times, length)
            pieces += more
    end, watch = carry
    pieces.append(jax.tree.map(lambda r: r[None], observe(end, f(end.x))))
    records = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)

    index = jnp.arange(len(records.value), dtype=jnp.int32)
    k = jnp.where(index > steps // every, steps, index * every)
    healthy = watch.healthy & trees.all_finite((end.x, pieces[-1].value))

    def salvage(records: _Record) -> tuple[_Point, jax.Array, _Record]:
        limit = jnp.where(jnp.isfinite(records.value), steps, k).min()
        # Under vmap healthy runs come here too, and must not be replayed.
        limit = jnp.where(healthy | ~_is_good(f, start), 0, limit)
        last, taken = _replay(f, lambda point: step(point)[0], watch, limit)
        return last, taken, jax.tree.map(functools.partial(_blank, k <= taken), records)

    (x, state), taken, (values, kept_points, own) = jax.lax.cond(
        healthy, lambda records: (end, np.int32(steps), records), salvage, records
    )
    status = jnp.where(healthy, np.int32(Status.MAX_STEPS), np.int32(Status.DIVERGED))
    return Trajectory(k, values, kept_points, x, state, taken, status, own)


def run(
    f: Objective,
    x0: PyTree,
    optimizer: Any,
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

    The run is one compiled loop that works under `jit`, `vmap` and `grad`. It compiles once for
    each f, optimiser and set of options, so pass data that changes through `args`.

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
    static = Static(f), Static(optimizer), Static(record)
    if state is None:
        objective.check_start(static[1], x0)
    return _run(*static, steps, every, bool(points), bool(progress), x0, state, args)
