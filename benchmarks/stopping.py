"""Whether `tol` keeps its promise and stops in time, and what a warm start saves on a frontier."""

import cvxpy as cp
import numpy as np

import isopt
from benchmarks import harness
from benchmarks.market import TAIL, Market
from benchmarks.problems.ordinary import ORDINARY

TOLERANCES = {"normal-quantile": 1e-7, "cvar-20": 1e-4}  # times the optimal value
RUNG = 2**0.5  # between the fixed budgets that hindsight tries
LEAST = 4_000  # the first of them
FRONTIER_TOL = 1e-6


def hindsight(case, tol, seeds):
    """The smallest fixed budget whose reported gap is below `tol` on most seeds."""
    samples = LEAST
    while True:
        gaps = [case.problem.solve(samples=samples, seed=seed).gap for seed in range(seeds)]
        if np.mean(np.less(gaps, tol)) > 0.5:
            return samples
        samples = round(samples * RUNG)


def promise(name, seeds, hindsight_seeds):
    case = ORDINARY[name]()
    tol = TOLERANCES[name] * abs(case.value)

    def run(seed):
        result = case.problem.solve(tol=tol, seed=seed)
        point = np.hstack([result[variable] for variable in case.variables])
        return result.samples, case.objective(point) - case.value, result.status == "optimal"

    samples, gaps, optimal = np.transpose([run(seed) for seed in range(seeds)])
    enough = hindsight(case, tol, hindsight_seeds)
    return {
        "Problem": f"`{name}`",
        "`tol` / optimum": f"{TOLERANCES[name]:.0e}",
        "Optimal": f"{optimal.mean():.1%}",
        "True gap below `tol`": f"{np.mean(gaps < tol):.1%}",
        "Mean samples": f"{samples.mean():,.0f}",
        "Hindsight": f"{enough:,}",
        "Ratio": harness.times(samples.mean() / enough),
    }


def frontier(tol, points):
    """The least CVaR for each floor on the mean return, from slack to nearly the highest."""
    market = Market(20)
    w, floor = cp.Variable(market.assets), cp.Parameter()
    risk = isopt.cvar(-isopt.Random(market.law) @ w, 1 - TAIL)
    problem = isopt.Problem(cp.Minimize(risk), [*market.rules(w), market.means @ w >= floor])
    highest = cp.Problem(cp.Maximize(market.means @ w), market.rules(w)).solve(cp.HIGHS)
    floors = np.linspace(market.means @ market.best, highest, points, endpoint=False)

    def sweep(warm):
        results, start = [], None
        for seed, floor.value in enumerate(floors):
            results.append(result := problem.solve(tol=tol, start=start, seed=seed))
            if warm:
                start = {w: result[w], risk.threshold: result[risk.threshold]}
        return sum(r.samples for r in results), sum(r.status == "optimal" for r in results)

    (cold, cold_optimal), (warm, warm_optimal) = sweep(False), sweep(True)
    return {
        "`tol`": f"{tol:.0e}",
        "Samples, cold": f"{cold:,}",
        "Samples, with `start`": f"{warm:,}",
        "Ratio": harness.times(warm / cold),
        "Optimal, cold": str(cold_optimal),
        "Optimal, with `start`": str(warm_optimal),
    }


def main(quick):
    seeds, hindsight_seeds, points = (3, 1, 3) if quick else (200, 5, 20)
    rows = (promise(name, seeds, hindsight_seeds) for name in TOLERANCES)
    harness.table(f"Runs stopped by `tol`, over {seeds} seeds:", rows)
    rows = [frontier(FRONTIER_TOL, points)]
    harness.table(f"An efficient frontier of {points} points:", rows)


if __name__ == "__main__":
    harness.run(main, __doc__)
