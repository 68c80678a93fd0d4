"""The sentences with which a printed result says why it failed, and what to try."""

import math
from typing import NamedTuple

import jax
import numpy as np

from vopt._core import trees
from vopt._core.types import PyTree

_BAD_START = "f or its gradient is not finite at the start. Start inside f's domain, off its edge."
NOT_STRICT = (
    "Nothing lower was found, but f was not shown to curve upward in every direction, so other x "
    "may be as good. In a fit, check that the data determine every unknown."
)
OUT_OF_STEPS = (
    "The steps ran out, and x is the best point so far. Raise max_steps, or go on from x. If that "
    "gains little, f is badly scaled, or falls towards an asymptote."
)
_SPHERE = "If f ignores the length of x, normalise x0 and pass manifold=vopt.geometry.sphere()."
_FAR_FALL = 1e3  # a run whose f has fallen to this many times its first size has no floor


class End(NamedTuple):
    """The best point of a search."""

    value: float
    size: float  # the largest entry of x
    slope: float  # the largest entry of the gradient
    eps: float


def for_diverged_run(values: np.ndarray, steps: int) -> str:
    finite = values[np.isfinite(values)].astype(float)
    if not finite.size:
        return _BAD_START
    if finite[-1] > finite[0]:
        return "f grew until it overflowed, so the method is unstable. Try a smaller h or step."
    if finite[-1] < -_FAR_FALL * max(abs(finite[0]), 1):
        return "f fell without bound. Check its sign, or add a constraint."
    return (
        f"Update {steps + 1:,} gave a point or a value that is not finite. Either it left f's "
        "domain or overflowed, which a smaller h cures, or the gradient or a coefficient was not "
        "finite: check that h is not negative, and look at vopt.coefficients(a, b, h)."
    )


def for_unsolved(count: int) -> str:
    return bool(count) * (
        f"Unsolved steps: {count:,}. These lowered the Taylor model without minimising it, or "
        "followed the gradient since the higher derivatives of f were not finite."
    )


def for_diverged_search(end: End) -> str:
    if math.isnan(end.value) or end.value == math.inf or not math.isfinite(end.slope):
        return _BAD_START
    if max(end.size, -end.value) > 1 / end.eps:
        return (
            "f fell without bound, or led x out until something overflowed. Check its sign, or add "
            f"a constraint. {_SPHERE}"
        )
    return (
        "The steps led to where f is not finite, and did not come back. Give the optimizer a "
        "smaller step or leave it out, or keep x in f's domain with a constraint."
    )


def _in_float64(eps: float) -> str:
    return " It may help to use float64." if eps > np.finfo(np.float64).eps else ""


def for_noise(eps: float) -> str:
    return (
        "f looks noisy: its values contradict its gradient, and progress has ended at that level."
        f"{_in_float64(eps)} If f calls a solver, such as odeint, tighten the solver's tolerances. "
        "If it draws samples, draw more. If unknowns have run far along an asymptote, so that "
        "large terms cancel, start them elsewhere. Otherwise x may be as good as the noise allows."
    )


def for_plateau(x: PyTree, place: int) -> str:
    """`place` counts the real entries of x, where a complex leaf has all real parts first."""
    for path, leaf in jax.tree.leaves_with_path(x):  # noqa: B007
        if place < trees.count_reals(leaf):
            break
        place -= trees.count_reals(leaf)
    entry = ",".join(map(str, np.unravel_index(place % leaf.size, leaf.shape)))
    name = f"x{jax.tree_util.keystr(path)}" + f"[{entry}]" * bool(entry)
    return (
        f"f has a plateau in {name}: it depends on that unknown, but too faintly here to tell "
        "where a minimum is. If the unknown has run far, there may be none, but only an asymptote. "
        f"Start it elsewhere, or bound it. {_SPHERE}"
    )


def for_stalled_search(end: End) -> str:
    if end.slope * max(end.size, 1) <= end.eps**0.5 * max(abs(end.value), 1):
        return (
            "The gradient is all but 0, yet x is not confirmed as a minimum: it may be a saddle, a "
            "plateau, or as close as rounding allows. Start somewhere else, or loosen tol."
        )
    return (
        "No step lowers f any further, though the gradient is not 0: x is as close as rounding "
        f"allows, at a kink, or at the edge of f's domain.{_in_float64(end.eps)} Move a kink or an "
        "edge into prox=. If you chose the optimizer, its step may not suit f."
    )
