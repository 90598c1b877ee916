"""Kinds of input that break stochastic solvers, each with its right outcome."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from benchmarks.problems import forms
from benchmarks.problems.case import SURE, attempt
from benchmarks.problems.ordinary import two_tails

SAMPLES = 100_000


@pytest.mark.parametrize("seed", range(3))
def test_cvar_weights_are_the_same_from_run_to_run(seed):
    best = np.array([0.2, 0.4, 0.4])
    case = forms.portfolio(
        np.zeros(3), np.eye(3), 0.01, lambda w: [cp.sum(w) == 1, w >= 0, w[0] <= 0.2], best
    )
    trial = attempt(case, seed, SAMPLES)
    assert trial.optimal and not trial.wrong, repr(trial)
    assert trial.point[:3] == pytest.approx(best, abs=5e-3)
    assert trial.result.value == pytest.approx(1.599, abs=5e-3)
    assert trial.result.active(case.constraints[-1])


@pytest.mark.parametrize("seed", range(5))
def test_too_few_draws_for_the_level(seed):
    trial = attempt(forms.law_quantile(stats.norm(), 1e-4), seed, samples=1000)
    assert trial.truth[0] == pytest.approx(3.719, abs=1e-3)
    assert not (trial.optimal and trial.wrong), repr(trial)


@pytest.mark.parametrize("seed", range(3))
def test_very_uneven_scenario_weights(seed):
    returns = np.random.default_rng(seed).normal(0.01, np.linspace(0.03, 0.07, 5), (1000, 5))
    weights = np.repeat([0.99 / 10, 0.01 / 990], [10, 990])
    w, t = cp.Variable(5, name="w"), cp.Variable(name="t")
    rules = [cp.sum(w) == 1, w >= 0]
    exact = t + weights @ cp.pos(-returns @ w - t) / 0.05
    least = cp.Problem(cp.Minimize(exact), rules).solve(cp.CLARABEL)
    w.value = t.value = None

    def grad(w, t, x):
        slope = (-(x @ w) > t) / -0.05
        return slope[:, None] * x, slope

    def value(w, t, x):
        return np.maximum(-(x @ w) - t, 0) / 0.05

    shortfall = isopt.Expectation(grad, [w, t], isopt.Empirical(returns, weights), value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isopt.AccuracyWarning)  # the status is checked last
        result = isopt.Problem(cp.Minimize(t + shortfall), rules).solve(samples=200_000, seed=seed)
    assert exact.value - least <= result.gap + 1e-7
    assert result.gap < 0.05 * returns.std()
    low, high = result.interval(level=SURE)
    assert low - 1e-7 <= least <= high + 1e-7
    assert result.status == "optimal", f"gap {exact.value - least:.2g}, bound {result.gap:.2g}"


def test_a_quantile_far_from_zero():
    trial = attempt(forms.law_quantile(stats.norm(1000, 200), 0.01), 0, SAMPLES)
    assert trial.optimal and not trial.wrong, repr(trial)
    assert trial.point[0] == pytest.approx(1465.27, abs=1)


def test_weights_that_underflow():
    tilt = isopt.ExponentialTilt(stats.norm())
    cost, t = forms.threshold_cost(tilt, lambda x: x, 1e-4)
    problem = isopt.Problem(cp.Minimize(cost))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isopt.AccuracyWarning)
        result = problem.solve(samples=SAMPLES, seed=0, start={tilt.mu: 40})
    assert np.isfinite([result[t], result[tilt.mu], result.value]).all()
    if result.status == "optimal":
        low, high = result.interval(t, SURE)
        assert 3.7 < low <= stats.norm.isf(1e-4) <= high < 3.74
    else:
        assert any("sampler" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("broken", ["grad", "value"])
def test_a_simulator_that_fails_now_and_then(broken):
    oracles = {
        "grad": lambda t, x: (x > t) / -1e-4,
        "value": lambda t, x: np.maximum(x - t, 0) / 1e-4,
    }
    sound = oracles[broken]
    oracles[broken] = lambda t, x: np.where(x > 4, np.nan, sound(t, x))
    t = cp.Variable(name="t")
    shortfall = isopt.Expectation(oracles["grad"], t, stats.norm(), oracles["value"])
    with pytest.raises(isopt.OracleError) as failure:
        isopt.Problem(cp.Minimize(t + shortfall)).solve(samples=SAMPLES, seed=0)
    assert np.size(failure.value.draw) == 1 and failure.value.draw > 4


def test_a_failure_region_on_both_sides():
    trial = attempt(two_tails(), 0, SAMPLES)
    assert trial.optimal and not trial.wrong, repr(trial)
    assert trial.point[0] == pytest.approx(3.891, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_failure_region_on_both_sides_of_one_tilt(seed):
    trial = attempt(two_tails(isopt.ExponentialTilt(stats.norm())), seed, SAMPLES)
    assert not (trial.optimal and trial.wrong), repr(trial)


def test_no_noise_at_all():
    theta = cp.Variable(name="theta")
    cost = isopt.Expectation(lambda theta, x: np.full(len(x), theta - 1), theta, stats.norm())
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert [theta.value, *result.interval(theta)] == pytest.approx([1, 1, 1], abs=1e-8)


def test_large_right_hand_sides():
    theta = cp.Variable(2, name="theta")
    cost = isopt.Expectation(lambda theta, z: theta - [2e6, -1] - z, theta, forms.normals(2))
    problem = isopt.Problem(cp.Minimize(cost), [theta >= 0, cp.sum(theta) == 1e6])
    assert problem.solve(samples=SAMPLES, seed=0).status == "optimal"
    assert theta.value == pytest.approx([1e6, 0], abs=1e-6)


def test_duals_have_the_signs_of_cvxpy():
    theta, prices = cp.Variable(2, name="theta"), np.array([1.0, 2.0])
    rules = [cp.sum(theta) == 1, theta >= 0]
    cost = isopt.Expectation(lambda theta, z: prices + z, theta, forms.normals(2))
    result = isopt.Problem(cp.Minimize(cost), rules).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert theta.value == pytest.approx([1, 0], abs=1e-12)
    duals = np.hstack([rule.dual_value for rule in rules])
    assert duals == pytest.approx([-1, 0, 1], abs=0.03)
    cp.Problem(cp.Minimize(prices @ theta), rules).solve(cp.CLARABEL)
    assert duals == pytest.approx(np.hstack([rule.dual_value for rule in rules]), abs=0.03)


def test_rules_that_cannot_all_hold():
    w, spare = cp.Variable(40, name="w"), cp.Variable(name="spare")
    cost = isopt.Expectation(lambda w, x: w - x, w, forms.normals(40))
    rules = [w <= 0.75, cp.sum(w) == 1, spare >= 0, w >= 0.03, w[0] - w[1] <= 0.625]
    with pytest.raises(isopt.ModelError) as failure:
        isopt.Problem(cp.Minimize(cost + spare), rules).solve(seed=0)
    message = str(failure.value)
    assert "== 1" in message and "0.03" in message
    assert not any(innocent in message for innocent in ("0.75", "spare", "0.625"))
