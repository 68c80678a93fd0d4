"""Every transform, and the means to run one. A new transform needs one line in TRANSFORMS."""

import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import vopt

# Any start lies on it. Curved manifolds take the same path, and have tests of their own.
FLAT = vopt.geometry.Manifold(lambda x, v: v, lambda x, v: x + v)


def discretized(pair, f):
    return vopt.mechanics.discretize(vopt.mechanics.lagrangian(f, *pair), 0.3)


# The arguments of each factory are the numbers that may be traced.
TRANSFORMS = {
    "heavy_ball": lambda h=0.3, n=3.5, D=0.25: vopt.heavy_ball(
        *vopt.modified_potential_dilation(n, D), h
    ),
    "nesterov": lambda h=0.3, lam=1.0: vopt.nesterov(*vopt.exponential_dilation(lam), h),
    "momentum": lambda mu=0.8, eta=0.1: vopt.momentum(mu, eta, nesterov=True),
    "wwj2": lambda h=0.5, D=0.25: vopt.wwj(2, h, D=D),
    "wwj3": lambda h=0.5, D=0.03: vopt.wwj(3, h, D=D),
    "restart": lambda eta=0.05: vopt.restart(vopt.momentum(0.8, eta, nesterov=True)),
    "adaptive": lambda: vopt.adaptive_momentum(),
    "quasi_newton": lambda: vopt.quasi_newton(),
    "proximal": lambda eta=0.1, weight=0.2: vopt.momentum(
        0.8, eta, nesterov=True, prox=vopt.geometry.l1(weight)
    ),
    "adaptive_proximal": lambda: vopt.adaptive_momentum(prox=vopt.geometry.l1(0.2)),
    "bregman": lambda h=0.2: vopt.bregman(
        lambda t: jnp.log(2 / t), lambda t: 2 * jnp.log(t), h, vopt.geometry.euclidean()
    ),
    "forced": lambda epsilon=-0.5: vopt.forced(jnp.exp, jnp.exp, 0.3, epsilon),
    "optimized_gradient": lambda smoothness=9.0: vopt.optimized_gradient(smoothness, 3),
    "triple_momentum": lambda smoothness=9.0, convexity=1.0: vopt.triple_momentum(
        smoothness, convexity
    ),
    "relativistic": lambda c=0.5: vopt.momentum(
        0.8, 0.1, nesterov=True, kinetic=vopt.geometry.relativistic(c)
    ),
    "power": lambda q=3.0: vopt.momentum(0.8, 0.1, kinetic=vopt.geometry.power(q)),
    "taylor_step": lambda h=0.5: vopt.taylor_step(3, h),
    "manifold": lambda eta=0.1: vopt.momentum(0.8, eta, nesterov=True, manifold=FLAT),
    "as_optimizer": lambda lam=1.0: vopt.mechanics.as_optimizer(
        functools.partial(discretized, vopt.exponential_dilation(lam))
    ),
    "extrapolated": lambda h=0.3, extrapolation=0.2: vopt.heavy_ball(
        jnp.exp, jnp.exp, h, extrapolation=extrapolation
    ),
    "mirror_wwj": lambda h=0.5: vopt.wwj(3, h, mirror=vopt.geometry.euclidean()),
}
GRADIENT_ONLY = [
    "extrapolated",
    "heavy_ball",
    "nesterov",
    "momentum",
    "restart",
    "forced",
    "relativistic",
]
QUICK_TO_COMPILE = ["nesterov", "momentum", "wwj2", "restart"]
STEPS = 3

every_transform = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK_TO_COMPILE))
        for name in TRANSFORMS
    ],
)
close = functools.partial(chex.assert_trees_all_close, rtol=1e-10, atol=1e-13)


def start():
    return {"u": jnp.array([1.0, -2.0]), "v": jnp.array(0.5)}


def loss(params):
    """A sum over the entries, so that any part of the parameters is a problem of its own."""
    total = jnp.zeros(())
    for leaf in jax.tree.leaves(params):
        square = (leaf * jnp.conj(leaf)).real.astype(float)
        total += jnp.sum(square / 2 + square**2 / 8)
    return total


def step(optimizer, params, state, **extra):
    value, grad = jax.value_and_grad(loss)(params)
    grad = jax.tree.map(jnp.conj, grad)
    updates, state = optimizer.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, **extra
    )
    return optax.apply_updates(params, updates), state, updates


def iterate(stepper, params, state, steps=STEPS):
    for _ in range(steps):
        params, state, _ = stepper(params, state)
    return params, state


def train(optimizer, params, steps=STEPS):
    stepper = jax.jit(functools.partial(step, optimizer))
    return iterate(stepper, params, optimizer.init(params), steps)


@functools.cache
def built(name):
    return TRANSFORMS[name]()


@functools.cache
def stepper(name):
    return jax.jit(functools.partial(step, built(name)))


def alone(name, params, steps=STEPS):
    return iterate(stepper(name), params, built(name).init(params), steps)


def defaults(name):
    return {key: p.default for key, p in inspect.signature(TRANSFORMS[name]).parameters.items()}


def types(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


def parameter_copies(name, state):
    """The parts of a state that have the shape of the parameters."""
    found = []
    optax.tree.map_params(built(name), found.append, state)
    return found
