"""The exact finish on tables, against CVXPY's solve of the same problem."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._solver.polyhedral import finite


@pytest.fixture
def solve(monkeypatch):
    """Solves, and checks that the finish did or did not give the answer."""

    def solve(objective, constraints=(), finishes=True, samples=10**6, seed=0):
        seen, finish = SimpleNamespace(applies=False, answer=None, spent=0), finite.finish

        def watched(run, *arguments):
            before, seen.applies = run.evaluator.rows, True
            seen.answer = finish(run, *arguments)
            seen.spent = run.evaluator.rows - before
            return seen.answer

        problem = isopt.Problem(objective, list(constraints))
        with monkeypatch.context() as patch, warnings.catch_warnings():
            patch.setattr(finite, "finish", watched)
            if not finishes:
                warnings.simplefilter("ignore", isopt.AccuracyWarning)
            result = problem.solve(samples=samples, seed=seed)
        assert (seen.answer is not None) == finishes
        return result if finishes else seen

    return solve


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
    tol = 1e-12 if problem.is_qp() else 1e-10
    value = problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return value, w.value.copy(), [np.array(c.dual_value) for c in constraints]


def check(result, truth, w, constraints, width=1e-6):
    value, point, duals = truth
    low, high = result.interval(w)
    assert result.status == "optimal"
    assert np.all((low - 1e-7 <= point) & (point <= high + 1e-7))
    assert np.max(high - low) < width
    if result.value is not None:
        assert abs(result.value - value) <= result.gap + 1e-10 * max(abs(value), 1)
        assert result.gap < 1e-6 * abs(value)
    for constraint, dual in zip(constraints, duals, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=width * np.max(abs(duals[0])))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("rows", "assets", "level"), [(810, 12, 0.95), (2010, 30, 0.99)])
def test_minimum_cvar(solve, rows, assets, level, seed):
    data, w = returns(rows, assets, seed), cp.Variable(assets)
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, level)), constraints, w)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, level)
    check(solve(cp.Minimize(risk), constraints, seed=seed), truth, w, constraints)


@pytest.mark.parametrize("source", [lambda law: law, isopt.ExponentialTilt])
def test_uneven_weights(solve, source):
    data, w = returns(1000, 5), cp.Variable(5)
    chances = np.append(np.full(10, 0.099), np.full(990, 0.01 / 990))
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95, chances)), constraints, w)
    risk = isopt.cvar(-isopt.Random(source(isopt.Empirical(data, chances))) @ w, 0.95)
    check(solve(cp.Minimize(risk), constraints), truth, w, constraints)


def test_maximised_mean_less_cvar_with_a_norm_constraint(solve):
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
        (20, lambda w: 0.1 * cp.sum_squares(w)),
        (8, lambda w: cp.sum_squares(returns(30, 8, 5) @ w)),
        (4, lambda w: -0.01 * cp.sum(cp.entr(w))),
    ],
)
def test_a_curved_exact_part(solve, assets, penalty):
    data, w = returns(510, assets), cp.Variable(assets)
    constraints = [cp.sum(w) == 1, w >= 0]
    truth = exactly(cp.Minimize(cvar(-data @ w, 0.95) + penalty(w)), constraints, w)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, 0.95)
    check(solve(cp.Minimize(risk + penalty(w)), constraints), truth, w, constraints, 2e-3)


@pytest.mark.parametrize("valued", [True, False])
def test_newsvendor(solve, valued):
    demand = np.random.default_rng(0).gamma(4, [1, 10, 100, 1000], (403, 4))
    prices, q = np.array([5.0, 7, 9, 11]), cp.Variable(4)
    constraints = [cp.sum(q) <= 6000, q >= 0]
    short = cp.sum(cp.pos(demand - np.ones((403, 1)) @ q[None]) @ prices) / 403
    truth = exactly(cp.Minimize(cp.sum(q) + short), constraints, q)
    value = (lambda q, x: np.maximum(x - q, 0) @ prices) if valued else None
    term = isopt.Expectation(lambda q, x: (x > q) * -prices, q, isopt.Empirical(demand), value)
    result = solve(cp.Minimize(cp.sum(q) + term), constraints)
    check(result, truth, q, constraints, 1e-3)


def test_no_value_oracle_and_feasible_points_only(solve):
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


def test_the_interval_covers_every_threshold_between_two_scenarios(solve):
    data, t = np.random.default_rng(0).normal(size=200), cp.Variable()
    objective = t + isopt.mean(cp.pos(isopt.Random(isopt.Empirical(data)) - t)) / 0.05
    result, (first, last) = solve(cp.Minimize(objective)), np.sort(data)[189:191]
    low, high = result.interval(t)
    assert low <= first + 1e-9
    assert last - 1e-9 <= high <= low + 2.001 * (last - first)
    np.testing.assert_allclose(result.interval(objective), np.sort(data)[190:].mean(), atol=1e-7)


def test_twin_assets_may_share_in_any_way(solve):
    data, w = returns(310, 3)[:, [0, 1, 2, 2]], cp.Variable(4, nonneg=True)
    risk = isopt.cvar(-isopt.Random(isopt.Empirical(data)) @ w, 0.95)
    result = solve(cp.Minimize(risk), [cp.sum(w) == 1])
    (low, high), both = result.interval(w), result[w][2:].sum()
    assert np.all(low[2:] < 1e-7)
    assert np.all(high[2:] > both - 1e-7)
    assert np.max((high - low)[:2]) < 1e-6


def test_optimal_points_with_no_end_and_two_tables(solve):
    v, u = cp.Variable(2), cp.Variable()
    x, y = (isopt.Random(isopt.Empirical(np.arange(n) ** 2.0)) for n in (11, 101))
    result = solve(cp.Minimize(isopt.mean(cp.abs(cp.sum(v) - x)) + isopt.mean(cp.abs(u - y))))
    np.testing.assert_allclose(result.interval(cp.sum(v)), 25, atol=1e-5)
    np.testing.assert_allclose(result.interval(u), 2500, atol=1e-3)
    assert result.interval(v[0]) == (-np.inf, np.inf)


def test_a_smooth_loss_is_given_up_at_once(solve):
    w, x = cp.Variable(5), isopt.Random(isopt.Empirical(returns(1000, 5)))
    objective = cp.Minimize(isopt.mean(cp.square(cp.pos(-x @ w))))
    assert 0 < solve(objective, [cp.sum(w) == 1], finishes=False).spent <= 3000


def test_oracles_that_disagree_prove_nothing(solve):
    t, law = cp.Variable(), isopt.Empirical(np.random.default_rng(0).normal(size=510))
    term = isopt.Expectation(lambda t, x: (x > t) * -20.0, t, law, lambda t, x: abs(x - t))
    assert solve(cp.Minimize(t + term), finishes=False).applies


@pytest.mark.parametrize("law", [stats.norm(), isopt.Empirical(np.linspace(0, 1, 50_000))])
def test_it_needs_a_table_that_the_budget_can_read(solve, law):
    t = cp.Variable()
    objective = cp.Minimize(isopt.mean(cp.abs(isopt.Random(law) - t)))
    assert not solve(objective, finishes=False, samples=100_000).applies
