"""A system that fails if any one of its many members does."""

import numpy as np
import pytest
from scipy import stats

import isopt


def test_every_member_is_counted_however_many_there_are():
    strength = isopt.Random(stats.lognorm(np.full(60, 0.1), scale=3))
    load = isopt.Random(stats.lognorm(np.full(60, 0.2)))
    result = isopt.estimate(1 - isopt.probability(load <= strength), samples=40_000, seed=0)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1 - stats.norm.cdf(np.log(3) / 0.05**0.5) ** 60, rel=0.01)


def test_a_row_that_fails_on_both_sides_or_never_is_no_trouble():
    x, u = isopt.Random(stats.norm(np.zeros(2))), isopt.Random(stats.uniform())
    safe = isopt.probability([x[0] <= 4.5, (x[1] + 0.2) ** 2 <= 25, u <= 2])
    result = isopt.estimate(1 - safe, samples=30_000, seed=0)
    truth = 1 - stats.norm.cdf(4.5) * (stats.norm.cdf(4.8) - stats.norm.cdf(-5.2))
    assert result.status == "optimal"
    assert result.value == pytest.approx(truth, rel=0.01)
