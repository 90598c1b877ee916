"""Laws that can be listed, against CVXPY's solve of the same problem or a closed form."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import isopt


def solve(objective, constraints=(), samples=300_000, seed=0):
    return isopt.Problem(objective, list(constraints)).solve(samples=samples, seed=seed)


def rows_of(data):
    return isopt.Random(isopt.Empirical(data))


def returns(rows, assets, seed=1):
    rng = np.random.default_rng(seed)
    own = rng.standard_t(4, (rows, assets)) * rng.uniform(0.01, 0.03, assets)
    return own + 0.01 * rng.standard_normal((rows, 1)) + 0.002


def cvar(losses, level, chances=None):
    chances = np.full(losses.size, 1 / losses.size) if chances is None else chances
    t = cp.Variable()
    return t + chances @ cp.pos(losses - t) / (1 - level)


def exactly(objective, constraints, w):
    problem = cp.Problem(objective, constraints)
    tol = 1e-12 if problem.is_qp() else 1e-9
    value = problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return value, w.value.copy(), [np.array(c.dual_value) for c in constraints]


def check(result, truth, w, constraints, width=1e-4):
    value, point, duals = truth
    low, high = result.interval(w)
    assert result.status == "optimal"
    assert np.all((low - 1e-7 <= point) & (point <= high + 1e-7))
    assert np.max(high - low) < width
    np.testing.assert_allclose(w.value, point, atol=width / 100 + 1e-7)
    if result.value is not None:
        assert abs(result.value - value) <= result.gap + 1e-10 * max(abs(value), 10)
        assert result.gap < 1e-6 * abs(value)
    for constraint, dual in zip(constraints, duals, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=width * np.max(abs(duals[0])))


@pytest.mark.parametrize(("rows", "assets", "level"), [(810, 12, 0.95), (2010, 30, 0.99)])
def test_minimum_cvar(rows, assets, level):
    data, w = returns(rows, assets), cp.Variable(assets)
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, level)), constraints, w)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, level)
    check(solve(cp.Minimize(risk), constraints), truth, w, constraints)


@pytest.mark.parametrize("source", [lambda law: law, isopt.ExponentialTilt])
def test_uneven_weights(source):
    data, w = returns(1000, 5), cp.Variable(5)
    chances = np.append(np.full(10, 0.099), np.full(990, 0.01 / 990))
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95, chances)), constraints, w)
    risk = isopt.cvar(-isopt.Random(source(isopt.Empirical(data, chances))) @ w, 0.95)
    check(solve(cp.Minimize(risk), constraints), truth, w, constraints)


def test_maximised_mean_less_cvar_with_a_norm_constraint():
    data, w = returns(610, 8) + np.linspace(-0.01, 0.01, 8), cp.Variable(8)
    constraints = [cp.sum(w) == 1, cp.norm1(w) <= 1.3]
    truth = exactly(cp.Maximize(3 * data.mean(0) @ w - cvar(-data @ w, 0.95)), constraints, w)
    x = isopt.Random(isopt.Empirical(data))
    result = solve(cp.Maximize(3 * isopt.mean(x @ w) - isopt.cvar(-x @ w, 0.95)), constraints)
    assert truth[2][1] > 1e-4
    check(result, truth, w, constraints)


@pytest.mark.parametrize(
    ("assets", "penalty"),
    [
        (12, lambda w: 0.1 * cp.sum_squares(w)),
        (8, lambda w: cp.sum_squares(returns(30, 8, 5) @ w)),
        (4, lambda w: -0.01 * cp.sum(cp.entr(w))),
    ],
)
def test_a_curved_exact_part(assets, penalty):
    data, w = returns(510, assets), cp.Variable(assets)
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95) + penalty(w)), constraints, w)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, 0.95)
    check(solve(cp.Minimize(risk + penalty(w)), constraints), truth, w, constraints, 2e-3)


@pytest.mark.parametrize("valued", [True, False])
def test_newsvendor(valued):
    demand = np.random.default_rng(0).gamma(4, [1, 10, 100, 1000], (403, 4))
    prices, q = np.array([5.0, 7, 9, 11]), cp.Variable(4)
    constraints = [cp.sum(q) <= 6000, q >= 0]
    short = cp.sum(cp.pos(demand - np.ones((403, 1)) @ q[None]) @ prices) / 403
    truth = exactly(cp.Minimize(cp.sum(q) + short), constraints, q)
    value = (lambda q, x: np.maximum(x - q, 0) @ prices) if valued else None
    term = isopt.Expectation(lambda q, x: (x > q) * -prices, q, isopt.Empirical(demand), value)
    result = solve(cp.Minimize(cp.sum(q) + term), constraints)
    check(result, truth, q, constraints, 1e-3)


def test_no_value_oracle_and_feasible_points_only():
    data, w, t = returns(810, 12), cp.Variable(12), cp.Variable()

    def grad(w, t, x):
        assert w.min() >= 0
        assert abs(w.sum() - 1) < 1e-9
        slope = (-x @ w > t) / -0.05
        return slope[:, None] * x, slope

    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95)), constraints, w)
    term = isopt.Expectation(grad, [w, t], isopt.Empirical(data))
    result = solve(cp.Minimize(t + term), constraints)
    assert result.value is None
    check(result, truth, w, constraints)


def test_the_interval_covers_every_threshold_between_two_scenarios():
    data, t = np.random.default_rng(0).normal(size=200), cp.Variable()
    objective = t + isopt.mean(cp.pos(isopt.Random(isopt.Empirical(data)) - t)) / 0.05
    result, (first, last) = solve(cp.Minimize(objective)), np.sort(data)[189:191]
    low, high = result.interval(t)
    assert low <= first + 1e-9
    assert last - 1e-9 <= high <= low + 1.001 * (last - first)
    np.testing.assert_allclose(result.interval(objective), np.sort(data)[190:].mean(), atol=1e-7)


def test_twin_assets_may_share_in_any_way():
    data, w = returns(310, 3)[:, [0, 1, 2, 2]], cp.Variable(4, nonneg=True)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, 0.95)
    result = solve(cp.Minimize(risk), [cp.sum(w) == 1])
    (low, high), both = result.interval(w), result[w][2:].sum()
    assert np.all(low[2:] < 1e-7)
    assert np.all(high[2:] > both - 1e-7)
    assert np.max((high - low)[:2]) < 1e-4


def test_optimal_points_with_no_end_and_two_tables():
    v, u = cp.Variable(2), cp.Variable()
    x, y = (isopt.Random(isopt.Empirical(np.arange(n) ** 2.0)) for n in (11, 101))
    result = solve(cp.Minimize(isopt.mean(cp.abs(cp.sum(v) - x)) + isopt.mean(cp.abs(u - y))))
    np.testing.assert_allclose(result.interval(cp.sum(v)), 25, atol=1e-5)
    np.testing.assert_allclose(result.interval(u), 2500, atol=1e-3)
    assert result.interval(v[0]) == (-np.inf, np.inf)


def test_the_best_position_is_none():
    x, w = rows_of(returns(500, 4)), cp.Variable(4)
    objective = cp.Minimize(isopt.cvar(-x @ w, 0.95) - isopt.mean(x @ w))
    result = solve(objective, [cp.sum(w) == 0, cp.norm1(w) <= 2], samples=50_000)
    assert result.status == "optimal"
    assert w.value.tolist() == [0, 0, 0, 0]


def test_cvar_limits_have_the_duals_of_the_linear_program():
    data, w = returns(610, 6) + np.linspace(0, 0.01, 6), cp.Variable(6)
    rules = [cp.sum(w) == 1, w >= 0]
    stated = [cvar(-data @ w, 0.95) <= 0.03, cvar(-data @ w, 0.99) <= 0.5]
    truth = exactly(cp.Maximize(data.mean(0) @ w), stated + rules, w)
    x = rows_of(data)
    tight, slack = isopt.cvar(-x @ w, 0.95), isopt.cvar(-x @ w, 0.99)
    limits = [tight <= 0.03, slack <= 0.5]
    result = solve(cp.Maximize(isopt.mean(x @ w)), limits + rules)
    check(result, truth, w, limits + rules)
    assert [result.report(limit).state for limit in limits] == ["active", "inactive"]
    assert result.report(limits[0]).slack_error == 0
    assert result[slack] == pytest.approx(cp.cvar(-data @ w.value, 0.99).value, rel=1e-9)


def test_a_limit_that_no_decision_meets_ends_at_its_least_value():
    data, w = returns(410, 4), cp.Variable(4, nonneg=True)
    least = exactly(cp.Minimize(cvar(-data @ w, 0.95)), [cp.sum(w) == 1], w)[0]
    risk = isopt.cvar(-rows_of(data) @ w, 0.95)
    with pytest.warns(isopt.AccuracyWarning, match="cannot be met"):
        result = solve(cp.Maximize(w[0]), [cp.sum(w) == 1, risk <= least / 2])
    assert result.status == "infeasible"
    assert result[risk] == pytest.approx(least, rel=1e-6)


def test_an_exact_limit_beside_the_kinks():
    data, w = returns(410, 6), cp.Variable(6)
    constraints = [cp.sum(w) == 1, cp.norm(w - 1 / 6) <= 0.03]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95)), constraints, w)
    result = solve(cp.Minimize(isopt.cvar(-rows_of(data) @ w, 0.95)), constraints)
    check(result, truth, w, constraints, 2e-2)


@pytest.mark.parametrize(
    ("law", "tail", "valued"),
    [
        (stats.poisson(3.5), 1e-6, False),
        (stats.binom(200, 0.3), 1e-3, True),
        (stats.nbinom(3, 0.05), 1e-1, False),
    ],
)
def test_a_quantile_is_the_whole_number(law, tail, valued):
    t = cp.Variable()
    if valued:
        term = isopt.mean(cp.pos(isopt.Random(law) - t)) / tail
    else:
        term = isopt.Expectation(lambda t, x: (x > t) / -tail, t, law)
    assert solve(cp.Minimize(t + term), samples=100_000).status == "optimal"
    assert t.value == law.isf(tail)


def test_separable_demands_are_listed_one_by_one():
    law, prices = stats.poisson(np.linspace(1, 40, 12)), np.linspace(30, 3, 12)
    demand, q = isopt.Random(law), cp.Variable(12)
    result = solve(cp.Minimize(isopt.mean(cp.sum(q - demand) + prices @ cp.pos(demand - q))))
    assert result.status == "optimal"
    assert result.gap < 1e-9 * result.value
    np.testing.assert_array_equal(q.value, law.isf(1 / prices))


def test_a_regression_on_columns_in_their_own_units():
    rng = np.random.default_rng(0)
    columns = np.c_[np.ones(900), rng.lognormal(11, 0.5, 900), rng.integers(2012, 2024, 900)]
    targets = columns @ [40, 2e-5, -0.02] + rng.normal(size=900)
    row, beta = rows_of(np.c_[columns, targets]), cp.Variable(3)
    result = solve(cp.Minimize(isopt.mean(cp.square(row[:3] @ beta - row[3]))))
    assert result.status == "optimal"
    np.testing.assert_allclose(beta.value, np.linalg.lstsq(columns, targets)[0], rtol=1e-6)


def test_a_smooth_loss_with_a_domain_and_a_bound():
    data, w = returns(500, 4) + 0.003, cp.Variable(4)
    constraints = [w <= 8]
    truth = exactly(cp.Maximize(cp.sum(cp.log(1 + data @ w)) / 500), constraints, w)
    result = solve(cp.Maximize(isopt.mean(cp.log(1 + rows_of(data) @ w))), constraints)
    assert truth[2][0].max() > 1e-4
    assert result.status == "optimal"
    assert result.value == pytest.approx(truth[0], abs=1e-9)
    np.testing.assert_allclose(constraints[0].dual_value, truth[2][0], atol=1e-7)


def test_twin_columns_of_a_smooth_loss_have_no_false_precision():
    data, w = returns(300, 3)[:, [0, 1, 1, 2]], cp.Variable(3)
    row = rows_of(data)
    result = solve(cp.Minimize(isopt.mean(cp.square(row[:3] @ w - row[3]))))
    fitted = np.linalg.lstsq(data[:, :2], data[:, 3])[0]
    np.testing.assert_allclose(result.interval(w[0]), fitted[0], atol=1e-6)
    assert result.interval(w[1]) == (-np.inf, np.inf)


def test_oracles_that_disagree_prove_nothing():
    t, law = cp.Variable(), isopt.Empirical(np.random.default_rng(0).normal(size=510))
    term = isopt.Expectation(lambda t, x: (x > t) * -20.0, t, law, lambda t, x: abs(x - t))
    with warnings.catch_warnings(action="ignore", category=isopt.AccuracyWarning):
        result = solve(cp.Minimize(t + term), samples=50_000)
    assert result.status == "optimal_inaccurate"
    assert result.gap > 1e-8


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(2, 60), st.booleans())
def test_any_small_piecewise_linear_problem(seed, size, rows, whole):
    rng = np.random.default_rng(seed)
    data, units = 3 * rng.normal(size=(rows, size + 1)), 10.0 ** rng.integers(-3, 4, size)
    data, cost = data.round() if whole else data, rng.normal(size=size) / 4
    v = cp.Variable(size)
    misses = data[:, 1:] @ v - data[:, 0]
    exact = cost @ v + cp.sum(cp.maximum(misses, -2 * misses, 3 * misses - 4)) / rows
    least = exactly(cp.Minimize(exact), [cp.abs(v) <= 2], v)[0]
    row, u = rows_of(data), cp.Variable(size)
    miss = row[1:] @ cp.multiply(units, u) - row[0]
    objective = (cost * units) @ u + isopt.mean(cp.maximum(miss, -2 * miss, 3 * miss - 4))
    result = solve(cp.Minimize(objective), [cp.abs(u) <= 2 / units], 50_000, seed)
    low, high = result.interval(u)
    assert result.status == "optimal"
    assert result.value == pytest.approx(least, abs=1e-7)
    assert np.all((low * units - 1e-6 <= v.value) & (v.value <= high * units + 1e-6))
