"""Nets that are turned to a tail's edge, its smoothed jump, and the Hessian that lies on it."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import isopt
from benchmarks.market import Market
from benchmarks.problems.case import SURE
from isopt._evaluation import tails
from isopt._solver.smooth import edges, hessian
from tests.properties import quick

SAMPLES = 60_000


def cvar_of(law, tail):
    quantile = law.isf(tail)
    beyond = integrate.quad(law.sf, quantile, law.support()[1], epsabs=0, epsrel=1e-10)[0]
    return quantile, quantile + beyond / tail


def holds(interval, truth):
    return np.all((interval[0] <= truth) & (truth <= interval[1]))


@quick
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_smoothing_has_no_bias_under_a_quadratic_density(coefficients):
    z, weights = np.polynomial.legendre.leggauss(8)
    halves = [(z - 1) / 2, (z + 1) / 2]
    bias = sum(weights @ ((tails._step(x) - (x > 0)) * np.polyval(coefficients, x)) for x in halves)
    assert bias == pytest.approx(0, abs=1e-12)


def test_a_normal_portfolio_is_far_more_accurate_than_independent_draws_allow():
    market = Market(20)
    problem, w = market.stated()
    result = problem.solve(samples=2**18, seed=0)
    assert result.status == "optimal"
    assert market.gap(result[w]) < 2e-7  # the best sampler's limit is about 2e-5
    assert holds(result.interval(w, SURE) + np.array([[-1e-12], [1e-12]]), market.best)


@pytest.mark.parametrize(
    ("law", "total", "tail"),
    [
        (stats.gamma(np.full(4, 2.0)), stats.gamma(8, scale=1 / 4), 0.01),
        (stats.uniform(np.zeros(2), 1), stats.triang(0.5), 0.02),
        (stats.uniform(np.zeros(2), 1), stats.triang(0.5), 0.49),  # its corner lies in the band
        (stats.pareto([3.0]), stats.pareto(3), 0.01),
        (stats.beta([2.0], 0.3), stats.beta(2, 0.3), 0.05),  # its density is infinite nearby
    ],
    ids=["skewed", "bounded", "corner", "heavy", "pole"],
)
def test_smoothing_leaves_the_truth_in_the_intervals(law, total, tail):
    x = isopt.Random(law)
    w = cp.Variable(x.size, nonneg=True)
    risk = isopt.cvar(x @ w, 1 - tail)
    result = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(samples=SAMPLES, seed=0)
    quantile, value = cvar_of(total, tail)
    low, high = result.interval(risk.threshold, SURE)
    assert result.status == "optimal"
    assert low <= quantile <= high and high - low < 0.05 * total.std() / np.sqrt(tail)
    assert holds(result.interval(w, SURE), 1 / x.size) and holds(result.interval(level=SURE), value)


def test_a_density_that_ripples_within_the_band_is_not_smoothed_over():
    spread, blur, tail, counts = 60, 0.2, 0.01, np.arange(-500, 501)
    masses = np.diff(stats.norm.cdf(counts / spread))
    loss = cp.floor(isopt.Random(stats.norm(0, spread))) + isopt.Random(stats.norm(0, blur))
    quantile = optimize.brentq(
        lambda t: masses @ stats.norm.sf(t, counts[:-1], blur) - tail, 0, 300
    )
    risk = isopt.cvar(loss, 1 - tail)
    result = isopt.Problem(cp.Minimize(risk)).solve(samples=4 * SAMPLES, seed=0)
    assert holds(result.interval(risk.threshold, SURE), quantile)


@quick
@given(st.integers(0, 2**32 - 1))
def test_an_excess_with_an_atom_on_its_edge_has_no_band(seed):
    excess, weights = np.random.default_rng(seed).standard_normal(512) - 0.5, np.full(512, 1 / 512)
    assert edges._scale(excess, weights) == pytest.approx(0.88, rel=0.5)  # a normal tail's own
    assert edges._scale(np.where(np.abs(excess) < 0.1, 0.0, excess), weights) == 0


def test_a_large_face_has_error_bars_with_no_dense_hessian(monkeypatch):
    monkeypatch.setattr(hessian, "LARGEST_FACE", 20)
    count, rng = 80, np.random.default_rng(0)
    loadings, own = rng.normal(1, 0.5, count), rng.uniform(0.5, 2, count)
    w, common = cp.Variable(count), isopt.Random(stats.norm())
    risk = isopt.cvar(common * (loadings @ w) + isopt.Random(stats.norm(0, own)) @ w, 0.99)
    result = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(samples=200_000, seed=0)
    best = np.linalg.solve(np.outer(loadings, loadings) + np.diag(own**2), np.ones(count))
    low, high = result.interval(w)
    errors = (result[w] - best / best.sum()) / (high - low) * 4
    assert result.status == "optimal"
    assert 0.4 < np.sqrt(np.mean(errors**2)) < 1.25
