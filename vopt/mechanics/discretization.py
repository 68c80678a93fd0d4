"""From a Lagrangian and a rule to a discrete Lagrangian."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vopt._core import checks, programs, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.mechanics import arguments, continuous, newton
from vopt.mechanics.arguments import Lagrangian
from vopt.mechanics.failure import guarded
from vopt.mechanics.rules import Rule, as_rule


def _weigh(weights: np.ndarray, points: Sequence[PyTree]) -> PyTree:
    # A term with weight 0 would still make an explicit step look implicit.
    return trees.combine(*((w, x) for w, x in zip(weights, points, strict=True) if w))


@dataclasses.dataclass(frozen=True, eq=False)
class Discretized:
    """A function L_d(x₀, x₁, k) that also shows the nodes between x₀ and x₁.

    A step can then solve for those together with x₁, rather than in a Newton loop of their own
    inside each evaluation of L_d.
    """

    L: Lagrangian
    h: Scalar
    rule: Rule

    def __call__(self, x0: PyTree, x1: PyTree, k: Scalar) -> jax.Array:
        x0, x1 = arguments.pair(x0, "x1", x1)
        return _value(self.captured(x0), x0, x1, k)

    def captured(self, x: PyTree) -> "Discretized":
        """With L as it is now, for points like x."""
        program = programs.capture(self.L, x, x, arguments.time(0, x))
        # A step evaluates and differentiates L many times, and `evaluate` traces each form once.
        return _Captured(Partial(programs.evaluate, program), self.h, self.rule)

    def substep_action(
        self, nodes: Sequence[PyTree], k: Scalar, start: Scalar, length: Scalar
    ) -> jax.Array:
        """The action from t = (k + start)·h to t = (k + start + length)·h."""
        rule = self.rule
        h, k, start, length = (arguments.time(t, nodes) for t in (self.h, k, start, length))
        # A traced h could not be checked at the call.
        duration = jnp.where(h > 0, length * h, jnp.nan)
        moves = [trees.subtract(node, nodes[0]) for node in nodes[1:]]
        terms = []
        for i, (time, weight) in enumerate(zip(rule.times, rule.weights, strict=True)):
            x = _weigh(rule.positions[i], nodes)
            v = trees.combine((1 / duration, _weigh(rule.velocities[i, 1:], moves)))
            value = self.L(x, v, (k + start + float(time) * length) * h)
            terms.append(float(weight) * value.astype(h.dtype))
        return duration * sum(terms)

    def action(self, nodes: Sequence[PyTree], k: Scalar) -> jax.Array:
        """The action over step k, from the nodes of all its substeps."""
        rule, stride = self.rule, len(self.rule.nodes) - 1
        if len(rule.substeps) == 1:
            return self.substep_action(nodes, k, 0, 1)
        stacked = [
            jax.tree.map(lambda *xs: jnp.stack(xs), *nodes[i::stride][: len(rule.substeps)])
            for i in range(stride + 1)
        ]
        each = jax.vmap(self.substep_action, (0, None, 0, 0))
        return each(stacked, k, rule.starts(), rule.substeps).sum()

    def chord(self, x0: PyTree, x1: PyTree) -> list[PyTree]:
        """The inner nodes of the straight path."""
        move = trees.subtract(x1, x0)
        return [trees.combine((1, x0), (t, move)) for t in self.rule.inner_times()]

    def singularity(self, x: PyTree, move: PyTree, k: Scalar) -> jax.Array:
        """The potential can make L_d regular though L is not, and its steps then mean nothing."""
        h, k = arguments.time(self.h, x), arguments.time(k, x)
        middle, v = trees.combine((1, x), (0.5, move)), trees.combine((1 / h, move))
        return continuous.singularity(self.L, middle, v, (k + 0.5) * h)

    def _stationary_action(self, x0: PyTree, x1: PyTree, k: Scalar) -> tuple[jax.Array, jax.Array]:
        def action(inner: list[PyTree]) -> jax.Array:
            return self.action([x0, *inner, x1], k)

        size = max_norm((x0, x1))
        inner, failure, _ = newton.solve(jax.grad(action), self.chord(x0, x1), size)
        return action(inner), failure


class _Captured(Discretized):
    """A pytree, which can be the argument of a compiled function."""

    def captured(self, x: PyTree) -> Discretized:
        return self


jax.tree_util.register_dataclass(_Captured, ["L", "h"], ["rule"])
_value = guarded(Discretized._stationary_action, "k")


def discretize(L: Lagrangian, h: Scalar, *, rule: Rule | str = "trapezoid") -> Lagrangian:
    """The discrete Lagrangian L_d(x₀, x₁, k) ≈ ∫ L dt, from t_k = k·h to t_{k+1}.

    With v = (x₁ − x₀)/h, the rules of order 2 are

        trapezoid   h/2·(L(x₀, v, t_k) + L(x₁, v, t_{k+1}))
        half_step   h/2·(L(x₀, v, t_{k+½}) + L(x₁, v, t_{k+½}))
        midpoint    h·L((x₀ + x₁)/2, v, t_{k+½})

    The integral is not divided by h, so the discrete momentum approximates ∂L/∂v.

    Args:
        L: The Lagrangian, a function of (x, v, t).
        h: The time step, positive. It may be traced.
        rule: One of these names, or a result of `galerkin` or `compose`.

    Examples:
        >>> import vopt
        >>> Ld = vopt.mechanics.discretize(lambda x, v, t: v**2 / 2 - t * x, h=0.5)
        >>> float(Ld(0.0, 1.0, 0))
        0.875
    """
    L = arguments.scalar_valued("L", L, "(x, v, t)")
    return Discretized(L, checks.positive("h", h), as_rule(rule))
