"""Solving the discrete Euler-Lagrange equations: one step, and a trajectory of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vopt._core import checks, programs, trees
from vopt._core.types import PyTree, Scalar
from vopt._core.vectors import max_norm
from vopt.mechanics import arguments, newton
from vopt.mechanics.arguments import Forces, Lagrangian, Step
from vopt.mechanics.discretization import Discretized
from vopt.mechanics.failure import Failure, flag, guarded


class Advance(NamedTuple):
    move: PyTree  # x₁ − x₀, with the digits that x₁ has no room for
    p: PyTree
    failure: jax.Array
    iterations: jax.Array


def _solve_step(
    action: Callable[..., jax.Array], unknowns: int, forces: Forces, x: PyTree, p: PyTree, k: Scalar
) -> Advance:
    """Find the nodes after x at which the action is stationary and its momentum at x is p."""

    def nodes_at(moves: list[PyTree]) -> list[PyTree]:
        return [x, *(trees.add(x, move) for move in moves)]

    def equations(moves: list[PyTree]) -> list[PyTree]:
        *early, last = nodes_at(moves)
        first, *inner = jax.grad(lambda early: action([*early, last], k))(early)
        return [trees.combine((1, p), (1, first), (1, forces[0](x, last, k))), *inner]

    root = newton.solve(equations, [trees.zeros_like(x)] * unknowns, max_norm(x))
    nodes = nodes_at(root.value)
    # By the equations this sum is ∂L_d/∂x₁ + F⁺. But here the kinetic terms cancel, and with
    # them the rounding error of x₁ − x₀, which a small h would magnify.
    kicks = [*jax.grad(action)(nodes, k), *(force(x, nodes[-1], k) for force in forces)]
    p = trees.add(p, functools.reduce(trees.add, kicks))
    return Advance(root.value[-1], p, root.failure, root.iterations)


def _solve_substeps(Ld: Discretized, x: PyTree, p: PyTree, k: Scalar) -> Advance:
    def substep(old: Advance, span: tuple[Scalar, Scalar]) -> tuple[Advance, None]:
        action = functools.partial(Ld.substep_action, start=span[0], length=span[1])
        here, free = trees.add(x, old.move), arguments.force_pair(None)
        new = _solve_step(action, len(Ld.rule.nodes) - 1, free, here, old.p, k)
        failure = jnp.where(old.failure > 0, old.failure, new.failure)
        move = trees.add(old.move, new.move)
        return Advance(move, new.p, failure, old.iterations + new.iterations), None

    zero = jnp.zeros((), jnp.int32)
    start = Advance(trees.zeros_like(x), p, zero, zero)
    return jax.lax.scan(substep, start, (Ld.rule.starts(), Ld.rule.substeps))[0]


def _capture(
    Ld: Lagrangian, forces: Forces | None, x: PyTree, k: Scalar
) -> tuple[Lagrangian, Forces | None]:
    """The discrete Lagrangian and its forces as they are now, for points like x."""
    if forces is not None:
        minus, plus = (programs.capture(force, x, x, k) for force in arguments.force_pair(forces))
        forces = minus, plus
    if isinstance(Ld, Discretized):
        return Ld.captured(x), forces
    return programs.capture(arguments.scalar_valued("Ld", Ld, "(x0, x1, k)"), x, x, k), forces


def advance(Ld: Lagrangian, forces: Forces | None, x: PyTree, p: PyTree, k: Scalar) -> Advance:
    """Step k of any discrete Lagrangian, with its failure code."""
    return _advance(*_capture(Ld, forces, x, k), x, p, k)


@programs.compiled
def _advance(Ld: Lagrangian, forces: Forces | None, x: PyTree, p: PyTree, k: Scalar) -> Advance:
    pushes = arguments.force_pair(forces)
    if not isinstance(Ld, Discretized):
        result = _solve_step(lambda nodes, k: Ld(nodes[0], nodes[1], k), 1, pushes, x, p, k)
    elif len(Ld.rule.substeps) > 1 and forces is None:
        result = _solve_substeps(Ld, x, p, k)
    else:  # F⁻ depends on the end of the whole step, which ties its substeps together
        result = _solve_step(Ld.action, len(Ld.rule.inner_times()) + 1, pushes, x, p, k)
    failure = jnp.maximum(result.failure, flag(~trees.all_finite(result.p), Failure.NOT_FINITE))
    if isinstance(Ld, Discretized):
        failure = jnp.where(failure > 0, failure, Ld.singularity(x, result.move, k))
    return result._replace(failure=failure)


def _step(
    Ld: Lagrangian, forces: Forces | None, x: PyTree, p: PyTree, k: Scalar
) -> tuple[PyTree, jax.Array]:
    move, p, failure, _ = _advance(Ld, forces, x, p, k)
    return (trees.add(x, move), p), failure


_guarded_step = guarded(_step, "k")


def hamiltonian_map(Ld: Lagrangian, *, forces: Forces | None = None) -> Step:
    """The function step(x₀, p₀, k) → (x₁, p₁) that solves

        p₀ = −∂L_d/∂x₀ − F⁻        p₁ = ∂L_d/∂x₁ + F⁺

    Without forces it is symplectic. Newton's method finds x₁ to rounding error, and derivatives
    are those of the exact solution. A step raises a ValueError if the Lagrangian is singular or
    not finite, and a RuntimeError if Newton's method fails. When traced, it gives NaN instead.

    Args:
        Ld: The discrete Lagrangian, a function of (x₀, x₁, k).
        forces: The pair (F⁻, F⁺) of functions of (x₀, x₁, k).

    Examples:
        >>> from vopt.mechanics import discretize, hamiltonian_map
        >>> step = hamiltonian_map(discretize(lambda x, v, t: (v**2 - x**2) / 2, h=0.5))
        >>> print(*step(1.0, 0.0, 0))
        0.875 -0.46875
    """
    checks.function("Ld", Ld, "(x0, x1, k)")
    arguments.force_pair(forces)

    def step(x: PyTree, p: PyTree, k: Scalar) -> tuple[PyTree, PyTree]:
        x, p = arguments.pair(x, "p", p)
        return _guarded_step(*_capture(Ld, forces, x, k), x, p, k)

    return step


@programs.compiled_runner
def _scan(step: Step, first: PyTree, start: int, *, steps: int) -> tuple[PyTree, jax.Array]:
    def body(state: PyTree, k: jax.Array) -> tuple[PyTree, PyTree]:
        following = trees.cast_like(tuple(step(state[0], state[1], k)), state)
        return following, following

    _, later = jax.lax.scan(body, first, start + jnp.arange(steps))
    states = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, later)
    return states, jax.vmap(trees.all_finite, axis_size=steps + 1)(states)


def trajectory(
    step: Step, x0: PyTree, p0: PyTree, steps: int, *, start: int = 0
) -> tuple[PyTree, PyTree]:
    """Iterate (x_{k+1}, p_{k+1}) = step(x_k, p_k, k) in one compiled loop.

    The first step that fails raises its error. When traced, the result is NaN from there on.

    Args:
        step: A function of (x, p, k), such as `hamiltonian_map` gives.
        x0: The first position.
        p0: The first momentum.
        steps: The number of steps.
        start: The index k of the first point, whose time is k·h.

    Returns:
        The steps + 1 positions and momenta, along a leading axis.

    Examples:
        >>> from vopt.mechanics import discretize, hamiltonian_map, trajectory
        >>> fall = hamiltonian_map(discretize(lambda x, v, t: v**2 / 2 - x, h=1.0))
        >>> print(trajectory(fall, 8.0, 0.0, 4)[0])
        [8.  7.5 6.  3.5 0. ]
    """
    checks.function("step", step, "(x, p, k)")
    steps, start = checks.whole("steps", steps, 0), checks.whole("start", start, 0)
    first = arguments.pair(x0, "p0", p0)
    program = programs.capture(step, *first, jax.ShapeDtypeStruct((), jnp.result_type(int)))
    states, finite = _scan(program, first, start, steps=steps)
    if not checks.is_traced(finite) and not finite.all():
        last = max(int(finite.argmin()) - 1, 0)
        # Outside the loop, the step can name the cause.
        x, p = jax.tree.map(lambda xs: xs[last], states)
        step(x, p, start + last)
        raise ValueError(f"The trajectory is not finite after the step at k = {start + last}.")
    return states
