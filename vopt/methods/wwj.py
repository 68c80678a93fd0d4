"""The accelerated method of Wibisono, Wilson and Jordan, of any order."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees, views
from vopt._core.pickling import picklable
from vopt._core.types import Objective, PyTree, Scalar
from vopt._core.vectors import dot
from vopt.geometry import mirrors
from vopt.geometry.mirrors import Mirror
from vopt.methods.reporting import behind
from vopt.methods.taylor.step import TaylorState, taylor_step

_Transform: TypeAlias = optax.GradientTransformationExtraArgs
_Clock: TypeAlias = Callable[[TaylorState], tuple[jax.Array, jax.Array]]


class WWJState(NamedTuple):
    count: jax.Array
    curvature: jax.Array  # these three are the Taylor step's
    unsolved: jax.Array
    lead: PyTree  # x_{k+1} − y_k, from which z_k follows

    def reported_point(self, params: PyTree) -> PyTree:
        return behind(self.lead, params)


class MirrorWWJState(NamedTuple):
    count: jax.Array
    curvature: jax.Array
    unsolved: jax.Array
    z: PyTree
    y: PyTree

    @property
    def checks_start(self) -> bool:
        return True

    def reported_point(self, params: PyTree) -> PyTree:
        return views.whole(self.y, params)


def _step_in_mirror(
    taylor: _Transform, mirror: Mirror, f: Objective, grads: PyTree, state: TaylorState, x: PyTree
) -> tuple[PyTree, TaylorState]:
    """The Taylor step in coordinates u that are orthonormal under ∇²Φ(x), landed through Φ."""
    zero, root = trees.zeros_like(x), mirror.root
    if root is None:  # a gradient step needs no coordinates
        v, state = taylor.update(grads, state, zero, value_fn=f)
        return mirror.step(x, v), state

    def point_at(u: PyTree) -> PyTree:
        return mirror.step(x, root(x, u))

    _, linear = jax.linearize(point_at, zero)

    def local(u: PyTree) -> jax.Array:
        return f(trees.add(x, linear(u)))

    pulled = trees.value_and_grad(lambda u: dot(grads, linear(u)), zero)[1]
    u, state = taylor.update(pulled, state, zero, value_fn=local)
    return point_at(u), state


def _euclidean(p: int, taylor: _Transform, clock: _Clock) -> _Transform:
    """With z eliminated, which leaves one vector of state."""

    def init(params: PyTree) -> WWJState:
        return WWJState._make((*taylor.init(params), trees.zeros_like(params)))

    def update(
        grads: PyTree, state: WWJState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, WWJState]:
        f = extras.objective("wwj", params, extra)
        s, inner = taylor.update(grads, TaylorState(*state[:3]), params, value_fn=f)
        _, slope = trees.value_and_grad(f, trees.add(params, s))
        k, weight = clock(inner)
        lead = trees.combine(
            ((k - 1) / (k + p), state.lead), (-p / (k + p), s), (-weight / (k + p), slope)
        )
        return trees.add(lead, s), WWJState._make((*inner, lead))

    return optax.GradientTransformationExtraArgs(init, update)


def _mirrored(p: int, taylor: _Transform, clock: _Clock, mirror: Mirror) -> _Transform:
    mirrors.check(mirror)
    if p > 2 and mirror.root is None:
        raise ValueError(
            "wwj with p above 2 and a mirror map of your own is not supported, since its step "
            "needs a root of ∇²Φ. Use p=2, or vopt.bregman."
        )
    mirror = mirror if p > 2 else dataclasses.replace(mirror, root=None)

    def init(params: PyTree) -> MirrorWWJState:
        mirror.check_start(params)
        return MirrorWWJState._make((*taylor.init(params), trees.copy(params), trees.copy(params)))

    def update(
        grads: PyTree, state: MirrorWWJState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, MirrorWWJState]:
        f, x = extras.objective("wwj", params, extra), trees.cast_like(params, state.z)
        y, inner = _step_in_mirror(taylor, mirror, f, grads, TaylorState(*state[:3]), x)
        k, weight = clock(inner)
        z = mirror.step(state.z, trees.combine((-weight / p, trees.value_and_grad(f, y)[1])))
        move = trees.subtract(mirror.between(y, z, p / (k + p)), x)
        return move, MirrorWWJState._make((*inner, z, y))

    return optax.GradientTransformationExtraArgs(init, update)


def _largest_weight(p: int, N: Scalar) -> Scalar:
    """The largest D for which the method's rate is proved."""
    if p > 2:
        checks.real("N", N, "above 1 when D is left to its default", lambda N: N > 1)
    return p**2 * (N**2 - 1) ** ((p - 2) / 2) / ((2 * N) ** (p - 1) * float(p) ** p)


@picklable
def wwj(
    p: int,
    h: Scalar,
    *,
    D: Scalar | None = None,
    N: Scalar = 2.0,
    solver: str = "auto",
    mirror: Mirror | None = None,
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
        mirror: A mirror map Φ. Then z moves by ∇Φ(z_k) = ∇Φ(z_{k−1}) − …, and the step to y is
            measured by ∇²Φ(x_k) and taken through Φ, so that every point stays in its domain.

    Examples:
        >>> import vopt
        >>> print(vopt.run(lambda x: x**2 / 2, 1.0, vopt.wwj(2, h=0.5), 3).points.round(4))
        [1.     0.9401 0.8719 0.7976]
    """
    p, h, N = checks.whole("p", p, 2), checks.warmed_up("h", h), checks.positive("N", N)
    D = _largest_weight(p, N) if D is None else checks.warmed_up("D", D)
    taylor = taylor_step(p, h, N=N, solver=solver)

    def clock(state: TaylorState) -> tuple[jax.Array, jax.Array]:
        """k, and p times the weight of ∇f(y_k) in z_k."""
        k = state.count.astype(state.curvature.dtype)
        step, weight = jnp.asarray(h, k.dtype), jnp.asarray(D, k.dtype)
        return k, weight * (k * step) ** (p - 1) * step

    return _euclidean(p, taylor, clock) if mirror is None else _mirrored(p, taylor, clock, mirror)
