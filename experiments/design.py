"""Lagrangians that are tuned: for the worst case, and for a family of real problems."""

import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import vopt
from experiments import output
from experiments.claims import Claim
from vopt.analysis import design, worst_case

STEPS = 10
OPTIMAL = 1 / 159.072  # the optimised gradient method's bound
RUN_STEPS, ROWS, RIDGE, TUNING_STEPS = 30, 300, 1e-3, 300


def bounded(p: jax.Array) -> optax.GradientTransformation:
    return vopt.nesterov(*vopt.potential_dilation(p[0]), p[1])


def forced(epsilon: jax.Array) -> optax.GradientTransformation:
    return vopt.forced(*vopt.potential_dilation(3), 1.0, epsilon)


def free(table: jax.Array) -> optax.GradientTransformation:
    mu, eta, damping = (lambda k, row=row: row[k - 1] for row in table)
    return vopt.momentum(mu, eta, hessian_damping=damping)


def for_the_worst_case(out: Path) -> Claim:
    start = np.array([[0.5], [1.0], [1.0]]).repeat(STEPS, axis=1)
    found = {
        "n, h": design(bounded, [3.0, 1.0], STEPS),
        "epsilon": design(forced, -1.0, STEPS),
        "mu, eta, d": design(free, start, STEPS, reported=False),
    }
    bounds = {name: float(best.value) for name, best in found.items()}
    output.save_table(out / "design", {"parameters": list(bounds), "bound": list(bounds.values())})
    (n, h), epsilon, least = found["n, h"].x, found["epsilon"].x, bounds["mu, eta, d"]
    return Claim(
        f"Beyond the paper: free coefficients find the optimal method at N = {STEPS}",
        f"n = 3, h = 1: 1/{1 / worst_case(bounded([3.0, 1.0]), STEPS).bound:.1f}; "
        f"n = {n:.2f}, h = {h:.2f}: 1/{1 / bounds['n, h']:.1f}; "
        f"ε = {epsilon:.2f}: 1/{1 / bounds['epsilon']:.1f}; "
        f"free: 1/{1 / least:.1f}, against 1/{1 / OPTIMAL:.1f}",
        least < 1.01 * OPTIMAL,
    )


def pairs_of_digits(digits: range) -> np.ndarray:
    """For each pair, its images times ±1 by class, scaled so that the loss has smoothness 1."""
    images, labels = load_digits(return_X_y=True)
    images, problems = np.column_stack([images / 16, np.ones(len(images))]), []
    for one, other in itertools.combinations(digits, 2):
        rows = np.flatnonzero((labels == one) | (labels == other))[:ROWS]
        signed = images[rows] * np.where(labels[rows] == one, 1, -1)[:, None]
        problems.append(signed * np.sqrt(4 * ROWS * (1 - RIDGE)) / np.linalg.norm(signed, 2))
    return np.array(problems)


def loss(x: jax.Array, rows: jax.Array) -> jax.Array:
    return jax.nn.softplus(-rows @ x).mean() + RIDGE * x @ x / 2


def lagrangian(p: jax.Array) -> optax.GradientTransformation:
    """a = tⁿ·e^(λt), and b = a·e^(β + γt), with a step of 1."""

    def a(t: jax.Array) -> jax.Array:
        return t ** p[0] * jnp.exp(p[1] * t / RUN_STEPS)

    return vopt.nesterov(a, lambda t: a(t) * jnp.exp(p[2] + p[3] * t / RUN_STEPS), 1.0)


def scorer(problems: np.ndarray) -> Callable[[optax.GradientTransformation], jax.Array]:
    """The mean of log₁₀(f − f*) after a run."""
    x0 = jnp.zeros(problems.shape[-1])
    minima = jax.vmap(lambda rows: vopt.minimize(loss, x0, args=(rows,)).value)(problems)

    def score(optimizer: optax.GradientTransformation) -> jax.Array:
        def last(rows: jax.Array) -> jax.Array:
            options = {"args": (rows,), "every": RUN_STEPS, "reported": True}
            return vopt.run(loss, x0, optimizer, RUN_STEPS, **options).values[-1]

        return jnp.log10(jax.vmap(last)(problems) - minima).mean()

    return score


def for_real_problems() -> Claim:
    seen, unseen = (scorer(pairs_of_digits(digits)) for digits in (range(5), range(5, 10)))
    start = jnp.array([3.0, 0.0, 0.0, 0.0])
    path = vopt.run(lambda p: seen(lagrangian(p)), start, optax.adam(0.03), TUNING_STEPS)
    tuned = path.points[jnp.nanargmin(path.values)]
    methods = lagrangian(start), vopt.triple_momentum(1.0, RIDGE), lagrangian(tuned)
    scores = vopt.sweep(unseen, {"optimizer": vopt.choices(methods)}, progress=False)
    before, peer, after = (10**scores).tolist()
    return Claim(
        "Beyond the paper: a Lagrangian tuned on the digits 0 to 4 carries over to 5 to 9",
        f"f − f* after {RUN_STEPS} updates: {before:.1e} with a = b = t³, {peer:.1e} with triple "
        f"momentum, {after:.1e} tuned, and {10 ** jnp.nanmin(path.values):.1e} on those it saw",
        after < min(before, peer) / 10,
    )


def run(out: Path) -> list[Claim]:
    return [for_real_problems(), for_the_worst_case(out)]
