"""A grid of named axes, held on the host, and its results as columns."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, passengers, trees
from vopt._core.types import PyTree
from vopt.drivers.host import to_data
from vopt.drivers.sweeps.choices import Choices, are_meant, choices

_LONGEST_RANGE = 10**8  # it is laid out in memory


def is_array(node: object) -> bool:
    """Whether a part of an axis is one array. A tuple of lists is several, which vary together."""
    is_numbers = functools.partial(trees.is_numbers, loosely=True)
    return is_numbers(node) and not (isinstance(node, tuple) and any(map(is_numbers, node)))


def _check_range(name: str, numbers: object) -> None:
    # Slicing a range is free, and its `len` may overflow.
    if isinstance(numbers, range) and numbers[_LONGEST_RANGE:]:
        raise ValueError(
            f"Axis {name!r} is {numbers}, and a range may have at most {_LONGEST_RANGE:,} values. "
            "Sweep fewer, or loop over several sweeps in Python."
        )


def _too_large(name: str, number: object, dtype: np.dtype) -> ValueError:
    remedy = "Write it as a float" if dtype.kind in "iu" else "Rescale it"
    if not jax.enable_x64.value:
        remedy += ", or call jax.config.update('jax_enable_x64', True)"
    return ValueError(f"Axis {name!r} holds {number}, which does not fit {dtype}. {remedy}.")


def _narrowed(name: str, array: np.ndarray) -> np.ndarray:
    """The array in the dtype that JAX gives it, which must hold every value."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype:
        return array
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype)
    lost = narrow != array if dtype.kind in "iu" else np.isfinite(array) & ~np.isfinite(narrow)
    if lost.any():
        raise _too_large(name, array[lost][0], dtype)
    return narrow


def _as_array(name: str, leaf: Any) -> Any:
    if checks.is_traced(leaf):
        raise TypeError(f"Axis {name!r} is traced. Call sweep from Python; under jit use jax.vmap.")
    if isinstance(leaf, jax.Array):
        return leaf
    entries, limits = jax.tree.leaves(leaf), np.iinfo(jnp.result_type(int))
    for entry in entries:
        _check_range(name, entry)
    if not any(isinstance(entry, float) for entry in entries):
        for entry in entries:
            for number in (*entry[:1], *entry[-1:]) if isinstance(entry, range) else (entry,):
                if isinstance(number, int) and not limits.min <= number <= limits.max:
                    raise _too_large(name, number, limits.dtype)
    try:
        if isinstance(leaf, list | tuple) and any(isinstance(item, jax.Array) for item in leaf):
            return jnp.stack(leaf)
        array = (
            np.arange(leaf.start, leaf.stop, leaf.step)
            if isinstance(leaf, range)
            else np.asarray(leaf)
        )
        jax.typeof(array)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Axis {name!r} must be an array, a list of numbers or a pytree of arrays, but holds "
            f"{leaf!r:.60}. Wrap anything else in vopt.choices."
        ) from error
    return _narrowed(name, array)


def _as_arrays(name: str, axis: PyTree) -> PyTree:
    tree = jax.tree.map(lambda leaf: _as_array(name, leaf), axis, is_leaf=is_array)
    leaves = jax.tree.leaves(tree)
    if any(leaf.ndim == 0 for leaf in leaves):
        raise ValueError(f"Axis {name!r} holds a single number. Put it in a list, or in an array.")
    lengths = sorted({len(leaf) for leaf in leaves})
    if len(lengths) > 1:
        raise ValueError(
            f"The arrays of axis {name!r} vary together, but have the lengths {lengths}. "
            "Give them one length, or make each an axis of its own."
        )
    if not any(lengths):
        raise ValueError(f"Axis {name!r} is empty. Give it at least one value, or leave it out.")
    return tree


def _as_axis(name: str, axis: PyTree) -> PyTree | Choices:
    if isinstance(axis, Choices):
        return axis
    return choices(axis) if are_meant(axis) else _as_arrays(name, axis)


@dataclasses.dataclass(frozen=True)
class Grid:
    axes: dict[str, PyTree | Choices]  # NumPy arrays, with keys as their data
    point: dict[str, PyTree]  # the shapes and dtypes of one point, along the axes that are traced

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(jax.tree.leaves(axis)[0]) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def choices(self) -> dict[str, Choices]:
        return {name: axis for name, axis in self.axes.items() if isinstance(axis, Choices)}

    @property
    def traced(self) -> "Grid":
        return Grid({name: self.axes[name] for name in self.point}, self.point)

    def take(self, indices: np.ndarray) -> dict[str, PyTree]:
        """The points at these places of the flattened grid, with labels for choices."""

        def rows(place: np.ndarray, leaf: np.ndarray | Choices) -> np.ndarray:
            if not isinstance(leaf, Choices):
                return leaf[place]
            is_plain = {type(label) for label in leaf.labels} in ({str}, {int}, {float})
            return (np.array(leaf.labels) if is_plain else np.fromiter(leaf.labels, object))[place]

        places = np.unravel_index(indices, (1, *self.shape))[1:]
        return {
            name: jax.tree.map(functools.partial(rows, place), axis)
            for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }


def read(grid: Mapping[str, PyTree]) -> Grid:
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(f"grid must be a dict of axes, like {{'h': [0.1, 0.2]}}, not {grid!r:.60}.")
    if not grid:
        raise ValueError("grid has no axis. Give it at least one, like {'h': [0.1, 0.2]}.")
    axes, point = {name: _as_axis(name, axis) for name, axis in grid.items()}, {}
    for name, axis in axes.items():
        if not isinstance(axis, Choices):
            point[name] = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), axis)
            axes[name] = jax.tree.map(lambda leaf: np.asarray(to_data(leaf)), axis)
    return Grid(axes, point)


def warn_of_lists_of_arrays(grid: Mapping[str, PyTree]) -> None:
    """A list whose items all have one shape may have been meant as a list of points."""

    def shapes(item: PyTree) -> Hashable:
        arrays, structure = jax.tree.flatten(item, is_leaf=is_array)
        return structure, *((len(x),) if isinstance(x, range) else np.shape(x) for x in arrays)

    for name, axis in grid.items():
        for node in jax.tree.leaves(axis, is_leaf=lambda node: isinstance(node, list)):
            is_tree = isinstance(node, list) and not is_array(node) and not are_meant(axis)
            if is_tree and len(set(map(shapes, node))) == 1:
                warnings.warn(
                    f"Axis {name!r} is a list of arrays, which is read as a pytree: run i gets "
                    "entry i of each array. For one array in each run, stack them, as "
                    "np.stack(arrays) does. For arrays that vary together, pass a tuple.",
                    stacklevel=3,
                )


def named_leaves(tree: PyTree, root: str = "") -> list[tuple[str, Any]]:
    """Each leaf with its path, written as root.field.0."""
    return [
        (".".join(filter(None, [root, jax.tree_util.keystr(path, simple=True, separator=".")])), x)
        for path, x in jax.tree.leaves_with_path(tree)
    ]


def _split(name: str, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(rows.shape[1:]):
        yield name + "".join(f"[{i}]" for i in index), rows[:, *index]


def columns(grid: Mapping[str, PyTree], result: PyTree) -> dict[str, np.ndarray]:
    """A sweep as a table with one row for each run, which `pandas.DataFrame` takes as it is.

    The axes come first, and `choices` give their labels. A result's columns are named by their
    paths in its pytree, a bare array is named "result", and each entry of a vector has a column,
    as in "x[0]".

    Args:
        grid: The grid that `sweep` was given.
        result: What it returned, or any pytree of arrays with the grid's leading axes.

    Examples:
        >>> import vopt
        >>> grid = {"n": [1, 2], "h": [0.5]}
        >>> vopt.columns(grid, vopt.sweep(lambda n, h: {"t": n * h}, grid))
        {'n': array([1, 2]), 'h': array([0.5, 0.5]), 't': array([0.5, 1. ])}
    """
    known = read(grid)
    results = named_leaves(passengers.without(result))
    for name, leaf in results:
        if np.shape(leaf)[: len(known.shape)] != known.shape:
            raise ValueError(
                f"result {name} has shape {np.shape(leaf)}, which does not start with the grid's "
                f"{known.shape}. Pass the grid that this result came from."
            )
    table: dict[str, np.ndarray] = {}
    for axis, tree in known.take(np.arange(known.size)).items():
        for name, rows in named_leaves(tree, axis):
            table.update(_split(name, rows))
    for name, leaf in results:
        data = np.asarray(to_data(leaf))
        rows = data.reshape(known.size, *data.shape[len(known.shape) :])
        for label, column in _split(name or "result", rows):
            table[f"result.{label}" if label in table else label] = column
    return table
