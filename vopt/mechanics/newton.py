"""Roots of equations on pytrees, to rounding error, with implicit derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import solve_triangular

from vopt._core import trees
from vopt._core.linear import tangent_solve
from vopt._core.programs.linearity import is_entrywise
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm, pseudo_random
from vopt.mechanics.failure import Failure, flag

_Equations = Callable[[PyTree], PyTree]
_MAX_ITERATIONS = 50
# A Jacobian costs many residuals, so it is kept while it shrinks each correction by this factor.
_FAST = 0.1


class Root(NamedTuple):
    value: PyTree
    failure: jax.Array
    iterations: jax.Array  # the number of Jacobians


class _Linearised(NamedTuple):
    solve: Callable[[jax.Array], jax.Array]
    newton_step: jax.Array
    error: jax.Array  # the relative error to expect of a solve: condition number × eps
    failure: jax.Array


class _Search(NamedTuple):
    z: jax.Array
    correction: jax.Array
    damping: jax.Array
    moved: jax.Array
    converged: jax.Array
    going: jax.Array


def _flatten(equations: _Equations, guess: PyTree) -> tuple[_Equations, jax.Array, _Equations]:
    start, unravel = trees.ravel(guess)
    return lambda z: trees.as_vector(equations(unravel(z))), start, unravel


def _linearise(equations: _Equations, z: jax.Array, eps: float) -> _Linearised:
    jacobian, residual = jax.jacfwd(lambda z: (equations(z),) * 2, has_aux=True)(z)
    # Rows and columns are scaled to 1, so that a mere choice of units does not look singular.
    sizes = jax.lax.stop_gradient(jnp.abs(jacobian))
    rows = sizes.max(1)
    columns = (sizes / rows[:, None]).max(0)
    scaled = jacobian / rows[:, None] / columns[None, :]
    # `lu_solve` would rebuild this permutation, in a loop of its own, at every call.
    factors, _, permutation = jax.lax.linalg.lu(scaled)

    def divide(right: jax.Array) -> jax.Array:
        halfway = solve_triangular(factors, right, lower=True, unit_diagonal=True)
        return solve_triangular(factors, halfway)

    def solve(right: jax.Array) -> jax.Array:
        return divide((right / rows)[permutation]) / columns

    # The inverse magnifies a vector without pattern by about its norm.
    error = eps * max_norm(divide(pseudo_random(z))) * jnp.abs(scaled).sum(1).max()
    finite = trees.all_finite((jacobian, residual))
    failure = flag(~finite, Failure.NOT_FINITE) + flag(finite & ~(error < 0.02), Failure.SINGULAR)
    return _Linearised(solve, -solve(residual), error, failure)


def _is_noise(
    equations: _Equations, z: jax.Array, linear: _Linearised, size: jax.Array, eps: float
) -> jax.Array:
    """Whether only rounding error can foil the step: it is tiny, and the slope holds along it."""
    step = linear.newton_step
    # The absolute term is for a root near 0 of terms that are not small, as in exp(z) − 1.
    tiny = max_norm(step) <= (eps ** (2 / 3) + linear.error) * size + 64 * eps
    _, change = jax.jvp(equations, (z + step / 2,), (step,))
    return tiny & (max_norm(linear.solve(change) - step) < _FAST / 2 * max_norm(step))


def _iterate(
    equations: _Equations, z: jax.Array, offset: jax.Array, eps: float
) -> tuple[_Search, jax.Array]:
    """One Newton step, halved until it helps, then more with its Jacobian while they do well."""
    linear = _linearise(equations, z, eps)

    def negligible(correction: jax.Array, z: jax.Array) -> jax.Array:
        return max_norm(correction) <= 4 * eps * (offset + max_norm(z))

    step, usable = linear.newton_step, linear.failure == 0
    in_noise = _is_noise(equations, z, linear, offset + max_norm(z), eps)

    def attempt(old: _Search) -> _Search:
        trial = old.z + old.damping * old.correction
        following = -linear.solve(equations(trial))
        ratio = max_norm(following) / max_norm(old.correction)
        better = (ratio < 1 - old.damping / 4) & trees.all_finite(following)
        z, correction = optax.tree.where(better, (trial, following), (old.z, old.correction))
        converged = negligible(correction, z) | (in_noise & (ratio >= _FAST))
        going = jnp.where(better, ratio < _FAST, ~old.moved & (old.damping > eps))
        damping = jnp.where(better, 1, old.damping / 2)
        return _Search(z, correction, damping, old.moved | better, converged, going & ~converged)

    done, one, no = negligible(step, z), jnp.ones((), z.dtype), jnp.asarray(False)
    start = _Search(z, step, one, no, done & usable, ~done & usable)
    return jax.lax.while_loop(lambda search: search.going, attempt, start), linear.failure


def _newton(
    offset: jax.Array, eps: float, polishes: bool, equations: _Equations, guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def iteration(old: Root) -> Root:
        search, failure = _iterate(equations, old.value, offset, eps)
        # Past the guess, a bad Jacobian shows only that the search has lost its way.
        lost = flag(~search.converged, Failure.NO_ROOT)
        failure = jnp.where((old.iterations == 0) & (failure > 0), failure, lost)
        z = jnp.where(search.converged & polishes, search.z + search.correction, search.z)
        stuck = ~search.converged & ~search.moved
        return Root(z, failure, jnp.where(stuck, _MAX_ITERATIONS, old.iterations + 1))

    root = jax.lax.while_loop(
        lambda root: (root.failure > 0) & (root.iterations < _MAX_ITERATIONS),
        iteration,
        Root(guess, flag(True, Failure.NO_ROOT), jnp.zeros((), jnp.int32)),
    )
    # `custom_root` cannot differentiate past whole numbers.
    return root.value, jnp.stack(root[1:]).astype(guess.dtype)


def _after_one_step(value: PyTree, failure: jax.Array) -> Root:
    overflow = flag(~trees.all_finite(value), Failure.NOT_FINITE)
    return Root(value, jnp.maximum(failure, overflow), jnp.ones((), jnp.int32))


def _solve_entrywise(equations: _Equations, guess: PyTree) -> Root:
    residual, slope = jax.jvp(equations, (guess,), (jax.tree.map(jnp.ones_like, guess),))
    value = jax.tree.map(lambda z, r, d: z - r / d, guess, residual, slope)
    flat = [jnp.any(d == 0) for d in jax.tree.leaves(slope)]
    singular = functools.reduce(jnp.logical_or, flat, jnp.asarray(False))
    return _after_one_step(value, flag(singular, Failure.SINGULAR))


def solve_affine(equations: _Equations, like: PyTree) -> Root:
    """The root of equations that are known to be affine."""
    zeros = trees.zeros_like(like)
    if is_entrywise(equations, zeros):
        return _solve_entrywise(equations, zeros)
    flat, start, unravel = _flatten(equations, zeros)
    linear = _linearise(flat, start, trees.precision(like))
    return _after_one_step(unravel(linear.newton_step), linear.failure)


def solve(
    equations: _Equations, guess: PyTree, offset: Scalar = 0.0, polishes: bool = True
) -> Root:
    """A root of equations whose values are shaped like the unknown.

    `offset` is the size of what the equations add to the unknown, which limits its precision.
    `polishes` adds a last correction of a few roundings, at which they have not been evaluated.
    """
    guess = jax.lax.stop_gradient(guess)
    if is_entrywise(equations, guess):
        return _solve_entrywise(equations, guess)
    flat, start, unravel = _flatten(equations, guess)
    eps = trees.precision(guess)
    search = functools.partial(_newton, jax.lax.stop_gradient(offset), eps, polishes)
    linear = functools.partial(tangent_solve, dense=True)
    z, counts = jax.lax.custom_root(flat, start, search, linear, has_aux=True)
    return Root(unravel(z), *counts.astype(jnp.int32))
