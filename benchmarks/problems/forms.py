"""The forms that most problems take: a quantile, a probability, a mean and a portfolio's CVaR."""

import cvxpy as cp
import numpy as np
from scipy import integrate, optimize, special, stats

import isopt
from benchmarks.problems.case import Case


def normals(count):
    return stats.norm(np.zeros(count))


def above(z):
    """P(Z > z) for a standard normal Z."""
    return special.ndtr(-z)


def density(z):
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)


def excess(z):
    """E(Z - z)+."""
    return density(z) - z * above(z)


def any_of(*chances):
    """The chance that at least one of some independent events happens."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.hstack(chances)).sum())


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-10, limit=200, full_output=1)[0]


def root(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-14)


def threshold_cost(source, loss, tail):
    """t + E(loss - t)+ / tail, and t. Its minimum is the CVaR, at the quantile."""
    t = cp.Variable(name="t")
    shortfall = isopt.Expectation(
        lambda t, x: (loss(x) > t) / -tail,
        t,
        source,
        lambda t, x: np.maximum(loss(x) - t, 0) / tail,
    )
    return t + shortfall, t


def quantile(source, loss, survival, tail, within=(0, 100), top=np.inf, constraints=()):
    """The quantile of a loss of at most `top`, where `survival(t)` is P(loss > t)."""
    cost, t = threshold_cost(source, loss, tail)
    best = root(lambda t: survival(t) - tail, *within)
    unit = abs(best)
    value = best + unit * integral(lambda s: survival(unit * s), best / unit, top / unit) / tail

    def objective(point):
        return value + integral(lambda t: 1 - survival(t) / tail, best, point[0])

    return Case(cost, list(constraints), [t], np.array([best]), objective)


def law_quantile(law, tail, family=None):
    source = law if family is None else family(law)
    return quantile(source, lambda x: x, law.sf, tail, law.isf([2 * tail, tail / 2]))


def probability(source, loss, limit, chance):
    """A fixed decision, whose objective is P(loss > limit)."""
    y = cp.Variable(name="limit")
    breach = isopt.Expectation(
        lambda y, x: np.zeros(len(x)), y, source, lambda y, x: 1.0 * (loss(x) > y)
    )
    return Case(breach, [y == limit], [y], np.array([float(limit)]), lambda point: chance)


def mean(source, outcome, expected):
    """Minimise E[m²/2 - m outcome], which is finite whenever the mean is."""
    m = cp.Variable(name="m")
    fit = isopt.Expectation(
        lambda m, x: m - outcome(x), m, source, lambda m, x: m * (m / 2 - outcome(x))
    )
    return Case(
        fit, [], [m], np.array([expected]), lambda point: point[0] * (point[0] / 2 - expected)
    )


def portfolio(means, cov, tail, rules, best):
    """The least CVaR of normal returns under `rules(w)`, which the weights `best` attain."""
    w, t = cp.Variable(len(means), name="w"), cp.Variable(name="t")

    def grad(w, t, x):
        slope = (-(x @ w) > t) / -tail
        return slope[:, None] * x, slope

    def value(w, t, x):
        return np.maximum(-(x @ w) - t, 0) / tail

    def objective(point):
        w, t = point[:-1], point[-1]
        spread = np.sqrt(w @ cov @ w)
        return t + spread * excess((t + means @ w) / spread) / tail

    shortfall = isopt.Expectation(grad, [w, t], stats.multivariate_normal(means, cov), value)
    at_risk = stats.norm.isf(tail) * np.sqrt(best @ cov @ best) - means @ best
    return Case(t + shortfall, rules(w), [w, t], np.append(best, at_risk), objective)


def newsvendor(scales, tails):
    """Stock for normal demands, each item with its own chance of running out, in one oracle."""
    q = cp.Variable(len(scales), name="q")
    demand = stats.norm(10 * scales, scales)
    lost = isopt.Expectation(
        lambda q, x: (x > q) / -tails, q, demand, lambda q, x: np.maximum(x - q, 0) @ (1 / tails)
    )

    def objective(q):
        return q.sum() + (scales / tails) @ excess(q / scales - 10)

    return Case(cp.sum(q) + lost, [q >= 0], [q], demand.isf(tails), objective)
