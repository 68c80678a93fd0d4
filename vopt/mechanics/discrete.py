"""What follows from a discrete Lagrangian without solving: action, momenta and residuals."""

import jax
import jax.numpy as jnp

from vopt._core import checks, trees
from vopt._core.types import PyTree, Scalar
from vopt.mechanics import arguments
from vopt.mechanics.arguments import Field, Forces, Lagrangian


def _steps(path: PyTree, start: int, least: int) -> tuple[PyTree, PyTree, jax.Array]:
    """The arguments (x_k, x_{k+1}, k) of every step, along a leading axis."""
    path = arguments.point(path)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(path)}
    if len(lengths) != 1 or min(lengths) < (least,):
        raise ValueError(
            f"path must hold at least {least} points along the leading axis of every leaf, but "
            f"has the shape {jax.tree.map(jnp.shape, path)}."
        )
    ks = checks.whole("start", start, 0) + jnp.arange(min(lengths)[0] - 1)
    return jax.tree.map(lambda x: x[:-1], path), jax.tree.map(lambda x: x[1:], path), ks


def action(Ld: Lagrangian, path: PyTree, *, start: int = 0) -> jax.Array:
    """The discrete action Σ_k L_d(x_k, x_{k+1}, k).

    Args:
        Ld: The discrete Lagrangian, a function of (x₀, x₁, k).
        path: The points along a leading axis, as `trajectory` and `vopt.run` give them.
        start: The index k of the first point.

    Examples:
        >>> import vopt
        >>> float(vopt.mechanics.action(lambda x0, x1, k: (x1 - x0) ** 2 / 2, [0, 1, 3]))
        2.5
    """
    Ld = arguments.scalar_valued("Ld", Ld, "(x0, x1, k)")
    return jax.vmap(Ld)(*_steps(path, start, 2)).sum()


def discrete_legendre(Ld: Lagrangian, *, forces: Forces | None = None) -> tuple[Field, Field]:
    """The two discrete Legendre transforms: the momenta at the start and the end of a step.

        p⁻(x₀, x₁, k) = −∂L_d/∂x₀ − F⁻        p⁺(x₀, x₁, k) = ∂L_d/∂x₁ + F⁺

    Args:
        Ld: The discrete Lagrangian, a function of (x₀, x₁, k).
        forces: The pair (F⁻, F⁺) of functions of (x₀, x₁, k).

    Returns:
        The functions p⁻ and p⁺.

    Examples:
        >>> import vopt
        >>> minus, plus = vopt.mechanics.discrete_legendre(lambda x0, x1, k: (x1 - x0) ** 2 - x1)
        >>> float(minus(0.0, 1.0, 0)), float(plus(0.0, 1.0, 0))
        (2.0, 1.0)
    """
    Ld = arguments.scalar_valued("Ld", Ld, "(x0, x1, k)")
    pushes = arguments.force_pair(forces)

    def transform(end: int, sign: int) -> Field:
        def momentum(x0: PyTree, x1: PyTree, k: Scalar) -> PyTree:
            step = *arguments.pair(x0, "x1", x1), k
            return trees.combine((sign, jax.grad(Ld, end)(*step)), (sign, pushes[end](*step)))

        return momentum

    return transform(0, -1), transform(1, 1)


def residual(
    Ld: Lagrangian, path: PyTree, *, forces: Forces | None = None, start: int = 0
) -> PyTree:
    """The left side of the discrete Euler-Lagrange equations, at each inner point of a path.

        (∂L_d/∂x₁ + F⁺)(x_{k−1}, x_k, k − 1) + (∂L_d/∂x₀ + F⁻)(x_k, x_{k+1}, k) = 0

    Args:
        Ld: The discrete Lagrangian, a function of (x₀, x₁, k).
        path: The points along a leading axis, as `trajectory` and `vopt.run` give them.
        forces: The pair (F⁻, F⁺) of functions of (x₀, x₁, k).
        start: The index k of the first point. It is 1 for the points of `vopt.run`.

    Examples:
        >>> import vopt
        >>> print(vopt.mechanics.residual(lambda x0, x1, k: (x1 - x0) ** 2 / 2, [0, 1, 2, 4]))
        [ 0. -1.]
    """
    steps = _steps(path, start, 3)
    leaving, arriving = (jax.vmap(p)(*steps) for p in discrete_legendre(Ld, forces=forces))
    return jax.tree.map(lambda plus, minus: plus[:-1] - minus[1:], arriving, leaving)
