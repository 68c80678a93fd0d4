"""The problems on which `minimize` is compared with SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

MOST_UNKNOWNS = 5_000
# These take a tenth of a second for each evaluation.
TOO_SLOW = {"CHARDIS0"}


class Case(NamedTuple):
    name: str
    f: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def _from_sif(problem: Any) -> Case:
    x0, args, bounds = np.asarray(problem.y0, float), problem.args, getattr(problem, "bounds", None)
    if bounds is not None:
        bounds = tuple(np.asarray(side, float) for side in bounds)
        x0 = x0.clip(*bounds)
    return Case(problem.name, lambda x: problem.objective(x, args), x0, bounds)


def cutest() -> list[list[Case]]:
    """The unconstrained problems from A to H, and the bounded ones."""
    import sif2jax  # takes minutes

    def chosen(problems: Any) -> list[Case]:
        named = {p.name: p for p in problems if "A" <= p.name[0] <= "H" and p.name not in TOO_SLOW}
        return [_from_sif(p) for _, p in sorted(named.items()) if p.y0.size <= MOST_UNKNOWNS]

    kinds = sif2jax.unconstrained_minimisation_problems, sif2jax.bounded_minimisation_problems
    return [chosen(problems) for problems in kinds]


def _with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([features, np.ones(len(features))])


def _softmax(name: str) -> Case:
    """With the ridge that scikit-learn has by default, so that there is a minimum."""
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    inputs, own = _with_intercept(features), np.eye(labels.max() + 1)[labels]

    def f(x: jax.Array) -> jax.Array:
        scores = inputs @ x.reshape(inputs.shape[1], -1)
        return x @ x / 2 - jnp.sum(own * jax.nn.log_softmax(scores))

    return Case(f"softmax on {name}", f, np.zeros(inputs.shape[1] * own.shape[1]))


def likelihoods() -> list[Case]:
    """Regressions on scikit-learn's data, with the features left in their own units."""
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    inputs = _with_intercept(features)

    def poisson(x: jax.Array) -> jax.Array:
        return jnp.mean(jnp.exp(inputs @ x) - target * (inputs @ x))

    def normal(x: jax.Array) -> jax.Array:
        return x[-1] + jnp.mean((inputs @ x[:-1] - target) ** 2) * jnp.exp(-2 * x[-1]) / 2

    return [
        *map(_softmax, ["iris", "wine", "breast_cancer", "digits"]),
        Case("Poisson on diabetes", poisson, np.zeros(inputs.shape[1])),
        Case("normal on diabetes", normal, np.zeros(inputs.shape[1] + 1)),
    ]
