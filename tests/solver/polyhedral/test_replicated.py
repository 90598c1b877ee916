"""Optima on kinks of laws that must be sampled, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

SURE = 0.9999


def solve(objective, constraints=(), samples=100_000, **options):
    problem = isopt.Problem(cp.Minimize(objective), list(constraints))
    result = problem.solve(samples=samples, seed=0, **options)
    assert result.status == "optimal"
    return result


def mixed_demands():
    """Two whole-number demands and a continuous one, with the best stock of each."""
    laws, prices = [stats.poisson([3, 10]), stats.gamma(3, scale=4)], np.array([5.0, 8, 6])
    q = cp.Variable(3)
    cost = cp.sum(q) + isopt.mean(prices @ cp.pos(isopt.Random(laws) - q))
    return cost, q, np.append(laws[0].isf(1 / prices[:2]), laws[1].isf(1 / prices[2]))


def test_all_in_the_safe_asset():
    x = isopt.Random(stats.multivariate_t([0.01, 0.02], [[0.01, 0.002], [0.002, 0.04]], df=4))
    w = cp.Variable(3, nonneg=True)
    result = solve(isopt.cvar(-x @ w[:2] - 0.002 * w[2], 0.99), [cp.sum(w) == 1])
    assert w.value.tolist() == [0, 0, 1]
    assert result.value == pytest.approx(-0.002, abs=1e-12)


def test_fewer_rows_than_assets():
    rows = 0.01 * np.random.RandomState(1).standard_t(4, (3, 4)) * [1, 2, 3, 4] + 0.0005
    mean, w = rows.mean(axis=0), cp.Variable(4, nonneg=True)
    spread = cp.norm((rows - mean) @ w) / np.sqrt(2)
    risk = stats.norm.pdf(stats.norm.isf(0.01)) / 0.01 * spread - mean @ w
    least = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    w.value = None
    x = isopt.Random(stats.multivariate_normal(mean, np.cov(rows.T), allow_singular=True))
    result = solve(isopt.cvar(-x @ w, 0.99), [cp.sum(w) == 1])
    assert risk.value == pytest.approx(least, abs=1e-8)
    assert result.gap < 1e-8


def test_kinked_in_some_directions_and_smooth_in_others():
    cost, q, best = mixed_demands()
    low, high = solve(cost).interval(q, SURE)
    np.testing.assert_array_equal(q.value[:2], best[:2])
    assert low[2] <= best[2] <= high[2] < low[2] + 0.5


def test_a_tolerance_ends_the_rounds():
    result = solve(mixed_demands()[0], samples=None, tol=1e-3)
    assert result.gap < 1e-3
    assert result.samples < 10**6


def test_a_checkpoint_resumes_to_the_same_answer(tmp_path):
    cost, q, _ = mixed_demands()
    whole, problem = solve(cost), isopt.Problem(cp.Minimize(cost))
    options = {"samples": 100_000, "seed": 0, "checkpoint": tmp_path / "run.npz"}
    q.value = None
    assert (
        problem.solve(callback=lambda so_far: so_far.samples > 40_000, **options).samples < 90_000
    )
    q.value = None
    np.testing.assert_array_equal(problem.solve(**options)[q], whole[q])


def test_the_interval_spans_a_level_stretch():
    law = stats.rv_histogram(([900, 90, 0, 0, 0, 0, 0, 5, 5], np.arange(10.0)))()
    t = cp.Variable()
    result = solve(t + isopt.mean(cp.pos(isopt.Random(law) - t)) / 0.01, samples=300_000)
    low, high = result.interval(t)
    assert 1.9 < t.value < 7.1
    assert low < 2.01
    assert high > 6.99


def test_a_norm_that_ends_at_zero():
    w = cp.Variable(4)
    fit = isopt.mean(cp.sum_squares(w - isopt.Random(stats.norm([0.1, 0.2, 0.1, 1]))))
    low, high = solve(fit + 2 * cp.norm(w[:3])).interval(w[3], SURE)
    np.testing.assert_allclose(w.value[:3], 0, atol=1e-8)
    assert low <= 1 <= high < low + 0.1


def test_a_limit_beside_whole_number_demands():
    """The continuous demand's shortage is limited, which prices it as the objective did."""
    whole, smooth, q = stats.poisson([3, 10]), stats.expon(scale=4), cp.Variable(3)
    shortage = isopt.mean(np.array([5.0, 8]) @ cp.pos(isopt.Random(whole) - q[:2]))
    limit = isopt.mean(cp.pos(isopt.Random(smooth) - q[2])) <= 0.5
    result = solve(cp.sum(q) + shortage, [limit], samples=200_000)
    report = result.report(limit)
    np.testing.assert_array_equal(q.value[:2], whole.isf([1 / 5, 1 / 8]))
    assert abs(4 * np.exp(-q.value[2] / 4) - 0.5) < 6 * report.slack_error < 0.05
    assert report.dual == pytest.approx(8, rel=0.05)
