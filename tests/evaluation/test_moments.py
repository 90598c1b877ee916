"""The sums that stand for a batch, on random inputs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isopt._evaluation.moments import Moments
from isopt._inference import checks
from isopt._sampling import weighting
from tests.properties import quick, seeds


def sizes_of(vectors, weights):
    return Moments.of(weights @ vectors, weighting.norms(vectors), weights)


@quick
@given(seeds, st.integers(1, 399))
def test_sizes_add_up_however_a_batch_is_cut(seed, cut):
    rng = np.random.default_rng(seed)
    vectors, weights = rng.normal(size=(400, 2)) * (rng.random((400, 1)) < 0.6), rng.random(400)
    whole = sizes_of(vectors[:cut], weights[:cut]) + sizes_of(vectors[cut:], weights[cut:])
    a = weights * np.linalg.norm(vectors, axis=1)
    assert whole.effective == pytest.approx(a.sum() ** 2 / (a @ a))
    assert whole.variance() == pytest.approx(np.var(weights[:, None] * vectors, axis=0).sum())
    np.testing.assert_allclose(np.sort(whole.top), np.sort(a)[-len(whole.top) :])


@pytest.mark.parametrize("index", [0.2, 0.5, 1.0])
def test_the_tail_index_of_a_pareto_law(index):
    a = np.random.default_rng(0).random((20_000, 1)) ** -index
    assert checks.tail_index(sizes_of(a, np.ones(len(a)))) == pytest.approx(index, rel=0.35)
