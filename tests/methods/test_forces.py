"""Any Hessian damping and any kinetic energy, against independent derivations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import geometry, mechanics
from vopt.methods.optimal import _theta

X0, M = jnp.array([1.0, -0.5]), np.array([[2.0, 0.5], [0.5, 1.0]])
A, B = (lambda t: (1 + t) ** 2), (lambda t: (1 + t) ** 2.5)


def f(x):
    return (x @ x) ** 2 / 4 + x[0] ** 2 / 2


def test_any_damping_is_the_two_sequence_recursion():
    mu, eta, d = (lambda k: k / (k + 3)), (lambda k: 0.2 / k**0.5), (lambda k: 0.3 - 0.02 * k)
    x = y = np.array(X0)
    for k in range(1, 21):
        g = np.asarray(jax.grad(f)(x))
        x, y = x - eta(k) * g + mu(k) * (x - d(k) * g - y), x - d(k) * g
    path = vopt.run(f, X0, vopt.momentum(mu, eta, hessian_damping=d), 20)
    assert_allclose([path.x, vopt.eval_params(path.state, path.x)], [x, y], rtol=1e-12)


def test_heavy_ball_and_nesterov_are_two_forces():
    for method, epsilon in (vopt.heavy_ball, 0), (vopt.nesterov, -0.1):
        pair = method(A, B, 0.1), vopt.forced(A, B, 0.1, epsilon)
        assert_allclose(*(vopt.run(f, X0, optimizer, 50).points for optimizer in pair), 1e-12)


@pytest.mark.slow
def test_a_fixed_force_converges_to_its_flow():
    epsilon, hs = -0.4, np.array([0.004, 0.002, 0.001])
    L, force = mechanics.lagrangian(f, A, B), mechanics.nesterov_force(f, A, B, epsilon)
    # At rest means y = x, which is the velocity ε·(b/a)·∇f.
    exact = mechanics.flow(L, X0, epsilon * jax.grad(f)(X0), jnp.array([0.0, 2.0]), force=force)
    ends = np.array([vopt.run(f, X0, vopt.forced(A, B, h, epsilon), round(2 / h)).x for h in hs])
    errors = np.abs(ends - np.asarray(exact[0][-1])).max(1)
    assert_allclose(np.polyfit(np.log(hs), np.log(errors), 1)[0], 1, atol=0.05)
    assert errors[-1] < 1e-3


@pytest.mark.parametrize(("steps", "inverse"), [(1, 8), (2, 16.1566), (5, 53.7978), (10, 159.072)])
def test_the_optimised_gradient_method_attains_its_bound(steps, inverse):
    path = vopt.run(lambda x: 3 * x**2 / 2, 1.0, vopt.optimized_gradient(3.0, steps), steps)
    assert_allclose(3 / path.values[-1], inverse, rtol=4e-6)


def test_theta_follows_its_recursion_past_the_table():
    thetas = [1.0]
    for _ in range(50_000):
        thetas.append((1 + (1 + 4 * thetas[-1] ** 2) ** 0.5) / 2)
    assert_allclose(_theta(jnp.arange(50_001)), thetas, rtol=1e-8)


@pytest.mark.parametrize("curvature", [1.0, 25.0])
def test_triple_momentum_has_its_rate_at_both_ends_of_the_spectrum(curvature):
    points = vopt.run(lambda x: curvature * x**2 / 2, 1.0, vopt.triple_momentum(25, 1), 200).points
    assert_allclose(abs(points[-1] / points[-2]), 0.8, rtol=1e-9)


ENERGIES = {
    "relativistic": (geometry.relativistic(0.7), lambda v: 0.49 * (1 - jnp.sqrt(1 - v @ v / 0.49))),
    "power": (geometry.power(3), lambda v: (v @ v + 1e-12) ** 1.5 / 3),
    "metric": (geometry.metric(M), lambda v: v @ M @ v / 2),
    "function": (jnp.arcsinh, lambda v: jnp.cosh(v).sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENERGIES)
def test_heavy_ball_is_the_hamiltonian_map_of_its_lagrangian(name):
    (kinetic, K), h = ENERGIES[name], 0.1
    Ld = mechanics.discretize(lambda x, v, t: A(t) * K(v) - B(t) * f(x), h)
    at_rest = -h * B(h) * jax.grad(f)(X0) / 2
    expected, _ = mechanics.trajectory(mechanics.hamiltonian_map(Ld), X0, at_rest, 30, start=1)
    path = vopt.run(f, X0, vopt.heavy_ball(A, B, h, kinetic=kinetic), 30)
    assert_allclose(path.points, expected, atol=1e-8)


def test_a_metric_is_a_change_of_variables_also_for_the_reported_point():
    R = np.linalg.cholesky(M)
    weighed = vopt.forced(A, B, 0.1, -0.3, kinetic=geometry.metric(M))
    path = vopt.run(f, X0, weighed, 30, reported=True)
    plain = vopt.run(
        lambda u: f(u @ np.linalg.inv(R)), X0 @ R, vopt.forced(A, B, 0.1, -0.3), 30, reported=True
    )
    assert_allclose(path.points @ R, plain.points, atol=1e-13)


def test_a_power_converges_linearly_where_the_usual_energy_crawls():
    def end(kinetic):
        optimizer = vopt.momentum(0.7, 0.01, kinetic=kinetic)
        return vopt.run(lambda x: (x @ x) ** 2 / 4, X0, optimizer, 200).values[-1]

    assert_allclose([end(None), end(geometry.power(4))], [1.13e-3, 2.87e-32], rtol=5e-3)


def test_velocities_are_finite_at_rest_and_at_the_ends_of_the_range(tol):
    def speed(q, p):
        return geometry.power(q)(p).sum() + geometry.relativistic(q)(p).sum()

    for q in 1.5, 2.0, 4.0:
        value, slopes = jax.jit(jax.value_and_grad(speed, (0, 1)))(q, jnp.zeros(2))
        assert (value, slopes[0], slopes[1][0]) == (0, 0, 1 + (q >= 2))
    assert_allclose(geometry.power(4)(jnp.array([1e-30, 0])), [1e-10, 0], rtol=tol)
    assert_allclose(geometry.relativistic(2)(jnp.array([3e30, 4e30])), [1.2, 1.6], rtol=tol)


def test_a_speed_limit_holds_under_restart_sweep_and_injection():
    def longest_step(c):
        injected = optax.inject_hyperparams(vopt.nesterov, static_args=("a", "b"))
        optimizer = vopt.restart(injected(A, B, 0.1, kinetic=geometry.relativistic(c)))
        points = vopt.run(lambda x: 1e6 * f(x), X0, optimizer, 50).points
        return jnp.linalg.norm(jnp.diff(points, axis=0), axis=1).max()

    assert_allclose(vopt.sweep(longest_step, {"c": [0.1, 2.0]}), [0.01, 0.2], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinetic": geometry.power(4), "prox": geometry.l1(1)}, "kinetic together with"),
        ({"kinetic": geometry.power(4), "manifold": geometry.sphere()}, "kinetic together with"),
        ({"kinetic": geometry.entropy()}, "no mirror map but"),
        ({"kinetic": jnp.sum}, "shaped like the momentum"),
        ({"hessian_damping": 0.1, "prox": geometry.l1(1)}, "hessian_damping cannot"),
        ({"hessian_damping": 0.1, "nesterov": True}, "hessian_damping cannot"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        vopt.run(f, X0, vopt.momentum(0.5, 0.1, **options), 1)
