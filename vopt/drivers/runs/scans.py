"""A run under `jit`, `vmap` or `grad`: nested scans of fixed lengths, in one program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import programs, trees
from vopt.drivers import host
from vopt.drivers.progress import ticker
from vopt.drivers.results import Status
from vopt.drivers.runs.stepping import Position, Record, Stepper, last_good

_LEG = 512  # about this many updates lie between two checkpoints


class _Carry(NamedTuple):
    position: Position
    healthy: jax.Array  # whether all that was looked at so far was finite
    checkpoint: Position  # the last with nothing wrong before it
    ticks: jax.Array | None  # the updates so far, for a bar; under vmap the runs share it


_Body = Callable[[_Carry], tuple[_Carry, Record | None]]


@jax.custom_batching.custom_vmap
def _in_every_run(flag: jax.Array) -> jax.Array:
    """The flag, or under vmap whether all runs have it. `cond` skips work only for such a one."""
    return flag


@_in_every_run.def_vmap
def _(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_every_run(flags.all(0)), False


def _unless_done(body: _Body, carry: _Carry) -> tuple[_Carry, Record | None]:
    if carry.position.is_done is None:
        return body(carry)
    staged = programs.capture(body, carry)
    blank = jax.tree.map(jnp.zeros_like, staged.code.shapes[1])
    is_done = _in_every_run(carry.position.is_done)
    return jax.lax.cond(is_done, lambda carry: (carry, blank), lambda carry: staged(carry), carry)


def _scan(body: _Body, carry: _Carry, length: int) -> tuple[_Carry, Record | None]:
    return jax.lax.scan(lambda carry, _: _unless_done(body, carry), carry, length=length)


def _leg(stepper: Stepper, body: _Body, length: int, carry: _Carry) -> tuple[_Carry, Record | None]:
    """Apply the body `length` times. The start becomes the checkpoint if all is finite there."""
    start = carry.position
    end, records = _scan(body, carry, length)
    values = stepper.record(start).value[None] if records is None else records.value
    sound = carry.healthy & trees.all_finite((start.x, values[0]))
    # The body may have legs of its own, whose checkpoints are later than this one.
    is_newer = sound & (start.k > end.checkpoint.k)
    checkpoint = jax.lax.stop_gradient(optax.tree.where(is_newer, start, end.checkpoint))
    healthy = sound & end.healthy & trees.all_finite(values)
    return _Carry(end.position, healthy, checkpoint, end.ticks), records


def _repeat(
    stepper: Stepper, body: _Body, carry: _Carry, count: int, stride: int
) -> tuple[_Carry, list[Record | None]]:
    """Apply `count` times a body of `stride` updates, in legs."""
    least = max(1, _LEG // stride)
    # A length that divides the count leaves no remainder, which would be a second loop to compile.
    lengths = range(least, 4 * least) if least > 1 else ()
    length = next((n for n in lengths if count % n == 0), least)
    legs, rest = divmod(count, length)
    pieces = []
    if legs:
        carry, records = _scan(functools.partial(_leg, stepper, body, length), carry, legs)
        pieces.append(jax.tree.map(lambda r: r.reshape(legs * length, *r.shape[2:]), records))
    if rest:
        carry, records = _leg(stepper, body, rest, carry)
        pieces.append(records)
    return carry, pieces


def _blank(kept: jax.Array, records: jax.Array) -> jax.Array:
    is_inexact = not host.is_key(records) and jnp.issubdtype(records.dtype, jnp.inexact)
    missing = jnp.nan if is_inexact else jnp.zeros_like(records)
    return jnp.where(kept.reshape(-1, *[1] * (records.ndim - 1)), records, missing)


@programs.compiled_runner
def loop(
    stepper: Stepper, start: Position, k: jax.Array, *, steps: int, every: int, progress: bool
) -> tuple[Position, Record, jax.Array]:
    """The end, the records at the update counts k, and the status."""
    tick = ticker(steps)

    def step(carry: _Carry) -> tuple[_Carry, Record | None]:
        following, _, record = stepper.step(carry.position)
        if carry.ticks is not None:
            tick(carry.ticks + 1)
            carry = carry._replace(ticks=carry.ticks + 1)
        return carry._replace(position=following), record

    def stretch(stride: int, carry: _Carry) -> tuple[_Carry, Record | None]:
        """Record the present point, then take `stride` updates."""
        if every == 1:
            return step(carry)
        record = stepper.record(carry.position)
        carry = carry._replace(healthy=carry.healthy & jnp.isfinite(record.value))
        if stride < _LEG:
            return _scan(step, carry, stride)[0], record
        return _repeat(stepper, step, carry, stride, 1)[0], record

    ticks = jnp.int32(0) if progress else None
    carry, pieces = _Carry(start, jnp.asarray(True), jax.lax.stop_gradient(start), ticks), []
    for stride, count in [(every, steps // every), (steps % every, 1)]:
        if stride and count:
            carry, more = _repeat(stepper, functools.partial(stretch, stride), carry, count, stride)
            pieces += more
    end, last = carry.position, stepper.record(carry.position)
    pieces.append(jax.tree.map(lambda r: r[None], last))
    records = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
    healthy = carry.healthy & trees.all_finite((end.x, last.value))

    def salvage(records: Record) -> tuple[Position, Record]:
        limit = jnp.where(jnp.isfinite(records.value), steps, k).min()
        # Under vmap healthy runs come here too, and must not be replayed.
        search = stepper.step, carry.checkpoint, jnp.where(healthy, 0, limit)
        found = last_good(*jax.lax.stop_gradient(search))
        return found, jax.tree.map(functools.partial(_blank, k <= found.k), records)

    end, records = jax.lax.cond(healthy, lambda records: (end, records), salvage, records)
    status = jnp.asarray(np.int32(Status.MAX_STEPS))
    if start.is_done is not None:
        is_done = stepper.step(end).following.is_done  # the last point has not been asked yet
        status = jnp.where(is_done, np.int32(Status.CONVERGED), status)
        records = jax.tree.map(functools.partial(_blank, k <= end.k), records)
        if progress:
            tick(jnp.int32(steps))
    return end, records, jnp.where(healthy, status, np.int32(Status.DIVERGED))
