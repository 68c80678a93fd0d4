"""Points where a search comes to rest without being at a minimiser, and minimisers like them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import Status, geometry


def rotated(rng, eigenvalues):
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "optimizer"),
    [(0.0, None), (0.0, vopt.quasi_newton(memory=5)), (0.1, None)],
    ids=["dense", "limited", "l1"],
)
@pytest.mark.usefixtures("optimised")
def test_at_any_condition_number_convergence_means_accuracy(tol, weight, optimizer):
    rng, n = np.random.default_rng(0), 20
    graded, one_flat = np.linspace(0, 1, n), np.r_[0, np.linspace(0.9, 1, n - 1)]
    spectra = [top**shape for top in np.geomspace(10, tol**-2, 30) for shape in (graded, one_flat)]
    hessians = np.array([h for s in spectra for h in (np.diag(s), rotated(rng, s))])
    targets = rng.choice([-1, 1], (120, n)) * rng.uniform(0.5, 2, (120, n))

    def fit(hessian, target):
        def f(x):  # whose slope at the target cancels that of the penalty
            return (x - target) @ (hessian @ (x - target) / 2 - weight * jnp.sign(target))

        prox = geometry.l1(weight) if weight else None
        return vopt.minimize(f, jnp.zeros(n), prox=prox, optimizer=optimizer, max_steps=5_000)

    batch = jax.jit(lambda *data: jax.lax.map(lambda one: fit(*one), data))(hessians, targets)
    converged = np.asarray(batch.status == Status.CONVERGED)
    conditions = np.repeat(np.max(spectra, axis=1), 2)
    promised = conditions <= tol**-2 / 100
    is_dense = not weight and not optimizer
    assert converged[conditions <= (tol**-1.45 if is_dense else tol**-0.5)].all()
    assert not is_dense or converged[promised].mean() > 0.95
    is_off = ~np.isclose(batch.x, targets, atol=10 * tol, rtol=10 * tol).all(1)
    assert np.sum(is_off & promised & converged) <= (1 if optimizer else 0)  # it has 1 in 500


SADDLES = {
    "start": (lambda w: (w[0] * w[1] - 1) ** 2, [0.0, 0.0], {}),
    "symmetry": (lambda w: (w[0] * w[1] - 1) ** 2, [0.7, -0.7], {}),
    "double well": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], {}),
    "on a bound": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], {"bounds": (0, 9)}),
    "in a box": (lambda x: x[0] ** 2 - x[1] ** 2 + x[2] + 2, [0.5, 0, 0], {"bounds": (-1, 1)}),
    "under a prox": (
        lambda x: jnp.sum((x**2 - 1) ** 2),
        [0, 0],
        {"prox": geometry.penalty(lambda x: 0.0, lambda x, _: x.clip(0))},
    ),
    "sphere": (lambda x: jnp.arange(3.0) @ x**2, [0, 0.6, 0.8], {"manifold": geometry.sphere()}),
    "among many": (
        lambda x: jnp.linspace(1, 50, 299) @ (x[1:] - 1) ** 2 + (x[0] ** 2 - 1) ** 2,
        np.zeros(300),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left_for_the_minimum(name):
    f, x0, options = SADDLES[name]
    found = vopt.minimize(f, np.array(x0, float), **options)
    assert found.status == Status.CONVERGED
    assert_allclose(found.value, 0, atol=1e-9)


@pytest.mark.slow
def test_a_valley_of_minimisers_is_no_way_down(tol):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(500, 12, 3)) @ rng.normal(size=(500, 3, 8))
    data = rng.normal(size=(500, 12))

    def fit(A, b):
        return vopt.minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros(8))

    batch = jax.vmap(fit)(matrices, data)
    assert np.isin(batch.status, [Status.CONVERGED, Status.STALLED]).all()
    assert (batch.status == Status.STALLED).mean() <= 0.02  # the manual's rate of false alarms
    fitted = np.einsum("kij,kjl,kl->ki", matrices, np.linalg.pinv(matrices, 1e-10), data)
    assert_allclose(batch.value, np.sum((fitted - data) ** 2, axis=1), rtol=tol)


@pytest.mark.slow
def test_a_valley_among_many_unknowns_is_settled_without_a_stall():
    rng = np.random.default_rng(0)
    softmax = vopt.problems.log_loss(rng.normal(size=(600, 30)), rng.integers(5, size=600))
    found = vopt.minimize(softmax.f, softmax.x0)
    assert found.status == vopt.Status.CONVERGED
    assert found.evaluations < 100
