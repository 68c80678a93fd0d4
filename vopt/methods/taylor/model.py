"""The regularised Taylor model of f at x, and the step that minimises it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core.types import Objective
from vopt._core.vectors import matrix_of, tangent_solve
from vopt.methods.taylor import dense, krylov
from vopt.methods.taylor.regulariser import Regulariser, norm

_MAX_LINEARISATIONS = 100


def _derivatives(function: Objective, order: int, s: jax.Array, x: jax.Array) -> list[jax.Array]:
    """A function at x, and its first `order` derivatives along s."""
    if order == 0:
        return [function(x)]
    lower = functools.partial(_derivatives, function, order - 1, s)
    values, slopes = jax.jvp(lower, (x,), (s,))
    return [*values, slopes[-1]]


class TaylorModel(NamedTuple):
    """m(s) = g·s + Σ_{j=2}^{p−1} Dʲf(x)[s]ʲ/j! + σ·|s|ᵖ/p, on flat real vectors."""

    f: Objective
    x: jax.Array
    g: jax.Array
    term: Regulariser
    is_dense: bool

    def terms(self, s: jax.Array) -> list[jax.Array]:
        """The gradients of the polynomial's terms of degree 1, 2, …, p − 1."""
        _, *higher = _derivatives(jax.grad(self.f), self.term.p - 2, s, self.x)
        return [self.g, *(part / float(math.factorial(j)) for j, part in enumerate(higher, 1))]

    def gradient(self, s: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, self.terms(s), self.term.shift(norm(s)) * s)

    def value(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """m(s), and the size of the numbers that it sums."""
        # By Euler's identity a term of degree j is s·∇term/j.
        parts = [s @ part / j for j, part in enumerate(self.terms(s), 1)]
        stacked = jnp.stack([*parts, self.term.shift(norm(s)) * (s @ s) / self.term.p])
        return stacked.sum(), jnp.abs(stacked).sum()


def _minimise_quadratic(
    model: TaylorModel, g: jax.Array, product: krylov.Product, term: Regulariser, shift: jax.Array
) -> tuple[jax.Array, jax.Array]:
    if not model.is_dense:
        return krylov.minimise(g, product, term, norm(model.g))
    H = matrix_of(product, g)
    return jnp.where(jnp.isfinite(H).all(), dense.minimise(g, H, term, shift), jnp.nan), jnp.array(
        True
    )


class _Search(NamedTuple):
    s: jax.Array
    value: jax.Array
    sigma: jax.Array
    solved: jax.Array
    tries: jax.Array


def _minimise_polynomial(model: TaylorModel, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's method on m, with m's own regulariser on each move, stiffened until m falls."""
    eps, (sigma, p) = jnp.finfo(shift.dtype).eps, model.term

    def refine(at: _Search) -> _Search:
        gradient, product = jax.linearize(model.gradient, at.s)
        guess = jnp.where(at.tries == 0, shift, 0)
        move, exact = _minimise_quadratic(model, gradient, product, Regulariser(at.sigma, p), guess)
        s = at.s + move
        value, size = model.value(s)
        falls = value <= at.value + eps**0.75 * size
        solved = exact & (norm(move) <= eps**0.5 * norm(s))  # the error is this move squared
        stiffer = 4 * at.sigma + p * (value - at.value) / norm(move) ** p
        s, value = optax.tree.where(falls | solved, (s, value), (at.s, at.value))
        weight = jnp.where(falls, jnp.maximum(sigma, at.sigma / 8), stiffer)
        return _Search(s, value, weight, solved, at.tries + 1)

    def unfinished(at: _Search) -> jax.Array:
        return ~at.solved & (at.tries < _MAX_LINEARISATIONS) & jnp.isfinite(at.sigma)

    origin = jnp.zeros_like(model.g), jnp.zeros_like(shift)
    end = jax.lax.while_loop(
        unfinished, refine, _Search(*origin, sigma, jnp.array(False), jnp.int32(0))
    )
    return jnp.where(end.solved | (end.value < 0), end.s, jnp.nan), end.solved


def minimise(model: TaylorModel, curvature: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step, the curvature c with |s| = |g|/(c + λ), and whether the model was minimised.

    The last step's c gives a close guess at λ. Derivatives come from the equation ∇m(s) = 0,
    by the implicit function theorem, and do not pass through the iterations.
    """
    term = model.term

    def solve(*_: Any) -> tuple[jax.Array, jax.Array]:
        gradient_norm = norm(model.g)
        shift = term.shift(term.length(gradient_norm, curvature))
        if term.p == 3:
            product = jax.linearize(jax.grad(model.f), model.x)[1]
            s, solved = _minimise_quadratic(model, model.g, product, term, shift)
        else:
            s, solved = _minimise_polynomial(model, shift)
        # Where f has no finite higher derivatives, step as if they were 0.
        finite = jnp.isfinite(s).all()
        s = jnp.where(
            finite,
            s,
            -model.g
            * (term.free_length(gradient_norm) / jnp.where(gradient_norm, gradient_norm, 1)),
        )
        radius = norm(s)
        observed = gradient_norm / radius - term.shift(radius)
        return s, jnp.stack(
            [jnp.where(jnp.isfinite(observed), observed, 0), (solved & finite).astype(s.dtype)]
        )

    linear = functools.partial(tangent_solve, dense=model.is_dense, regularise=True)
    s, (observed, solved) = jax.lax.custom_root(
        model.gradient, jnp.zeros_like(model.g), solve, linear, has_aux=True
    )
    return s, observed, solved > 0
