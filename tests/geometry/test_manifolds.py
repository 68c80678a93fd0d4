import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vopt
from vopt import geometry
from vopt.geometry import manifolds

STARTS = {"sphere": np.eye(4, 1), "stiefel": np.eye(4, 2), "rotations": np.eye(4)}
PULL = np.random.default_rng(0).normal(size=(4, 4))
every_manifold = pytest.mark.parametrize("name", STARTS)


def defect(x):
    x = np.asarray(x, complex)
    return np.abs(x.conj().T @ x - np.eye(x.shape[1])).max()


def linear(x):
    return -jnp.sum(jnp.asarray(PULL[:, : x.shape[1]], x.dtype) * x)


def nearest(name):
    """The maximiser of ⟨PULL, x⟩, from the SVD."""
    left, _, right = np.linalg.svd(PULL[:, : STARTS[name].shape[1]], full_matrices=False)
    if name == "rotations":
        left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


@every_manifold
def test_projection_retraction_and_transport_keep_their_identities(name):
    manifold = getattr(geometry, name)()

    @jax.jit
    def parts(a, b):
        x = manifold.retract(STARTS[name], a)
        v = manifold.project(x, b)
        y, velocity = jax.jvp(lambda t: manifold.retract(x, t * v), (0.0,), (1.0,))
        far = manifold.retract(x, v)
        return x, v, y, velocity, far, manifolds.transport(manifold, x, far, v)

    for a, b in np.random.default_rng(2).normal(size=(10, 2, *STARTS[name].shape)):
        x, v, y, velocity, far, carried = map(np.asarray, parts(a, b))
        assert max(defect(x), defect(far)) < 1e-14
        assert_allclose([y, velocity], [x, v], atol=1e-12)
        assert_allclose(np.sum(v * (b - v)), 0, atol=1e-12)
        assert_allclose([x.T @ v, far.T @ carried], [-v.T @ x, -carried.T @ far], atol=1e-12)
        assert name != "rotations" or np.linalg.det(far) > 0


@pytest.mark.slow
@every_manifold
@pytest.mark.parametrize("method", [vopt.heavy_ball, vopt.nesterov])
def test_momentum_finds_the_svd_solution(name, method):
    optimizer = vopt.restart(
        method(*vopt.potential_dilation(3), 0.3, manifold=getattr(geometry, name)())
    )
    path = vopt.run(linear, STARTS[name], optimizer, 600)
    assert max(map(defect, path.points)) < 1e-14
    assert path.state.restarts > 0
    assert_allclose(vopt.eval_params(path.state, path.x), nearest(name), atol=1e-9)


@pytest.mark.slow
@every_manifold
def test_no_drift_in_100_000_undamped_steps_of_float32(name, float32):
    optimizer = vopt.momentum(1.0, 1e-6, manifold=getattr(geometry, name)())
    path = vopt.run(linear, STARTS[name], optimizer, 100_000, every=1_000)
    assert np.abs(path.points[-1] - path.points[-2]).max() > 1e-2
    assert max(map(defect, path.points)) < 1e-6


def test_a_flat_manifold_gives_the_free_method():
    flat = geometry.Manifold(lambda x, v: v, lambda x, v: x + v, lambda x, y, v: v)
    problem = vopt.problems.yatf()
    free, bound = (
        vopt.run(problem.f, problem.x0, vopt.nesterov(jnp.exp, jnp.exp, 0.1, manifold=manifold), 50)
        for manifold in (None, flat)
    )
    assert_allclose(bound.points, free.points)
    assert_allclose(vopt.eval_params(bound.state, bound.x), vopt.eval_params(free.state, free.x))


def test_one_layer_is_orthogonal_and_the_rest_is_free():
    def f(params):
        return linear(params["layer"]) + (params["bias"] - 3) ** 2

    parts = {
        "layer": vopt.momentum(0.7, 0.1, nesterov=True, manifold=geometry.stiefel()),
        "bias": vopt.momentum(0.7, 0.1),
    }
    optimizer = vopt.restart(optax.partition(parts, {name: name for name in parts}))
    path = vopt.run(f, {"layer": STARTS["stiefel"], "bias": 0}, optimizer, 300)
    found = vopt.eval_params(path.state, path.x)
    assert_allclose(found["layer"], nearest("stiefel"), atol=1e-9)
    assert_allclose(found["bias"], 3)


def test_complex_frames_and_a_sweep_over_starts():
    pull = PULL[:, :2] + 1j * PULL[:, 2:]
    optimizer = vopt.momentum(0.5, 0.1, manifold=geometry.stiefel())

    def final(x0):
        return vopt.run(lambda x: -jnp.vdot(pull, x).real, x0, optimizer, 400).x

    left, _, right = np.linalg.svd(pull, full_matrices=False)
    found = vopt.sweep(final, {"x0": np.array([np.eye(4, 2), 1j * np.eye(4, 2)])})
    assert_allclose(found, [left @ right] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "x0", "message"),
    [
        ("sphere", [1, 1], "not on the manifold"),
        ("sphere", [0, 0], "not on the manifold"),
        ("stiefel", np.ones((3, 2)), "not on the manifold"),
        ("rotations", np.diag([1.0, -1.0]), "not on the manifold"),
        ("stiefel", np.eye(2, 3), "as many rows as columns"),
        ("stiefel", [1, 0], "needs matrices"),
        ("rotations", np.eye(3, 2), "square matrices"),
    ],
)
def test_a_bad_start_is_refused(name, x0, message):
    manifold = getattr(geometry, name)()
    with pytest.raises(ValueError, match=message):
        vopt.run(jnp.sum, x0, optax.chain(vopt.momentum(0.5, 0.1, manifold=manifold)), 1)
    with pytest.raises(ValueError, match=message):
        vopt.minimize(jnp.sum, x0, manifold=manifold)


def test_a_manifold_must_be_one():
    with pytest.raises(TypeError, match=r"such as vopt\.geometry\.sphere\(\)"):
        vopt.momentum(0.5, 0.1, manifold=geometry.sphere)
