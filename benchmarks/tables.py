"""The least CVaR on a long table, beside CVXPY's solvers on the scenario linear program."""

import itertools
import multiprocessing
import time

import cvxpy as cp
import numpy as np

import isopt
from benchmarks import harness

LEVEL = 0.95
PERCENT = 100  # every peer prefers returns of order one
PATIENCE = 25  # times isopt's seconds, after which a peer is stopped
COLUMNS = "Solver", "Seconds", "Over isopt's", "Relative excess of CVaR", "MB"
PEERS = {
    "CVXPY, Clarabel": {"solver": cp.CLARABEL},
    "CVXPY, HiGHS simplex": {"solver": cp.HIGHS},
    "CVXPY, HiGHS interior point": {"solver": cp.HIGHS, "highs_options": {"solver": "ipm"}},
}


def returns(rows, assets):
    """Fat-tailed, with one common factor."""
    rng = np.random.default_rng(0)
    market = rng.standard_normal((rows, 1)) * rng.uniform(0.005, 0.015, assets)
    return 0.002 + market + rng.standard_t(4, (rows, assets)) * rng.uniform(0.01, 0.03, assets)


def solved(name, rows, assets):
    """The processor's seconds, and the exact CVaR of the weights."""
    table, w = returns(rows, assets), cp.Variable(assets, nonneg=True)
    began = time.process_time()
    if name in PEERS:
        t, beyond = cp.Variable(), cp.Variable(rows, nonneg=True)
        rules = [beyond >= -PERCENT * table @ w - t, cp.sum(w) == 1]
        risk = t + cp.sum(beyond) / ((1 - LEVEL) * rows)
        cp.Problem(cp.Minimize(risk), rules).solve(**PEERS[name])
    else:
        risk = isopt.cvar(-isopt.Random(isopt.Empirical(table)) @ w, LEVEL)
        isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(seed=0)
    seconds = time.process_time() - began
    return seconds, np.sort(-table @ w.value)[round(LEVEL * rows) :].mean()


def row(*cells):
    return dict(itertools.zip_longest(COLUMNS, cells, fillvalue=""))


def study(quick):
    size = (5000, 30) if quick else (100_000, 100)
    wall, ((own, least), memory) = harness.timed(harness.in_child, solved, "isopt", *size)

    rows = [row("isopt", f"{own:.3g}", harness.times(1), "0", f"{memory:,.0f}")]
    for name in PEERS:
        try:
            (seconds, risk), memory = harness.in_child(solved, name, *size, limit=PATIENCE * wall)
        except multiprocessing.TimeoutError:
            rows.append(row(name, "stopped", f"over {harness.times(PATIENCE)}"))
            continue
        figures = harness.times(seconds / own), f"{risk / least - 1:.0e}", f"{memory:,.0f}"
        rows.append(row(name, f"{seconds:.3g}", *figures))
    harness.table(f"The least {LEVEL} CVaR of {size[0]:,} rows and {size[1]} assets", rows)


if __name__ == "__main__":
    harness.run(study, __doc__)
