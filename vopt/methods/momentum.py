"""A momentum method as a transform: one stepper, fed with coefficients."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar, Schedule
from vopt.geometry.constraints import Constraint, choose
from vopt.geometry.kinetic import KineticEnergy, as_velocity
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import ProximalMap
from vopt.lagrangians.rules import as_schedule
from vopt.methods.reporting import behind
from vopt.methods.stepper import (
    Coefficients,
    ConstrainedState,
    advance,
    advance_within,
    at_rest,
    hooked,
)


class HeavyBallState(NamedTuple):
    count: jax.Array
    velocity: PyTree  # x_k − x_{k−1}, or under a kinetic energy the momentum times h


class NesterovState(NamedTuple):
    count: jax.Array
    lead: PyTree  # x_k − y_k

    def reported_point(self, params: PyTree) -> PyTree:
        return behind(self.lead, params)


class KineticState(NamedTuple):
    """Of a forced method with a kinetic energy, where the memory is no longer x − y."""

    count: jax.Array
    momentum: PyTree  # times h
    lead: PyTree  # x_k − y_k

    def reported_point(self, params: PyTree) -> PyTree:
        return behind(self.lead, params)


class ExtrapolatedState(NamedTuple):
    count: jax.Array
    velocity: PyTree  # x_k − x_{k−1}
    extrapolation: jax.Array  # s_k, so that the parameters are x_k + s_k·velocity

    def reported_point(self, params: PyTree) -> PyTree:
        lead = jax.tree.map(lambda v: trees.combine((self.extrapolation, v)), self.velocity)
        return behind(lead, params)


_Schedule: TypeAlias = Callable[[jax.Array], Coefficients]


def _constrained(
    coefficients: _Schedule, constraint: Constraint
) -> optax.GradientTransformationExtraArgs:
    def update(
        grads: PyTree, state: ConstrainedState, params: PyTree = None, **extra: PyTree
    ) -> tuple[PyTree, ConstrainedState]:
        extras.require(
            "A method with prox or manifold", "params", params, "update(grads, state, params)"
        )
        k, within = optax.safe_increment(state.count), hooked(constraint, state.memory, extra)
        move, *rest = advance_within(within, coefficients(k), state.memory, grads, params)
        return move, type(state)(k, *rest)

    return optax.GradientTransformationExtraArgs(functools.partial(at_rest, constraint), update)


def _extrapolated(
    coefficients: _Schedule, extrapolation: Schedule
) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> ExtrapolatedState:
        return ExtrapolatedState(jnp.zeros((), jnp.int32), trees.zeros_like(params), jnp.zeros(()))

    def update(
        grads: PyTree, state: ExtrapolatedState, params: PyTree = None, **_: object
    ) -> tuple[PyTree, ExtrapolatedState]:
        k = optax.safe_increment(state.count)
        (move, velocity), s = advance(coefficients(k), state.velocity, grads), extrapolation(k)
        s = jnp.asarray(s, state.extrapolation.dtype)
        # The parameters are p = x + s·v, and x moves by the new v.
        move = trees.combine((1 + s, move), (-state.extrapolation, state.velocity))
        return move, ExtrapolatedState(k, velocity, s)

    return optax.GradientTransformationExtraArgs(init, update)


def from_coefficients(
    coefficients: _Schedule,
    *,
    is_forced: bool,
    constraint: Constraint | None = None,
    kinetic: KineticEnergy | None = None,
    h: Scalar = 1.0,
    extrapolation: Schedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The transform that feeds the stepper with these coefficients, for k = 1, 2, …"""
    if extrapolation is not None:
        if is_forced or constraint is not None or kinetic is not None:
            raise ValueError(
                "extrapolation together with prox, manifold, kinetic, nesterov or hessian_damping "
                "is not supported. Nesterov's method is itself the extrapolation s_k = μ_{k+1}."
            )
        return _extrapolated(coefficients, extrapolation)
    if constraint is not None and kinetic is not None:
        raise ValueError(
            "kinetic together with prox or manifold is not supported: a proximal map and a "
            "retraction measure distance by the usual kinetic energy. Choose one."
        )
    if constraint is not None:
        return _constrained(coefficients, constraint)
    velocity = None if kinetic is None else as_velocity(kinetic)

    def as_move(memory: PyTree) -> PyTree:
        if velocity is None:
            return memory
        momentum = trees.combine((1 / h, jax.tree.map(trees.widen, memory)))
        return trees.cast_like(trees.combine((h, velocity(momentum))), memory)

    def as_state(count: jax.Array, memory: PyTree) -> optax.OptState:
        if not is_forced:
            return HeavyBallState(count, memory)
        if velocity is None:
            return NesterovState(count, memory)
        return KineticState(count, memory, as_move(memory))

    def init(params: PyTree) -> optax.OptState:
        return as_state(jnp.zeros((), jnp.int32), trees.zeros_like(params))

    def update(
        grads: PyTree, state: optax.OptState, params: PyTree = None, **_: object
    ) -> tuple[PyTree, optax.OptState]:
        count, memory, *_rest = state
        k = optax.safe_increment(count)
        move, memory = advance(coefficients(k), memory, grads)
        return as_move(move), as_state(k, memory)

    return optax.GradientTransformationExtraArgs(init, update)


@picklable
def momentum(
    mu: Schedule | Scalar,
    eta: Schedule | Scalar,
    *,
    nesterov: bool = False,
    hessian_damping: Schedule | Scalar | None = None,
    prox: ProximalMap | None = None,
    manifold: Manifold | None = None,
    kinetic: KineticEnergy | None = None,
    extrapolation: Schedule | Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The momentum method with the given coefficients.

    From rest, for k = 1, 2, …:

        y_{k+1} = x_k − d_k·∇f(x_k)
        x_{k+1} = x_k + u,   u = −η_k·∇f(x_k) + μ_k·(y_{k+1} − y_k)

    With d = 0, the default, this is Polyak's heavy ball, and with d = η it is Nesterov's method.
    μ = 0 is gradient descent. `optax.sgd` is the same method only while μ and η are constant.

    From Polyak (1964) and Nesterov (1983).

    Args:
        mu: The momentum, a number or a function of k.
        eta: The step, a number that is at least 0, or a function of k.
        nesterov: Whether to take Nesterov's form, d = η.
        hessian_damping: Any other d, as a number or a function of k. `eval_params` gives y.
        prox: A function prox(x, step), or one of optax's projections. It is applied with the step
            η_k to heavy ball's x_{k+1}, or to Nesterov's y_{k+1}, which gives FISTA.
        manifold: A `vopt.geometry.Manifold` on which the parameters stay. Pass the ordinary
            gradient. With this or `prox`, `update` needs `params`.
        kinetic: `vopt.geometry.relativistic`, `power` or `metric`, or any function V from momentum
            to velocity. The move u above becomes V(u).
        extrapolation: s_k, a number or a function of k, for heavy ball in free space. The gradient
            is then taken at the parameters p = x + s_k·u, and `eval_params` gives x.

    Examples:
        >>> import vopt
        >>> classic = vopt.momentum(lambda k: k / (k + 3), 0.1, nesterov=True)
        >>> print(f"{vopt.run(lambda x: (x - 2) ** 2, 0.0, classic, 100).x:.4f}")
        2.0000
    """
    mu_at, eta_at = as_schedule("mu", mu), as_schedule("eta", eta, checks.non_negative)
    if not isinstance(nesterov, bool):
        raise TypeError(f"nesterov must be True or False, but got {nesterov!r}.")
    damping_at = eta_at if nesterov else None
    if hessian_damping is not None:
        if nesterov or prox is not None:
            raise ValueError(
                "hessian_damping cannot go with nesterov=True, which is hessian_damping=eta, nor "
                "with prox, which has a meaning for heavy ball and Nesterov's method alone."
            )
        damping_at = as_schedule("hessian_damping", hessian_damping)
    ahead = None if extrapolation is None else as_schedule("extrapolation", extrapolation)
    return from_coefficients(
        lambda k: Coefficients(mu_at(k), eta_at(k), damping_at(k) if damping_at else None),
        is_forced=damping_at is not None,
        constraint=choose(prox, manifold),
        kinetic=kinetic,
        extrapolation=ahead,
    )
