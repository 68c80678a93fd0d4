"""A run that is called from Python: one compiled leg, repeated.

The leg takes its length as an argument. So another number of steps compiles nothing, and between
legs Python can draw a bar or answer Ctrl-C. Where the legs end has no effect on the points.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import programs
from vopt._core.types import Scalar
from vopt.drivers import host
from vopt.drivers.long_loop import in_legs
from vopt.drivers.results import Status
from vopt.drivers.runs.stepping import Position, Record, Stepper, last_good

# A leg's records fill a buffer of fixed size, which is copied for each leg however short it is.
# So it is small, unless it would then hold too few records to be worth a call.
_SMALL_BUFFER, _LARGE_BUFFER, _ENOUGH_RECORDS = 2**19, 2**23, 256


@programs.compiled_runner
def _leg(
    stepper: Stepper,
    start: Position,
    buffers: Record,
    span: tuple[Scalar, Scalar],
    stride: Scalar | None,
) -> tuple[Position, Record]:
    """Record and then take `stride` updates, across a span of k. A stride of None is one update."""

    def stretch(position: Position) -> tuple[Position, Record]:
        if stride is None:
            following, _, record = stepper.step(position)
            return following, record
        end = position.k + stride
        following = jax.lax.while_loop(
            lambda at: at.is_open(at.k < end), lambda at: stepper.step(at).following, position
        )
        return following, stepper.record(position)

    def store(carry: tuple[Position, Record]) -> tuple[Position, Record]:
        position, buffers = carry
        following, record = stretch(position)
        row = position.k - span[0] if stride is None else jax.lax.div(position.k - span[0], stride)

        def write(rows: jax.Array, new: jax.Array) -> jax.Array:
            new = host.to_data(new)
            return jax.lax.dynamic_update_index_in_dim(
                rows, new, row, 0, allow_negative_indices=False
            )

        return following, jax.tree.map(write, buffers, record)

    return jax.lax.while_loop(lambda c: c[0].is_open(c[0].k < span[1]), store, (start, buffers))


def _buffers(shapes: Record, start: Position) -> Record:
    """Room for the records of a leg. It is made here, since XLA would compile a kernel for it."""
    size = sum(map(host.bytes_of, jax.tree.leaves(shapes)))
    rows = max(_SMALL_BUFFER // size, min(math.ceil(_LARGE_BUFFER / size), _ENOUGH_RECORDS))

    def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
        if host.is_key(shape) or not host.is_local(start):
            return jax.lax.broadcast(host.to_data(jnp.zeros_like(shape)), [rows])
        return jax.device_put(np.zeros((rows, *shape.shape), shape.dtype))

    return jax.tree.map(blank, shapes)


class _Log:
    """The records of a run, on the host."""

    def __init__(self, shapes: Record, length: int) -> None:
        self.shapes, self.length, self.filled = shapes, length, 0
        self.columns: list[np.ndarray] = []
        self.shardings: list[jax.sharding.Sharding | None] = []

    def append(self, buffers: Record, count: int) -> None:
        leaves = jax.tree.leaves(buffers)
        if not self.columns:
            self.columns = [host.allocate((self.length, *x.shape[1:]), x.dtype) for x in leaves]
        self.shardings = [leaf.sharding if leaf.committed else None for leaf in leaves]
        for column, leaf in zip(self.columns, leaves, strict=True):
            column[self.filled : self.filled + count] = np.asarray(leaf)[:count]
        self.filled += count

    def finish(self, kept: int) -> Record:
        """The records, with all but the first `kept` of them blank."""
        for column in self.columns:
            column[kept:] = np.nan if jnp.issubdtype(column.dtype, jnp.inexact) else 0
        arrays = jax.device_put(self.columns, self.shardings, may_alias=True)
        shapes, structure = jax.tree.flatten(self.shapes)
        return jax.tree.unflatten(structure, map(host.from_data, arrays, shapes))


def _next_leg(k: int, steps: int, every: int, length: int, capacity: int) -> tuple[int, int]:
    """The count and stride of a leg of about `length` updates, from update k on."""
    # At the end one more update is taken and dropped, since it brings the verdict of `until`.
    to_record = max(min(every - k % every, steps - k), 1)
    if to_record < every or length < every:
        return 1, min(to_record, length)
    return min(length // every, max((steps - k) // every, 1), capacity), every


class _SoFar(NamedTuple):
    position: Position
    checkpoint: Position  # the last at which all was finite
    status: Status | None


def loop(
    stepper: Stepper, start: Position, k: np.ndarray, every: int, progress: bool
) -> tuple[Position, Record, jax.Array]:
    """The end, the records at the update counts k, and the status."""
    steps, log = int(k[-1]), _Log(stepper.record_shapes(), len(k))
    stepper, blank = jax.device_put(stepper), _buffers(log.shapes, start)
    capacity = len(blank.value)

    def leg(so_far: _SoFar, allowed: int) -> tuple[_SoFar, int, bool]:
        position, done = so_far.position, int(so_far.position.k)
        count, stride = _next_leg(done, steps, every, allowed, capacity)
        span = np.int32(done), np.int32(min(done + count * stride, np.iinfo(np.int32).max))
        end, buffers = _leg(
            stepper, position, blank, span, None if every == 1 else np.int32(stride)
        )
        if done == k[log.filled]:
            log.append(buffers, count)
        good = np.isfinite(np.asarray(buffers.value)[:count]) & host.all_finite(position.x)
        checkpoint, status = position if good[0] else so_far.checkpoint, None
        if not good.all():
            limit = np.int32(done + int(good.argmin()) * stride)
            end, status = last_good(stepper.step, checkpoint, limit), Status.DIVERGED
        elif end.is_done:
            status = Status.CONVERGED
        elif done == steps:  # this last leg was only for the record at the end
            end, status = position, Status.MAX_STEPS
        return _SoFar(end, checkpoint, status), max(int(end.k) - done, 0), status is not None

    end, _, status = in_legs(leg, _SoFar(start, start, None), total=steps, progress=progress)
    kept = int(np.searchsorted(k, int(end.k), "right"))
    return end, log.finish(kept), jax.device_put(np.int32(status))
