"""Two-stage problems from end to end, against closed forms and the extensive form."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_all_start_methods, get_context

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import isopt
from benchmarks.problems import networks

LOAD, FUEL = stats.lognorm(0.3, scale=100), 2.0


def dispatch(lost):
    """One plant, whose dispatch costs FUEL * load + (lost - FUEL) * (load - built)+."""
    built, made, shed = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rules = [made <= built, made + shed >= isopt.Random(LOAD)]
    return built, partial_optimize(
        cp.Problem(cp.Minimize(FUEL * made + lost * shed), rules), [made, shed]
    )


def beyond(level):
    """The mean load above a level."""
    z = np.log(level / 100) / 0.3
    return LOAD.mean() * stats.norm.sf(z - 0.3) - level * stats.norm.sf(z)


def test_a_rare_shortfall_sets_the_capacity_at_each_price():
    lost = cp.Parameter(nonneg=True)
    built, later = dispatch(lost)
    problem = isopt.Problem(cp.Minimize(10 * built + isopt.mean(later)))
    for lost.value in (1e3, 1e7):
        result, best = problem.solve(seed=0, samples=50_000), LOAD.isf(10 / (lost.value - FUEL))
        value = 10 * best + FUEL * LOAD.mean() + (lost.value - FUEL) * beyond(best)
        assert result.status == "optimal"
        assert built.value == pytest.approx(best, rel=2e-3)
        assert result.value == pytest.approx(value, rel=1e-3)


def test_the_cvar_of_a_dispatch():
    built, later = dispatch(102.0)
    isopt.Problem(cp.Minimize(10 * built + isopt.cvar(later, 0.99))).solve(seed=0, samples=50_000)
    assert built.value == pytest.approx(LOAD.isf(0.01 * 10 / 100), rel=3e-3)


EDGE = LOAD.isf(1e-3)  # the capacity at which each of the limits below binds is 200
LIMITS = {
    "mean": lambda later: isopt.mean(later) <= FUEL * LOAD.mean() + 1000 * beyond(200),
    "cvar": lambda later: isopt.cvar(later, 0.999) <= 1002 * (EDGE + 1000 * beyond(EDGE)) - 2e5,
    "quantile": lambda later: isopt.quantile(later, 0.999) <= 1002 * EDGE - 2e5,
    "probability": lambda later: isopt.probability(later >= 1002 * EDGE - 2e5) <= 1e-3,
}


@pytest.mark.parametrize("kind", LIMITS)
def test_a_limit_on_a_dispatch(kind):
    built, later = dispatch(1002.0)
    result = isopt.Problem(cp.Minimize(built), [LIMITS[kind](later)]).solve(seed=0, samples=200_000)
    assert result.status == "optimal"
    assert built.value == pytest.approx(200, rel=5e-3)


def test_a_quantile_of_a_dispatch_in_the_objective():
    built, later = dispatch(102.0)
    cost = cp.square(built) / 4 + isopt.quantile(later, 0.999)
    result = isopt.Problem(cp.Minimize(cost)).solve(seed=0, samples=200_000)
    assert built.value == pytest.approx(200, rel=5e-3)
    assert result.value == pytest.approx(1e4 + 102 * EDGE - 2e4, rel=5e-3)


def test_the_chance_of_a_costly_dispatch_is_estimated():
    built, later = dispatch(102.0)
    built.value = 300.0
    result = isopt.estimate(isopt.probability(later >= 600 + 102 * 100), seed=0, samples=20_000)
    assert result.value == pytest.approx(LOAD.sf(400), rel=0.02)


def farm(acres, d):
    """Yields, a price and a spoilage rate are all drawn, and the profit is maximised."""
    sold, bought = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    rules = [sold + [20, 30] <= cp.multiply(d[:2], acres) + d[3] * bought, sold[1] <= 60]
    return 3 * sold[0] + d[2] * sold[1] - 9 * cp.sum(bought), rules, [sold, bought]


TABLE = np.random.default_rng(0).uniform([1, 1, 2, 0.7], [3, 4, 7, 1], (30, 4))


def farm_problem(averse):
    acres = cp.Variable(2, nonneg=True)
    profit, rules, inner = farm(acres, isopt.Random(isopt.Empirical(TABLE)))
    later = partial_optimize(cp.Problem(cp.Maximize(profit), rules), inner)
    goal = isopt.mean(later) - isopt.cvar(-later, 0.8) if averse else isopt.mean(later)
    return acres, isopt.Problem(cp.Maximize(goal - 2 * cp.sum(acres)), [cp.sum(acres) <= 70])


@pytest.mark.parametrize("averse", [False, True])
def test_a_table_gives_the_extensive_forms_answer(averse):
    acres, problem = farm_problem(averse)
    result = problem.solve(seed=0, samples=60_000)
    found = acres.value
    profits, rules, _ = zip(*(farm(acres, row) for row in TABLE), strict=True)
    goal = sum(profits) / 30 + averse * cp.sum_smallest(cp.hstack(profits), 6) / 6
    whole = cp.Problem(cp.Maximize(goal - 2 * cp.sum(acres)), sum(rules, [cp.sum(acres) <= 70]))
    assert result.value == pytest.approx(whole.solve(cp.HIGHS), rel=1e-6)
    assert found == pytest.approx(acres.value, rel=1e-5)
    assert result.status == "optimal"


def test_outages_that_are_rare_together_set_the_plan():
    network = networks.power()
    built, problem = network.stated()
    result, least = problem.solve(seed=0, samples=250_000), network.least()
    assert result.status == "optimal"
    assert network.cost(built.value) == pytest.approx(least, rel=1e-4)
    assert result.value == pytest.approx(least, rel=3e-3)


def test_capacities_in_series_grow_together():
    x, sold, demand = cp.Variable(4, nonneg=True), cp.Variable(), isopt.Random(stats.uniform(0, 10))
    later = partial_optimize(cp.Problem(cp.Maximize(sold), [sold <= x, sold <= demand]), [sold])
    profit = isopt.mean(later) - np.array([0.02, 0.04, 0.06, 0.08]) @ x
    assert isopt.Problem(cp.Maximize(profit)).solve(seed=0, samples=100_000).status == "optimal"
    assert x.value == pytest.approx(8, abs=0.05)


def test_many_rare_events_keep_their_law_and_their_places():
    chances, weights = np.linspace(0.01, 0.1, 12), np.arange(12.0)
    down, load = isopt.Random(stats.bernoulli(chances)), isopt.Random(stats.uniform())
    y = cp.Variable(12)
    stage = cp.Problem(cp.Minimize(weights @ y), [y >= down, y >= load * down[0]])
    result = isopt.estimate(isopt.mean(partial_optimize(stage, [y])), seed=0, samples=30_000)
    assert result.value == pytest.approx(weights @ (chances + (1 - chances) * 0.005), rel=0.01)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")
@pytest.mark.skipif("fork" not in get_all_start_methods(), reason="fresh workers start slowly")
def test_a_process_pool_changes_nothing():
    def solve(executor):
        built, problem = networks.depots(3, 4).stated()
        result = problem.solve(seed=1, samples=4000, executor=executor)
        return *built.value, result.value, result.gap

    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        assert solve(pool) == solve(None)
