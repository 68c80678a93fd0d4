"""Heavy ball and Nesterov's method: one stepper, fed with coefficients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar, Schedule, TimeFunction
from vopt.geometry.constraints import Constraint, choose
from vopt.lagrangians.rules import Coefficients, as_schedule, discretise
from vopt.methods.reporting import behind
from vopt.methods.stepper import (
    ConstrainedState,
    advance,
    advance_within,
    announce_penalty,
    at_rest,
)


class HeavyBallState(NamedTuple):
    count: jax.Array
    velocity: PyTree  # x_k − x_{k−1}


class NesterovState(NamedTuple):
    count: jax.Array
    lead: PyTree  # x_k − y_k

    def reported_point(self, params: PyTree) -> PyTree:
        return behind(self.lead, params)


def _constrained(
    coefficients: Coefficients, nesterov: bool, constraint: Constraint
) -> optax.GradientTransformationExtraArgs:
    def update(
        grads: PyTree, state: ConstrainedState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ConstrainedState]:
        extras.require(
            "A method with prox or manifold", "params", params, "update(grads, state, params)"
        )
        announce_penalty(constraint, state.memory, extra)
        k = optax.safe_increment(state.count)
        move, *rest = advance_within(
            constraint, *coefficients(k), nesterov, state.memory, grads, params
        )
        return move, type(state)(k, *rest)

    return optax.GradientTransformationExtraArgs(functools.partial(at_rest, constraint), update)


def _method(
    coefficients: Coefficients, nesterov: bool, constraint: Constraint | None
) -> optax.GradientTransformationExtraArgs:
    if constraint is not None:
        return _constrained(coefficients, nesterov, constraint)
    State = NesterovState if nesterov else HeavyBallState

    def init(params: PyTree) -> Any:
        return State(jnp.zeros((), jnp.int32), trees.zeros_like(params))

    def update(grads: PyTree, state: Any, params: PyTree = None, **_: Any) -> tuple[PyTree, Any]:
        count, memory = state
        k = optax.safe_increment(count)
        move, memory = advance(*coefficients(k), nesterov, memory, grads)
        return move, State(k, memory)

    return optax.GradientTransformationExtraArgs(init, update)


@picklable
def momentum(
    mu: Schedule | Scalar,
    eta: Schedule | Scalar,
    *,
    nesterov: bool = False,
    prox: Any = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """The momentum method with the given coefficients.

    From rest, for k = 1, 2, …, and with y_{k+1} = x_k − η_k·∇f(x_k):

        heavy ball   x_{k+1} = y_{k+1} + μ_k·(x_k − x_{k−1})
        Nesterov     x_{k+1} = y_{k+1} + μ_k·(y_{k+1} − y_k)

    μ = 0 is gradient descent. `optax.sgd` is the same method only while μ and η are constant.

    Args:
        mu: The momentum, a number or a function of k.
        eta: The step, a number that is at least 0, or a function of k.
        nesterov: Whether to take Nesterov's form.
        prox: A function prox(x, step), or one of optax's projections. It is applied with the step
            η_k to heavy ball's x_{k+1}, or to Nesterov's y_{k+1}, which gives FISTA.
        manifold: A `vopt.geometry.Manifold` on which the parameters stay. Pass the ordinary
            gradient. With this or `prox`, `update` needs `params`.

    Examples:
        >>> import vopt
        >>> classic = vopt.momentum(lambda k: k / (k + 3), 0.1, nesterov=True)
        >>> print(f"{vopt.run(lambda x: (x - 2) ** 2, 0.0, classic, 100).x:.4f}")
        2.0000
    """
    mu_at, eta_at = as_schedule("mu", mu), as_schedule("eta", eta, checks.non_negative)
    if not isinstance(nesterov, bool):
        raise TypeError(f"nesterov must be True or False, but got {nesterov!r}.")
    return _method(lambda k: (mu_at(k), eta_at(k)), nesterov, choose(prox, manifold))


@picklable
def heavy_ball(
    a: TimeFunction,
    b: TimeFunction,
    h: Scalar,
    *,
    rule: str = "trapezoid",
    prox: Any = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Polyak's heavy ball: the free discrete equations of L = a(t)·|v|²/2 − b(t)·f(x).

        x_{k+1} = x_k − η_k·∇f(x_k) + μ_k·(x_k − x_{k−1})

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        rule: How `coefficients` finds μ and η: "trapezoid" or "half_step".
        prox: A proximal map, as for `momentum`.
        manifold: A manifold, as for `momentum`.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.heavy_ball(*vopt.potential_dilation(3), h=0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).points.round(4))
        [1.     0.9444 0.8222 0.6532]
    """
    return _method(discretise(a, b, h, rule), False, choose(prox, manifold))


@picklable
def nesterov(
    a: TimeFunction,
    b: TimeFunction,
    h: Scalar,
    *,
    rule: str = "trapezoid",
    prox: Any = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's method: the forced discrete equations of L = a(t)·|v|²/2 − b(t)·f(x).

        y_{k+1} = x_k − η_k·∇f(x_k)
        x_{k+1} = y_{k+1} + μ_k·(y_{k+1} − y_k)

    The parameters are x; `eval_params` gives y.

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        rule: How `coefficients` finds μ and η: "trapezoid" or "half_step".
        prox: A proximal map, as for `momentum`.
        manifold: A manifold, as for `momentum`.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.nesterov(*vopt.potential_dilation(3), h=0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).points.round(4))
        [1.     0.9383 0.8019 0.6259]
    """
    return _method(discretise(a, b, h, rule), True, choose(prox, manifold))
