"""Limits on risk: a race for the most return under a cap on CVaR, and many limits at once."""

import cvqp
import cvxpy as cp
import highspy
import numpy as np
from scipy import optimize, stats

import isopt
from benchmarks import harness
from benchmarks.market import SPREADS, TAIL, Market
from benchmarks.scenarios import PERCENT

ROOM = 1.08  # the cap, over the least CVaR that can be reached
SHORT = 1e-3  # of each product's demand may go unmet


class Capped:
    """The benchmarks' market, with its exact answer under the cap."""

    def __init__(self, assets):
        self.market = market = Market(assets)
        self.cap, w = ROOM * market.cvar(market.best), cp.Variable(assets)
        risk = SPREADS * cp.norm(np.linalg.cholesky(market.cov).T @ w) - market.means @ w
        limit, scale = risk / self.cap <= 1, market.means.mean()
        problem = cp.Problem(cp.Maximize(market.means @ w / scale), [*market.rules(w), limit])
        self.optimum = scale * problem.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_feas=1e-10)
        self.price = scale * float(limit.dual_value)

    def judged(self, w):
        """The true return's excess over the optimum, the true breach, and both as one error."""
        w = self.market.project(w)
        gain, breach = self.market.means @ w / self.optimum - 1, self.market.cvar(w) / self.cap - 1
        return gain, breach, abs(gain) + self.price * max(breach, 0) / self.optimum


def ours(case, seed, **keywords):
    market, w = case.market, cp.Variable(case.market.assets)
    limit = isopt.cvar(-isopt.Random(market.law) @ w, 1 - TAIL) <= case.cap
    problem = isopt.Problem(cp.Maximize(market.means @ w), [*market.rules(w), limit])
    return problem.solve(seed=seed, **keywords)[w]


def linear_program(case, seed, count):
    market, w, t = case.market, cp.Variable(case.market.assets), cp.Variable()
    returns, beyond = PERCENT * market.scenarios(count, seed), cp.Variable(count, nonneg=True)
    rules = [beyond >= -returns @ w - t, t + cp.sum(beyond) / (TAIL * count) <= PERCENT * case.cap]
    gain = market.means @ w / case.optimum
    cp.Problem(cp.Maximize(gain), [*rules, *market.rules(w)]).solve(cp.HIGHS, presolve="off")
    return w.value


def admm(case, seed, count):
    market, weight = case.market, np.sqrt(count) / 3  # or the scenarios drown the other rows
    ones, losses = np.ones(market.assets), -PERCENT * market.scenarios(count, seed)
    rows = weight * np.vstack([ones, np.diag(ones)])
    low, high = (weight * np.append(1, bound * ones) for bound in (0, market.cap))
    cost = -weight * market.means / case.optimum
    return cvqp.solve(None, cost, losses, rows, low, high, 1 - TAIL, PERCENT * case.cap).x


def cutting_planes(case, seed, count):
    """Kelley's method, with cuts from the scenarios that are worst for equal weights."""
    market, size, tail = case.market, case.market.assets, round(TAIL * count)
    returns, columns = market.scenarios(count, seed), np.arange(size, dtype=np.int32)
    master = highspy.Highs()
    master.silent()
    master.addVars(size, np.zeros(size), np.full(size, market.cap))
    master.changeColsCost(size, columns, -market.means / case.optimum)
    master.addRow(1, 1, size, columns, np.ones(size))
    w, rows = np.full(size, 1 / size), returns[:0]

    def cut(rows, w):
        return -rows[np.argpartition(rows @ w, tail)[:tail]].mean(axis=0) / case.cap

    kept = np.empty(0, int)
    while not kept.size or cut(returns, w) @ w > 1 + 1e-4:
        kept = np.union1d(kept, np.argpartition(returns @ w, 10 * tail)[: 10 * tail])
        rows, slope = returns[kept], None
        while slope is None or slope @ w > 1 + 1e-5:
            master.addRow(-np.inf, 1, size, columns, cut(rows, w) if slope is None else slope)
            master.run()
            w = np.array(master.getSolution().col_value)
            slope = cut(rows, w)
    return w


def race(case, name, size, seeds, solver, **keywords):
    seconds, answers = zip(
        *(harness.timed(solver, case, seed, **keywords) for seed in range(seeds)), strict=True
    )
    gain, breach, error = np.transpose([case.judged(w) for w in answers])
    return {
        "Tool": name,
        "Budget": size,
        "Seconds": f"{np.median(seconds):.2f}",
        "Return, less the optimum": f"{gain.min():+.0e} to {gain.max():+.0e}",
        "Largest true breach": f"{max(breach.max(), 0):.1e}",
        "Error": f"{error.mean():.1e}",
    }


def fill_rates(products, samples):
    """The cheapest stock that meets all but a small share of each product's normal demand."""
    rng, stock = np.random.default_rng(products), cp.Variable(products, nonneg=True)
    usual = 10 ** rng.uniform(1, 3, products)
    spread = usual * rng.uniform(0.1, 0.3, products)
    missed = isopt.mean(cp.pos(isopt.Random(stats.norm(usual, spread)) - stock))
    problem = isopt.Problem(cp.Minimize((1 / usual) @ stock), [missed <= SHORT * usual])
    seconds, result = harness.timed(problem.solve, samples=samples, seed=0)

    def excess(z):
        return (stats.norm.pdf(z) - z * stats.norm.sf(z)) * spread / (SHORT * usual) - 1

    best = usual + spread * optimize.newton(excess, np.ones(products), tol=1e-12, maxiter=100)
    error = np.abs(stock.value / best - 1).max()
    return seconds, error, max(excess((stock.value - usual) / spread).max(), 0), result.status


def many(products, samples):
    (seconds, error, breach, status), peak = harness.in_child(fill_rates, products, samples)
    return {
        "Limits": str(products),
        "Seconds": f"{seconds:.1f}",
        "Peak MB": f"{peak:.0f}",
        "Largest error of a stock": f"{error:.1e}",
        "Largest true breach": f"{breach:.1e}",
        "Status": status,
    }


def main(quick):
    case, seeds, share = Capped(20), *((1, 10) if quick else (5, 1))
    few = min(seeds, 2)
    entries = [
        ("isopt", "`time_limit=2`", seeds, ours, {"time_limit": 2}),
        ("isopt", "and `confidence=0.95`", seeds, ours, {"time_limit": 2, "confidence": 0.95}),
    ]
    for name, solver, count, runs in [
        ("Cutting planes", cutting_planes, 2_000_000 // share, seeds),
        ("cvqp", admm, 100_000 // share, few),
        ("Scenario LP, HiGHS", linear_program, 100_000 // share, few),
    ]:
        entries.append((name, f"{count:,} scenarios", runs, solver, {"count": count}))
    rows = (race(case, *entry, **keywords) for *entry, keywords in entries)
    harness.table("The most return under a cap on the 99.9% CVaR:", rows)
    samples = 1_000_000 // share
    rows = (many(products, samples) for products in ((5, 20) if quick else (20, 200)))
    harness.table(f"A fill rate for each product, with {samples:,} samples:", rows)


if __name__ == "__main__":
    harness.run(main, __doc__)
