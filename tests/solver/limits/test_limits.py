"""Limits on CVaRs, means and norms, beside CVXPY's solve of the same model in closed form."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

MEAN = np.array([0.03, 0.05, 0.07, 0.09, 0.04])
SPREAD = np.array([0.05, 0.1, 0.16, 0.25, 0.2])
COV = np.outer(SPREAD, SPREAD) * (0.25 + 0.75 * np.eye(5))
ROOT, LAW = np.linalg.cholesky(COV), stats.multivariate_normal(MEAN, COV)
SAMPLES = 150_000


def factor(level):
    """The CVaR of a standard normal variable."""
    return stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)


class Sampled:
    def __init__(self):
        self.x = isopt.Random(LAW)

    def risk(self, w, level):
        return isopt.cvar(-self.x @ w, level)

    def gain(self, w):
        return isopt.mean(self.x @ w)


class Closed:
    def risk(self, w, level):
        return factor(level) * cp.norm(ROOT.T @ w) - MEAN @ w

    def gain(self, w):
        return MEAN @ w


MODELS = {
    "a cap on risk": lambda m, w: (cp.Maximize(m.gain(w)), [m.risk(w, 0.999) <= 0.25]),
    "a far tail": lambda m, w: (cp.Maximize(MEAN @ w), [m.risk(w, 1 - 1e-8) <= 0.5]),
    "a target return": lambda m, w: (cp.Minimize(m.risk(w, 0.99)), [m.gain(w) >= 0.06]),
    "an exact return": lambda m, w: (cp.Minimize(m.risk(w, 0.99)), [m.gain(w) == 0.06]),
    "a slack limit": lambda m, w: (cp.Minimize(m.risk(w, 0.95)), [m.risk(w, 0.9999) <= 1]),
    "two tails": lambda m, w: (
        cp.Maximize(m.gain(w)),
        [m.risk(w, 0.9) <= 0.1, m.risk(w, 0.9999) <= 0.4],
    ),
    "terms on both sides": lambda m, w: (
        cp.Maximize(m.gain(w)),
        [2 * m.risk(w, 0.99) + cp.norm1(w - 0.2) / 10 <= 0.1 + 5 * m.gain(w)],
    ),
    "a quadratic form": lambda m, w: (
        cp.Minimize(m.risk(w, 0.99)),
        [cp.quad_form(w - 0.2, COV) <= 1e-3],
    ),
    "a cone": lambda m, w: (cp.Minimize(m.risk(w, 0.99)), [cp.norm(w - 0.2) <= 0.2]),
    "an entropy": lambda m, w: (cp.Minimize(m.risk(w, 0.99)), [cp.sum(cp.entr(w)) >= 1.4]),
    "a norm in the objective": lambda m, w: (
        cp.Minimize(m.risk(w, 0.99) + 0.1 * cp.norm(w - 0.2)),
        [],
    ),
    "a norm that ends at zero": lambda m, w: (
        cp.Minimize(m.risk(w, 0.99) + 2 * cp.norm(w - 0.2)),
        [],
    ),
}


def twin(model):
    w = cp.Variable(5, nonneg=True)
    objective, limits = model(Closed(), w)
    value = cp.Problem(objective, [*limits, cp.sum(w) == 1]).solve(solver=cp.CLARABEL)
    return value, w.value, [float(np.squeeze(limit.dual_value)) for limit in limits]


def stated(model):
    w = cp.Variable(5, nonneg=True, name="w")
    objective, limits = model(Sampled(), w)
    return isopt.Problem(objective, [*limits, cp.sum(w) == 1]), w, limits


@pytest.mark.parametrize("name", MODELS)
def test_the_answer_and_the_duals_are_those_of_the_cone_program(name):
    value, best, duals = twin(MODELS[name])
    problem, w, limits = stated(MODELS[name])
    result = problem.solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=2e-3)
    low, high = result.interval(w, 0.9999)
    assert np.all((low - 1e-4 <= best) & (best <= high + 1e-4)) and np.all(high - low < 0.1)
    for limit, dual in zip(limits, duals, strict=True):
        report = result.report(limit)
        assert report.state == ("active" if abs(dual) > 1e-6 else "inactive")
        assert limit.dual_value == pytest.approx(dual, rel=0.05, abs=1e-6)
        assert abs(report.dual - dual) <= 5 * report.dual_error + 1e-3 * abs(dual) + 1e-6


def test_a_slack_limit_reports_the_true_cvar_and_var():
    w, x = cp.Variable(5, nonneg=True), isopt.Random(LAW)
    risk = isopt.cvar(-x @ w, 0.9999)
    problem = isopt.Problem(cp.Minimize(isopt.cvar(-x @ w, 0.9)), [cp.sum(w) == 1, risk <= 1])
    result = problem.solve(samples=SAMPLES, seed=1)
    loss = stats.norm(-MEAN @ w.value, np.linalg.norm(ROOT.T @ w.value))
    assert result[risk] == pytest.approx(loss.mean() + factor(0.9999) * loss.std(), rel=5e-3)
    assert result[risk.threshold] == pytest.approx(loss.ppf(0.9999), rel=1e-2)


def test_a_cone_constraint_has_cvxpys_duals():
    def model(m, w):
        return cp.Minimize(m.risk(w, 0.99)), [cp.SOC(cp.Constant(0.2), w - 0.2)]

    v = cp.Variable(5, nonneg=True)
    objective, (cone,) = model(Closed(), v)
    cp.Problem(objective, [cone, cp.sum(v) == 1]).solve(solver=cp.CLARABEL)
    problem, w, (limit,) = stated(model)
    result = problem.solve(samples=SAMPLES, seed=0)
    assert result.report(limit).slack_error == 0
    assert np.linalg.norm(w.value - 0.2) == pytest.approx(0.2, rel=1e-8)
    for ours, theirs in zip(limit.dual_value, cone.dual_value, strict=True):
        assert np.ravel(ours) == pytest.approx(np.ravel(theirs), abs=3e-3)


def test_a_vector_of_cvars_is_limited_entry_by_entry():
    scales, stock = np.array([1.0, 30.0, 0.02]), cp.Variable(3)
    limit = isopt.cvar(isopt.Random(stats.expon(scale=scales)) - stock, 0.999) <= 0
    result = isopt.Problem(cp.Minimize((1 / scales) @ stock), [limit]).solve(
        samples=SAMPLES, seed=0
    )
    assert result.status == "optimal"
    assert stock.value == pytest.approx(scales * (1 + np.log(1000)), rel=5e-3)
    assert limit.dual_value == pytest.approx(1 / scales, rel=1e-2)


def test_limits_on_different_draws():
    a, b = cp.Variable(), cp.Variable()
    short = isopt.mean(cp.pos(isopt.Random(stats.expon()) - a)) <= 1e-5
    risk = isopt.cvar(isopt.Random(stats.norm(10, 2)) - b, 0.99) <= 1
    result = isopt.Problem(cp.Minimize(a + 3 * b), [short, risk]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert [a.value, b.value] == pytest.approx([np.log(1e5), 9 + 2 * factor(0.99)], rel=1e-3)
    assert [short.dual_value, risk.dual_value] == pytest.approx([1e5, 3], rel=0.02)


def test_an_expectation_with_both_oracles_may_be_limited():
    stock = cp.Variable(nonneg=True)
    short = isopt.Expectation(
        lambda s, x: -1.0 * (x > s), stock, stats.expon(), value=lambda s, x: np.maximum(x - s, 0)
    )
    result = isopt.Problem(cp.Minimize(stock), [short <= 1e-4]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert stock.value == pytest.approx(np.log(1e4), rel=1e-3)


def test_a_limit_out_of_reach_gives_the_least_value_and_the_nearest_decision():
    least, best, _ = twin(lambda m, w: (cp.Minimize(m.risk(w, 0.999)), []))
    problem, w, _ = stated(lambda m, w: (cp.Maximize(m.gain(w)), [m.risk(w, 0.999) <= 0.1]))
    with pytest.warns(isopt.AccuracyWarning, match="cannot be met") as caught:
        result = problem.solve(samples=SAMPLES, seed=0)
    assert result.status == "infeasible"
    shown = str(caught[0].message).split("can reach is ")[1].split(". ")[0]
    assert float(shown) == pytest.approx(least, rel=2e-3)
    assert w.value == pytest.approx(best, abs=0.01)


def test_exact_limits_that_conflict_are_an_error():
    problem, *_ = stated(lambda m, w: (cp.Minimize(m.risk(w, 0.9)), [cp.norm(w) <= 0.3]))
    with pytest.raises(isopt.ModelError, match="infeasible"):
        problem.solve(samples=SAMPLES, seed=0)


def test_confidence_tightens_a_limit_by_its_error():
    problem, w, (limit,) = stated(MODELS["a cap on risk"])
    report = problem.solve(samples=SAMPLES, seed=0, confidence=0.9999).report(limit)
    assert report.state == "active"
    assert 3.7 * report.slack_error < report.slack < 12 * report.slack_error
    assert Closed().risk(w, 0.999).value < 0.25


def test_a_parameter_moves_a_limit_and_a_warm_start_follows():
    cap = cp.Parameter(value=0.2)
    problem, w, _ = stated(lambda m, w: (cp.Maximize(m.gain(w)), [m.risk(w, 0.999) <= cap]))
    start = None
    for cap.value in (0.2, 0.22, 0.4, 2.0, 0.15):
        value = twin(lambda m, w: (cp.Maximize(m.gain(w)), [m.risk(w, 0.999) <= cap.value]))[0]
        result = problem.solve(tol=1e-4, seed=0, start=start)
        start = {w: w.value}
        assert result.status == "optimal" and result.gap <= 1e-4
        assert result.value == pytest.approx(value, abs=2e-4)


def test_an_executor_and_a_checkpoint_change_nothing(tmp_path):
    def solved(**keywords):
        problem, w, _ = stated(MODELS["a cap on risk"])
        problem.solve(samples=40_000, seed=3, **keywords)
        return w.value

    alone, path = solved(), tmp_path / "run.npz"
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(solved(executor=pool), alone)
    assert not np.array_equal(solved(checkpoint=path, callback=lambda r: r.samples > 5000), alone)
    assert np.array_equal(solved(checkpoint=path), alone)


def test_a_textbook_method_refuses_limits():
    problem, *_ = stated(MODELS["a cap on risk"])
    with pytest.raises(isopt.ModelError, match="limit"):
        problem.solve(method=isopt.DualAveraging(1.0, 1.0), samples=1000)


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_alone_may_set_the_scale(seed):
    w = cp.Variable(2)
    limit = isopt.cvar(-isopt.Random(stats.norm([1.5, 1.5])) @ w, 0.9999) <= 1
    result = isopt.Problem(cp.Maximize(cp.sum(w)), [limit]).solve(samples=SAMPLES, seed=seed)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1 / (factor(0.9999) / np.sqrt(2) - 1.5), rel=3e-3)


def test_a_limit_at_the_end_of_a_bounded_law():
    wall = cp.Variable()
    limit = isopt.cvar(isopt.Random(stats.uniform()) - wall, 0.9999) <= 0
    result = isopt.Problem(cp.Minimize(wall), [limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal" and 1 - wall.value == pytest.approx(5e-5, rel=0.01)


@pytest.mark.parametrize("listed", [False, True])
def test_a_fill_rate_for_each_product_beside_a_cost_on_the_same_draws(listed):
    scales, short = np.array([[1.0, 40.0], [0.3, 7.0]]), np.array([[1e-2, 1e-4], [1e-5, 1e-7]])
    flat, stock = scales.ravel(), cp.Variable((2, 2), nonneg=True)
    demand = isopt.Random([stats.expon(scale=s) for s in flat] if listed else stats.expon(0, flat))
    demand = cp.reshape(demand, (2, 2), order="C")
    limit = isopt.mean(cp.pos(demand - stock)) <= short * scales
    left = isopt.mean(cp.sum(cp.pos(stock - demand)))
    result = isopt.Problem(cp.Minimize(left), [limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    best, (low, high) = -scales * np.log(short), result.interval(stock, 0.9999)
    assert np.all((low < best) & (best < high) & (high - low < 0.02 * best))
    assert limit.dual_value == pytest.approx((1 - short) / short, rel=0.03)
    assert result.value == pytest.approx(np.sum(scales * (short - 1 - np.log(short))), rel=1e-3)


@pytest.mark.parametrize(("share", "status"), [(0.999, "infeasible"), (1.003, "optimal")])
def test_a_limit_at_the_edge_of_reach(share, status):
    cap = share * twin(lambda m, w: (cp.Minimize(m.risk(w, 0.999)), []))[0]
    problem, w, (limit,) = stated(lambda m, w: (cp.Maximize(m.gain(w)), [m.risk(w, 0.999) <= cap]))
    with warnings.catch_warnings(action="ignore", category=isopt.AccuracyWarning):
        result = problem.solve(samples=2 * SAMPLES, seed=0)
    report = result.report(limit)
    assert result.status == status
    assert abs(cap - Closed().risk(w, 0.999).value - report.slack) < 5 * report.slack_error


@pytest.mark.parametrize("seed", [4, 7, 10])
def test_a_limit_that_is_missed_by_about_one_batchs_noise_is_found_infeasible(seed):
    w, means, spreads = cp.Variable(3, nonneg=True), np.array([0.1, 0.2, 0.3]), np.arange(1, 4.0)
    risk = stats.norm.pdf(stats.norm.isf(1e-3)) / 1e-3 * cp.norm(cp.multiply(spreads, w))
    least = cp.Problem(cp.Minimize(risk - means @ w), [cp.sum(w) == 1]).solve()
    limit = isopt.cvar(-isopt.Random(stats.norm(means, spreads)) @ w, 0.999) <= 0.99 * least
    problem = isopt.Problem(cp.Maximize(means @ w), [cp.sum(w) == 1, limit])
    with pytest.warns(isopt.AccuracyWarning, match="cannot be met"):
        assert problem.solve(samples=150_000, seed=seed).status == "infeasible"
