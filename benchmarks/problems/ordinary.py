"""Everyday problems, on which the error bars should mean what they say.

Where there is no formula for the optimum, it is chosen first, with its multipliers, and the data
follow from the optimality conditions.
"""

import cvxpy as cp
import numpy as np
from scipy import linalg, stats

import isopt
from benchmarks.problems import forms, published
from benchmarks.problems.case import Case


def market(assets):
    """The covariance of monthly returns with one common factor."""
    beta, own = np.linspace(0.6, 1.4, assets), 0.04 + 0.03 * np.cos(np.arange(assets)) ** 2
    return 0.03**2 * np.outer(beta, beta) + np.diag(own**2)


def portfolio(tail=1e-3, cap=0.1):
    """Twenty assets: four at the cap, six left out and ten between."""
    best = np.concatenate([np.full(4, cap), np.linspace(0.08, 0.04, 10), np.zeros(6)])
    multipliers = 0.01 * ((best == cap) * 1.0 - (best == 0))
    cov = market(best.size)
    risk = forms.density(stats.norm.isf(tail)) / tail * cov @ best / np.sqrt(best @ cov @ best)
    means = risk + multipliers
    means += 0.008 - means.mean()
    return forms.portfolio(means, cov, tail, lambda w: [cp.sum(w) == 1, w >= 0, w <= cap], best)


def utility(aversion=80.0):
    """Exponential utility of eight assets, whose mean comes from draws far in the tail."""
    best = np.array([0.3, 0.25, 0.2, 0.15, 0.1, 0, 0, 0])
    cov, w = market(best.size), cp.Variable(best.size, name="w")
    means = aversion * cov @ best - 0.01 * (best == 0)
    means += 0.008 - means.mean()

    def value(w, x):
        return np.exp(-aversion * (x @ w))

    def objective(w):
        return np.exp(aversion * (aversion * w @ cov @ w / 2 - means @ w))

    returns = stats.multivariate_normal(means, cov)
    loss = isopt.Expectation(lambda w, x: -aversion * value(w, x)[:, None] * x, w, returns, value)
    return Case(loss, [cp.sum(w) == 1, w >= 0], [w], best, objective)


def regression():
    """Nonnegative least squares on correlated features of unlike sizes, with Laplace noise."""
    sizes = np.geomspace(0.1, 10, 8)
    cov = linalg.toeplitz(0.7 ** np.arange(sizes.size)) * np.outer(sizes, sizes)
    best = np.array([1, 2, 0, 1, 0, 3, 1, 0]) / sizes
    truth = best - np.linalg.solve(cov, 0.3 * sizes * (best == 0))
    beta = cp.Variable(best.size, name="beta")

    def residual(beta, x):
        return x[:, :-1] @ (beta - truth) - x[:, -1]

    loss = isopt.Expectation(
        lambda beta, x: residual(beta, x)[:, None] * x[:, :-1],
        beta,
        [stats.multivariate_normal(cov=cov), stats.laplace()],
        lambda beta, x: residual(beta, x) ** 2 / 2,
    )
    return Case(
        loss, [beta >= 0], [beta], best, lambda beta: (beta - truth) @ cov @ (beta - truth) / 2 + 1
    )


def two_tails(source=None, constraints=()):
    return forms.quantile(
        source or stats.norm(), np.abs, lambda t: 2 * forms.above(t), 1e-4, constraints=constraints
    )


def worst_part(scales, tail, family=None):
    law = stats.norm(0, scales)
    return forms.quantile(
        law if family is None else family(law),
        lambda x: x.max(axis=1),
        lambda t: forms.any_of(forms.above(t / scales)),
        tail,
    )


ORDINARY = {
    "normal-quantile": lambda: forms.law_quantile(stats.norm(), 1e-6),
    "lognormal-quantile": lambda: forms.law_quantile(stats.lognorm(0.8, scale=1e4), 1e-4),
    "gamma-tilt": lambda: forms.law_quantile(stats.gamma(4, scale=25), 1e-5, isopt.ExponentialTilt),
    "logistic-shift": lambda: forms.law_quantile(stats.logistic(), 1e-4, isopt.MeanShift),
    "two-tails": two_tails,
    "five-tails": lambda: worst_part(np.array([1, 0.98, 0.95, 0.9, 0.6]), 1e-5),
    "cvar-3": lambda: published.rockafellar_uryasev(0.99),
    "cvar-20": portfolio,
    "utility": utility,
    "newsvendor": lambda: forms.newsvendor(np.geomspace(1, 100, 6), np.geomspace(0.2, 1e-3, 6)),
    "regression": regression,
}
