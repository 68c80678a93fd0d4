"""The term σ·|s|ᵖ/p, and the problem in one dimension to which both solvers reduce."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import trees


def norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm, with a gradient of 0 at 0."""
    return trees.root_of(vector @ vector)


class Regulariser(NamedTuple):
    sigma: jax.Array
    p: int

    def shift(self, radius: jax.Array) -> jax.Array:
        """The λ for which the term's gradient is λ·s, at |s| = radius."""
        return self.sigma * radius ** (self.p - 2)

    def radius(self, shift: jax.Array) -> jax.Array:
        return (shift / self.sigma) ** (1 / (self.p - 2))

    def free_length(self, slope: jax.Array) -> jax.Array:
        """The length of the step for a gradient of size `slope` and no curvature."""
        return (slope / self.sigma) ** (1 / (self.p - 1))

    def length(
        self,
        slope: jax.Array,
        curvature: jax.Array,
        offset: jax.Array | None = None,
        guess: jax.Array | None = None,
    ) -> jax.Array:
        """The u ≥ 0 that minimises −slope·u + curvature·u²/2 + σ·(u² + offset)^(p/2)/p."""
        if self.p == 3 and offset is None:
            root = jnp.sqrt(curvature**2 + 4 * self.sigma * slope)
            convex, concave = 2 * slope / (root + curvature), (root - curvature) / (2 * self.sigma)
            return jnp.where(curvature > 0, convex, concave)

        def newton(u: jax.Array) -> jax.Array:
            """The derivative is convex in u, so from where it rises this lands above its root."""
            square = u**2 + (0 if offset is None else offset)
            shift = self.shift(jnp.sqrt(square))
            extra = (self.p - 2) * shift * u**2 / square
            rise = curvature + shift + extra
            return jnp.where(rise > 0, (slope + extra * u) / rise, jnp.inf)

        def bound() -> jax.Array:
            convex, concave = self.free_length(2 * slope), self.radius(2 * jax.nn.relu(-curvature))
            return jnp.maximum(convex, concave)

        def is_falling(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            """Each change is about the square of the last, so none counts after one of √eps."""
            return jnp.abs(pair[0] - pair[1]) > jnp.finfo(slope.dtype).eps ** 0.5 * pair[0]

        first = jnp.zeros_like(slope) if guess is None else guess
        above = newton(first)
        start = jax.lax.cond(
            above <= 2 * first, lambda: (above, first), lambda: (bound(), -jnp.ones_like(first))
        )
        return jax.lax.while_loop(
            is_falling, lambda u: (jnp.fmin(u[0], newton(u[0])), u[0]), start
        )[0]
