"""Axes that are not traced, and experiments that have devices of their own."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import vopt

GRID = {"x": [1.0, 2.0, 3.0], "g": [jnp.sin, jnp.cos], "n": vopt.choices({"one": 1, "half": 0.5})}


def experiment(x, g, n):
    return {"y": g(x) * (2 if n == 1 else 3), "n": n}


def assert_right(result):
    x = np.array([1.0, 2, 3])
    assert_allclose(result["y"], np.stack([np.sin(x), np.cos(x)], 1)[..., None] * [2, 3])
    assert_allclose(result["n"], np.broadcast_to([1, 0.5], (3, 2, 2)))


def test_results_labels_and_the_bar_follow_the_grid(capsys):
    assert_right(result := vopt.sweep(experiment, GRID, progress=True))
    assert "12/12" in capsys.readouterr().err
    table = vopt.columns(GRID, result)
    assert table["g"][:4].tolist() == ["sin", "sin", "cos", "cos"]
    assert table["n"][:4].tolist() == ["one", "half"] * 2


def test_choices_alone_and_equal_code_compiles_once(compilations):
    def final(optimizer, steps):
        return vopt.run(lambda x: x**2 / 2, np.float64(1), optimizer, steps).x

    def sweep(*rates):
        compilations.clear()
        grid = {"optimizer": list(map(optax.sgd, rates)), "steps": vopt.choices(np.array([1, 3]))}
        assert_allclose(vopt.sweep(final, grid), (1 - np.array(rates))[:, None] ** [1, 3])

    sweep(0.1)
    sweep(0.2, 0.3, 0.5)
    assert not compilations


@pytest.mark.parametrize(
    ("axis", "outcome", "message"),
    [
        ([optax.sgd(0.1), optax.adam(0.1)], lambda c: c.init(1.0), r"result.0.count is missing"),
        (
            vopt.choices([2, 3]),
            lambda c: {"v": jnp.ones(c)},
            r"result.v is .*\(2,\) for c=2.*Return",
        ),
        (vopt.choices([0, 1]), lambda c: c or jax.random.key(0), "key.*but an array"),
        (["a", "b"], lambda c: (c, 1.0), "result.0 is a for c='a', but b"),
        (["a", "b"], lambda c: [1.0] if c == "a" else (1.0,), "structure"),
    ],
)
def test_results_that_differ_between_choices_are_named(axis, outcome, message):
    with pytest.raises(ValueError, match=message):
        vopt.sweep(outcome, {"c": axis})


def test_whole_numbers_that_would_wrap_are_refused(float32):
    with pytest.raises(ValueError, match="int32 cannot hold both"):
        vopt.sweep(lambda c: c(1), {"c": vopt.choices([jnp.uint32, jnp.int32])})


def test_a_list_of_proximal_maps_means_choices():
    grid = {"prox": [vopt.geometry.l1(0.5), vopt.geometry.l1(1.0)]}
    assert_allclose(vopt.sweep(lambda prox: prox(jnp.array(3.0), 1.0), grid), [2.5, 2])


def test_labels_from_numpy_and_labels_with_an_address(tmp_path):
    grid = {"n": vopt.choices(list(np.arange(2, 4)))}
    assert vopt.columns(grid, np.zeros(2))["n"].tolist() == [2, 3]
    rules = [lambda: None, lambda: None]  # the same label, as two processes would print it
    for rule in rules:
        found = vopt.sweep(lambda n: n, {"n": vopt.choices({rule: 2})}, checkpoint=tmp_path)
        assert found.tolist() == [2]
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ValueError, match="has blocks but no"):
        vopt.sweep(lambda z: z, {"z": [1.0]}, checkpoint=tmp_path)


def test_the_derivative_of_a_run_with_a_rule_in_f():
    def end(h):
        return vopt.run(jax.nn.softplus, 1.0, optax.sgd(h), 1).x

    assert_allclose(vopt.sweep(lambda h: jax.grad(end)(h), {"h": [0.5]}), -1 / (1 + np.exp(-1)))


@pytest.mark.parametrize("values", ["abc", 3, [], optax.sgd(0.1), {1, 2}])
def test_bad_choices(values):
    with pytest.raises((TypeError, ValueError), match="choices"):
        vopt.choices(values)


def test_a_folder_of_format_two_resumes_and_refuses_other_choices(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*.*")}

    folder = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "old")
    before = contents()
    assert_right(vopt.sweep(experiment, GRID, checkpoint=folder))
    assert contents().keys() - before.keys() == {folder / "choice-1-0" / "block-00000001.npz"}
    assert before.items() <= (before := contents()).items()
    for other, message in [
        ({"g": [jnp.cos, jnp.sin]}, "axis 'g' has other values"),
        ({"g": vopt.choices({"sin": jnp.sin, "cos": jnp.tan})}, "another experiment"),
    ]:
        with pytest.raises(ValueError, match=message):
            vopt.sweep(experiment, GRID | other, checkpoint=folder)
    assert contents() == before


def test_a_list_of_arrays_keeps_its_meaning_and_warns():
    starts = [np.array([1.0, 2]), np.array([3.0, 4]), np.array([5.0, 6])]

    def sweep(axis):
        return vopt.sweep(lambda x: 10 * x[0] + x[1], {"x": axis}).tolist()

    with pytest.warns(UserWarning, match="np.stack.*tuple"):
        assert sweep(starts) == [13, 24]
    with pytest.warns(UserWarning, match="np.stack.*tuple"):
        vopt.sweep(lambda x: x[0]["w"], {"x": [{"w": start} for start in starts]})
    assert (sweep(np.stack(starts)), sweep(tuple(starts))) == ([12, 34, 56], [13, 24])


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_under_a_mesh_and_with_sharded_data(axis_type, tmp_path):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    sharded = jax.device_put(np.arange(4.0), NamedSharding(mesh, PartitionSpec("d")))

    def check(data, **options):
        def final(rate):
            return vopt.run(lambda x: jnp.mean((x - data) ** 2) / 2, 0.0, optax.sgd(rate), 2).x

        rates = np.linspace(0.1, 1, 20)
        assert_allclose(vopt.sweep(final, {"rate": rates}, **options), 1.5 - 1.5 * (1 - rates) ** 2)

    check(sharded, checkpoint=tmp_path)
    with jax.set_mesh(mesh):
        check(np.arange(4.0))
        check(sharded)


def test_an_experiment_that_asks_for_a_sharding():
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))

    def total(h):
        split = NamedSharding(mesh, PartitionSpec("d"))
        return jax.lax.with_sharding_constraint(h * np.arange(4.0), split).sum()

    assert_allclose(vopt.sweep(total, {"h": [1.0, 2.0]}), [6, 12])
