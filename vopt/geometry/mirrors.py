"""Mirror maps: a convex Φ, through which a step is ∇Φ(z′) = ∇Φ(z) + v."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, trees
from vopt._core.pickling import picklable
from vopt._core.types import Numbers, PyTree, Scalar
from vopt._core.vectors import full_precision, matvec


@dataclasses.dataclass(frozen=True, eq=False)
class Mirror:
    """It holds the step rather than ∇Φ and its inverse, whose round trip would lose digits."""

    step: Callable[[PyTree, PyTree], PyTree]  # (z, v) → z′
    domain: str
    root: Callable[[PyTree, PyTree], PyTree] | None = None  # (x, u) → R·u with R·Rᵀ = ∇²Φ(x)
    is_interior: Callable[[np.ndarray], np.ndarray] = np.isfinite
    settle: Callable[[PyTree], PyTree] = lambda x: x  # undoes rounding in a mean of two points
    is_quadratic: bool = False  # so that Φ is a kinetic energy too

    def between(self, y: PyTree, z: PyTree, share: Scalar) -> PyTree:
        return self.settle(trees.combine((1 - share, y), (share, z)))

    def check_start(self, x: PyTree) -> None:
        stays = trees.stays(lambda x: self.step(x, trees.zeros_like(x)), x)
        known = [np.asarray(leaf) for leaf in jax.tree.leaves(x) if not checks.is_traced(leaf)]
        if not stays or not all(self.is_interior(leaf).all() for leaf in known):
            raise ValueError(f"The start is outside the mirror's domain, which is {self.domain}.")


def check(value: object) -> None:
    if not isinstance(value, Mirror):
        raise TypeError(
            "mirror must be a mirror map, such as vopt.geometry.entropy() or "
            f"vopt.geometry.mirror(forward, inverse), but got {value!r}."
        )


def _keep_inside(z: jax.Array, dual: jax.Array, moved: jax.Array, back: jax.Array) -> jax.Array:
    # An entry that rounded onto the boundary could never come back, so it waits short of it.
    kept = jnp.where(jnp.isinf(back) & jnp.isfinite(moved), z, moved)
    return jnp.where(jnp.isfinite(dual), kept, jnp.nan)


@picklable
def mirror(forward: Callable[[PyTree], PyTree], inverse: Callable[[PyTree], PyTree]) -> Mirror:
    """A mirror map of your own, whose step is z′ = inverse(forward(z) + v).

    Args:
        forward: ∇Φ for a strictly convex Φ, as a function of the parameters.
        inverse: The inverse function of ∇Φ.

    Examples:
        >>> import jax, vopt
        >>> unit_interval = vopt.geometry.mirror(jax.scipy.special.logit, jax.nn.sigmoid)
        >>> print(f"{unit_interval.step(0.5, 5.0):.4f}")
        0.9933
    """
    checks.function("forward", forward, "x")
    checks.function("inverse", inverse, "∇Φ(x)")

    def to_dual(z: PyTree) -> PyTree:
        return forward(jax.tree.map(trees.widen, z))

    def step(z: PyTree, v: PyTree) -> PyTree:
        dual = trees.add(to_dual(z), v)
        moved = trees.cast_like(inverse(dual), z)
        return jax.tree.map(_keep_inside, z, dual, moved, to_dual(moved))

    return Mirror(step, "where forward is finite and inverse(forward(x)) = x")


@picklable
def euclidean() -> Mirror:
    """Φ(x) = |x|²/2, whose step is z′ = z + v.

    Examples:
        >>> import vopt
        >>> float(vopt.geometry.euclidean().step(1.0, 0.5))
        1.5
    """
    return Mirror(trees.add, "all finite points", lambda x, u: u, is_quadratic=True)


def _factor(matrix: Numbers) -> jax.Array:
    """The lower triangular R with R·Rᵀ = matrix, or the roots of a diagonal."""
    with jax.ensure_compile_time_eval():
        matrix = trees.widen(matrix)
        if matrix.ndim not in (1, 2) or len(matrix) != matrix.shape[-1] or jnp.iscomplexobj(matrix):
            raise ValueError(f"matrix must be real and square, but has shape {matrix.shape}.")
        root = jnp.sqrt(matrix) if matrix.ndim == 1 else jnp.linalg.cholesky(matrix)
        holds = jnp.isfinite(root).all() & root.any(-1 if root.ndim == 2 else ()).all()
        holds &= jnp.abs(matrix - matrix.T).max() <= 1e-5 * jnp.abs(matrix).max()
    if not checks.is_traced(holds) and not holds:
        raise ValueError("matrix must be symmetric and positive definite.")
    return root


@picklable
def metric(matrix: Numbers) -> Mirror:
    """Φ(x) = ⟨x, M·x⟩/2, whose step z′ = z + M⁻¹·v is preconditioned by M.

    As a kinetic energy it is K(v) = ⟨v, M·v⟩/2, with the velocity M⁻¹·p.

    Args:
        matrix: M, symmetric and positive definite, or its diagonal. It acts on the parameters'
            leaves laid end to end.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> print(vopt.geometry.metric([1.0, 4.0]).step(jnp.zeros(2), jnp.ones(2)))
        [1.   0.25]
    """
    R = _factor(matrix)

    @full_precision()
    def through(apply: Callable[[jax.Array, jax.Array], jax.Array], v: PyTree) -> PyTree:
        flat, unravel = trees.ravel(v)
        if len(flat) != len(R):
            raise ValueError(f"The metric has size {len(R)}, but there are {len(flat)} unknowns.")
        return unravel(apply(R.astype(flat.dtype), flat))

    def solve(R: jax.Array, v: jax.Array) -> jax.Array:
        return v / R**2 if R.ndim == 1 else jax.scipy.linalg.cho_solve((R, True), v)

    return Mirror(
        lambda z, v: trees.add(z, through(solve, v)),
        "all finite points",
        lambda x, u: through(jnp.multiply if R.ndim == 1 else matvec, u),
        is_quadratic=True,
    )


def _below_largest(v: jax.Array, axis: int | tuple[int, ...] | None) -> jax.Array:
    top = jax.lax.stop_gradient(v.max(axis, keepdims=True))
    # XLA may fuse this subtraction with a product in v. Then a huge v less itself is not 0.
    gap = v - top
    return jnp.where(v == top, gap - jax.lax.stop_gradient(gap), gap)


@picklable
def entropy(*, simplex: bool = True, axis: int | tuple[int, ...] | None = None) -> Mirror:
    """Φ(x) = Σ x_i·log x_i − x_i, whose step z′ ∝ z·exp(v) keeps every entry positive.

    Args:
        simplex: Whether the entries sum to 1. If not, the domain is the positive orthant.
        axis: The axis along which they sum to 1. By default each whole leaf does.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> print(vopt.geometry.entropy().step(jnp.full(2, 0.5), jnp.log(jnp.array([3.0, 1.0]))))
        [0.75 0.25]
    """

    def normalise(leaf: jax.Array) -> jax.Array:
        wide = trees.widen(leaf)
        return (wide / wide.sum(axis, keepdims=True)).astype(leaf.dtype) if simplex else leaf

    def reweight(z: jax.Array, v: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(z):
            raise ValueError("entropy needs real parameters.")
        wide = trees.widen(z)
        v = jnp.asarray(v, wide.dtype)
        v = _below_largest(v, axis) if simplex else v
        # An entry that underflowed could never come back, so each stays above a floor.
        floor = max(float(jnp.finfo(wide.dtype).tiny) ** 0.5, float(jnp.finfo(z.dtype).tiny))
        moved = jnp.maximum(normalise(wide * jnp.exp(v)), floor)
        return jnp.where(wide < 0, jnp.nan, moved).astype(z.dtype)

    return Mirror(
        lambda z, v: jax.tree.map(reweight, trees.as_point(z), trees.as_point(v)),
        "positive entries" + " that sum to 1" * bool(simplex),
        lambda x, u: jax.tree.map(lambda x, u: u * jax.lax.rsqrt(jnp.where(x > 0, x, 1)), x, u),
        lambda leaf: leaf > 0,
        lambda x: jax.tree.map(normalise, x),
    )
