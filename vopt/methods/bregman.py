"""Accelerated mirror descent: the Bregman Lagrangian's flow under ideal scaling, discretised."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vopt._core import checks, extras, programs, trees, views
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar, TimeFunction
from vopt._core.vectors import max_norm
from vopt.geometry import mirrors
from vopt.lagrangians import overflow

_MOST_EXCESS = 1.001  # of β′ over exp(α), which leaves room for rounding
_CHECKED_TIMES = 64
_HEADROOM = 4.0  # as a logarithm, for the sums that a mirror forms of a step


class BregmanState(NamedTuple):
    count: jax.Array
    z: PyTree
    y: PyTree

    @property
    def checks_start(self) -> bool:
        return True

    def reported_point(self, params: PyTree) -> PyTree:
        return views.whole(self.y, params)


def _check_scaling(alpha: TimeFunction, beta: TimeFunction, h: Scalar) -> None:
    def excess(t: jax.Array) -> jax.Array:
        return jax.grad(lambda t: trees.as_float(beta(t)))(t) * jnp.exp(-alpha(t))

    if checks.is_traced(h, programs.capture(excess, 1.0)):
        return
    times = np.geomspace(h, 1000 * h, _CHECKED_TIMES, dtype=jnp.result_type(float))
    with jax.core.eval_context():  # β′ and exp(α) may each overflow, where their ratio does not
        ratios = np.asarray(overflow.at_times(excess, excess, times)[0])
    if (bad := ratios > _MOST_EXCESS).any():
        raise ValueError(
            "alpha and beta must keep the ideal scaling β′ ≤ exp(α), but at "
            f"t = {times[bad.argmax()]:g} the ratio is {ratios[bad.argmax()]:g}."
        )


def _dual_step(log_weight: jax.Array, grads: PyTree, mirror: mirrors.Mirror) -> PyTree:
    """−exp(log_weight)·∇f. A step too long to hold is shortened, if a bounded domain hides it."""
    log_weight = log_weight.astype(trees.real_dtype(grads))
    info, longest = jnp.finfo(log_weight.dtype), jnp.full_like(log_weight, jnp.inf)
    if not mirror.is_quadratic:
        size = jax.lax.stop_gradient(max_norm(grads))
        longest = math.log(info.max) - _HEADROOM - jnp.log(jnp.maximum(size, info.tiny))
    return trees.times_exp(trees.combine((-1, grads)), jnp.minimum(log_weight, longest))


@picklable
def bregman(
    alpha: TimeFunction, beta: TimeFunction, h: Scalar, mirror: mirrors.Mirror
) -> optax.GradientTransformationExtraArgs:
    """Follow d/dt ∇Φ(x + exp(−α)·x′) = −exp(α + β)·∇f(x), on which f − f* falls as exp(−β).

    From y_0 = z_0 = the start, and with τ_k = 1 − exp(−h·exp(α(t_{k−½}))):

        x_k = (1 − τ_k)·y_{k−1} + τ_k·z_{k−1}
        ∇Φ(z_k) = ∇Φ(z_{k−1}) − τ_k·exp(β(t_k))·∇f(x_k)
        y_k = (1 − τ_k)·y_{k−1} + τ_k·z_k

    Every point is a mean of points in Φ's domain. The rate holds while h²·exp(2α + β)·ℓ ≤ 1,
    where ∇f is ℓ-Lipschitz in a norm in which Φ is 1-strongly convex. `update` needs `params`,
    which are x; `eval_params` gives y.

    The Lagrangian is that of Wibisono, Wilson and Jordan (2016).

    Args:
        alpha: α(t), written with `jax.numpy`.
        beta: β(t), with β′ ≤ exp(α).
        h: The time step, positive. It may be traced.
        mirror: The mirror map Φ, from `vopt.geometry`.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> alpha, beta = lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t)
        >>> optimizer = vopt.bregman(alpha, beta, 0.3, vopt.geometry.entropy())
        >>> def f(x):
        ...     return jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2)
        >>> print(vopt.run(f, jnp.ones(3) / 3, optimizer, 1000).x.round(3))
        [0.75 0.25 0.  ]
    """
    checks.of_time(alpha=alpha, beta=beta)
    h = checks.warmed_up("h", h)
    mirrors.check(mirror)
    _check_scaling(alpha, beta, h)

    def init(params: PyTree) -> BregmanState:
        mirror.check_start(params)
        return BregmanState(jnp.zeros((), jnp.int32), trees.copy(params), trees.copy(params))

    def update(
        grads: PyTree, state: BregmanState, params: PyTree = None, **_: object
    ) -> tuple[PyTree, BregmanState]:
        extras.require("bregman", "params", params, "update(grads, state, params)")
        count = optax.safe_increment(state.count)
        k, step = count.astype(float), jnp.asarray(h, float)
        alphas, betas = overflow.at_times(alpha, beta, (k + jnp.array([-0.5, 0, 0.5])) * step)
        log_rates = jnp.log(step) + alphas[::2]
        now, following = -jnp.expm1(-jnp.exp(log_rates))
        log_now = jnp.where(now > 0, jnp.log(jnp.where(now > 0, now, 1)), log_rates[0])
        dual_move = _dual_step(log_now + betas[1], jax.tree.map(trees.widen, grads), mirror)
        z = mirror.step(state.z, dual_move)
        y = mirror.between(state.y, z, now)
        return trees.subtract(mirror.between(y, z, following), params), BregmanState(count, z, y)

    return optax.GradientTransformationExtraArgs(init, update)
