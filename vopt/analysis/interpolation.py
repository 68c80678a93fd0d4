"""The inequalities that points and gradients obey if and only if a function of the class has them.

Take smoothness 1, convexity m < 1, x* = 0 and f* = 0. With w = x − g and ψ = f − |g|²/2, the
conditions of Taylor, Hendrickx and Glineur (2017) are, for every ordered pair of points,

    (1 − m)·(ψ_j − ψ_i + g_j·(w_i − w_j)) + m·|w_i − w_j|²/2 ≤ 0,

and x* is a global minimiser if every ψ ≥ 0. A convex penalty r has the same conditions with m = 0,
its points for w, its subgradients for g and its values for ψ. A linear term may pass from f to r,
so both are least at x*. Errors in the gradients are further vectors with conditions of their own.

Each vector is a row of weights on some basis, so an inner product is linear in that basis's Gram
matrix. Rows hold floats for the solver, tracers for the derivative, and exact numbers for proofs.
"""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from vopt._core import checks
from vopt._core.types import Scalar
from vopt.analysis import exact
from vopt.analysis.exact import Dyadic

MEASURES = "value", "distance", "gradient", "least_gradient"
STARTS = "distance", "value"

Rows = TypeVar("Rows", np.ndarray, jax.Array, Dyadic)
# For each kind of constraint, a flag or a multiplier for each of its members.
ByKind: TypeAlias = dict[str, np.ndarray]


class Setting(NamedTuple):
    """What decides the shape of the program.

    The basis is x0, then for each update its gradient, error and subgradient as far as there are
    such, and last the final gradient. The points are those N + 1 at which f has a gradient, and
    then the N results of the prox. The values are their ψ, then r(x0), then the least gradient.
    """

    steps: int
    measure: str
    start: str
    noise: str  # "error", "variance" or nothing
    has_prox: bool

    @property
    def width(self) -> int:
        return 1 + bool(self.noise) + self.has_prox

    @property
    def gradients(self) -> np.ndarray:
        """Their places in the basis. An error follows its gradient."""
        return 1 + self.width * np.arange(self.steps + 1)

    @property
    def subgradients(self) -> np.ndarray:
        return self.gradients[1:] - 1 if self.has_prox else self.gradients[:0]

    @property
    def points(self) -> int:
        return self.steps + 1 + self.steps * self.has_prox

    @property
    def values(self) -> int:
        has_first = self.has_prox and self.start == "value"
        return self.points + has_first + (self.measure == "least_gradient")


class Estimation(NamedTuple, Generic[Rows]):
    setting: Setting
    weights: Rows  # of the basis in each point; the final gradient has none
    convexity: Rows  # m, as one number
    noise: Rows  # the relative error or the variance, likewise


class Data(NamedTuple):
    """Vectors in rows, and values, in the order that `Setting` gives."""

    points: np.ndarray
    basis: np.ndarray
    values: np.ndarray


class Terms(NamedTuple, Generic[Rows]):
    """The numbers a·b + factor·(signs·values) − limit, one for each row."""

    a: Rows
    b: Rows
    signs: np.ndarray
    factor: Rows | float = 1.0
    limit: Rows | float = 0.0


def check_class(smoothness: Scalar, convexity: Scalar) -> tuple[Scalar, Scalar]:
    smoothness = checks.positive("smoothness", smoothness)
    convexity = checks.real("convexity", convexity)
    if not checks.is_traced(smoothness, convexity) and not -smoothness <= convexity < smoothness:
        raise ValueError(
            f"convexity must be below smoothness={smoothness}, and at least its negative, but got "
            f"{convexity}."
        )
    return 1.0 * smoothness, 1.0 * convexity  # a traced integer would overflow in its square


def members(setting: Setting) -> ByKind:
    """All constraints. In the tables of pairs x* comes last, and for r the first point is x0."""
    steps, distinct = setting.steps, ~np.eye(setting.steps + 2, dtype=bool)
    found = {"start": np.ones(1, bool), "f": distinct}
    if setting.has_prox:
        found["r"] = distinct.copy()
        found["r"][:, [0, -1]] = False  # x0 has no subgradient, and that of x* says only r ≥ 0
        found["r"][0] &= setting.start == "value"
    if setting.measure == "least_gradient":
        found["least"] = np.ones(steps + 1, bool)
    if setting.noise:
        found[setting.noise] = np.ones(steps, bool)
    if setting.noise == "variance":  # the only equations: an error against all that came before it
        found["unbiased"] = np.arange(setting.gradients[-1]) <= setting.gradients[:-1, None]
    return found


def _pick(rows: Rows, places: np.ndarray) -> Rows:
    """Those rows, where the place −1 stands for a row of zeros."""
    return rows[places] * (places >= 0)[:, None]


def _signs(setting: Setting, plus: np.ndarray, minus: np.ndarray | int = -1) -> np.ndarray:
    unit = np.eye(setting.values + 1, setting.values)
    return unit[plus] - unit[minus]


def constraints(
    problem: Estimation[Rows], points: Rows, basis: Rows, chosen: ByKind
) -> dict[str, Terms[Rows]]:
    """The chosen constraints, each as terms that are at most 0."""
    setting, m, noise = problem.setting, problem.convexity, problem.noise
    count, at = setting.steps + 1, setting.gradients
    g, share, none = basis[at], m * -1.0 + 1.0, np.full(setting.steps, -1)

    def of_f(i: np.ndarray, j: np.ndarray) -> Terms[Rows]:
        i, j, w = np.where(i < count, i, -1), np.where(j < count, j, -1), points[:count] - g
        apart = _pick(w, i) - _pick(w, j)
        return Terms(_pick(g * share, j) + apart * (m * 0.5), apart, _signs(setting, j, i), share)

    def of_r(i: np.ndarray, j: np.ndarray) -> Terms[Rows]:
        results = np.arange(count, setting.points)
        place, value = np.r_[0, results, -1], np.r_[setting.points, results, -1]
        apart = _pick(points, place[i]) - points[place[j]]
        return Terms(basis[setting.subgradients[j - 1]], apart, _signs(setting, value[j], value[i]))

    def of_start(i: np.ndarray) -> Terms[Rows]:
        if setting.start == "distance":
            return Terms(points[i], points[i], _signs(setting, none[i]), limit=1.0)
        penalty = _signs(setting, i + setting.points) if setting.has_prox else 0
        return Terms(g[i], g[i] * 0.5, _signs(setting, i) + penalty, limit=1.0)

    def of_least(i: np.ndarray) -> Terms[Rows]:
        return Terms(g[i], g[i] * -1.0, _signs(setting, 0 * i + setting.values - 1))

    def of_error(k: np.ndarray) -> Terms[Rows]:
        error, most = basis[at[k] + 1], g[k] * noise
        return Terms(error - most, error + most, _signs(setting, none[k]))

    def of_variance(k: np.ndarray) -> Terms[Rows]:
        return Terms(basis[at[k] + 1], basis[at[k] + 1], _signs(setting, none[k]), limit=noise)

    def of_unbiased(k: np.ndarray, earlier: np.ndarray) -> Terms[Rows]:
        return Terms(basis[earlier], basis[at[k] + 1], _signs(setting, none[k]))

    kinds = {"f": of_f, "r": of_r, "start": of_start, "least": of_least}
    kinds |= {"error": of_error, "variance": of_variance, "unbiased": of_unbiased}
    return {kind: kinds[kind](*np.nonzero(flags)) for kind, flags in chosen.items()}  # type: ignore[operator]


def measured(setting: Setting, points: Rows, basis: Rows) -> Terms[Rows]:
    last, none = np.array([setting.steps]), np.array([-1])
    x, g = points[last], basis[-1:]
    if setting.measure == "value":
        penalty = _signs(setting, last * 2) if setting.has_prox else 0
        return Terms(g, g * 0.5, _signs(setting, last) + penalty)
    if setting.measure == "least_gradient":
        return Terms(g, g * 0.0, _signs(setting, none + setting.values))
    slope = g + basis[-2:-1] if setting.has_prox else g
    vector = x if setting.measure == "distance" else slope
    return Terms(vector, vector, _signs(setting, none))


def evaluate(terms: Terms[Rows], values: Rows) -> Rows:
    """For vectors on an orthonormal basis."""
    return (terms.a * terms.b).sum(1) + terms.factor * (terms.signs @ values) - terms.limit  # type: ignore


def is_proof(problem: Estimation[np.ndarray], multipliers: ByKind, bound: float) -> bool:
    """Whether measure ≤ bound + Σ multipliers·constraints identically, in exact arithmetic."""
    are_finite = np.isfinite(bound) and all(np.isfinite(y).all() for y in multipliers.values())
    if not are_finite or any((y < 0).any() for k, y in multipliers.items() if k != "unbiased"):
        return False
    chosen = {k: flags & (multipliers[k] != 0) for k, flags in members(problem.setting).items()}
    known = Estimation(problem.setting, *map(Dyadic.of, problem[1:]))
    basis = Dyadic.of(np.eye(problem.weights.shape[1] + 1))
    points = Dyadic.of(np.pad(problem.weights, ((0, 0), (0, 1))))
    weighed = [(measured(known.setting, points, basis), np.array([-1.0]))]
    for kind, terms in constraints(known, points, basis, chosen).items():
        weighed.append((terms, multipliers[kind][chosen[kind]]))

    # The difference of the two sides is a quadratic form, plus multiples of values, plus a number.
    form, of_values, number = Dyadic.of(0.0), Dyadic.of(0.0), Dyadic.of(bound)
    for (a, b, signs, factor, limit), weights in weighed:
        y = Dyadic.of(weights[:, None])
        form += a.T @ (b * y)
        of_values += Dyadic.of(signs.T) @ y * factor
        number -= Dyadic.of(np.ones((1, len(weights)))) @ y * limit
    form += form.T
    appears = (form.integers != 0).any(0)
    are_signs_right = (of_values.integers >= 0).all() and (number.integers >= 0).all()
    return bool(are_signs_right) and exact.is_positive_definite(form[np.ix_(appears, appears)])
