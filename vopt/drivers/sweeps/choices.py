"""An axis of a grid that is not traced."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np

from vopt._core.types import PyTree


@dataclasses.dataclass(frozen=True)
class Choices:
    labels: tuple[Hashable, ...]
    values: tuple[object, ...]

    def __len__(self) -> int:
        return len(self.values)


def _label(value: object) -> Hashable:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", "<lambda>")


def choices(values: Iterable[object] | Mapping[Hashable, object]) -> Choices:
    """An axis of `sweep` whose values reach the experiment as they are, and are not traced.

    They may be anything: optimisers, rules, objectives, an order, a number of steps. The experiment
    is traced for each combination of choices, and those that give the same code share a program.

    Args:
        values: A sequence, or a dict from label to value. In a sequence, strings and numbers label
            themselves and functions go by their names. If that fails, all go by their index.

    Examples:
        >>> import vopt
        >>> def final(method, h):
        ...     optimizer = method(*vopt.potential_dilation(3), h)
        ...     return vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).x
        >>> grid = {"method": vopt.choices([vopt.heavy_ball, vopt.nesterov]), "h": [0.5]}
        >>> table = vopt.columns(grid, vopt.sweep(final, grid))
        >>> print(table["method"], table["result"].round(4))
        ['heavy_ball' 'nesterov'] [0.6532 0.6259]
    """
    is_one = isinstance(values, str) or hasattr(values, "init")  # a transform is a tuple
    if is_one or not isinstance(values, Iterable) or isinstance(values, set | frozenset):
        raise TypeError(f"choices takes a list, or a dict from label to value, not {values!r:.60}.")
    if isinstance(values, Mapping):
        labels, values = tuple(values), tuple(values.values())
    else:
        is_vector = hasattr(values, "tolist") and getattr(values, "ndim", 0) == 1
        values = tuple(values.tolist() if is_vector else values)  # type: ignore[attr-defined]
        labels = tuple(map(_label, values))
        if "<lambda>" in labels or len(set(labels)) < len(labels):
            labels = tuple(range(len(values)))
    if not values:
        raise ValueError("choices is empty. Give it at least one value.")
    return Choices(labels, values)


def are_meant(axis: PyTree) -> bool:
    """Whether this is a plain collection with strings or functions in it, as transforms have.

    A stack of models, whose leaves are all arrays, is a pytree that varies together.
    """

    def is_untraceable(node: object) -> bool:
        return isinstance(node, str) or callable(node) or hasattr(node, "init")

    is_stack = {bool(getattr(leaf, "ndim", 0)) for leaf in jax.tree.leaves(axis)} == {True}
    if type(axis) not in (list, tuple, dict) or is_stack:
        return False
    return any(map(is_untraceable, jax.tree.leaves(axis, is_leaf=is_untraceable)))
