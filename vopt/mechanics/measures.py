"""How symplectic a map is, and how fast a method converges."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, trees
from vopt._core.types import PyTree
from vopt._core.vectors import full_precision, max_norm
from vopt.mechanics import arguments


def symplecticity_defect(
    step: Callable[..., tuple[PyTree, PyTree]], x: PyTree, p: PyTree, *args: PyTree
) -> jax.Array:
    """The largest entry of |MᵀΩM − Ω|, with M the Jacobian of a map and Ω = [[0, I], [−I, 0]].

    For a symplectic map it is rounding error, about eps·|M|². Where the map fails it is NaN.

    Args:
        step: The map, called as step(x, p, *args). It returns the next (x, p).
        x: The position to measure at.
        p: The momentum to measure at.
        *args: Further arguments, such as the k of `hamiltonian_map`'s step.

    Examples:
        >>> from vopt.mechanics import symplecticity_defect
        >>> float(symplecticity_defect(lambda x, p: (x + 0.5 * p, p - 0.5 * x), 1.0, 0.0))  # Euler
        0.25
    """
    checks.function("step", step, "(x, p, *args)")

    def conjugate(x: PyTree, p: PyTree) -> tuple[PyTree, PyTree]:
        # The canonical partner of Im x is −Im p.
        return x, optax.tree.conj(p)

    state = arguments.pair(x, "p", p)
    z, unravel = trees.ravel(conjugate(*state))

    def flat(z: jax.Array) -> jax.Array:
        following = tuple(step(*conjugate(*unravel(z)), *args))
        return trees.as_vector(conjugate(*arguments.like("The result of step", following, state)))

    jacobian = jax.jacfwd(flat)(z)
    form = np.kron([[0, 1], [-1, 0]], np.eye(z.size // 2)).astype(z.dtype)
    with full_precision():
        return jnp.abs(jacobian.T @ form @ jacobian - form).max(initial=0)


def observed_order(
    method: Callable[[float], PyTree], reference: PyTree, hs: Sequence[float]
) -> float:
    """The order r in error ≈ C·hʳ: the least-squares slope of log error against log h.

    The error is the largest entry of |method(h) − reference|.

    Args:
        method: A function from the step h to the result, such as the point at a fixed time.
        reference: The true result, as `flow` gives it, or a function of h that returns it.
        hs: Two or more steps, large enough for the errors to stay above rounding error.

    Examples:
        >>> import math, vopt
        >>> def euler(h):  # x′ = x, up to t = 1
        ...     return (1 + h) ** round(1 / h)
        >>> print(f"{vopt.mechanics.observed_order(euler, math.e, [0.01, 0.001]):.2f}")
        1.00
    """
    checks.function("method", method, "h")
    if np.ndim(hs) != 1 or len(set(np.asarray(hs).tolist())) < 2:
        raise ValueError(f"hs must be a list of two or more different steps, but got {hs!r}.")
    steps = [checks.positive("hs", h) for h in hs]

    def error(h: float) -> float:
        truth = reference(h) if callable(reference) else reference
        found, truth = arguments.pair(method(h), "reference", truth)
        size = float(max_norm(trees.subtract(found, truth)))
        if not (trees.all_finite((found, truth)) and size > 0):
            raise ValueError(f"The error at h = {h} is 0 or not finite, so it shows no order.")
        return size

    return float(np.polyfit(np.log(steps), np.log([error(h) for h in steps]), 1)[0])
