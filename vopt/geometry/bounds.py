"""The ways to write `bounds=`: as the two sides of a box, or as SciPy's pair for each unknown."""

import numbers
import warnings
from collections.abc import Iterator, Sequence, ValuesView

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks
from vopt._core.types import PyTree, Scalar
from vopt.geometry.boxes import Bounds, is_interval

_Ends = Sequence[Scalar | None]


def _is_end(end: object) -> bool:
    return end is None or isinstance(end, numbers.Real) or getattr(end, "shape", None) == ()


def _is_pair(node: PyTree) -> bool:
    is_two = (isinstance(node, tuple | list) or getattr(node, "ndim", 0) == 1) and len(node) == 2
    return is_two and all(map(_is_end, node))


def _closed(low: _Ends, high: _Ends) -> Bounds:
    """Each side as one array, with an infinity for None."""
    xp = jnp if checks.is_traced(low, high) else np
    return (
        xp.array([-np.inf if end is None else end for end in low], float),
        xp.array([np.inf if end is None else end for end in high], float),
    )


def _by_pairs(pairs: Sequence[_Ends]) -> Bounds:
    return _closed([low for low, _ in pairs], [high for _, high in pairs])


def _of_two(bounds: Sequence[_Ends | None], depth: int) -> Bounds:
    """Two pairs that may be either. They are the sides, unless only pairs make a box."""
    first, second = ((None, None) if pair is None else pair for pair in bounds)
    by_sides, by_pairs = _closed(first, second), _by_pairs((first, second))
    if checks.is_traced(bounds):  # then neither reading can be ruled out
        is_in_doubt = True
    else:
        is_in_doubt = is_interval(*by_pairs) and not np.array_equal(by_sides, by_pairs)
        if is_in_doubt and not is_interval(*by_sides):
            return by_pairs
    if is_in_doubt:
        warnings.warn(
            f"bounds is read as low={bounds[0]} and high={bounds[1]}, and not as a pair for each "
            "unknown. To be clear, pass a list of tuples for pairs, or a tuple of two arrays.",
            stacklevel=depth + 1,
        )
    return bounds[0], bounds[1]


def _lists_may_be_pairs(bounds: Sequence[_Ends]) -> bool:
    """They are a usual way to write sides, as in ([0, 0], [1, 1]), which as pairs pins unknowns."""
    if checks.is_traced(bounds):
        return False
    return bool(np.equal(*_closed(*bounds)).any() or not np.equal(*_by_pairs(bounds)).any())


def sides(bounds: PyTree, depth: int) -> Bounds:
    """Low and high, from any form of `bounds=`. The user's call is `depth` calls above this."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # as SciPy's class has them
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if isinstance(bounds, dict):
        low, high = dict.fromkeys(bounds), dict.fromkeys(bounds)
        for key, part in bounds.items():
            low[key], high[key] = (None, None) if part is None else sides(part, depth + 1)
        return low, high
    if isinstance(bounds, jax.Array) and bounds.shape[1:] == (2,):
        return bounds[:, 0].squeeze(), bounds[:, 1].squeeze()
    if isinstance(bounds, Iterator | ValuesView):  # as from zip(low, high)
        bounds = list(bounds)
    is_list, is_sequence = isinstance(bounds, list), isinstance(bounds, tuple | list)
    is_two = is_sequence and len(bounds) == 2
    is_table = (is_sequence or getattr(bounds, "ndim", 0) == 2) and len(bounds) > 0
    has_pairs = is_table and all(map(_is_pair, bounds))
    if has_pairs and (not is_two or (is_list and isinstance(bounds[0], tuple | list))):
        return tuple(bounds[0]) if len(bounds) == 1 else _by_pairs(bounds)  # as SciPy spreads one
    if not is_two:
        raise TypeError(
            "bounds must be a tuple (low, high), each a number, None, or shaped as x0 is. Or pass "
            "a list with one pair for each unknown, a dict of bounds, or a scipy.optimize.Bounds."
        )
    if is_list:
        may_be_pairs = all(part is None or _is_pair(part) for part in bounds)
    else:
        kinds = (tuple, list) if has_pairs and _lists_may_be_pairs(bounds) else tuple
        may_be_pairs = has_pairs and all(isinstance(part, kinds) for part in bounds)
    return _of_two(bounds, depth + 1) if may_be_pairs else (bounds[0], bounds[1])
