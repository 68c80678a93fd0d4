"""What both loops of `run` are made of: one update, one record, and the way back from a failure.

Neither loop looks for divergence at each step, which would cost a pass over memory. A run that has
gone wrong is replayed, with that check, up to its last good point.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax

from vopt._core import passengers, programs, protocols, trees
from vopt._core.programs import Program
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt.drivers import updates
from vopt.drivers.long_loop import in_any_run
from vopt.drivers.objective import Loss, traceable
from vopt.drivers.runs.batches import Batch, Chunk

Until: TypeAlias = Callable[[PyTree, jax.Array, PyTree], jax.typing.ArrayLike]
Recorder: TypeAlias = Callable[[PyTree, PyTree], PyTree]


class Position(NamedTuple):
    x: PyTree
    state: PyTree
    model_state: PyTree
    k: Scalar  # the updates so far
    is_done: Scalar | None  # whether `until` has held here, or None if there is no `until`

    def is_open(self, condition: jax.Array) -> jax.Array:
        return condition if self.is_done is None else condition & ~self.is_done


class Record(NamedTuple):
    value: jax.Array  # of f, which has to be finite unless the optimiser skips this update
    is_skipped: jax.Array | None  # None for an optimiser that never skips
    penalty: jax.Array | None
    aux: PyTree
    point: PyTree
    own: PyTree  # what the user's `record` returned


def is_sound(value: jax.Array, is_skipped: jax.Array | None) -> jax.Array:
    """For NumPy's arrays as for JAX's."""
    is_finite = value.__array_namespace__().isfinite(value)
    return is_finite if is_skipped is None else is_finite | is_skipped


class Step(NamedTuple):
    following: Position
    is_sound: jax.Array  # of the value before the update
    record: Record | None  # likewise before it, if every step is recorded


class CapturedPlan(NamedTuple):
    """The user's functions as they are now, and the batches from the host that they may need."""

    to_step: Program
    to_record: Program | None  # None if the loop takes all its records from its steps
    chunk: Chunk | None

    def step(self, position: Position) -> Step:
        return programs.evaluate(self.to_step, position, self.chunk)

    def record(self, position: Position) -> Record:
        if self.to_record:
            return self.to_record(position, self.chunk)
        return cast(Record, self.step(position).record)

    def record_shapes(self) -> Record:
        return self.to_record.code.shapes if self.to_record else self.to_step.code.shapes.record


@jax.jit
def _next(k: Scalar) -> Scalar:
    return k + 1  # under `jit` the 1 stays a constant, and does not become an argument


@jax.jit
def _value_first(value: jax.Array, grad: PyTree) -> tuple[jax.Array, PyTree]:
    """Once the value has to come first, XLA updates x with no copy."""

    # JAX cannot transpose a barrier that holds a constant, as the gradient of a linear f is. So
    # each leaf depends on the value, in a branch that XLA drops.
    def tied(leaf: jax.Array) -> jax.Array:
        return jax.lax.select(True, leaf, jnp.full_like(leaf, value.astype(leaf.dtype)))

    return jax.lax.optimization_barrier((value, jax.tree.map(tied, grad)))


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `run` that decide what happens at a position."""

    loss: Loss
    optimizer: Optimizer
    model_state: PyTree  # as it was given, with the leaves that ride along
    batch: Batch | None
    until: Until | None
    recorder: Recorder | None
    points: bool
    reported: bool
    every: int

    def capture(self, start: Position, chunk: Chunk | None = None) -> CapturedPlan:
        step = programs.capture(self._step, start, chunk)
        record = programs.capture(self._record, start, chunk) if self.every > 1 else None
        return CapturedPlan(step, record, chunk)

    def _inputs(self, position: Position, chunk: Chunk | None) -> list[PyTree]:
        """What f takes between x and its `args`."""
        inputs, batch = [], self.batch if chunk is None else chunk.batch
        if self.model_state is not None:
            inputs.append(trees.unmask(position.model_state, self.model_state))
        return inputs if batch is None else [*inputs, batch(position.k)]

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
        self,
        position: Position,
        chunk: Chunk | None,
        known: tuple[jax.Array, jax.Array | None, PyTree] | None = None,
    ) -> Record:
        """`known` is the value, `is_skipped` and aux at the parameters, if a step has them."""
        loss, x, state = self.loss, position.x, position.state
        point, penalty, own, is_skipped = x, None, None, None
        if known is None or self.reported:
            inputs = self._inputs(position, chunk)
            if protocols.skips_bad_gradients(state):
                is_skipped = ~trees.all_finite(loss.value_and_grad(x, *inputs)[1])
            if self.reported:
                point = protocols.reported_point(state, x)
                penalty = updates.penalty(
                    lambda x: loss.value(x, *inputs), self.optimizer, x, state
                )
            known = loss.value(point, *inputs), is_skipped, loss.aux(point, *inputs)
        if self.recorder is not None:
            own = passengers.arrays("record's result", self.recorder(loss.whole(x), state))
        value, is_skipped, aux = known
        aux = aux if self.model_state is None else aux[1]
        return Record(value, is_skipped, penalty, aux, point if self.points else None, own)

    def _step(self, position: Position, chunk: Chunk | None) -> Step:
        loss, (x, state, model_state, k, is_done) = self.loss, position
        inputs, record = self._inputs(position, chunk), None
        value, grad, aux = loss.value_grad_and_aux(x, *inputs)
        is_skipped = ~trees.all_finite(grad) if protocols.skips_bad_gradients(state) else None
        if self.every == 1:
            if not self.reported:
                value, grad = _value_first(value, grad)
            record = self._record(position, chunk, (value, is_skipped, aux))
        if self.model_state is not None:
            model_state = trees.cast_like(aux[0], model_state)
            if is_skipped is not None:
                model_state = optax.tree.where(is_skipped, position.model_state, model_state)
        moved = updates.update(
            lambda x: loss.value(x, *inputs), self.optimizer, x, state, value, grad
        )
        following = Position(*moved, model_state, _next(k), is_done)
        if self.until is not None:
            stops = self._stops(self.until, x, value, grad)
            following = optax.tree.where(stops, position, following)._replace(is_done=stops)
        return Step(following, is_sound(value, is_skipped), record)


_Replay: TypeAlias = tuple[Position, Position, jax.Array]  # the last good, the next, and "go on"


@programs.compiled_runner
def last_good(captured: CapturedPlan, start: Position, limit: Scalar) -> Position:
    """The last position before x or f stops being finite, with fewer than `limit` updates."""

    def advance(replay: _Replay) -> _Replay:
        last, candidate, goes_on = replay
        following, sound, _ = captured.step(candidate)
        good = goes_on & sound & trees.all_finite(candidate.x)
        goes_on = following.is_open(good & (following.k < limit))
        return optax.tree.where(good, candidate, last), following, goes_on

    first = start, start, jnp.asarray(start.k < limit)
    return jax.lax.while_loop(lambda replay: in_any_run(replay[2]), advance, first)[0]
