"""The worst case of a momentum method, as PEPit finds it with Clarabel."""

import numpy as np


def by_pepit(
    table: np.ndarray,
    has_prox: bool = False,
    reported: bool = True,
    *,
    smoothness: float = 1.0,
    convexity: float = 0.0,
    measure: str = "value",
    start: str = "distance",
    error: float = 0.0,
    variance: float = 0.0,
) -> float:
    """The rows of the table are μ, η and d. With a prox the method has Nesterov's form."""
    from PEPit import PEP, Point, functions, primitive_steps

    problem = PEP()
    kind = functions.SmoothStronglyConvexFunction
    total = f = problem.declare_function(kind, L=smoothness, mu=convexity)
    if has_prox:
        total = f + (penalty := problem.declare_function(functions.ConvexFunction))
    best, x = total.stationary_point(), problem.set_initial_point()
    gap = (x - best) ** 2 if start == "distance" else total(x) - total(best)
    problem.set_initial_condition(gap <= 1)
    y, points, past = x, [], [x - best] + [f.gradient(best)] * has_prox
    for mu, eta, damping in table.T.tolist():
        grad, before = f.gradient(x), y
        points.append(x)
        if error or variance:
            noise = Point()
            problem.add_constraint(noise**2 <= (variance or error**2 * grad**2))
            for earlier in [*past, grad] * bool(variance):
                problem.add_constraint(noise * earlier == 0)
            past, grad = [*past, grad, noise], grad + noise
        if has_prox:
            y, subgradient, _ = primitive_steps.proximal_step(x - eta * grad, penalty, eta)
            x, past = y + mu * (y - before), [*past, subgradient]
        else:
            y = x - damping * grad
            x = x - eta * grad + mu * (y - before)
    points.append(end := y if reported else x)
    for point in points * (convexity < 0):
        problem.add_constraint(f(point) - f.gradient(point) ** 2 / (2 * smoothness) >= f(best))
    if measure in ("value", "distance"):
        goal = total(end) - total(best) if measure == "value" else (end - best) ** 2
        problem.set_performance_metric(goal)
    for point in {"gradient": [end], "least_gradient": points}.get(measure, []):
        problem.set_performance_metric(f.gradient(point) ** 2)
    return problem.solve(solver="CLARABEL", verbose=0)
