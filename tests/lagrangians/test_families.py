import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import log
from numpy.testing import assert_allclose

import vopt

T = np.array([0.01, 0.5, 1.0, 7.0])


def potential(n):
    p = n - 1
    return lambda t: log(p) - log(t), lambda t: 2 * log(t / p), lambda t: p * log(t) + log(p)


def modified(n, D):
    alpha, _, gamma = potential(n)
    return alpha, lambda t: (n - 1) * log(t) + log(D / (n - 1) ** 2), gamma


def exponential(lam):
    return lambda t: log(lam), lambda t: -2 * log(lam), lambda t: lam * t + log(lam)


@pytest.mark.parametrize(
    ("exponents", "pair"),
    [
        (potential(3), vopt.potential_dilation(3)),
        (modified(4, 0.1), vopt.modified_potential_dilation(4, 0.1)),
        (exponential(0.7), vopt.exponential_dilation(0.7)),
    ],
)
def test_the_papers_exponents_give_its_families(exponents, pair):
    assert vopt.is_ideal_scaling(*exponents)
    found = vopt.from_exponents(*exponents)
    for ours, theirs in zip(found, pair, strict=True):
        assert_allclose(ours(T), theirs(T), rtol=1e-13)
    ks = np.array([1, 2, 10, 10**4, 10**9])
    expected = [schedule(ks) for schedule in vopt.coefficients(*pair, 0.1)]
    with jax.enable_x64(False):
        assert vopt.is_ideal_scaling(*exponents)
        assert_allclose([c(ks) for c in vopt.coefficients(*found, 0.1)], expected, rtol=2e-5)


def test_exponents_that_are_not_ideal():
    assert not vopt.is_ideal_scaling(lambda t: 0, lambda t: 0, lambda t: 3 * log(t))
    assert not vopt.is_ideal_scaling(*potential(2.9))
    assert vopt.is_ideal_scaling(lambda t: 0, lambda t: t**2, lambda t: t, ts=[0.1, 0.5])
    assert not vopt.is_ideal_scaling(lambda t: 0, lambda t: t**2, lambda t: t, ts=[0.1, 0.6])


DAMPING = {
    "pole": (lambda t: 3 / t, lambda t: t**3),
    "number": (0.5, lambda t: jnp.exp(t / 2)),
    "both": (lambda t: 1 + 2.5 / t, lambda t: t**2.5 * jnp.exp(t)),
    "weak pole": (lambda t: t**-0.5, lambda t: jnp.exp(2 * jnp.sqrt(t))),
    "shifted pole": (lambda t: 3 / (t + 0.01), lambda t: (100 * t + 1) ** 3),
    "waves": (lambda t: 1 + jnp.cos(t), lambda t: jnp.exp(t + jnp.sin(t))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DAMPING)
def test_from_damping(name):
    nu, mass = DAMPING[name]
    a, b = vopt.from_damping(nu, jnp.sqrt)
    assert_allclose(a(T), mass(T), rtol=1e-12)
    assert_allclose(b(T), mass(T) * np.sqrt(T), rtol=1e-12)
    assert_allclose(a(0.0), mass(0.0))
    ks = np.array([1, 2, 3, 100, 10**5 if name == "waves" else 10**9])
    expected = [c(ks) for c in vopt.coefficients(mass, lambda t: mass(t) * jnp.sqrt(t), 0.1)]
    assert_allclose([c(ks) for c in vopt.coefficients(a, b, 0.1)], expected, rtol=1e-11)
    with jax.enable_x64(False):
        found = [c(ks) for c in vopt.coefficients(*vopt.from_damping(nu, jnp.sqrt), 0.1)]
    assert_allclose(found, expected, rtol=2e-4 if name == "waves" else 5e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vopt.potential_dilation(-1), "n must be finite and at least 0"),
        (lambda: vopt.modified_potential_dilation(3, 0), "D must be positive"),
        (lambda: vopt.exponential_dilation(np.nan), "lam must be finite"),
        (lambda: vopt.from_exponents(np.log, log, log), r"trace alpha\(t\)"),
        (lambda: vopt.from_damping(lambda t: t**-2, 1), r"nu\(t\) must be integrable"),
        (lambda: vopt.from_damping(1, "1"), "eta must be a real number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
