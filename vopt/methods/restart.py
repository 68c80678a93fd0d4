"""Sending any optimiser back to rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees
from vopt._core.pickling import picklable
from vopt._core.protocols import Penalised, implementing, true_gradient
from vopt._core.types import Optimizer, PyTree, Scalar
from vopt._core.vectors import dot

# The speed means little until the method has gathered some. Su, Boyd and Candès wait as long.
_RUN_UP = 10


class RestartState(NamedTuple):
    restarts: jax.Array
    age: jax.Array  # updates since the last restart
    memory: PyTree  # what the scheme keeps of the last update
    inner: PyTree


class _Scheme(NamedTuple):
    is_due: Callable[[RestartState, PyTree, Scalar], jax.Array]  # of (state, gradient, value)
    remember: Callable[[PyTree, PyTree, Scalar], PyTree]  # of (memory, move, value)
    blank: Callable[[PyTree], PyTree]  # the memory at the start, from the parameters


def _zero(params: PyTree) -> jax.Array:
    return jnp.zeros((), trees.real_dtype(params))


_SCHEMES = {
    "gradient": _Scheme(
        is_due=lambda state, grads, _: dot(state.memory, true_gradient(state.inner, grads)) > 0,
        remember=lambda memory, move, value: move,
        blank=trees.zeros_like,
    ),
    "function": _Scheme(
        is_due=lambda state, grads, value: jnp.asarray(value, state.memory.dtype) > state.memory,
        remember=lambda memory, move, value: value,
        blank=_zero,
    ),
    "speed": _Scheme(  # its memory is the squares of the last two moves
        is_due=lambda state, *_: (state.age >= _RUN_UP) & (state.memory[1] < state.memory[0]),
        remember=lambda memory, move, value: (memory[1], dot(move, move)),
        blank=lambda params: (_zero(params), _zero(params)),
    ),
}


def _scheme(scheme: str | Scalar) -> _Scheme:
    allowed = f"one of {', '.join(map(repr, _SCHEMES))}, or a whole number of updates from 1"
    if isinstance(scheme, str):
        if scheme not in _SCHEMES:
            raise ValueError(f"scheme must be {allowed}, but got {scheme!r}.")
        return _SCHEMES[scheme]
    try:
        period = checks.real("scheme", scheme, allowed, lambda n: n.is_integer() and n >= 1)
    except TypeError:
        raise TypeError(f"scheme must be {allowed}, but got {scheme!r}.") from None
    return _Scheme(
        is_due=lambda state, *_: state.age.astype(float) >= jnp.asarray(period, float),
        remember=lambda *_: None,
        blank=lambda _: None,
    )


@picklable
def restart(
    optimizer: Optimizer, scheme: str | Scalar = "gradient"
) -> optax.GradientTransformationExtraArgs:
    """Send an optimiser back to rest, and to k = 1, whenever its momentum works against it.

    The optimiser's state is initialised afresh at x_k, before its update there, if

        "gradient"   ∇f(x_k)·(x_k − x_{k−1}) > 0
        "function"   f(x_k) > f(x_{k−1})
        "speed"      |x_k − x_{k−1}| < |x_{k−1} − x_{k−2}|, after 10 updates at least
        a number     it has made that many updates

    The first two are from O'Donoghue and Candès, and the third from Su, Boyd and Candès. None
    evaluates anything, but "function" needs `value` in `update`. `state.restarts` counts the
    restarts, and `state.inner` is the optimiser's own state. With a proximal map the first
    two both go by the gradient mapping, and on a manifold ∇f is the Riemannian gradient.

    From O'Donoghue and Candès (2015), and the speed scheme from Su, Boyd and Candès (2016).

    Args:
        optimizer: Any optax transform whose updates are the moves of the parameters.
        scheme: One of the three names, or a period, which may be traced.

    Examples:
        >>> import vopt
        >>> plain = vopt.nesterov(*vopt.potential_dilation(3), h=0.1)
        >>> for optimizer in plain, vopt.restart(plain):
        ...     path = vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 300)
        ...     print(f"{path.values[-1]:.0e}")
        2e-06
        4e-33
        >>> int(path.state.restarts)
        7
    """
    checks.transform("optimizer", optimizer)
    inner, asked = optax.with_extra_args_support(optimizer), _scheme(scheme)

    def rule_for(state: PyTree) -> _Scheme:
        is_blind = asked is _SCHEMES["function"] and implementing(Penalised, state)
        return _SCHEMES["gradient"] if is_blind else asked

    def init(params: PyTree) -> RestartState:
        restarts, age = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        rest = inner.init(params)
        return RestartState(restarts, age, rule_for(rest).blank(params), rest)

    def update(
        grads: PyTree, state: RestartState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, RestartState]:
        value, rule = extra.get("value"), rule_for(state.inner)
        if rule is _SCHEMES["function"]:
            call = "update(grads, state, params, value=f(params))"
            extras.require('restart with scheme="function"', "value", value, call)
        due = (state.age > 0) & rule.is_due(state, grads, value)
        rest = inner.init(trees.zeros_like(grads) if params is None else params)
        start = optax.tree.where(due, trees.cast_like(rest, state.inner), state.inner)
        move, following = inner.update(grads, start, params, **extra)
        return move, RestartState(
            restarts=jnp.where(due, optax.safe_increment(state.restarts), state.restarts),
            age=optax.safe_increment(jnp.where(due, 0, state.age)),
            memory=trees.cast_like(rule.remember(state.memory, move, value), state.memory),
            inner=following,
        )

    return optax.GradientTransformationExtraArgs(init, update)
