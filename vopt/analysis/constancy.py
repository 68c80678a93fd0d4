"""Whether a linear method does the same at every update.

The leaves of its state are memories, which depend on the gradients, and counters, which do not. An
update is a linear map of the memories, and only the counters can change that map.
"""

import warnings

import jax
import jax.numpy as jnp

from vopt._core import programs
from vopt._core.programs.formulas import Formula, Formulas
from vopt._core.types import PyTree
from vopt.analysis import reading
from vopt.analysis.reading import Method

_CHECKED_UPDATES = 10**6
_MISFIT = 1e-8  # by which coefficients may differ and still count as constant


def refusal(update: int) -> ValueError:
    return ValueError(
        f"linear_rate needs constant coefficients, but these change at about update {update:,}. "
        "Use worst_case with convexity for this method."
    )


def _ignores_counters(method: Method, is_memory: tuple[bool, ...]) -> bool:
    """Whether, from any counters at all, the second update has the formula of the third."""
    table = Formulas()
    symbols = [table.named("input", i) for i in range(method.step.code.takes.num_leaves)]
    inputs, maps = symbols, []
    for _ in range(3):
        found: list[Formula] = table.of_results(method.step, inputs)
        maps.append([new for new, flag in zip(found, is_memory, strict=True) if flag])
        counters = {i: found[i] for i, flag in enumerate(is_memory[:-1]) if not flag}
        inputs = [counters.get(i, symbol) for i, symbol in enumerate(symbols)]
    return maps[1] == maps[2]


@programs.compiled_runner
def _first_change(method: Method, *, is_memory: tuple[bool, ...]) -> jax.Array:
    """The first update whose map is not that of the second, as the real counters run on."""
    x0 = jnp.zeros(reading.PROBE)
    start = x0, method.init(x0)
    first, structure = jax.tree.flatten(start)
    memories = [i for i, flag in enumerate(is_memory[:-1]) if flag]

    def update(leaves: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        def on(inputs: jax.Array) -> tuple[list[jax.Array], jax.Array]:
            given = dict(zip(memories, inputs, strict=False))
            carry = jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])
            found = jax.tree.leaves(method.step(*carry, inputs[-1], inputs[-1], 0.0))
            return found[:-1], jnp.stack([found[i] for i in [*memories, -1]])

        units = jnp.eye(len(memories) + 2, len(memories) + 1)[..., None] + x0[None, None]
        following, matrix = jax.vmap(on)(units)
        return [leaf[-1] for leaf in following], matrix

    leaves, second = update(update(first)[0])

    def advance(carry: PyTree) -> PyTree:
        k, leaves, _ = carry
        leaves, matrix = update(leaves)
        sizes = jnp.abs(second).max(1, keepdims=True)
        return k + 1, leaves, (jnp.abs(matrix - second) <= _MISFIT * sizes).all()

    return jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0] <= _CHECKED_UPDATES),
        advance,
        (jnp.int32(2), leaves, True),
    )[0]


def check(method: Method) -> None:
    """Refuse a method that changes, and warn of one that is not known never to."""
    is_memory = tuple(
        bool(each.inputs and not each.obstacle) for each in reading.dependences(method)
    )
    if _ignores_counters(method, is_memory):
        return
    if (update := int(_first_change(method, is_memory=is_memory))) <= _CHECKED_UPDATES:
        raise refusal(update)
    warnings.warn(
        f"This method's coefficients depend on a counter. They were checked to be constant for "
        f"{_CHECKED_UPDATES:,} updates, and the rate is proved only as far as they are. For a full "
        "proof pass constant coefficients: numbers to vopt.momentum, or vopt.exponential_dilation.",
        stacklevel=5,
    )
