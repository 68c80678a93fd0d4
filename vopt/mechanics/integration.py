"""The continuous flow of a Lagrangian, by Diffrax."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, trees
from vopt._core.programs import Program
from vopt._core.types import Numbers, PyTree
from vopt.mechanics import arguments
from vopt.mechanics.arguments import Field, Lagrangian
from vopt.mechanics.continuous import accelerate
from vopt.mechanics.failure import Failure, nan_if, report

_FIRST_STEP = 1e-6  # of the whole time; steps grow tenfold while they can
_SHORTEST_STEP = 64  # in roundings of t


def _diffrax() -> Any:
    try:
        import diffrax
    except ImportError as error:
        raise ImportError(
            "vopt.mechanics.flow needs Diffrax. Install it with: pip install diffrax"
        ) from error
    return diffrax


@functools.cache
def _relative_controller() -> Any:
    """Diffrax's controller, with errors measured against the largest x and v so far."""

    class Relative(_diffrax().PIDController):  # type: ignore[misc]
        def init(self, terms: Any, t0: jax.Array, t1: jax.Array, y0: jax.Array, *rest: Any) -> Any:
            end, state = super().init(terms, t0, t1, y0, *rest)
            return end, (state, _sizes(y0))

        def adapt_step_size(self, t0: jax.Array, t1: jax.Array, *rest: Any) -> Any:
            y0, y1, args, error, order, (state, before) = rest
            sizes, eps = jnp.maximum(before, _sizes(y1)), jnp.finfo(y0.dtype).eps
            # A velocity that does not move x by a rounding in this step is as good as 0.
            least = jax.lax.stop_gradient(eps * sizes[0] / (self.rtol * (t1 - t0)))
            units = jnp.maximum(
                sizes.at[1].max(least.astype(y0.dtype)), jnp.finfo(y0.dtype).tiny ** 0.5
            )
            # A force that sets in on a body at rest has no size to be measured against.
            is_onset = (before == 0).all() & (t1 - t0 <= _SHORTEST_STEP * eps * jnp.abs(t0))
            units = jnp.repeat(jnp.where(is_onset, jnp.inf, units), len(y0) // 2)
            is_kept, *step, state, result = super().adapt_step_size(
                t0, t1, y0 / units, y1 / units, args, error / units, order, state
            )
            return is_kept, *step, (state, jnp.where(is_kept, sizes, before)), result

    return Relative


def _sizes(y: jax.Array) -> jax.Array:
    return jnp.abs(jax.lax.stop_gradient(y)).reshape(2, -1).max(1)


def _times(ts: Numbers, x: PyTree) -> jax.Array:
    times = arguments.time(ts, x)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"ts must be a list of times, from the start onwards, but got {ts!r}.")
    if not checks.is_traced(ts):
        given = np.asarray(ts)
        if not (np.isfinite(given).all() and (np.diff(given) >= 0).all()):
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
        jax.lax.stop_gradient(ts[-1] - ts[0]) * _FIRST_STEP,
        y0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=_relative_controller()(rtol=tol, atol=tol),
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
        tol: The error allowed in a step, relative to the largest position and velocity so far. The
            default is 1e-12 in float64 and 1e-6 in float32.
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
        tol = 1e-12 if trees.precision(start) < 1e-12 else 1e-6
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
        t = ts[reached.argmin()]
        if programs.evaluate(rate, t, trees.as_vector(start))[1] == Failure.NOT_FINITE:
            raise RuntimeError(
                f"The flow did not reach t = {t}, since by then a coefficient such as a(t) "
                "overflows or is not finite. Take float64, or divide L by it and pass the friction "
                "as a force."
            )
        raise RuntimeError(
            f"The flow did not reach t = {t} in {max_steps} steps. It blows up "
            "or meets a singularity of the Lagrangian before then, or needs a larger max_steps."
        )
    return states
