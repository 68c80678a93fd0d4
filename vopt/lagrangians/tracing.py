"""Run functions written in `jax.numpy` on `Samples`, one JAX primitive at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from vopt._core import jaxprs
from vopt._core.types import TimeFunction
from vopt.lagrangians import samples as s
from vopt.lagrangians.damping import INTEGRAL
from vopt.lagrangians.samples import Samples


def _power(x: Samples, y: Samples) -> Samples:
    if not y.varies:
        return s.real_power(x, y.first)
    log_x = s.log(x) if x.varies else s.constant(jnp.log(x.values[..., 0]), x)
    return s.exp(s.multiply(y, log_x))


def _growing(exponent: Callable[[Samples], Samples], rest: Callable[..., Any]) -> Any:
    """The rule for a function that is exp(exponent(x)) times a bounded rest(x)."""
    return lambda x: s.multiply(s.exp(exponent(x)), s.from_values(rest(x.plain.values)))


def _odd_saturation(x: jax.Array) -> jax.Array:
    sign = jnp.where(x < 0, -1, 1)
    return -sign * jnp.expm1(-sign * x)


def _log1p(x: Samples) -> Samples:
    large = s.maximum(x, s.constant(1, x))
    small = s.minimum(x, s.integer_power(large, -1))
    return s.add(s.log(large), s.from_values(jnp.log1p(small.plain.values)))


_RULES: dict[str, Callable[..., Samples]] = {
    "abs": s.absolute,
    "add": s.add,
    "cosh": _growing(s.absolute, lambda x: (1 + jnp.exp(-2 * jnp.abs(x))) / 2),
    "div": s.divide,
    "exp": s.exp,
    "exp2": lambda x: _power(s.constant(2, x), x),
    "expm1": _growing(lambda x: s.maximum(x, s.constant(0, x)), _odd_saturation),
    "log": s.log,
    "log1p": _log1p,
    "logistic": _growing(
        lambda x: s.minimum(x, s.constant(0, x)), lambda x: jax.nn.sigmoid(jnp.abs(x))
    ),
    "max": s.maximum,
    "min": s.minimum,
    "mul": s.multiply,
    "neg": s.negative,
    "pow": _power,
    "rsqrt": lambda x: s.real_power(x, -0.5),
    "sinh": _growing(s.absolute, lambda x: _odd_saturation(2 * x) / 2),
    "sqrt": lambda x: s.real_power(x, 0.5),
    "square": lambda x: s.integer_power(x, 2),
    "sub": s.subtract,
}
_LINEAR = {"broadcast_in_dim", "concatenate", "reduce_sum", "reshape", "squeeze", "stack"}


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(_dtype(var), jnp.floating)


def _dtype(var: Any) -> Any:
    return var.aval.dtype


def _bind(eqn: JaxprEqn, args: Sequence[Any]) -> list[Any]:
    """Apply one equation to ordinary arrays, in the dtypes that it was traced with."""
    pairs = zip(eqn.invars, args, strict=True)
    return jaxprs.bind(
        eqn, [jnp.asarray(x, _dtype(var)) if _is_float(var) else x for var, x in pairs]
    )


def _each_sample(bind: Callable[..., Any], args: Sequence[Any], part: str) -> list[jax.Array]:
    axes = [-1 if isinstance(arg, Samples) else None for arg in args]
    arrays = [getattr(arg, part) if isinstance(arg, Samples) else arg for arg in args]
    return jax.vmap(bind, in_axes=(axes,), out_axes=-1)(arrays)


def _linear(bind: Callable[..., Any], args: Sequence[Any]) -> Samples:
    pooled = s.pool([arg for arg in args if isinstance(arg, Samples)])
    queue = iter(pooled)
    args = [next(queue) if isinstance(arg, Samples) else arg for arg in args]
    (values,), (changes,) = (_each_sample(bind, args, part) for part in ("values", "changes"))
    return Samples(values, changes, pooled[0].scale)


def _integral(eqn: JaxprEqn, args: Sequence[Any]) -> list[Any]:
    *parameters, t, _ = args
    integral = functools.partial(jaxpr_as_fun(eqn.params["jaxpr"]), *parameters)
    total, _ = integral(t.plain.first[0], t.plain.changes[0])
    changes = -jax.vmap(integral)(t.plain.values, -t.plain.changes)[1]
    return [Samples(total + changes, changes), None]


class _Interpreter:
    """Evaluates jaxprs so that equal subexpressions are one object, whose scales can cancel."""

    def __init__(self, time: Samples) -> None:
        self.time = time
        self.known: dict[Any, Any] = {}

    def once(self, label: Any, args: Sequence[Any], compute: Callable[..., Any]) -> Any:
        key = (label, *map(id, args))
        if key not in self.known:
            self.known[key] = compute(), args  # args stay alive, so their ids stay theirs
        return self.known[key][0]

    def lift(self, value: Any) -> Samples:
        if isinstance(value, Samples):
            return value
        return self.once("lift", [value], lambda: s.constant(value, self.time))

    def equation(self, eqn: JaxprEqn, args: Sequence[Any]) -> list[Any]:
        args = [
            self.once((var.aval, np.asarray(arg).tobytes()), [], lambda arg=arg: arg)
            if isinstance(var, Literal)
            else arg
            for var, arg in zip(eqn.invars, args, strict=True)
        ]
        if eqn.primitive.name == "jit" and eqn.params["name"] != INTEGRAL:
            return jaxprs.interpret(eqn.params["jaxpr"], args, self.equation)
        label = (eqn.primitive, *eqn.params.items())
        return self.once(label, args, functools.partial(self.apply, eqn, args))

    def apply(self, eqn: JaxprEqn, args: Sequence[Any]) -> list[Any]:
        name, bind = eqn.primitive.name, functools.partial(_bind, eqn)
        varying = [var for var, x in zip(eqn.invars, args, strict=True) if isinstance(x, Samples)]
        if not varying:
            return bind(args)
        if name == "select_n" and _dtype(eqn.invars[0]) == jnp.bool_ and _is_float(eqn.outvars[0]):
            condition, otherwise, chosen = map(self.lift, args)
            return [s.select(condition.values.astype(bool), chosen, otherwise)]
        if all(map(_is_float, [*varying, *eqn.outvars])):
            if name in _RULES:
                return [_RULES[name](*map(self.lift, args))]
            if name == "integer_pow":
                return [s.integer_power(args[0], eqn.params["y"])]
            if name in ("convert_element_type", "copy"):
                return list(args)
            if name in _LINEAR:
                return [_linear(bind, list(map(self.lift, args)))]
            if name == "dot_general" and len(varying) == 1:
                return [_linear(bind, args)]
            if name == "jit":
                return _integral(eqn, args)
        plain = [arg.plain if isinstance(arg, Samples) else arg for arg in args]
        return [s.from_values(values) for values in _each_sample(bind, plain, "values")]


def sample(functions: Sequence[TimeFunction], time: Samples) -> list[Samples]:
    """Evaluate scalar functions of t at the sampled times."""
    scalar = jax.ShapeDtypeStruct((), time.values.dtype)
    traced = jax.make_jaxpr(lambda t: [fn(t) for fn in functions])(scalar)
    interpreter = _Interpreter(time)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        outputs = jaxprs.interpret(traced, [time], interpreter.equation)
        return [interpreter.lift(output) for output in outputs]
