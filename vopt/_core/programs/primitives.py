"""The table of what is known of JAX's primitives.

A trait is a fact that some reader of programs relies on. A primitive that is not listed has none,
so it is never taken for linear, positive or transparent, and is run as it stands.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.extend.core import Primitive


class Trait(enum.Flag):
    CALL = enum.auto()  # runs its one body on its operands
    CHOICE = enum.auto()  # its first operand picks one of its bodies, or one of the other operands
    LOOP = enum.auto()  # runs its bodies many times
    RULE = enum.auto()  # its derivative is Python code, which the jaxpr does not show
    CALLBACK = enum.auto()  # its value is Python code
    OPEN_ENDED = enum.auto()  # for some operands it may raise, or take any time
    ONE_WAY = enum.auto()  # it may have only one mode of differentiation
    LINEAR = enum.auto()  # in all operands together
    BILINEAR = enum.auto()  # in either operand, while the other is fixed
    COPY = enum.auto()  # gives the same numbers, perhaps in another dtype or on another device
    MOVE = enum.auto()  # only selects, repeats or rearranges entries
    REORDER = enum.auto()  # may change the order of the entries
    BITS = enum.auto()  # reads a float as bits, so the code round it is no formula of real numbers
    POLYNOMIAL = enum.auto()  # in its first operand, with the others for its coefficients
    POSITIVE = enum.auto()  # whatever the operand
    KEEPS_SIGN = enum.auto()  # positive if all operands are


_COPIES = "convert_element_type copy device_put reshard sharding_constraint"
_REORDERINGS = "concatenate rev slice stack transpose"
_MOVES = f"broadcast_in_dim reshape squeeze {_REORDERINGS}"
_TABLE = {
    Trait.CALL: "closed_call custom_jvp_call custom_vjp_call jit remat2",
    Trait.CHOICE: "cond select_n",
    Trait.LOOP: "scan while",
    Trait.RULE: "custom_jvp_call custom_vjp_call",
    Trait.CALLBACK: "io_callback pure_callback",
    Trait.OPEN_ENDED: "check io_callback pure_callback while",
    Trait.ONE_WAY: "custom_lin custom_vjp_call pure_callback while",
    Trait.LINEAR: f"add add_any conj imag neg real reduce_sum stop_gradient sub {_COPIES} {_MOVES}",
    Trait.BILINEAR: "dot_general mul",
    Trait.COPY: _COPIES,
    Trait.MOVE: _MOVES,
    Trait.REORDER: _REORDERINGS,
    Trait.BITS: "bitcast_convert_type",
    Trait.POLYNOMIAL: "polynomial",
    Trait.POSITIVE: "cosh exp exp2 logistic",
    Trait.KEEPS_SIGN: f"div max min mul rsqrt sqrt {_COPIES}",
}
# The primitives whose function in `jax.lax` goes by another name.
_FUNCTIONS = {"add_any": "add", "stop_gradient": "stop_gradient"}


def is_root(parameter: object) -> bool:
    """Whether this is JAX 0.12's `custom_root`, whose value is that of its one body."""
    kind = type(parameter)
    return kind.__module__.startswith("jax.") and kind.__name__ == "CustomRoot"


class Known(NamedTuple):
    traits: Trait
    function: Callable[..., object] | None  # the one in `jax.lax` that it stands for


@functools.cache
def known(primitive: Primitive) -> Known:
    name = primitive.name
    traits = (trait for trait, names in _TABLE.items() if name in names.split())
    is_in_lax = getattr(jax.lax, f"{name}_p", None) is primitive
    function = getattr(jax.lax, name if is_in_lax else _FUNCTIONS.get(name, ""), None)
    return Known(functools.reduce(Trait.__or__, traits, Trait(0)), function)
