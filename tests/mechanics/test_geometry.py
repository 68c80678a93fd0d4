"""What discretising the action preserves: the symplectic form, momenta and the rule's order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jv

from vopt import mechanics
from vopt.mechanics import compose, discretize, galerkin, hamiltonian_map

RULES = {
    "trapezoid": ("trapezoid", 2),
    "half_step": ("half_step", 2),
    "midpoint": ("midpoint", 2),
    "galerkin4": (galerkin(4), 4),
    "galerkin6": (galerkin(6), 6),
    "trapezoid4": (compose("trapezoid", 4), 4),
    "half_step6": (compose("half_step", 6), 6),
    "galerkin4to6": (compose(galerkin(4), 6), 6),
}


def every_rule(*quick):
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in RULES]
    return pytest.mark.parametrize("name", cases)


def random_lagrangian(numbers):
    """A mass that depends on x and t, a magnetic term and a moving potential."""
    A, B, C = numbers[:3]

    def L(x, v, t):
        kinetic = v @ v + jnp.sin(t + x[0]) ** 2 * jnp.sum((A @ v) ** 2)
        return jnp.exp(t / 2) * kinetic / 2 + v @ jnp.sin(B @ x) - jnp.sum(jnp.cos(C @ x + t))

    return L


def defects(build, count=20):
    """The defect of the map that `build` makes, for random Lagrangians at random points."""
    draws = np.random.default_rng(0).normal(0, 0.7, (count, 4, 2, 2))

    def defect(numbers):
        return mechanics.symplecticity_defect(build(random_lagrangian(numbers)), *numbers[3], 3)

    return np.asarray(jax.jit(lambda draws: jax.lax.map(defect, draws))(draws))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trapezoid", "galerkin4"])
def test_the_discrete_hamiltonian_map_is_symplectic(name):
    assert defects(lambda L: hamiltonian_map(discretize(L, 0.2, rule=RULES[name][0]))).max() < 1e-13


@pytest.mark.slow
def test_the_forced_map_is_not_symplectic():
    forces = (lambda x0, x1, k: (x0 - x1) / 2,) * 2
    assert defects(lambda L: hamiltonian_map(discretize(L, 0.2), forces=forces)).min() > 1e-2


def velocity(L, x, p, t):
    def momentum(v):  # affine in v, for the random Lagrangians
        return mechanics.legendre(L)(x, v, t)

    return jnp.linalg.solve(jax.jacfwd(momentum)(0 * p), p - momentum(0 * p))


@pytest.mark.slow
def test_the_flow_between_fixed_times_is_symplectic():
    def build(L):
        def step(x, p, t):
            xs, vs = mechanics.flow(L, x, velocity(L, x, p, t), [t, t + 1])
            return xs[1], mechanics.legendre(L)(xs[1], vs[1], t + 1)

        return step

    assert defects(build, 5).max() < 1e-9


@pytest.mark.slow
def test_a_runge_kutta_step_is_not_symplectic():
    def build(L):
        @jax.jit
        def field(z, t):
            v = velocity(L, *z, t)
            return jnp.stack([v, jax.grad(L)(z[0], v, t)])

        def step(x, p, k, h=0.2):
            z = jnp.stack([x, p])
            return z + h * field(z + h / 2 * field(z, k * h), (k + 0.5) * h)

        return step

    assert defects(build).min() > 1e-6


def test_the_defect_of_a_linear_map_and_of_a_complex_rotation():
    def stretch(x, p):
        return jax.tree.map(lambda u: 2 * u, x), p

    def rotate(x, p):
        return (x + p.conj()) / 2**0.5, (p - x.conj()) / 2**0.5

    point = {"a": np.ones(2), "b": 1.0}
    assert jax.jit(lambda x: mechanics.symplecticity_defect(stretch, x, x))(point) == 1
    assert jax.jit(lambda z: mechanics.symplecticity_defect(rotate, z, z))(1 + 2j) < 1e-15


@every_rule("trapezoid")
def test_each_rule_shows_its_order(name):
    rule, order = RULES[name]

    def exact(t):  # x and p = t³·x′
        return 2 * jv(1, t) / t, -2 * t**2 * jv(2, t)

    @jax.jit
    def states(h, first):
        Ld = discretize(lambda x, v, t: t**3 * (v**2 - x**2) / 2, h, rule=rule)
        step = hamiltonian_map(Ld)
        return mechanics.trajectory(lambda x, p, k: step(x, p, k + first), *exact(2.0), 64)

    def end(h):
        return tuple(np.asarray(each)[round(4 / h)] for each in states(h, round(2 / h)))

    found = mechanics.observed_order(end, exact(6.0), [1 / 4, 1 / 8, 1 / 16])
    assert abs(found - order) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["midpoint", "galerkin6", "trapezoid4"])
def test_the_order_holds_for_a_nonlinear_lagrangian(name):
    rule, order = RULES[name]

    def L(x, v, t):  # a free particle in the coordinate exp(x), with a growing mass
        return jnp.exp(t + 2 * x) * v**2 / 2

    @jax.jit
    def positions(h):
        return mechanics.trajectory(hamiltonian_map(discretize(L, h, rule=rule)), 0.0, 1.0, 32)[0]

    exact, hs = np.log(2 - np.exp(-1)), [1 / 8, 1 / 16, 1 / 32]
    found = mechanics.observed_order(lambda h: positions(h)[round(1 / h)], exact, hs)
    assert abs(found - order) < 0.1


@every_rule("half_step")
def test_a_rotation_symmetry_conserves_angular_momentum(name):
    def L(x, v, t):
        return (2 + jnp.sin(t)) * (v @ v) / 2 - (1 + t / 10) * (x @ x) ** 2

    x0, p0 = np.random.default_rng(1).normal(0, 0.5, (2, 3))
    x, p = mechanics.trajectory(
        hamiltonian_map(discretize(L, 0.1, rule=RULES[name][0])), x0, p0, 500
    )
    assert np.ptp(np.asarray(x), axis=0).min() > 0.1
    assert abs(np.cross(x, p) - np.cross(x0, p0)).max() < 1e-13


@pytest.mark.parametrize(
    ("method", "hs", "message"),
    [
        (abs, [0.1], "two or more"),
        (abs, [0.1, -0.1], "hs must be positive"),
        (lambda h: 0.0, [0.1, 0.2], "shows no order"),
        (lambda h: np.nan, [0.1, 0.2], "shows no order"),
        (lambda h: np.ones(2), [0.1, 0.2], "reference must have the shape"),
    ],
)
def test_an_order_that_cannot_be_observed(method, hs, message):
    with pytest.raises(ValueError, match=message):
        mechanics.observed_order(method, 0.0, hs)


def test_the_reference_may_depend_on_the_step():
    assert_allclose(mechanics.observed_order(lambda h: h + 5 * h**3, lambda h: h, [0.1, 0.2]), 3)
