import jax
import jax.numpy as jnp
import numpy as np

import vopt


def solution(x, status):
    status = jnp.asarray(status, jnp.int32)
    return vopt.Solution(x, jnp.full(status.shape, 0.25), status * 0 + 7, status * 0 + 9, status)


def test_a_solution_is_a_few_lines():
    assert repr(solution(np.array([1.5, -2.0]), 3)).splitlines() == [
        "Solution",
        "  status: STALLED",
        "  x: [1.5, -2]",
        "  value: 0.25",
        "  steps: 7",
        "  evaluations: 9",
    ]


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
