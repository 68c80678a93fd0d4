"""Nesterov's method as people write it without vopt. The loops record f, as `run` does."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax


def bounded(k: Any, h: Any, n: Any = 3) -> tuple[Any, Any]:
    """The trapezoid rule's μ and η for a = b = tⁿ."""
    mass = k**n + (k + 1) ** n
    return ((k - 1) ** n + k**n) / mass, 2 * h**2 * k**n / mass


def optax_scan(f: Any, x0: Any, optimizer_at: Callable[[Any], Any], steps: int) -> Any:
    def step(carry: Any, _: None) -> Any:
        x, state, k = carry
        value, grad = jax.value_and_grad(f)(x)
        updates, state = optimizer_at(k).update(grad, state)
        return (optax.apply_updates(x, updates), state, k + 1), value

    one = jnp.ones(())
    (x, _, _), values = jax.lax.scan(step, (x0, optimizer_at(one).init(x0), one), length=steps)
    return x, values


def scheduled_by_hand(h: Any, n: Any = 3) -> Callable[[Any], Any]:
    return lambda k: optax.sgd(*bounded(k, h, n)[::-1], nesterov=True)


def scheduled_by_injection(h: float) -> Callable[[Any], Any]:
    optimizer = optax.inject_hyperparams(optax.sgd, static_args="nesterov")(
        lambda count: bounded(count + 1.0, h)[1],
        lambda count: bounded(count + 1.0, h)[0],
        nesterov=True,
    )
    return lambda k: optimizer


def numpy_loop(value_and_grad: Any, x0: Any, h: float, steps: int) -> Any:
    x = y = np.array(x0)
    values = np.empty(steps)
    for k in range(1, steps + 1):
        mu, eta = bounded(float(k), h)
        values[k - 1], grad = value_and_grad(x)
        y, before = x - eta * grad, y
        x = y + mu * (y - before)
    return x, values


def rosenbrock(x: np.ndarray) -> tuple[Any, np.ndarray]:
    gap, rest = x[1:] - x[:-1] ** 2, 1 - x[:-1]
    grad = np.zeros_like(x)
    grad[:-1] = -2 * rest - 400 * x[:-1] * gap
    grad[1:] += 200 * gap
    return rest @ rest + 100 * gap @ gap, grad


def quadratic(x: np.ndarray, rho: float = 0.9) -> tuple[Any, np.ndarray]:
    news = (x[1:] - rho * x[:-1]) / (1 - rho**2)
    grad = np.append(x[0], news)
    grad[:-1] -= rho * news
    return x @ grad / 2, grad


def yatf(point: np.ndarray) -> tuple[Any, np.ndarray]:
    x, y = point
    u, v = x**2 / 2 - y**2 / 4 + 3, 2 * x + 1 - np.exp(y)
    du, dv = np.cos(u) * np.cos(v), -np.sin(u) * np.sin(v)
    return np.sin(u) * np.cos(v), np.array([du * x + 2 * dv, -du * y / 2 - dv * np.exp(y)])


def log_loss(features: np.ndarray, labels: np.ndarray) -> Any:
    inputs, own = np.column_stack([features, np.ones(len(labels))]), np.eye(3)[labels]

    def value_and_grad(params: np.ndarray) -> tuple[Any, np.ndarray]:
        scores = np.column_stack([inputs @ params, np.zeros(len(labels))])
        odds = np.exp(scores - scores.max(1, keepdims=True))
        chances = odds / odds.sum(1, keepdims=True)
        grad = inputs.T @ (chances - own)[:, :-1] / len(labels)
        return -np.log((chances * own).sum(1)).mean(), grad

    return value_and_grad


def c_rosenbrock() -> Callable[[Any, float, int], Any] | None:
    """The loop of `rosenbrock.c`, or None if there is no C compiler."""
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("rosenbrock.c"), f"{folder}/rosenbrock.so"
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", target], check=True)
        loop = ctypes.CDLL(target).nesterov

    def call(x0: Any, h: float, steps: int) -> Any:
        x, values = np.array(x0), np.empty(steps)
        loop(x.ctypes, values.ctypes, len(x), steps, ctypes.c_double(h))
        return x, values

    return call
