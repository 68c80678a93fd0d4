"""The regularised Taylor step as an optax transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, programs, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import full_precision
from vopt.methods.taylor import krylov, model
from vopt.methods.taylor.regulariser import Regulariser

_SOLVERS = ("auto", "dense", "matrix_free")
_LARGEST_MATRIX = 500  # unknowns, beyond which "auto" never forms the Hessian
# Forming and factorising it costs about as much as this many products for each unknown.
_PRODUCTS_PER_UNKNOWN = 2
_RETRY = 64  # once products have cost more than that, they are tried at every so many steps


class TaylorState(NamedTuple):
    count: jax.Array
    curvature: jax.Array  # of f along the last step, or 0 if that needed no factorisation
    unsolved: jax.Array  # how many side problems have not converged


@programs.compiled
@full_precision()
def _solve(
    f: programs.Program,
    x: jax.Array,
    g: jax.Array,
    sigma: jax.Array,
    state: TaylorState,
    *,
    p: int,
    solver: str,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    budget = jnp.int32(krylov.MOST_PRODUCTS)
    if solver == "auto":
        is_worth_trying = (state.curvature == 0) | (state.count % _RETRY == 0)
        budget = jnp.where(is_worth_trying, _PRODUCTS_PER_UNKNOWN * (x.size + 1), 0)
    taylor = model.TaylorModel(f, x, g, Regulariser(sigma, p), solver, budget)
    return model.minimise(taylor, state.curvature)


@picklable
def taylor_step(
    p: int, h: Scalar, *, N: Scalar = 2.0, solver: str = "auto"
) -> optax.GradientTransformationExtraArgs:
    """Step to the minimiser of f's regularised Taylor polynomial of degree p − 1.

        x_{k+1} = argmin_y f_{p−1}(y; x_k) + N/(p·hᵖ)·|y − x_k|ᵖ

    p = 2 is gradient descent with the rate h²/N. p = 3 is Newton's method with cubic
    regularisation, and takes the global minimiser, so it leaves saddles. For p ≥ 4 the step is a
    stationary point that lowers the model. `update` needs `params` and `value_fn`, and
    `state.unsolved` counts the steps whose model was lowered but not minimised.

    From Wibisono, Wilson and Jordan (2016), and for p = 3 from Nesterov and Polyak (2006).

    Args:
        p: The order, a whole number from 2.
        h: The time step, positive. It may be traced.
        N: The weight of the regulariser, positive.
        solver: "dense" forms the Hessian, and "matrix_free" only its products with vectors.
            "auto" takes products, and up to 500 unknowns factorises where they would cost more.

    Examples:
        >>> import vopt
        >>> newton = vopt.taylor_step(3, h=1.0)
        >>> path = vopt.run(lambda x: (x**2 - 1) ** 2, 0.0, newton, 8)  # from a maximum
        >>> print(f"{abs(path.x):.6f}", path.state.unsolved)
        1.000000 0
    """
    p, h, N = checks.whole("p", p, 2), checks.warmed_up("h", h), checks.positive("N", N)
    checks.one_of("solver", solver, _SOLVERS)

    def init(params: PyTree) -> TaylorState:
        zero = jnp.zeros((), jnp.int32)
        return TaylorState(zero, jnp.zeros((), trees.real_dtype(params)), zero)

    def update(
        grads: PyTree, state: TaylorState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, TaylorState]:
        f = extras.objective("taylor_step", params, extra)
        state = state._replace(count=optax.safe_increment(state.count))
        dtype = trees.real_dtype(params)
        sigma = jnp.asarray(N, dtype) / jnp.asarray(h, dtype) ** p
        if p == 2 or not optax.tree.size(params):
            return trees.cast_like(trees.combine((-1 / sigma, grads)), params), state
        x, unravel = trees.ravel(params)
        kind = "matrix_free" if solver == "auto" and x.size > _LARGEST_MATRIX else solver
        g = trees.as_vector(trees.cast_like(grads, params))
        flat = programs.capture(lambda x: f(unravel(x)), x)
        s, curvature, solved = _solve(flat, x, g, sigma, state, p=p, solver=kind)
        unsolved = jnp.where(solved, state.unsolved, optax.safe_increment(state.unsolved))
        return unravel(s), TaylorState(state.count, curvature, unsolved)

    return optax.GradientTransformationExtraArgs(init, update)
