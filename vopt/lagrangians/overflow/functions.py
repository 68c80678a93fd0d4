"""What each function of `jax.lax` does to `Samples`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from vopt.lagrangians.overflow import samples as s
from vopt.lagrangians.overflow.expressions import positive_sum
from vopt.lagrangians.overflow.samples import Samples

_Rule = Callable[..., Samples]


def _is_below(x: Samples, bound: float) -> jax.Array:
    return jnp.abs(x.plain.values) < bound


def _through_zero(function: Callable[[jax.Array], jax.Array], x: Samples) -> Samples:
    """A function that is x itself near 0, where x may be too small to hold."""
    found = s.smooth(function, x)
    return (
        s.select(_is_below(x, float(jnp.finfo(x.values.dtype).eps)), x, found) if x.scale else found
    )


def _in_two_ranges(
    near_zero: Callable[[jax.Array], jax.Array], elsewhere: _Rule, x: Samples
) -> Samples:
    """A function whose formula cancels near 0, and whose primitive overflows far from it."""
    is_small = _is_below(x, 1)
    # The branch that is discarded must stay finite, or its gradient would be NaN.
    small = _through_zero(near_zero, s.select(is_small, x, s.constant(0, x)))
    return s.select(is_small, small, elsewhere(x))


def _plus(number: float, x: Samples) -> Samples:
    return s.add(s.constant(number, x), x)


def _hyperbolic(join: _Rule, x: Samples) -> Samples:
    twice = join(s.exp(x), s.exp(s.negative(x)))
    return twice.times(0.5, twice.scale)


def _is_number(x: Samples) -> bool:
    return not x.varies and not x.scale


def _power(base: Samples, exponent: Samples) -> Samples:
    if _is_number(exponent):
        return s.power(base, exponent.first)
    log = s.constant(jnp.log(base.values[..., 0]), base) if _is_number(base) else s.log(base)
    return s.exp(s.multiply(exponent, log))


def _root(n: float, x: Samples) -> Samples:
    return s.power(x, jnp.asarray(n, x.values.dtype))


def _extreme(relation: Callable[..., jax.Array], x: Samples, y: Samples) -> Samples:
    return s.select(s.compare(relation, x, y) | jnp.isnan(x.values), x, y)


def _absolute(x: Samples) -> Samples:
    return s.select(x.values < 0, s.negative(x), x)


_THROUGH_ZERO = lax.asin, lax.asinh, lax.atan, lax.atanh, lax.sin, lax.tan, lax.tanh
_SMOOTH = (
    *(lax.acos, lax.acosh, lax.bessel_i0e, lax.bessel_i1e, lax.cos),
    *(lax.digamma, lax.erf, lax.erfc, lax.lgamma),
)
PERIODIC = lax.cos, lax.sin, lax.tan
STEPWISE = lax.ceil, lax.floor, lax.round, lax.sign  # whose results are not rounded
COMPARISONS = lax.eq, lax.ge, lax.gt, lax.le, lax.lt, lax.ne

# These can magnify the rounding errors of their operands.
ILL_CONDITIONED: dict[object, _Rule] = {
    lax.add: s.add,
    lax.log: s.log,
    lax.sub: s.subtract,
    **{function: functools.partial(_through_zero, function) for function in _THROUGH_ZERO},
    **{function: functools.partial(s.smooth, function) for function in _SMOOTH},
}
WELL_CONDITIONED: dict[object, _Rule] = {
    lax.abs: _absolute,
    lax.cosh: functools.partial(_hyperbolic, s.add),
    lax.div: s.divide,
    lax.exp: s.exp,
    lax.exp2: lambda x: _power(s.constant(2, x), x),
    lax.expm1: functools.partial(_in_two_ranges, jnp.expm1, lambda x: _plus(-1, s.exp(x))),
    lax.log1p: functools.partial(_in_two_ranges, jnp.log1p, lambda x: s.log(_plus(1, x))),
    lax.logistic: lambda x: s.reciprocal(_plus(1, s.exp(s.negative(x)))),
    lax.max: functools.partial(_extreme, jnp.greater),
    lax.min: functools.partial(_extreme, jnp.less),
    lax.mul: s.multiply,
    lax.neg: s.negative,
    lax.pow: _power,
    lax.rsqrt: functools.partial(_root, -0.5),
    lax.sinh: functools.partial(
        _in_two_ranges, jnp.sinh, functools.partial(_hyperbolic, s.subtract)
    ),
    lax.sqrt: functools.partial(_root, 0.5),
    lax.square: lambda x: s.multiply(x, x),
    positive_sum: s.add,
}
