"""From coefficients (μ, η) back to a discrete Lagrangian and its forces."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, trees
from vopt._core.types import Objective, PyTree, Scalar, Schedule
from vopt._core.vectors import dot
from vopt.lagrangians.rules import as_schedule

_OfStep = Callable[[PyTree, PyTree, Scalar], PyTree]


def _check_tables(mus: jax.Array, etas: jax.Array, masses: jax.Array, weights: jax.Array) -> None:
    """Name the first k at which a_k or w_k is of no use. All four start at k = 1."""
    if checks.is_traced(weights):
        return
    bad = ~np.isfinite(np.asarray(weights)) | (np.asarray(masses) == 0)
    if not bad.any():
        return
    k = int(bad.argmax()) + 1
    mu, eta = float(mus[k - 1]), float(etas[k - 1])
    if mu == 0 or not np.isfinite(mu):
        raise ValueError(f"mu must be finite and never 0, but mu({k}) = {mu}.")
    if not np.isfinite(eta):
        raise ValueError(f"eta must be finite, but eta({k}) = {eta}.")
    raise ValueError(
        f"The mass a_k = 1/(μ_1⋯μ_k) or the weight a_k·η_k leaves the range of {masses.dtype} "
        f"at k = {k}. Ask for at most {max(k - 2, 0)} steps."
    )


def discrete_lagrangian(
    f: Objective, mu: Schedule | Scalar, eta: Schedule | Scalar, steps: int
) -> tuple[_OfStep, tuple[_OfStep, _OfStep]]:
    """A discrete Lagrangian and forces whose equations of motion have the coefficients (μ, η).

    With a_0 = 1, a_k = a_{k−1}/μ_k, w_0 = 0 and w_k = a_k·η_k,

        L_d(x₀, x₁, k) = a_k·|x₁ − x₀|²/2 − (w_k·f(x₀) + w_{k+1}·f(x₁))/2
        F⁻(x₀, x₁, k) = −μ_k·w_k·∇f(x₀)        F⁺(x₀, x₁, k) = w_k·∇f(x₀)

    The free equations are heavy ball, and the forced ones are Nesterov's method.

    From Campos, Mahillo and Martín de Diego (2023), section 7.

    Args:
        f: The objective.
        mu: The momentum, a number or a function of k. It is never 0.
        eta: The step, a number or a function of k.
        steps: The last k that is needed. Outside 0 … steps the functions give NaN.

    Returns:
        L_d and the pair (F⁻, F⁺).

    Examples:
        >>> import vopt
        >>> Ld, forces = vopt.discrete_lagrangian(lambda x: x**2 / 2, mu=0.5, eta=0.1, steps=10)
        >>> print(f"{Ld(0.0, 1.0, 2):.2f}")  # a_2 = 4 and w_3 = 0.8
        1.80
    """
    checks.function("f", f, "x")
    steps = checks.whole("steps", steps, 1)
    ks = jnp.arange(1, steps + 2)  # the last L_d needs the weight one place on
    mus, etas = jax.vmap(as_schedule("mu", mu))(ks), jax.vmap(as_schedule("eta", eta))(ks)
    masses = jnp.cumprod(jnp.append(1.0, 1 / mus))
    weights = masses * jnp.append(0.0, etas)
    _check_tables(mus, etas, masses[1:], weights[1:])
    brakes = weights * jnp.append(0.0, mus)

    def at(table: jax.Array, k: Scalar) -> jax.Array:
        k = jnp.asarray(k, int)
        return jnp.where((k >= 0) & (k <= steps), table[k], jnp.nan)

    def Ld(x0: PyTree, x1: PyTree, k: Scalar) -> jax.Array:
        move = trees.subtract(x1, x0)
        kinetic = at(masses, k) * dot(move, move) / 2
        return kinetic - (at(weights, k) * f(x0) + at(weights[1:], k) * f(x1)) / 2

    def minus(x0: PyTree, x1: PyTree, k: Scalar) -> PyTree:
        return trees.combine((-at(brakes, k), jax.grad(f)(x0)))

    def plus(x0: PyTree, x1: PyTree, k: Scalar) -> PyTree:
        return trees.combine((at(weights, k), jax.grad(f)(x0)))

    return Ld, (minus, plus)
