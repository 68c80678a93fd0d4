"""A seeded grid of methods, classes and horizons: each is solved, proved, and attained by a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vopt
from vopt.analysis import worst_case

HORIZONS = 1, 3, 7, 15, 30


def silver(steps):
    return [1 + (1 + 2**0.5) ** ((k & -k).bit_length() - 2) for k in range(1, steps + 1)]


def draw(seed):
    """The rows μ, η and d of a method for smoothness 1, a horizon, and options."""
    rng = np.random.default_rng(seed)
    steps, k = int(rng.choice(HORIZONS, p=[0.1, 0.3, 0.35, 0.2, 0.05])), np.arange(1.0, 31)
    m = rng.choice([0, 0, 0, 1e-3, 0.1, 0.5, 0.9, -0.2, -1])
    q = max(m, 1e-2)
    rho, polyak = 1 - q**0.5, (1 - q**0.5) / (1 + q**0.5)
    methods = [
        (0, 2 / (1 + q), 0),
        (0, rng.choice([1e-3, 0.5, 1, 1.5, 2, 3]), 0),
        (0, np.array(silver(30)), 0),
        (polyak**2, 4 / (1 + q**0.5) ** 2, 0),
        (polyak, 1, 1),
        ((k - 1) / (k + 2), 1, 1),
        (rho**2 / (2 - rho), 1 + rho, 1),
        rng.uniform(0, 1.2, (3, 30)),
    ]
    table = np.array(
        [np.broadcast_to(row, 30) for row in methods[rng.integers(len(methods))]], float
    )
    options = {"convexity": m, "start": str(rng.choice(["distance", "value"], p=[0.7, 0.3]))}
    options["measure"] = str(rng.choice(["value", "distance", "gradient", "least_gradient"]))
    extra = rng.choice(["", "", "", "error", "variance", "prox"])
    if extra in ("error", "variance"):
        options[str(extra)] = rng.choice([1e-3, 0.05, 0.3])
    steps = min(steps, 15) if extra == "variance" else steps  # 30 would take half a minute
    has_prox = extra == "prox" and m >= 0 and options["measure"] != "least_gradient"
    return table, steps, options, has_prox, rng.choice([1.0, 40.0])


def method(table, prox=None):
    mu, eta, damping = (lambda k, row=row: row[k - 1] for row in jnp.asarray(table))
    if prox is not None:
        return vopt.momentum(mu, eta, nesterov=True, prox=prox)
    return vopt.momentum(mu, eta, hessian_damping=damping)


@jax.jit
def value_and_grad(worst, x):
    return jax.value_and_grad(worst.f)(x)


def reached(worst, table, steps, options):
    """The measure over the start's, in a plain loop on the worst function."""
    prox = jax.jit(lambda worst, z, step: worst.prox(z, step)) if worst.prox else None
    x = y = np.asarray(worst.x0)
    gradients, s = [], 0
    for k, (mu, eta, damping) in enumerate(table.T[:steps]):
        gradients.append(np.asarray(value_and_grad(worst, x)[1]))
        g, before = gradients[-1] + (0 if worst.errors is None else worst.errors[k]), y
        if prox:
            y = np.asarray(prox(worst, x - eta * g, eta))
            s, x = (x - eta * g - y) / eta, y + mu * (y - before)
        else:
            y = x - damping * g
            x = x - eta * g + mu * (y - before)
    value, g = value_and_grad(worst, y)
    first = value_and_grad(worst, worst.x0)[0]
    if prox:
        value, first = value + worst.prox.penalty(y), first + worst.prox.penalty(worst.x0)
    squares = [np.sum(each**2) for each in [*gradients, g + s]]
    measures = {"value": value, "distance": y @ y, "gradient": squares[-1]}
    start = first if options["start"] == "value" else worst.x0 @ worst.x0
    return (measures | {"least_gradient": min(squares)})[options["measure"]] / start


def check(seed):
    table, steps, options, has_prox, smoothness = draw(seed)
    table = table / [[1], [smoothness], [smoothness]]
    options["convexity"] *= smoothness
    optimizer = method(table, vopt.geometry.l1(1.0) if has_prox else None)
    worst = worst_case(optimizer, steps, smoothness=smoothness, **options)
    assert worst.verify()
    is_unbounded = options["convexity"] <= 0 and options["measure"] == "distance"
    if is_unbounded and options["start"] == "value":
        assert worst.bound == np.inf
    elif "variance" in options:
        with pytest.raises(ValueError, match="no function need attain"):
            worst.f(worst.x0)
    elif worst.bound > 1e-20:  # below that a run has only its own rounding to show
        assert 0.99 <= reached(worst, table, steps, options) / worst.bound <= 1 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 200, 50))
def test_every_worst_case_is_found_and_attained(first):
    for seed in range(first, first + 50):
        check(seed)
