"""The inverse Hessian H of BFGS, learned from steps s and the changes y of the gradient.

With each pair scaled so that s·y = 1, the update is H ← (I − s·yᵀ)·H·(I − y·sᵀ) + s·sᵀ. From a
diagonal start D, that makes H = Vᵀ·D·V + A, where V and A depend on the pairs alone. They are kept
apart from D, so that a better D can be put under all the pairs at every step.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec

from vopt._core import trees
from vopt._core.trees import once
from vopt._core.types import PyTree
from vopt._core.vectors import matvec

_FORGETTING = 0.7  # what each new pair leaves of the weight of the older ones in D
_NOISE = 0.5  # the standard deviation of log D where all unknowns have one unit
_STRAY = 3  # in standard deviations, how far noise takes an entry
_FADING = 4  # the power by which a larger deviation makes noise count for less
_DEVIATION_PER_CONTRAST = 2.5  # if log D is normal
_START_WEIGHT = 0.1  # of the starting diagonal in D, beside the first pair's weight of 1

Matrices = tuple[jax.Array, jax.Array]


class _Dense(NamedTuple):
    """V and A as they stand, which holds every pair so far."""

    V: jax.Array
    A: jax.Array

    def emptied(self) -> Matrices:
        return jnp.eye(len(self.V), dtype=self.V.dtype), jnp.zeros_like(self.A)

    def with_pair(self, s: jax.Array, y: jax.Array, pairs: jax.Array) -> Matrices:
        Vy, Ay = matvec(self.V, y), matvec(self.A, y)
        u = (1 + jnp.sum(y * Ay)) / 2 * s - Ay
        return self.V - jnp.outer(Vy, s), self.A + (jnp.outer(s, u) + jnp.outer(u, s))

    def times(self, D: jax.Array, v: jax.Array) -> jax.Array:
        return matvec(D * matvec(self.V, v), self.V) + matvec(self.A, v)

    def diagonal(self, D: jax.Array) -> jax.Array:
        return matvec(D, self.V**2) + jnp.abs(jnp.diagonal(self.A))


class _Limited(NamedTuple):
    """V = I − Yᵀ·W and A = Wᵀ·W, with a row for each of the latest pairs: this is L-BFGS.

    A row of W starts as s, and depends on later pairs only. So the oldest can be overwritten.
    """

    W: jax.Array
    Y: jax.Array

    def emptied(self) -> Matrices:
        return jnp.zeros_like(self.W), self.Y

    def with_pair(self, s: jax.Array, y: jax.Array, pairs: jax.Array) -> Matrices:
        is_oldest = (jnp.arange(len(self.W), dtype=pairs.dtype) == pairs % len(self.W))[:, None]
        W = self.W - jnp.outer(matvec(self.W, y), s)
        if not any(jax.typeof(W).sharding.spec):  # a row is then written in place
            return jnp.where(is_oldest, s[None], W), self.Y.at[pairs % len(W)].set(y)
        return jnp.where(is_oldest, s[None], W), jnp.where(is_oldest, y[None], self.Y)

    def times(self, D: jax.Array, v: jax.Array) -> jax.Array:
        Wv = matvec(self.W, v)
        middle = D * (v - matvec(Wv, self.Y))
        return middle + matvec(Wv - matvec(self.Y, middle), self.W)

    def diagonal(self, D: jax.Array) -> jax.Array:
        return D  # an estimate; the exact one would cost as much as many steps


def _denoised(profile: jax.Array, typical: jax.Array) -> jax.Array:
    """Soft thresholding of log D, with a threshold that falls as the signal outgrows the noise.

    Unknowns of one unit then share one value of D, and those of many units keep their own.
    """
    # A mean contrast takes no logarithm, and a few outliers hardly change it.
    contrast = jnp.abs(profile - typical) / (profile + typical)
    deviation = _DEVIATION_PER_CONTRAST * contrast.mean()
    threshold = _STRAY * deviation * jnp.minimum(_NOISE / deviation, 1) ** _FADING
    slack = jnp.exp(jnp.fmax(threshold, 0))  # the contrast of a blank profile is NaN
    return jnp.clip(typical, profile / slack, profile * slack)


class Pair(NamedTuple):
    """Scaled so that s·y = 1. If it is not new it is 0, which changes nothing in H."""

    s: jax.Array
    y: jax.Array
    is_new: jax.Array


class InverseHessian(NamedTuple):
    pairs: jax.Array  # how many it has learned from, or 0 to start V and A afresh
    matrices: Matrices
    profile: jax.Array  # D, up to the factor below
    factor: jax.Array
    typical: jax.Array  # the geometric mean of the profile
    step_squares: jax.Array  # Σ s², entry by entry, with the older pairs fading
    change_squares: jax.Array  # Σ y², likewise

    @property
    def scaling(self) -> jax.Array:
        """D. A limited memory cannot correct its noise, so there it is drawn towards a constant."""
        if self.is_dense:
            return self.factor * self.profile
        return self.factor * _denoised(self.profile, self.typical)

    @property
    def is_dense(self) -> bool:
        rows, unknowns = self.matrices[0].shape
        return rows == unknowns

    @property
    def is_blank(self) -> jax.Array:
        """Whether nothing is known of the curvature yet."""
        return self.step_squares.sum() == 0

    @property
    def _form(self) -> _Dense | _Limited:
        return (_Dense if self.is_dense else _Limited)(*self.matrices)

    def times(self, v: jax.Array) -> jax.Array:
        return self._form.times(self.scaling, v)

    def diagonal(self) -> jax.Array:
        return self._form.diagonal(self.scaling)


def blank(unknowns: int, memory: int, dtype: jax.typing.DTypeLike) -> InverseHessian:
    """With room for a pair for each unknown it is dense, which then costs no more."""
    first, second = (jnp.zeros((min(memory, unknowns), unknowns), dtype) for _ in range(2))
    profile, *squares = (jnp.zeros(unknowns, dtype) for _ in range(3))
    pairs, factor, typical = jnp.zeros((), jnp.int32), jnp.ones((), dtype), jnp.zeros((), dtype)
    return InverseHessian(pairs, (first, second), profile, factor, typical, *squares)


def spread(H: InverseHessian, params: PyTree) -> InverseHessian:
    """A limited memory, split over the devices that share the parameters.

    JAX needs even parts: of the unknowns if possible, or else of the pairs. Padding would tie the
    shape of a stored state to the number of devices.
    """
    for sharding in (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(params)):
        axes = tuple(jax.tree.leaves(tuple(sharding.spec))) or sharding.mesh.auto_axes
        devices = math.prod(sharding.mesh.shape[axis] for axis in axes)
        by_pairs, by_unknowns = (size % devices == 0 for size in H.matrices[0].shape)
        if axes and not H.is_dense and (by_pairs or by_unknowns):
            break
    else:
        return H
    place = jax.reshard if any(sharding.spec) else jax.lax.with_sharding_constraint
    split = sharding.update(spec=PartitionSpec(None, axes) if by_unknowns else PartitionSpec(axes))
    placed = jax.jit(lambda matrices, _: place(matrices, split), keep_unused=True)
    return H._replace(matrices=placed(H.matrices, params))


def _factor_for(D: jax.Array, y: jax.Array) -> jax.Array:
    """Oren and Luenberger's, which makes y·D·y = s·y."""
    return 1 / jnp.sum(y * (D * y))


def _afresh(H: InverseHessian, y: jax.Array) -> InverseHessian:
    """With no pairs. A mere guess at D is scaled to fit the first, and counts as an older one."""
    factor, weight = _factor_for(H.profile, y), _START_WEIGHT / _FORGETTING / _count_nonzero(y)
    D = factor * H.profile
    seeded = H._replace(profile=D, step_squares=weight * D, change_squares=weight / D)
    H = trees.choose(H.is_blank & _is_in_range(factor), seeded, H)
    return H._replace(matrices=H._form.emptied())


def _count_nonzero(y: jax.Array) -> jax.Array:
    return jnp.sum(y != 0, dtype=y.dtype)


def _is_in_range(size: jax.Array) -> jax.Array:
    return (size > 0) & (size < jnp.inf)


def _with_scaling_from(H: InverseHessian, pair: Pair) -> InverseHessian:
    """D_i = √(Σs_i²/Σy_i²) has the units of unknown i, and is exact for a diagonal Hessian.

    In a dense H, D matters only where no pair has been, and BFGS is slow to mend a D that is too
    small. So there its overall factor is the larger one that makes y·D·y = s·D⁻¹·s.
    """
    s, y, is_new = pair
    kept = jnp.where(is_new, _FORGETTING, jnp.ones_like(H.factor))
    steps, changes = once((s**2 + kept * H.step_squares, y**2 + kept * H.change_squares))
    work = jnp.sqrt(steps * changes)  # the entry's share in s·y, whatever its unit
    ratio = steps / work
    # The gradient of an entry that stands still changes by its neighbours' moves, which would take
    # its D to 0. So D shrinks only as far as the entry has a share in the steps.
    share = jnp.where(ratio < H.profile, jnp.minimum(jnp.sqrt(_count_nonzero(y)) * work, 1), 1)
    # The sums of an entry that never moves fade until they underflow.
    is_known = is_new & _is_in_range(ratio)
    profile = once(jnp.where(is_known, share * ratio + (1 - share) * H.profile, H.profile))
    typical = H.typical if H.is_dense else jnp.exp(jnp.log(profile).mean())
    H = H._replace(profile=profile, typical=typical, step_squares=steps, change_squares=changes)
    factor = _factor_for(once(H._replace(factor=jnp.ones_like(typical)).scaling), y)
    if H.is_dense:
        factor = jnp.sqrt(factor) * jnp.sqrt(jnp.sum(s * (s / profile)))
    return H._replace(factor=jnp.where(_is_in_range(factor), factor, H.factor))


def pair_of(s: jax.Array, y: jax.Array, wanted: jax.Array) -> Pair:
    """It is new if it is wanted and f curves upward along it."""
    weight = once(1 / jnp.sqrt(jnp.sum(s * y)))
    is_new = wanted & (weight > 0) & (jnp.sum((weight * s) ** 2) < jnp.inf)
    s, y = once((jnp.where(is_new, weight * s, 0), jnp.where(is_new, weight * y, 0)))
    return Pair(s, y, is_new)


def learn(H: InverseHessian, pair: Pair) -> InverseHessian:
    """Taking in a pair of zeros is cheaper than a choice between large arrays."""
    chex.assert_equal_shape([pair.s, pair.y, H.profile])
    H = jax.lax.cond(H.pairs == 0, _afresh, lambda H, _: H, H, pair.y)
    pairs = jnp.where(pair.is_new, optax.safe_increment(H.pairs), H.pairs)
    H = H._replace(pairs=pairs, matrices=H._form.with_pair(pair.s, pair.y, H.pairs))
    return _with_scaling_from(H, pair)
