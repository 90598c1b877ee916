"""Metrics against the matrices that they are fitted to."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isopt._projection import metric_fit
from isopt._projection.metric import DENSE_LIMIT
from tests.properties import quick, seeds


@quick
@given(seeds, st.integers(1, 12))
def test_a_small_metric_is_exact_whatever_the_units(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size + 2)) * 10 ** rng.uniform(-8, 8, (size, 1))
    matrix = root @ root.T
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    fitted = metric_fit.fit(matrix.__matmul__, np.diag(matrix)) @ np.eye(size)
    np.testing.assert_allclose(fitted / scale, matrix / scale, atol=1e-8)


def test_a_large_metric_keeps_the_factors_and_stays_small():
    rng, size = np.random.default_rng(0), 2 * DENSE_LIMIT
    factors, own = rng.normal(size=(size, 3)), rng.uniform(0.5, 2, size)
    matrix = factors @ factors.T + np.diag(own)
    fitted = metric_fit.fit(matrix.__matmul__, np.diag(matrix))
    ratios = np.linalg.eigvals(np.linalg.solve(fitted @ np.eye(size), matrix)).real
    assert fitted.factor.shape == (size, 3)
    assert 0.5 < ratios.min() < ratios.max() < 2
