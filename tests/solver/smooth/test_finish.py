"""The smooth finish, where the search has left it a poor start."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from tests.solver.small import assert_covers, mean_of, quantile


def test_a_hessian_of_full_rank_and_bad_condition():
    rng = np.random.default_rng(0)
    turn, truth = stats.ortho_group.rvs(12, random_state=rng), rng.normal(size=12)
    hessian = turn * np.geomspace(1, 1e-5, 12) @ turn.T
    v = cp.Variable(12)
    cost = isopt.Expectation(lambda v, x: (v - x) @ hessian, v, stats.expon(truth - 1))
    assert_covers(isopt.Problem(cp.Minimize(cost)).solve(samples=200_000, seed=0), v, truth, 0.1)


def test_a_step_that_the_next_batch_contradicts_is_taken_back(monkeypatch):
    from isopt._solver.smooth import epoch

    begin, retreats = epoch.Epoch.begin, []

    def softened(run, belief, *arguments):
        """Leave the first epoch a metric that is far too soft."""
        if not retreats:
            object.__setattr__(belief, "metric", belief.metric.scaled(1 / 300))
            object.__setattr__(belief, "point", belief.point + 0.5)
        retreats.append(belief.metric.full_diagonal()[0])
        return begin(run, belief, *arguments)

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
