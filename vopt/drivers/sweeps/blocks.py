"""One compiled program that runs a block of points on each device."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vopt._core import checks
from vopt._core.types import PyTree
from vopt.drivers.objective import Static
from vopt.drivers.sweeps.grid import Grid, from_data, to_data

_NEEDS_A_VALUE = (
    checks.TracedArgumentError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_BLOCK_BYTES = 32 * 1024  # of the widest array in the innermost loop
_MAX_BLOCK_BYTES = 64 * 1024**2  # of the widest array anywhere
_MAX_BLOCK = 4096
_MIN_BLOCKS = 8  # fixed, not the number of cores, so that every machine cuts the same blocks


def _check_names(experiment: Any, grid: Grid) -> None:
    checks.function("experiment", experiment, "the grid's axes")
    signature = inspect.signature(experiment)
    try:
        signature.bind_partial(**grid.point)
        signature.bind(**grid.point)
    except TypeError as error:
        raise TypeError(
            f"The grid's axes {list(grid.axes)} do not fit experiment{signature}: {error}. "
            "Name each axis after an argument, and give the other arguments defaults."
        ) from None


def _needs_a_value(experiment: Any, grid: Grid, name: str) -> bool:
    rows = jax.tree.map(lambda rows: rows[0], grid.take(np.arange(1)))
    first = jax.tree.map(from_data, rows, grid.point)
    try:
        jax.eval_shape(lambda value: experiment(**{**first, name: value}), grid.point[name])
    except _NEEDS_A_VALUE:
        return True
    return False


@functools.partial(jax.jit, static_argnums=0)
def _one_run(experiment: Static, point: dict[str, PyTree]) -> PyTree:
    return experiment.value(**point)


def trace(experiment: Any, grid: Grid) -> Any:
    """One run, traced but not compiled."""
    _check_names(experiment, grid)
    try:
        return _one_run.trace(Static(experiment), grid.point)
    except _NEEDS_A_VALUE as error:
        names = [name for name in grid.axes if _needs_a_value(experiment, grid, name)]
        listed = " and ".join(map(repr, names)) or "something that it computes"
        raise TypeError(
            f"The experiment needs a concrete value of {listed}, but a sweep traces its axes. "
            "Take it out of the grid and loop over it in Python, "
            f"with one sweep for each value. The cause: {str(error).splitlines()[0]}"
        ) from error


def bytes_of(array: Any) -> int:
    return math.prod(array.shape) * getattr(array.dtype, "itemsize", 0)


def _widths(jaxpr: Jaxpr, repeats: float) -> list[tuple[float, int]]:
    """For each operation: how often it runs, and the bytes that it writes."""
    found = []
    for eqn in jaxpr.eqns:
        inner = list(jaxprs_in_params(eqn.params))
        trips = {"scan": eqn.params.get("length"), "while": 10}.get(eqn.primitive.name, 1)
        for body in inner:
            found += _widths(body, repeats * (trips or 0))
        sizes = [bytes_of(var.aval) for var in eqn.outvars if hasattr(var.aval, "shape")]
        found += [(0 if inner else repeats, size) for size in sizes]
    return found


@functools.lru_cache(maxsize=64)  # reading the program takes longer than a small sweep
def block_size(program: Any, runs: int) -> int:
    """As many runs as keep the arrays of the busiest loop in cache, from shapes alone."""
    widths = _widths(program.jaxpr, 1)
    traffic = sum(repeats * size for repeats, size in widths)
    typical = sum(repeats * size**2 for repeats, size in widths) / traffic if traffic else 1
    widest = max([1, *(size for _, size in widths), *map(bytes_of, program.in_avals)])
    most = min(_BLOCK_BYTES / typical, _MAX_BLOCK_BYTES / widest, _MAX_BLOCK, runs / _MIN_BLOCKS)
    return 2 ** int(math.log2(max(most, 1)))


class Program(NamedTuple):
    """Maps `devices` blocks of grid indices to the leaves of their results."""

    call: Callable[[np.ndarray], list[np.ndarray]]
    devices: int


@functools.lru_cache(maxsize=64)
def _sharded(experiment: Static, structure: Any, point: tuple[Any, ...], mesh: Mesh) -> Any:
    def one(data: list[jax.Array]) -> list[jax.Array]:
        values = structure.unflatten(map(from_data, data, point))
        return [to_data(leaf) for leaf in jax.tree.leaves(_one_run(experiment, values))]

    split = PartitionSpec("runs")
    block = jax.shard_map(
        jax.vmap(one), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    # Across processes every one gets the whole result, so the program ends by gathering it.
    whole = PartitionSpec() if jax.process_count() > 1 else split
    return jax.jit(block, out_shardings=NamedSharding(mesh, whole))


def build(experiment: Any, grid: Grid, block: int) -> Program:
    mesh = Mesh(np.array(jax.devices()), ("runs",))
    sharding = NamedSharding(mesh, PartitionSpec("runs"))
    point, structure = jax.tree.flatten(grid.point)
    shapes = [
        jax.ShapeDtypeStruct((mesh.size * block, *leaf.shape[1:]), leaf.dtype, sharding=sharding)
        for leaf in jax.tree.leaves(grid.axes)
    ]
    compiled = _sharded(Static(experiment), structure, tuple(point), mesh).lower(shapes).compile()
    x64 = jax.enable_x64.value

    def place(rows: np.ndarray) -> Any:
        if jax.process_count() == 1:
            return rows
        return jax.make_array_from_callback(rows.shape, sharding, rows.__getitem__)

    def call(indices: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(x64):  # the caller's setting does not reach other threads
            rows = jax.tree.leaves(grid.take(indices.ravel()))
            leaves = [np.asarray(leaf) for leaf in compiled(list(map(place, rows)))]
        return [leaf.reshape(*indices.shape, *leaf.shape[1:]) for leaf in leaves]

    return Program(call, mesh.size)
