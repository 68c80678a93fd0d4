import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt

K = np.arange(1.0, 200.0)
RULES = ["trapezoid", "half_step"]


def exact(a, b, h, k, rule):
    """The definition, in 60-digit arithmetic that cannot overflow."""
    with mpmath.workdps(60):
        h = mpmath.mpf(h)

        def mass(k):
            if rule == "half_step":
                return a((k + 0.5) * h)
            return (a(k * h + mpmath.mpf("1e-200")) + a((k + 1) * h)) / 2

        weight = b(k * h) if rule == "trapezoid" else (b((k - 0.5) * h) + b((k + 0.5) * h)) / 2
        return float(mass(k - 1) / mass(k)), float(h**2 * weight / mass(k))


@pytest.mark.parametrize("n", [0.5, 2, 3, 4, 3.7, 12])
def test_bounded_closed_form(n):
    mu, eta = vopt.coefficients(*vopt.potential_dilation(n), 0.3)
    total = K**n + (K + 1) ** n
    assert_allclose(mu(K), (K**n + (K - 1) ** n) / total, rtol=1e-13)
    assert_allclose(eta(K), 2 * K**n / total * 0.09, rtol=1e-13)


@pytest.mark.parametrize("n", [2, 3, 4, 4.5])
def test_unbounded_closed_forms(n):
    h, D, pair = 0.3, 0.2, vopt.modified_potential_dilation(n, 0.2)
    _, eta = vopt.coefficients(*pair, h)
    expected = D * 2 * K**n / (K**n + (K + 1) ** n) * (K * h) ** (n - 3) * h**2
    assert_allclose(eta(K), expected, rtol=1e-13)
    mu, eta = vopt.coefficients(*pair, h, rule="half_step")
    ratio = (2 * K - 1) / (2 * K + 1)
    assert_allclose(mu(K), ratio**n, rtol=1e-13)
    expected = D * (1 + ratio ** (2 * n - 3)) / 2 * ((K + 0.5) * h) ** (n - 3) * h**2
    assert_allclose(eta(K), expected, rtol=1e-13)


def test_constant_closed_form():
    mu, eta = vopt.coefficients(*vopt.exponential_dilation(1), 0.1024)
    assert_allclose(mu(K), (1 + math.exp(-0.1024)) / (1 + math.exp(0.1024)), rtol=1e-15)
    assert_allclose(eta(K), 2 * 0.1024**2 / (1 + math.exp(0.1024)), rtol=1e-15)
    assert_allclose([mu(1), eta(1)], [0.9026684, 0.00994936], rtol=1e-6)


def test_simplified_forms_are_the_limits():
    k, n, h, D = np.array([1e2, 1e3, 1e4]), 4, 0.1, 0.25
    mu, eta = vopt.coefficients(*vopt.potential_dilation(n), h)
    assert np.all(abs(mu(k) - (2 * k - n) / (2 * k + n)) < 10 / k**2)
    assert np.all(abs(eta(k) / h**2 - 2 * k / (2 * k + n)) < 10 / k**2)
    pair = vopt.modified_potential_dilation(n, D)
    _, eta = vopt.coefficients(*pair, h)
    assert np.all(abs(eta(k) / (D * k * h**3) - 2 * k / (2 * k + n)) < 10 / k**2)
    _, eta = vopt.coefficients(*pair, h, rule="half_step")
    assert np.all(abs(eta(k) / (D * (k + 0.5) * h**3) - 2 * k / (2 * k + 2 * n - 3)) < 10 / k**2)
    mu, _ = vopt.coefficients(*vopt.potential_dilation(3), h)
    assert np.all(abs(mu(k + 1.5) - k / (k + 3)) < 10 / k**3)


class Exact:
    """The part of jax.numpy that the functions below use, in mpmath."""

    exp, expm1, log, log1p = mpmath.exp, mpmath.expm1, mpmath.log, mpmath.log1p
    sin, cosh, sinh, sqrt, tanh = mpmath.sin, mpmath.cosh, mpmath.sinh, mpmath.sqrt, mpmath.tanh
    maximum, minimum, abs, sum = max, min, abs, sum

    def where(condition, x, y):
        return x if condition else y

    def array(items):
        return np.array(items, object)


SMOOTH = {
    "exp": lambda m, t: m.exp(t),
    "decay": lambda m, t: m.exp(-t),
    "cube": lambda m, t: t**3,
    "product": lambda m, t: 2**t * t**2,
    "chain of products": lambda m, t: t * t * t * t * t * t,
    "sum": lambda m, t: m.exp(t) + t**2,
    "quotient": lambda m, t: m.exp(2 * t) / (1 + m.exp(t)),
    "zero term": lambda m, t: 0 * m.exp(t) + (1 + t) ** 2.5,
    "root": lambda m, t: m.sqrt(m.exp(3 * t) * t),
    "exp of log": lambda m, t: m.exp(t + 3 * m.log(t)),
    "exp of root": lambda m, t: m.exp(m.sqrt(t)),
    "log of exp": lambda m, t: m.log1p(m.exp(t)) ** 3,
    "hyperbolic": lambda m, t: m.sinh(t) ** 3 / m.cosh(t) * m.tanh(t),
    "expm1": lambda m, t: m.expm1(t),
    "branches": lambda m, t: m.where(t < 1.01, 1 + t, m.exp(-t)),
    "max": lambda m, t: m.maximum(t**2, m.exp(t / 2)) * m.minimum(t, 2.0) * m.abs(-t),
    "array": lambda m, t: m.sum(m.array([m.exp(t), t**2, 1.0])),
    "constant": lambda m, t: 2.0,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-13), (False, 4e-6)])
def test_any_function_at_any_k(name, x64, rtol):
    def pair(m):
        return lambda t: SMOOTH[name](m, t), lambda t: SMOOTH[name](m, t) * (1 + t)

    ks, rule = [1, 2, 4, 5, 30, 1000, 10**5, 2 * 10**9], RULES[len(name) % 2]
    with jax.enable_x64(x64):
        mu, eta = vopt.coefficients(*pair(jnp), 0.25, rule=rule)
        found = np.stack([mu(np.array(ks)), eta(np.array(ks))], axis=1)
    assert_allclose(found, [exact(*pair(Exact), 0.25, k, rule) for k in ks], rtol=rtol)


@pytest.mark.parametrize("name", ["exp", "cube", "product"])
@pytest.mark.parametrize("rule", RULES)
def test_float32_momentum_is_right_to_1e_7(name, rule, float32):
    def a(m):
        return lambda t: SMOOTH[name](m, t)

    ks = np.geomspace(100, 2e9, 40).astype(int)
    mu, _ = vopt.coefficients(a(jnp), a(jnp), 0.1, rule=rule)
    expected = [exact(a(Exact), a(Exact), 0.1, int(k), rule)[0] for k in ks]
    assert_allclose(np.asarray(mu(ks), float), expected, atol=1e-7, rtol=0)


def test_negative_terms_and_other_primitives():
    def a(t):
        smooth = jax.nn.softplus(t) * jax.nn.sigmoid(t) + jnp.polyval(jnp.array([1.0, 0, 2]), t)
        modes = jnp.array([1.0, 2.0]) @ jnp.exp(jnp.array([0.1, 0.3]) * t)
        return (2 + jnp.sin(t)) * jnp.exp2(t / 4) + jnp.sin(t) + smooth + modes + jnp.floor(t)

    mu, eta = vopt.coefficients(a, jnp.cos, 0.25)
    masses = np.asarray(jax.vmap(a)(np.arange(201) * 0.25))
    masses = masses[1:] + masses[:-1]
    assert_allclose(mu(K), masses[:-1] / masses[1:], rtol=1e-13)
    assert_allclose(eta(K), 2 * 0.25**2 * np.cos(K * 0.25) / masses[1:], rtol=1e-12)
    assert_allclose(mu(1e6), math.exp(-0.3 * 0.25), rtol=1e-9)


def exponents(n):
    p = n - 1
    return vopt.from_exponents(
        lambda t: jnp.log(p / t), lambda t: 2 * jnp.log(t / p), lambda t: p * jnp.log(t)
    )


FAMILIES = {
    "bounded": vopt.potential_dilation,
    "root": lambda n: vopt.potential_dilation(n / 6),
    "unbounded": lambda n: vopt.modified_potential_dilation(n, n / 10),
    "constant": vopt.exponential_dilation,
    "exponents": exponents,
    "damping": lambda n: vopt.from_damping(lambda t: n / t + n, n),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("x64", [True, False])
def test_gradients_from_the_first_step(name, x64):
    def both(point):
        mu, eta = vopt.coefficients(*FAMILIES[name](point[0]), point[1])
        return jnp.concatenate([mu(np.array([1, 2, 50])), eta(np.array([1, 2, 50]))])

    point = np.array([3.0, 0.2])
    shifts = 1e-6 * np.eye(2)
    ahead, back = jax.jit(jax.vmap(both))(np.r_[point + shifts, point - shifts]).reshape(2, 2, -1)
    with jax.enable_x64(x64):
        found = jax.jit(jax.jacrev(both))(point)
    assert_allclose(found, (ahead - back).T / 2e-6, atol=1e-8 if x64 else 2e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"h": 0}, ValueError, "h must be positive and finite"),
        ({"h": -0.1}, ValueError, "h must be positive"),
        ({"h": math.inf}, ValueError, "h must be positive"),
        ({"h": jnp.nan}, ValueError, "h must be positive"),
        ({"h": "0.1"}, TypeError, "h must be a real number"),
        ({"h": True}, TypeError, "h must be a real number"),
        ({"h": np.ones(2)}, ValueError, "h must be one number.*sweep"),
        ({"rule": "simpson"}, ValueError, "rule must be one of 'trapezoid', 'half_step'"),
        ({"a": 3}, TypeError, "a must be a function of t"),
        ({"a": math.exp}, TypeError, r"trace a\(t\).*jax.numpy"),
        ({"b": np.exp}, TypeError, r"trace b\(t\).*jax.numpy"),
        ({"a": lambda t: t if t > 1 else 1.0}, TypeError, "jnp.where"),
        ({"a": lambda t: jnp.ones(2)}, TypeError, r"a\(t\) must return a real scalar"),
        ({"a": lambda t: -t}, ValueError, r"a\(t\).*positive"),
        ({"a": lambda t: 0.0}, ValueError, r"a\(t\).*positive"),
        ({"a": jnp.cos}, ValueError, r"positive.*a\(1.6\)"),
    ],
)
def test_bad_input(change, error, message):
    def build():
        vopt.nesterov(**{"a": jnp.exp, "b": jnp.exp, "h": 0.1} | change)

    for call in (build, jax.jit(build)):
        with pytest.raises(error, match=message):
            call()


def test_what_cannot_be_checked_at_the_call_diverges():
    def status(h, a):
        return vopt.run(lambda x: x**2, 1.0, vopt.nesterov(a, a, h), 3000).status

    assert jax.jit(lambda h: status(h, jnp.exp))(-0.1) == vopt.Status.DIVERGED
    assert status(0.1, lambda t: 200 - t) == vopt.Status.DIVERGED


@pytest.mark.parametrize(
    "number", [jnp.asarray, np.float32, np.asarray, lambda c: jnp.full(2, c)[0]]
)
def test_any_kind_of_number_in_a_lagrangian_acts_as_a_plain_one(number):
    def end(c):
        def a(t):
            return c / 10 * t**c * jnp.exp(c * t) + c + (1 + t) ** -c

        optimizer = vopt.nesterov(a, lambda t: c * a(t), 0.1)
        return vopt.run(lambda x: x**2 / 2, 1.0, optimizer, 20).x

    expected = end(2.5)
    assert_allclose([end(number(2.5)), jax.jit(end)(2.5)], expected, rtol=1e-6)
