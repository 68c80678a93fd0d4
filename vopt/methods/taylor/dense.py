"""The global minimiser of g·s + s·Hs/2 + σ·|s|ᵖ/p, for a Hessian held as a matrix.

It is the s with (H + λI)·s = −g, λ = σ·|s|ᵖ⁻² and H + λI positive semidefinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from vopt.methods.taylor.regulariser import Regulariser, norm

_FACTORISATIONS = 8
_BISECTIONS = 70


class _Search(NamedTuple):
    step: jax.Array
    shift: jax.Array
    solved: jax.Array
    tries: jax.Array


def _by_cholesky(g: jax.Array, H: jax.Array, term: Regulariser, shift: jax.Array) -> _Search:
    """Newton's method on λ. It gives up, with NaN, if H + λI is not positive definite."""
    close = jnp.finfo(g.dtype).eps ** 0.5

    def refine(search: _Search) -> _Search:
        shifted = H + search.shift * jnp.eye(len(g), dtype=g.dtype)
        factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)

        def solve(b: jax.Array) -> jax.Array:
            return solve_triangular(
                factor, solve_triangular(factor, b, lower=True), lower=True, trans=1
            )

        s = solve(-g)
        rate = solve(-s)  # ds/dλ
        radius = norm(s)
        # Take 1/|s| as linear in λ, as it is in one dimension, and solve that problem exactly.
        stiffness = radius**2 / -(s @ rate)
        length = term.length(radius * stiffness, stiffness - search.shift)
        shift = jnp.where(radius == 0, 0, term.shift(length))
        change = (shift - search.shift) * rate
        solved = jnp.where(radius == 0, search.shift == 0, norm(change) <= close * radius)
        return _Search(s + change, shift, solved, search.tries + 1)

    def unfinished(search: _Search) -> jax.Array:
        return ~search.solved & jnp.isfinite(search.shift) & (search.tries < _FACTORISATIONS)

    return jax.lax.while_loop(unfinished, refine, _Search(g, shift, jnp.array(False), jnp.int32(0)))


def _by_eigenvectors(g: jax.Array, H: jax.Array, term: Regulariser) -> jax.Array:
    eigenvalues, basis = jnp.linalg.eigh(H)
    tiny = jnp.finfo(g.dtype).tiny
    pole = jax.nn.relu(-eigenvalues[0])
    gaps, parts = eigenvalues + pole, g @ basis
    # In the hard case g has no part along the lowest direction. One far below rounding makes it
    # an ordinary case, since λ is sought by its distance from the pole, on a logarithmic scale.
    hard = (pole > 0) & (jnp.abs(parts[0]) < tiny**0.5)
    parts = parts.at[0].set(jnp.where(hard, -(tiny**0.5), parts[0]))

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        too_long = term.shift(norm(parts / (gaps + middle))) > pole + middle
        return jnp.where(too_long, middle, low), jnp.where(too_long, high, middle)

    high = 2 * term.shift(term.free_length(jnp.abs(parts).sum())) + 2 * tiny
    _, distance = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.full_like(high, 2 * tiny), high))
    return -basis @ (parts / (gaps + distance))


def unless(
    is_known: jax.Array, known: jax.Array, find: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """The known answer, or find(0). Unlike `cond`, this skips work under `vmap` if no run needs it.

    `find` adds the zero to its input, so that XLA cannot lift the work out of the loop.
    """

    def work(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return find(carry[1].astype(known.dtype)), jnp.array(True)

    return jax.lax.while_loop(lambda carry: ~carry[1], work, (known, is_known))[0]


def minimise(g: jax.Array, H: jax.Array, term: Regulariser, shift: jax.Array) -> jax.Array:
    """The global minimiser. `shift` is a guess at λ, which changes the cost alone."""
    search = _by_cholesky(g, H, term, shift)
    step = unless(search.solved, search.step, lambda zero: _by_eigenvectors(g, H + zero, term))
    return jnp.where(jnp.isfinite(H).all(), step, jnp.nan)
