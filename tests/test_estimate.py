"""`isopt.estimate`, against closed forms and plain counts."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import isopt
from isopt import Random, cvar, estimate, mean, probability, quantile

NORMAL = stats.norm()
x, y, v = Random(NORMAL, "x"), Random(NORMAL, "y"), Random(stats.norm(np.zeros(4)), "v")
uniform, counts = Random(stats.uniform()), Random(stats.poisson(3))


def excess(level):
    """E (x - level)+."""
    return NORMAL.pdf(level) - level * NORMAL.sf(level)


def normal_cvar(level):
    return NORMAL.pdf(NORMAL.ppf(level)) / (1 - level)


def assert_right(result, truth, rel):
    low, high = result.interval(level=0.9999)
    assert result.status == "optimal"
    assert low <= truth <= high
    assert result.gap <= rel * abs(truth)


KNOWN = {  # the expression, its value, and the relative half-width that 20,000 rows should give
    "likely": (probability(x + y >= 0.7), NORMAL.sf(0.7 / 2**0.5), 0.01),
    "1e-300": (probability(cp.sum(v) >= 2 * NORMAL.isf(1e-300)), 1e-300, 0.1),
    "1e-300 of another law": (probability(Random(stats.expon()) >= 690), np.exp(-690), 0.05),
    "the opposite of a sure thing": (1 - probability(x <= 10), NORMAL.sf(10), 0.01),
    "all but sure": (probability(x <= 6), NORMAL.cdf(6), 1e-11),
    "two tails": (probability(cp.abs(x) >= 5), 2 * NORMAL.sf(5), 0.01),
    "unlike units": (probability([x >= 4, 1e3 * y >= 3e3]), NORMAL.sf(4) * NORMAL.sf(3), 0.05),
    "any of four": (1 - probability(v <= 5), 1 - NORMAL.cdf(5) ** 4, 0.03),
    "a sliver": (probability([x >= 3, x <= 3.001]), NORMAL.sf(3) - NORMAL.sf(3.001), 0.01),
    "beyond a list of atoms": (probability(counts >= 60), stats.poisson.sf(59, 3), 0.02),
    "a family": (probability(Random(isopt.MeanShift(NORMAL)) >= 5), NORMAL.sf(5), 0.01),
    "quantile": (quantile(x, 0.9999), NORMAL.ppf(0.9999), 1e-3),
    "low quantile": (quantile(cp.sum(v), 1e-20), 2 * NORMAL.ppf(1e-20), 1e-3),
    "heavy quantile": (quantile(Random(stats.pareto(1.5)), 1 - 1e-6), 1e4, 0.01),
    "cvar": (cvar(cp.sum(v), 1 - 1e-6), 2 * normal_cvar(1 - 1e-6), 1e-3),
    "cvar of a rare loss": (cvar(cp.pos(x - 5), 0.99), 100 * excess(5), 0.01),
    "concave": (quantile(x, 0.99) - cvar(x, 0.99), NORMAL.ppf(0.99) - normal_cvar(0.99), 0.01),
    "far mean": (mean(cp.exp(8 * x)), np.exp(32), 0.01),
    "rare mean": (mean(cp.pos(x - 7)), excess(7), 0.01),
    "two streams": (mean(cp.square(x)) + 1e6 * probability(y >= 5), 1 + 1e6 * NORMAL.sf(5), 0.01),
}


@pytest.mark.parametrize("name", KNOWN)
def test_it_finds_the_closed_form(name):
    expression, truth, rel = KNOWN[name]
    result = estimate(expression, samples=20_000, seed=0)
    assert_right(result, truth, rel)
    assert result.gap > 0 and result.samples <= 20_000


def test_intervals_cover_as_often_as_they_say():
    fails, truth = probability(x + y >= 5), NORMAL.sf(5 / 2**0.5)
    results = [estimate(fails, samples=3000, seed=seed) for seed in range(40)]
    covered = [
        [low <= truth <= high for low, high in (r.interval(level=k) for r in results)]
        for k in (0.5, 0.95)
    ]
    assert 10 <= sum(covered[0]) <= 32
    assert sum(covered[1]) >= 33


def test_a_region_that_the_levels_lead_away_from_is_found():
    def margin(z):  # near the origin it points to z[1] alone, but most failures lie along z[0]
        return np.minimum(np.where(z[:, 0] < 4, 9.0, -1.0), 5 - z[:, 1])

    fails = probability(isopt.Response(margin, v) <= 0)
    truth = 1 - NORMAL.cdf(4) * NORMAL.cdf(5)
    assert_right(estimate(fails, samples=30_000, seed=0), truth, 0.05)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(-4, 4), min_size=2, max_size=40), st.integers(1, 19))
def test_a_table_is_exact(data, twentieths):
    data, level = np.array(data, float), twentieths / 20
    draw = Random(isopt.Empirical(data))
    at_risk = min(t for t in data if 20 * np.sum(data <= t) >= twentieths * len(data))
    truths = {
        probability(draw >= 1): np.mean(data >= 1),
        quantile(draw, level): at_risk,
        cvar(draw, level): at_risk + np.maximum(data - at_risk, 0).mean() / (1 - level),
        mean(cp.abs(draw)): np.abs(data).mean(),
    }
    result = estimate(sum(truths))
    assert (result.status, result.gap) == ("optimal", 0) and result.samples <= len(data)
    assert [result[term] for term in truths] == pytest.approx(list(truths.values()), abs=1e-12)


def test_a_sampled_quantile_of_a_discrete_law_is_one_of_its_values():
    total = cp.sum(Random(stats.poisson(np.ones(8))))
    result = estimate(quantile(total, 0.999), samples=10_000, seed=0)
    assert result.value == stats.poisson.ppf(0.999, 8)


@pytest.mark.parametrize("event", [uniform >= 2, cp.square(x) <= -1])
def test_an_event_that_no_draw_reaches_gets_a_bound_and_a_warning(event):
    with pytest.warns(isopt.AccuracyWarning, match="No draw reached .* is below 0.000"):
        result = estimate(probability(event), samples=20_000, seed=0)
    assert result.status == "optimal_inaccurate"
    assert result.value == result.interval()[0] == 0
    assert 3 / 20_000 <= result.interval()[1] < 1e-3


def test_an_infinite_mean_is_not_optimal():
    with pytest.warns(isopt.AccuracyWarning, match="infinite"):
        estimate(mean(cp.abs(Random(stats.cauchy()))), samples=30_000, seed=0)


def test_variables_stand_at_their_values_and_are_left_alone():
    w, scale = cp.Variable(4, integer=True), cp.Parameter(value=-2.0)
    w.value = np.array([1.0, 2.0, 2.0, 4.0])
    risk, at_risk = cvar(v @ w, 0.99), quantile(v @ w, 0.99)
    result = estimate(risk + scale * w[0] * at_risk - cp.norm(w), samples=20_000, seed=0)
    assert_right(result, 5 * (normal_cvar(0.99) - 2 * NORMAL.ppf(0.99) - 1), 3e-3)
    assert result[risk.threshold] == result[at_risk] == pytest.approx(5 * NORMAL.ppf(0.99), 1e-3)
    low, high = result.interval(risk, 0.9999)
    assert low < 5 * normal_cvar(0.99) < high
    assert w.value.tolist() == [1, 2, 2, 4]
    assert risk.threshold.value is at_risk.value is None


def test_an_expectation_is_asked_for_no_gradient():
    def value(t, z, rng):
        return (z - t) ** 2 + rng.standard_normal(len(z))

    t = cp.Variable(value=2.0)
    term = isopt.Expectation(lambda t, z: 1 / 0, t, NORMAL, value)
    assert_right(estimate(term, samples=20_000, seed=0), 5, 0.01)


def test_tol_bounds_the_half_width():
    fails = probability(cp.square(x) + y >= 20)
    loose, tight = (estimate(fails, tol=tol, seed=0) for tol in (1e-6, 3e-9))
    low, high = tight.interval()
    assert tight.status == "optimal" and (high - low) / 2 == pytest.approx(tight.gap)
    assert tight.gap < 3e-9 < loose.gap < 1e-6
    assert estimate(fails, tol=1e-15, samples=10_000, seed=0).status == "user_limit"


def test_a_time_limit_alone_ends_the_run():
    with warnings.catch_warnings(action="ignore"):  # a slow machine may not get far
        assert estimate(probability(x >= 3), time_limit=0.2, seed=0).samples > 0


@pytest.mark.parametrize("samples", [1, 9, 40, 300])
def test_a_tiny_budget_is_kept_and_claims_little(samples):
    with pytest.warns(isopt.AccuracyWarning):
        result = estimate(probability(x >= 6), samples=samples, seed=0)
    low, high = result.interval()
    assert result.samples <= samples and low <= NORMAL.sf(6) <= high


def test_the_summary_shows_an_estimate():
    text = str(estimate(probability(x >= 3), samples=5000, seed=0))
    assert "Estimate   0.001" in text and "local optimum" not in text


unset, held = cp.Variable(name="unset"), cp.Variable(value=1.0)
REFUSED = {
    "is a constraint": lambda: estimate(x >= 1),
    "not Minimize": lambda: estimate(cp.Minimize(mean(x))),
    "outside isopt.mean": lambda: estimate(x + 1),
    "nothing to estimate": lambda: estimate(2 * held),
    "takes a scalar": lambda: estimate(mean(v)),
    "sum of multiples": lambda: estimate(cp.log(probability(x >= 1))),
    "Set `unset.value`": lambda: estimate(probability(x >= unset)),
    "`k` has no value": lambda: estimate(cp.Parameter(name="k") * probability(x >= 1)),
    "no value oracle": lambda: estimate(isopt.Expectation(lambda t, z: z, held, NORMAL)),
    "only a family's": lambda: estimate(probability(x >= held), start={held: 2.0}),
    "Leave out `method`": lambda: estimate(probability(x >= 1), method="fast"),
    "positive, finite": lambda: estimate(probability(x >= 1), tol=-1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(isopt.ModelError, match=message):
        REFUSED[message]()
