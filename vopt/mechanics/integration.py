"""The continuous flow of a Lagrangian, by Diffrax."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, trees
from vopt._core.programs import Program
from vopt._core.types import Numbers, PyTree
from vopt.mechanics import arguments, newton
from vopt.mechanics.arguments import Field, Lagrangian
from vopt.mechanics.continuous import accelerate
from vopt.mechanics.failure import nan_if, report


def _diffrax() -> Any:
    try:
        import diffrax
    except ImportError as error:
        raise ImportError(
            "vopt.mechanics.flow needs Diffrax. Install it with: pip install diffrax"
        ) from error
    return diffrax


def _times(ts: Numbers, x: PyTree) -> jax.Array:
    times = arguments.time(ts, x)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"ts must be a list of times, from the start onwards, but got {ts!r}.")
    if not checks.is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all()):
        raise ValueError(f"ts must be finite and in increasing order, but got {ts}.")
    return times


@programs.compiled
def _rate(
    L: Lagrangian, applied_force: Field, like: PyTree, t: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """y′ and a failure code, for the position and the velocity as one vector y."""
    x, v = trees.ravel(like)[1](y)
    acceleration, failure = accelerate(L, applied_force, x, v, arguments.time(t, x))
    return nan_if(trees.as_vector((v, acceleration)), failure > 0), failure


@programs.compiled_runner
def _integrate(
    rate: Program, tol: float, start: PyTree, ts: jax.Array, *, max_steps: int
) -> tuple[PyTree, jax.Array, jax.Array]:
    """The states at ts, the failure code at the start, and which of the times were reached."""
    diffrax = _diffrax()
    y0, unravel = trees.ravel(start)
    failure = programs.evaluate(rate, ts[0], y0)[1]
    # Diffrax would raise for times out of order, or use all its steps on a start that fails.
    valid = (failure == 0) & jnp.isfinite(ts).all() & (jnp.diff(ts) >= 0).all()
    ts = jnp.where(valid, ts, 0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: programs.evaluate(rate, t, y)[0]),
        diffrax.Dopri8(),
        ts[0],
        ts[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        adjoint=diffrax.DirectAdjoint(),  # the one that allows forward and reverse mode
        max_steps=max_steps,
        throw=False,
    )
    reached = valid & jnp.isfinite(solution.ys).all(1)
    states = jax.vmap(lambda y, good: unravel(nan_if(y, ~good)))(solution.ys, reached)
    return states, failure, reached


def flow(
    L: Lagrangian,
    x0: PyTree,
    v0: PyTree,
    ts: Numbers,
    *,
    force: Field | None = None,
    tol: float | None = None,
    max_steps: int = 2**16,
) -> tuple[PyTree, PyTree]:
    """Solve d/dt ∂L/∂v − ∂L/∂x = F from x(ts[0]) = x0 and x′(ts[0]) = v0.

    It uses Diffrax's adaptive Runge-Kutta method of order 8, from the extra `vopt[flow]`.

    Args:
        L: The Lagrangian, a function of (x, v, t).
        x0: The position at the first time.
        v0: The velocity at the first time.
        ts: The times, in increasing order.
        force: The force F, a function of (x, v, t) whose values are shaped like x.
        tol: The relative and absolute error allowed in a step. The default is 1e-12 in float64
            and 1e-6 in float32.
        max_steps: The most steps to try.

    Returns:
        The positions and the velocities at `ts`, along a leading axis. When traced, these are
        NaN at the times that a failure kept it from reaching.

    Raises:
        ValueError: L is singular or not finite at the start, as tⁿ·v² is at t = 0.
        RuntimeError: The last time was not reached.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> x, v = vopt.mechanics.flow(lambda x, v, t: v**2 - x**2, 1.0, 0.0, [0, jnp.pi / 3])
        >>> print(x.round(9))
        [1.  0.5]
    """
    _diffrax()
    L = arguments.scalar_valued("L", L, "(x, v, t)")
    applied_force = arguments.field("force", force, "(x, v, t)")
    start = arguments.pair(x0, "v0", v0)
    ts, max_steps = _times(ts, start), checks.whole("max_steps", max_steps, 1)
    if tol is None:
        tol = 1e-12 if newton.precision(start) < 1e-12 else 1e-6
    tol = checks.positive("tol", tol)
    L, applied_force = (
        programs.capture(function, *start, ts[0]) for function in (L, applied_force)
    )
    rate = programs.capture(
        functools.partial(_rate, L, applied_force, start), ts[0], trees.as_vector(start)
    )
    states, failure, reached = _integrate(rate, tol, start, ts, max_steps=max_steps)
    report(failure, "t", ts[0])
    if not checks.is_traced(reached) and not reached.all():
        raise RuntimeError(
            f"The flow did not reach t = {ts[reached.argmin()]} in {max_steps} steps. It blows up "
            "or meets a singularity of the Lagrangian before then, or needs a larger max_steps."
        )
    return states
