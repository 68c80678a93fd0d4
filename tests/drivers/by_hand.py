"""A plain Python loop to compare `run` with, and what its tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vopt

X0 = np.array([1.0, -2.0, 0.5])
DESCENT = vopt.momentum(0.0, 1.0)
CLASSIC = vopt.momentum(lambda k: k / (k + 3), 0.01, nesterov=True)


def bowl(x, centre=0.0):
    return jnp.sum(jnp.cosh(x - centre)) + (x[0] * x[1]) ** 2


def by_hand(f, x, optimizer, steps):
    """A Python loop that stops before the first point or value that is not finite."""
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(f)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return x + updates, state, f(x + updates)

    state, points, values = optimizer.init(x), [x], [f(x)]
    for _ in range(steps):
        x, following, value = step(x, state)
        if not (np.isfinite(x).all() and np.isfinite(value)):
            break
        state = following
        points.append(x)
        values.append(value)
    return np.array(points), np.array(values), state


def counts(steps, every):
    return np.array([*range(0, steps, every), steps])


def cliff(x, edge):
    """Its value is finite up to the edge, where its gradient is not."""
    return -x + jnp.sqrt(jnp.where(x >= edge, x - edge, 1.0)) * (x >= edge)
