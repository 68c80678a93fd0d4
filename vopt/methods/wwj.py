"""The accelerated method of Wibisono, Wilson and Jordan, of any order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt import _checks, _trees
from vopt._types import PyTree, Scalar
from vopt.methods import extras
from vopt.methods.reporting import behind
from vopt.methods.taylor.step import TaylorState, taylor_step


class WWJState(NamedTuple):
    count: jax.Array
    curvature: jax.Array  # these three are the Taylor step's
    unsolved: jax.Array
    lead: PyTree  # x_{k+1} − y_k, from which z_k follows

    def reported_point(self, params: PyTree) -> PyTree:
        return behind(self.lead, params)


def _largest_weight(p: int, N: Any) -> Any:
    """The largest D for which the method's rate is proved."""
    if p > 2:
        _checks.real("N", N, "above 1 when D is left to its default", lambda N: N > 1)
    return p**2 * (N**2 - 1) ** ((p - 2) / 2) / ((2 * N) ** (p - 1) * float(p) ** p)


def wwj(
    p: int, h: Scalar, *, D: Scalar | None = None, N: Scalar = 2.0, solver: str = "auto"
) -> optax.GradientTransformationExtraArgs:
    """The method of Wibisono, Wilson and Jordan, whose error on convex f falls as 1/kᵖ.

    For k = 1, 2, …, from x_1 = z_0, and with f_{p−1} the Taylor polynomial at x_k:

        y_k = argmin_y f_{p−1}(y; x_k) + N/(p·hᵖ)·|y − x_k|ᵖ
        z_k = z_{k−1} − (D/p)·kᵖ⁻¹·hᵖ·∇f(y_k)
        x_{k+1} = (p·z_k + k·y_k)/(k + p)

    The first line is `taylor_step`, and `state.unsolved` counts its failures to converge.
    `update` needs `params` and `value_fn`. The parameters are x; `eval_params` gives y.

    Args:
        p: The order, a whole number from 2. The paper's n is p + 1.
        h: The time step, positive. It may be traced.
        D: The weight of the potential, positive. The default is the largest with a proved rate,
            p²·(N² − 1)^((p−2)/2) / ((2N)ᵖ⁻¹·pᵖ).
        N: The weight of the regulariser, positive.
        solver: As for `taylor_step`.

    Examples:
        >>> import vopt
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, vopt.wwj(2, h=0.5), 3).points.round(4))
        [1.     0.9401 0.8719 0.7976]
    """
    p, h, N = _checks.whole("p", p, 2), _checks.positive("h", h), _checks.positive("N", N)
    D = _largest_weight(p, N) if D is None else _checks.positive("D", D)
    taylor = taylor_step(p, h, N=N, solver=solver)

    def init(params: PyTree) -> WWJState:
        return WWJState._make((*taylor.init(params), _trees.zeros_like(params)))

    def update(
        grads: PyTree, state: WWJState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, WWJState]:
        f = extras.objective("wwj", params, extra)
        s, inner = taylor.update(grads, TaylorState(*state[:3]), params, value_fn=f)
        _, slope = _trees.value_and_grad(f, _trees.add(params, s))
        k = inner.count.astype(inner.curvature.dtype)
        step, weight = jnp.asarray(h, k.dtype), jnp.asarray(D, k.dtype)
        push = weight * (k * step) ** (p - 1) * step
        lead = _trees.combine(
            ((k - 1) / (k + p), state.lead), (-p / (k + p), s), (-push / (k + p), slope)
        )
        return _trees.add(lead, s), WWJState._make((*inner, lead))

    return optax.GradientTransformationExtraArgs(init, update)
