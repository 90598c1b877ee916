"""The smooth finish, where the search has left it a poor start."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from benchmarks.problems.case import attempt
from benchmarks.problems.forms import newsvendor
from isopt._projection.metric import Metric
from isopt._solver import choice
from isopt._solver.smooth import epoch
from tests.solver.small import SURE, assert_covers, mean_of, quantile


def test_a_hessian_of_full_rank_and_bad_condition():
    rng = np.random.default_rng(0)
    turn, truth = stats.ortho_group.rvs(12, random_state=rng), rng.normal(size=12)
    hessian = turn * np.geomspace(1, 1e-5, 12) @ turn.T
    v = cp.Variable(12)
    cost = isopt.Expectation(lambda v, x: (v - x) @ hessian, v, stats.expon(truth - 1))
    assert_covers(isopt.Problem(cp.Minimize(cost)).solve(samples=200_000, seed=0), v, truth, 0.1)


def test_a_step_that_the_next_batch_contradicts_is_taken_back(monkeypatch):
    begin, retreats = epoch.Epoch.begin, []

    def softened(run, incumbent, *arguments):
        """Leave the first epoch a metric that is far too soft."""
        if not retreats:
            object.__setattr__(incumbent, "metric", incumbent.metric.scaled(1 / 300))
            object.__setattr__(incumbent, "point", incumbent.point + 0.5)
        retreats.append(incumbent.metric.full_diagonal()[0])
        return begin(run, incumbent, *arguments)

    monkeypatch.setattr(epoch.Epoch, "begin", softened)
    problem, v = mean_of(stats.expon())
    assert_covers(problem.solve(samples=100_000, seed=0), v, 1, 0.01)
    assert retreats[1] == pytest.approx(epoch.STIFFENING * retreats[0])


def test_a_tolerance_is_met_early():
    problem, t = quantile(stats.norm(), 1e-4)
    loose, tight = (problem.solve(tol=tol, seed=0) for tol in (1e-3, 1e-7))
    assert loose.status == tight.status == "optimal"
    assert loose.gap < 1e-3 and tight.gap < 1e-7
    assert loose.samples < 50_000 < tight.samples < 1_000_000
    assert abs(tight[t] - stats.norm.isf(1e-4)) < 1e-3


def spoil_the_search(monkeypatch, shift, stiffness):
    """Let the first one end so far off, and with so stiff a metric."""
    after_search = choice.after_search

    def spoiled(run, incumbent, *arguments):
        metric = Metric.of_diagonal(incumbent.metric.full_diagonal() * stiffness)
        object.__setattr__(incumbent, "metric", metric)
        object.__setattr__(incumbent, "point", incumbent.point + shift)
        monkeypatch.setattr(choice, "after_search", after_search)
        return after_search(run, incumbent, *arguments)

    monkeypatch.setattr(choice, "after_search", spoiled)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slack_limits", [0, 1])
def test_the_values_interval_holds_after_a_long_newton_step(monkeypatch, slack_limits, seed):
    v = cp.Variable()
    cost = isopt.mean(cp.square(v - isopt.Random(stats.norm())))
    problem = isopt.Problem(cp.Minimize(cost), [cp.exp(v) + cp.square(v) <= 50] * slack_limits)
    spoil_the_search(monkeypatch, 0.3, 30)
    first = problem.solve(samples=400_000, seed=seed, callback=lambda result: result.gap < np.inf)
    low, high = first.interval(level=SURE)
    assert low < 1 < high < low + 1


@pytest.mark.parametrize("seed", range(4))
def test_a_wall_that_only_the_probes_reach_does_not_place_the_answer(monkeypatch, seed):
    case = newsvendor(np.array([10, 35, 0.03, 14, 800]), np.array([1e-2, 0.1, 1e-4, 1e-3, 0.06]))
    spoil_the_search(monkeypatch, np.array([0, 0, 0.06, 0, 0]), np.array([1, 1, 300, 1, 1]))
    trial = attempt(case, seed)
    assert not (trial.optimal and trial.wrong), trial


@pytest.mark.parametrize("number", [12, 15])
def test_one_heavy_draw_does_not_stand_for_a_coordinates_curvature(number):
    rng = np.random.default_rng(number)
    size = rng.choice([2, 5, 12, 25])
    case = newsvendor(10 ** rng.uniform(-2, 3, size), 10 ** -rng.uniform(0.5, 4, size))
    trial = attempt(case, number // 2)
    assert not (trial.optimal and trial.wrong), trial
