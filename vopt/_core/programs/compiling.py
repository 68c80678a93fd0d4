"""Compiled functions of programs, which are kept and found again by the code of those programs.

Equal code gives equal values, but not equal derivatives: a `custom_jvp` or `custom_vjp` rule is
Python, which no key can see. So nothing that is kept is ever differentiated through such a rule.
The derivative is traced from the program at hand, and what is kept is keyed on that trace.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeAlias, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from vopt._core import checks, trees
from vopt._core.programs.capturing import Program, capture, types_of
from vopt._core.programs.operations import OWN_FUNCTIONS
from vopt._core.programs.primitives import Trait
from vopt._core.types import PyTree

# How many programs each compiled function keeps. One takes some MB, and up to hundreds of
# memory maps, of which Linux allows a process 65,530.
KEPT_PROGRAMS = 32
_COMPILERS = 2  # threads; any more take time from the longest program, which all have to wait for
_compilers = contextvars.ContextVar[ThreadPoolExecutor | None]("compilers", default=None)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Flat: TypeAlias = Callable[..., PyTree]  # a function of arrays
_Arrays: TypeAlias = Sequence[jax.Array]


def of_moving(
    function: _Flat, primals: _Arrays, tangents: _Arrays
) -> tuple[Callable[[_Arrays], PyTree], _Arrays, _Arrays]:
    """For a rule with symbolic zeros: the function of the moving inputs, those, and their moves."""
    moving = [i for i, move in enumerate(tangents) if not isinstance(move, SymbolicZero)]

    def partial(inputs: _Arrays) -> PyTree:
        moved = dict(zip(moving, inputs, strict=True))
        return function(*(moved.get(i, fixed) for i, fixed in enumerate(primals)))

    return partial, [primals[i] for i in moving], [tangents[i] for i in moving]


def _has_rules(args: PyTree) -> bool:
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Program))
    return any(node.code.has(Trait.RULE) for node in nodes if isinstance(node, Program))


def _differentiated_afresh(kept: _Flat, fresh: _Flat) -> _Flat:
    """The function with the values of the kept version, and the derivatives of the fresh one."""

    def jvp(primals: _Arrays, tangents: _Arrays) -> tuple[PyTree, PyTree]:
        function, x, dx = of_moving(fresh, primals, tangents)
        if checks.is_traced(primals):  # this derivative may be differentiated in its turn
            return jax.jvp(function, (x,), (dx,))
        return _run(capture(lambda dx: jax.jvp(function, (x,), (dx,)), dx), dx)

    call = jax.custom_jvp(lambda *leaves: kept(*leaves))
    call.defjvp(jvp, symbolic_zeros=True)
    return call


def compiled_runner(
    function: Callable[_Arguments, _Result], *, is_final: bool = False
) -> Callable[_Arguments, _Result]:
    """`compiled`, for a function that runs the programs in its arguments and differentiates none.

    It is not even traced again for equal code. `is_final` says that no caller differentiates it.
    """
    name = f"{function.__module__}.{function.__name__}"

    def build(structure: PyTreeDef, static: tuple[tuple[str, Hashable], ...]) -> Wrapped:
        def flat(*leaves: jax.Array) -> _Result:
            return function(*structure.unflatten(leaves), **dict(static))  # type: ignore[arg-type]

        flat.__name__ = name
        return jax.jit(flat)

    kept = functools.lru_cache(KEPT_PROGRAMS)(build)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(static.items())
        if not is_final and _has_rules(args) and checks.is_out_of_reach(leaves):
            return _differentiated_afresh(kept(*key), build(*key))(*trees.for_a_rule(leaves))
        if pool := _compilers.get():  # which the calls inside this one must not see
            lowered = contextvars.Context().run(kept(*key).lower, *leaves)
            with contextlib.suppress(RuntimeError):  # Python starts no thread while it exits
                pool.submit(lowered.compile)
        return kept(*key)(*leaves)

    OWN_FUNCTIONS[name] = call
    return call


def compile_ahead(function: Callable[[], object]) -> None:
    """Compile, side by side, each `compiled_runner` that the function calls. Nothing is run.

    XLA gives a small loop to one core. The programs stay in JAX's caches, where a later call finds
    them if its arguments are of the same types and on no chosen device.
    """
    with ThreadPoolExecutor(_COMPILERS) as pool:
        context = contextvars.copy_context()
        context.run(_compilers.set, pool)
        context.run(jax.eval_shape, function)


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`jax.jit` for a function that takes programs, with a bound on how many it keeps.

    Keyword arguments are static.
    """
    run = compiled_runner(function)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        if _has_rules(args):
            return evaluate(capture(functools.partial(function, **static), *args), *args)
        return run(*args, **static)

    return call


@compiled_runner
def evaluate(program: Program, *args: PyTree) -> PyTree:
    return program(*args)


@functools.partial(compiled_runner, is_final=True)
def _run(derivative: Program, moves: _Arrays) -> tuple[PyTree, PyTree]:
    return derivative(moves)


def staged(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.jit(function)`, but equal code from another call of `staged` is not traced again.

    The function is read once for each type of argument, so the result must not outlive the user's
    call.
    """
    programs: dict[Hashable, Program] = {}

    def call(*args: PyTree) -> PyTree:
        types = types_of(args)
        if types not in programs:
            programs[types] = capture(function, *args)
        return evaluate(programs[types], *args)

    return call
