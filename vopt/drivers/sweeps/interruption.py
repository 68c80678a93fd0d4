"""Stopping a block that is under way.

XLA cannot be interrupted. So the long loops of a block are rewritten to pause a few times a second
and ask Python how many more trips to make. The answer 0 ends them.
"""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from vopt._core import jaxprs
from vopt._core.types import PyTree
from vopt.drivers.pacing import LONGEST_LEG, Pace

_SHORTEST_LOOP = 16  # a scan with fewer trips is not worth pausing in
# Once the loops around it make this many trips, one trip is short enough to leave a loop as it is.
_ENOUGH_TRIPS = 1024
_QUICK_BLOCK = 0.2  # seconds; after such a block the next one does not pause at all

_numbers = itertools.count()
_running: dict[int, tuple[threading.Event, Pace]] = {}


class Ticket(NamedTuple):
    number: jax.typing.ArrayLike  # by which Python knows the block
    first_leg: jax.typing.ArrayLike  # the trips that a loop makes before its first pause


class Watch:
    """Hands out a ticket for each block of a sweep."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop, self._was_quick = stop, False

    @contextlib.contextmanager
    def ticket(self) -> Iterator[Ticket]:
        number, began = next(_numbers) % 2**31, time.perf_counter()
        _running[number] = self._stop, Pace()
        try:
            yield Ticket(np.int32(number), np.int32(LONGEST_LEG if self._was_quick else 1))
        finally:
            del _running[number]
        self._was_quick = time.perf_counter() - began < _QUICK_BLOCK


def _next_leg(number: jax.Array, length: jax.Array) -> np.int32:
    stop, pace = _running[int(number)]
    return np.int32(0 if stop.is_set() else pace.after(int(length)))


class _Leg(NamedTuple):
    length: jax.Array  # 0 once the block is to stop
    left: jax.Array


def _paused(
    number: jax.typing.ArrayLike,
    leg: _Leg,
    goes_on: Callable[[PyTree], jax.Array],
    body: Callable[[PyTree], PyTree],
    carry: PyTree,
) -> tuple[_Leg, PyTree]:
    """A while loop that pauses whenever its leg is used up."""

    def ask(length: jax.Array) -> _Leg:
        answer = jax.pure_callback(_next_leg, jax.ShapeDtypeStruct((), jnp.int32), number, length)
        return _Leg(answer, answer)

    def one_leg(state: tuple[_Leg, PyTree]) -> tuple[_Leg, PyTree]:
        (length, left), carry = state
        left, carry = jax.lax.while_loop(
            lambda inner: (inner[0] > 0) & goes_on(inner[1]),
            lambda inner: (inner[0] - 1, body(inner[1])),
            (left, carry),
        )
        return jax.lax.cond(left > 0, lambda: _Leg(length, left), lambda: ask(length)), carry

    return jax.lax.while_loop(lambda s: (s[0].length > 0) & goes_on(s[1]), one_leg, (leg, carry))


def _has_long_scan(jaxpr: jaxprs.Traced) -> bool:
    return any(map(_is_long, jaxpr.eqns))


def _is_long(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "scan" and eqn.params["length"] >= _SHORTEST_LOOP:
        return True
    return eqn.primitive.name in ("scan", "jit") and _has_long_scan(eqn.params["jaxpr"])


def _has_more_axes(outer: Var | Literal, inner: Var | Literal) -> bool:
    return jaxprs.type_of(outer).ndim > jaxprs.type_of(inner).ndim


class _Rewriter:
    """Evaluates a jaxpr that lies inside scans of `trips` trips in all."""

    def __init__(self, ticket: Ticket, trips: int = 1, leg: _Leg | None = None) -> None:
        self.ticket, self.trips, self.leg = ticket, trips, leg

    def __call__(self, eqn: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        name, is_outermost = eqn.primitive.name, self.leg is None
        if name == "jit" and (is_outermost or _is_long(eqn)):
            return jaxprs.interpret(eqn.params["jaxpr"], operands, self)
        if name == "while" and is_outermost:
            return self._while(eqn, operands)
        if name == "scan" and _is_long(eqn) and eqn.params["length"]:
            leg, results = self._scan(eqn, operands)
            self.leg = None if is_outermost else leg
            return results
        return jaxprs.bind(eqn, operands)

    def _present_leg(self) -> _Leg:
        first = jnp.asarray(self.ticket.first_leg)
        return self.leg or _Leg(first, first)

    def _while(self, eqn: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        of_test, of_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

        def test(carry: list[jax.Array]) -> jax.Array:  # under vmap it has an entry for each run
            return jnp.asarray(
                *jaxprs.interpret(eqn.params["cond_jaxpr"], [*operands[:of_test], *carry])
            )

        def body(carry: list[jax.Array]) -> list[jax.Array]:
            constants, active = operands[of_test : of_test + of_body], test(carry)
            following = jaxprs.interpret(eqn.params["body_jaxpr"], [*constants, *carry])
            if not active.ndim:
                return following
            return [
                jnp.where(jnp.expand_dims(active, range(active.ndim, jnp.ndim(new))), new, old)
                for new, old in zip(following, carry, strict=True)
            ]

        start = operands[of_test + of_body :]
        return _paused(
            self.ticket.number, self._present_leg(), lambda c: test(c).any(), body, start
        )[1]

    def _scan(self, eqn: JaxprEqn, operands: list[jax.Array]) -> tuple[_Leg, list[jax.Array]]:
        jaxpr, length = eqn.params["jaxpr"], eqn.params["length"]
        # What a scan slices or stacks has one axis more outside than in its body.
        sliced = sum(map(_has_more_axes, eqn.invars, jaxpr.invars))
        carried = len(eqn.outvars) - sum(map(_has_more_axes, eqn.outvars, jaxpr.outvars))
        fixed = len(operands) - carried - sliced
        constants, start, inputs = (
            operands[:fixed],
            operands[fixed : fixed + carried],
            operands[fixed + carried :],
        )
        outputs = [
            jnp.zeros(jaxprs.type_of(var).shape, jaxprs.type_of(var).dtype)
            for var in eqn.outvars[carried:]
        ]

        def trip(state: PyTree, rule: jaxprs.Rule = jaxprs.bind) -> PyTree:
            done, carry, outputs = state
            row = length - 1 - done if eqn.params["reverse"] else done
            where = {"axis": 0, "allow_negative_indices": False}
            rows = [jax.lax.dynamic_index_in_dim(x, row, keepdims=False, **where) for x in inputs]
            results = jaxprs.interpret(jaxpr, [*constants, *carry, *rows], rule)
            stored = zip(outputs, results[carried:], strict=True)
            return (
                done + 1,
                results[:carried],
                [jax.lax.dynamic_update_index_in_dim(x, new, row, **where) for x, new in stored],
            )

        def outer_trip(both: tuple[_Leg, PyTree]) -> tuple[_Leg, PyTree]:
            inner = _Rewriter(self.ticket, self.trips * length, both[0])
            state = trip(both[1], inner)
            return inner._present_leg(), state

        leg, state = self._present_leg(), (jnp.zeros((), jnp.int32), start, outputs)
        if self.trips * length < _ENOUGH_TRIPS and _has_long_scan(jaxpr):
            leg, state = jax.lax.while_loop(
                lambda s: (s[0].length > 0) & (s[1][0] < length), outer_trip, (leg, state)
            )
        else:
            leg, state = _paused(self.ticket.number, leg, lambda s: s[0] < length, trip, state)
        return leg, [*state[1], *state[2]]


def interruptible(
    function: Callable[..., list[jax.Array]], ticket: Ticket, *args: PyTree
) -> list[jax.Array]:
    """function(*args), whose loops end early if the ticket's sweep is stopped."""
    jaxpr = jax.make_jaxpr(function)(*args)
    return jaxprs.interpret(jaxpr, jax.tree.leaves(args), _Rewriter(ticket))
