"""Constrained problems: wall time to equal accuracy, against jaxopt, Pymanopt and mirror descent.

Each side runs for just as many iterations as it needs to reach that accuracy, found beforehand.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pymanopt
from sklearn import datasets, linear_model, preprocessing

import vopt
from experiments.benchmarks.timing import duration, race, show
from vopt import geometry

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

ACCURACY = 1e-9  # in the value, relative to its whole fall
STEPS = 1_000  # on the simplex


def compare(title: str, error: Any, solvers: dict[str, Callable[[int], Any]]) -> dict[str, str]:
    """Each solver takes a number of iterations, and returns its point."""
    budgets = np.unique(np.geomspace(10, 1e5, 200).astype(int)).tolist()
    counts = {
        name: next(n for n in budgets if error(solve(n)) <= ACCURACY)
        for name, solve in solvers.items()
    }
    calls = {name: functools.partial(solvers[name], n) for name, n in counts.items()}
    timings = race(calls | {"vopt": jax.jit(calls["vopt"])})  # so that f is not traced each time
    cells = {name: f"{duration(t.seconds)} ({counts[name]:,})" for name, t in timings.items()}
    own = timings.pop("vopt")
    peer = min(timings, key=lambda name: timings[name].seconds)
    ratio = f"{timings[peer].seconds / own.seconds:.1f}"
    return {
        "problem": title,
        "minimize": cells["vopt"],
        "fastest peer": peer,
        "its time": cells[peer],
        "ratio": ratio,
    }


def squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean((A @ x - b) ** 2) / 2


def lasso(title: str, features: np.ndarray, targets: np.ndarray) -> Any:
    weight = 0.01 * np.abs(targets @ features).max() / len(targets)
    data, x0 = (jnp.asarray(features), jnp.asarray(targets)), jnp.zeros(features.shape[1])
    exact = linear_model.Lasso(weight, fit_intercept=False, tol=1e-13, max_iter=10**6)

    def cost(x: Any) -> float:
        return float(squares(x, *data) + weight * np.abs(x).sum())

    least, prox = cost(exact.fit(features, targets).coef_), geometry.l1(weight)

    def fista(stepsize: float) -> Any:
        @jax.jit
        def solve(steps: Any, *data: Any) -> Any:
            solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, stepsize=stepsize)
            start = x0, solver.init_state(x0, weight, *data)
            return jax.lax.fori_loop(
                0, steps, lambda _, at: tuple(solver.update(*at, weight, *data)), start
            )[0]

        return lambda steps: solve(steps, *data)

    safe_step = len(targets) / np.linalg.norm(features, 2) ** 2
    return compare(
        title,
        lambda x: (cost(x) - least) / (cost(x0) - least),
        {
            "vopt": lambda n: vopt.minimize(squares, x0, prox=prox, args=data, max_steps=n).x,
            "jaxopt, step 1/ℓ": fista(float(safe_step)),
            "jaxopt, line search": fista(0.0),
        },
    )


def variance(q: jax.Array, matrix: jax.Array) -> jax.Array:
    return -jnp.sum(q * (matrix @ q))


def principal_subspace(size: int = 100, rank: int = 5) -> Any:
    random = np.random.default_rng(0)
    matrix = np.cov(random.normal(size=(size, 3 * size)))
    q0 = np.linalg.qr(random.normal(size=(size, rank)))[0]
    least = -np.linalg.eigvalsh(matrix)[-rank:].sum()

    def cost(q: np.ndarray) -> float:
        return -np.sum(q * (matrix @ q))

    def conjugate_gradients(manifold: Any) -> Any:
        wrap = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold, wrap(cost), euclidean_gradient=wrap(lambda q: -2 * matrix @ q)
        )
        solver = functools.partial(pymanopt.optimizers.ConjugateGradient, verbosity=0)
        return lambda steps: solver(max_iterations=steps).run(problem, initial_point=q0).point

    start, data, frames = jnp.asarray(q0), (jnp.asarray(matrix),), geometry.stiefel()
    return compare(
        f"subspace, {size} × {rank}",
        lambda q: (cost(np.asarray(q)) - least) / (cost(q0) - least),
        {
            "vopt": lambda n: (
                vopt.minimize(variance, start, manifold=frames, args=data, max_steps=n).x
            )
        }
        | {
            f"Pymanopt, {kind.__name__}": conjugate_gradients(kind(size, rank))
            for kind in (pymanopt.manifolds.Stiefel, pymanopt.manifolds.Grassmann)
        },
    )


def simplex(title: str, A: np.ndarray, b: np.ndarray) -> list[dict[str, str]]:
    """Each method's error at the step that its theory allows, and at its best step."""
    f = functools.partial(squares, A=jnp.asarray(A), b=jnp.asarray(b))
    x0, curvature = jnp.full(A.shape[1], 1 / A.shape[1]), (A**2).mean(0).max()  # against entropy
    least = vopt.minimize(f, x0, prox=optax.projections.projection_simplex).value

    def errors(rate: Any) -> Any:
        alpha, beta = lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t)
        bregman = vopt.bregman(alpha, beta, rate**0.5 / 2, geometry.entropy())
        paths = [vopt.run(f, x0, o, STEPS, every=STEPS) for o in (bregman, vopt.restart(bregman))]
        logits = jax.lax.fori_loop(
            0, STEPS, lambda _, s: s - rate * jax.grad(f)(jax.nn.softmax(s)), jnp.log(x0)
        )
        ends = [jax.nn.softmax(logits), *(vopt.eval_params(path.state, path.x) for path in paths)]
        return jnp.stack([f(x) - least for x in ends])

    table = np.asarray(vopt.sweep(errors, {"rate": np.geomspace(1, 1e3, 19) / curvature}))
    names = "mirror descent", "bregman", "restart(bregman)"
    return [
        {"problem": title, "step": step} | dict(zip(names, map("{:.1e}".format, row), strict=True))
        for step, row in {"1/ℓ": table[0], "best": np.nanmin(table, 0)}.items()
    ]


def run(out: Path) -> None:
    features, targets = datasets.load_diabetes(return_X_y=True)
    products = preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(features)
    rows = [
        lasso("Lasso, diabetes, 442 × 65", preprocessing.scale(products), targets - targets.mean()),
        lasso(
            "Lasso, random, 200 × 1,000",
            *datasets.make_regression(200, 1_000, n_informative=20, noise=1.0, random_state=0),
        ),
        principal_subspace(),
    ]
    show(f"Time (iterations) to a relative error of {ACCURACY:g} in the value", rows)
    images, random = datasets.load_digits().data / 16, np.random.default_rng(0)
    A = random.normal(size=(100, 200))
    rows = [
        *simplex("a digit from 200 others", images[1:201].T, images[0]),
        *simplex("random, exact fit", A, A @ random.dirichlet(np.full(200, 0.1))),
        *simplex("random, no fit", A, random.normal(size=100)),
    ]
    show(f"Least squares on the simplex: f − f* after {STEPS:,} steps", rows)
