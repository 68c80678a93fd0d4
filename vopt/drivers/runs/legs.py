"""A run that is called from Python: one compiled leg, repeated.

The leg takes its length as an argument, so another number of steps compiles nothing. Between legs
Python reads batches, calls back and hears Ctrl-C. Where the legs end has no effect on the points.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import programs, trees
from vopt._core.types import PyTree, Scalar
from vopt.drivers import host
from vopt.drivers.results import Status
from vopt.drivers.runs.batches import Stream
from vopt.drivers.runs.stepping import CapturedPlan, Plan, Position, Record, is_sound, last_good

Callback: TypeAlias = Callable[[int, PyTree, jax.Array], object]

# A leg's records fill a buffer of fixed size, which is copied for each leg however short it is.
# So it is small, unless it would then hold too few records to be worth a call.
_SMALL_BUFFER, _LARGE_BUFFER, _ENOUGH_RECORDS = 2**19, 2**23, 256
_LARGEST_COUNT = 2**31 - 1


@programs.compiled_runner
def _leg(
    captured: CapturedPlan,
    start: Position,
    buffers: Record,
    span: tuple[Scalar, Scalar],
    stride: Scalar | None,
) -> tuple[Position, Record]:
    """Record and then take `stride` updates, across a span of k. A stride of None is one update."""

    def record_and_update(position: Position) -> tuple[Position, Record | None]:
        if stride is None:
            following, _, record = captured.step(position)
            return following, record
        end = position.k + stride
        following = jax.lax.while_loop(
            lambda at: at.is_open(at.k < end), lambda at: captured.step(at).following, position
        )
        return following, captured.record(position)

    def store(carry: tuple[Position, Record]) -> tuple[Position, Record]:
        position, buffers = carry
        following, record = record_and_update(position)
        row = position.k - span[0] if stride is None else jax.lax.div(position.k - span[0], stride)

        def write(rows: jax.Array, new: jax.Array) -> jax.Array:
            new = host.to_data(new)
            return jax.lax.dynamic_update_index_in_dim(
                rows, new, row, 0, allow_negative_indices=False
            )

        return following, jax.tree.map(write, buffers, record)

    return jax.lax.while_loop(lambda c: c[0].is_open(c[0].k < span[1]), store, (start, buffers))


class _Log:
    """The records of a run on the host, and the empty buffers into which a leg writes its own."""

    def __init__(self, shapes: Record, length: int, start: Position, one_at_a_time: bool) -> None:
        size = sum(map(host.bytes_of, jax.tree.leaves(shapes)))
        rows = max(_SMALL_BUFFER // size, min(math.ceil(_LARGE_BUFFER / size), _ENOUGH_RECORDS))
        self.shapes, self.length, self.filled = shapes, length, 0
        self.capacity = 1 if one_at_a_time else rows

        def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
            if host.is_key(shape) or not host.is_local(start):
                return jax.lax.broadcast(host.to_data(jnp.zeros_like(shape)), [self.capacity])
            # NumPy makes it, since XLA would compile a kernel for it.
            return jax.device_put(np.zeros((self.capacity, *shape.shape), shape.dtype))

        self.buffers = jax.tree.map(blank, shapes)
        self.columns: list[np.ndarray] = []

    def append(self, buffers: Record, count: int) -> None:
        leaves = jax.tree.leaves(buffers)
        if not self.columns:
            self.columns = [host.allocate((self.length, *x.shape[1:]), x.dtype) for x in leaves]
        self.shardings = [leaf.sharding if leaf.committed else None for leaf in leaves]
        for column, leaf in zip(self.columns, leaves, strict=True):
            column[self.filled : self.filled + count] = np.asarray(leaf)[:count]
        self.filled += count

    def finish(self, length: int, kept: int) -> Record:
        """So many records, with all but the first `kept` of them blank."""
        for column in self.columns:
            column[kept:length] = np.nan if jnp.issubdtype(column.dtype, jnp.inexact) else 0
        arrays = jax.device_put([x[:length] for x in self.columns], self.shardings, may_alias=True)
        shapes, structure = jax.tree.flatten(self.shapes)
        return jax.tree.unflatten(structure, map(host.from_data, arrays, shapes))


class Run:
    """A run under way, which `in_legs` takes on by calling `leg`."""

    def __init__(
        self,
        plan: Plan,
        captured: CapturedPlan,
        start: Position,
        steps: int,
        stream: Stream | None,
        callback: Callback | None,
        points: bool,
    ) -> None:
        self.plan, self.steps, self.stream, self.callback = plan, steps, stream, callback
        self.captured, self.position = jax.device_put((captured, start))
        self.checkpoint = self.captured, self.position  # the last at which all was finite
        self.by_shape = {programs.types_of(captured.chunk): self.captured}
        self.before_failure: Position | None = None
        self.status: Status | None = None
        self.points, length = points, -(-steps // plan.every) + 1
        self.log = _Log(captured.record_shapes(), length, start, callback is not None)
        if not points:  # only the callback needs them
            self.log.shapes = self.log.shapes._replace(point=None)

    def _read(self, stream: Stream, done: int, wanted: int) -> int:
        """Have the next batch at hand, and say how many are. If there is none, the run is over."""
        if (chunk := self.captured.chunk) is not None and done < chunk.first + chunk.count:
            return int(chunk.first + chunk.count) - done
        if (chunk := stream.read(wanted)) is None:
            self.steps = done
            return 1
        if (types := programs.types_of(chunk)) not in self.by_shape:
            captured = self.plan.capture(self.position, chunk)
            if trees.layout(captured.record_shapes()) != trees.layout(
                self.captured.record_shapes()
            ):
                raise ValueError("aux must keep its shape when a batch has another. Reduce it.")
            self.by_shape[types] = jax.device_put(captured._replace(chunk=None))
        self.captured = self.by_shape[types]._replace(chunk=chunk)
        return int(chunk.count)

    def leg(self, allowed: int) -> tuple[int, bool]:
        """Take at most so many updates. Returns how many it took, and whether the run is over."""
        start, every = self.position, self.plan.every
        done = int(start.k)
        to_next_record = every - done % every
        if self.callback is not None:  # no work is done, and no batch is read, past its answer
            allowed = min(allowed, to_next_record) if done % every else 1
        if self.stream is not None and done < self.steps:
            allowed = min(allowed, self._read(self.stream, done, min(allowed, self.steps - done)))

        # A leg is whole strides from record to record, or a part of one. At the end one more update
        # is taken and dropped, since it brings the last record and the verdict of `until`.
        allowed = max(min(allowed, self.steps - done), 1)
        count, stride = 1, min(allowed, to_next_record)
        if stride == every:
            count = min(allowed // every, self.log.capacity)
        span = np.int32(done), np.int32(min(done + count * stride, _LARGEST_COUNT))
        end, buffers = _leg(
            self.captured, start, self.log.buffers, span, None if every == 1 else np.int32(stride)
        )

        values = jax.tree.map(lambda x: np.asarray(x)[:count], (buffers.value, buffers.is_skipped))
        is_recorded = to_next_record == every or done == self.steps
        is_finite = host.all_finite(start.x)
        good = is_sound(*values) & is_finite
        if is_recorded:
            self.log.append(buffers if self.points else buffers._replace(point=None), count)
        if good[0]:
            self.checkpoint = self.captured, start
        if not good.all() and self.before_failure is None:
            limit = np.int32(done + int(good.argmin()) * stride)
            self.before_failure = last_good(*self.checkpoint, limit)
        # Between records f alone ends no run, or the status would depend on where the legs end.
        if self.before_failure and not good.all() and (is_recorded or not is_finite):
            end, self.status = self.before_failure, Status.DIVERGED
        elif is_recorded and self.callback is not None and self._stops(self.callback, buffers):
            end, self.status = start, Status.CONVERGED
        elif end.is_done:
            self.status = Status.CONVERGED
        elif done == self.steps:
            end, self.status = start, Status.MAX_STEPS
        self.position = end
        return max(int(end.k) - done, 0), self.status is not None

    def _stops(self, callback: Callback, buffers: Record) -> bool:
        point, value = _first(buffers.point, buffers.value, buffers.penalty)
        return bool(callback(int(self.position.k), self.plan.loss.whole(point), value))

    def result(self) -> tuple[jax.Array, Position, Record, jax.Array]:
        """The recorded update counts, the end, the records and the status, also if cut short."""
        length = -(-self.steps // self.plan.every) + 1
        if self.status is None:
            length = self.log.filled
        k = np.arange(length, dtype=np.int32) * np.int32(self.plan.every)
        k[-1] = min((length - 1) * self.plan.every, self.steps)
        records = self.log.finish(length, int(np.searchsorted(k, int(self.position.k), "right")))
        status = np.int32(Status.STALLED if self.status is None else self.status)
        return jax.device_put(k), self.position, records, jax.device_put(status)


@jax.jit
def _first(points: PyTree, values: jax.Array, penalties: jax.Array | None) -> PyTree:
    total = values if penalties is None else values + penalties
    return jax.tree.map(lambda rows: rows[0], (points, total))
