"""Losses in CVXPY syntax against hand-written oracles, which give values as well as gradients.

Each problem returns its two objectives, its constraints, its decision, and a decision's true
relative gap.
"""

import cvxpy as cp
import numpy as np
from scipy import stats

import isopt
from benchmarks import harness
from benchmarks.market import TAIL, Market, grad
from benchmarks.problems import forms

WARM_UP = 2_000  # samples, solved once so that no first call is timed


def portfolio():
    market = Market(20)
    w, t = cp.Variable(market.assets), cp.Variable()

    def value(w, t, x):
        return np.maximum(-(x @ w) - t, 0) / TAIL

    by_hand = t + isopt.Expectation(grad, [w, t], market.law, value)
    generated = isopt.cvar(-isopt.Random(market.law) @ w, 1 - TAIL)
    return by_hand, generated, market.rules(w), w, market.gap


def newsvendor():
    scales, tails = np.geomspace(1, 100, 6), np.geomspace(0.2, 1e-3, 6)
    case = forms.newsvendor(scales, tails)
    (q,), demand = case.variables, isopt.Random(stats.norm(10 * scales, scales))
    generated = cp.sum(q) + isopt.mean((1 / tails) @ cp.pos(demand - q))
    return case.cost, generated, case.constraints, q, lambda q: case.objective(q) / case.value - 1


def utility(aversion=300.0):
    """Exponential utility. The means are chosen to make `best` optimal."""
    best = np.array([0.3, 0.25, 0.2, 0.15, 0.1, 0, 0, 0])
    cov, w = Market(best.size).cov, cp.Variable(best.size)
    means = aversion * cov @ best - 1e-3 * (best == 0)
    law = stats.multivariate_normal(means - means @ best, cov)

    def value(w, x):
        return np.exp(-aversion * (x @ w))

    def exponent(w):
        return aversion * (aversion * w @ cov @ w / 2 - law.mean @ w)

    by_hand = isopt.Expectation(lambda w, x: (-aversion * value(w, x))[:, None] * x, w, law, value)
    generated = isopt.mean(cp.exp(-aversion * (isopt.Random(law) @ w)))
    rules = [cp.sum(w) == 1, w >= 0]
    return by_hand, generated, rules, w, lambda w: np.expm1(exponent(w) - exponent(best))


def compare(build, samples, seeds):
    *costs, rules, decision, gap = build()

    def solve(cost, samples, seed):
        return isopt.Problem(cp.Minimize(cost), rules).solve(samples=samples, seed=seed)

    def run(cost, seed):
        seconds, result = harness.timed(solve, cost, samples, seed)
        return seconds, gap(result[decision])

    for cost in costs:
        solve(cost, WARM_UP, 0)
    runs = np.array([[run(cost, seed) for cost in costs] for seed in range(seeds)])
    seconds, gaps = np.median(runs[..., 0], axis=0), runs[..., 1].mean(axis=0)
    return {
        "Problem": build.__name__,
        "Seconds, by hand": f"{seconds[0]:.2f}",
        "Seconds, generated": f"{seconds[1]:.2f}",
        "Time ratio": harness.times(seconds[1] / seconds[0]),
        "Gap, by hand": f"{gaps[0]:.1e}",
        "Gap, generated": f"{gaps[1]:.1e}",
    }


def main(quick):
    samples, seeds = (50_000, 2) if quick else (500_000, 7)
    harness.table(
        f"With {samples:,} samples, over {seeds} seeds:",
        (compare(build, samples, seeds) for build in (portfolio, newsvendor, utility)),
    )


if __name__ == "__main__":
    harness.run(main, __doc__)
