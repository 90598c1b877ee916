"""The default method on problems that strain one of its parts each, against exact answers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from tests.solver.small import assert_covers, mean_of, quantile


def test_independent_streams_of_different_rarity():
    t, s = cp.Variable(), cp.Variable()
    rare = isopt.Expectation(lambda t, x: (x > t) / -1e-6, t, stats.norm())
    common = isopt.Expectation(lambda s, x: (x > s) / -1e-2, s, stats.expon(scale=1e4))
    result = isopt.Problem(cp.Minimize(t + s + rare + common)).solve(samples=200_000, seed=0)
    assert_covers(result, t, stats.norm.isf(1e-6), 0.02)
    assert_covers(result, s, 1e4 * np.log(100), 200)


@pytest.mark.parametrize("form", ["penalty", "ball"])
def test_lifted_atoms_give_the_soft_threshold(form):
    means = np.array([2, -1, 0.2, 0, -0.3, 1])
    forms = {
        "penalty": {"exact": lambda v: cp.norm1(v) / 2},
        "ball": {"constraints": lambda v: [cp.norm1(v) <= 2.5, cp.sum_largest(v, 2) <= 10]},
    }
    problem, v = mean_of(stats.expon(means - 1), **forms[form])
    truth = np.sign(means) * np.maximum(np.abs(means) - 0.5, 0)
    assert_covers(problem.solve(samples=60_000, seed=0), v, truth, 0.01)


def test_a_smooth_exact_part_near_its_domains_edge():
    costs, v = np.array([1, 2, 3, 8.0]), cp.Variable(4)
    cost = isopt.Expectation(lambda v, x: x, v, stats.expon(costs), curvature="affine")
    problem = isopt.Problem(cp.Minimize(cost - cp.sum(cp.entr(v))), [v >= 0, cp.sum(v) == 1])
    truth = np.exp(-costs) / np.exp(-costs).sum()
    assert_covers(problem.solve(samples=100_000, seed=0), v, truth, 0.01)


def test_a_row_with_neither_slack_nor_multiplier_is_undecided():
    rule = {}
    problem, v = mean_of(stats.expon([-1, 0, -2]), lambda v: [rule.setdefault(0, v >= 0)])
    result = problem.solve(samples=50_000, seed=0)
    assert list(result.report(rule[0]).state) == ["undecided", "inactive", "active"]
    assert result.interval(v)[1][0] > 0
    assert_covers(result, v, [0, 1, 0], 0.01)


def test_redundant_rows_share_one_multiplier():
    v = cp.Variable(2)
    rules = [v[0] <= 1, 2 * v[0] <= 2, v[0] + 0 * v[1] <= 1]
    cost = isopt.Expectation(lambda v, x: v - x, v, stats.expon([2, 0]))
    result = isopt.Problem(cp.Minimize(cost), rules).solve(samples=50_000, seed=0)
    assert all(result.active(rule) for rule in rules)
    assert np.dot([1, 2, 1], [rule.dual_value for rule in rules]) == pytest.approx(2, abs=0.01)
    assert_covers(result, v, [1, 1], 0.01)


def test_a_flat_direction_has_no_false_precision():
    v = cp.Variable(2)
    cost = isopt.Expectation(lambda v, x: np.outer(v.sum() - x, [1, 1]), v, stats.expon())
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0)
    assert result.interval(v[0] - v[1]) == (-np.inf, np.inf)
    assert_covers(result, cp.sum(v), 1, 0.01)


def test_a_tie_between_vertices_leaves_the_whole_edge_open():
    v = cp.Variable(3, nonneg=True)
    cost = isopt.Expectation(lambda v, x: x, v, stats.expon([0, 0, 1]), curvature="affine")
    result = isopt.Problem(cp.Minimize(cost), [cp.sum(v) == 1]).solve(samples=50_000, seed=0)
    np.testing.assert_allclose(result.interval(v), [[0, 0, 0], [1, 1, 0]], atol=1e-9)


def test_kinks_in_several_coordinates_of_a_gradient_oracle():
    law, q = stats.poisson([3, 10, 40, 200]), cp.Variable(4, nonneg=True)
    shortage = isopt.Expectation(lambda q, x: -50.0 * (x > q), q, law)
    result = isopt.Problem(cp.Minimize(cp.sum(q) + shortage)).solve(samples=300_000, seed=0)
    assert_covers(result, q, law.isf(0.02), 8)
    assert np.abs(result[q] - law.isf(0.02)).max() < 1.01


def test_a_stretch_that_is_all_but_level_ends_at_its_lower_atom():
    """The slope is 1e-5 from the optimum to the next atom, which no sample could tell from 0."""
    law, q = stats.poisson([10, 40]), cp.Variable(2)
    optimum = np.array([17, 53])
    tails = law.sf(optimum) * (1 + 1e-5)
    cost = cp.sum(q) + isopt.Expectation(lambda q, x: (x > q) / -tails, q, law)
    assert_covers(isopt.Problem(cp.Minimize(cost)).solve(seed=0), q, optimum, 1)
    np.testing.assert_array_equal(q.value, optimum)


@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_expectation_is_not_optimal(seed):
    cost = isopt.mean(cp.square(isopt.Random(stats.cauchy()) - cp.Variable()))
    with pytest.raises((isopt.OracleError, isopt.AccuracyWarning), match="infinite|not reach"):
        isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_tail_that_the_sampler_hardly_meets_is_not_optimal(seed):
    tilt = isopt.ExponentialTilt(stats.norm())
    problem, _ = quantile(tilt, 1e-4, constraints=lambda t: [tilt.mu == 0])
    with pytest.warns(isopt.AccuracyWarning):
        assert problem.solve(samples=100_000, seed=seed).status == "optimal_inaccurate"


@pytest.mark.parametrize("samples", [1, 7, 40, 333, 1000, 2500, 7001, 30_000])
def test_no_oracle_is_asked_for_more_than_the_budget_or_outside_the_set(samples):
    rows, w = {"grad": 0, "value": 0}, cp.Variable(3)

    def counted(name, oracle):
        def call(w, x):
            rows[name] += len(x)
            assert w.min() >= 0 and abs(w.sum() - 1) < 1e-12
            return oracle(w, x)

        return call

    cost = isopt.Expectation(
        counted("grad", lambda w, x: np.exp(x @ w)[:, None] * x),
        w,
        stats.norm(0, [1, 2, 3]),
        counted("value", lambda w, x: np.exp(x @ w)),
    )
    problem = isopt.Problem(cp.Minimize(cost), [w >= 0, cp.sum(w) == 1])
    with warnings.catch_warnings(action="ignore", category=isopt.AccuracyWarning):
        result = problem.solve(samples=samples, seed=0)
    assert rows["value"] <= rows["grad"] == result.samples <= samples
