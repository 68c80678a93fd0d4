"""Recognise, while tracing, equations that can be solved entry by entry.

The step of a Lagrangian with a diagonal mass is such a system. Knowing so before it runs leaves
no matrix and no loop in the compiled program. The test errs on one side only: what it does not
recognise goes to Newton's method, which is slower and gives the same answer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from vopt._core.types import PyTree

# A value is of one of these kinds, or of kind i ≥ 0: its n-th entry is an affine function of the
# n-th entry of the unknown's leaf i, and of no other.
_CONSTANT, _TANGLED = -1, -2

_LINEAR = {
    *("add", "add_any", "sub", "neg", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reduce_sum", "reshape", "squeeze", "reshard", "sharding_constraint"),
}


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)


def _keeps_entries(eqn: JaxprEqn, varying: Sequence[int]) -> bool:
    """Whether the operation is affine, entry by entry, in the operands at these places."""
    name, result = eqn.primitive.name, eqn.outvars[0]
    if name in _LINEAR:
        affine = eqn.params.get("dimensions") is None or name == "squeeze"  # else it transposes
    elif name == "dot_general":
        affine = len(varying) == 1 and _size(eqn.invars[1 - varying[0]]) == 1
    elif name == "integer_pow":
        affine = eqn.params["y"] == 1
    else:
        affine = (name == "mul" and len(varying) == 1) or (name == "div" and varying == [0])
    return (
        affine
        and jnp.issubdtype(result.aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        and all(_size(eqn.invars[place]) == _size(result) for place in varying)
    )


def _result_kinds(eqn: JaxprEqn, kinds: Sequence[int]) -> list[int]:
    varying = [place for place, kind in enumerate(kinds) if kind != _CONSTANT]
    if not varying:
        return [_CONSTANT] * len(eqn.outvars)
    if eqn.primitive.name == "jit":
        return _output_kinds(eqn.params["jaxpr"], kinds)
    sources = {kinds[place] for place in varying}
    if len(sources) == len(eqn.outvars) == 1 and _keeps_entries(eqn, varying):
        return list(sources)
    return [_TANGLED] * len(eqn.outvars)


def _output_kinds(jaxpr: Jaxpr, kinds: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, kinds, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [_CONSTANT if isinstance(a, Literal) else known.get(a, _CONSTANT) for a in atoms]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _result_kinds(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def is_entrywise(equations: Callable[[PyTree], PyTree], unknown: PyTree) -> bool:
    """Whether equations(z) = c + d·z entry by entry, with c and d that do not depend on z."""
    jaxpr = jax.make_jaxpr(equations)(unknown)
    kinds = _output_kinds(jaxpr, range(len(jaxpr.invars)))
    return all(kind in (leaf, _CONSTANT) for leaf, kind in enumerate(kinds))
