"""What both loops of `run` are made of: one update, one record, and the way back from a failure.

Neither loop looks for divergence at each step, which would cost a pass over memory. They keep a
checkpoint now and then, and a run that went wrong is replayed from there to its last good point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import tracing, trees
from vopt._core.tracing import Program
from vopt._core.types import Objective, Optimizer, PyTree, Scalar
from vopt.drivers import objective


class Position(NamedTuple):
    x: PyTree
    state: PyTree
    k: Scalar  # the updates so far


class Record(NamedTuple):
    value: jax.Array
    point: PyTree
    own: PyTree  # what the user's `record` returned


class Stepper(NamedTuple):
    """The user's functions as they are now. Each takes a `Position`."""

    step: Program  # gives the next position, and the value at this one
    value: Program  # gives the value alone
    describe: Program  # gives the rest of a record

    def record(self, position: Position, value: jax.Array | None = None) -> Record:
        return Record(self.value(position) if value is None else value, *self.describe(position))

    def record_shapes(self) -> Record:
        return Record(self.value.code.shapes, *self.describe.code.shapes)

    def recorded_step(self, position: Position) -> tuple[Position, Record]:
        """One update and the record before it, whose value comes with the gradient."""
        following, value = self.step(position)
        return following, self.record(position, value)


def capture(
    f: Objective,
    optimizer: Optimizer,
    record: Callable[[PyTree, PyTree], PyTree] | None,
    start: Position,
    *,
    points: bool,
    records_each_step: bool,
) -> Stepper:
    def step(position: Position) -> tuple[Position, jax.Array]:
        x, state, k = position
        value, grad = trees.value_and_grad(f, x)
        if records_each_step:  # once the value is known to come first, XLA updates x with no copy
            value, grad = jax.lax.optimization_barrier((value, grad))
        return Position(*objective.update(f, optimizer, x, state, value, grad), _next(k)), value

    def describe(position: Position) -> tuple[PyTree, PyTree]:
        own = None if record is None else record(position.x, position.state)
        return position.x if points else None, jax.tree.map(jnp.asarray, own)

    functions = step, lambda position: f(position.x), describe
    return Stepper(*(tracing.capture(function, start) for function in functions))


@jax.jit
def _next(k: Scalar) -> Scalar:
    return k + 1


_Search = tuple[Position, Position, Scalar]  # the last good position, the next, and the limit


@tracing.compiled
def last_good(stepper: Stepper, checkpoint: Position, limit: Scalar) -> Position:
    """The last position before x or f stops being finite, with fewer than `limit` updates."""

    def advance(search: _Search) -> _Search:
        last, candidate, limit = search
        following, value = stepper.step(candidate)
        good = trees.all_finite((candidate.x, value))
        return optax.tree.where(good, candidate, last), following, jnp.where(good, limit, 0)

    start = checkpoint, checkpoint, limit
    return jax.lax.while_loop(lambda search: search[1].k < search[2], advance, start)[0]
