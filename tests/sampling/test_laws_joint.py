"""Copulas, kernel estimates, shares and matrices, against closed forms far into their tails."""

import cloudpickle
import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import isopt
from isopt import Copula
from isopt._model.sources import block
from isopt._sampling.laws import scipy_internals
from isopt._sampling.laws.reading import read

CLOUD = np.random.default_rng(0).standard_t(5, (3, 400))
CENTRES = np.arange(6.0).reshape(2, 3)
FLOOD, STORM = stats.lognorm(1.2), stats.pareto(3)


def both_exceed(tail, rho, df):
    """The chance that two entries of a copula both lie in their upper tails of this size."""
    law = stats.norm() if df is None else stats.t(df)
    level = law.isf(tail)

    def second_given_first(u):
        first, spread = law.isf(u * tail), np.sqrt(1 - rho**2)
        if df is None:
            return special.ndtr((rho * first - level) / spread)
        spread *= np.sqrt((df + first**2) / (df + 1))
        return special.stdtr(df + 1, (rho * first - level) / spread)

    return tail * integrate.quad(second_given_first, 0, 1)[0]


def perils(df):
    x = isopt.Random(Copula({"flood": FLOOD, "storm": STORM}, 0.6, df))
    event = [x["flood"] >= FLOOD.isf(1e-7), x["storm"] >= STORM.isf(1e-7)]
    return event, both_exceed(1e-7, 0.6, df)


def defaults():
    """Vasicek's portfolio: given the common factor, the count of defaults is binomial."""
    x = isopt.Random(Copula([stats.bernoulli(0.01)] * 20, 0.2))
    z = np.linspace(-10, 10, 2001)
    chances = special.ndtr((special.ndtri(0.01) + np.sqrt(0.2) * z) / np.sqrt(0.8))
    return cp.sum(x) >= 11.5, np.trapezoid(stats.binom.sf(11, 20, chances) * stats.norm.pdf(z), z)


def kernels(direction):
    kde = stats.gaussian_kde(CLOUD[: len(direction)], weights=np.linspace(1, 2, 400))
    centres, spread = direction @ kde.dataset, np.sqrt(direction @ kde.covariance @ direction)
    level = centres.max() + 4.5 * spread
    truth = kde.weights @ special.ndtr((centres - level) / spread)
    return cp.sum(cp.multiply(direction, isopt.Random(kde))) >= level, truth


def shares():
    x = isopt.Random(stats.dirichlet([0.5, 2, 3, 4]))
    return x[0] + x[1] >= 0.95, stats.beta(2.5, 7).sf(0.95)


def counts():
    x = isopt.Random(stats.multinomial(100, [0.5, 0.05, 0.3, 0.15]))
    return x[1] + x[3] >= 45.5, stats.binom(100, 0.2).sf(45)


def matrix():
    x = isopt.Random(stats.gamma(1 + CENTRES))
    return cp.sum(x[:, 1]) >= 35, stats.gamma(2 + 5).sf(35)


def matrix_normal():
    rows, columns = np.array([[1, 0.5], [0.5, 2]]), np.diag([1.0, 2, 3]) + 0.5
    x, a, b = isopt.Random(stats.matrix_normal(CENTRES, rows, columns)), [1, -2], [1, 0, 2]
    a, b = np.array(a), np.array(b)
    level = a @ CENTRES @ b + 6 * np.sqrt((a @ rows @ a) * (b @ columns @ b))
    return a @ x @ b >= level, special.ndtr(-6)


TAILS = {
    "gaussian copula": lambda: perils(None),
    "student copula": lambda: perils(4),
    "kernels on a line": lambda: kernels(np.ones(1)),
    "kernels in space": lambda: kernels(np.array([1.0, -2, 0.5])),
    "dirichlet": shares,
    "multinomial": counts,
    "matrix": matrix,
    "matrix normal": matrix_normal,
}


@pytest.mark.parametrize("name", TAILS)
def test_a_far_tail_has_its_closed_form(name):
    event, truth = TAILS[name]()
    result = isopt.estimate(isopt.probability(event), samples=100_000, seed=0)
    low, high = result.interval(level=0.9999)
    assert truth < 1e-5 and low <= truth <= high and high - low < 0.5 * truth


SOURCES = {
    "copula": (
        lambda: Copula([stats.gamma(2), stats.poisson(3), isopt.Empirical([4, 1, 1])], -0.3, 5),
        [2, 3, 2],
    ),
    "copula of one law": (lambda: Copula(stats.expon(scale=[1, 2]), 1.0), [1, 2]),
    "copula of kernels": (lambda: Copula([stats.gaussian_kde([0, 1, 5])] * 2, 0.5), [2, 2]),
    "kernels": (lambda: stats.gaussian_kde(CLOUD), CLOUD.mean(axis=1)),
    "dirichlet": (lambda: stats.dirichlet([1, 3]), [0.25, 0.75]),
    "dirichlet that underflows": (lambda: stats.dirichlet([1e-4, 3e-4]), [0.25, 0.75]),
    "multinomials": (
        lambda: stats.multinomial([4, 50], [[0, 1, 0], [0.2, 0.7, 0.1]]),
        [[0, 4, 0], [10, 35, 5]],
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_draws_have_the_exact_mean_and_stay_in_the_support(name):
    make, truth = SOURCES[name]
    law = cloudpickle.loads(cloudpickle.dumps(block(make())))  # as a worker gets it
    assert_allclose(law.mean(), truth)
    scores = np.random.default_rng(0).standard_normal((20_000, law.scores))
    x = law.from_scores(scores)
    assert x.shape == (20_000, *np.shape(truth))
    assert (np.abs(x.mean(axis=0) - truth) <= 4.5 * x.std(axis=0) / np.sqrt(len(x))).all()
    far = law.from_scores(20 * scores[:200])
    assert np.isfinite(far).all() and ((law.support[0] <= far) & (far <= law.support[1])).all()


def test_a_copula_with_a_marginal_that_has_no_mean_has_none():
    assert block(Copula([stats.norm(), stats.cauchy()], 0.5)).mean() is None


@pytest.mark.parametrize("df", [0.7, 3.5, 500])
def test_students_copula_of_student_laws_is_students_law(df):
    matrix = [[1, 0.3, -0.5], [0.3, 1, 0], [-0.5, 0, 1]]
    joined = block(Copula([stats.t(df)] * 3, matrix, df))
    whole = block(stats.multivariate_t(shape=matrix, df=df))
    scores = 4 * np.random.default_rng(0).standard_normal((200, 4))
    assert_allclose(joined.from_scores(scores), whole.from_scores(scores), 1e-7, 1e-9)


def test_a_labelled_correlation_is_aligned_with_the_marginals():
    names, scores = list("abc"), np.random.default_rng(0).standard_normal((5, 3))
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], names, names)
    laws, mixed = dict.fromkeys(names, stats.norm()), list("cab")
    expected = block(Copula(laws, matrix.to_numpy())).from_scores(scores)
    polars = pl.DataFrame(matrix.loc[mixed, mixed].to_dict("list"))
    for frame in matrix.loc[list("bac"), mixed], polars, pd.DataFrame(matrix.to_numpy()):
        assert_allclose(block(Copula(laws, frame)).from_scores(scores), expected)
    assert_allclose(block(Copula(pd.Series(laws), polars)).from_scores(scores), expected)


PAIR = {"a": FLOOD, "b": STORM}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PAIR, np.eye(3)), r"shape \(3, 3\), but there are 2 marginals"),
        ((PAIR, [[1, 0], [0, 4]]), "has 4 at 'b'.*covariance"),
        ((PAIR, 1.2), "'a' and 'b' is 1.2"),
        ((PAIR, [[1, 0.2], [0.3, 1]]), "not symmetric"),
        ((PAIR, np.nan), "NaN"),
        (([FLOOD] * 3, -0.9), "not positive semidefinite.*-0.8"),
        ((PAIR, pd.DataFrame(np.eye(2), ["a", "c"], ["a", "c"])), "lack the label 'b'"),
        ((PAIR, 0.5, 0), "df must be a positive number"),
        ((PAIR, 0.5, "4"), "df must be a positive number"),
        (([], 0.5), "empty"),
        (({FLOOD, STORM}, 0.5), "no order"),
        ((FLOOD, 0.5), r"\[law\] \* 3"),
        (({"a": FLOOD, "b": stats.gamma}, 0.5), r"marginals\['b'\]: gamma is not frozen"),
        (([FLOOD, stats.norm([0, 1])], 0.5), r"marginals\[1\] draws shape \(2,\)"),
        (([FLOOD, stats.dirichlet([1, 2])], 0.5), "cannot take dirichlet"),
        (([FLOOD, isopt.Empirical(np.eye(2))], 0.5), "no scalar law"),
    ],
)
def test_a_bad_copula_says_why(arguments, message):
    with pytest.raises(isopt.ModelError, match=message):
        Copula(*arguments)


@pytest.mark.parametrize("family", [isopt.ExponentialTilt, isopt.MeanShift])
@pytest.mark.parametrize("name", ["copula", "kernels", "dirichlet", "multinomials"])
def test_a_family_that_does_not_suit_points_to_the_bare_law(family, name):
    with pytest.raises(isopt.ModelError, match="itself as the source"):
        family(SOURCES[name][0]())


@pytest.mark.parametrize("data", [CLOUD[0], np.r_[CLOUD[0], 500]], ids=["whole", "with a gap"])
def test_kernels_on_a_line_have_their_quantiles(data):
    kde, scores = stats.gaussian_kde(data), np.array([-9.0, -3, 0.5, 2, 3, 6, 9])
    x = block(kde).from_scores(scores[:, None])
    tails = special.ndtr(np.sign(scores) * (data[:, None] - x) / np.sqrt(kde.covariance.item()))
    assert_allclose(tails.mean(axis=0), special.ndtr(-np.abs(scores)), rtol=1e-5)


@pytest.mark.parametrize("data", [CLOUD[0], CLOUD], ids=["line", "space"])
def test_kernels_have_scipys_density(data):
    kde, x = stats.gaussian_kde(data), 3 * data.T[:7]
    assert_allclose(read(kde).log_density(x), kde.logpdf(x.T))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.floats(1e-9, 0.5))
def test_a_count_is_the_binomial_quantile_of_its_score(trials, chance):
    scores = np.linspace(-12, 12, 50)
    x = block(stats.multinomial(trials, [chance, 1 - chance])).from_scores(scores[:, None])
    assert_array_equal(x.sum(axis=1), trials)
    law, k, tails = stats.binom(trials, chance), x[:, 0], special.ndtr(-np.abs(scores))
    beyond = np.where(scores < 0, law.cdf(k - 1), law.sf(k))
    through = np.where(scores < 0, law.cdf(k), law.sf(k - 1))
    assert (beyond <= tails * (1 + 1e-6)).all() and (through >= tails * (1 - 1e-6)).all()


def test_the_mu_of_a_matrix_law_lines_up_with_its_draws():
    tilt = isopt.ExponentialTilt(stats.expon(scale=1 + CENTRES))
    mu, x = CENTRES / 100, np.arange(12.0).reshape(2, 2, 3)
    means = 1 / (1 / (1 + CENTRES) - mu)
    ratios = stats.expon(scale=1 + CENTRES).logpdf(x) - stats.expon(scale=means).logpdf(x)
    assert_allclose(tilt.log_ratio(x, mu), ratios.sum(axis=(1, 2)))
    assert_allclose(tilt.grad_log_ratio(x, mu), means - x)

    shift = isopt.MeanShift(stats.norm(CENTRES))
    risk = isopt.cvar(isopt.Random(shift)[0, 1], 0.9999)
    isopt.Problem(cp.Minimize(risk)).solve(samples=50_000, seed=0)
    assert_allclose(shift.mu.value, [[0, 4, 0], [0, 0, 0]], atol=0.7)


def test_sobols_first_generators_can_be_read_through_the_public_interface(monkeypatch):
    expected, engine = scipy_internals.sobol_generators(3, 32), stats.qmc.Sobol

    class Closed:
        def __init__(self, *arguments, **keywords):
            inner = engine(*arguments, **keywords)
            self.random, self.fast_forward = inner.random, inner.fast_forward

    monkeypatch.setattr(stats.qmc, "Sobol", Closed)
    known = scipy_internals.WALKED_DIGITS
    assert_array_equal(scipy_internals.sobol_generators(3, 32)[:, :known], expected[:, :known])
