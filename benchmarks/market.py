"""The least 99.9% CVaR of a long-only portfolio, whose daily returns have three normal factors."""

from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import optimize, stats

import isopt
from benchmarks.problems import forms

TAIL = 1e-3
SPREADS = forms.density(stats.norm.isf(TAIL)) / TAIL  # a standard normal's CVaR
CERTAIN = 1e-12  # relative: how near the optimum the reference is proved to be
POLISHES = 40  # Newton steps, each of which may mend the face
CHUNK = 10_000  # scenarios drawn at once, so that the work stays in the cache


def grad(w, t, x):
    slope = (-(x @ w) > t) / -TAIL
    return slope[:, None] * x, slope


class Market:
    """No asset may hold more than three times an equal share."""

    def __init__(self, assets):
        rng = np.random.default_rng(assets)
        self.assets, self.cap = assets, 3 / assets
        self.loadings = rng.normal([1, 0, 0], [0.25, 0.5, 0.5], (assets, 3)) * [0.01, 0.005, 0.005]
        self.own = rng.uniform(0.008, 0.02, assets)
        self.means = 0.04 * self.loadings[:, 0] + rng.normal(0, 1e-4, assets)

    @cached_property
    def cov(self):
        return self.loadings @ self.loadings.T + np.diag(self.own**2)

    @cached_property
    def law(self):
        return stats.multivariate_normal(self.means, self.cov)

    def scenarios(self, count, seed):
        rng, root = np.random.default_rng(seed), np.linalg.cholesky(self.cov).T
        returns = np.empty((count, self.assets))
        for part in np.split(returns, range(CHUNK, count, CHUNK)):
            np.add(rng.standard_normal(part.shape) @ root, self.means, out=part)
        return returns

    def rules(self, w):
        return [cp.sum(w) == 1, w >= 0, w <= self.cap]

    def problem(self, source=None, constraints=(), oracle=grad):
        """The problem with a hand-written oracle, its weights and its threshold."""
        w, t = cp.Variable(self.assets, name="w"), cp.Variable(name="t")
        shortfall = isopt.Expectation(oracle, [w, t], source or self.law)
        return isopt.Problem(cp.Minimize(t + shortfall), [*self.rules(w), *constraints]), w, t

    def stated(self, factors=False):
        """The problem in CVXPY's syntax, and its weights. With `factors` no matrix is formed."""
        w = cp.Variable(self.assets, name="w")
        if factors:
            common = isopt.Random(stats.norm(np.zeros(self.loadings.shape[1])), name="factors")
            own = isopt.Random(stats.norm(self.means, self.own), name="own")
            gain = common @ (self.loadings.T @ w) + own @ w
        else:
            gain = isopt.Random(self.law, name="returns") @ w
        return isopt.Problem(cp.Minimize(isopt.cvar(-gain, 1 - TAIL)), self.rules(w)), w

    def spread(self, w):
        return np.hypot(np.linalg.norm(self.loadings.T @ w), np.linalg.norm(self.own * w))

    def cvar(self, w):
        return SPREADS * self.spread(w) - self.means @ w

    def derivatives(self, w, free):
        """The CVaR's gradient, and its Hessian among the `free` assets."""
        spread, loadings = self.spread(w), self.loadings[free]
        lean = (self.loadings @ (self.loadings.T @ w) + self.own**2 * w) / spread
        cov = (
            loadings @ loadings.T + np.diag(self.own[free] ** 2) - np.outer(lean[free], lean[free])
        )
        return SPREADS * lean - self.means, SPREADS * cov / spread

    def project(self, w):
        def clipped(shift):
            return np.clip(w - shift, 0, self.cap)

        ends = w.min() - 1, w.max()
        return clipped(optimize.brentq(lambda s: clipped(s).sum() - 1, *ends, xtol=1e-18))

    @cached_property
    def best(self):
        """The optimal weights: a cone program finds the face, and Newton's method the digits."""
        share = cp.Variable(self.assets)
        w = share / self.assets
        spread = cp.norm(cp.hstack([self.loadings.T @ w, cp.multiply(self.own, w)]))
        risk = (SPREADS * spread - self.means @ w) / self.own.mean() * self.assets
        rules = self.rules(w)
        cp.Problem(cp.Minimize(risk), rules).solve(cp.CLARABEL, tol_gap_rel=CERTAIN)
        low, high = (rule.dual_value > -rule.expr.value * self.assets**2 for rule in rules[1:])
        w, free = np.select([low, high], [0, self.cap], w.value), ~(low | high)
        for _ in range(POLISHES):
            slope, hessian = self.derivatives(w, free)
            system = np.pad(hessian, (0, 1), constant_values=1)
            system[-1, -1] = 0
            *move, price = np.linalg.solve(system, np.append(-slope[free], 1 - w.sum()))
            w[free] += move
            inward = (self.derivatives(w, free)[0] + price) * np.where(w > 0, 1, -1) * ~free
            if np.any((w < 0) | (w > self.cap)):
                free &= (w > 0) & (w < self.cap)
                w = w.clip(0, self.cap)
            elif inward.max() > 0:
                free[inward.argmax()] = True
        w = self.project(w)
        slope = self.derivatives(w, free)[0]
        vertex = np.clip(1 - self.cap * np.arange(self.assets), 0, self.cap)
        if slope @ w - np.sort(slope) @ vertex > CERTAIN * self.cvar(w):  # bounds it, by convexity
            raise RuntimeError("The reference weights are not optimal.")
        return w

    def gap(self, w):
        """The true relative gap of some weights, once they are made feasible."""
        return self.cvar(self.project(w)) / self.cvar(self.best) - 1
