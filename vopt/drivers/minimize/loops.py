"""The loops of a search, which run from Python where they can, and otherwise in one program.

From Python the parts are compiled side by side, and Ctrl-C is heard between legs.
A loop goes on while the status of its carry is RUNNING. Any other status says why it has ended.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import programs, trees
from vopt._core.types import PyTree, Scalar
from vopt.drivers.long_loop import in_legs

RUNNING, ENDED = np.int32(-1), np.int32(0)
_NO_LIMIT = 2**31 - 1  # of evaluations


class _HasStatus(Protocol):
    @property
    def status(self) -> jax.Array: ...

    @property
    def evaluations(self) -> jax.Array: ...


Carry = TypeVar("Carry", bound=_HasStatus)
# No derivative enters a search, so its parts are compiled without their rules.
compiled = functools.partial(programs.compiled_runner, is_final=True)


def first_that_holds(*cases: tuple[jax.Array | bool, Scalar], otherwise: Scalar) -> jax.Array:
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, status, otherwise)
    return otherwise


def until(limit: Scalar, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """One leg of a loop, which pauses when the count of evaluations has reached the limit."""
    return jax.lax.while_loop(
        lambda carry: (carry.status == RUNNING) & (carry.evaluations < limit), step, carry
    )


class InOneProgram:
    def repeat(self, body: Callable[..., Carry], carry: Carry, *fixed: PyTree) -> Carry:
        """A loop around others, as body(*fixed, carry).

        It runs once as a rule, so work that XLA moved ahead of it would only take up memory.
        """
        return until(_NO_LIMIT, lambda carry: body(*trees.once((*fixed, carry))), carry)

    def finish(self, leg: Callable[..., Carry], carry: Carry, *fixed: PyTree) -> Carry:
        """A loop that evaluates f, as leg(*fixed, carry, limit)."""
        return leg(*fixed, carry, np.int32(_NO_LIMIT))


class Rehearsal(InOneProgram):
    """Traces each part once, but for a leg that few searches need."""

    def __init__(self, seldom: Callable[..., object]) -> None:
        self.seldom = seldom

    def finish(self, leg: Callable[..., Carry], carry: Carry, *fixed: PyTree) -> Carry:
        return carry if leg is self.seldom else super().finish(leg, carry, *fixed)


class FromPython(InOneProgram):
    def __init__(self, count: Callable[[int], object]) -> None:
        self.count = count  # is told the evaluations of each leg

    def repeat(self, body: Callable[..., Carry], carry: Carry, *fixed: PyTree) -> Carry:
        while int(carry.status) == RUNNING:
            carry = body(*fixed, carry)
        return carry

    def finish(self, leg: Callable[..., Carry], carry: Carry, *fixed: PyTree) -> Carry:
        def go_on(allowed: int) -> tuple[int, bool]:
            nonlocal carry
            before = int(carry.evaluations)
            carry = leg(*fixed, carry, np.int32(min(before + allowed, _NO_LIMIT)))
            return int(carry.evaluations) - before, int(carry.status) != RUNNING

        if int(carry.status) == RUNNING:
            in_legs(go_on, self.count)
        return carry
