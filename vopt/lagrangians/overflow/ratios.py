"""The quotients of a and b that are a method's coefficients, each right or NaN."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks, programs, trees
from vopt._core.programs import Program
from vopt._core.types import Scalar, TimeFunction
from vopt.lagrangians.overflow import expressions, samples, scales
from vopt.lagrangians.overflow.evaluation import sample
from vopt.lagrangians.overflow.expressions import Form
from vopt.lagrangians.overflow.samples import Samples

_LOG_OF_ALMOST_ZERO = -2000
# By the width of the dtype: how far a rounding may move a coefficient before it counts as unknown.
_TOLERANCE = {32: 5e-4, 64: 5e-7}


class Stencil(NamedTuple):
    """Where a rule samples a and b, and which samples it averages for each term."""

    offsets: tuple[float, ...]  # in steps from t_k, latest first
    mass: tuple[int, ...]  # for h²·a_k
    earlier_mass: tuple[int, ...]  # for h²·a_{k−1}
    weight: tuple[int, ...]  # for w_k


def _times(offsets: np.ndarray, k: jax.Array, h: jax.Array, for_zero: int) -> samples.Times:
    """The sampled times. Where one would be 0, it is `for_zero` steps."""
    is_later = k + offsets > 0
    values = jnp.where(is_later, k + offsets, for_zero)
    # Changes that do not depend on k let XLA take an exponential's ratios out of the loop.
    changes = jnp.asarray(offsets - offsets[0])
    counts = Samples(
        values, jnp.where(is_later, changes, values - values[0]) if for_zero else changes
    )
    return samples.Times(counts.values * h, counts.changes * h, counts=counts, h=h)


def _at_zero(pair: Program, h: jax.Array) -> list[list[jax.Array]]:
    """a(0)/a(h) and b(0)/b(h), as they are and nudged.

    t = 0 is approached from so close above that only a scale can hold t. So a quotient such as
    sinh(t)/t has its limit, and a power as low as t^0.1 is 0.
    """

    def at(log_time: jax.Array) -> list[list[tuple[jax.Array, jax.Array]]]:
        one = jnp.ones(1, h.dtype)
        passes = sample(pair, Samples(one, 0 * one, {scales.Factor(log_time * one): 1}))
        return [[(x.values[0], (scales.log_of(x.scale) * one)[0]) for x in both] for both in passes]

    passes = jax.vmap(at)(
        jnp.array([0, 1], h.dtype) * jnp.log(h) + np.array([_LOG_OF_ALMOST_ZERO, 0], h.dtype)
    )
    return [
        [scales.times_exp(values[0] / values[1], logs[0] - logs[1]) for values, logs in both]
        for both in passes
    ]


def _mean(values: jax.Array, indices: tuple[int, ...]) -> jax.Array:
    return functools.reduce(jnp.add, [values[i] for i in indices]) / len(indices)


def _quotients(
    a: Samples, b: Samples, corrections: list[jax.Array] | None, stencil: Stencil
) -> tuple[jax.Array, jax.Array]:
    """μ, and η/h²."""
    excess = scales.merge(b.scale, a.scale, -1)
    masses, drift, weight_drift = a, scales.drift_of(a.scale), scales.drift_of(excess)
    if drift is not None:
        # Everything is measured against the largest sample of the mass, which cannot overflow.
        top = functools.reduce(jnp.maximum, [drift[i] for i in stencil.mass])
        masses = a.absorb({scales.Factor(-top[None]): 1}, drift, {})
        weight_drift = drift - top if weight_drift is None else drift - top + weight_drift
    weights = scales.times_scale(b.values, excess, weight_drift)
    if corrections is not None:
        extra = masses.values * (corrections[0] - 1)
        masses = Samples(masses.values * corrections[0], masses.changes + extra)
        # b(0) counts only for k = 0, and b may well be singular there.
        weights *= jnp.nan_to_num(jax.lax.stop_gradient(corrections[1]))
    values = masses.values
    mass = jnp.where(a.values[0] > 0, _mean(values, stencil.mass), jnp.nan)
    mu, weight = _mean(values, stencil.earlier_mass) / mass, _mean(weights, stencil.weight) / mass
    if mu.dtype == jnp.float64:
        return mu, weight
    # The friction 1 − μ has few digits to lose here, which is worth the extra work.
    loss = _mean(masses.changes, stencil.earlier_mass) - _mean(masses.changes, stencil.mass)
    return jnp.where((mu > 0.5) & (mu < 2), 1 + loss / mass, mu), weight


def _at_step(
    pair: Program,
    h: jax.Array,
    square: jax.Array,
    stencil: Stencil,
    form: Form,
    k: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    offsets = np.asarray(stencil.offsets, k.dtype)
    # What may be singular at t = 0 is sampled at h in its place, and then corrected.
    exact, nudged = sample(
        pair, _times(offsets, k, h, for_zero=0 if form.is_regular_at_zero else 1)
    )
    corrections: list[list[jax.Array] | None] = [None, None]
    if not form.is_regular_at_zero:
        corrections = [
            [jnp.where(k + offsets > 0, 1, r) for r in both] for both in _at_zero(pair, h)
        ]
    a, b = exact
    if not form.is_product:  # the last digits of μ are then not worth their cost
        a = dataclasses.replace(a, changes=a.values - a.first)
    mu, weight = _quotients(a, b, corrections[0], stencil)

    tolerance = _TOLERANCE[jnp.finfo(k.dtype).bits]
    doubt = jnp.squeeze(scales.uncertainty(scales.merge(b.scale, a.scale, -1)))
    is_known = (jnp.abs(doubt) <= tolerance) | (weight == 0)
    if any(one is not other for one, other in zip(exact, nudged, strict=True)):
        a, b = nudged
        others = _quotients(
            dataclasses.replace(a, changes=a.values - a.first), b, corrections[1], stencil
        )
        is_known &= jnp.isfinite(exact[0].values.sum())  # or the step before an overflow gives 0
        for value, other in zip((mu, weight), others, strict=True):
            is_known &= jnp.abs(other - value) <= tolerance * jnp.maximum(jnp.abs(value), 1)
    # Each ends in a division, which XLA does once rather than in every loop that uses it.
    one = jnp.where(is_known, 1, jnp.nan).astype(k.dtype)
    return mu / one, square * weight / one


@programs.compiled_runner
def _at_steps(
    pair: Program, step: tuple[Scalar, Scalar], k: jax.Array, *, stencil: Stencil, form: Form
) -> tuple[jax.Array, jax.Array]:
    h, square = (jnp.asarray(x, k.dtype) for x in step)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jnp.vectorize(functools.partial(_at_step, pair, h, square, stencil, form))(k)


def ratios(
    a: TimeFunction, b: TimeFunction, h: Scalar, stencil: Stencil, k: jax.typing.ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """μ_k = a_{k−1}/a_k and η_k = w_k/a_k, for a and b as they are now."""
    # A traced h could not be checked at the call. NaN is what a run then reports.
    square = jnp.where(h > 0, h * h, jnp.nan) if checks.is_traced(h) else h * h

    def of(pair: Program, form: Form) -> tuple[jax.Array, jax.Array]:
        return _at_steps(pair, (h, square), jnp.asarray(k, float), stencil=stencil, form=form)

    pair, form = expressions.capture(a, b)
    if not form.hides_rules or not checks.is_traced(pair, h, k):
        return of(pair, form)
    # The body of a function such as softplus gives the accurate value, and its rule the slope.
    return trees.with_slope_of(of(*expressions.capture(a, b, keeps_rules=True)), of(pair, form))


@programs.compiled_runner
def _at_times(pair: Program, times: jax.Array | np.ndarray, *, only_signs: bool) -> list[jax.Array]:
    def at(t: jax.Array) -> list[jax.Array]:
        found, _ = sample(pair, samples.from_values(t[None]))
        return [jnp.sign(x.values[0]) if only_signs else x.plain.values[0] for x in found]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.vmap(at)(jnp.asarray(times))


def at_times(
    a: TimeFunction, b: TimeFunction, times: jax.Array | np.ndarray, *, only_signs: bool = False
) -> list[jax.Array]:
    """Two functions at these times, even where a part of one overflows, as in log(cosh t).

    The signs are right also where the whole overflows or underflows.
    """
    pair, _ = expressions.capture(a, b, keeps_rules=not only_signs)
    return _at_times(pair, times, only_signs=only_signs)
