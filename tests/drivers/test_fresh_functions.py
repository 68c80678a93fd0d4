"""Drivers read a function as it is now, and compile only for code that they have not seen."""

import dataclasses
import gc
import pickle
import weakref
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import geometry, mechanics
from vopt._core import programs

NEWTON = vopt.momentum(0, 0.5)  # one step finds the minimum of (x − c)²


def by_flow(f):
    """Over half a period, x goes from 0 to twice the minimiser."""
    times = jnp.array([0.0, np.pi])
    return mechanics.flow(lambda x, v, t: v**2 - f(x), 0.0, 0.0, times)[0][-1] / 2


def by_trajectory(f):
    step = mechanics.hamiltonian_map(mechanics.discretize(lambda x, v, t: v**2 / 2 - f(x), 1.0))
    return mechanics.trajectory(step, 0.0, 0.0, 1)[0][-1]


MINIMISERS = {
    "run": lambda f: vopt.run(f, 0.0, NEWTON, 2).x,
    "minimize": lambda f: vopt.minimize(f, 0.0).x,
    "sweep": lambda f: vopt.sweep(lambda x: vopt.run(f, x, NEWTON, 2).x, {"x": [0.0]})[0],
    "flow": by_flow,
    "trajectory": by_trajectory,
}


class Above(NamedTuple):
    c: float

    def __call__(self, x):
        return (x - self.c) ** 2


class Below(NamedTuple):
    c: float

    def __call__(self, x):
        return (x + self.c) ** 2


@pytest.mark.parametrize("driver", MINIMISERS)
def test_a_change_behind_the_same_function_is_seen(driver):
    closed, array = 1.0, np.ones(1)

    class Model:
        attribute = 1.0

        def loss(self, x):
            return (
                (x - closed) ** 2 / 3
                + (x - self.attribute) ** 2 / 3
                + jnp.sum((x - array) ** 2) / 3
            )

    solve, model = MINIMISERS[driver], Model()
    found = [solve(model.loss)]
    closed = 4.0
    found.append(solve(model.loss))
    model.attribute = 4.0
    found.append(solve(model.loss))
    array[0] = 4.0
    found.append(solve(model.loss))
    assert_allclose([*found, solve(Above(2.0)), solve(Below(2.0))], [1, 2, 3, 4, 2, -2], rtol=1e-5)


def straight_through(slope):
    q = jax.custom_jvp(jnp.sign)
    q.defjvps(lambda dx, *_: slope * dx)
    return q


def straight_back(slope):
    q = jax.custom_vjp(jnp.sign)
    q.defvjp(lambda x: (jnp.sign(x), None), lambda _, dy: (slope * dy,))
    return q


def one_step(q, x=0.25):
    return vopt.run(lambda w: (q(w) - 3) ** 2, x, optax.sgd(0.5), 1).x


def eager_taylor_step(q):
    def f(x):  # its gradient is 1 + q(x) − q(1), so its Hessian is q's slope
        g = jax.custom_jvp(lambda x: x)
        g.defjvps(lambda dx, _, x: (1 + q(x) - q(1.0)) * dx)
        return g(x)

    method, x = vopt.taylor_step(3, 1e4), jnp.ones(())
    return 0.25 - 2 / method.update(x, method.init(x), x, value_fn=f)[0]


def falling(q):
    return mechanics.flow(lambda x, v, t: v**2 / 2 + 4 * q(x), 0.25, 0.0, [0.0, 1.0])[0][-1]


# Each gives 0.25 + 2·slope.
USES_OF_A_RULE = {
    "run": one_step,
    "jit": lambda q: jax.jit(lambda x: one_step(q, x))(0.25),
    "vmap": lambda q: jax.vmap(lambda x: one_step(q, x))(jnp.full(2, 0.25))[0],
    "sweep": lambda q: vopt.sweep(lambda x: one_step(q, x), {"x": [0.25]})[0],
    "grad": lambda q: (
        0.25 + 2 * jax.grad(lambda x: vopt.run(q, x, NEWTON, 0, every=2).values[0])(1.0)
    ),
    "schedule": lambda q: (
        0.25
        + 2
        * jax.grad(lambda c: vopt.coefficients(lambda t: 1 + 0 * t, lambda t: q(c + t), 1.0)[1](3))(
            1.0
        )
    ),
    "flow": falling,
    "taylor_step": eager_taylor_step,
}


@pytest.mark.parametrize("use", USES_OF_A_RULE)
def test_another_rule_for_the_same_function_is_seen(use):
    for rule in [straight_through] if use == "taylor_step" else [straight_through, straight_back]:
        found = [USES_OF_A_RULE[use](rule(slope)) for slope in (1.0, 0.1)]
        assert_allclose(found, [2.25, 0.45], rtol=1e-6)


def test_scopes_and_references_in_f_are_kept():
    def f(x):
        total = jax.new_ref(jnp.zeros(()))
        with jax.named_scope("misfit"):
            total[...] += (x - 2) ** 2
        return total[...]

    assert vopt.run(f, 0.0, NEWTON, 1).x == 2
    assert_allclose(vopt.minimize(f, 0.0).x, 2)
    lowered = jax.jit(lambda x: vopt.run(f, x, NEWTON, 1).x).lower(0.0)
    assert "misfit" in lowered.as_text(debug_info=True)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_raw_key_rides_along(kind):
    key = jax.random.PRNGKey(7, impl=kind)
    end = vopt.run(lambda p: p["w"] ** 2, {"w": 1.0, "key": key}, NEWTON, 1).x
    assert end["key"].dtype == key.dtype
    assert np.array_equal(end["key"], key)


def test_flow_takes_what_has_no_hash():
    @dataclasses.dataclass
    class Spring:
        stiffness: jax.Array

        def __call__(self, x, v, t):
            return v**2 - self.stiffness * x**2

    class Module(eqx.Module):
        stiffness: jax.Array
        __call__ = Spring.__call__

    for L in Spring(jnp.array(4.0)), Module(jnp.array(4.0)):
        assert_allclose(mechanics.flow(L, 1.0, 0.0, jnp.array([0.0, 1.0]))[0][-1], np.cos(2), 1e-5)


def bowl(i):
    centre = np.arange(3.0) + i
    return lambda x: jnp.sum((x - centre) ** 2) * (0.5 + i / 8)


def run_with(optimizer):
    return lambda i: vopt.run(bowl(i), np.ones(3), optimizer(i, 0.1 + i / 100), 10 + 7 * i)


def own_mass(i):
    return lambda t: (1.5 + i + t) ** 2 * jnp.exp(t / (2 + i))


def with_rules(i):
    """These functions of JAX's have derivative rules of their own."""
    return lambda x: (
        jnp.sum(jax.nn.relu(x - i) ** 2 + jax.nn.softplus(-x))
        + jnp.linalg.slogdet(jnp.outer(x, x) + (1.5 + i) * np.eye(3))[1]
    )


def end_with_rules(i):
    return lambda x: vopt.run(with_rules(i), x, NEWTON, 3).x.sum()


CELLS = {
    "rules": lambda i: end_with_rules(i)(np.ones(3)),
    "rules in minimize": lambda i: vopt.minimize(with_rules(i), np.ones(3)),
    "rules under vmap": lambda i: jax.vmap(end_with_rules(i))(np.ones((2, 3))),
    "rules under grad": lambda i: jax.grad(end_with_rules(i))(np.ones(3)),
    "n": run_with(lambda i, h: vopt.nesterov(*vopt.potential_dilation(2 + i / 2), h)),
    "lam": run_with(lambda i, h: vopt.heavy_ball(*vopt.exponential_dilation(1 + i), h)),
    "D": run_with(lambda i, h: vopt.nesterov(*vopt.modified_potential_dilation(2 + i, h), h)),
    "own": run_with(lambda i, h: vopt.nesterov(own_mass(i), own_mass(i), h)),
    "restart": run_with(lambda i, h: vopt.restart(vopt.nesterov(jnp.exp, jnp.exp, h))),
    "prox": run_with(lambda i, h: vopt.momentum(0.5, h, prox=geometry.l1(h))),
    "wwj": run_with(lambda i, h: vopt.wwj(3, h)),
    "wwj with a rule": lambda i: vopt.run(jax.nn.softplus, 1.0, vopt.wwj(3, 0.5 / (1 + i)), 3),
    "optax": run_with(lambda i, h: optax.adam(h)),
    "minimize": lambda i: vopt.minimize(bowl(i), np.ones(3), tol=1e-6 / (1 + i), max_steps=99 + i),
    "sweep": lambda i: vopt.sweep(lambda h: bowl(i)(h * jnp.ones(3)), {"h": [1.0, 2.0 + i]}),
    "grad": lambda i: jax.grad(lambda x: vopt.run(bowl(i), x, NEWTON, 3).x.sum())(np.ones(3)),
}


@pytest.mark.parametrize("cell", CELLS)
def test_running_a_cell_again_with_other_numbers_compiles_nothing(cell, compilations):
    CELLS[cell](0)
    compilations.clear()
    CELLS[cell](1), CELLS[cell](2)
    assert compilations == []


def test_what_a_dead_objective_captured_is_freed():
    data = jnp.arange(1000.0)
    watch = weakref.ref(data)
    for driver in "run", "minimize", "sweep":
        MINIMISERS[driver](lambda x, data=data: jnp.mean((x - data) ** 2))
    del data
    gc.collect()
    assert watch() is None


@pytest.mark.slow
def test_compiled_programs_are_dropped_once_there_are_many(monkeypatch):
    monkeypatch.setattr(programs.compiling, "KEPT_PROGRAMS", 3)
    call, codes = programs.compiled(lambda program: program(1.0)), []
    for power in range(2, 10):
        program = programs.capture(lambda x, power=power: x**power, 1.0)
        codes.append(weakref.ref(program.code))
        assert call(program) == 1
    gc.collect()
    assert sum(code() is not None for code in codes) == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: vopt.restart(vopt.nesterov(*vopt.modified_potential_dilation(4, 0.1), 0.1)),
        lambda: vopt.heavy_ball(jnp.exp, jnp.exp, 0.1, prox=geometry.group_l1(0.1)),
        lambda: vopt.momentum(*vopt.coefficients(*vopt.exponential_dilation(1), 0.1)),
        lambda: vopt.adaptive_momentum(manifold=geometry.sphere()),
        lambda: vopt.quasi_newton(bounds=zip([0.5, 0, -1], [1, 1, 1], strict=True)),
        lambda: vopt.wwj(2, 0.1, mirror=geometry.metric([1.0, 2.0, 3.0])),
    ],
)
def test_optimisers_pickle(build):
    x0, optimizer = np.array([0.6, 0.8, 0.0]), build()
    ends = [
        vopt.run(bowl(0), x0, o, 5).x for o in (optimizer, pickle.loads(pickle.dumps(optimizer)))
    ]
    assert np.array_equal(*ends)
