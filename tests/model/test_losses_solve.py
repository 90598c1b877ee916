"""Losses in CVXPY syntax, solved, against CVXPY's exact solve over the same scenarios."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

SCENARIOS = 400
DATA = np.random.default_rng(0).normal([0.1, 0.2, 0.3], [0.5, 1.0, 1.5], (SCENARIOS, 3))
PRICE = np.array([4.0, 9.0, 6.0])

# Each objective in isopt's terms, and as CVXPY states it for all the scenarios at once.
OBJECTIVES = {
    "cvar": (lambda x, w: isopt.cvar(-x @ w, 0.9), lambda w: cp.cvar(-DATA @ w, 0.9)),
    "shortage": (
        lambda x, w: isopt.mean(PRICE @ cp.pos(x - w)),
        lambda w: cp.mean(cp.pos(DATA - cp.vstack([w] * SCENARIOS)) @ PRICE),
    ),
    "growth": (
        lambda x, w: -isopt.mean(cp.log(cp.exp(x) @ w)),
        lambda w: -cp.mean(cp.log(np.exp(DATA) @ w)),
    ),
    "blend": (
        lambda x, w: 2 * isopt.cvar(-x @ w, 0.8) + isopt.mean(cp.huber(x @ w - 1)) + cp.norm(w),
        lambda w: 2 * cp.cvar(-DATA @ w, 0.8) + cp.mean(cp.huber(DATA @ w - 1)) + cp.norm(w),
    ),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_scenarios_match_the_exact_solve(name):
    sampled, exact = OBJECTIVES[name]
    w = cp.Variable(3, nonneg=True)
    reference = cp.Problem(cp.Minimize(exact(w)), [cp.sum(w) == 1])
    best = reference.solve(cp.CLARABEL)
    x = isopt.Random(isopt.Empirical(DATA))
    problem = isopt.Problem(cp.Minimize(sampled(x, w)), [cp.sum(w) == 1])
    result = problem.solve(samples=100_000, seed=0)
    assert reference.objective.value == pytest.approx(best, rel=1e-3)
    assert result.value == pytest.approx(best, rel=2e-2)


def test_cvar_reports_its_value_and_threshold():
    level = 1 - 1e-9
    risk = isopt.cvar(isopt.Random(stats.norm()), level)
    result = isopt.Problem(cp.Minimize(2 * risk)).solve(samples=100_000, seed=0)
    quantile = stats.norm.isf(1e-9)
    assert risk.threshold.value == pytest.approx(quantile, abs=0.02)
    assert result[risk] == pytest.approx(stats.norm.pdf(quantile) / 1e-9, abs=0.02)
    assert risk.value == pytest.approx(result[risk])
    low, high = result.interval(risk)
    assert result[risk] - 0.05 < low <= result[risk] <= high < result[risk] + 0.05


def test_changed_parameters_take_effect_without_recompiling(monkeypatch):
    scale, level = cp.Parameter(), cp.Parameter()
    risk = isopt.cvar(scale * isopt.Random(stats.norm()), level)
    problem = isopt.Problem(cp.Minimize(risk))
    monkeypatch.delattr("isopt._autodiff.tape.Tape._record")
    for scale.value, level.value in (1.0, 0.9), (3.0, 0.99):
        problem.solve(samples=50_000, seed=0)
        expected = scale.value * stats.norm.ppf(level.value)
        assert risk.threshold.value == pytest.approx(expected, rel=0.02)


def test_one_random_is_one_draw_and_two_are_independent():
    law = stats.norm()
    x, y, slope = isopt.Random(law), isopt.Random(law), cp.Variable()
    problem = isopt.Problem(cp.Minimize(isopt.mean(cp.square(x - slope * (x + y)))))
    problem.solve(samples=50_000, seed=0)
    assert slope.value == pytest.approx(0.5, abs=0.02)


def test_the_mean_of_a_loss_without_variables_is_estimated():
    moment = isopt.mean(cp.square(isopt.Random(stats.norm(1, 2))))
    t = cp.Variable()
    for objective in moment, moment + cp.square(t - 1):
        result = isopt.Problem(cp.Minimize(objective)).solve(samples=50_000, seed=0)
        assert result[moment] == pytest.approx(5, rel=0.05)


def test_a_random_outside_a_loss_is_refused():
    x, t = isopt.Random(stats.norm(), name="x"), cp.Variable()
    loss = isopt.mean(cp.square(t - x))
    for objective, constraints in (loss, [t >= x]), (loss + x * t, []):
        with pytest.raises(isopt.ModelError, match="`x` outside isopt.mean"):
            isopt.Problem(cp.Minimize(objective), constraints)


def test_a_solve_reports_the_draw_that_leaves_a_domain():
    x, t = isopt.Random(stats.norm(), name="x"), cp.Variable()
    problem = isopt.Problem(cp.Minimize(isopt.mean(cp.square(t - cp.log(x)))))
    with pytest.raises(isopt.OracleError, match=r"log\(x\)") as caught:
        problem.solve(samples=10_000, seed=0)
    assert caught.value.draw < 0
    assert t in caught.value.point
