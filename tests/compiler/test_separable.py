"""Means whose entries each read one coordinate, which need only the marginal laws."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import isopt
from isopt._model.sources import block

SHAPE = [[4, 1.5], [1.5, 1]]
MARGINALS = {
    "normal": (lambda: stats.multivariate_normal([1, 2], SHAPE), stats.norm([1, 2], [2, 1])),
    "student": (lambda: stats.multivariate_t([1, 2], SHAPE, 3), stats.t(3, [1, 2], [2, 1])),
    "copula": (lambda: isopt.Copula([stats.gamma(2), stats.expon()], 1, 4), stats.gamma([2, 1])),
}


@pytest.mark.parametrize("name", MARGINALS)
def test_a_joint_law_comes_apart_into_its_marginals(name):
    make, marginals = MARGINALS[name]
    scores = np.array([[-2.0, 6], [7, 0.5]])
    x = block(make()).apart().from_scores(scores)
    assert_allclose(x, marginals.isf(special.ndtr(-scores)), rtol=1e-8)


def test_a_law_with_a_discrete_marginal_stays_whole():
    assert block(isopt.Copula([stats.norm(), stats.poisson(3)], 0.5)).apart() is None


def test_fill_rates_under_dependent_demands():
    orders, allowed = 2.0 + np.arange(12), 0.01
    demand = isopt.Random(isopt.Copula([stats.gamma(order) for order in orders], 0.3))
    stock = cp.Variable(12)
    constraints = [isopt.mean(cp.pos(demand - stock)) <= allowed, stock >= 15]
    result = isopt.Problem(cp.Minimize(cp.sum(stock)), constraints).solve(samples=200_000, seed=0)

    def excess(level, order):
        shortage = order * stats.gamma.sf(level, order + 1) - level * stats.gamma.sf(level, order)
        return shortage - allowed

    least = [max(15, optimize.brentq(excess, 0, 50, (order,))) for order in orders]
    assert result.status == "optimal"
    assert_allclose(stock.value, least, rtol=2e-4)


def test_an_entry_that_reads_two_coordinates_keeps_their_dependence():
    x, t = isopt.Random(stats.multivariate_normal(cov=SHAPE)), cp.Variable(2)
    errors = isopt.mean(cp.square(cp.hstack([x[0] + x[1], x[1]]) - t))
    result = isopt.Problem(cp.Minimize(cp.sum(errors))).solve(samples=20_000, seed=0)
    assert_allclose(result[errors], [8, 1], rtol=0.02)
