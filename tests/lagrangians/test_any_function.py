"""Random functions of t against mpmath: each coefficient is right, or it is NaN.

`VOPT_FORMULAS=400 make test-slow` tries more of them.
"""

import os
import random
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import vopt

KS = [1, 2, 3, 7, 20, 50, 130, 400, 1000, 2500, 18_000, 10**5, 10**6, 10**7, 10**8, 10**9]
ACCURACY = {"float32": 1e-3, "float64": 1e-6}  # as the manual states it
NAMES = ["exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "sinh", "cosh", "tanh"]
IN_JAX = {name: getattr(jnp, name) for name in [*NAMES, "where", "maximum", "minimum"]}
IN_JAX["sigmoid"] = jax.nn.sigmoid
IN_JAX |= {
    "select": lambda test, x, y: jnp.select([test, ~test], [x, y]),
    "cond": lambda test, x, y: jax.lax.cond(test, lambda: x * 1.0, lambda: y * 1.0),
    "polyval": lambda terms, x: jnp.polyval(jnp.array(terms), x),
    "cumulative": lambda x, y: jnp.cumsum(jnp.array([x, y], float))[1],
    "clamp": lambda low, x: jax.lax.clamp(low, x * 1.0, np.inf),
    **{name: getattr(jnp, name) for name in ["cbrt", "hypot", "arctan2", "logaddexp", "fmod"]},
}
IN_MPMATH = {name: getattr(mpmath, name) for name in [*NAMES, "sigmoid"]}
IN_MPMATH |= {"where": lambda test, x, y: x if test else y, "maximum": max, "minimum": min}
IN_MPMATH |= dict.fromkeys(("select", "cond"), IN_MPMATH["where"])
IN_MPMATH |= {name: getattr(mpmath, name) for name in ("cbrt", "hypot", "fmod", "besseli", "gamma")}
IN_MPMATH |= {"arctan2": mpmath.atan2, "cumulative": mpmath.fadd, "clamp": max}
IN_MPMATH["polyval"] = lambda terms, x: sum(c * x**n for n, c in enumerate(terms[::-1]))
IN_MPMATH["logaddexp"] = lambda x, y: mpmath.log(mpmath.exp(x) + mpmath.exp(y))

# P is positive for t > 0, and U is any number that is at most a power of t. The constants c are
# exact in float32, so that mpmath is given the same function.
GRAMMAR = {
    "P": (
        ["t", "t**n", "c", "(c + t)", "exp(c * t)", "exp(-t)", "exp(-t**2)", "(sinh(t) / t)"],
        [
            *["(P + P)", "(P * P)", "(P / P)", "(P + P)", "(P * P)", "P**n", "sqrt(P)", "exp(U)"],
            *["log1p(P)", "log(1 + P)", "tanh(P)", "cosh(U)", "sinh(c * t)", "expm1(c * t)"],
            *["sigmoid(U)", "(2 + sin(U))", "(1.5 - cos(U))", "maximum(P, P)", "minimum(P, P)"],
            *["where(t < c + 0.03125, P, P)", "(1 + c)**t", "(1 + U**2)"],
            *["select(t < c + 0.03125, P, P)", "cond(t < c + 0.03125, P, P)", "polyval([c, c], P)"],
            *["cbrt(P)", "exp(hypot(U, c))", "exp(t * arctan2(t, c))", "exp(logaddexp(U, U))"],
            *["exp(cumulative(U, U))", "exp(clamp(c, U))"],
        ],
    ),
    "U": (
        ["t", "(-t)", "(c * t)", "(t - c)", "sqrt(t)", "log(1 + t)", "sin(t)", "(-(t - c)**2)"],
        ["(U + U)", "(U - U)", "(c * U)", "(64 * (t - c))", "(U / (1 + t))", "(t * tanh(t))"],
    ),
}


NUMBERS = {"c": [0.125, 0.5, 0.75, 1.25, 2.0, 5.0], "n": [0.5, 1.5, 2, 3, 4]}


def formula(rng, symbol, depth):
    if symbol in NUMBERS:
        return str(rng.choice(NUMBERS[symbol]))
    leaves, branches = GRAMMAR[symbol]
    form = rng.choice(branches if depth and rng.random() < 0.85 else leaves)
    return (
        "("
        + re.sub(r"\b[PUcn]\b", lambda word: formula(rng, word[0], max(depth - 1, 0)), form)
        + ")"
    )


def exact(a, b, h, k, rule):
    """μ and η by their definition, in arithmetic that neither overflows nor cancels."""
    with mpmath.workdps(400):
        h = mpmath.mpf(h)

        def at(function, *counts):
            times = [max(count * h, mpmath.mpf("1e-150")) for count in counts]
            return sum(eval(function, IN_MPMATH | {"t": t}) for t in times) / mpmath.mpf(len(times))

        if rule == "trapezoid":
            earlier, mass, weight = at(a, k - 1, k), at(a, k, k + 1), at(b, k)
        else:
            earlier, mass, weight = at(a, k - 0.5), at(a, k + 0.5), at(b, k - 0.5, k + 0.5)
        return (float(earlier / mass), float(h**2 * weight / mass)) if mass else (np.inf, np.inf)


def errors(a, b, h, rule, dtype):
    """For each k the larger error of μ and η/h², relative where they exceed 1, or NaN."""
    h = float(np.float32(h))
    with jax.enable_x64(dtype == "float64"):
        pair = [lambda t, text=text: eval(text, IN_JAX | {"t": t}) for text in (a, b)]
        # A traced h leaves every failure to the coefficients themselves.
        found = jax.jit(
            lambda h: [c(np.array(KS)) for c in vopt.coefficients(*pair, h, rule=rule)]
        )(h)
    units = np.array([1, h**2])
    expected = np.array([exact(a, b, h, k, rule) for k in KS]) / units
    found = np.array(found, float).T / units
    with np.errstate(invalid="ignore"):
        error = (np.abs(found - expected) / np.fmin(np.maximum(np.abs(expected), 1), 1e300)).max(1)
    # Where μ has overflowed, so has the run.
    out_of_range = (np.abs(expected) > 1e30).any(1) & (np.abs(found) > 1e29).any(1)
    return np.where(out_of_range, 0, np.where(np.isfinite(found).all(1), error, np.nan))


def random_case(seed):
    rng = random.Random(seed)
    a = formula(rng, "P", 2)
    b = rng.choice([a, f"{a} * {formula(rng, 'P', 1)}", formula(rng, "P", 2)])
    return a, b, rng.choice([0.01, 0.1, 0.5]), rng.choice(["trapezoid", "trapezoid", "half_step"])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("seed", range(int(os.environ.get("VOPT_FORMULAS", 8))))
def test_random_functions_are_right_or_loud(seed, dtype):
    case = random_case(seed)
    error = errors(*case, dtype)
    assert not (error > ACCURACY[dtype]).any(), (case, error)


HARD = [
    ("sinh(t) / t", None),
    ("tanh(t) / t", None),
    ("log1p(t) / t", None),
    ("t**4 / tanh(t)**2 / t / t", None),
    ("t**0.125", None),
    ("1", "1 + exp(-t**2)"),
    ("1 + exp(-t**2)", None),
    ("t**3 + exp(-(t - 5)**2)", None),
    ("1 + sigmoid(2000 * (t - 5.03125))", None),
    ("1 + exp(-exp(t))", None),
    ("exp(t)", "exp(2 * t) / (1 + exp(t))"),
    ("exp(t) * log1p(exp(-t))", None),
    ("exp(select(t < 10, t, 3 * t - 20))", None),
    ("exp(cond(t < 10, t, polyval([3.0, -20.0], t)))", None),
]


@pytest.mark.parametrize(
    "a", ["exp(fmod(t + 0.03125, 7.0))", "exp(cumulative(t, t))", "exp(cbrt(t)**3)"]
)
def test_an_operation_without_a_rule_is_right_or_loud(a):
    error = errors(a, a, 0.125, "trapezoid", "float32")
    assert np.isfinite(error[:9]).all()
    assert not (error > ACCURACY["float32"]).any(), error


def test_the_step_before_an_overflow_is_right_or_loud(float32):
    def gamma(t):
        return jax.scipy.special.gamma(t + 1)

    for a, ks, exactly in (jnp.i0, range(905, 920), "i0"), (gamma, range(335, 345), "gamma"):
        formula = {"i0": "besseli(0, t)", "gamma": "gamma(t + 1)"}[exactly]
        expected = [exact(formula, formula, 0.1, k, "trapezoid")[0] for k in ks]
        found = vopt.coefficients(a, a, 0.1)[0](np.array(ks))
        assert np.isfinite(found[0])
        assert not (np.abs(found - np.array(expected)) > 1e-3).any()


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("a", "b"), HARD)
def test_singularities_and_fast_terms_are_right_at_every_k(a, b, dtype, monkeypatch):
    monkeypatch.setitem(IN_MPMATH, "exp", lambda u: mpmath.exp(max(u, -1e30)))
    assert errors(a, b or a, 0.1, "trapezoid", dtype).max() <= 200 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("2 + sin(t)", "1"),
        ("exp(t) * log(1 + exp(-t))", "1"),
        ("exp(t)", "exp(0.375 * t) * exp(0.625 * t)"),
    ],
)
def test_what_rounding_leaves_unknown_is_nan(a, b):
    error = errors(a, b, 0.1, "trapezoid", "float32")
    assert error[:5].max() < 1e-5
    assert np.isnan(error[-1])
    assert not (error > ACCURACY["float32"]).any()


def test_a_weight_may_decay_to_zero():
    for b in "exp(t / 8) * (1 - t / 100)", "exp(t / 8) * (1 + cos(t / 31.830988))":
        assert errors("exp(t / 8)", b, 0.1, "trapezoid", "float32")[:9].max() < 1e-5


@pytest.mark.usefixtures("float32")
def test_a_formula_that_cancels_at_the_start_is_refused():
    with pytest.raises(ValueError, match=r"cancels there.*expm1"):
        vopt.nesterov(lambda t: (jnp.exp(t) - 1) / t, jnp.exp, 0.1)
