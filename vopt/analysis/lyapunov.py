"""Linear rates of methods with constant coefficients, from a quadratic Lyapunov function."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from vopt._core import checks
from vopt._core.types import Optimizer, Scalar
from vopt.analysis import constancy, interpolation, reading
from vopt.analysis.reading import Method, Response

# A response that one memory explains for this many updates more than the state has arrays, it
# explains for ever, by the theorem of Cayley and Hamilton.
_SPARE_UPDATES = 6
_MISFIT = 1e-10  # by which the response may differ from that of one memory
_PRECISION = 1e-6  # of the rate
_ROUNDING = 1e-13  # a margin must exceed this, where the terms of the proof sum to 1


class _Recursion(NamedTuple):
    """x′ = x + u − step·g and u′ = momentum·u − echo·g, which is any method with one memory."""

    step: float
    momentum: float
    echo: float


def _recursion(response: Response, smoothness: float) -> _Recursion:
    if fault := reading.fault(response):
        raise reading.refusal(fault)
    moves = -np.diff(response.points[:, 1:], axis=0) * smoothness  # [update, gradient]
    step, echo, later = moves[:3, 0]
    momentum = later / echo if abs(echo) > _MISFIT * abs(step) else 0.0
    impulse = np.append(step, echo * momentum ** np.arange(len(moves) - 1))
    tolerance = _MISFIT * np.abs(impulse).max()
    if np.abs(moves - np.tril(scipy.linalg.toeplitz(moves[:, 0]))).max() > tolerance:
        raise constancy.refusal(2)
    if np.abs(moves[:, 0] - impulse).max() > tolerance:
        raise ValueError("linear_rate needs a method with one vector of memory. Use worst_case.")
    return _Recursion(step, momentum, echo)


def _rate_on_quadratics(method: _Recursion, m: float) -> float:
    """No rate over the whole class can be less."""
    maps = [[[1 - method.step * c, 1], [-method.echo * c, method.momentum]] for c in (m, 1)]
    return float(np.abs(np.linalg.eigvals(maps)).max())


def _inequalities(x: np.ndarray, g: np.ndarray, m: float) -> tuple[np.ndarray, np.ndarray]:
    """Each one's matrix, and its weights on the σ = (1 − m)·ψ − m·|w|²/2 of `interpolation`.

    In these terms the inequalities of the pairs (i, *) are σ ≥ 0.
    """
    unit, v, w = np.eye(len(x))[:, :-1], g - m * x, x - g
    pairs = [(i, j) for i, j in itertools.permutations(range(len(unit)), 2) if j < len(unit) - 1]
    products = np.array([np.outer(v[j], w[i] - w[j]) for i, j in pairs])
    return products + products.mT, np.array([unit[j] - unit[i] for i, j in pairs])


def _conditions(method: _Recursion, m: float, rate: float) -> list[np.ndarray]:
    """Two matrices and a vector, which are all positive if V > 0 and V′ ≤ rate²·V.

    V is a quadratic form in x, u, g and the next g, plus multiples of the two σ. Each condition is
    linear in the unknowns, and has a first axis for them.
    """
    x, u, *g = np.eye(5)
    states = [(x, u)]
    for grad in g[:2]:
        x, u = x + u - method.step * grad, method.momentum * u - method.echo * grad
        states.append((x, u))
    xs, gs = (np.array([*rows, np.zeros(5)]) for rows in ([x for x, _ in states], g))
    positive, positive_sigma = _inequalities(xs[[0, 1, 3], :4], gs[[0, 1, 3], :4], m)
    falling, falling_sigma = _inequalities(xs, gs, m)
    unit = np.eye(4)
    forms = np.array([np.outer(unit[i], unit[j]) for i, j in zip(*np.tril_indices(4), strict=True)])
    forms = forms + forms.mT

    # The unknowns are the form, the weights of the σ, and the multipliers of either condition.
    ends = np.cumsum([len(forms), 2, len(positive), len(falling)])
    form, weights, first, second = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    now, after = (np.array([*states[k], g[k], g[k + 1]]) for k in (0, 1))
    decrease = rate**2 * now.T @ forms @ now - after.T @ forms @ after
    decrease_of_sigma = rate**2 * np.eye(2, 3) - np.eye(2, 3, 1)
    signs = weights + first @ positive_sigma, weights @ decrease_of_sigma + second @ falling_sigma
    return [
        np.tensordot(form, forms, 1) + np.tensordot(first, positive, 1),
        np.tensordot(form, decrease, 1) + np.tensordot(second, falling, 1),
        np.hstack([*signs, first, second]),
    ]


def _has_margin(conditions: list[np.ndarray]) -> bool:
    """Whether Clarabel finds unknowns that make all conditions positive, as checked without it."""
    try:
        import clarabel
    except ImportError as error:
        raise ImportError(
            "linear_rate needs Clarabel, which is the extra `analysis`: pip install clarabel"
        ) from error

    def packed(matrices: np.ndarray) -> np.ndarray:
        rows, columns = np.tril_indices(matrices.shape[-1])
        return matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))

    *matrices, signs = conditions
    entries = np.hstack([signs, *map(packed, matrices)]).T
    identities = [packed(np.eye(matrix.shape[-1])) for matrix in matrices]
    identity = np.hstack([np.ones(signs.shape[1]), *identities])
    # The last unknown is the margin, which is maximised while the traces sum to 1.
    A = np.block([[identity @ entries, 0], [-entries, identity[:, None]]])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(signs.shape[1])]
    cones += [clarabel.PSDTriangleConeT(m.shape[-1]) for m in matrices]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 10 * _ROUNDING
    no_square, cost = scipy.sparse.csc_matrix((A.shape[1],) * 2), -np.eye(A.shape[1])[-1]
    problem = no_square, cost, scipy.sparse.csc_matrix(A), np.eye(len(A))[0], cones, settings
    found = np.nan_to_num(clarabel.DefaultSolver(*problem).solve().x)[:-1]
    least = [np.linalg.eigvalsh(np.tensordot(found, matrix, 1))[0] for matrix in matrices]
    return bool(min(*least, (found @ signs).min()) > _ROUNDING * max(np.abs(found).max(), 1))


def linear_rate(optimizer: Optimizer, *, smoothness: Scalar, convexity: Scalar) -> float:
    """The least ρ < 1 for which |x_k − x*| ≤ C·ρᵏ can be proved, or infinity if there is none.

    It bisects on ρ for a function V > 0, quadratic in the last two points and their gradients and
    linear in their values, with V_{k+1} ≤ ρ²·V_k. From Taylor, Van Scoy and Lessard (2018).

    Args:
        optimizer: Any optax transform that is linear in the gradients, with constant coefficients
            and one vector of memory at most. If they depend on a counter, they are checked for a
            million updates, and the rate comes with a warning.
        smoothness: The largest curvature of f.
        convexity: The least, which is positive and below the largest.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.triple_momentum(100.0, 1.0)
        >>> print(f"{vopt.analysis.linear_rate(optimizer, smoothness=100.0, convexity=1.0):.4f}")
        0.9000
    """
    smoothness, convexity = interpolation.check_class(
        smoothness, checks.positive("convexity", convexity)
    )

    def recursion(method: Method) -> _Recursion:
        reading.require_plain("linear_rate", method, smoothness, convexity)
        steps = method.init.code.gives.num_leaves + _SPARE_UPDATES
        found = _recursion(jax.device_get(reading.respond(method, steps=steps)), float(smoothness))
        constancy.check(method)
        return found

    method = reading.read(optimizer, recursion)
    m = float(convexity / smoothness)
    low = _rate_on_quadratics(method, m)
    # The rate on quadratics is often the answer, so it is tried first.
    high, trial = 1.0, low + _PRECISION / 2
    while high - low > _PRECISION:
        low, high = (low, trial) if _has_margin(_conditions(method, m, trial)) else (trial, high)
        trial = (low + high) / 2
    return high if high < 1 else float("inf")
