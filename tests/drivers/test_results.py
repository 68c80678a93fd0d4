import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vopt


def solution(x, status):
    status = jnp.asarray(status, jnp.int32)
    return vopt.Solution(x, jnp.full(status.shape, 0.25), status * 0 + 7, status * 0 + 9, status)


def test_a_solution_is_a_few_lines():
    assert repr(solution(np.array([1.5, -2.0]), 0)).splitlines() == [
        "Solution",
        "  status: CONVERGED",
        "  x: [1.5, -2]",
        "  value: 0.25",
        "  steps: 7",
        "  evaluations: 9",
    ]


def hopeless(x, case):
    def cut_off(x):
        return abs(x - 1 / 3) + abs(x - 1 / 3 - 1e-9) / 2 + jnp.where(x < 0.5, jnp.nan, 0)

    return jax.lax.switch(case, [jnp.log, lambda x: 1.0 * x, cut_off], x)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: vopt.minimize(hopeless, -1.0, args=(0,)), "not finite at the start"),
        (lambda: vopt.minimize(hopeless, 0.0, args=(1,)), "fell without bound"),
        (lambda: vopt.minimize(hopeless, 1.0, args=(2,)), "edge of f's domain"),
        (lambda: vopt.minimize(hopeless, 0.0, args=(1,), max_steps=2), "Raise max_steps"),
        (lambda: vopt.run(jnp.square, 1.0, vopt.momentum(0, 100.0), 999), "smaller h"),
        (lambda: vopt.run(jnp.log, -1.0, vopt.momentum(0, 1.0), 9), "not finite at the start"),
        (lambda: vopt.run(jnp.log, 0.5, vopt.momentum(0, 1.0), 9), "Update 1 .* domain"),
    ],
)
def test_a_failure_says_why_and_what_to_try(call, words):
    assert re.search(words, " ".join(repr(call()).split()))


def test_results_pickled_without_the_later_fields_open():
    path = vopt.Trajectory(np.arange(2), np.ones(2), None, np.ones(3), (), 1, np.int32(1))
    found = solution(np.ones(2), 3)
    del vars(path)["aux"], vars(found)["aux"], vars(found)["gradient"], vars(found)["is_strict"]
    for old in pickle.loads(pickle.dumps([path, found])):
        assert jax.tree.map(np.asarray, old).aux is None
        assert "status" in repr(old)


def test_a_batch_counts_its_statuses():
    text = repr(solution({"w": np.ones((6, 9)), "b": np.ones(6)}, [[0, 2, 0], [0, 0, 1]]))
    assert "status: 4 CONVERGED, 1 MAX_STEPS, 1 DIVERGED" in text
    assert "x: <dict of 2 arrays>" in text
    assert "value: float64[2,3]" in text


def test_a_trajectory_gives_shapes_and_leaves_out_what_is_not_set():
    path = vopt.Trajectory(np.arange(500), np.ones(500), None, np.ones(30), (), 499, np.int32(1))
    assert repr(path).splitlines()[:4] == [
        "Trajectory",
        "  status: MAX_STEPS",
        "  k: int64[500]",
        "  values: float64[500]",
    ]
    assert "points" not in repr(path)


def test_results_without_values_can_be_shown():
    result, texts = solution(jnp.ones(2), 0), []
    shapes = jax.eval_shape(lambda traced: texts.append(repr(traced)) or traced, result)
    assert texts == [repr(shapes)]
    assert "status: int32[]" in texts[0]
    assert "status: 'leaf'" in repr(jax.tree.map(lambda _: "leaf", result))
    assert "status: 11" in repr(jax.tree.map(lambda leaf: leaf + 11, result))
    result.x.delete()
    assert "x: float64[2]" in repr(result)


def test_float64_is_advised_only_to_those_who_lack_it(tol):
    found = vopt.minimize(hopeless, 1.0, args=(2,))
    assert ("float64" in repr(found)) == (found.x.dtype == np.float32)
