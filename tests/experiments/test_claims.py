"""The claims hold on the real runs, and their checks fail on runs that contradict them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vopt
from experiments import iris, log_loss, methods, oscillation, races
from experiments.methods import CONSTANT, SEVEN, Method

K = np.arange(1.0, 1001.0)
IRIS = {
    CONSTANT: [64.5, 74.9, 82.2, 90.7],
    Method("bounded", 3): [82.3, 93.9, 95.7, 96.2],
    Method("bounded", 4): [80.6, 92.7, 95.7, 96.3],
    Method("unbounded", 3): [65.2, 81.8, 93.7, 95.9],
    Method("unbounded", 4): [72.6, 92.6, 96.0, 96.1],
    Method("WWJ", 3): [67.4, 82.7, 94.0, 96.0],
    Method("WWJ", 4): [74.4, 93.3, 96.0, 96.2],
}


@pytest.mark.slow
def test_heavy_ball_and_nesterov_swing_as_the_reference_does():
    problem = vopt.problems.yatf()
    runs = oscillation.simulate(problem)
    points = np.asarray(runs["Nesterov", oscillation.BOUNDED].points[oscillation.SHOWN])
    assert_allclose([points.min(0), points.max(0)], [[0.013, 1.428], [0.707, 1.805]], atol=5e-4)
    rises = [oscillation.summed_rises(run) for run in runs.values()]
    assert_allclose(rises, [0.837, 0.447, 0.0261, 0.396, 0.230, 0.0172], rtol=3e-3)
    assert oscillation.overshoot(points, np.asarray(problem.argmin)).holds
    assert oscillation.damping(runs).holds
    assert not races.blow_up(runs["Nesterov", CONSTANT]).holds


@pytest.mark.slow
def test_the_claims_on_the_quadratic():
    result = methods.race(vopt.problems.quadratic(), 0.1, 10_000)
    gaps, unbounded = result.residuals(), result.runs[Method("unbounded", 4)]
    assert races.constant_wins({"quadratic": gaps}).holds
    assert races.blow_up(unbounded).holds
    assert races.sprint_and_stall(gaps).holds
    assert 2_000 < np.nanargmin(unbounded.values) < unbounded.steps < 3_000
    assert 800 < races.first_below(gaps[Method("WWJ", 4)], 1e-10) < 1_000


@pytest.mark.slow
def test_the_claims_on_the_log_loss():
    losses = methods.race(log_loss.separable_problem(), log_loss.H, log_loss.STEPS).residuals()
    assert log_loss.rates(losses).holds
    assert log_loss.coalescence(losses).holds
    assert log_loss.constant_loses(losses).holds


@pytest.mark.parametrize("end", [0.9, 1.5])
def test_a_straight_path_does_not_turn_back(end):
    assert not oscillation.overshoot(np.linspace([0, 0], [end, end]), np.ones(2)).holds


def test_ties_are_neither_wins_nor_losses():
    same = dict.fromkeys(SEVEN, K**-2)
    assert not races.constant_wins({"any": same}).holds
    assert not races.sprint_and_stall(same).holds
    assert not log_loss.rates(same).holds
    assert not log_loss.constant_loses(same).holds
    assert not log_loss.coalescence(same | {Method("WWJ", 4): 1.1 * K**-2}).holds
    assert not iris.constant_loses(dict.fromkeys(SEVEN, np.ones((2, 10)))).holds


def test_steady_convergence_is_no_stall():
    gaps = dict.fromkeys(SEVEN, K**-2) | {Method("WWJ", 4): 0.9**K}
    assert not races.sprint_and_stall(gaps).holds


@pytest.mark.slow
@pytest.mark.parametrize("method", SEVEN, ids=str)
@pytest.mark.usefixtures("optimised")
def test_iris_matches_the_reference_table(method):
    scores = iris.accuracies([method])[0][:, np.isin(iris.EPOCHS, [25, 50, 100, 250])]
    # The reference has other random draws, so both means carry this error; it is rounded too.
    error = np.sqrt(2) * scores.std(0) / np.sqrt(len(scores))
    np.testing.assert_array_less(abs(scores.mean(0) - IRIS[method]), 3 * error + 0.05)
