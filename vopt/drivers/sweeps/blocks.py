"""One compiled program that runs a block of points on each device."""

import functools
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vopt._core import checks, passengers, programs, trees
from vopt._core.programs import Body, Code, Operation, Program, Trait
from vopt._core.types import PyTree
from vopt.drivers.host import Shaped, bytes_of, from_data, to_data
from vopt.drivers.sweeps.grid import Grid

_NEEDS_A_VALUE = (
    checks.TracedArgumentError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_WHILE_TRIPS = 10  # a guess
_RUNS = "runs of a sweep"  # the axis of the mesh
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec(_RUNS)


class _Limits(NamedTuple):
    """What a block may hold."""

    typical_bytes: int  # of an array in the busiest loop
    widest_bytes: int  # of any array
    runs: int
    least_blocks: int  # fixed, not the number of cores, so that every machine cuts the same blocks


# A core is fastest while its arrays fit its first cache. An accelerator needs far larger ones
# to hide the time that it takes to start a kernel, and works on one block at a time.
_ON_CPU = _Limits(32 * 2**10, 64 * 2**20, 2**12, 8)
_ON_ACCELERATOR = _Limits(64 * 2**20, 256 * 2**20, 2**16, 1)


def check_names(experiment: Callable[..., PyTree], grid: Grid) -> None:
    checks.function("experiment", experiment, "the grid's axes")
    signature = inspect.signature(experiment)
    try:
        signature.bind_partial(**grid.axes)
        signature.bind(**grid.axes)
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
    """One run as a function of a point of the grid, and its result with shapes for the arrays."""
    results = []

    def one_run(point: dict[str, PyTree]) -> PyTree:
        results.append(experiment(**point))
        return passengers.without(results[0], flags=False)

    try:
        program = programs.capture(one_run, grid.point)
    except _NEEDS_A_VALUE as error:
        names = [name for name in grid.axes if _needs_a_value(experiment, grid, name)]
        listed = " and ".join(map(repr, names)) or "something that it computes"
        raise TypeError(
            f"The experiment needs a concrete value of {listed}, but a sweep traces its axes. "
            "Wrap that axis in vopt.choices, or loop over it in Python. "
            f"The cause: {str(error).splitlines()[0]}"
        ) from error
    if checks.is_traced(program):
        raise TypeError(
            "sweep cannot run under jit, vmap or grad. Put these inside the experiment."
        )
    return program, trees.unmask(program.code.shapes, results[0])


@programs.walker  # reading the code again would take longer than a small sweep
def _traffic(body: Body, operations: Iterable[Operation]) -> Counter[int]:
    """For each size in bytes, how often an array of that size is written."""
    writes: Counter[int] = Counter()
    for op in operations:
        trips = op.params.get("length", _WHILE_TRIPS) if op.has(Trait.LOOP) else 1
        for inner in op.bodies:
            writes.update({size: trips * count for size, count in _traffic(inner).items()})
        for kind in op.result_types:
            writes[bytes_of(kind) if hasattr(kind, "shape") else 0] += not op.bodies
    return writes


def block_size(code: Code, grid: Grid, backend: str) -> int:
    """As many runs as suit the backend, from shapes alone."""
    limits, writes = _ON_CPU if backend == "cpu" else _ON_ACCELERATOR, _traffic(code.body)
    total = sum(count * size for size, count in writes.items())
    typical = sum(count * size**2 for size, count in writes.items()) / total if total else 1
    widest = max([1, *writes, *map(bytes_of, jax.tree.leaves(grid.point))])
    by_memory = min(limits.typical_bytes / typical, limits.widest_bytes / widest)
    most = min(by_memory, limits.runs, grid.size / limits.least_blocks)
    return 2 ** int(math.log2(max(most, 1)))


class Runner(NamedTuple):
    """Maps `devices` blocks of grid indices to the leaves of their results.

    The second argument of `call` is a number of roundings by which to move every input.
    """

    call: Callable[[np.ndarray, int], list[np.ndarray]]
    devices: int
    has_collectives: bool  # which every device must start in the same order


@functools.lru_cache(programs.KEPT_PROGRAMS)
def block_program(
    code: Code, captured: tuple[Shaped, ...], point: tuple[Shaped, ...], block: int, mesh: Mesh
) -> jax.stages.Wrapped:
    def one_run(values: list[jax.Array], data: list[jax.Array]) -> list[jax.Array]:
        program = Program(list(map(from_data, values, captured)), code)
        result = program(*code.takes.unflatten(map(from_data, data, point)))
        return [to_data(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)]

    blocks, results = jax.vmap(one_run, (None, 0 if point else None), axis_size=block), _WHOLE
    if mesh.axis_names == (_RUNS,):
        blocks = jax.shard_map(
            blocks, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
        )
        # Across processes every one gets the whole result, so the program ends by gathering it.
        results = _WHOLE if jax.process_count() > 1 else _SPLIT
    return jax.jit(blocks, out_shardings=NamedSharding(mesh, results))


def _nudged(array: jax.Array | np.ndarray, roundings: int) -> jax.Array | np.ndarray:
    if not roundings or not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return (array * (1 + roundings * float(jnp.finfo(array.dtype).eps))).astype(array.dtype)


@programs.walker
def _placements(body: Body, operations: Iterable[Operation]) -> list[object]:
    """The shardings and meshes that its operations name."""
    found: list[object] = []
    for op in operations:
        found += [value for value in op.params.values() if isinstance(value, NamedSharding | Mesh)]
        found += [each for inner in op.bodies for each in _placements(inner)]
    return found


def _own_mesh(program: Program) -> Mesh | None:
    """The mesh of an experiment that is itself spread over devices. It gets a block at a time."""
    named = [getattr(x, "sharding", None) for x in program.captured]
    named += _placements(program.code.body)
    meshes = [jax.sharding.get_mesh(), *(getattr(each, "mesh", each) for each in named)]
    return next((mesh for mesh in meshes if isinstance(mesh, Mesh) and not mesh.empty), None)


def build(program: Program, grid: Grid, block: int) -> Runner:
    own = _own_mesh(program)
    mesh, devices = (own, 1) if own else (Mesh(jax.devices(), (_RUNS,)), jax.device_count())
    whole, split = NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _WHOLE if own else _SPLIT)

    def place(sharding: NamedSharding, array: jax.Array | np.ndarray) -> jax.Array:
        if array.dtype == jax.dtypes.float0:  # the derivative of a whole number, which is no data
            return cast(jax.Array, array)
        if isinstance(getattr(array, "sharding", None), NamedSharding):
            return jnp.asarray(array)
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    kinds = tuple(map(jax.typeof, program.captured))
    captured = [
        to_data(x) if isinstance(x, jax.Array) else np.asarray(x, kind.dtype)
        for x, kind in zip(program.captured, kinds, strict=True)
    ]
    values = [place(whole, array) for array in captured]
    rows = [
        jax.ShapeDtypeStruct((devices * block, *x.shape[1:]), x.dtype, sharding=split)
        for x in jax.tree.leaves(grid.axes)
    ]
    function = block_program(program.code, kinds, tuple(jax.tree.leaves(grid.point)), block, mesh)
    compiled = function.lower(values, rows).compile()
    x64 = jax.enable_x64.value

    def call(indices: np.ndarray, roundings: int) -> list[np.ndarray]:
        # The caller's setting of x64 does not reach other threads.
        with jax.enable_x64(x64):
            points = jax.tree.leaves(grid.take(indices.ravel()))
            rows = [place(split, _nudged(leaf, roundings)) for leaf in points]
            given = [place(whole, _nudged(x, roundings)) for x in captured] if roundings else values
            leaves = [np.asarray(leaf) for leaf in compiled(given, rows)]
        return [leaf.reshape(*indices.shape, *leaf.shape[1:]) for leaf in leaves]

    return Runner(call, devices, bool(own and own.size > 1) or jax.process_count() > 1)
