"""The discrete equations of a Lagrangian (a, b), free or forced, as momentum methods."""

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, trees
from vopt._core.pickling import picklable
from vopt._core.types import Scalar, TimeFunction
from vopt.geometry.constraints import Constraint, choose
from vopt.geometry.kinetic import KineticEnergy
from vopt.geometry.manifolds import Manifold
from vopt.geometry.proximal import ProximalMap
from vopt.lagrangians.damping import as_function_of_time
from vopt.lagrangians.rules import discretise
from vopt.methods.momentum import from_coefficients
from vopt.methods.stepper import Coefficients


def _from_lagrangian(
    lagrangian: tuple[TimeFunction, TimeFunction],
    h: Scalar,
    rule: str,
    damping_per_step: Scalar | None,
    constraint: Constraint | None,
    kinetic: KineticEnergy | None,
    extrapolation: TimeFunction | Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`damping_per_step` is d_k/η_k, which is −ε/h."""
    discretised = discretise(*lagrangian, h, rule)

    def coefficients(k: jax.Array) -> Coefficients:
        mu, eta = discretised(k)
        damping = None if damping_per_step is None else trees.combine((damping_per_step, eta))
        return Coefficients(mu, eta, damping)

    is_forced, steps_ahead = damping_per_step is not None, None
    if extrapolation is not None:
        time_ahead = as_function_of_time("extrapolation", extrapolation)

        def steps_ahead(k: jax.Array) -> jax.Array:
            step = jnp.asarray(h, float)
            return jnp.asarray(time_ahead(k.astype(float) * step), float) / step

    return from_coefficients(
        coefficients,
        is_forced=is_forced,
        constraint=constraint,
        kinetic=kinetic,
        h=h,
        extrapolation=steps_ahead,
    )


@picklable
def heavy_ball(
    a: TimeFunction,
    b: TimeFunction,
    h: Scalar,
    *,
    rule: str = "trapezoid",
    prox: ProximalMap | None = None,
    manifold: Manifold | None = None,
    kinetic: KineticEnergy | None = None,
    extrapolation: TimeFunction | Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Polyak's heavy ball: the free discrete equations of L = a(t)·|v|²/2 − b(t)·f(x).

        x_{k+1} = x_k − η_k·∇f(x_k) + μ_k·(x_k − x_{k−1})

    From Polyak (1964), and as a variational method from Campos, Mahillo and Martín de Diego (2023).

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        rule: How `coefficients` finds μ and η: "trapezoid" or "half_step".
        prox: A proximal map, as for `momentum`.
        manifold: A manifold, as for `momentum`.
        kinetic: A kinetic energy K to replace |v|²/2. `momentum`'s move u becomes h·V(u/h).
        extrapolation: A time s(t), or a number. The gradient is taken at x + s(t)·x′, which is
            `momentum` with s_k = s(t_k)/h.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.heavy_ball(*vopt.potential_dilation(3), h=0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).points.round(4))
        [1.     0.9444 0.8222 0.6532]
    """
    return _from_lagrangian(
        (a, b), checks.warmed_up("h", h), rule, None, choose(prox, manifold), kinetic, extrapolation
    )


@picklable
def nesterov(
    a: TimeFunction,
    b: TimeFunction,
    h: Scalar,
    *,
    rule: str = "trapezoid",
    prox: ProximalMap | None = None,
    manifold: Manifold | None = None,
    kinetic: KineticEnergy | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's method: the forced discrete equations of L = a(t)·|v|²/2 − b(t)·f(x).

        y_{k+1} = x_k − η_k·∇f(x_k)
        x_{k+1} = y_{k+1} + μ_k·(y_{k+1} − y_k)

    The parameters are x; `eval_params` gives y. From Nesterov (1983), and as a variational method
    from Campos, Mahillo and Martín de Diego (2023).

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        rule: How `coefficients` finds μ and η: "trapezoid" or "half_step".
        prox: A proximal map, as for `momentum`.
        manifold: A manifold, as for `momentum`.
        kinetic: A kinetic energy K to replace |v|²/2. `momentum`'s move u becomes h·V(u/h).

    Examples:
        >>> import vopt
        >>> optimizer = vopt.nesterov(*vopt.potential_dilation(3), h=0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).points.round(4))
        [1.     0.9383 0.8019 0.6259]
    """
    h, constraint = checks.warmed_up("h", h), choose(prox, manifold)
    return _from_lagrangian(
        (a, b), h, rule, damping_per_step=1, constraint=constraint, kinetic=kinetic
    )


@picklable
def forced(
    a: TimeFunction,
    b: TimeFunction,
    h: Scalar,
    epsilon: Scalar,
    *,
    rule: str = "trapezoid",
    kinetic: KineticEnergy | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The discrete equations of L = a(t)·|v|²/2 − b(t)·f(x) under F = ε·a·d/dt[(b/a)·∇f(x)].

    This is `momentum` with the Hessian damping d_k = −(ε/h)·η_k. So ε = 0 is heavy ball and ε = −h
    is Nesterov's method. The force is that of Campos, Mahillo and Martín de Diego (2023).

    Args:
        a: The mass, a positive function of t written with `jax.numpy`.
        b: The weight of the potential, a function of t.
        h: The time step, positive. It may be traced.
        epsilon: The strength ε. A negative one damps oscillation, and narrows the stable h.
        rule: How `coefficients` finds μ and η: "trapezoid" or "half_step".
        kinetic: A kinetic energy, as for `heavy_ball`.

    Examples:
        >>> import vopt
        >>> optimizer = vopt.forced(*vopt.potential_dilation(3), h=0.5, epsilon=-0.5)
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 3).points.round(4))
        [1.     0.9383 0.8019 0.6259]
    """
    h, epsilon = checks.warmed_up("h", h), checks.real("epsilon", epsilon)
    return _from_lagrangian((a, b), h, rule, -epsilon / h, None, kinetic)
