"""Probabilities and quantiles of discrete laws, against counts and SciPy's own."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

RETURNS = 0.01 * np.random.default_rng(1).standard_t(4, (200, 4)) * [1, 2, 3, 4] + [0, 0, 0, 0.01]


def solve(objective, constraints, samples=60_000):
    result = isopt.Problem(cp.Minimize(objective), constraints).solve(samples=samples, seed=0)
    assert result.status == "optimal"
    assert result.gap == np.inf
    return result


def test_a_limit_on_a_table_holds_and_beats_its_cvar():
    x, w = isopt.Random(isopt.Empirical(RETURNS)), cp.Variable(4, nonneg=True)
    rules = [cp.sum(w) == 1, cp.cvar(-RETURNS @ w, 0.95) <= 0.04]
    cautious = cp.Problem(cp.Minimize(-RETURNS.mean(axis=0) @ w), rules).solve()
    ruin = isopt.probability(-x @ w >= 0.04)
    result = solve(-isopt.mean(x @ w), [rules[0], ruin <= 0.05])
    failures = np.count_nonzero(-RETURNS @ w.value >= 0.04)
    assert failures <= 10
    assert result[ruin] == pytest.approx(failures / 200)
    assert result.value < cautious


def test_the_least_value_at_risk_is_a_row_of_the_table():
    x, w = isopt.Random(isopt.Empirical(RETURNS)), cp.Variable(4, nonneg=True)
    result = solve(isopt.quantile(-x @ w, 0.95), [cp.sum(w) == 1])
    others = np.random.default_rng(0).dirichlet(np.ones(4), 100)
    assert result.value == pytest.approx(np.sort(-RETURNS @ w.value)[189], abs=1e-12)
    assert result.value < np.sort(-others @ RETURNS.T)[:, 189].min()


def test_a_service_level_for_each_product():
    law, q = stats.poisson([5, 20, 8, 30, 12]), cp.Variable(5)
    demand = isopt.Random(law)
    solve(cp.sum(q), [isopt.probability(demand[k] <= q[k]) >= 1 - 1e-4 for k in range(5)], 150_000)
    np.testing.assert_array_equal(q.value, law.isf(1e-4))


def test_a_joint_service_level_of_too_many_states_to_list():
    law, q = stats.poisson([5, 20, 8, 30]), cp.Variable(4)
    solve(cp.sum(q), [isopt.probability(isopt.Random(law) <= q) >= 0.95], 400_000)
    assert law.cdf(q.value).prod() >= 0.948
    assert q.value.sum() <= law.isf(0.05 / 4).sum() + 4
