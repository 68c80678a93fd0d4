"""A basis for the semidefinite program, from the method's runs on quadratics.

On the basis of the gradients themselves, points that shrink or grow by many orders of magnitude
would be lost in rounding.
"""

import numpy as np

from vopt.analysis.exact import Dyadic
from vopt.analysis.interpolation import Data, Estimation

_CURVATURES = 33  # of the quadratics that are tried
_CANCELLED = 1e-3  # a point this much smaller than the start is summed without rounding


def scaled_basis(problem: Estimation[np.ndarray]) -> tuple[Data, Data, float]:
    """Rows on a basis in which G = I is about as large as the runs on quadratics.

    Also the worst of those runs, and the squared size of the last point.
    """
    setting, weights, m = problem.setting, problem.weights, max(float(problem.convexity), 0)
    count, size, noise = setting.steps + 1, weights.shape[1] + 1, float(problem.noise)
    curvatures = np.tile(np.linspace(problem.convexity, 1, _CURVATURES), 2)
    errors = np.repeat([-noise, noise], _CURVATURES) * (setting.noise == "error")
    basis, points = np.eye(size), np.zeros((setting.points, size))
    runs = np.eye(size, 1).repeat(len(curvatures), 1)  # on the new basis, one in each column
    # Small enough that all the gradients together move no point by much more than its size.
    shares = 1 / (1 + count**0.5 * np.abs(np.append(weights, weights[:, -1:], 1)).max(0))

    def point(row: np.ndarray) -> np.ndarray:
        if np.abs(rough := row @ basis[:-1]).max() > _CANCELLED:
            return rough
        return (Dyadic.of(row[None]) @ Dyadic.of(basis[:-1])).rounded()[0]

    for k, g in enumerate(setting.gradients):
        points[k] = point(weights[k])
        x = points[k] @ runs
        length = max(np.abs(x).max(), np.abs(points[k]).max())
        basis[g : g + setting.width] *= length * shares[g : g + setting.width, None]
        basis[g] = m * points[k] + (1 - m) * basis[g]
        runs[g] = (curvatures - m) * x / basis[g, g]
        if setting.noise and k < setting.steps:
            most = noise**0.5 if setting.noise == "variance" else noise * np.linalg.norm(basis[g])
            basis[g + 1, g + 1] = most / 2
            runs[g + 1] = errors * curvatures * x / basis[g + 1, g + 1]
    points[count:] = np.reshape([point(row) for row in weights[count:]], (-1, size))

    squares = (points[:count] @ runs) ** 2
    starts = curvatures / 2 if setting.start == "value" else np.ones_like(curvatures)
    factors = {"value": curvatures / 2, "distance": curvatures**0}
    measures = factors.get(setting.measure, curvatures**2)
    reached = measures * (squares.min(0) if setting.measure == "least_gradient" else squares[-1])
    worst = np.where(curvatures > 0, reached / starts, -1).argmax()  # the others have no minimum
    c, run = curvatures[worst], np.outer(runs[:, worst], np.eye(1, size)) / starts[worst] ** 0.5
    values = np.zeros(setting.values)
    values[-1] = reached[worst] / starts[worst] * (setting.measure == "least_gradient")
    values[:count] = c * (1 - c) / 2 * squares[:, worst] / starts[worst]
    return Data(points, basis, values), Data(points @ run, basis @ run, values), length**2
