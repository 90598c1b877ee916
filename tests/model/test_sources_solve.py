"""Whole solves on the joint sources and on paths, alone, on workers and from checkpoints."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats

import isopt

POINTS = np.random.default_rng(0).normal(0, [[1], [2]], (2, 200))
SOURCES = {
    "copula": lambda k: isopt.Copula([stats.gamma(2), stats.lognorm(0.5)], 0.3 * k, df=4),
    "kernels": lambda k: stats.gaussian_kde(POINTS, 0.3 * k),
    "dirichlet": lambda k: stats.dirichlet([2, 3 * k]),
    "multinomial": lambda k: stats.multinomial(40, [0.3 * k, 1 - 0.3 * k]),
    "matrix": lambda k: stats.gamma([[1, 2], [3 * k, 4]]),
}


def tracking(source):
    x = isopt.Random(source)
    centre = cp.Variable(x.shape)
    return isopt.Problem(cp.Minimize(isopt.mean(cp.sum_squares(x - centre)))), centre, x


@pytest.mark.parametrize("name", SOURCES)
def test_a_source_serves_on_workers_and_is_known_to_its_checkpoint(name, tmp_path):
    problem, centre, x = tracking(SOURCES[name](1))
    options = {"samples": 20_000, "seed": 0, "checkpoint": tmp_path / "run"}
    with ThreadPoolExecutor(2) as pool:
        result = problem.solve(executor=pool, **options)
    low, high = result.interval(centre, level=0.9999)
    assert ((low - 1e-9 <= x._exact_mean()) & (x._exact_mean() <= high + 1e-9)).all()

    problem, twin, _ = tracking(SOURCES[name](1))
    np.testing.assert_allclose(problem.solve(**options)[twin], result[centre], 1e-2, 1e-2)
    with pytest.raises(isopt.ModelError, match="sources"):
        tracking(SOURCES[name](1.01))[0].solve(**options)


def test_the_least_far_cvar_of_a_kernel_estimate():
    kde, tail = stats.gaussian_kde(POINTS), 1e-6

    def cvar(share):
        w = np.array([share, 1 - share])
        centres, spread = w @ POINTS, np.sqrt(w @ kde.covariance @ w)
        level = optimize.brentq(lambda t: special.ndtr((centres - t) / spread).mean() - tail, 0, 20)
        z = (centres - level) / spread
        return level + spread * np.mean(z * special.ndtr(z) + stats.norm.pdf(z)) / tail

    best, w = optimize.minimize_scalar(cvar, bounds=(0, 1)), cp.Variable(2, nonneg=True)
    risk = isopt.cvar(isopt.Random(kde) @ w, 1 - tail)
    result = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(samples=200_000, seed=0)
    assert result.value == pytest.approx(best.fun, rel=1e-3)
    assert cvar(w.value[0]) == pytest.approx(best.fun, rel=1e-4)


def test_the_least_drawdown_at_risk_is_that_of_the_linear_program():
    paths = np.random.default_rng(0).normal([0.002, 0.005, 0.01], [0.01, 0.02, 0.04], (100, 8, 3))
    w = cp.Variable(3, nonneg=True)

    def drawdown(returns):
        path = cp.cumsum(cp.hstack([0, returns @ w]))
        return cp.max(cp.cummax(path) - path)

    exact = cp.cvar(cp.hstack([drawdown(path) for path in paths]), 0.9)
    least = cp.Problem(cp.Minimize(exact), [cp.sum(w) == 1]).solve(cp.SCIPY)
    w.value = None
    x = isopt.Random(isopt.Empirical(paths.reshape(100, -1)))
    risk = isopt.cvar(drawdown(cp.reshape(x, (8, 3), order="C")), 0.9)
    isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(samples=200_000, seed=0)
    assert exact.value == pytest.approx(least, rel=1e-3)


def test_a_compounded_mean_is_not_taken_at_the_mean_draw():
    x = isopt.Random(isopt.Copula([stats.norm(1, 0.5)] * 2, 0.8))
    result = isopt.estimate(isopt.mean(cp.cumprod(x)[1]), samples=20_000, seed=0)
    assert result.value == pytest.approx(1 + 0.8 * 0.25, rel=5e-3)


def test_the_stiffest_design_under_a_random_load():
    """The mean compliance is the sum of variance / area, so areas follow the loads' spreads."""
    load, area = isopt.Random(stats.norm(0, [1.0, 3.0])), cp.Variable(2)
    compliance = isopt.mean(cp.matrix_frac(load, cp.diag(area)))
    problem = isopt.Problem(cp.Minimize(compliance), [cp.sum(area) == 1, area >= 0.01])
    problem.solve(samples=30_000, seed=0)
    np.testing.assert_allclose(area.value, [0.25, 0.75], rtol=1e-2)
