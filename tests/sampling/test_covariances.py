"""Regions that round modes serve badly."""

import cvxpy as cp
import numpy as np
from scipy import stats

import isopt


def test_radial_tails_get_wide_modes_in_their_own_coordinates():
    x = isopt.Random(stats.norm(np.zeros((3, 4))))
    event = cp.max(cp.sum(cp.square(x), axis=1)) >= 31
    result = isopt.estimate(isopt.probability(event), samples=100_000, seed=0)
    low, high = result.interval(level=0.9999)
    assert low < 1 - stats.chi2.cdf(31, 4) ** 3 < high
    assert result.effective_samples > 1500  # round modes leave about 200


def test_a_corner_gets_a_mode_that_is_thin_across_its_walls():
    x = isopt.Random(stats.norm(np.zeros(5)))
    event = [x[0] + x[1] >= 5, x[0] - x[1] >= 4, x[2] >= 3]
    result = isopt.estimate(isopt.probability(event), samples=50_000, seed=0)
    low, high = result.interval(level=0.9999)
    assert low < stats.norm.sf([5 / 2**0.5, 4 / 2**0.5, 3]).prod() < high
    assert result.gap < 0.02 * result.value
