"""Whole models from fields that no tutorial covers, each beside an answer found another way."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import optimize, stats

import isopt


def test_a_cattle_feed_that_very_likely_has_enough_protein():
    """Van de Panne and Popp (1963)."""
    price, fat = np.array([24.55, 26.75, 39, 40.5]), np.array([2.3, 5.6, 11.1, 1.3])
    usual, spread = np.array([12, 11.9, 41.8, 52.1]), np.sqrt([0.28, 0.19, 20.5, 0.62])
    mix = cp.Variable(4, nonneg=True)
    rules, cost = [cp.sum(mix) == 1, fat @ mix >= 5], cp.Minimize(price @ mix)
    margin = stats.norm.ppf(0.95) * cp.norm(cp.multiply(spread, mix))
    best = cp.Problem(cost, [*rules, usual @ mix - margin >= 21]).solve()

    enough = isopt.probability(isopt.Random(stats.norm(usual, spread)) @ mix >= 21) >= 0.95
    result = isopt.Problem(cost, [*rules, enough]).solve(samples=100_000, seed=0)
    assert best == pytest.approx(29.89, abs=0.01)
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-4)


def test_a_reservoir_that_stays_between_its_marks_all_season():
    usual, spread, price = np.array([30.0, 20.0]), np.array([4.0, 6.0]), np.array([3.0, 2.0])
    low, high, start, sure = 10, 80, 40, 0.999
    release, inflow = cp.Variable(2, nonneg=True), isopt.Random(stats.norm(usual, spread))
    level = start + cp.cumsum(inflow - release)
    within = isopt.probability([level >= low, level <= high]) >= sure
    result = isopt.Problem(cp.Maximize(price @ release), [within]).solve(samples=200_000, seed=0)

    def chance(release):
        first, second = start + np.cumsum(usual - release)
        step = np.linspace(low, high, 2001)
        ends = stats.norm.cdf([[low], [high]], second + step - first, spread[1])
        return np.trapezoid(stats.norm.pdf(step, first, spread[0]) * (ends[1] - ends[0]), step)

    def most(first):
        middle = start + usual.sum() - first - (low + high) / 2
        return np.array([first, optimize.brentq(lambda r: chance([first, r]) - sure, middle, 99)])

    best = most(optimize.minimize_scalar(lambda r: -price @ most(r), bounds=(30, 47.5)).x)
    assert result.status == "optimal" and result.value == pytest.approx(price @ best, rel=5e-4)
    assert release.value == pytest.approx(best, abs=0.2)


def test_relief_stocks_with_a_limit_on_the_cost_of_the_worst_disasters():
    needs = np.random.default_rng(0).gamma(1.5, 20, (400, 3))
    haul, holding = np.array([[1.0, 3, 6], [5, 2, 1]]), np.array([4.0, 5.0])
    stock = cp.Variable(2, nonneg=True)

    def dispatch(need):
        sent, unmet = cp.Variable((2, 3), nonneg=True), cp.Variable(3, nonneg=True)
        rules = [cp.sum(sent, axis=1) <= stock, cp.sum(sent, axis=0) + unmet >= need]
        return cp.sum(cp.multiply(haul, sent)) + 20 * cp.sum(unmet), rules, [sent, unmet]

    cost, rules, own = dispatch(isopt.Random(isopt.Empirical(needs)))
    later = partial_optimize(cp.Problem(cp.Minimize(cost), rules), own)
    limit = isopt.cvar(later, 0.95) <= 700
    result = isopt.Problem(cp.Minimize(holding @ stock + isopt.mean(later)), [limit]).solve(seed=0)

    near, far, unmet = (cp.Variable(needs.shape, nonneg=True) for _ in range(3))
    costs = near @ haul[0] + far @ haul[1] + 20 * cp.sum(unmet, axis=1)
    cap = cp.cvar(costs, 0.95) <= 700
    rules = [cp.sum(sent, axis=1) <= stock[k] for k, sent in enumerate([near, far])]
    whole = cp.Problem(
        cp.Minimize(holding @ stock + cp.mean(costs)), [*rules, near + far + unmet >= needs, cap]
    )
    assert result.status == "optimal"
    assert result.value == pytest.approx(whole.solve(cp.SCIPY), rel=1e-6)
    assert limit.dual_value == pytest.approx(cap.dual_value, rel=1e-4) and cap.dual_value > 0
