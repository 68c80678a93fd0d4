"""A run that is called from Python: one compiled leg, repeated.

The leg takes its length as an argument. So another number of steps compiles nothing, and between
legs Python can draw a bar or answer Ctrl-C. Where the legs end has no effect on the points.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import tracing, trees
from vopt._core.types import Scalar
from vopt.drivers import host
from vopt.drivers.pacing import Pace
from vopt.drivers.progress import bar
from vopt.drivers.results import Status
from vopt.drivers.runs.stepping import Position, Record, Stepper, last_good

# A leg's records fill a buffer of fixed size, which is cleared for each leg however short it is.
_BUFFER_BYTES, _BUFFER_RECORDS = 2**22, 2**15


@tracing.compiled
def _leg(
    stepper: Stepper, start: Position, count: Scalar, stride: Scalar | None, *, capacity: int
) -> tuple[Position, Record, jax.Array]:
    """Record and then take `stride` updates, `count` times. A stride of None is one update.

    It returns the end, the records, and whether x was finite at the start.
    """

    def stretch(position: Position) -> tuple[Position, Record]:
        if stride is None:
            return stepper.recorded_step(position)
        end = position.k + stride
        following = jax.lax.while_loop(
            lambda at: at.k < end, lambda at: stepper.step(at)[0], position
        )
        return following, stepper.record(position)

    def store(row: jax.Array, carry: tuple[Position, Record]) -> tuple[Position, Record]:
        following, record = stretch(carry[0])
        return following, jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(
                rows, host.to_data(new), row, 0, allow_negative_indices=False
            ),
            carry[1],
            record,
        )

    def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
        return jax.lax.broadcast(host.to_data(jnp.zeros_like(shape)), [capacity])

    buffers = jax.tree.map(blank, stepper.record_shapes())
    end, buffers = jax.lax.fori_loop(np.int32(0), count, store, (start, buffers))
    return end, buffers, trees.all_finite(start.x)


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
    to_record = min(every - k % every, steps - k)
    if to_record < every or length < every:
        return 1, min(to_record, length)
    return min(length // every, (steps - k) // every, capacity), every


def loop(
    stepper: Stepper, start: Position, k: np.ndarray, every: int, progress: bool
) -> tuple[Position, Record, jax.Array]:
    """The end, the records at the update counts k, and the status."""
    steps, log = int(k[-1]), _Log(stepper.record_shapes(), len(k))
    size = sum(map(host.bytes_of, jax.tree.leaves(log.shapes)))
    capacity = min(math.ceil(_BUFFER_BYTES / size), _BUFFER_RECORDS)
    stepper = jax.device_put(stepper)

    def ending(end: Position, status: Status) -> tuple[Position, Record, jax.Array]:
        kept = int(np.searchsorted(k, int(end.k), "right"))
        return end, log.finish(kept), jax.device_put(np.int32(status))

    position = checkpoint = start
    done, length, pace = 0, 1, Pace()
    with bar(progress, steps, "step") as shown:
        while True:
            count, stride = _next_leg(done, steps, every, length, capacity)
            strides = None if every == 1 else np.int32(stride)
            end, buffers, finite = _leg(
                stepper, position, np.int32(count), strides, capacity=capacity
            )
            if done == k[log.filled]:
                log.append(buffers, count)
            good = np.isfinite(np.asarray(buffers.value)[:count]) & bool(finite)
            if good[0]:
                checkpoint = position
            if not good.all():
                limit = np.int32(done + int(good.argmin()) * stride)
                return ending(last_good(stepper, checkpoint, limit), Status.DIVERGED)
            if done == steps:  # this last leg was only for the record at the end
                return ending(position, Status.MAX_STEPS)
            position, done = end, done + count * stride
            shown.update(count * stride)
            length = pace.after(count * stride)
