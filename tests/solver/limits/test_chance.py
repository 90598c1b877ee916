"""Probabilities and quantiles in constraints and objectives, beside closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

SAMPLES = 200_000
MEAN, SPREAD = np.array([0.04, 0.06, 0.09]), np.array([0.08, 0.12, 0.25])


def portfolio():
    w = cp.Variable(3, nonneg=True)
    return w, -isopt.Random(stats.norm(MEAN, SPREAD)) @ w


def value_at_risk(w, tail):
    return stats.norm.isf(tail) * cp.norm(cp.multiply(SPREAD, w)) - MEAN @ w


FORMS = {
    "rare event": lambda loss, cap, tail: isopt.probability(loss >= cap) <= tail,
    "sure event": lambda loss, cap, tail: isopt.probability(loss <= cap) >= 1 - tail,
    "quantile": lambda loss, cap, tail: isopt.quantile(loss, 1 - tail) <= cap,
    "lower quantile": lambda loss, cap, tail: isopt.quantile(-loss, tail) >= -cap,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("tail", "cap"), [(0.2, 0.03), (1e-9, 0.6)])
def test_every_form_of_a_chance_constraint_has_the_cone_programs_answer(form, tail, cap):
    w, loss = portfolio()
    best = cp.Problem(
        cp.Maximize(MEAN @ w), [cp.sum(w) == 1, value_at_risk(w, tail) <= cap]
    ).solve()
    limit = FORMS[form](loss, cap, tail)
    result = isopt.Problem(cp.Maximize(MEAN @ w), [cp.sum(w) == 1, limit]).solve(
        samples=SAMPLES, seed=0
    )
    assert result.status == "optimal" and result.report(limit).state == "active"
    assert result.value == pytest.approx(best, rel=2e-3)
    assert "local" in str(result)


def test_the_least_value_at_risk():
    w, loss = portfolio()
    least = cp.Problem(cp.Minimize(value_at_risk(w, 1e-4)), [cp.sum(w) == 1]).solve()
    best = w.value.copy()
    result = isopt.Problem(cp.Minimize(isopt.quantile(loss, 1 - 1e-4)), [cp.sum(w) == 1]).solve(
        samples=SAMPLES, seed=0
    )
    assert result.status == "optimal"
    assert result.value == pytest.approx(least, rel=1e-3)
    assert w.value == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("sense", ["least ruin", "most safety"])
@pytest.mark.parametrize("ruin", [0.02, 0.35])
def test_roys_safety_first_portfolio(sense, ruin):
    w, loss = portfolio()
    best = (MEAN + ruin) / SPREAD**2
    truth = stats.norm.sf(np.linalg.norm((MEAN + ruin) / SPREAD))
    chance = isopt.probability(loss >= ruin)
    safety = cp.Maximize(isopt.probability(loss <= ruin))
    objective = cp.Minimize(chance) if sense == "least ruin" else safety
    result = isopt.Problem(objective, [cp.sum(w) == 1]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert min(result.value, 1 - result.value) == pytest.approx(truth, rel=0.01)
    assert w.value == pytest.approx(best / best.sum(), abs=0.02)


@pytest.mark.parametrize("listed", [False, True])
def test_a_joint_constraint_shares_the_risk_by_price(listed):
    scales, prices, tail = np.array([1.0, 50.0, 0.1]), np.array([3.0, 0.1, 4.0]), 1e-7
    loads, room = isopt.Random(stats.expon(scale=scales)), cp.Variable(3, nonneg=True)
    event = [loads[k] <= room[k] for k in range(3)] if listed else loads <= room
    limit = isopt.probability(event) >= 1 - tail
    result = isopt.Problem(cp.Minimize(prices @ room), [limit]).solve(samples=SAMPLES, seed=0)
    shares = prices * scales / (prices @ scales)
    assert result.status == "optimal"
    assert room.value == pytest.approx(-scales * np.log(tail * shares), rel=0.01)
    assert limit.dual_value == pytest.approx(prices @ scales / tail, rel=0.05)
    true_slack = tail - np.exp(-room.value / scales).sum()
    assert abs(true_slack - result.report(limit).slack) < 5 * result.report(limit).slack_error


def test_the_largest_of_several_losses_has_the_joint_constraints_answer():
    scales, tail = np.array([1.0, 2.0, 0.5, 1.5]), 1e-6
    loads, room = isopt.Random(stats.expon(scale=scales)), cp.Variable(4, nonneg=True)
    limit = isopt.quantile(cp.max(loads - room), 1 - tail) <= 0
    result = isopt.Problem(cp.Minimize(cp.sum(room)), [limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert room.value == pytest.approx(-scales * np.log(tail * scales / scales.sum()), rel=0.01)


def test_a_price_on_failure_in_the_objective():
    wall = cp.Variable(nonneg=True)
    flood = isopt.probability(isopt.Random(stats.expon(scale=2)) >= wall)
    result = isopt.Problem(cp.Minimize(wall + 1e6 * flood)).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert wall.value == pytest.approx(2 * np.log(5e5), rel=2e-3)
    assert result[flood] == pytest.approx(np.exp(-wall.value / 2), rel=0.01)


def test_a_slack_chance_constraint_reports_the_true_probability():
    wall = cp.Variable()
    flood = isopt.probability(isopt.Random(stats.norm()) >= wall)
    limit = flood <= 1e-2
    result = isopt.Problem(cp.Minimize(wall), [wall >= 4, limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal" and result.report(limit).state == "inactive"
    assert result[flood] == pytest.approx(stats.norm.sf(4), rel=0.02)


def test_a_probability_out_of_reach():
    wall = cp.Variable(bounds=[0, 3])
    limit = isopt.probability(isopt.Random(stats.norm()) >= wall) <= 1e-6
    with pytest.warns(isopt.AccuracyWarning, match=r"can reach is 0\.0013[45]"):
        result = isopt.Problem(cp.Minimize(wall), [limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "infeasible" and wall.value == pytest.approx(3)


def test_the_risk_may_be_shared_out_by_variables():
    scales, room, shares = np.array([1.0, 3.0]), cp.Variable(2), cp.Variable(2, nonneg=True)
    loads = isopt.Random(stats.expon(scale=scales))
    limits = [isopt.probability(loads[k] >= room[k]) <= shares[k] for k in range(2)]
    problem = isopt.Problem(cp.Minimize(cp.sum(room)), [cp.sum(shares) <= 1e-3, *limits])
    assert problem.solve(samples=SAMPLES, seed=0).status == "optimal"
    assert shares.value == pytest.approx(1e-3 * scales / 4, rel=0.05)
    assert problem.value == pytest.approx(-scales @ np.log(1e-3 * scales / 4), rel=1e-3)


@pytest.mark.parametrize("certain", [lambda p: p <= 0, lambda p: p >= 1])
def test_certainty_is_refused(certain):
    wall = cp.Variable()
    limit = certain(isopt.probability(isopt.Random(stats.uniform()) >= wall))
    with pytest.raises(isopt.ModelError, match="asks for certainty"):
        isopt.Problem(cp.Minimize(wall), [limit]).solve()


def test_a_size_that_divides_the_load():
    area, loads = cp.Variable(bounds=[0.1, 5]), isopt.Random(stats.norm([100, 250], [10, 20]))
    margin = cp.pos(loads[0]) * cp.inv_pos(area) - loads[1]
    result = isopt.Problem(cp.Minimize(area), [isopt.quantile(margin, 1 - 1e-6) <= 0]).solve(
        samples=SAMPLES, seed=0
    )
    assert result.status == "optimal"
    index = (250 - 100 / area.value) / np.hypot(10 / area.value, 20)
    assert index == pytest.approx(stats.norm.isf(1e-6), rel=1e-3)


def test_a_joint_constraint_on_many_rows():
    rng, tail = np.random.default_rng(0), 1e-5
    scales, prices = rng.uniform(0.5, 4, 16), rng.uniform(1, 10, 16)
    loads, room = isopt.Random(stats.expon(10 * scales, scales)), cp.Variable(16, nonneg=True)
    limit = isopt.probability(loads <= room) >= 1 - tail
    result = isopt.Problem(cp.Minimize(prices @ room), [limit]).solve(samples=500_000, seed=0)
    best = scales * (10 - np.log(tail * prices * scales / (prices @ scales)))
    assert result.status == "optimal" and result.value == pytest.approx(prices @ best, rel=2e-4)


def test_a_tail_that_begins_just_beyond_the_bulk_of_a_kinked_loss():
    law, built = stats.lognorm(0.3, scale=100), cp.Variable(nonneg=True)
    load = isopt.Random(law)
    limit = isopt.probability(2 * load + 1000 * cp.pos(load - built) >= 5000) <= 1e-3
    result = isopt.Problem(cp.Minimize(built), [limit]).solve(samples=SAMPLES, seed=0)
    assert result.status == "optimal"
    assert built.value == pytest.approx((1002 * law.isf(1e-3) - 5000) / 1000, rel=2e-4)
