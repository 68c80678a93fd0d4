"""From coefficients (μ, η) back to a discrete Lagrangian and its forces."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt import _checks, _trees
from vopt._types import Objective, PyTree, Scalar, Schedule
from vopt.lagrangians.rules import as_schedule

_OfStep = Callable[[PyTree, PyTree, Any], Any]


def _check_masses(mu: jax.Array, masses: jax.Array) -> None:
    if _checks.is_traced(masses):
        return
    bad = ~np.isfinite(masses[1:]) | (np.asarray(masses[1:]) == 0)
    if not bad.any():
        return
    k = int(bad.argmax()) + 1
    if mu[k - 1] == 0 or not jnp.isfinite(mu[k - 1]):
        raise ValueError(f"mu must be finite and never 0, but mu({k}) = {mu[k - 1]}.")
    raise ValueError(
        f"The mass a_k = 1/(μ_1⋯μ_k) leaves the range of {masses.dtype} at k = {k}. "
        f"Ask for fewer than {k} steps."
    )


def discrete_lagrangian(
    f: Objective, mu: Schedule | Scalar, eta: Schedule | Scalar, steps: int
) -> tuple[_OfStep, tuple[_OfStep, _OfStep]]:
    """A discrete Lagrangian and forces whose equations of motion have the coefficients (μ, η).

    With a_0 = 1, a_k = a_{k−1}/μ_k, w_0 = 0 and w_k = a_k·η_k,

        L_d(x₀, x₁, k) = a_k·|x₁ − x₀|²/2 − (w_k·f(x₀) + w_{k+1}·f(x₁))/2
        F⁻(x₀, x₁, k) = −μ_k·w_k·∇f(x₀)        F⁺(x₀, x₁, k) = w_k·∇f(x₀)

    The free equations are heavy ball, and the forced ones are Nesterov's method.

    Args:
        f: The objective.
        mu: The momentum, a number or a function of k. It is never 0.
        eta: The step, a number or a function of k.
        steps: The last k that is needed. Beyond it the functions give NaN.

    Returns:
        L_d and the pair (F⁻, F⁺).

    Examples:
        >>> import vopt
        >>> Ld, forces = vopt.discrete_lagrangian(lambda x: x**2 / 2, mu=0.5, eta=0.1, steps=10)
        >>> print(f"{Ld(0.0, 1.0, 2):.2f}")  # a_2 = 4 and w_3 = 0.8
        1.80
    """
    _checks.function("f", f, "x")
    ks = jnp.arange(1, _checks.whole("steps", steps, 1) + 2)
    mus, etas = jax.vmap(as_schedule("mu", mu))(ks), jax.vmap(as_schedule("eta", eta))(ks)
    masses = jnp.cumprod(jnp.append(1.0, 1 / mus))
    _check_masses(mus, masses)
    weights = masses * jnp.append(0.0, etas)
    brakes = weights * jnp.append(0.0, mus)

    def at(table: jax.Array, k: Any) -> jax.Array:
        return table.at[jnp.asarray(k, int)].get(mode="fill", fill_value=jnp.nan)

    def Ld(x0: PyTree, x1: PyTree, k: Any) -> jax.Array:
        moves = jax.tree.leaves(_trees.subtract(x1, x0))
        kinetic = at(masses, k) * sum(jnp.vdot(move, move).real for move in moves) / 2
        return kinetic - (at(weights, k) * f(x0) + at(weights, k + 1) * f(x1)) / 2

    def minus(x0: PyTree, x1: PyTree, k: Any) -> PyTree:
        return _trees.combine((-at(brakes, k), jax.grad(f)(x0)))

    def plus(x0: PyTree, x1: PyTree, k: Any) -> PyTree:
        return _trees.combine((at(weights, k), jax.grad(f)(x0)))

    return Ld, (minus, plus)
