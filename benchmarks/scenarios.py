"""The peers, which draw scenarios once and minimise their CVaR. Each returns the weights."""

import cvqp
import cvxpy as cp
import highspy
import numpy as np

from benchmarks.market import TAIL

PERCENT = 100  # every solver here prefers returns of order one
WORKING = 5  # cuts are made on this many times the scenarios in the tail


def linear_program(market, count, seed, **settings):
    """The program of Rockafellar and Uryasev, with a row for each scenario."""
    returns = PERCENT * market.scenarios(count, seed)
    w, t, beyond = cp.Variable(market.assets), cp.Variable(), cp.Variable(count, nonneg=True)
    rules = [beyond >= -returns @ w - t, *market.rules(w)]
    cp.Problem(cp.Minimize(t + cp.sum(beyond) / (TAIL * count)), rules).solve(**settings)
    return w.value


def clarabel(market, count, seed):
    loose = {"tol_gap_rel": 1e-4, "tol_gap_abs": 1e-4, "tol_feas": 1e-5}  # the scenarios err more
    return linear_program(
        market, count, seed, solver=cp.CLARABEL, iterative_refinement_enable=False, **loose
    )


def highs(market, count, seed):
    return linear_program(market, count, seed, solver=cp.HIGHS, presolve="off")


def admm(market, count, seed):
    """cvqp bounds a CVaR, so minimise s subject to CVaR(loss - s) <= 0."""
    losses = np.column_stack([-PERCENT * market.scenarios(count, seed), -np.ones(count)])
    ones = np.ones(market.assets)
    weight = np.sqrt(count) / 3  # or the scenarios drown the few rows on the weights
    rows = weight * np.pad(np.vstack([ones, np.diag(ones)]), [(0, 0), (0, 1)])
    low, high = (weight * np.append(1, bound * ones) for bound in (0, market.cap))
    return cvqp.solve(None, np.append(0 * ones, 1), losses, rows, low, high, 1 - TAIL, 0).x[:-1]


def cutting_planes(market, count, seed):
    """Kelley's method, on a working set that grows until it holds the answer's whole tail.

    It stops once its own relative gap is far below the error that the scenarios leave.
    """
    returns, tail = market.scenarios(count, seed), round(TAIL * count)
    tolerance, size = 0.01 / tail, market.assets
    columns = np.arange(size + 1, dtype=np.int32)
    master = highspy.Highs()  # starts each solve from the last basis
    master.silent()
    master.addVars(size + 1, np.zeros(size + 1), np.append(np.full(size, market.cap), np.inf))
    master.changeColCost(size, 1)
    master.addRow(1, 1, size, columns[:-1], np.ones(size))

    def worst(rows, w, number):
        return np.argpartition(rows @ w, number)[:number]

    def cut(rows, w):
        return -PERCENT * rows[worst(rows, w, tail)].mean(axis=0)

    best, kept = np.full(size, 1 / size), np.empty(0, int)
    while True:
        near = worst(returns, best, WORKING * tail)
        if np.isin(near[worst(returns[near], best, tail)], kept).all():
            return best
        kept = np.union1d(kept, near)
        rows, w, lower, upper = returns[kept], best, 0, np.inf
        while lower < (1 - tolerance) * upper:
            slope = cut(rows, w)
            if slope @ w < upper:
                best, upper = w, slope @ w
            master.addRow(-np.inf, 0, size + 1, columns, np.append(slope, -1))
            master.run()
            *point, lower = master.getSolution().col_value
            w = (best + point) / 2  # cutting nearer the incumbent damps Kelley's zigzag
