"""A discrete Lagrangian as an optax transform."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import extras, trees
from vopt._core.pickling import picklable
from vopt._core.types import Objective, PyTree
from vopt.mechanics import arguments, rescaling
from vopt.mechanics.arguments import Forces, Lagrangian
from vopt.mechanics.discrete import discrete_legendre
from vopt.mechanics.discretization import Discretized
from vopt.mechanics.failure import nan_if, report
from vopt.mechanics.stepping import advance

_System = Lagrangian | tuple[Lagrangian, Forces]
_HEADROOM = 1.0  # as a logarithm; a plain step overflows from here on


class MechanicsState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    # p less its value at rest. So it starts at 0, and the pull of f at the new point is left to
    # the next update, which is given the gradient there. Once the mass is too large to hold,
    # p is in units of the Lagrangian's weight.
    momentum: PyTree


def _with_gradient(f: Objective, x: PyTree, grads: PyTree) -> Objective:
    """f plus the linear term that makes `grads` its gradient at x.

    Otherwise weight decay, or whatever else comes earlier in a chain, would have no effect.
    """
    given = optax.tree.conj(arguments.like("grads", grads, x))
    correction = trees.subtract(given, jax.grad(f)(x))

    def tilted(y: PyTree) -> jax.Array:
        value = f(y)
        return value + arguments.pairing(correction, trees.subtract(y, x)).astype(value.dtype)

    return tilted


def _system(built: _System) -> tuple[Lagrangian, Forces | None]:
    Ld, forces = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
    if not callable(Ld):
        raise TypeError(f"build must return Ld or the pair (Ld, forces), but returns {built!r}.")
    return Ld, forces


def _at_rest(Ld: Lagrangian, x: PyTree, k: int) -> PyTree:
    """The momentum after standing at x throughout step k, which the potential alone gives."""
    if not isinstance(Ld, Discretized):
        return discrete_legendre(Ld)[1](x, x, k)
    return jax.grad(lambda end: Ld.action([x, *Ld.chord(x, end), end], k))(x)


def _fits(Ld: Lagrangian, log_unit: jax.Array) -> jax.Array:
    """Whether a momentum can be stored as it is: the weight of a move, mass/h, is in range."""
    log_h = jnp.log(Ld.h).astype(log_unit.dtype) if isinstance(Ld, Discretized) else 0
    return log_unit - log_h < math.log(jnp.finfo(log_unit.dtype).max) - _HEADROOM


@picklable
def as_optimizer(build: Callable[[Objective], _System]) -> optax.GradientTransformationExtraArgs:
    """The optax transform whose updates solve the discrete Euler-Lagrange equations.

        (∂L_d/∂x₁ + F⁺)(x_{k−1}, x_k, k − 1) + (∂L_d/∂x₀ + F⁻)(x_k, x_{k+1}, k) = 0

    The first update has k = 1 and starts from rest: x₀ = x₁, with no force on step 0.
    `update` needs `params` and `value_fn`, which `vopt.run` passes.

    The equations are those of Marsden and West (2001).

    Args:
        build: A function from the objective f to L_d, or to the pair (L_d, forces).

    Examples:
        >>> import vopt
        >>> from vopt.mechanics import as_optimizer, discretize
        >>> def build(f):
        ...     return discretize(lambda x, v, t: t**3 * (v**2 / 2 - f(x)), h=0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, as_optimizer(build), 3).points.round(4))
        [1.     0.9444 0.8222 0.6532]
    """
    if not callable(build) or isinstance(build, Discretized):
        raise TypeError(
            "build must be a function of the objective f, such as "
            f"lambda f: discretize(lagrangian(f, a, b), h), but got {build!r}."
        )

    def init(params: PyTree) -> MechanicsState:
        return MechanicsState(jnp.zeros((), jnp.int32), trees.zeros_like(params))

    def update(
        grads: PyTree, state: MechanicsState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, MechanicsState]:
        f = extras.objective("as_optimizer", params, extra)
        x, p = jax.tree.map(trees.widen, (params, state.momentum))
        f = _with_gradient(f, x, grads)
        # Tables of coefficients would otherwise be computed again at every step.
        with jax.ensure_compile_time_eval():
            Ld, forces = _system(build(f))
        count = optax.safe_increment(state.count)
        k = count.astype(int)
        Ld, forces, log_unit, log_earlier, log_growth = rescaling.at_step(Ld, forces, x, k)
        p = trees.times_exp(p, jnp.where(_fits(Ld, log_earlier), -log_unit, -log_growth))
        move, p, failure, _ = advance(Ld, forces, x, trees.add(p, _at_rest(Ld, x, -1)), 0)
        p = trees.subtract(p, _at_rest(Ld, trees.add(x, move), 0))
        p = trees.times_exp(p, jnp.where(_fits(Ld, log_unit), log_unit, 0))
        report(failure, "k", k)
        move, p = (trees.cast_like(nan_if(each, failure > 0), state.momentum) for each in (move, p))
        return move, MechanicsState(count, p)

    return optax.GradientTransformationExtraArgs(init, update)
