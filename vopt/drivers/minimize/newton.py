"""Conjugate gradients on Newton's equation H·s = −∇f, with a difference for each product with H.

This is algorithm 7.1 of Nocedal and Wright, but s starts from an arbitrary vector. No direction
without upward curvature can undo its part of that. So once s has become far shorter, H is positive
definite and s is Newton's step.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import trees
from vopt._core.protocols import Metric
from vopt._core.types import Scalar
from vopt._core.vectors import max_norm
from vopt.drivers.minimize import loops
from vopt.drivers.minimize.loops import RUNNING
from vopt.drivers.minimize.model import Model, Probe
from vopt.drivers.minimize.objectives import Free
from vopt.drivers.minimize.tolerance import WIDEST

# How a solve ends. SHORT has undone its arbitrary start, and BLURRED has come down to rounding.
TOO_WIDE, CONCAVE, SHORT, SOLVED, BLURRED, UNSOLVED = np.arange(6, dtype=np.int32)

# Among a few unknowns, the factor by which s must get shorter. Among more each digit costs dearly,
# so the factor follows from these odds against a start that misses a direction.
_FEW, _UNDONE, _ODDS = 100, 2048, 32
_CREST = 4  # the largest entry of what is left of a start, over their root mean square, as a rule
_BLUR = 256  # among many unknowns, a residual that so many roundings of x could cause is 0
_MOST_BLUR = 1e-5  # as a share of the gradient's changes; it is 1 over float32's worst condition
_DECISIVE = 16  # a step this many times longer than the start need not be solved for any further
_ERROR = 4  # of a product, in square roots of eps
_SETTLED = 0.2  # the share by which s must have changed for another start to be worth a product
_LEAST_PRODUCTS, _STEPS_PER_PRODUCT = 24, 2  # what a solve may take
_SHARPEST_BEND = 1 / 8  # the least radius of a valley, in units of the unknowns
_ASYMMETRY = 0.1  # that the error of differences may explain
_SHORTER = 0.75  # every other move, so that a change out of proportion shows as asymmetry
_OVERLAP = 0.5  # residuals that overlap by more than this have lost conjugacy, and would zigzag


class Newton(NamedTuple):
    status: jax.Array
    evaluations: jax.Array
    is_from_zero: jax.Array  # whether s has no arbitrary start
    is_starting: jax.Array  # whether the next move is along s itself, to find its residual
    start: jax.Array  # the length of s at the last such move
    step: jax.Array  # s, or if CONCAVE a move along which f does not curve upward
    residual: jax.Array  # ∇f + H·step; for such a move, only roughly
    direction: jax.Array  # of the next move
    response: jax.Array  # the most that each entry of the gradient has changed over a move
    noise: jax.Array  # in the values of f
    last: tuple[jax.Array, jax.Array]  # the latest move, and the change of the gradient over it
    is_firm: jax.Array  # whether each has shown a Hessian's upward curvature, and freed nothing

    @property
    def is_strict(self) -> jax.Array:
        """Whether H has proved positive definite, and Newton's step short."""
        return (self.status == SHORT) & self.is_firm

    @property
    def has_start_left(self) -> jax.Array:
        """Whether s is a part of the arbitrary start that was not undone, and so along a valley."""
        return ~self.is_from_zero & (self.status != SHORT) & (self.status != TOO_WIDE)

    def growth(self, model: Model) -> jax.Array:
        """The rate of each unknown along the step, in its own size and over the highest."""
        rates = jnp.where(model.x != 0, self.step * model.spacing / model.x, 0)
        return rates / max_norm(rates)

    def is_last(self, model: Model) -> jax.Array:
        """Otherwise the true step may hide in what is left of the start, and s must start from 0.

        A method with no metric asks again and again, and the units of its start are only guesses.
        """
        return self.is_from_zero | (self.is_strict & model.within.has_metric)


def _arbitrary_length(model: Model) -> jax.Array:
    """The start's part along a direction that is spread over n entries is √n times less in each."""
    n = model.gradient.size
    return model.short * model.attempt * (_UNDONE if n <= _FEW else _ODDS * n**0.5 / _CREST)


def _is_short(model: Model, step: jax.Array) -> jax.Array:
    """Each entry bounds that of Newton's step, and the norm bounds any part of the start.

    A search may ask until one start misses the way down, so the odds grow with each attempt.
    """
    is_undone = jnp.sum((step / _arbitrary_length(model)) ** 2) <= (model.attempt * _ODDS) ** -2
    return (max_norm(step) <= model.short) & is_undone


def _most_products(newton: Newton, steps: jax.Array) -> jax.Array:
    """Among many unknowns, this grows with the digits of the start that are to be undone."""
    n = newton.step.size
    digits = 1 if n <= _FEW else jnp.where(newton.is_from_zero, 1, math.log(_ODDS * n**0.5, _ODDS))
    return digits * (_LEAST_PRODUCTS + steps // _STEPS_PER_PRODUCT)


def begin(model: Model, is_from_zero: jax.Array) -> Newton:
    zeros = jnp.zeros_like(model.gradient)
    return Newton(
        status=jnp.where(model.is_free.any(), RUNNING, SHORT),  # a vertex has nothing to solve for
        evaluations=jnp.int32(0),
        is_from_zero=is_from_zero,
        is_starting=jnp.asarray(True),
        start=jnp.where(is_from_zero, 0, _arbitrary_length(model)),
        step=zeros,
        residual=model.gradient,
        direction=model.arbitrary,
        response=zeros,
        noise=model.within.eps * model.within.value,
        last=(zeros, zeros),
        is_firm=jnp.asarray(True),
    )


def _status(model: Model, newton: Newton, is_concave: jax.Array, steps: jax.Array) -> jax.Array:
    within, residual, response = model.within, jnp.abs(newton.residual), newton.response
    # While it undoes its start, s may grow for a time. But then the quadratic model is above f.
    is_downhill = jnp.sum((model.gradient + newton.residual) * newton.step) < 0
    length = max_norm(newton.step)
    # No smaller residual could hide a long step, even at a condition number of 1/eps.
    is_exact = ~(residual > within.eps**1.5 * response).any()
    blur = _BLUR * max_norm(within.eps * within.unit / model.spacing)
    # The rounding of float32 would end the solve before it could undo an arbitrary start.
    of_start = jnp.where(blur < _MOST_BLUR, blur * _DECISIVE * max_norm(response), 0)
    level = jnp.where(newton.is_from_zero, jnp.minimum(blur, _MOST_BLUR) * response, of_start)
    is_blurred = ((residual <= level) | ~model.is_free).all()
    return loops.first_that_holds(
        (model.is_too_wide(response), TOO_WIDE),
        (is_concave, CONCAVE),
        (~newton.is_from_zero & _is_short(model, newton.step), SHORT),
        (newton.is_starting, RUNNING),
        (is_exact | (is_downhill & (length > _DECISIVE * _arbitrary_length(model))), SOLVED),
        (residual.size > _FEW and is_blurred, BLURRED),
        (newton.evaluations >= _most_products(newton, steps), UNSOLVED),
        otherwise=RUNNING,
    )


def _is_firm(model: Model, newton: Newton, probe: Probe) -> jax.Array:
    """Two things can pass for upward curvature where there is none.

    Beside a valley that bends, f curves along it by its slope over the radius of the bend. And
    terms of higher order change the gradient too, but not as a symmetric matrix would.
    """
    (move, change), unit = newton.last, model.within.unit / model.spacing
    radius = _SHARPEST_BEND * jnp.maximum(unit, 1 / WIDEST)  # where f is 0, so is the unit
    slope = jnp.abs(model.gradient) + jnp.abs(probe.change)
    by_slope = jnp.sum(slope * radius) * max_norm(probe.move / radius) ** 2
    asymmetry = abs(jnp.sum(move * probe.change - probe.move * change))
    is_symmetric = asymmetry <= _ASYMMETRY * jnp.sum(abs(probe.move) * newton.response)
    return is_symmetric & (jnp.sum(probe.move * probe.change) >= by_slope)


def _advance(
    objective: Free, metric: Metric | None, model: Model, steps: jax.Array, newton: Newton
) -> Newton:
    extent, is_first = max_norm(newton.direction), newton.is_starting
    share = jnp.where(newton.evaluations % 2 == 1, _SHORTER, jnp.ones_like(extent))
    aim = model.x + model.spacing * jnp.where(extent > 0, share * (newton.direction / extent), 0)
    probe = model.probe(objective, aim)
    move, change, curvature = probe.move, probe.change, jnp.sum(probe.move * probe.change)
    response = jnp.maximum(newton.response, jnp.abs(change))

    # The first move goes to the start, and each later one to the minimum along its line.
    before = jnp.where(is_first, model.gradient, newton.residual)
    length = jnp.where(is_first, newton.start / share, -jnp.sum(move * before) / curvature)
    step, residual = jnp.where(is_first, 0, newton.step) + length * move, before + length * change

    size = max_norm(residual)  # squares of residuals may leave the range of float32
    uphill = trees.once(residual / size)  # or XLA would divide by size·spacing, which may too
    uphill = uphill if metric is None else metric.times(uphill / model.spacing) / model.spacing
    ahead = step - jnp.where(model.is_free, size * uphill, 0)
    uphill = jnp.where(model.is_free, uphill / max_norm(uphill), 0)
    overlap, square = (jnp.sum(uphill * (r / size)) for r in (before, residual))
    is_conjugate = ~is_first & (jnp.abs(overlap) <= _OVERLAP * square)
    beta = jnp.where(is_conjugate, jnp.sum(uphill * (change / curvature)), 0)

    # The error of the first product stays in s, so start again from s when only that is left. It
    # lies where f curves least, and there a product errs least. So repeat until s has settled.
    error = _ERROR * model.within.eps**0.5 * newton.start * response
    growth = max_norm(step) / newton.start
    has_settled = (jnp.abs(growth - 1) < _SETTLED) & (newton.start != _arbitrary_length(model))
    restarts = ~is_first & ~has_settled & (growth < _DECISIVE) & (jnp.abs(residual) <= error).all()

    # The metric's own step takes no product, and it too undoes the start only where f curves up.
    arrives = ~is_first & ~newton.is_from_zero & _is_short(model, ahead)
    step, residual = trees.choose(arrives & (metric is not None), (ahead, 0), (step, residual))

    # A later move without upward curvature has hardly any downward. A gradient step adds to it.
    # The opposite move may be blocked by a constraint, so it is taken only if the slope demands it.
    is_concave, sign = curvature <= 0, jnp.where(probe.slopes[0] > -curvature, -1, 1)
    added = jnp.where((change == 0) | (newton.evaluations == 0), 0, change / max_norm(response) / 2)
    is_firm = _is_firm(model, newton, probe)
    if objective.is_constrained:
        is_firm &= model.is_still_held(objective, probe)
    newton = newton._replace(
        evaluations=newton.evaluations + 1,
        is_starting=restarts,
        start=jnp.where(restarts, max_norm(step), newton.start),
        step=jnp.where(is_concave, sign * (move - added), step),
        residual=jnp.where(is_concave, model.gradient + sign * change, residual),
        direction=jnp.where(restarts, step, beta * move - uphill),
        response=response,
        noise=jnp.fmax(newton.noise, model.noise(probe, response)),
        last=(move, change),
        is_firm=newton.is_firm & is_firm,
    )
    return newton._replace(status=_status(model, newton, is_concave, steps))


@loops.compiled
def solve(
    objective: Free,
    metric: Metric | None,
    model: Model,
    steps: jax.Array,
    newton: Newton,
    limit: Scalar,
) -> Newton:
    """The metric is the preconditioner, and the steps of the search set the budget."""
    return loops.until(limit, functools.partial(_advance, objective, metric, model, steps), newton)
