import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

from isopt._sampling.noise import FEW_COLUMNS, Net, chunk


def normals(net, start, stop, columns):
    return chunk(net, start, stop, columns).normals().T


@pytest.mark.parametrize("rows, columns", [(1, 3), (64, 9), (2048, 5), (2048, 301), (8, 0)])
def test_chunks_are_pieces_of_one_net(rows, columns):
    net = Net((3, 1), rows)
    whole = normals(net, 0, rows, columns)
    assert whole.shape == (rows, columns)
    for size in {1, max(rows // 8, 1), max(rows // 2, 1)}:
        for start in {0, rows - size, rows // 2 // size * size}:
            piece = normals(net, start, start + size, columns)
            np.testing.assert_array_equal(piece, whole[start : start + size])


def test_a_net_is_scipys_but_for_a_digital_shift():
    ours = chunk(Net((0,), 2048), 0, 2048, 7).digits.T
    theirs = (qmc.Sobol(7, bits=32, rng=0).random(2048) * 2**32).astype(np.uint32)
    assert set(map(tuple, ours ^ ours[0])) == set(map(tuple, theirs ^ theirs[0]))


@pytest.mark.parametrize("start", [0, 2**30 - 1024])
def test_every_chunk_has_one_point_in_each_stratum(start):
    noise = chunk(Net((5,), 2**30), start, start + 1024, 12)
    for column in range(12):
        assert len(np.unique((noise.uniforms(column) * 1024).astype(int))) == 1024


def test_normals_are_the_quantiles_of_the_uniforms():
    noise = chunk(Net((2,), 2**17), 0, 2**17, 2)
    exact = special.ndtri([noise.uniforms(0), noise.uniforms(1)])
    np.testing.assert_allclose(noise.normals(), exact, atol=3e-5, rtol=0)


def test_a_row_is_standard_normal_and_independent_over_keys():
    rows = np.array([normals(Net((7, key), 32), 4, 5, 4)[0] for key in range(2000)])
    assert min(stats.kstest(column, "norm").pvalue for column in rows.T) > 1e-4
    neighbours = np.hstack([rows[1:], rows[:-1]])
    assert np.abs(np.corrcoef(neighbours.T) - np.eye(8)).max() < 0.11


def test_keys_that_differ_by_a_zero_differ():
    firsts = {normals(Net(key, 1), 0, 1, 1).item() for key in [(), (0,), (0, 0), (1,), (1, 0)]}
    assert len(firsts) == 5


def test_more_columns_than_sobol_has():
    z = normals(Net((1,), 2**20), 0, 2, qmc.Sobol.MAXDIM + 100)
    assert abs(z.std() - 1) < 0.02


@pytest.mark.parametrize("start, stop", [(0, 3), (2, 6), (8, 16), (4, 4)])
def test_a_misaligned_chunk_is_refused(start, stop):
    with pytest.raises(ValueError, match="aligned"):
        normals(Net((0,), 8), start, stop, 1)


@pytest.mark.parametrize("bits", [10, 13, 14, 16])
def test_every_column_of_a_long_net_is_balanced_against_the_first(bits):
    rows = 2**bits
    digits = chunk(Net((bits,), rows), 0, rows, 60).digits
    order = np.argsort(digits[0])
    halves = (digits[1:, order] >> 31).reshape(59, -1, 8).sum(axis=2)
    assert np.all(halves[FEW_COLUMNS:] == 4)
