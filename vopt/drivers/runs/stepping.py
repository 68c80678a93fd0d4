"""What both loops of `run` are made of: one update, one record, and the way back from a failure.

Neither loop looks for divergence at each step, which would cost a pass over memory. They keep a
checkpoint now and then, and a run that went wrong is replayed from there to its last good point.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from vopt._core import passengers, programs, trees
from vopt._core.programs import Program
from vopt._core.protocols import reported_point
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.drivers.objective import Loss, traceable

Batch: TypeAlias = Callable[[jax.Array], PyTree]
Until: TypeAlias = Callable[[PyTree, jax.Array, PyTree], jax.typing.ArrayLike]
Recorder: TypeAlias = Callable[[PyTree, PyTree], PyTree]


class Position(NamedTuple):
    x: PyTree
    state: PyTree
    k: Scalar  # the updates so far
    is_done: Scalar | None  # whether `until` has held here, or None if there is no `until`

    def is_open(self, condition: jax.Array) -> jax.Array:
        return condition if self.is_done is None else condition & ~self.is_done


class Record(NamedTuple):
    value: jax.Array  # of f; only this one has to be finite
    penalty: jax.Array | None
    aux: PyTree
    point: PyTree
    own: PyTree  # what the user's `record` returned


class Step(NamedTuple):
    following: Position
    value: jax.Array  # before the update
    record: Record | None  # likewise, if every step is recorded


class Stepper(NamedTuple):
    """The user's functions as they are now. Each takes a `Position`."""

    step: Program  # gives a `Step`
    recorder: Program | None  # gives a `Record`, unless the loop takes all from its steps

    def record(self, position: Position) -> Record:
        return self.recorder(position) if self.recorder else self.step(position).record

    def record_shapes(self) -> Record:
        return self.recorder.code.shapes if self.recorder else self.step.code.shapes.record


@jax.jit
def _next(k: Scalar) -> Scalar:
    return k + 1  # under `jit` the 1 stays a constant, and does not become an argument


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `run` that decide what happens at a position."""

    loss: Loss
    optimizer: Optimizer
    batch: Batch | None
    offset: Scalar
    until: Until | None
    recorder: Recorder | None
    points: bool
    reported: bool
    records_each_step: bool

    def _batch(self, position: Position) -> tuple[PyTree, ...]:
        if self.batch is None:
            return ()
        with traceable("batch(k)"):
            return (self.batch(jnp.asarray(self.offset + position.k)),)

    def _stops(self, until: Until, x: PyTree, value: jax.Array, grad: PyTree) -> jax.Array:
        with traceable("until(x, value, gradient)"):
            answer = until(self.loss.whole(x), value, grad)
        if answer is None or isinstance(answer, tuple | list | dict) or jnp.shape(answer):
            raise TypeError(
                f"until must return one truth value, but returns {answer!r:.60}. "
                "Reduce it, for example with jnp.all."
            )
        return jnp.asarray(answer, bool) & trees.all_finite((x, value))

    def _record(
        self, position: Position, batch: PyTree, known: tuple[jax.Array, PyTree] | None
    ) -> Record:
        """`known` is the value and aux at the parameters, if a gradient has brought them."""
        loss, x, state = self.loss, position.x, position.state
        point, penalty, own = x, None, None
        if self.reported:
            point, known = reported_point(state, x), None
            penalty = updates.penalty(lambda x: loss.value(x, *batch), self.optimizer, x, state)
        value, aux = known or (loss.value(point, *batch), loss.aux(point, *batch))
        if self.recorder is not None:
            own = passengers.arrays("record's result", self.recorder(loss.whole(x), state))
        return Record(value, penalty, aux, point if self.points else None, own)

    def record(self, position: Position) -> Record:
        return self._record(position, self._batch(position), None)

    def step(self, position: Position) -> Step:
        loss, x, batch, record = self.loss, position.x, self._batch(position), None
        value, grad, aux = loss.value_grad_and_aux(x, *batch)
        if self.records_each_step:
            if not self.reported:  # once the value comes first, XLA updates x with no copy
                value, grad = jax.lax.optimization_barrier((value, grad))
            record = self._record(position, batch, (value, aux))
        moved, state = updates.update(
            lambda x: loss.value(x, *batch), self.optimizer, x, position.state, value, grad
        )
        following = Position(moved, state, _next(position.k), position.is_done)
        if self.until is not None:
            stops = self._stops(self.until, x, value, grad)
            following = optax.tree.where(stops, position, following)._replace(is_done=stops)
        return Step(following, value, record)


_Search = tuple[Position, Position, Scalar]  # the last good position, the next, and the limit


@programs.compiled_runner
def last_good(step: Program, checkpoint: Position, limit: Scalar) -> Position:
    """The last position before x or f stops being finite, with fewer than `limit` updates."""

    def advance(search: _Search) -> _Search:
        last, candidate, limit = search
        following, value, _ = step(candidate)
        good = trees.all_finite((candidate.x, value))
        last = optax.tree.where(good, candidate, last)
        return last, following, jnp.where(following.is_open(good), limit, 0)

    start = checkpoint, checkpoint, limit
    return jax.lax.while_loop(lambda search: search[1].k < search[2], advance, start)[0]
