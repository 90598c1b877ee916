"""Properties of the default method's small parts, on random inputs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from isopt._evaluation.moments import Moments
from isopt._inference import checks
from isopt._inference.trace import CAPACITY, Entry, Position, Trace
from isopt._projection import metric_fit
from isopt._projection.metric import DENSE_LIMIT
from isopt._sampling import weighting
from isopt._sampling.adaptation import lewis
from isopt._solver.smooth import schedule
from isopt._solver.smooth.epoch import NETS

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def sizes_of(vectors, weights):
    return Moments.of(weights @ vectors, weighting.norms(vectors), weights)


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


@quick
@given(seeds)
def test_each_direction_gets_its_own_mean_size(seed):
    rng = np.random.default_rng(seed)
    jumps, owners = 10 ** np.sort(rng.uniform(0, 1, 3) + [0, 1.5, 3]), rng.integers(0, 3, 900)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    _, sizes = lewis.scales(np.diag(jumps)[owners] @ turn, np.full(900, 1 / 900))
    np.testing.assert_allclose(sizes, jumps * np.bincount(owners) / 900, rtol=0.3)


@quick
@given(st.floats(1e3, 1e11))
def test_an_epoch_uses_its_rows_in_few_steps(rows):
    net, steps = schedule.shape(rows)
    assert net & (net - 1) == 0
    assert 0.9 * rows <= NETS * net * steps <= rows
    assert schedule.LEAST_STEPS <= steps <= schedule.MOST_STEPS


@quick
@given(st.integers(1, 3000), st.integers(0, 3000))
def test_a_trace_stays_small_and_knows_when_a_row_settled(length, flip):
    def entry(step):
        position = Position(np.zeros(1), np.zeros(1), np.array([step > flip]))
        return Entry(step, position, position)

    trace = Trace.of(entry(0))
    for step in range(1, length + 1):
        trace = trace.add(entry(step))
    samples = [kept.samples for kept in trace.entries]
    assert len(samples) <= CAPACITY + 1
    assert samples == sorted(set(samples)) and (samples[0], samples[-1]) == (0, length)
    assert trace.theta_settled[0] == (flip + 1 if flip < length else 0)
