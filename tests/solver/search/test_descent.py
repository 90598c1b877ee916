"""The search, in any units and toward no minimum at all."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from tests.solver.small import assert_covers, doubted, quantile


@pytest.mark.parametrize("seed", range(8))
def test_the_answer_does_not_depend_on_the_units(seed):
    rng = np.random.default_rng(seed)
    scale, tail = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-9, -2)
    law = stats.norm(scale * rng.uniform(-1e4, 1e4), scale)
    problem, t = quantile(law, tail)
    result = problem.solve(samples=100_000, seed=seed)
    assert_covers(result, t / scale, law.isf(tail) / scale, 0.01)


def test_coordinates_of_very_different_sizes():
    sizes = np.geomspace(1e-6, 1e7, 8)
    v = cp.Variable(8)
    cost = isopt.Expectation(lambda v, x: (v - x) / sizes, v, stats.expon(scale=sizes))
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=150_000, seed=0)
    assert_covers(result, cp.multiply(v, 1 / sizes), 1, 0.02)


def test_an_objective_that_no_plain_draw_feels():
    w, spreads = cp.Variable(3, nonneg=True), np.array([1, 2, 3.0])
    excess = isopt.mean(cp.pos(isopt.Random(stats.norm(0, spreads)) @ w - 6))
    result = isopt.Problem(cp.Minimize(excess), [cp.sum(w) == 1]).solve(samples=200_000, seed=0)
    assert_covers(result, w, spreads**-2 / np.sum(spreads**-2), 0.01)


@pytest.mark.parametrize("way", ["linear", "too little penalty", "arbitrage", "oblique"])
def test_an_unbounded_problem_says_so(way):
    v, normal = cp.Variable(2), stats.norm([0, 0])
    objective = {
        "linear": lambda: isopt.Expectation(lambda v, x: x + 1, v, normal),
        "too little penalty": lambda: (
            cp.sum(v) + isopt.Expectation(lambda v, x: (x > v) / -2, v, normal)
        ),
        "arbitrage": lambda: isopt.cvar(-isopt.Random(stats.norm([0.5, 0], 0.1)) @ v, 0.95),
        "oblique": lambda: (
            isopt.Expectation(lambda v, x: np.outer(v[0] - v[1] - x, [1, -1]), v, stats.norm())
            - v[0] / 10
        ),
    }[way]()
    problem = isopt.Problem(cp.Minimize(objective))
    assert doubted(problem, "unbounded", samples=200_000).status == "unbounded"


def test_a_frontier_from_the_last_answer_takes_fewer_samples():
    spreads, w, floor = np.linspace(1, 2, 8), cp.Variable(8, nonneg=True), cp.Parameter()
    risk = isopt.cvar(isopt.Random(stats.norm(0, spreads)) @ w, 0.999)
    problem = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1, spreads @ w >= floor])

    def sweep(warm):
        spent, start = [], None
        for seed, floor.value in enumerate(np.linspace(1.4, 1.5, 5)):
            result = problem.solve(tol=1e-3, start=start, seed=seed)
            assert result.status == "optimal"
            spent.append(result.samples)
            start = {w: result[w], risk.threshold: result[risk.threshold]} if warm else None
        return sum(spent[1:])

    assert sweep(True) < 0.8 * sweep(False)


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_hold_nothing_back_do_not_hide_an_unbounded_problem(seed):
    t = cp.Variable()
    cost = t + isopt.mean(cp.pos(isopt.Random(stats.norm()) - t)) / 2
    with pytest.warns(isopt.AccuracyWarning, match="unbounded"):
        result = isopt.Problem(cp.Minimize(cost)).solve(samples=20_000, seed=seed)
    assert result.status == "unbounded"


def test_many_rare_shortages_settle_on_a_small_budget():
    law, q = stats.norm(10 * np.arange(1, 21), np.arange(1, 21)), cp.Variable(20)
    shortage = isopt.Expectation(lambda q, x: -100.0 * (x > q), q, law)
    result = isopt.Problem(cp.Minimize(cp.sum(q) + shortage)).solve(samples=120_000, seed=0)
    assert_covers(result, q, law.isf(0.01), law.std() / 2)


@pytest.mark.parametrize("start", [20, 300])
def test_a_family_that_starts_far_beyond_the_tail_comes_back(start):
    tilt = isopt.ExponentialTilt(stats.norm())
    problem, t = quantile(tilt, 1e-4)
    result = problem.solve(samples=100_000, seed=0, start={tilt.mu: start})
    assert_covers(result, t, stats.norm.isf(1e-4), 0.01)
