"""Both modes of differentiation, for a function that JAX can differentiate in only one.

A `while_loop` has no reverse mode, and a `custom_vjp` no forward mode. Such a function gets its
Jacobian formed in the mode that works. A product with a matrix can be differentiated either way.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core.programs.capturing import Code, Program, capture
from vopt._core.programs.compiling import of_moving
from vopt._core.programs.primitives import Trait
from vopt._core.trees import as_pairs, for_a_rule, from_pairs
from vopt._core.types import PyTree

_Function = Callable[[PyTree], PyTree]
# What JAX and the libraries on top of it raise for a mode that they lack.
_REFUSALS = AssertionError, NotImplementedError, RuntimeError, TypeError, ValueError


def _is_inexact(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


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
        return capture(functools.partial(mode, function), x)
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
    jacobian, value = in_both_modes(working[0], x)

    def product(output: jax.Array, blocks: PyTree) -> jax.Array:
        pairs = zip(jax.tree.leaves(blocks), jax.tree.leaves(dx), strict=True)
        terms = (jnp.tensordot(b, d.astype(b.dtype), d.ndim, precision="highest") for b, d in pairs)
        return sum((term.astype(output.dtype) for term in terms), jnp.zeros_like(output))

    return value, jax.tree.map(product, value, jacobian)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(code: Code, *inputs: jax.Array) -> list[jax.Array]:
    """The inputs are the program's arguments, and then the values that it captured."""
    count = code.takes.num_leaves
    program = Program(list(inputs[count:]), code)
    return list(map(jnp.asarray, jax.tree.leaves(program(*code.takes.unflatten(inputs[:count])))))


def _call_jvp(code: Code, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> PyTree:
    function, x, dx = of_moving(functools.partial(_call.fun, code), primals, tangents)

    def of_pairs(pairs: PyTree) -> PyTree:
        return as_pairs(filter(_is_inexact, function(from_pairs(pairs))))

    values, slopes = (iter(from_pairs(y)) for y in _jvp(of_pairs, as_pairs(x), as_pairs(dx)))
    shapes = jax.tree.leaves(code.shapes)
    if all(map(_is_inexact, shapes)):
        return list(values), list(slopes)
    return [next(values) if _is_inexact(y) else y for y in _call(code, *primals)], [
        next(slopes) if _is_inexact(y) else np.zeros(y.shape, jax.dtypes.float0) for y in shapes
    ]


_call.defjvp(_call_jvp, symbolic_zeros=True)


def may_be_one_way(program: Program, x: PyTree, *args: PyTree) -> bool:
    """Whether the program, or a rule for its derivative in x, holds what may lack a mode."""
    if program.code.has(Trait.ONE_WAY) or not program.code.has(Trait.RULE):
        return program.code.has(Trait.ONE_WAY)
    derivative = _attempt(lambda f, x: jax.jvp(f, (x,), (x,)), lambda x: program(x, *args), x)
    return not isinstance(derivative, Program) or derivative.code.has(Trait.ONE_WAY)


def in_both_modes(program: Program, *args: PyTree) -> PyTree:
    """program(*args), which can be differentiated in both modes if it can in one."""
    given = for_a_rule([*program.code.takes.flatten_up_to(args), *program.captured])
    # A derivative rule may index its arguments with a tracer, which NumPy's arrays refuse.
    inputs = map(jnp.asarray, given)
    return program.code.gives.unflatten(_call(program.code, *inputs))
