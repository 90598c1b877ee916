"""What a block says of its law: the exact mean, and the atoms of discrete coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import isopt
from isopt._model.sources import block
from isopt._sampling.blocks import exact_mean


class Erlang(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)


class PowerTail(stats.rv_continuous):
    def _pdf(self, x):
        return 1 / x**2


MEANS = {
    "normal matrix": (lambda: stats.norm([[1, 2], [3, 4]]), [[1, 2], [3, 4]]),
    "student": (lambda: stats.multivariate_t([1, 2], df=1.5), [1, 2]),
    "keywords": (lambda: stats.gamma(scale=3, a=[1, 2], loc=1), [4, 7]),
    "lognormal": (lambda: stats.lognorm(2), np.exp(2)),
    "heavy": (lambda: stats.pareto(1.1), 11),
    "density alone": (lambda: Erlang(a=0), 2),
    "transformed": (lambda: stats.exp(stats.Normal()), np.exp(0.5)),
    "mixture": (lambda: stats.Mixture([stats.Normal(), stats.Uniform(a=8, b=10)]), 4.5),
    "histogram": (lambda: stats.rv_histogram(([1, 0, 3], [0.0, 1, 2, 3])), 2),
    "counts": (lambda: stats.poisson([0, 3]), [0, 3]),
    "listed": (lambda: stats.rv_discrete(values=([1, 5], [0.75, 0.25]))(loc=1), 3),
    "trials": (lambda: stats.poisson_binom([[0.1, 0.5], [0.2, 1]]), [0.6, 1.2]),
    "table": (lambda: isopt.Empirical([[0, 4], [4, 0]], [3, 1]), [1, 3]),
    "family": (lambda: isopt.ExponentialTilt(stats.expon(scale=2)), 2),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_known_mean_is_exact(name):
    make, truth = MEANS[name]
    mean = exact_mean(block(make()))
    assert mean.shape == np.shape(truth)
    assert_allclose(mean, truth, rtol=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.cauchy(),
        lambda: stats.t([5, 1]),
        lambda: stats.multivariate_t([0, 0], df=1),
        lambda: stats.invweibull(0.8),  # SciPy's formula gives a negative number
        lambda: stats.zipf(2),
        lambda: PowerTail(a=1),
    ],
)
def test_an_infinite_mean_is_not_known(make):
    assert exact_mean(block(make())) is None


def test_a_list_has_a_mean_if_all_of_its_laws_do():
    laws = [stats.norm([[1, 2], [3, 4]]), [stats.expon()] * 2]
    assert_array_equal(isopt.Random(laws)._exact_mean(), [1, 2, 3, 4, 1, 1])
    assert isopt.Random([*laws, stats.cauchy()])._exact_mean() is None


def test_atoms_end_where_the_mass_does():
    tables = block(stats.poisson([3, 200, 3], loc=[0, 0, 5])).atoms()
    for table, law in zip(tables, map(stats.poisson, [3, 200, 3], [0, 0, 5]), strict=True):
        assert_allclose(table.probabilities, law.pmf(table.data), rtol=1e-10)
        assert 1e-33 < law.sf(table.data[-1]) <= 1e-30 and law.cdf(table.data[0] - 1) <= 1e-30


@pytest.mark.parametrize(
    "law",
    [
        stats.bernoulli([0, 0.3, 1]),
        stats.geom(0.01),
        stats.binom([[5, 6], [7, 8]], 0.3),
        stats.rv_discrete(values=([2.5, -1, 7], [0.5, 0.5, 0])),
    ],
)
def test_each_atom_is_drawn_by_its_own_stretch_of_scores(law):
    made = block(law)
    for j, table in enumerate(made.atoms()):
        middles = np.cumsum(table.probabilities) - table.probabilities / 2
        scores = np.zeros((np.sum(middles < 1 - 1e-9), made.scores))
        scores[:, j] = special.ndtri(middles[: len(scores)])
        drawn = made.from_scores(scores).reshape(scores.shape)[:, j]
        assert_array_equal(drawn, table.data[: len(scores)])


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.zipf(2)])
def test_a_continuous_or_endless_law_lists_no_atoms(law):
    assert block(law).atoms() is None


def test_many_trials_keep_their_far_tail():
    (table,) = block(stats.poisson_binom(np.full(500, 0.01))).atoms()
    assert_allclose(table.probabilities, stats.binom(500, 0.01).pmf(table.data), rtol=1e-11)


def test_a_law_that_scipy_fails_on_is_a_model_error():
    class Broken(stats.rv_discrete):
        def _pmf(self, k):
            raise KeyError(k)

    with pytest.raises(isopt.ModelError, match="SciPy fails on the law broken"):
        block(Broken(name="broken"))
