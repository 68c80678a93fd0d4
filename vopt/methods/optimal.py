"""The first-order methods with the best known worst cases, as coefficients of the one stepper."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks
from vopt._core.pickling import picklable
from vopt._core.types import Scalar
from vopt.methods.momentum import from_coefficients
from vopt.methods.stepper import Coefficients

_TABULATED = 4096  # beyond this the expansion of θ moves μ by under 1e-11


@functools.cache
def _first_thetas() -> np.ndarray:
    steps = itertools.accumulate(
        range(_TABULATED), lambda theta, _: (1 + math.sqrt(1 + 4 * theta**2)) / 2, initial=1.0
    )
    return np.array(list(steps))


def _theta(k: jax.Array) -> jax.Array:
    """θ_k from k alone, so that the state need not hold it. It grows as k/2 + log(k)/4."""
    known = jnp.minimum(k, _TABULATED)
    start, growth = jnp.asarray(_first_thetas(), float)[known], (k - known).astype(float) / 2
    return start + growth + jnp.log1p(growth / start) / 4


@picklable
def optimized_gradient(
    smoothness: Scalar, steps: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """The optimised gradient method, which has the least worst case on smooth convex functions.

    From θ_0 = 1 and θ_k = (1 + √(1 + 4θ_{k−1}²))/2, with 8 for the 4 at the last update N:

        μ_k = (θ_{k−1} − 1)/θ_k      η_k = (1 + θ_{k−1}/θ_k)/ℓ      d_k = 1/ℓ

    After N updates f − f* ≤ ℓ·|x_0 − x*|²/(2θ_N²) at the parameters. Without `steps`, nearly the
    same holds at `eval_params` after every update. From Kim and Fessler (2016).

    Args:
        smoothness: ℓ, the Lipschitz constant of ∇f. It may be traced.
        steps: N, if it is known.

    Examples:
        >>> import vopt
        >>> path = vopt.run(lambda x: x**2 / 2, 1.0, vopt.optimized_gradient(1.0, 10), 10)
        >>> print(f"1/{1 / path.values[-1]:.3f}")
        1/159.072
    """
    smoothness = checks.positive("smoothness", smoothness)
    last = 0 if steps is None else checks.whole("steps", steps, 1)

    def coefficients(k: jax.Array) -> Coefficients:
        before, rate = _theta(k - 1), 1 / jnp.asarray(smoothness, float)
        theta = (1 + jnp.sqrt(1 + jnp.where(k == last, 8.0, 4.0) * before**2)) / 2
        return Coefficients((before - 1) / theta, (1 + before / theta) * rate, rate)

    return from_coefficients(coefficients, is_forced=True)


@picklable
def triple_momentum(smoothness: Scalar, convexity: Scalar) -> optax.GradientTransformationExtraArgs:
    """The triple momentum method, whose distance to x* falls as ρᵏ with ρ = 1 − √(m/ℓ).

        μ = ρ²/(2 − ρ)      η = (1 + ρ)/ℓ      d = 1/ℓ

    It is for f with m ≤ ∇²f ≤ ℓ. From Van Scoy, Freeman and Lynch (2018).

    Args:
        smoothness: ℓ, positive. It may be traced.
        convexity: m, positive and at most ℓ. It may be traced.

    Examples:
        >>> import vopt
        >>> path = vopt.run(lambda x: x**2 / 2, 1.0, vopt.triple_momentum(100.0, 1.0), 300)
        >>> print(f"{path.points[-1] / path.points[-2]:.4f}")
        0.9000
    """
    smoothness = checks.positive("smoothness", smoothness)
    convexity = checks.positive("convexity", convexity)
    if not checks.is_traced(smoothness, convexity) and convexity > smoothness:
        raise ValueError(f"convexity must be at most smoothness={smoothness}, but got {convexity}.")

    def coefficients(k: jax.Array) -> Coefficients:
        rate = 1 / jnp.asarray(smoothness, float)
        rho = 1 - jnp.sqrt(jnp.asarray(convexity, float) * rate)
        return Coefficients(rho**2 / (2 - rho), (1 + rho) * rate, rate)

    return from_coefficients(coefficients, is_forced=True)
