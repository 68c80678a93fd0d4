"""Both modes of differentiation, for a function that JAX can differentiate in only one.

A `while_loop` has no reverse mode, and a `custom_vjp` no forward mode. Such a function gets its
Jacobian formed in the mode that works. A product with a matrix can be differentiated either way.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from vopt._core import tracing
from vopt._core.tracing import Code, Program
from vopt._core.types import PyTree

_Function = Callable[[PyTree], PyTree]
# What JAX and the libraries on top of it raise for a mode that they lack.
_REFUSALS = AssertionError, NotImplementedError, RuntimeError, TypeError, ValueError


def _is_inexact(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _as_pairs(leaves: list[jax.Array]) -> list[tuple[jax.Array, ...]]:
    return [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]


def _from_pairs(pairs: list[tuple[jax.Array, ...]]) -> list[jax.Array]:
    return [jax.lax.complex(*pair) if len(pair) == 2 else pair[0] for pair in pairs]


def _forward(function: _Function, x: PyTree) -> tuple[PyTree, PyTree]:
    """The Jacobian and the value, in forward mode."""
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)


def _reverse(function: _Function, x: PyTree) -> tuple[PyTree, PyTree]:
    """The same in reverse mode. A gradient needs no `vmap`, which not every rule allows."""
    value, pull_back = jax.vjp(function, x)
    leaves, structure = jax.tree.flatten(value)
    if len(leaves) == 1 and not leaves[0].shape:
        (gradient,) = pull_back(jax.tree.map(jnp.ones_like, value))
        return jax.tree.unflatten(structure, [gradient]), value
    return jax.jacrev(function)(x), value


def _attempt(mode: Callable[..., PyTree], function: _Function, x: PyTree) -> Program | Exception:
    try:
        return tracing.capture(functools.partial(mode, function), x)
    except _REFUSALS as refusal:
        return refusal


def _jvp(function: _Function, x: PyTree, dx: PyTree) -> tuple[PyTree, PyTree]:
    """`jax.jvp` of a function of real arrays, in a form that can be transposed."""
    modes = _attempt(_reverse, function, x), _attempt(_forward, function, x)
    working = [mode for mode in modes if isinstance(mode, Program)]
    refusals = [mode for mode in modes if isinstance(mode, Exception)]
    if not refusals:
        return jax.jvp(function, (x,), (dx,))
    if not working:
        raise TypeError(
            "JAX cannot differentiate f as often as this needs, in either mode. The derivative of "
            "a solution, and wwj with p above 2, need second derivatives. In Diffrax, pass "
            "adjoint=diffrax.ForwardMode() to diffeqsolve, or diffrax.DirectAdjoint() for many "
            f"unknowns. A callback needs a jax.custom_jvp. JAX said: {str(refusals[0])[:300]}"
        ) from refusals[0]
    jacobian, value = evaluate(working[0], x)

    def product(output: jax.Array, blocks: PyTree) -> jax.Array:
        pairs = zip(jax.tree.leaves(blocks), jax.tree.leaves(dx), strict=True)
        terms = (jnp.tensordot(block, d.astype(block.dtype), d.ndim) for block, d in pairs)
        return sum((term.astype(output.dtype) for term in terms), jnp.zeros_like(output))

    return value, jax.tree.map(product, value, jacobian)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(code: Code, inputs: list[jax.Array]) -> list[jax.Array]:
    """The inputs are the program's arguments, and then the values that it captured."""
    count = code.takes.num_leaves
    program = Program(inputs[count:], code)
    return jax.tree.leaves(program(*jax.tree.unflatten(code.takes, inputs[:count])))


def _call_jvp(
    code: Code, primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]
) -> PyTree:
    (inputs,), (moves,), shapes = primals, tangents, jax.tree.leaves(code.shapes)
    moving = [i for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)]

    def of_moving(pairs: PyTree) -> PyTree:
        moved = dict(zip(moving, _from_pairs(pairs), strict=True))
        outputs = _call.fun(code, [moved.get(i, fixed) for i, fixed in enumerate(inputs)])
        return _as_pairs(list(filter(_is_inexact, map(jnp.asarray, outputs))))

    x, dx = (_as_pairs([leaves[i] for i in moving]) for leaves in (inputs, moves))
    values, slopes = (iter(_from_pairs(pairs)) for pairs in _jvp(of_moving, x, dx))
    if all(map(_is_inexact, shapes)):
        return list(values), list(slopes)
    return [next(values) if _is_inexact(y) else y for y in _call(code, inputs)], [
        next(slopes) if _is_inexact(y) else np.zeros(y.shape, jax.dtypes.float0) for y in shapes
    ]


_call.defjvp(_call_jvp, symbolic_zeros=True)


def may_be_one_way(program: Program) -> bool:
    return program.code.has_hidden_rules or program.code.has_loop_or_callback


def evaluate(program: Program, *args: PyTree) -> PyTree:
    """program(*args), which can be differentiated in both modes if it can in one."""
    if not may_be_one_way(program):
        return tracing.evaluate(program, *args)
    # A derivative rule may index its arguments with a tracer, which NumPy's arrays refuse.
    inputs = map(jnp.asarray, [*program.code.takes.flatten_up_to(args), *program.captured])
    outputs = _call(program.code, list(inputs))
    return jax.tree.unflatten(program.code.gives, outputs)
