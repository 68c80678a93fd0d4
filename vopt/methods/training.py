"""An optimiser for neural networks, from the stepper and orthogonalised gradients."""

import math

import jax
import jax.numpy as jnp
import optax

from vopt._core import checks, extras, trees
from vopt._core.pickling import picklable
from vopt._core.types import PyTree, Scalar
from vopt.methods.momentum import momentum

# These were chosen on the first three tasks of the training benchmark.
_SMOOTHING = 0.85  # the momentum with which gradients are averaged before they are orthogonalised
_POWER = 3  # n
_INTERPOLATION = 0.3  # β
_VECTOR_ENTRY = 0.06  # the size of a vector's entries, where a matrix has singular values of 1
_WARM_UP, _WARM_UP_SHARE = 25, 1 / 20  # in updates, or as a share of `steps` if that is known

# Five rounds of this odd polynomial take all but the smallest singular values near 1 (Jordan and
# others 2024).
_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """The squarest way to part the axes, which finds a kernel's outputs at either end."""
    cuts = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape) + 1)]
    return max(cuts, key=min)


def _orthogonalised(leaf: jax.Array) -> jax.Array:
    """U·Vᵀ for the matrix U·Σ·Vᵀ, roughly. A vector counts as a diagonal matrix."""
    rows, columns = _as_matrix(leaf.shape)
    if min(rows, columns) <= 1:
        return _VECTOR_ENTRY * jnp.sign(leaf)
    x = trees.widen(trees.gathered(leaf)).reshape(rows, columns)
    x = x.T if rows > columns else x
    # Dividing by the largest entry first keeps the squares within range.
    largest = jax.lax.stop_gradient(jnp.abs(x).max())
    x /= jnp.where(largest > 0, largest, 1).astype(x.dtype)
    x *= jax.lax.rsqrt(jnp.maximum(jnp.sum(jnp.abs(x) ** 2), 1)).astype(x.dtype)
    linear, cubic, quintic = _QUINTIC
    for _ in range(_ROUNDS):
        gram = x @ x.conj().T
        x = linear * x + (cubic * gram + quintic * (gram @ gram)) @ x
    x = (x.T if rows > columns else x).reshape(leaf.shape).astype(leaf.dtype)
    return trees.split_like(x, leaf)


@picklable
def training_optimizer(
    learning_rate: Scalar, steps: int | None = None, *, weight_decay: Scalar = 0.0
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for networks that needs no schedule. `eval_params` gives the model to use.

    It is the Lagrangian L = t⁴·|v|²/2 − 3γ·t³·f(x), with the gradient taken at x + 0.7·(t/3)·v:

        v_k = (k − 2)/(k + 2)·v_{k−1} − 3γ/(k + 2)·G_k,      x_k = x_{k−1} + v_k

    So x is the mean, with weights t², of the points of plain descent along G, as in the
    schedule-free methods of Defazio and others (2024). G is a running mean of the gradients with
    each matrix orthogonalised, as in Muon (Jordan and others 2024), plus the weight decay. γ rises
    to `learning_rate` in a warm-up. The state holds two vectors.

    Args:
        learning_rate: γ, at least 0. Start with 0.05. It may be traced.
        steps: The length of the run, if it is known. The warm-up then takes a twentieth of it, and
            otherwise 25 updates. A run may go on past it.
        weight_decay: G gains this times the parameters, so `update` then needs `params`.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> def loss(matrix):
        ...     return jnp.sum((matrix - jnp.eye(2)) ** 2)
        >>> path = vopt.run(loss, jnp.ones((2, 2)), vopt.training_optimizer(0.1), 300)
        >>> bool(loss(vopt.eval_params(path.state, path.x)) < 1e-3)
        True
    """
    rate = checks.non_negative("learning_rate", learning_rate)
    decay, warm_up = checks.non_negative("weight_decay", weight_decay), _WARM_UP
    if steps is not None:
        warm_up = jnp.maximum(_WARM_UP_SHARE * checks.positive("steps", steps), 1)

    def direction(grads: PyTree, params: PyTree) -> PyTree:
        grads = jax.tree.map(_orthogonalised, grads)
        if params is None and not checks.is_traced(decay) and decay == 0:
            return grads
        extras.require("weight_decay", "params", params, "update(grads, state, params)")
        return trees.combine((1, grads), (decay, params))

    n, smoothing = _POWER, optax.trace(_SMOOTHING, nesterov=True)

    def smooth(grads: PyTree, state: optax.TraceState, params: PyTree = None) -> PyTree:
        return smoothing.update(trees.cast_like(grads, state.trace), state)

    return optax.chain(
        optax.GradientTransformation(smoothing.init, smooth),
        optax.stateless(direction),
        momentum(
            lambda k: jnp.maximum(k - 2, 0) / (k + n - 1),
            lambda k: rate * jnp.minimum(k / warm_up, 1) * n / (k + n - 1),
            extrapolation=lambda k: (1 - _INTERPOLATION) * (k - 1) / n,
        ),
    )
