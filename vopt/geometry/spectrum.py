"""Shrinking singular values. Its derivative exists where they repeat, though the SVD's does not."""

import jax
import jax.numpy as jnp

from vopt._core.vectors import full_precision

_Arrays = tuple[jax.Array, ...]
_ROUNDINGS = 100  # of the largest singular value, below which one is 0


@jax.custom_jvp
@full_precision()
def shrink(x: jax.Array, by: jax.Array) -> jax.Array:
    """U·max(Σ − by, 0)·Vᴴ, for x = U·Σ·Vᴴ."""
    left, spectrum, right = jnp.linalg.svd(x, full_matrices=False)
    return left * jax.nn.relu(spectrum - by)[..., None, :].astype(x.dtype) @ right


def _ratio(above: jax.Array, below: jax.Array, if_zero: jax.typing.ArrayLike = 0) -> jax.Array:
    return jnp.where(below == 0, if_zero, above / jnp.where(below == 0, 1, below))


@shrink.defjvp
@full_precision()
def _shrink_jvp(primals: _Arrays, tangents: _Arrays) -> tuple[jax.Array, jax.Array]:
    (x, by), (dx, dby) = primals, tangents
    left, spectrum, right = jnp.linalg.svd(x, full_matrices=False)
    s = spectrum[..., None, :]
    kept, shrunk, taken = s > by, jax.nn.relu(s - by), jnp.minimum(s, by)
    rows, columns = left.conj().mT @ dx, dx @ right.conj().mT
    core = rows @ right.conj().mT
    # Between two values that are kept this is exactly 1, however close they are.
    stretch = 1 - _ratio(taken - taken.mT, s - s.mT, ~kept)
    turn, share = _ratio(shrunk + shrunk.mT, s + s.mT), _ratio(shrunk, s)
    inside = (stretch * (core + core.conj().mT) + turn * (core - core.conj().mT)) / 2
    slope = left @ (inside @ right + share.mT * (rows - core @ right))
    slope += (share * (columns - left @ core) - dby * kept * left) @ right
    return left * shrunk @ right, slope


@jax.custom_jvp
def total(x: jax.Array) -> jax.Array:
    """The sum of the singular values. Its derivatives are those among matrices of the same rank."""
    return jnp.linalg.svdvals(x).sum()


@total.defjvp
def _total_jvp(primals: _Arrays, tangents: _Arrays) -> tuple[jax.Array, jax.Array]:
    (x,), (dx,) = primals, tangents
    spectrum = jnp.linalg.svdvals(jax.lax.stop_gradient(x))
    is_zero = spectrum <= _ROUNDINGS * jnp.finfo(spectrum.dtype).eps * spectrum[..., :1]
    by = jnp.where(is_zero, spectrum.max(initial=0) + 1, spectrum).min(initial=jnp.inf) / 2
    slope = (x - shrink(x, by)) / by.astype(x.dtype)  # U·Vᴴ, over the values that are not 0
    return total(x), jnp.sum(slope.conj() * dx).real
