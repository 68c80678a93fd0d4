"""An interior-point method for semidefinite programs whose constraints have rank 2.

    maximise    ⟨C, G⟩ + c·σ      over G ⪰ 0 and σ ≥ 0
    subject to  a_eᵀ·G·b_e + B_e·σ ≤ r_e,   with the multiplier y_e, for each constraint e

The last constraints may be equations, which have no slack and a multiplier of either sign.
It is the predictor and corrector of Mehrotra (1992), with the scaling of Nesterov and Todd (1997).
General solvers form a matrix over all the entries of G, which is where their time goes. Here the
Schur complement comes from inner products of the vectors a and b.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

_MOST_ITERATIONS = 150
_TO_BOUNDARY = 0.98  # the share of the way to the cone's boundary that a step may go
_NEAR = 1e-3  # the error from which on iterates have to be dual feasible
_BLOCKED = 0.1  # the product of the two step lengths below which a predictor counts as blocked
_NEW_SLACK = 0.3  # of an inequality that joins under way, as a share of its terms
_RIDGES = 0, 1e-14, 1e-11, 1e-8  # tried in turn on a Schur complement with a unit diagonal


class SemidefiniteProgram(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    B: np.ndarray
    r: np.ndarray
    C: tuple[np.ndarray, np.ndarray]  # as the symmetric part of leftᵀ·right
    c: np.ndarray
    inequalities: int  # how many of the constraints


class Iterate(NamedTuple):
    """G = R·diag(spectrum)·Rᵀ, and the dual matrix S is diag(spectrum) too in the basis R."""

    R: np.ndarray
    spectrum: np.ndarray
    x: np.ndarray  # σ, and then the slack of each inequality
    z: np.ndarray  # their dual variables
    free: np.ndarray  # the multipliers of the equations


class Progress(NamedTuple):
    factor: np.ndarray  # G = factor·factorᵀ
    sigma: np.ndarray
    y: np.ndarray
    primal: float
    dual: float
    error: float  # the gap and what infeasibility could add to it, relative to the dual value
    is_dual_feasible: bool
    iterate: Iterate


class _Direction(NamedTuple):
    G: np.ndarray
    S: np.ndarray
    x: np.ndarray
    z: np.ndarray
    free: np.ndarray


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


class _Newton:
    """The linearised equations at an iterate, in its basis R."""

    def __init__(self, program: SemidefiniteProgram, now: Iterate) -> None:
        self.now, self.B, self.values = now, program.B, program.B.shape[1]
        self.a, self.b = program.a @ now.R, program.b @ now.R
        C = _symmetric((program.C[0] @ now.R).T @ (program.C[1] @ now.R))
        G, sigma, self.slacks = np.diag(now.spectrum), now.x[: self.values], program.inequalities
        y = np.append(now.z[self.values :], now.free)
        self.primal_residual = program.r - self.apply(G, now.x)
        self.matrix_residual = self.adjoint(y) - C - G
        self.dual_residual = np.append(y @ self.B - program.c, y[: self.slacks]) - now.z
        self.gap = now.spectrum @ now.spectrum + now.x @ now.z

        primal, dual = C.diagonal() @ now.spectrum + program.c @ sigma, program.r @ y
        error = max(self.gap, abs(dual - primal), y @ np.abs(self.primal_residual)) / dual
        root = np.sqrt(now.spectrum)
        is_feasible = np.linalg.norm(self.matrix_residual / np.outer(root, root)) < 1
        is_feasible &= (self.dual_residual > -now.z).all()
        self.progress = Progress(
            now.R * root, sigma, y, primal, dual, error, bool(is_feasible), now
        )

    def apply(self, G: np.ndarray, x: np.ndarray) -> np.ndarray:
        return ((self.a @ G) * self.b).sum(1) + self.B @ x[: self.values] + self.of_slacks(x)

    def of_slacks(self, x: np.ndarray) -> np.ndarray:
        return np.append(x[self.values :], 0 * self.now.free)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return _symmetric(self.a.T @ (y[:, None] * self.b))

    def factorise(self) -> None:
        a, b, weights = self.a, self.b, self.now.x / self.now.z
        schur, mixed = a @ (a.T / 2), a @ (b.T / 2)
        schur *= b @ b.T
        mixed *= b @ a.T
        schur += mixed
        schur += (self.B * weights[: self.values]) @ self.B.T
        diagonal = schur.diagonal() + self.of_slacks(weights)
        for ridge in _RIDGES:
            np.fill_diagonal(schur, (1 + ridge) * diagonal)
            with contextlib.suppress(np.linalg.LinAlgError):
                # SciPy's factorisation has threads of its own, which would fight with NumPy's.
                self.cholesky = np.linalg.cholesky(schur).T, False
                return
        raise np.linalg.LinAlgError

    def direction(self, matrix_target: np.ndarray, target: np.ndarray) -> _Direction:
        """The step that changes the products G·S and x·z by these targets."""
        _, spectrum, x, z, _ = self.now
        total = 2 * matrix_target / (spectrum[:, None] + spectrum[None])

        def given(y: np.ndarray) -> _Direction:
            dS = self.adjoint(y) + self.matrix_residual
            dz = np.append(y @ self.B, y[: self.slacks]) + self.dual_residual
            return _Direction(total - dS, dS, (target - x * dz) / z, dz, y[self.slacks :])

        y = np.zeros(len(self.a))
        for _ in range(2):  # the second pass takes out the rounding of the first
            step = given(y)
            residual = self.apply(step.G, step.x) - self.primal_residual
            y += scipy.linalg.cho_solve(self.cholesky, residual, check_finite=False)
        return given(y)


def _step_lengths(now: Iterate, step: _Direction) -> tuple[float, float]:
    """For the primal and for the dual variables."""
    root = np.sqrt(np.outer(now.spectrum, now.spectrum))
    primal, dual = (
        _TO_BOUNDARY / max(-np.linalg.eigvalsh(matrix / root)[0], -(dv / v).min(), _TO_BOUNDARY)
        for matrix, dv, v in ((step.G, step.x, now.x), (step.S, step.z, now.z))
    )
    return primal, dual


def _advance(newton: _Newton) -> Iterate:
    now, point = newton.now, np.diag(newton.now.spectrum)
    newton.factorise()
    guess = newton.direction(-point * point, -now.x * now.z)
    primal, dual = _step_lengths(now, guess)
    gap = np.sum((point + primal * guess.G) * (point + dual * guess.S))
    gap += (now.x + primal * guess.x) @ (now.z + dual * guess.z)
    # On a degenerate program the gap and the dual residual would fall together for ever, and no
    # iterate would be a proof. So the gap waits.
    is_ahead = newton.progress.error < _NEAR and not newton.progress.is_dual_feasible
    share = 1 if is_ahead else min(gap / newton.gap, 1) ** 2
    centre = share * newton.gap / (len(point) + len(now.x))

    # A predictor that is blocked at once says little of the second order.
    trust = min(primal * dual / _BLOCKED, 1)
    second = trust * _symmetric(guess.G @ guess.S), trust * guess.x * guess.z
    matrix_target = centre * np.eye(len(point)) - point * point - second[0]
    step = newton.direction(matrix_target, centre - now.x * now.z - second[1])
    primal, dual = _step_lengths(now, step)
    G_root, S_root = map(np.linalg.cholesky, (point + primal * step.G, point + dual * step.S))
    _, spectrum, rotation = np.linalg.svd(S_root.T @ G_root)
    R = now.R @ G_root @ rotation.T / np.sqrt(spectrum)
    z, free = now.z + dual * step.z, now.free + dual * step.free
    return Iterate(R, spectrum, now.x + primal * step.x, z, free)


class Start(NamedTuple):
    size: float  # of the dual value, where G = I is of the size of the solution
    headroom: float  # a factor on both, since the method has to start from above
    give: float  # the share by which inequalities are loosened, for a program with no interior


def iterates(
    program: SemidefiniteProgram, start: Start, earlier: tuple[Iterate, np.ndarray] | None
) -> Iterator[Progress]:
    """They go on until rounding ends the progress.

    `earlier` is an iterate to go on from, with flags for the constraints that it had.
    """
    (size, headroom, give), count = start, program.inequalities

    def sizes(basis: np.ndarray) -> np.ndarray:
        a, b = (np.linalg.norm(rows[:count] @ basis, axis=1) for rows in (program.a, program.b))
        return a * np.hypot(a, b) + program.r[:count]

    unit, free = np.eye(program.a.shape[1]), np.zeros(len(program.a) - count)
    slacks = sizes(unit)
    if earlier is None:
        x = np.append(np.where(program.B[:count] != 0, slacks[:, None], np.inf).min(0), slacks)
        spectrum = np.full(len(unit), headroom * size**0.5)
        now = Iterate(unit / size**0.25, spectrum, headroom * x, headroom * size / x, free)
    else:
        now, had = earlier[0], np.append(np.ones(len(program.c), bool), earlier[1][:count])
        x = np.append(program.c, _NEW_SLACK * sizes(now.R * now.spectrum**0.5))
        z = np.mean(now.spectrum**2) / x
        x[had], z[had] = now.x, now.z
        now = now._replace(x=x, z=z)
    program = program._replace(r=program.r + give * np.append(slacks, free))
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_ITERATIONS):
            newton = _Newton(program, now)
            if not np.isfinite(newton.progress.error):
                return
            yield newton.progress
            now = _advance(newton)
