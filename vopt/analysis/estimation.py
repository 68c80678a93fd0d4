"""The semidefinite program of Drori and Teboulle (2014), solved and checked on the host.

Its unknowns are the values and a Gram matrix. Of the inequalities for pairs of points few are
active, so it starts with those between neighbours and with x*, and takes in the others as they are
violated. Leaving some out can only raise the bound, so every such bound is a true one.
"""

import time
from typing import NamedTuple

import numpy as np

from vopt.analysis import interior_point, interpolation
from vopt.analysis.interior_point import Progress, Start
from vopt.analysis.interpolation import ByKind, Data, Estimation
from vopt.analysis.scaling import scaled_basis

MOST_SECONDS = 60
_PAIRS = "f", "r"  # the kinds of constraint that are taken in as they are violated
_ACCURACY = 1e-8  # the relative gap to aim for
_LEAST_ACCURACY = 1e-3  # and the worst that is still reported as the worst case
_WITNESSED = 0.999  # the share of the worst case that its function has to reach
_ROUGH = 1e-2  # from this gap on, an iterate shows which inequalities it violates
_EARLY = 0.1  # the next round goes on from the last iterate with at least this gap
_PATIENCE = 4  # iterations without a smaller error, after which rounding has taken over
_ADDED_PER_POINT = 3  # inequalities, in each round
_MOST_CONSTRAINTS = 6_000  # whose Schur complement takes 300 MB
# The headroom and the give of each attempt. Points that coincide leave a program no interior.
_ATTEMPTS = (10, 0), (1e5, 1e-10), (1e5, 1e-7), (1e12, 1e-5)
_LEAST_NOISE = 1e-14  # less would leave the program no interior in float64
_MARGIN = 1e-15  # by which the bound is raised above the rounding of its own sum


class Estimate(NamedTuple):
    """At smoothness 1."""

    bound: np.ndarray
    attained: np.ndarray
    multipliers: ByKind
    solution: Data
    # Nearly as bad, with slack in every inequality. Its function has the same curvature all round
    # each point, so a run on it does not amplify rounding errors.
    witness: Data


def without_bound(problem: Estimation[np.ndarray], attained: float) -> Estimate:
    setting, size = problem.setting, problem.weights.shape[1] + 1
    nothing = Data(
        np.zeros((setting.points, size)), np.zeros((size, size)), np.zeros(setting.values)
    )
    multipliers = {kind: 0.0 * flags for kind, flags in interpolation.members(setting).items()}
    return Estimate(np.asarray(np.inf), np.asarray(attained), multipliers, nothing, nothing)


def _excess(problem: Estimation[np.ndarray], data: Data, chosen: ByKind) -> ByKind:
    """By how much each chosen constraint fails, relative to the size of its terms."""
    found = {kind: np.full(flags.shape, -np.inf) for kind, flags in chosen.items()}
    for kind, terms in interpolation.constraints(problem, data.points, data.basis, chosen).items():
        a, b = (np.sqrt(np.einsum("ij,ij->i", rows, rows)) for rows in terms[:2])
        sizes = a * (a + b) + np.abs(terms.signs) @ data.values
        excess = interpolation.evaluate(terms, data.values)
        found[kind][chosen[kind]] = excess / np.where(sizes > 0, sizes, 1)
    return found


def _largest(excess: ByKind) -> float:
    return max(each.max() for each in excess.values())


def _program(
    problem: Estimation[np.ndarray], rows: Data, chosen: ByKind
) -> interior_point.SemidefiniteProgram:
    kinds = interpolation.constraints(problem, rows.points, rows.basis, chosen).values()
    parts = [(a, b, factor * B, np.full(len(a), limit)) for a, b, B, factor, limit in kinds]
    a, b, B, r = map(np.concatenate, zip(*parts, strict=True))
    goal = interpolation.measured(problem.setting, rows.points, rows.basis)
    inequalities = len(r) - int(np.sum(chosen.get("unbiased", 0)))
    return interior_point.SemidefiniteProgram(a, b, B, r, goal[:2], goal.signs[0], inequalities)


def _placed(rows: Data, found: Progress) -> Data:
    spare = ((0, 0), (len(rows.basis) - len(found.factor), 0))
    points, basis = (np.pad(part @ found.factor, spare) for part in rows[:2])
    return Data(points, basis, found.sigma)


def _with_minimiser(problem: Estimation[np.ndarray], data: Data) -> Data:
    """The same points, moved as far from x* = 0 as its inequalities need."""
    members = interpolation.members(problem.setting)
    pairs = {kind: members[kind] for kind in _PAIRS if kind in members}
    for flags in pairs.values():
        flags[:-1] = False
    slopes = data.basis[np.r_[problem.setting.gradients, problem.setting.subgradients]]
    # A convex function has to rise away from x*. Any other can turn back along the spare axis.
    uphill = np.linalg.lstsq(slopes, np.ones(len(slopes)))[0]
    away = np.eye(len(data.basis))[0] if problem.convexity < 0 else uphill
    for distance in np.append(0, 2.0 ** np.arange(-20, 40)):
        basis = data.basis + distance * np.outer(np.eye(1, len(away)), away)
        moved = Data(data.points + distance * away, basis, data.values)
        if _largest(_excess(problem, moved, pairs)) <= _ACCURACY:
            break
    return moved


def _is_attained(found: Progress, value: float) -> bool:
    return found.primal <= value * (1 + _ACCURACY + found.error)


def _search(
    problem: Estimation[np.ndarray],
    rows: Data,
    allowed: ByKind,
    start: Start,
    known: float,
    end: float,
) -> tuple[list[Progress], ByKind]:
    """The dual feasible iterates, best first, and the constraints that they are for.

    `known` is a measure that some function attains, and `end` the time at which to give up.
    """
    near = np.abs(np.subtract(*np.indices(allowed["f"].shape))) == 1
    near[-1] = near[:, -1] = True
    chosen = {kind: flags & near if kind in _PAIRS else flags for kind, flags in allowed.items()}
    earlier = None
    while (count := sum(flags.sum() for flags in chosen.values())) <= _MOST_CONSTRAINTS:
        left_out = {kind: allowed[kind] & ~chosen[kind] for kind in _PAIRS if kind in chosen}
        feasible: list[Progress] = []
        early: list[Progress] = []
        stalled, is_violated = 0, False
        for found in interior_point.iterates(_program(problem, rows, chosen), start, earlier):
            if time.monotonic() > end:
                raise RuntimeError(f"No worst case was found in {MOST_SECONDS} s. Try fewer steps.")
            early = [found] if found.error >= _EARLY or not early else early
            least = min((each.error for each in feasible), default=np.inf)
            stalled = stalled + 1 if least <= min(found.error, _ROUGH) else 0
            feasible += [found] * found.is_dual_feasible
            # A bound that is attained needs no more inequalities. So it is with optimal tunings,
            # where all of them are active and the search would take them all in.
            if found.error <= _ROUGH and not _is_attained(found, known):
                excess = _excess(problem, _placed(rows, found), left_out)
                is_violated = _largest(excess) > max(found.error, _ACCURACY)
            is_finished = found.error <= _ACCURACY and found.is_dual_feasible
            if is_finished or is_violated or stalled == _PATIENCE:
                break
        if not is_violated:
            return sorted(feasible, key=lambda found: found.error), chosen
        # Those that nearly fail come along, or each would cost a round of its own.
        had = dict(chosen)
        for kind, each in excess.items():
            added = min(max(_ADDED_PER_POINT * len(each), count // 2), each.size)
            chosen[kind] = had[kind] | (each >= np.sort(each, None)[-added]) & left_out[kind]
        earlier = early[0].iterate, np.concatenate([had[kind][chosen[kind]] for kind in chosen])
    raise RuntimeError("The worst case has too many active constraints. Try fewer steps.")


def solve(problem: Estimation[np.ndarray]) -> Estimate:
    """The least bound that can be proved, or a RuntimeError that says why there is none."""
    setting, end = problem.setting, time.monotonic() + MOST_SECONDS
    problem = problem._replace(noise=np.maximum(problem.noise, _LEAST_NOISE))
    rows, quadratic, size = scaled_basis(problem)
    goal = interpolation.measured(setting, quadratic.points, quadratic.basis)
    known = interpolation.evaluate(goal, quadratic.values)[0]
    allowed = interpolation.members(setting)
    allowed["f"][:, -1] &= problem.convexity > 0  # otherwise ψ ≥ 0 says as much

    # From a value and without strong convexity, x* may be any distance away, and so says nothing.
    is_anchored = setting.start == "distance" or problem.convexity > 0
    if not is_anchored:
        if setting.measure == "distance":
            return without_bound(problem, np.inf)
        rows = Data(rows.points[:, 1:], rows.basis[:, 1:], rows.values)
        for kind in allowed.keys() & _PAIRS:
            allowed[kind][-1] = False
        if "unbiased" in allowed:
            allowed["unbiased"][:, 0] = False

    for start in (Start(max(size, known), *attempt) for attempt in _ATTEMPTS):
        feasible, chosen = _search(problem, rows, allowed, start, known, end)
        for found in (found for found in feasible if found.error <= _LEAST_ACCURACY):
            multipliers = {kind: np.zeros(flags.shape) for kind, flags in chosen.items()}
            ends = np.cumsum([flags.sum() for flags in chosen.values()])
            for kind, y in zip(chosen, np.split(found.y, ends), strict=False):
                multipliers[kind][chosen[kind]] = y
            bound = np.asarray(found.dual * (1 + _MARGIN * len(multipliers["f"])))
            if not interpolation.is_proof(problem, multipliers, float(bound)):
                continue
            solution, attained = _placed(rows, found), np.minimum(found.primal, bound)
            if _is_attained(found, known):
                return Estimate(bound, np.minimum(known, bound), multipliers, solution, quadratic)
            close = [_placed(rows, at) for at in feasible if at.primal >= _WITNESSED * attained]
            pairs = {kind: allowed[kind] for kind in allowed.keys() & _PAIRS}
            witness = min(close, key=lambda data: _largest(_excess(problem, data, pairs)))
            witness = witness if is_anchored else _with_minimiser(problem, witness)
            return Estimate(bound, attained, multipliers, solution, witness)
    raise RuntimeError(
        "No bound could be proved in floating point. The method's points grow or shrink by too "
        "many orders of magnitude. Try fewer steps."
    )
