"""Manifolds that lie in the space of arrays, and inherit its inner product."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from vopt._core import checks, programs, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree
from vopt._core.vectors import full_precision


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Manifold:
    """Three functions of arrays. A method applies them to each leaf of the parameters.

    A step from x is retract(x, project(x, −η·∇f(x))), and momentum follows by `transport`.

    Attributes:
        project: (x, v) → the part of v that is tangent at x.
        retract: (x, v) → a point near x + v. It should land on the manifold even if x is a
            little off, so that rounding errors do not add up.
        transport: (x, y, v) → v, tangent at x, carried to y. The default is project(y, v).

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> plane = vopt.geometry.Manifold(  # of the points whose entries sum to 0
        ...     project=lambda x, v: v - v.mean(), retract=lambda x, v: x + v - (x + v).mean()
        ... )
        >>> optimizer = vopt.momentum(0.0, 0.5, manifold=plane)
        >>> print(vopt.run(lambda x: (x[0] - 1) ** 2, [0, 0], optimizer, 60).x.round(4))
        [ 1. -1.]
    """

    project: Callable[[jax.Array, jax.Array], jax.Array]
    retract: Callable[[jax.Array, jax.Array], jax.Array]
    transport: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        checks.function("project", self.project, "(x, v)")
        checks.function("retract", self.retract, "(x, v)")
        if self.transport is not None:
            checks.function("transport", self.transport, "(x, y, v)")


def _on_leaves(function: Callable[..., jax.Array], x: PyTree, *others: PyTree) -> PyTree:
    def one(*leaves: jax.Array) -> jax.Array:
        dtype = trees.widen(leaves[0]).dtype
        return function(*(jnp.asarray(leaf, dtype) for leaf in leaves))

    return trees.cast_like(jax.tree.map(one, x, *others), x)


def project(manifold: Manifold, x: PyTree, v: PyTree) -> PyTree:
    return _on_leaves(manifold.project, x, v)


def retract(manifold: Manifold, x: PyTree, v: PyTree) -> PyTree:
    return _on_leaves(manifold.retract, x, v)


def transport(manifold: Manifold, x: PyTree, y: PyTree, v: PyTree) -> PyTree:
    if manifold.transport is None:
        return project(manifold, y, v)
    return _on_leaves(manifold.transport, x, y, v)


def check_start(manifold: Manifold, x: PyTree) -> None:
    if not trees.stays(programs.staged(lambda x: retract(manifold, x, trees.zeros_like(x))), x):
        raise ValueError(
            "The start is not on the manifold. Unless it is 0, "
            "manifold.retract(x0, 0 * x0) moves it there."
        )


@functools.cache  # the same functions each time, which `jit` then recognises
@picklable
def sphere(*, axis: int | tuple[int, ...] | None = None) -> Manifold:
    """The unit sphere |x| = 1, with the retraction (x + v)/|x + v|.

    Args:
        axis: The axis along which the length is 1. By default each whole leaf has length 1.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> print(vopt.geometry.sphere().retract(jnp.array([1.0, 0.0]), jnp.array([0.0, 0.75])))
        [0.8 0.6]
    """

    def tangent(x: jax.Array, v: jax.Array) -> jax.Array:
        return v - x * jnp.sum(x.conj() * v, axis, keepdims=True).real.astype(x.dtype)

    def normalise(x: jax.Array, v: jax.Array) -> jax.Array:
        return (x + v) / trees.lengths("sphere", x + v, axis).astype(x.dtype)

    return Manifold(tangent, normalise)


@full_precision()
def _tangent_to_frames(x: jax.Array, v: jax.Array) -> jax.Array:
    overlap = x.conj().mT @ v
    return v - x @ (overlap + overlap.conj().mT) / 2


def _orthonormalise(x: jax.Array, v: jax.Array) -> jax.Array:
    if x.ndim < 2 or x.shape[-2] < x.shape[-1]:
        raise ValueError(
            "stiefel needs matrices with at least as many rows as columns, but a parameter has "
            f"shape {x.shape}. Use optax.partition to keep other parameters free."
        )
    # The polar factor would do too, but the SVD has no derivative at an orthogonal matrix.
    q, r = jnp.linalg.qr(x + v)
    return jnp.where(jnp.linalg.diagonal(r).real[..., None, :] < 0, -q, q)


def stiefel() -> Manifold:
    """Matrices with orthonormal columns, XᵀX = I, with the retraction by QR factorisation.

    A leaf with more than two axes is a stack of such matrices.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> x = vopt.geometry.stiefel().retract(jnp.eye(3, 2), jnp.ones((3, 2)))
        >>> bool(jnp.allclose(x.T @ x, jnp.eye(2)))
        True
    """
    return Manifold(_tangent_to_frames, _orthonormalise)


def _rotate(x: jax.Array, v: jax.Array) -> jax.Array:
    if x.ndim < 2 or x.shape[-2] != x.shape[-1] or jnp.iscomplexobj(x):
        raise ValueError(
            f"rotations needs real square matrices, but got {x.dtype} of shape {x.shape}."
        )
    q = _orthonormalise(x, v)
    sign = jnp.sign(jnp.linalg.det(jax.lax.stop_gradient(q)))
    return q.at[..., -1].multiply(sign[..., None])


@full_precision()
def _carry_spin(x: jax.Array, y: jax.Array, v: jax.Array) -> jax.Array:
    return _tangent_to_frames(y, y @ (x.mT @ v))


def rotations() -> Manifold:
    """The rotations SO(n): XᵀX = I and det X = 1. Transport keeps the angular velocity XᵀV.

    A leaf with more than two axes is a stack of rotations.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> spin = jnp.array([[0.0, -0.75], [0.75, 0.0]])
        >>> print(vopt.geometry.rotations().retract(jnp.eye(2), spin).round(4))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    return Manifold(_tangent_to_frames, _rotate, _carry_spin)
