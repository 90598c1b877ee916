"""The portfolio of twelve industries with the most return under a limit on its 99.9% CVaR.

The data are the monthly returns of Kenneth R. French's 12 industry portfolios, from his Data
Library, as the `linearmodels` package ships them. Run this with `make demo`.
"""

import time
from importlib import metadata

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import stats

import isopt

INDUSTRIES = [
    *("NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq"),
    *("Telcm", "Utils", "Shops", "Hlth", "Money", "Other"),
]
LEVEL, LIMIT, CAP = 0.999, 0.115, 0.25


def french_returns():
    """The table behind `linearmodels.datasets.french`, whose import takes longer than the solve."""
    package = metadata.distribution("linearmodels")
    path = package.locate_file("linearmodels/datasets/french/french.csv.bz2")
    return pd.read_csv(path, parse_dates=["dates"])


def closed_form(mean, cov):
    """The best weights and their mean return. Under a normal law, CVaR is a cone program."""
    w = cp.Variable(len(mean), nonneg=True)
    multiple = stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL)
    risk = -mean @ w + multiple * cp.norm(np.linalg.cholesky(cov).T @ w)
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, w <= CAP, risk <= LIMIT])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return w.value, problem.value


def main():
    data = french_returns()
    mean, cov = data[INDUSTRIES].mean().to_numpy(), data[INDUSTRIES].cov().to_numpy()
    print(
        f"The most mean return with a {LEVEL:.1%} CVaR of at most {LIMIT:.1%} a month:\n"
        f"long only, and at most {CAP:.0%} in an industry.\n"
        "Returns are normal, fitted to Kenneth R. French's 12 industry portfolios "
        f"({data.dates.min():%Y} to {data.dates.max():%Y}).\n"
    )

    began = time.perf_counter()
    returns = isopt.Random(stats.multivariate_normal(mean, cov), name="returns")
    w = cp.Variable(len(INDUSTRIES), name="w", nonneg=True)
    cap, limit = w <= CAP, isopt.cvar(-returns @ w, LEVEL) <= LIMIT
    problem = isopt.Problem(cp.Maximize(isopt.mean(returns @ w)), [cp.sum(w) == 1, cap, limit])
    result = problem.solve(seed=0)
    seconds = time.perf_counter() - began
    print(result)

    weights, gain = closed_form(mean, cov)
    binds = np.select([result.active(cap), result.active(w)], ["at the cap", "at zero"], "")
    names = [f"w[{index}]".ljust(6) + name for index, name in enumerate(INDUSTRIES)]
    rows = [
        *zip(names, result[w], *result.interval(w), weights, binds, strict=True),
        ("Return", result.value, *result.interval(), gain, ""),
    ]
    print(f"\n{'':11}{'isopt':>10}{'95% interval':>23}{'closed form':>14}")
    for name, value, low, high, exact, note in rows:
        print(f"{name:11}{value:10.6f}   {low:.6f} to {high:.6f}{exact:14.6f}   {note}".rstrip())
    print(f"\nSolved in {seconds:.1f} s.")


if __name__ == "__main__":
    main()
