"""Energies with a symmetry, which makes valleys of their minima and hides their saddles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import vopt
from vopt import Status

pytestmark = pytest.mark.slow


def lennard_jones(atoms):
    i, j = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[i] - atoms[j]) ** 2, 1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def relaxed(clusters):
    return jax.lax.map(lambda atoms: vopt.minimize(lennard_jones, atoms), clusters)


def test_clusters_relax_from_starts_of_huge_energy(float32):
    found = relaxed(np.random.default_rng(0).uniform(0, 2.5, (60, 13, 3)))
    has_converged = found.status == Status.CONVERGED
    assert has_converged.mean() >= 0.9
    assert abs(found.gradient[has_converged]).max() < 1


def test_a_warm_start_stays_in_its_basin():
    lattice, rng = 1.15 * np.array(list(np.ndindex(3, 3, 3)))[None, :13], np.random.default_rng(0)
    first = relaxed(lattice + rng.normal(0, 0.08, (60, 13, 3)))
    second = relaxed(first.x + rng.normal(0, 1e-3, first.x.shape))
    assert np.sum(abs(second.value - first.value) > 1e-6) <= 1


def test_a_quotient_that_runs_off_names_the_sphere_on_which_it_converges(tol):
    def search(case, **geometry):
        matrix, start = case
        return vopt.minimize(lambda x: x @ matrix @ x / (x @ x), start, **geometry)

    entries = np.random.default_rng(0).normal(size=(200, 11, 10))
    matrices, starts = entries[:, 1:] + entries[:, 1:].mT, entries[:, 0]
    lowest = np.linalg.eigvalsh(matrices)[:, 0]
    free = jax.device_get(jax.lax.map(search, (matrices, starts)))
    converged = free.status == Status.CONVERGED
    assert 0.8 < converged.mean() < 1
    assert np.allclose(free.value[converged], lowest[converged], rtol=100 * tol**2, atol=0)
    furthest = np.abs(free.x).max(1).argmax()
    assert "geometry.sphere()" in repr(jax.tree.map(lambda part: part[furthest], free))

    cases = matrices, starts / np.linalg.norm(starts, axis=1, keepdims=True)
    held = jax.lax.map(lambda case: search(case, manifold=vopt.geometry.sphere()), cases)
    assert (held.status == Status.CONVERGED).all()
    assert np.allclose(held.value, lowest, rtol=100 * tol**2, atol=0)


def test_float32_settles_a_large_softmax_soon(float32):
    """Some of its rays end on a tie, and would last for ever if two uses of that test disagreed."""

    def loss(w, x, labels):
        scores = jax.nn.log_softmax(x @ w.reshape(31, 5))
        return -jnp.mean(jnp.sum(labels * scores, 1)) + 1e-3 * jnp.sum(w[5:] ** 2)

    rng, costs, oracle = np.random.default_rng(0), [], jax.jit(jax.value_and_grad(loss))
    for _ in range(200):
        x = np.c_[np.ones(300), rng.normal(size=(300, 30))]
        data = x, np.eye(5)[np.argmax(x @ rng.normal(size=(31, 5)) + rng.gumbel(size=(300, 5)), 1)]
        found = vopt.minimize(loss, np.zeros(155), args=data)
        peer = minimize(oracle, np.zeros(155), data, jac=True)
        assert found.status == Status.CONVERGED
        assert found.value <= peer.fun * (1 + 1e-5)
        costs.append(found.evaluations)
    assert np.median(costs) < 1100  # single costs range from 200 to 2,000


@pytest.mark.parametrize("unknowns", [150, 5000])
@pytest.mark.parametrize("curvature", [0.0, -0.3], ids=["valley", "saddle"])
def test_a_direction_that_is_spread_over_all_unknowns_is_seen(tol, unknowns, curvature):
    """The start is stationary, and f curves upward in every direction but one."""

    def search(mode, stiffness):
        def energy(x):
            part = mode @ x
            return 1 + stiffness @ (x - part * mode) ** 2 - curvature * (part**4 - part**2)

        return vopt.minimize(energy, jnp.zeros(unknowns))

    rng, shape = np.random.default_rng(0), (100, unknowns)
    cases = rng.choice([-1, 1], shape) / unknowns**0.5, rng.uniform(1, 10, shape)
    found = jax.lax.map(lambda case: search(*case), cases)
    assert (found.status == Status.CONVERGED).all()
    is_wrong = found.value > 1 + curvature / 4 + 1e-3 if curvature else found.is_strict
    assert is_wrong.sum() <= 8  # where the manual's odds expect 3
