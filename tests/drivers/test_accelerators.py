"""What a GPU would be given, as far as `jax.export` shows it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import vopt
from vopt import geometry, mechanics
from vopt.drivers.sweeps import blocks, grid

pytestmark = pytest.mark.usefixtures("float32")
EXP, X = (jnp.exp, jnp.exp, 0.1), np.eye(3, dtype=np.float32)


def f(x):
    """It has no product of matrices, so each one in a program is vopt's own."""
    return jnp.sum(jnp.cosh(x - 1))


def assert_ready(function, *args):
    text = jax.export.export(function, platforms=["cuda"])(*args).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert all("HIGHEST, HIGHEST" in line for line in re.findall("stablehlo.dot_general.*", text))


def ran(optimizer):
    return lambda x: vopt.run(f, x, optimizer, 1000).x


WORK = {
    "run": ran(vopt.nesterov(*EXP)),
    "wwj": ran(vopt.wwj(3, 0.1)),
    "metric": ran(vopt.wwj(4, 0.1, mirror=geometry.metric(np.eye(9)), solver="matrix_free")),
    "rotations": ran(vopt.nesterov(*EXP, manifold=geometry.rotations())),
    "nuclear norm": jax.jacrev(ran(vopt.momentum(0.5, 0.1, prox=geometry.nuclear_norm(0.1)))),
    "minimize": lambda x: vopt.minimize(f, x).x,
    "limited memory": lambda x: vopt.minimize(f, x, optimizer=vopt.quasi_newton(memory=2)).x,
    "mechanics": lambda x: mechanics.symplecticity_defect(
        lambda x, p: (x + p, p - jnp.sin(x)), x, x
    ),
}


@pytest.mark.parametrize("name", WORK)
def test_there_is_no_callback_and_no_product_of_low_precision(name):
    assert_ready(jax.jit(WORK[name]), X)


def test_a_cpu_is_not_asked_for_the_precision_that_only_slows_it():
    optimizer = vopt.quasi_newton(memory=2)
    text = jax.jit(ran(optimizer)).lower(X).as_text()
    products = [line for line in re.findall("stablehlo.dot_general.*", text) if "2x9x" in line]
    assert products
    assert not any("HIGHEST" in line for line in products)


def test_a_sweep_has_no_callback_and_blocks_that_suit_the_backend():
    def experiment(h):
        return vopt.run(f, np.ones(10_000), vopt.momentum(0.5, h), 100, points=False).values[-1]

    known = grid.read({"h": np.linspace(0.01, 0.1, 1024)})
    program, _ = blocks.capture(experiment, known)
    assert blocks.block_size(program.code, known, "cpu") == 1
    assert blocks.block_size(program.code, known, "gpu") == 1024
    kinds, mesh = tuple(map(jax.typeof, program.captured)), Mesh(jax.devices()[:1], (blocks._RUNS,))
    block = blocks.block_program(program.code, kinds, (known.point["h"],), 1024, mesh)
    assert_ready(block, program.captured, [known.axes["h"]])
