"""Drivers read a function as it is now, and compile only for code that they have not seen."""

import dataclasses
import gc
import os
import pickle
import signal
import threading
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
from vopt._core import tracing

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


def test_a_changed_derivative_rule_is_seen():
    def with_slope(factor):
        f = jax.custom_jvp(lambda x: x)
        f.defjvps(lambda dx, *_: factor * dx)
        return f

    assert [vopt.run(with_slope(c), 0.0, NEWTON, 1).x for c in (2.0, 4.0)] == [-1, -2]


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


CELLS = {
    "n": run_with(lambda i, h: vopt.nesterov(*vopt.potential_dilation(2 + i / 2), h)),
    "lam": run_with(lambda i, h: vopt.heavy_ball(*vopt.exponential_dilation(1 + i), h)),
    "D": run_with(lambda i, h: vopt.nesterov(*vopt.modified_potential_dilation(2 + i, h), h)),
    "own": run_with(lambda i, h: vopt.nesterov(own_mass(i), own_mass(i), h)),
    "restart": run_with(lambda i, h: vopt.restart(vopt.nesterov(jnp.exp, jnp.exp, h))),
    "prox": run_with(lambda i, h: vopt.momentum(0.5, h, prox=geometry.l1(h))),
    "wwj": run_with(lambda i, h: vopt.wwj(3, h)),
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
    monkeypatch.setattr(tracing, "KEPT_PROGRAMS", 3)
    call, codes = tracing.compiled(lambda program: program(1.0)), []
    for power in range(2, 10):
        program = tracing.capture(lambda x, power=power: x**power, 1.0)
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
        lambda: vopt.wwj(2, 0.1, mirror=geometry.metric([1.0, 2.0, 3.0])),
    ],
)
def test_optimisers_pickle(build):
    x0, optimizer = np.array([0.6, 0.8, 0.0]), build()
    ends = [
        vopt.run(bowl(0), x0, o, 5).x for o in (optimizer, pickle.loads(pickle.dumps(optimizer)))
    ]
    assert np.array_equal(*ends)


def restless(x):
    return jnp.sum(jnp.sin(x) / 2 - x)


WANDER, FOREVER = optax.sgd(1.0), 2**31 - 2
X0 = np.linspace(0.1, 1, 300)
ENDLESS = {
    "run": lambda n: vopt.run(restless, X0, WANDER, n, every=FOREVER),
    "bar": lambda n: vopt.run(restless, X0, WANDER, n, every=FOREVER, progress=True),
    "minimize": lambda n: vopt.minimize(restless, X0, optimizer=WANDER, max_steps=n),
    "sweep": lambda n: vopt.sweep(
        lambda c: jax.lax.while_loop(
            lambda s: s[0] < n, lambda s: (s[0] + 1, jnp.sin(s[1]) + c), (0, X0)
        )[1],
        {"c": [1.0, 2.0]},
    ),
}


@pytest.mark.parametrize("driver", ENDLESS)
def test_ctrl_c_ends_work_that_would_take_hours_and_leaves_the_cores_free(driver):
    ENDLESS[driver](3)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ENDLESS[driver](FOREVER)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    jax.block_until_ready(ENDLESS[driver](3))


def test_a_sweep_that_can_pause_computes_what_vmap_does():
    def experiment(c):
        def body(carry, row):
            inner = jax.lax.scan(lambda y, _: (jnp.cos(y) * c, y), carry + row, length=17)
            return inner[0], inner[1].sum()

        backwards = jax.lax.scan(body, c, jnp.arange(20.0), reverse=True)
        return backwards, jax.lax.while_loop(lambda y: y < 50, lambda y: y + c, 0.0)

    cs = jnp.linspace(0.1, 0.9, 7)
    jax.tree.map(
        assert_allclose, vopt.sweep(experiment, {"c": cs}, block=4), jax.vmap(experiment)(cs)
    )
