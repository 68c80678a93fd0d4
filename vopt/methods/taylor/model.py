"""The regularised Taylor model of f at x, and the step that minimises it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core.linear import tangent_solve
from vopt._core.types import Objective
from vopt.methods.taylor import dense, krylov
from vopt.methods.taylor.regulariser import Regulariser, norm

_MAX_LINEARISATIONS = 100
_MOST_HALVINGS = 60
# The chance that products miss negative curvature. They stand in for an exact solver under "auto".
_UNSEEN = {"auto": 1e-6, "matrix_free": 1e-3}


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
    solver: str
    budget: jax.Array  # of products with the Hessian, after which "auto" factorises it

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
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The global minimiser, whether it was found, and whether that took a factorisation."""
    s, suffices = g, jnp.array(False)
    if model.solver != "dense":
        effort = model.budget, _UNSEEN[model.solver]
        s, solved, is_positive = krylov.minimise(g, product, term, norm(model.g), *effort)
        if model.solver == "matrix_free":
            return s, solved, jnp.array(False)
        suffices = solved & is_positive

    def factorise(zero: jax.Array) -> jax.Array:
        H = jax.vmap(product)(jnp.eye(g.size, dtype=g.dtype) + zero)
        return dense.minimise(g, H, term, shift)

    return dense.unless(suffices, s, factorise), jnp.array(True), ~suffices


class _Search(NamedTuple):
    s: jax.Array
    value: jax.Array
    sigma: jax.Array
    solved: jax.Array
    has_factorised: jax.Array
    tries: jax.Array


def _minimise_polynomial(model: TaylorModel, shift: jax.Array) -> tuple[jax.Array, ...]:
    """Newton's method on m, with m's own regulariser on each move, stiffened until m falls."""
    eps, (sigma, p) = jnp.finfo(shift.dtype).eps, model.term

    def refine(at: _Search) -> _Search:
        gradient, product = jax.linearize(model.gradient, at.s)
        guess = jnp.where(at.tries == 0, shift, 0)
        term = Regulariser(at.sigma, p)
        move, exact, has_factorised = _minimise_quadratic(model, gradient, product, term, guess)
        s = at.s + move
        value, size = model.value(s)
        falls = value <= at.value + eps**0.75 * size
        solved = exact & (norm(move) <= eps**0.5 * norm(s))  # the error is this move squared
        stiffer = 4 * at.sigma + p * (value - at.value) / norm(move) ** p
        s, value = optax.tree.where(falls | solved, (s, value), (at.s, at.value))
        weight = jnp.where(falls, jnp.maximum(sigma, at.sigma / 8), stiffer)
        return _Search(s, value, weight, solved, has_factorised, at.tries + 1)

    def unfinished(at: _Search) -> jax.Array:
        return ~at.solved & (at.tries < _MAX_LINEARISATIONS) & jnp.isfinite(at.sigma)

    origin = jnp.zeros_like(model.g), jnp.zeros_like(shift)
    end = jax.lax.while_loop(
        unfinished,
        refine,
        _Search(*origin, sigma, jnp.array(False), jnp.array(False), jnp.int32(0)),
    )
    return jnp.where(end.solved | (end.value < 0), end.s, jnp.nan), end.solved, end.has_factorised


def _descending(model: TaylorModel, s: jax.Array) -> jax.Array:
    """s if it is finite. Where f lacks higher derivatives, a gradient step that lowers f."""
    size = norm(model.g)
    free = -model.g * (model.term.free_length(size) / jnp.where(size, size, 1))

    def shorten(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        move = free * 0.5 ** carry[2]
        before, after = jax.vmap(model.f)(jnp.stack([model.x, model.x + move]))
        return move, after <= before + move @ model.g / 2, carry[2] + 1

    start: tuple[jax.Array, ...] = s, jnp.isfinite(s).all(), jnp.zeros((), s.dtype)
    return jax.lax.while_loop(lambda c: ~c[1] & (c[2] < _MOST_HALVINGS), shorten, start)[0]


def minimise(model: TaylorModel, curvature: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step, a curvature, and whether the model was minimised.

    After a factorisation the curvature is the c with |s| = |g|/(c + λ), which gives the next a
    close guess at λ. Otherwise it is 0. Derivatives come from the equation ∇m(s) = 0, by the
    implicit function theorem, and do not pass through the iterations.
    """
    term = model.term

    def solve(*_: object) -> tuple[jax.Array, jax.Array]:
        gradient_norm = norm(model.g)
        shift = term.shift(term.length(gradient_norm, curvature))
        if term.p == 3:
            product = jax.linearize(jax.grad(model.f), model.x)[1]
            s, solved, has_factorised = _minimise_quadratic(model, model.g, product, term, shift)
        else:
            s, solved, has_factorised = _minimise_polynomial(model, shift)
        s, solved = _descending(model, s), solved & jnp.isfinite(s).all()
        observed = gradient_norm / norm(s) - term.shift(norm(s))
        observed = jnp.where(has_factorised & jnp.isfinite(observed), observed, 0)
        return s, jnp.stack([observed, solved.astype(s.dtype)])

    linear = functools.partial(tangent_solve, dense=model.solver != "matrix_free", regularise=True)
    s, (observed, solved) = jax.lax.custom_root(
        model.gradient, jnp.zeros_like(model.g), solve, linear, has_aux=True
    )
    return s, observed, solved > 0
