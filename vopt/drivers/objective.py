"""The user's problem as the drivers see it: a function of floating-point arrays alone."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, passengers, programs, trees
from vopt._core.programs import Program, derivatives
from vopt._core.types import Objective, PyTree


@contextlib.contextmanager
def traceable(call: str) -> Iterator[None]:
    """Say which of the user's functions JAX could not trace."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {call}. Write it with jax.numpy in place of math or NumPy, "
            "with jnp.where in place of `if`, and with jnp.asarray around an array that it "
            "indexes. Bind sizes and flags with functools.partial."
        ) from error


def _value_and_aux(output: PyTree, has_aux: bool) -> tuple[jax.Array, PyTree]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        found = f"{len(output)} things" if isinstance(output, tuple | list) else "one thing"
        raise TypeError(f"With has_aux=True, f must return (value, aux), but returns {found}.")
    value, aux = output if has_aux else (output, None)
    value = jnp.asarray(value) if isinstance(value, int | float) else value
    value = value.reshape(()) if getattr(value, "size", 0) == 1 else value
    remedy = "Reduce it to one number, for example with jnp.sum."
    if isinstance(output, tuple | list) and not has_aux:
        remedy = "To return (value, aux), pass has_aux=True."
    elif isinstance(value, jax.Array) and jnp.iscomplexobj(value):
        remedy = "If it is real in fact, as vdot(x, x) is, return its .real."
    checks.real_scalar_output("f", value, remedy)
    return trees.as_float(value), passengers.arrays("aux", aux)


def _unlabelled(leaf: PyTree) -> PyTree:
    """The numbers of a pandas Series or DataFrame, as an array."""
    if not hasattr(leaf, "to_numpy"):
        return leaf
    try:
        array = np.asarray(leaf.to_numpy())
        if array.dtype.kind in "iu":  # without x64, JAX would wrap those that need 64 bits
            fits = (array == array.astype(jax.dtypes.canonicalize_dtype(array.dtype))).all()
            return array if fits else array.astype(float)
        return array if array.dtype.kind in "bfc" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A {type(leaf).__name__} in args must hold numbers: {error}") from error


@contextlib.contextmanager
def _recalling_labels(args: PyTree) -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, IndexError) as error:
        if any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(args)):
            error.add_note("f gets pandas data as plain arrays. For columns, pass dict(frame).")
        raise


@programs.compiled
def _value_and_grad(f: Program, x: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
    return jax.value_and_grad(f, has_aux=True)(x, arrays)


class Loss:
    """f and its start, checked. It reads f once, so it must not outlive the user's call.

    Each method takes the unknowns, and then the batch if there is one.
    """

    def __init__(self, f: Objective, x0: PyTree, args: tuple[PyTree, ...], has_aux: bool) -> None:
        checks.function("f", f, "x")
        if not isinstance(args, tuple):
            raise TypeError(
                f"args must be a tuple, as in args=(data,), but got a {type(args).__name__}."
            )
        try:
            self.x0 = passengers.unknowns(x0)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"x0 must be an array, a list of numbers or a pytree of these: {error}"
            ) from error
        self._f, self._start, self.has_aux = f, x0, bool(has_aux)
        self._labelled, self._args = args, jax.tree.map(_unlabelled, args)
        self._programs: dict[tuple[int | None, programs.Types], Program] = {}
        self._may_be_one_way: dict[Program, bool] = {}

    def whole(self, x: PyTree) -> PyTree:
        """The unknowns as the user knows them, with the leaves that ride along."""
        return trees.unmask(x, self._start)

    def _program(self, part: int | None, x: PyTree, batch: PyTree) -> tuple[Program, PyTree]:
        """The program for f's value and aux, or for one part of that pair, and its arguments."""
        rest = (*batch, *self._args)
        inputs = x, passengers.without(rest)

        def call(x: PyTree, arrays: PyTree) -> PyTree:
            if part is not None:
                return self._program(None, x, batch)[0](x, arrays)[part]
            with traceable("f(x, *args)"), _recalling_labels(self._labelled):
                output = self._f(self.whole(x), *trees.unmask(arrays, rest))
            return _value_and_aux(output, self.has_aux)

        key = part, programs.types_of(inputs)
        if key not in self._programs:
            if part is not None:  # before its own trace begins, whose tracers would be kept
                self._program(None, x, batch)
            program = self._programs[key] = programs.capture(call, *inputs)
            self._may_be_one_way[program] = derivatives.may_be_one_way(program, *inputs)
        return self._programs[key], inputs

    def _part(self, part: int, x: PyTree, batch: PyTree) -> PyTree:
        program, inputs = self._program(None, x, batch)
        if not self._may_be_one_way[program]:
            return programs.evaluate(program, *inputs)[part]
        if not self.has_aux:
            return derivatives.in_both_modes(program, *inputs)[part]
        # Apart, since a mode that the value has may be one that aux lacks.
        return derivatives.in_both_modes(self._program(part, x, batch)[0], *inputs)

    def value(self, x: PyTree, *batch: PyTree) -> jax.Array:
        return self._part(0, x, batch)

    def aux(self, x: PyTree, *batch: PyTree) -> PyTree:
        return self._part(1, x, batch) if self.has_aux else None

    def value_and_grad(self, x: PyTree, *batch: PyTree) -> tuple[jax.Array, PyTree]:
        return trees.value_and_grad(lambda x: self.value(x, *batch), x)

    def value_grad_and_aux(self, x: PyTree, *batch: PyTree) -> tuple[jax.Array, PyTree, PyTree]:
        program, (_, arrays) = self._program(None, x, batch)
        if self._may_be_one_way[program]:
            return *self.value_and_grad(x, *batch), self.aux(x, *batch)
        (value, aux), grad = _value_and_grad(program, x, arrays)
        return value, optax.tree.conj(grad), aux
