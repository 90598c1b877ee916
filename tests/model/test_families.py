"""Every sampling family, against the law that it samples for."""

import pickle
from typing import Any, NamedTuple

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import isopt
from isopt import ExponentialTilt, MeanShift, Mixture
from isopt._model.sources import block
from tests.rate import Rate


class Case(NamedTuple):
    family: Any
    first: Any  # the law of a draw's first coordinate
    near: Any  # a mu that suits the body of the law
    far: Any  # a mu that reaches its 1e-12 tail


def tilted(law, near, far, first=None):
    return Case(ExponentialTilt(law), first or law, near, far)


def shifted(law, near, far, first=None):
    return Case(MeanShift(law), first or law, near, far)


COV = np.array([[1.0, 0.6], [0.6, 2.0]])
JOINT = stats.multivariate_normal([1, 0], COV)
FLAT = stats.multivariate_normal([0, 0], [[1, 2], [2, 4]], allow_singular=True)
DAILY = stats.multivariate_normal([5e-4, 0], 1e-4 * COV)
COUNTS = np.arange(60.0)
MASSES = stats.poisson(4).pmf(COUNTS)
ROWS = np.c_[COUNTS, np.cos(COUNTS)]
STUDENT = stats.multivariate_t([0, 0], COV, df=9)

CASES = {
    "normal": tilted(stats.norm(), 0.5, 7),
    "large normal": tilted(stats.norm(5e6, 2e5), 2e-6, 3.5e-5),
    "normals": tilted(stats.norm([1, 2], [2, 1]), [0.2, -0.3], [3.5, 0], stats.norm(1, 2)),
    "newer normal": tilted(stats.Normal(mu=1, sigma=2), 0.2, 3.5, stats.norm(1, 2)),
    "joint normal": tilted(JOINT, [0.4, -0.1], [7, 0], stats.norm(1)),
    "singular normal": tilted(FLAT, [0.2, 0.1], [3, 2], stats.norm()),
    "daily returns": tilted(DAILY, [30, 10], [700, 0], stats.norm(5e-4, 0.01)),
    "exponential": tilted(stats.expon(1, 2), 0.2, 0.48),
    "gamma": tilted(stats.gamma(3, scale=0.5), 0.5, 1.8),
    "gammas": tilted(stats.gamma([3, 1]), [0.3, -0.2], [0.9, 0], stats.gamma(3)),
    "newer gamma": tilted(
        2 * stats.make_distribution(stats.gamma)(a=3), 0.1, 0.45, stats.gamma(3, scale=2)
    ),
    "chi-squared": tilted(stats.chi2(4, loc=-1, scale=2), 0.05, 0.23),
    "poisson": tilted(stats.poisson(4, loc=2), 0.3, 1.85),
    "poissons": tilted(stats.poisson([400, 0.1]), [0.02, 0.5], [0.32, 0], stats.poisson(400)),
    "bernoulli": tilted(stats.bernoulli(0.05), 1, 6),
    "bernoullis": tilted(stats.bernoulli([0.05, 0.5]), [1, -1], [6, 0], stats.bernoulli(0.05)),
    "binomial": tilted(stats.binom(100, 0.1), 0.2, 1.65),
    "empirical": tilted(isopt.Empirical(COUNTS, MASSES), 0.3, 1.85, stats.poisson(4)),
    "empirical rows": tilted(
        isopt.Empirical(ROWS, MASSES), [0.3, -0.2], [1.85, 0], stats.poisson(4)
    ),
    "normal shift": shifted(stats.norm(5e6, 2e5), 1e5, 1.4e6),
    "joint shift": shifted(JOINT, [0.5, 0.2], [7, 4.2], stats.norm(1)),
    "laplace shift": shifted(stats.laplace(1, 2), 1, 54),
    "logistic shift": shifted(stats.logistic([0, 1]), [1, -1], [28, 0], stats.logistic()),
    "secant shift": shifted(stats.hypsecant(), 0.5, 27),
    "gumbel shift": shifted(stats.gumbel_l(), 0.3, 3),
    "mixture": Case(
        Mixture(stats.norm(), [stats.norm(7), stats.norm(), stats.norm(-7)]),
        stats.norm(),
        [0.2, 0.7, 0.1],
        [0.8, 0.1, 0.1],
    ),
    "mixture of pieces": Case(
        Mixture(stats.expon(), [stats.uniform(-1, 3), stats.expon(2), stats.expon(26)]),
        stats.expon(),
        [0.6, 0.3, 0.1],
        [0.1, 0.1, 0.8],
    ),
    "discrete mixture": Case(
        Mixture(stats.poisson(4), [stats.poisson(4), stats.binom(50, 0.5)]),
        stats.poisson(4),
        [0.8, 0.2],
        [0.1, 0.9],
    ),
    "joint mixture": Case(
        Mixture(JOINT, [STUDENT, stats.multivariate_normal([8, 4.2], COV), stats.laplace([1, 0])]),
        stats.norm(1),
        [0.5, 0.1, 0.4],
        [0.1, 0.8, 0.1],
    ),
    "a user's": Case(Rate(), stats.expon(), 0.7, 0.035),
}
every_family = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_mean(values, truth):
    """The mean is within five standard errors of the truth, and those are small."""
    error = values.std() / np.sqrt(len(values))
    assert abs(values.mean() - truth) <= 5 * error + 1e-12 * abs(truth)
    assert error <= 0.06 * abs(truth)


@every_family
def test_weighted_draws_reproduce_the_law_and_its_far_tail(case):
    family, law, rng = case.family, case.first, np.random.default_rng(0)

    def weighted(mu):
        x = family.draw(rng, np.array(mu, dtype=float), 30_000)
        ratio = family.log_ratio(x, np.array(mu, dtype=float))
        assert np.isfinite(x).all() and np.isfinite(ratio).all()
        return x.reshape(len(x), -1)[:, 0], np.exp(ratio)

    x, weights = weighted(case.near)
    standard = (x - law.mean()) / law.std()
    assert_mean(weights, 1)
    assert_mean(weights * (standard + 1), 1)
    assert_mean(weights * standard**2, 1)

    x, weights = weighted(case.far)
    level = min(law.isf(1e-12), law.support()[1] - 1)
    assert_mean(weights * (x > level), law.sf(level))


@every_family
def test_the_gradient_of_the_log_ratio_matches_finite_differences(case):
    family, mu = case.family, np.array(case.near, dtype=float)
    x = family.draw(np.random.default_rng(0), mu, 50)
    x = x[family.log_ratio(x, mu) > -1000]  # those that the law itself can draw
    gradient = family.grad_log_ratio(x, mu)
    assert family.mu.shape == mu.shape and gradient.shape == (len(x), *mu.shape)
    for index in np.ndindex(mu.shape):
        step = np.zeros(mu.shape)
        step[index] = 1e-6 * mu[index]
        rise = family.log_ratio(x, mu + step) - family.log_ratio(x, mu - step)
        slope = rise / (2 * step[index])
        assert_allclose(gradient[:, *index], slope, atol=1e-6 * np.abs(gradient).max())


@every_family
def test_the_solver_sees_the_same_family_as_the_user(case):
    samplers = pickle.loads(cloudpickle.dumps(block(case.family)))
    rng, mu = np.random.default_rng(0), np.array(case.near, dtype=float)
    noise = np.asfortranarray(rng.standard_normal((20_000, samplers.noise)))
    noise[:2] = [[-38.0], [38.0]]
    noise.flags.writeable = False
    x, ratio = samplers.draw(mu.reshape(-1), noise, rng)
    assert x.shape == (len(noise), *samplers.shape) and x.dtype == np.float64
    assert np.isfinite(x).all() and not np.shares_memory(x, noise)
    assert_allclose(ratio, case.family.log_ratio(x, mu), rtol=1e-9, atol=1e-9)

    information = samplers.information(mu.reshape(-1))
    if information is not None:
        matrix = np.diag(information) if information.ndim == 1 else information
        slopes = samplers.grad_log_ratio(x[2:], mu.reshape(-1))
        units = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        assert_allclose((slopes.T @ slopes / len(slopes) - matrix) / units, 0, atol=0.1)


@every_family
def test_the_neutral_sampler_is_valid(case):
    neutral = block(case.family).neutral().reshape(case.family.mu.shape)
    for mu in (neutral, case.near, case.far):
        case.family.mu.value = np.array(mu, dtype=float)
        assert all(constraint.value(1e-7) for constraint in case.family.constraints)
    case.family.mu.value = None


@pytest.mark.parametrize(
    ("law", "mu", "expected"),
    [
        (stats.norm(1, 2), 0.5, stats.norm(3, 2)),
        (stats.gamma(3, scale=2), 0.25, stats.gamma(3, scale=4)),
        (stats.poisson(2), np.log(5), stats.poisson(10)),
        (stats.poisson(1e4), np.log(100), stats.poisson(1e6)),
        (stats.binom(30, 0.2), np.log(4), stats.binom(30, 0.5)),
        (stats.bernoulli(0.2), np.log(4), stats.bernoulli(0.5)),
        (isopt.Empirical([1, 0], [0.2, 0.8]), np.log(4), stats.bernoulli(0.5)),
    ],
)
def test_a_tilt_maps_noise_to_the_quantiles_of_the_tilted_law(law, mu, expected):
    noise = np.linspace(-4, 4, 30)[:, None]
    x, _ = block(ExponentialTilt(law)).draw(np.array([mu]), noise, None)
    assert_allclose(x, expected.ppf(stats.norm.cdf(noise[:, 0])), rtol=1e-9)


def test_counts_that_are_certain_stay_so_under_a_tilt():
    tilt = ExponentialTilt(stats.binom([5, 5, 0], [0, 1, 0.5]))
    x = tilt.draw(np.random.default_rng(0), [3, -3, 1], 10)
    assert_array_equal(x, [[0, 5, 0]] * 10)
    assert_allclose(tilt.log_ratio(x, [3, -3, 1]), 0, atol=1e-12)


def test_weights_do_not_underflow_into_nan():
    for law in (stats.norm(), stats.bernoulli(0.1), isopt.Empirical([0, 100])):
        tilt = ExponentialTilt(law)
        x = tilt.draw(np.random.default_rng(0), 4000, 10)
        assert np.isfinite([tilt.log_ratio(x, 4000), tilt.grad_log_ratio(x, 4000)]).all()


def test_a_scalar_mixture_is_one_monotone_map_of_one_score():
    parts = [stats.uniform(5, 1), stats.uniform(0, 1), stats.uniform(1, 4)]
    samplers = block(Mixture(stats.uniform(0, 6), parts))
    levels = np.linspace(0, 1, 41)[1:-1]
    x, _ = samplers.draw(np.array([0.25, 0.5, 0.25]), stats.norm.ppf(levels)[:, None], None)
    assert samplers.noise == 1
    assert_allclose(x, np.interp(levels, [0, 0.5, 0.75, 1], [0, 1, 5, 6]), atol=1e-12)


def test_a_mixture_keeps_weight_only_where_the_support_needs_it():
    def allows(mixture, mu):
        mixture.mu.value = np.array(mu, dtype=float)
        return all(constraint.value() for constraint in mixture.constraints)

    mixture = Mixture(stats.norm(), [stats.expon(3), stats.norm(), stats.t(3)])
    assert allows(mixture, [0, 1, 0]) and allows(mixture, [0.9, 0, 0.1])
    assert not allows(mixture, [1, 0, 0])
    x = mixture.draw(np.random.default_rng(0), [0, 1, 0], 100)
    assert_allclose(mixture.log_ratio(x, [0, 1, 0]), 0, atol=1e-12)
    assert np.isfinite(mixture.grad_log_ratio([-60.0, 60.0], [0, 1, 0])).all()

    halves = Mixture(stats.uniform(0, 2), [stats.uniform(0, 1), stats.uniform(1, 1)])
    assert allows(halves, [0.01, 0.99]) and not allows(halves, [0, 1])


def test_a_mixture_of_scipys_newer_classes_survives_pickling():
    normal = stats.Normal(mu=3, sigma=2, cache_policy="no_cache")
    law = stats.Mixture([normal, stats.Normal(mu=-1, sigma=1)])
    samplers = block(Mixture(law, [law, stats.truncate(normal, lb=4)]))
    x, mu = np.array([0.0, 5.0]), np.array([0.5, 0.5])
    copy = pickle.loads(cloudpickle.dumps(samplers))
    assert_array_equal(copy.log_ratio(x, mu), samplers.log_ratio(x, mu))


GAPPED = stats.rv_histogram(([1, 0, 1], [0.0, 1, 2, 3]))
CORNERS = [stats.uniform([0, 0], [2, 1]), stats.uniform([0, 0], [1, 2])]
ODD = stats.rv_discrete(values=([1, 3], [0.5, 0.5]))
BIMODAL = stats.Mixture([stats.Normal(), stats.Normal(mu=6, sigma=1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExponentialTilt(stats.lognorm(1)), "lognorm has no exponential tilt.*law itself"),
        (lambda: ExponentialTilt(stats.t(3)), "t has no exponential tilt"),
        (lambda: ExponentialTilt(STUDENT), "multivariate_t has no"),
        (lambda: ExponentialTilt([stats.norm()]), "not a list"),
        (lambda: ExponentialTilt(Rate()), "not a Rate"),
        (lambda: ExponentialTilt(stats.norm), "not frozen"),
        (lambda: ExponentialTilt(stats.expon()).log_ratio([1.0], 1.5), "needs mu <"),
        (lambda: ExponentialTilt(JOINT).log_ratio([[1.0, 2]], 1.5), r"has shape \(2,\)"),
        (lambda: ExponentialTilt(JOINT).log_ratio([1.0, 2], [0, 0]), r"\(rows, 2\)"),
        (lambda: MeanShift(stats.expon()), r"bounded support \[0, inf\]"),
        (lambda: MeanShift(stats.uniform()), "bounded support"),
        (lambda: MeanShift(stats.poisson(2)), "discrete"),
        (lambda: MeanShift(stats.t(30)), "log-concave"),
        (lambda: MeanShift(stats.gennorm(0.9)), "log-concave"),
        (lambda: MeanShift(BIMODAL), "log-concave"),
        (lambda: MeanShift(STUDENT), "log-concave"),
        (lambda: MeanShift(FLAT), "singular"),
        (lambda: MeanShift(isopt.Empirical([1, 2])), "needs a scipy.stats law"),
        (lambda: Mixture(stats.norm(), []), "one or more"),
        (lambda: Mixture(stats.norm(), stats.norm()), "must be a list"),
        (lambda: Mixture(stats.norm(), [stats.expon()]), "miss some.*x = -1"),
        (lambda: Mixture(stats.uniform(0, 3), [GAPPED]), "x = 1.5"),
        (lambda: Mixture(stats.uniform([0, 0], 2), CORNERS), r"x = \[1.5, 1.5\]"),
        (lambda: Mixture(stats.poisson(2), [stats.binom(9, 0.5)]), "x = 10"),
        (lambda: Mixture(stats.poisson(2), [stats.poisson(2, loc=-0.5)]), "miss some"),
        (lambda: Mixture(stats.randint(1, 4), [ODD]), "x = 2"),
        (lambda: Mixture(stats.bernoulli(0.5), [stats.bernoulli(1)]), "x = 0"),
        (lambda: Mixture(stats.norm(), [stats.norm(), JOINT]), r"parts\[1\].*shape \(2,\)"),
        (lambda: Mixture(stats.poisson(2), [stats.norm()]), "is continuous"),
        (lambda: Mixture(FLAT, [JOINT]), "singular"),
    ],
)
def test_a_family_that_cannot_work_is_refused(make, message):
    with pytest.raises(isopt.ModelError, match=message):
        make()


def test_a_users_family_starts_nearest_to_zero_and_is_left_as_it_was():
    family = Rate()
    family.mu.value = 3.0
    samplers = block(family)
    assert (samplers.shape, samplers.noise, samplers.law) == ((), 0, None)
    assert_allclose(samplers.neutral(), [0.01], rtol=1e-4)
    assert family.mu.value == 3 and family.constraints[0].dual_value is None


def test_a_users_matrix_mu_is_flattened_in_fortran_order():
    class Grid(isopt.Family):
        mu = cp.Variable((2, 3))

        def draw(self, rng, mu, rows):
            return mu.ravel() + rng.standard_normal((rows, 6))

        def log_ratio(self, x, mu):
            return (mu.ravel() / 2 - x) @ mu.ravel()

        def grad_log_ratio(self, x, mu):
            return mu - x.reshape(-1, 2, 3)

    mu = np.arange(6.0)
    assert_array_equal(block(Grid()).grad_log_ratio(np.zeros((1, 6)), mu), [mu])


def test_a_subclass_of_a_built_in_family_has_its_own_methods_called():
    class Rounded(ExponentialTilt):
        def draw(self, rng, mu, rows):
            return super().draw(rng, mu, rows).round()

    samplers = block(Rounded(stats.norm()))
    x, _ = samplers.draw(np.ones(1), np.empty((9, 0)), np.random.default_rng(0))
    assert_array_equal(x, x.round())


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("mu", lambda mu: 0.0, "Rate.mu must be a cp.Variable"),
        ("draw", lambda mu: isopt.Family().draw, "Rate does not define draw"),
        ("constraints", lambda mu: mu >= 0, "must be a list"),
        ("constraints", lambda mu: [mu >= 1, mu <= 0], "No mu is valid for Rate"),
        ("constraints", lambda mu: [mu >= cp.Variable()], "other than its mu"),
        ("constraints", lambda mu: [cp.abs(mu) >= 1], "polyhedron"),
        ("constraints", lambda mu: [mu >= cp.Parameter()], "Parameter"),
        ("draw", lambda mu: lambda *_: np.ones(3), r"Rate.draw returned shape \(3,\)"),
        ("draw", lambda mu: lambda *_: 1 / 0, "Rate.draw failed.*ZeroDivisionError"),
        ("log_ratio", lambda mu: lambda x, _: x[:, None], r"Rate.log_ratio.*shape \(5,\)"),
        ("log_ratio", lambda mu: lambda x, _: np.log(-x), "Rate.log_ratio returned NaN"),
        ("grad_log_ratio", lambda mu: lambda *_: 0.0, "Rate.grad_log_ratio returned shape"),
    ],
)
def test_a_broken_family_is_named_with_its_fault(name, make, message):
    family, mu = Rate(), np.ones(1)
    setattr(family, name, make(family.mu))
    with pytest.raises(isopt.ModelError, match=message):
        samplers = block(family)
        x, _ = samplers.draw(mu, np.empty((5, 0)), np.random.default_rng(0))
        samplers.grad_log_ratio(x, mu)
