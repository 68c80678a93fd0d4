"""Quadrature rules for the action over one step, as tables."""

import dataclasses
import functools

import numpy as np
from numpy.polynomial import Polynomial, legendre

from vopt._core import checks
from vopt.lagrangians.rules import END_POINT_RULES


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """On a substep of length 1, the action is Σ weight·L(position, velocity, time).

    The path is known at the nodes. A row of `positions` or `velocities` weighs those values.
    Every rule is symmetric in time, which `compose` relies on.
    """

    order: int
    nodes: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    substeps: np.ndarray  # their lengths, which add up to 1

    def _numbers(self) -> tuple[bytes, ...]:
        return tuple(np.asarray(field).tobytes() for field in vars(self).values())

    def __hash__(self) -> int:
        return hash(self._numbers())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._numbers() == other._numbers()

    def starts(self) -> np.ndarray:
        return np.cumsum(self.substeps) - self.substeps

    def inner_times(self) -> np.ndarray:
        """The times of the nodes of all the substeps, without 0 and 1."""
        return (self.starts()[:, None] + np.outer(self.substeps, self.nodes[1:])).ravel()[:-1]


def _on_the_ends(*times: float) -> Rule:
    chord, halves = np.array([[-1.0, 1.0]] * 2), np.full(2, 0.5)
    return Rule(2, np.arange(2.0), np.eye(2), chord, np.array(times), halves, np.ones(1))


def _even(order: int, least: int) -> int:
    order = checks.whole("order", order, least)
    if order % 2:
        raise ValueError(f"order must be even, as that of a symmetric rule is, but got {order}.")
    return order


def galerkin(order: int) -> Rule:
    """The Galerkin rule of order 2s, for `discretize`.

        L_d(x₀, x₁) = ext_q h·Σ_i w_i·L(q(τ_i), q′(τ_i), τ_i)

    Here q runs over the polynomials of degree s from x₀ to x₁, and (τ_i, w_i) is Gauss's
    quadrature with s points. Order 2 is the midpoint rule.

    Args:
        order: An even number, such as 4 or 6. A step solves for order/2 points at once.

    Examples:
        >>> from vopt.mechanics import discretize, galerkin
        >>> Ld = discretize(lambda x, v, t: (v**2 - x**2) / 2, 0.5, rule=galerkin(4))
        >>> print(f"{Ld(0.0, 1.0, 0):.3f}")  # the exact action is cot(0.5)/2 = 0.915
        0.915
    """
    degree = _even(order, 2) // 2
    roots, weights = legendre.leggauss(degree)
    times = (roots + 1) / 2
    # Chebyshev's points keep the basis well conditioned. The rule does not depend on them.
    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    basis = [Polynomial.fit(nodes, unit, degree) for unit in np.eye(degree + 1)]
    positions = np.transpose([q(times) for q in basis])
    velocities = np.transpose([q.deriv()(times) for q in basis])
    return Rule(2 * degree, nodes, positions, velocities, times, weights / 2, np.ones(1))


_NAMED = {
    **{name: functools.partial(_on_the_ends, *times) for name, times in END_POINT_RULES.items()},
    "midpoint": functools.partial(galerkin, 2),
}


def as_rule(rule: Rule | str) -> Rule:
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str) or rule not in _NAMED:
        raise ValueError(
            f"rule must be one of {', '.join(map(repr, _NAMED))}, or come from galerkin or "
            f"compose, but got {rule!r}."
        )
    return _NAMED[rule]()


def compose(rule: Rule | str, order: int) -> Rule:
    """A rule of higher order whose step is several steps of the given rule.

    Each gain from order r to r + 2 splits a step into five, by Suzuki's scheme:

        (c, c, 1 − 4c, c, c)·h    with    c = 1/(4 − 4^(1/(r+1)))

    The middle one goes back in time, but none leaves the interval from t_k to t_{k+1}.
    Steps that were explicit stay explicit.

    Args:
        rule: Any rule that `discretize` takes.
        order: The order to reach: even, and at least that of the rule.

    Examples:
        >>> from vopt.mechanics import compose, discretize, hamiltonian_map
        >>> Ld = discretize(lambda x, v, t: (v**2 - x**2) / 2, 0.5, rule=compose("trapezoid", 6))
        >>> print(f"{hamiltonian_map(Ld)(1.0, 0.0, 0)[0]:.6f}")  # cos(0.5)
        0.877583
    """
    rule = as_rule(rule)
    order, substeps = _even(order, rule.order), rule.substeps
    for reached in range(rule.order, order, 2):
        c = 1 / (4 - 4 ** (1 / (reached + 1)))
        substeps = np.outer([c, c, 1 - 4 * c, c, c], substeps).ravel()
    return dataclasses.replace(rule, order=order, substeps=substeps)
