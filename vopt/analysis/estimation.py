"""The semidefinite program of Drori and Teboulle (2014), solved and checked on the host.

Its unknowns are the σ of each point, and the Gram matrix of the basis x0, g_0, …, g_N. Of its
(N + 2)² inequalities few are active, so it starts with those between neighbours and with x*, and
takes in the others as they are violated.
"""

from typing import NamedTuple

import numpy as np

from vopt.analysis import exact, interior_point, interpolation
from vopt.analysis.exact import Dyadic
from vopt.analysis.interior_point import Progress
from vopt.analysis.interpolation import Points

_ACCURACY = 1e-8  # the relative gap to aim for
_LEAST_ACCURACY = 1e-3  # and the worst that is still reported as the worst case
_WITNESSED = 0.999  # the share of the worst case that its function has to reach
_ROUGH = 1e-2  # from this gap on, an iterate shows which inequalities it violates
_PATIENCE = 4  # iterations without a smaller error, after which rounding has taken over
_ADDED_PER_POINT = 3  # inequalities, in each round
_MOST_INEQUALITIES = 6_000  # whose Schur complement takes 300 MB
_CURVATURES = 33  # of the quadratics that give the sizes to start from


class Data(NamedTuple):
    basis: np.ndarray  # x0 and the gradients, one in each row
    sigma: np.ndarray


class Estimate(NamedTuple):
    """At smoothness 1."""

    bound: np.ndarray
    attained: np.ndarray
    multipliers: np.ndarray
    solution: Data
    # Nearly as bad, with slack in every inequality. Its function has the same gradient all round
    # each point, so a run on it does not amplify rounding errors.
    witness: Data


def _points(weights: np.ndarray, convexity: float) -> Points[np.ndarray]:
    x = np.pad(weights, ((0, 1), (0, 1)))
    return Points(x, np.eye(len(x), k=1), np.asarray(convexity))


def _program(
    points: Points[np.ndarray], measure: str, pairs: np.ndarray
) -> interior_point.SemidefiniteProgram:
    """The first constraint is |x0|² ≤ 1. Those of the pairs (i, *) are σ ≥ 0."""
    (i, j), unit = np.nonzero(pairs), np.eye(len(pairs))
    products, weight = interpolation.measured(points, measure)
    left, right = (np.concatenate(rows) for rows in zip(*products, strict=True))
    return interior_point.SemidefiniteProgram(
        a=np.vstack([unit[0], points.v[j]]),
        b=np.vstack([unit[0], points.w[i] - points.w[j]]),
        B=np.vstack([0 * unit[0], unit[j] - unit[i]])[:, :-1],
        r=np.eye(1, len(i) + 1)[0],
        C=(left, right / (1 - points.convexity)),
        c=weight * unit[-2, :-1] / (1 - points.convexity),
    )


def _starting_basis(points: Points[np.ndarray]) -> tuple[np.ndarray, float]:
    """Points as large as on the worst quadratic, so that an unstable method starts in scale."""
    m, count = float(points.convexity), len(points.x)
    curvatures, sizes = np.linspace(m, 1, _CURVATURES), [1.0]
    gradients, basis = np.eye(count, 1).repeat(_CURVATURES, 1), np.eye(count)
    for k, row in enumerate(points.x[:-1], 1):
        x = row @ gradients
        sizes.append(max(sizes[-1], np.abs(x).max()))
        gradients[k] = curvatures * x
        # Small enough that all the gradients together move no point by much more than its size.
        share = 1 / (1 + count**0.5 * np.abs(points.x[:, k]).max())
        basis[k] = m * row @ basis + (1 - m) * sizes[-1] * share * basis[k]
    return basis, sizes[-1] ** 2


def _violations(points: Points[np.ndarray], found: Progress) -> np.ndarray:
    """By how much each inequality fails, relative to the size of its terms."""
    basis, sigma = _data(found)
    placed = points._replace(x=points.x @ basis, g=points.g @ basis)
    v, w = np.linalg.norm(placed.v, axis=1), placed.w
    distances = np.linalg.norm(w[:, None] - w[None], axis=2)
    sizes = sigma[None] + sigma[:, None] + v[None] * (distances + v[None])
    return interpolation.excess(placed, sigma) / np.where(sizes > 0, sizes, 1)


def _solve_with(
    points: Points[np.ndarray], measure: str, pairs: np.ndarray
) -> tuple[list[Progress], np.ndarray | None]:
    """The iterates that are dual feasible, and the violations of other pairs that ended them."""
    feasible: list[Progress] = []
    program, stalled = _program(points, measure, pairs), 0
    is_left_out = ~pairs & ~np.eye(len(pairs), dtype=bool)
    is_left_out[:, -1] = False
    violations, is_violated = np.zeros(pairs.shape), False
    for found in interior_point.iterates(program, *_starting_basis(points)):
        least = min((earlier.error for earlier in feasible), default=np.inf)
        stalled = stalled + 1 if least <= min(found.error, _ROUGH) else 0
        feasible += [found] * found.is_dual_feasible
        violations = np.where(is_left_out, _violations(points, found), -np.inf)
        is_violated = bool(violations.max() > max(min(found.error, _ROUGH), _ACCURACY))
        is_finished = found.error <= _ACCURACY and found.is_dual_feasible
        if is_finished or stalled == _PATIENCE or (found.error <= _ROUGH and is_violated):
            break
    return sorted(feasible, key=lambda found: found.error), violations if is_violated else None


def is_proof(
    weights: np.ndarray, convexity: float, measure: str, multipliers: np.ndarray, bound: float
) -> bool:
    """Whether measure ≤ bound·|x0|² + Σ multipliers·inequalities identically, in exact arithmetic.

    The multipliers of the pairs (i, *) follow from the others, since all the σ have to cancel.
    """
    if not (np.isfinite(multipliers).all() and (multipliers >= 0).all() and np.isfinite(bound)):
        return False
    points = Points(*map(Dyadic.of, _points(weights, convexity)))
    share, last = Dyadic.of(1.0) - points.convexity, np.eye(len(multipliers))[-2, :-1]
    given = Dyadic.of(multipliers * (1 - np.eye(len(multipliers))[-1])) * share
    products, weight = interpolation.measured(points, measure)
    left_over = (given.sum(0) - given.sum(1))[:-1] - Dyadic.of(weight * last)

    start = points.x[:1]
    form = points.v.T @ (given.T @ points.w - given.sum(0)[:, None] * points.w)
    form += start.T @ start * share * bound
    for a, b in products:
        form -= a.T @ b
    return bool((left_over.integers >= 0).all()) and exact.is_positive_definite(form + form.T)


def _multipliers(
    program: interior_point.SemidefiniteProgram, pairs: np.ndarray, found: Progress
) -> np.ndarray:
    multipliers = np.zeros(pairs.shape)
    multipliers[pairs] = found.y[1:]
    multipliers[:-1, -1] = np.maximum(found.y @ program.B - program.c, 0)
    return multipliers


def _data(found: Progress) -> Data:
    return Data(found.factor, np.append(found.sigma, 0))


def _witness(points: Points[np.ndarray], iterates: list[Progress]) -> Data:
    """The iterate near the optimum that is deepest inside all the inequalities."""
    near = [found for found in iterates if found.primal >= _WITNESSED * iterates[0].primal]
    is_pair = ~np.eye(len(points.x), dtype=bool)
    return _data(min(near or iterates, key=lambda found: _violations(points, found)[is_pair].max()))


def solve(weights: np.ndarray, convexity: float, measure: str) -> Estimate:
    """For the points weights·(x0, g_0, …, g_{N−1}), with the measure taken at the last."""
    points, count = _points(weights, convexity), len(weights) + 1
    pairs = (np.eye(count, k=1) + np.eye(count, k=-1)).astype(bool)
    pairs[-1], pairs[:, -1] = True, False
    with np.errstate(all="ignore"):
        while pairs.sum() <= _MOST_INEQUALITIES:
            feasible, violations = _solve_with(points, measure, pairs)
            if violations is None:
                break
            # Those that nearly fail come along, or each would cost a round of its own.
            threshold = np.sort(violations, None)[-_ADDED_PER_POINT * count]
            pairs |= (violations >= threshold) & (violations > -np.inf)
        else:
            raise RuntimeError("The worst case has too many active inequalities. Try fewer steps.")
    program = _program(points, measure, pairs)
    for found in (found for found in feasible if found.error <= _LEAST_ACCURACY):
        multipliers = _multipliers(program, pairs, found)
        if is_proof(weights, convexity, measure, multipliers, found.dual):
            bound, attained = np.asarray(found.dual), np.asarray(min(found.primal, found.dual))
            return Estimate(bound, attained, multipliers, _data(found), _witness(points, feasible))
    raise RuntimeError(
        "No bound could be proved in floating point. The method is probably unstable, or converges "
        "past the range of float64. Try fewer steps."
    )
