"""Small problems with exact answers, and what tests ask of their results."""

import cvxpy as cp
import numpy as np
import pytest

import isopt

SURE = 0.9999


def quantile(source, tail, loss=lambda x: x, constraints=lambda t: []):
    t = cp.Variable(name="t")
    excess = isopt.Expectation(
        lambda t, x: (loss(x) > t) / -tail,
        t,
        source,
        lambda t, x: np.maximum(loss(x) - t, 0) / tail,
    )
    return isopt.Problem(cp.Minimize(t + excess), constraints(t)), t


def mean_of(law, constraints=lambda v: [], exact=lambda v: 0):
    """Least squares, whose answer is the law's mean unless something else pulls."""
    v = cp.Variable(np.shape(law.mean()), name="v")
    cost = isopt.Expectation(lambda v, x: v - x, v, law)
    return isopt.Problem(cp.Minimize(cost + exact(v)), constraints(v)), v


def assert_covers(result, expression, truth, within):
    low, high = result.interval(expression, SURE)
    assert result.status == "optimal"
    assert np.all((low - 1e-9 <= truth) & (truth <= high + 1e-9))
    assert np.all(high - low < 2 * np.asarray(within))


def doubted(problem, match, **options):
    with pytest.warns(isopt.AccuracyWarning, match=match):
        return problem.solve(seed=0, **options)
