"""Constant parts and mean sizes of weighted rows, on random inputs."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isopt._sampling import weighting
from isopt._sampling.adaptation import lewis
from tests.properties import quick, seeds


@quick
@given(seeds, st.floats(0, 6))
def test_a_constant_part_is_found_under_any_shift(seed, shift):
    rng = np.random.default_rng(seed)
    z, constant = shift + rng.standard_normal(512), rng.normal(size=3)
    rows = constant + np.outer(z > shift + 0.7, rng.normal(size=3))
    rows[:, 2] += z
    found = weighting.constant_part(rows, -shift * z - 1e-9 * z)
    np.testing.assert_array_equal(found, [constant[0], constant[1], 0])


@quick
@given(seeds)
def test_each_direction_gets_its_own_mean_size(seed):
    rng = np.random.default_rng(seed)
    jumps, owners = 10 ** np.sort(rng.uniform(0, 1, 3) + [0, 1.5, 3]), rng.integers(0, 3, 900)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    _, sizes = lewis.scales(np.diag(jumps)[owners] @ turn, np.full(900, 1 / 900))
    np.testing.assert_allclose(sizes, jumps * np.bincount(owners) / 900, rtol=0.3)
