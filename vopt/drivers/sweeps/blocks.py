"""One compiled program that runs a block of points on each device."""

import functools
import inspect
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vopt._core import checks, jaxprs, passengers, tracing
from vopt._core.tracing import Code, Program
from vopt._core.types import PyTree
from vopt.drivers.host import Shaped, bytes_of, from_data, is_key, to_data
from vopt.drivers.sweeps.grid import Grid
from vopt.drivers.sweeps.interruption import Ticket, Watch, interruptible

_NEEDS_A_VALUE = (
    checks.TracedArgumentError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_BLOCK_BYTES = 32 * 1024  # of the widest array in the innermost loop
_MAX_BLOCK_BYTES = 64 * 1024**2  # of the widest array anywhere
_MAX_BLOCK = 4096
_WHILE_TRIPS = 10  # a guess
_MIN_BLOCKS = 8  # fixed, not the number of cores, so that every machine cuts the same blocks


def _check_names(experiment: Callable[..., PyTree], grid: Grid) -> None:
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


def _needs_a_value(experiment: Callable[..., PyTree], grid: Grid, name: str) -> bool:
    rows = jax.tree.map(lambda rows: rows[0], grid.take(np.arange(1)))
    first = jax.tree.map(from_data, rows, grid.point)
    try:
        jax.eval_shape(lambda value: experiment(**{**first, name: value}), grid.point[name])
    except _NEEDS_A_VALUE:
        return True
    return False


def capture(experiment: Callable[..., PyTree], grid: Grid) -> tuple[Program, PyTree]:
    """One run as a function of a point of the grid, and a result that holds its passengers."""
    _check_names(experiment, grid)
    results = []

    def one_run(point: dict[str, PyTree]) -> PyTree:
        results.append(experiment(**point))
        return passengers.without(results[0], flags=False)

    try:
        return tracing.capture(one_run, grid.point), results[0]
    except _NEEDS_A_VALUE as error:
        names = [name for name in grid.axes if _needs_a_value(experiment, grid, name)]
        listed = " and ".join(map(repr, names)) or "something that it computes"
        raise TypeError(
            f"The experiment needs a concrete value of {listed}, but a sweep traces its axes. "
            "Take it out of the grid and loop over it in Python, "
            f"with one sweep for each value. The cause: {str(error).splitlines()[0]}"
        ) from error


def _widths(eqns: Sequence[JaxprEqn], repeats: float) -> list[tuple[float, int]]:
    """For each operation: how often it runs, and the bytes that it writes."""
    found = []
    for eqn in eqns:
        inner = list(jaxprs.inner_jaxprs(eqn))
        trips = {"scan": eqn.params.get("length"), "while": _WHILE_TRIPS}.get(eqn.primitive.name, 1)
        for body in inner:
            found += _widths(body.eqns, repeats * (trips or 0))
        sizes = [bytes_of(var.aval) for var in eqn.outvars if hasattr(var.aval, "shape")]  # type: ignore[arg-type]
        found += [(0 if inner else repeats, size) for size in sizes]
    return found


@functools.lru_cache(tracing.KEPT_PROGRAMS)  # reading the code takes longer than a small sweep
def _most_runs(code: Code) -> float:
    widths = _widths(code.eqns, 1)
    traffic = sum(repeats * size for repeats, size in widths)
    typical = sum(repeats * size**2 for repeats, size in widths) / traffic if traffic else 1
    widest = max([1, *(size for _, size in widths)])
    return min(_BLOCK_BYTES / typical, _MAX_BLOCK_BYTES / widest)


def block_size(code: Code, grid: Grid) -> int:
    """As many runs as keep the arrays of the busiest loop in cache, from shapes alone."""
    widest = max([1, *map(bytes_of, jax.tree.leaves(grid.point))])
    most = min(_most_runs(code), _MAX_BLOCK_BYTES / widest, _MAX_BLOCK, grid.size / _MIN_BLOCKS)
    return 2 ** int(math.log2(max(most, 1)))


class Runner(NamedTuple):
    """Maps `devices` blocks of grid indices to the leaves of their results.

    The second argument of `call` is a number of roundings by which to move every input.
    """

    call: Callable[[np.ndarray, int], list[np.ndarray]]
    devices: int


@functools.lru_cache(tracing.KEPT_PROGRAMS)
def _sharded(
    code: Code, captured: tuple[Shaped, ...], point: tuple[Shaped, ...], mesh: Mesh
) -> jax.stages.Wrapped:
    def one_run(values: list[jax.Array], data: list[jax.Array]) -> list[jax.Array]:
        program = Program(list(map(from_data, values, captured)), code)
        result = program(*code.takes.unflatten(map(from_data, data, point)))
        return [to_data(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)]

    def block(ticket: Ticket, values: list[jax.Array], data: list[jax.Array]) -> list[jax.Array]:
        return interruptible(jax.vmap(one_run, (None, 0)), ticket, values, data)

    whole, split = PartitionSpec(), PartitionSpec("runs")
    blocks = jax.shard_map(
        block, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # Across processes every one gets the whole result, so the program ends by gathering it.
    return jax.jit(
        blocks, out_shardings=NamedSharding(mesh, whole if jax.process_count() > 1 else split)
    )


def _nudged(array: np.ndarray, roundings: int) -> np.ndarray:
    if not roundings or not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return np.asarray(array * (1 + roundings * float(jnp.finfo(array.dtype).eps)), array.dtype)


def build(program: Program, grid: Grid, block: int, stop: threading.Event) -> Runner:
    """Once `stop` is set, a block that is under way ends early, and its results mean nothing."""
    mesh = Mesh(np.array(jax.devices()), ("runs",))
    whole, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("runs"))

    def place(sharding: NamedSharding, array: np.ndarray) -> jax.Array | np.ndarray:
        if jax.process_count() == 1:
            return array
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def describe(
        array: Shaped, sharding: NamedSharding, shape: tuple[int, ...]
    ) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, array.dtype, sharding=sharding)

    kinds = tuple(map(jax.typeof, program.captured))
    on_host = [
        np.asarray(to_data(x) if is_key(kind) else x, None if is_key(kind) else kind.dtype)
        for x, kind in zip(program.captured, kinds, strict=True)
    ]
    values = jax.device_put([place(whole, array) for array in on_host], whole)
    rows = [
        describe(x, split, (mesh.size * block, *x.shape[1:])) for x in jax.tree.leaves(grid.axes)
    ]
    ticket = jax.tree.map(lambda x: describe(x, whole, ()), Ticket(np.int32(0), np.int32(0)))
    function = _sharded(program.code, kinds, tuple(jax.tree.leaves(grid.point)), mesh)
    compiled = function.lower(ticket, values, rows).compile()
    x64, watch = jax.enable_x64.value, Watch(stop)

    def call(indices: np.ndarray, roundings: int) -> list[np.ndarray]:
        # The caller's setting of x64 does not reach other threads.
        with jax.enable_x64(x64), watch.ticket() as ticket:
            points = jax.tree.leaves(grid.take(indices.ravel()))
            rows = [place(split, _nudged(leaf, roundings)) for leaf in points]
            given = [place(whole, _nudged(x, roundings)) for x in on_host] if roundings else values
            ticket = jax.tree.map(functools.partial(place, whole), ticket)
            leaves = [np.asarray(leaf) for leaf in compiled(ticket, given, rows)]
        return [leaf.reshape(*indices.shape, *leaf.shape[1:]) for leaf in leaves]

    return Runner(call, mesh.size)
