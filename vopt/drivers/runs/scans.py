"""A run under `jit`, `vmap` or `grad`: scans of fixed lengths, in one program."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import programs, trees
from vopt.drivers import host
from vopt.drivers.long_loop import in_any_run
from vopt.drivers.progress import ticker
from vopt.drivers.results import Status
from vopt.drivers.runs.stepping import CapturedPlan, Position, Record, is_sound, last_good

_LONGEST_IDLE_SCAN = 2**16  # after `until` has held, each turn of a scan still costs a little


class _Carry(NamedTuple):
    position: Position
    is_sound: jax.Array  # whether all values that were recorded are
    ticks: jax.Array | None  # the updates so far, for a bar; under vmap the runs share it


_Body: TypeAlias = Callable[[_Carry], tuple[_Carry, Record | None]]


def _joined(*pieces: Record | None) -> Record:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)


def _repeat(body: _Body, count: int, carry: _Carry) -> tuple[_Carry, Record | None]:
    """Apply the body `count` times, or until `until` holds, and stack its records."""
    if carry.position.is_done is None:
        return jax.lax.scan(lambda carry, _: body(carry), carry, length=count)
    if count > _LONGEST_IDLE_SCAN:  # nested, so that whole inner scans are skipped
        inner = math.isqrt(count)
        carry, nested = _repeat(functools.partial(_repeat, body, inner), count // inner, carry)
        carry, rest = _repeat(body, count % inner, carry)
        flat = jax.tree.map(lambda r: jax.lax.collapse(r, 0, 2), nested)
        return carry, _joined(flat, rest)
    staged = programs.capture(body, carry)
    blank = jax.tree.map(jnp.zeros_like, staged.code.shapes[1])

    def unless_done(carry: _Carry, _: None) -> tuple[_Carry, Record | None]:
        is_open = in_any_run(carry.position.is_open(jnp.asarray(True)))
        return jax.lax.cond(is_open, lambda: staged(carry), lambda: (carry, blank))

    return jax.lax.scan(unless_done, carry, length=count)


def _blank(kept: jax.Array, records: jax.Array) -> jax.Array:
    is_inexact = not host.is_key(records) and jnp.issubdtype(records.dtype, jnp.inexact)
    missing = jnp.nan if is_inexact else jnp.zeros_like(records)
    return jnp.where(kept.reshape(-1, *[1] * (records.ndim - 1)), records, missing)


@programs.compiled_runner
def loop(
    captured: CapturedPlan, start: Position, *, steps: int, every: int, progress: bool
) -> tuple[jax.Array, Position, Record, jax.Array]:
    """The recorded update counts, the end, the records and the status."""
    tick = ticker(steps)

    def update(carry: _Carry) -> tuple[_Carry, Record | None]:
        (following, _, record), ticks = captured.step(carry.position), carry.ticks
        if ticks is not None:
            tick(ticks := ticks + 1)
        return _Carry(following, carry.is_sound, ticks), record

    def record_and_update(stride: int, carry: _Carry) -> tuple[_Carry, Record]:
        following, record = update(carry) if every == 1 else _repeat(update, stride, carry)
        record = record or captured.record(carry.position)
        sound = carry.is_sound & is_sound(record.value, record.is_skipped)
        return following._replace(is_sound=sound), record

    carry = _Carry(start, jnp.asarray(True), jnp.int32(0) if progress else None)
    carry, records = _repeat(functools.partial(record_and_update, every), steps // every, carry)
    if steps % every:
        carry, rest = _repeat(functools.partial(record_and_update, steps % every), 1, carry)
        records = _joined(records, rest)
    end, last = carry.position, captured.record(carry.position)

    # An entry of x that is not finite stays so whatever is added to it, so the end tells of all.
    is_healthy = carry.is_sound & is_sound(last.value, last.is_skipped) & trees.all_finite(end.x)
    # A healthy run gets the limit 0, so its replay takes no step.
    replay = jax.lax.stop_gradient((captured, start, jnp.where(is_healthy, 0, steps)))
    status, reaches_last = jnp.int32(Status.MAX_STEPS), is_healthy
    if start.is_done is not None:
        # The last point has not been asked yet.
        is_done = jnp.asarray(captured.step(end).following.is_done)
        status = jnp.where(is_done, np.int32(Status.CONVERGED), status)
        reaches_last &= end.k == steps
        if progress:
            tick(jnp.int32(steps))
    end = optax.tree.where(is_healthy, end, last_good(*replay))

    # The last record does not wait for the replay, which XLA drops if nothing else is asked for.
    k = jnp.arange(-(-steps // every), dtype=jnp.int32) * every
    records = jax.tree.map(functools.partial(_blank, k <= end.k), records)
    last = jax.tree.map(lambda leaf: _blank(reaches_last, leaf[None]), last)
    status = jnp.where(is_healthy, status, np.int32(Status.DIVERGED))
    return jnp.append(k, np.int32(steps)), end, _joined(records, last), status
