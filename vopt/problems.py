"""The paper's test objectives, each with a start and, where it is known, its minimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from vopt._core import checks
from vopt._core.trees import as_float
from vopt._core.types import Numbers, Objective, PyTree

__all__ = ["Problem", "log_loss", "logits", "quadratic", "rosenbrock", "yatf"]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective and what is known of it: minimum = f(argmin).

    Attributes:
        f: The objective.
        x0: A start, which is the paper's where it gives one.
        minimum: The value at the minimiser that x0 leads to, or None if it is not known.
        argmin: That minimiser, or None.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.rosenbrock(2)
        >>> float(problem.f(problem.x0)), problem.minimum
        (1.0, 0.0)
    """

    f: Objective
    x0: jax.Array
    minimum: float | None = None
    argmin: jax.Array | None = None


def quadratic(dimension: int = 50, rho: float = 0.9, *, seed: int = 0) -> Problem:
    """f(x) = ⟨x, Σ⁻¹x⟩/2 with Σ_ij = ρ^|i−j|, from a random point at distance 50.

    The Hessian's eigenvalues lie between (1 − |ρ|)/(1 + |ρ|) and its inverse.

    Args:
        dimension: The number of unknowns.
        rho: The correlation ρ, between −1 and 1.
        seed: Chooses the start.

    Examples:
        >>> import jax.numpy as jnp, vopt
        >>> print(f"{vopt.problems.quadratic(2, rho=0.5).f(jnp.array([1.0, 0.5])):.3f}")
        0.500
    """
    dimension = checks.whole("dimension", dimension, 1)
    rho = checks.real("rho", rho, "between -1 and 1", lambda rho: abs(rho) < 1)

    def f(x: Numbers) -> jax.Array:
        x = as_float(x)
        # Σ is the covariance of an autoregression, so Σ⁻¹ sums the squared innovations.
        return (x[0] ** 2 + jnp.sum((x[1:] - rho * x[:-1]) ** 2) / (1 - rho**2)) / 2

    direction = np.random.default_rng(seed).normal(size=dimension)
    x0 = jnp.asarray(50 * direction / np.linalg.norm(direction))
    return Problem(f, x0, 0.0, jnp.zeros(dimension))


def _rosenbrock(x: Numbers) -> jax.Array:
    x = as_float(x)
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def rosenbrock(dimension: int = 30) -> Problem:
    """f(x) = Σ_i (1 − x_i)² + 100·(x_{i+1} − x_i²)², from the origin.

    Args:
        dimension: The number of unknowns, at least 2.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.rosenbrock(30)
        >>> float(problem.f(problem.x0)), float(problem.f(problem.argmin))
        (29.0, 0.0)
    """
    dimension = checks.whole("dimension", dimension, 2)
    return Problem(_rosenbrock, jnp.zeros(dimension), 0.0, jnp.ones(dimension))


def _yatf(point: Numbers) -> jax.Array:
    x, y = as_float(point)
    return jnp.sin(x**2 / 2 - y**2 / 4 + 3) * jnp.cos(2 * x + 1 - jnp.exp(y))


def yatf() -> Problem:
    """Yet another test function, f(x, y) = sin(x²/2 − y²/4 + 3)·cos(2x + 1 − eʸ).

    Its minimum is the local one that the start (−0.25, 0.35) leads to.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.yatf()
        >>> print(problem.argmin.round(2), f"{problem.minimum:.4f}")
        [0.32 1.6 ] -0.6574
    """
    argmin = jnp.array([0.32274246216582064, 1.6024082724400928])
    return Problem(_yatf, jnp.array([-0.25, 0.35]), -0.6574000294758537, argmin)


def logits(params: PyTree, features: Numbers, *, reference_class: bool = False) -> jax.Array:
    """The class scores w·x + b of the model that `log_loss` trains, one row for each sample.

    Args:
        params: The weights, with the biases as one more row.
        features: One row for each sample.
        reference_class: Whether a last class with score 0 is to be added.

    Examples:
        >>> import vopt
        >>> print(vopt.problems.logits([[2.0], [1.0]], [[3.0]], reference_class=True))
        [[7. 0.]]
    """
    params = as_float(params)
    inputs = jnp.pad(jnp.asarray(features, params.dtype), ((0, 0), (0, 1)), constant_values=1)
    return inputs @ (jnp.pad(params, ((0, 0), (0, 1))) if reference_class else params)


def _count_classes(labels: Numbers, classes: int | None) -> int:
    if checks.is_traced(labels):
        if classes is None:
            raise TypeError("classes must be given when the labels are traced.")
        return checks.whole("classes", classes, 2)
    low, high = int(np.min(labels)), int(np.max(labels))
    classes = max(high + 1, 2) if classes is None else checks.whole("classes", classes, 2)
    if low < 0 or high >= classes:
        raise ValueError(f"labels must lie in 0 … {classes - 1}, but span {low} … {high}.")
    return classes


def log_loss(
    features: Numbers, labels: Numbers, *, classes: int | None = None, reference_class: bool = False
) -> Problem:
    """The multinomial log-loss f(w, b) = −mean(log softmax(w·x + b)_label), from 0.

    The unknown is one matrix: the weights, with the biases as one more row. The minimum depends
    on the data, and is not attained if they are separable; f then keeps its relative accuracy
    all the way to 0.

    Args:
        features: One row for each sample.
        labels: Each sample's class, as whole numbers from 0.
        classes: The number of classes. The default is the largest label plus 1.
        reference_class: Whether to fix the last class's score at 0, which saves a column.

    Examples:
        >>> import vopt
        >>> problem = vopt.problems.log_loss([[0.0], [1.0], [2.0]], [0, 1, 2])
        >>> print(problem.x0.shape, f"{problem.f(problem.x0):.4f}")  # log 3
        (2, 3) 1.0986
    """
    inputs = as_float(features)
    targets = jnp.asarray(labels) if checks.is_traced(labels) else np.asarray(labels)
    if inputs.ndim != 2 or not len(inputs) or targets.shape != inputs.shape[:1]:
        raise ValueError(
            "features must have one row for each label, and at least one, but their shapes are "
            f"{inputs.shape} and {targets.shape}."
        )
    if not jnp.issubdtype(targets.dtype, jnp.integer):
        raise TypeError(f"labels must be whole numbers from 0, but have dtype {targets.dtype}.")
    classes = _count_classes(targets, classes)
    own = jax.nn.one_hot(targets, classes, dtype=bool, axis=0)
    shape = (inputs.shape[1] + 1, classes - reference_class)

    def f(params: PyTree) -> jax.Array:
        params = as_float(params)
        if params.shape != shape:
            raise ValueError(f"The weights must have x0's shape {shape}, but have {params.shape}.")
        # Samples run along the last axis, which is the one that vectorises.
        scores = logits(params, inputs, reference_class=reference_class).T
        margins = scores - jnp.where(own, scores, 0).sum(0, keepdims=True)
        top = jax.lax.stop_gradient(margins.max(0))
        others = jnp.where(own, 0, jnp.exp(margins - top[None])).sum(0)
        loss = jnp.mean(top + jnp.log1p(jnp.expm1(-top) + others))
        # Traced labels could not be checked at the call.
        return jnp.where(own.any(0).all(), loss, jnp.nan) if checks.is_traced(labels) else loss

    return Problem(f, jnp.zeros(shape, inputs.dtype))
