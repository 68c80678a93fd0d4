import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt

STEPS = 12


def f(x):
    return jnp.sum(jnp.cosh(x)) + x[0] * x[1] / 2


@pytest.mark.parametrize("nesterov", [False, True])
@pytest.mark.parametrize(
    ("mu", "eta"),
    [(-0.7, 0.1), (lambda k: k / (k + 3), lambda k: 0.1 + 0.2 / k)],
    ids=["numbers", "schedules"],
)
def test_the_methods_solve_the_discrete_equations(mu, eta, nesterov):
    Ld, (minus, plus) = vopt.discrete_lagrangian(f, mu, eta, STEPS)
    points = vopt.run(f, [1.0, -0.5], vopt.momentum(mu, eta, nesterov=nesterov), STEPS).points
    x = np.vstack([points[0], points])  # from rest: x_0 = x_1

    def equations(before, here, after, k):
        free = jax.grad(Ld, 0)(here, after, k) + jax.grad(Ld, 1)(before, here, k - 1)
        return free, free + minus(here, after, k) + plus(before, here, k - 1)

    free, forced = jax.jit(jax.vmap(equations))(x[:-2], x[1:-1], x[2:], np.arange(1, STEPS + 1))
    solved, other = (forced, free) if nesterov else (free, forced)
    assert_allclose(solved, 0, atol=1e-12)
    assert np.abs(other).max() > 1e-2


def test_round_trip_gives_the_trapezoid_rule_up_to_a_factor():
    (a, b), h = vopt.modified_potential_dilation(4, 0.25), 0.5
    Ld, _ = vopt.discrete_lagrangian(f, *vopt.coefficients(a, b, h), STEPS)
    x0, x1, k = np.array([1.0, -0.5]), np.array([0.2, 0.3]), np.arange(STEPS + 1)
    t0, t1 = k * h, (k + 1) * h
    kinetic = (t0**4 + t1**4) / 2 * np.sum((x1 - x0) ** 2) / (2 * h**2)
    expected = kinetic - 0.25 * (t0**5 * f(x0) + t1**5 * f(x1)) / 2
    first_mass = h**4 / (2 * h**2)
    assert_allclose(jax.vmap(lambda k: Ld(x0, x1, k))(k), expected / first_mass, rtol=1e-12)


def test_pytrees_and_traced_coefficients():
    def value(mu, eta):
        Ld, _ = vopt.discrete_lagrangian(lambda x: x["u"] + x["v"][0], mu, eta, 2)
        return Ld({"u": 0.0, "v": jnp.zeros(1)}, {"u": 1.0, "v": jnp.full(1, 2.0)}, 1)

    # L_d = 5/(2μ) − 3η/(2μ²)
    result, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(0.5, 0.1)
    assert_allclose([result, *slopes], [4.4, -7.6, -6])


def test_nan_outside_the_steps_asked_for():
    Ld, forces = vopt.discrete_lagrangian(jnp.sin, 0.5, 0.1, STEPS)
    for function in [Ld, *forces]:
        finite = [np.isfinite(function(0.0, 1.0, k)) for k in (-2, -1, 0, STEPS, STEPS + 1)]
        assert finite == [False, False, True, True, False]


@pytest.mark.parametrize("eta", [0.1, 1e30])
def test_the_advice_on_overflow_works(eta):
    with pytest.raises(ValueError, match="leaves the range of float64") as caught:
        vopt.discrete_lagrangian(jnp.sin, 1e-30, eta, STEPS)
    most = int(re.search(r"at most (\d+) steps", str(caught.value))[1])
    Ld, _ = vopt.discrete_lagrangian(jnp.sin, 1e-30, eta, most)
    assert np.isfinite(Ld(0.0, 1.0, most))
    with pytest.raises(ValueError, match="leaves the range of float64"):
        vopt.discrete_lagrangian(jnp.sin, 1e-30, eta, most + 1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mu": 0}, ValueError, r"mu must be finite and never 0, but mu\(1\)"),
        ({"mu": lambda k: (3 - k) / 4}, ValueError, r"mu must be finite and never 0, but mu\(3\)"),
        ({"eta": lambda k: 1 / (k - 2)}, ValueError, r"eta must be finite, but eta\(2\)"),
        ({"steps": 0}, ValueError, "steps must be a whole number, at least 1"),
        ({"f": None}, TypeError, "f must be a function"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        vopt.discrete_lagrangian(**{"f": f, "mu": 0.5, "eta": 0.1, "steps": STEPS} | change)
