"""The inequalities that points and gradients obey if and only if an f of the class has them.

Take smoothness 1, convexity m < 1, x* = 0 and f* = 0. With v = g − m·x, w = x − g and
σ = (1 − m)·(f − m·|x|²/2) − |v|²/2, the conditions of Taylor, Hendrickx and Glineur (2017) are

    σ_j − σ_i + v_j·(w_i − w_j) ≤ 0      for every ordered pair of points,

among which x* has v = w = σ = 0. Here each vector is a row of weights on some basis, so an inner
product is linear in that basis's Gram matrix. Rows hold floats, tracers or exact numbers.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from vopt._core import checks
from vopt._core.types import Scalar
from vopt.analysis.exact import Dyadic

MEASURES = "value", "distance", "gradient"

Rows = TypeVar("Rows", np.ndarray, jax.Array, Dyadic)


class Points(NamedTuple, Generic[Rows]):
    """One row for each point, of which the last is x*."""

    x: Rows
    g: Rows
    convexity: Rows  # m, as one number

    @property
    def v(self) -> Rows:
        return self.g - self.convexity * self.x

    @property
    def w(self) -> Rows:
        return self.x - self.g


def check_class(smoothness: Scalar, convexity: Scalar) -> tuple[Scalar, Scalar]:
    smoothness = checks.positive("smoothness", smoothness)
    convexity = checks.non_negative("convexity", convexity)
    if not checks.is_traced(smoothness, convexity) and convexity >= smoothness:
        raise ValueError(f"convexity must be below smoothness={smoothness}, but got {convexity}.")
    return smoothness, convexity


def unit_of(measure: str, smoothness: Scalar) -> Scalar:
    """A measure at this smoothness, over the same at smoothness 1."""
    return {"value": smoothness, "distance": 1.0, "gradient": smoothness**2}[measure]


def measured(points: Points[Rows], measure: str) -> tuple[list[tuple[Rows, Rows]], int]:
    """Pairs of rows and a weight c with (1 − m)·measure = Σ a·b + c·σ, at the point before x*."""
    last, m = slice(-2, -1), points.convexity
    x, g, v = points.x[last], points.g[last], points.v[last]
    if measure == "value":
        return [(v, v * 0.5), (x, (x - m * x) * m * 0.5)], 1
    vector = x if measure == "distance" else g
    return [(vector, vector - m * vector)], 0


def excess(points: Points[Rows], sigma: Rows) -> Rows:
    """The left side of the inequality for each pair (i, j), if the basis is orthonormal."""
    products = points.w @ points.v.T
    own = (points.w * points.v).sum(1)
    return sigma[None] - sigma[:, None] + products - own[None]
