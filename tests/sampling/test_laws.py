"""Laws as maps from normal scores, against SciPy's own quantiles and closed forms."""

import pickle
import warnings

import cloudpickle
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import isopt
from isopt._model.sources import block

Gamma = stats.make_distribution(stats.gamma)
EVERYWHERE = np.linspace(-40, 40, 801)
BODY = np.linspace(-5, 5, 41) + 0.013


def quantiles(law, scores):
    return block(law).from_scores(np.asarray(scores, dtype=float)[:, None])


def scipy_quantiles(law, scores):
    ppf, isf = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    tail = special.ndtr(-np.abs(scores))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.where(scores < 0, ppf(tail), isf(tail))


def title(law):
    return f"{law.dist.name}{law.args}" if hasattr(law, "dist") else type(law).__name__


# SciPy inverts these precisely, however far out.
DEEP = [
    stats.norm(5e6, 2e5),
    stats.lognorm(0.7, scale=3),
    stats.expon(scale=2),
    stats.laplace(1, 2),
    stats.logistic(),
    stats.gumbel_r(),
    stats.gumbel_l(),
    stats.pareto(2.5),
    stats.rayleigh(),
    stats.weibull_min(0.7),
    stats.gamma(2.5, scale=1e-4),
    stats.chi2(7),
    stats.t(30),
    stats.burr12(2, 20),
    stats.invgamma(3),
    stats.Normal(mu=1, sigma=2),
    stats.exp(stats.Normal()),
    -Gamma(a=3),
]
CONTINUOUS = [
    *DEEP,
    stats.uniform(2, 3),
    stats.gamma(0.05),
    stats.t(1.5),
    stats.beta(0.5, 0.5),
    stats.beta(2, 0.1),
    stats.triang(0.3),
    stats.truncnorm(5, np.inf),
    stats.laplace_asymmetric(2),
    stats.dgamma(0.7),
    stats.exponnorm(1.5),
    stats.jf_skew_t(8, 4),
    stats.rv_histogram(([1, 0, 2], [0.0, 1, 2, 3])),
    stats.Uniform(a=1, b=4),
    stats.Logistic() if hasattr(stats, "Logistic") else stats.make_distribution(stats.logistic)(),
    2 * Gamma(a=2) + 1,
    1 - 2 * stats.Normal(),
    stats.truncate(stats.Normal(), 1, 2),
    stats.Mixture([stats.Normal(), stats.Normal(mu=5, sigma=0.2)], weights=[0.9, 0.1]),
    stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)], weights=[0.3, 0.7]),
]
DISCRETE = [
    stats.bernoulli(0.2),
    stats.binom(40, 0.3, loc=-3),
    stats.poisson(3),
    stats.poisson(1e5),
    stats.geom(1e-5),
    stats.nbinom(3, 0.05),
    stats.randint(-(10**6), 10**6),
    stats.skellam(3, 4),
    stats.betabinom(12, 2, 3),
    stats.poisson_binom([0.1, 0.5, 0.9], loc=2),
    stats.rv_discrete(values=([2.5, -1, 7], [0.5, 0.3, 0.2])),
]
if hasattr(stats, "Binomial"):
    DISCRETE += [stats.Binomial(n=10, p=0.2), stats.make_distribution(stats.poisson)(mu=2)]


@pytest.mark.parametrize("law", CONTINUOUS, ids=title)
def test_continuous_quantiles_match_scipy(law):
    assert_allclose(quantiles(law, BODY), scipy_quantiles(law, BODY), rtol=2e-8, atol=1e-9)


@pytest.mark.parametrize("law", DEEP, ids=title)
def test_quantiles_stay_precise_far_into_both_tails(law):
    if title(law) == "t(30,)" and not np.isclose(law.cdf(law.ppf(1e-197)) / 1e-197, 1):
        pytest.skip("this SciPy's own quantile fails to invert its cdf so far out")
    scores = np.linspace(-30, 30, 60)
    assert_allclose(quantiles(law, scores), scipy_quantiles(law, scores), rtol=2e-8)


@pytest.mark.parametrize("law", DISCRETE, ids=title)
def test_discrete_quantiles_match_scipy(law):
    assert_array_equal(quantiles(law, BODY), scipy_quantiles(law, BODY))


@pytest.mark.parametrize("law", [*CONTINUOUS, *DISCRETE, stats.lognorm(30)], ids=title)
def test_a_score_map_is_finite_monotone_inside_the_support_and_pickles(law):
    scores = EVERYWHERE[:, None].copy()
    scores.flags.writeable = False
    x = block(law).from_scores(scores)
    low, high = law.support()
    assert x.shape == EVERYWHERE.shape and x.dtype == np.float64
    assert np.isfinite(x).all() and low <= x.min() and x.max() <= high
    assert (np.diff(x) >= -1e-14 * np.abs(x[1:])).all()
    assert not np.shares_memory(x, scores)
    assert_array_equal(pickle.loads(cloudpickle.dumps(block(law))).from_scores(scores), x)


def test_gamma_quantiles_for_random_shapes():
    rng = np.random.default_rng(0)
    for shape in np.exp(rng.uniform(-1, 8, 8)):
        law, scores = stats.gamma(shape), rng.uniform(-8, 36, 200)
        assert_allclose(quantiles(law, scores), scipy_quantiles(law, scores), rtol=5e-9)


def test_a_density_alone_gives_tails_beyond_scipys_inverse():
    class Erlang(stats.rv_continuous):
        def _pdf(self, x):
            return x * np.exp(-x)

    scores = np.linspace(-20, 30, 11)
    assert_allclose(quantiles(Erlang(a=0), scores), scipy_quantiles(stats.gamma(2), scores), 1e-8)


def test_a_rare_narrow_mode_is_found():
    parts = [stats.Normal(), stats.Normal(mu=100, sigma=0.01)]
    law = stats.Mixture(parts, weights=[1 - 1e-9, 1e-9])
    assert_allclose(quantiles(law, [-special.ndtri(0.5e-9)]), 100, rtol=1e-9)


def test_discrete_tails_go_beyond_scipys_inverse():
    scores = np.array([5.0, 9.0, 20.0, 36.0])
    tail = special.ndtr(-scores)
    counts = quantiles(stats.poisson(3), scores)
    assert (special.pdtrc(counts, 3) <= tail).all() and (special.pdtrc(counts - 1, 3) > tail).all()
    ranks = quantiles(stats.zipf(2), scores[:3])
    assert_allclose(special.zeta(2, ranks + 1) / special.zeta(2), tail[:3], rtol=1e-6)


def test_a_very_wide_discrete_law():
    assert_allclose(
        quantiles(stats.poisson(1e10), [-2, 0.3, 2]), 1e10 + np.r_[-2e5, 3e4, 2e5], 1e-9
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.norm([0, 1, 2], 2),
        stats.norm([3.0]),
        stats.gamma([1, 2, 1], scale=[1, 2, 3]),
        stats.gamma(np.linspace(1, 5, 100)),
        stats.t(4, loc=[0, 1]),
        stats.lognorm([0.5, 1]),
        stats.poisson([1, 50]),
        stats.bernoulli([0, 0.3, 1]),
        stats.Normal(mu=[0, 1], sigma=[1, 2]),
        stats.truncate(stats.Normal(mu=[0, 1], sigma=1), lb=0),
    ],
    ids=lambda law: title(law)[:30],
)
def test_vector_parameters_give_independent_coordinates(law):
    made = block(law)
    scores = np.asfortranarray(np.random.default_rng(0).standard_normal((20, made.scores)))
    assert made.shape == (made.scores,)
    assert_allclose(made.from_scores(scores), scipy_quantiles(law, scores), rtol=1e-8, atol=1e-9)


def test_random_covariances_of_any_rank_and_units_are_reproduced():
    rng = np.random.default_rng(0)
    for _ in range(30):
        size = rng.integers(1, 9)
        rank, units = rng.integers(1, size + 1), 10 ** rng.uniform(-6, 6, size)
        factor = units[:, None] * rng.standard_normal((size, rank))
        cov = factor @ factor.T
        law = block(stats.multivariate_normal(cov=cov, allow_singular=True))
        root = law.from_scores(np.eye(law.scores))
        assert (law.shape, law.scores) == ((size,), rank)
        assert_allclose((root.T @ root - cov) / np.outer(units, units), 0, atol=1e-12)


def test_multivariate_t_has_student_projections():
    loc, shape, direction = np.array([1.0, -1]), np.array([[2, 0.6], [0.6, 1]]), np.array([1, 2])
    law = block(stats.multivariate_t(loc, shape, df=3))
    x = law.from_scores(np.random.default_rng(0).standard_normal((50_000, law.scores)))
    projected = stats.t(3, loc @ direction, np.sqrt(direction @ shape @ direction))
    assert law.scores == 3
    assert stats.kstest(x @ direction, projected.cdf).pvalue > 1e-4
    far = law.from_scores(np.array([[-40.0, 1, 1], [0, 1, 1], [40, 1, 1]])) - loc
    assert np.isfinite(far).all() and (np.diff(np.abs(far[:, 0])) > 0).all()


def indefinite():
    law = stats.multivariate_normal(cov=np.eye(2))
    law.cov[0, 1] = law.cov[1, 0] = 2
    return law


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stats.gamma, r"gamma is not frozen.*gamma\(a\)"),
        (lambda: stats.norm, "not frozen"),
        (lambda: stats.multivariate_normal, "not frozen"),
        (lambda: stats.Normal, "is a class"),
        (lambda: stats.norm(0, -1), r"norm\(loc=0, scale=-1\) are not valid"),
        (lambda: stats.norm(np.nan), "loc=nan"),
        (lambda: stats.norm(np.inf), "loc=inf"),
        (lambda: stats.gamma([1, -2]), r"a=-2.*entry 1"),
        (lambda: stats.gamma(np.inf), "a=inf"),
        (lambda: stats.binom(3, 1.5), "p=1.5"),
        (lambda: stats.Normal(mu=0, sigma=-1), "not valid"),
        (lambda: stats.poisson_binom([0.5, 1.5]), "for each trial"),
        (lambda: stats.norm([]), "empty"),
        (lambda: stats.norm([0, 1], [1, 2, 3]), "one length"),
        (lambda: stats.norm(cp.Parameter(value=1.0)), "must be numbers"),
        (lambda: stats.multivariate_normal([0, np.nan]), "Entry 1"),
        (lambda: stats.multivariate_normal(cov=[[1, 0], [0.5, 1]]), "not symmetric"),
        (indefinite, "not positive semidefinite"),
        (lambda: stats.wishart(3, np.eye(2)), "wishart.*Copula.*Family"),
        (lambda: stats.dirichlet, "not frozen"),
        (lambda: stats.dirichlet([1, np.inf]), "positive and finite"),
        (lambda: stats.multinomial(-1, [0.5, 0.5]), "n >= 0"),
        (lambda: stats.multinomial(3, [1.5, -0.5]), "not negative"),
        (lambda: np.ones((5, 2)), "isopt.Empirical"),
        (lambda: pd.DataFrame({"a": [1.0]}), "isopt.Empirical"),
        (lambda: None, "not a source"),
    ],
)
def test_what_is_not_a_law_is_refused(make, message):
    law = make()
    with pytest.raises(isopt.ModelError, match=message):
        block(law)
