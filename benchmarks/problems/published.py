"""Problems from the literature, with answers worked out to full precision."""

import cvxpy as cp
import numpy as np
from scipy import stats

import isopt
from benchmarks.problems import forms
from benchmarks.problems.case import Case


def rockafellar_uryasev(level):
    """Rockafellar and Uryasev (2000): the S&P 500, government bonds and small caps."""
    means, floor = np.array([0.0101110, 0.0043532, 0.0137058]), 0.011
    cov = np.array(
        [
            [0.00324625, 0.00022983, 0.00420395],
            [0.00022983, 0.00049937, 0.00019247],
            [0.00420395, 0.00019247, 0.00764097],
        ]
    )
    # The floor on the return binds, so the least CVaR is the least variance on that line.
    face = np.array([np.ones(3), means])
    spanning = np.linalg.solve(cov, face.T)
    best = spanning @ np.linalg.solve(face @ spanning, [1, floor])
    return forms.portfolio(
        means, cov, 1 - level, lambda w: [cp.sum(w) == 1, w >= 0, means @ w >= floor], best
    )


def farmer():
    """After Birge and Louveaux: wheat, corn and beets on 500 acres, with uniform yields."""
    cost, need = np.array([150, 230, 260]), np.array([200, 240, 6000])
    short, spare = np.array([238, 210, 36]), np.array([170, 150, 10])  # a ton's worth
    low, high = np.array([2, 2.4, 16]), np.array([3, 3.6, 24])

    def grad(acres, yields):
        return cost - yields * np.where(yields * acres < need, short, spare)

    def value(acres, yields):
        surplus = yields * acres - need
        return cost @ acres - np.minimum(short * surplus, spare * surplus).sum(axis=1)

    def objective(acres):
        enough = np.clip(need / np.maximum(acres, 1e-12), low, high)
        lack = (enough - low) * (need - acres * (enough + low) / 2) / (high - low)
        return cost @ acres - spare @ (acres * (low + high) / 2 - need) + (short - spare) @ lack

    def planted(rent):
        margin = cost + rent - spare * (low + high) / 2
        return need / np.sqrt(low**2 + 2 * (high - low) * margin / (short - spare))

    # Wheat is in surplus at every yield, so its margin sets the rent and it takes the land left.
    best = planted(spare[0] * (low[0] + high[0]) / 2 - cost[0])
    best[0] = 500 - best[1:].sum()
    acres = cp.Variable(3, name="acres")
    loss = isopt.Expectation(grad, acres, stats.uniform(low, high - low), value)
    return Case(loss, [cp.sum(acres) <= 500, acres >= 0], [acres], best, objective)


def simopt_newsvendor(price):
    """SimOpt's continuous newsvendor: Burr demand, 4 for a unit and `price` for a lost sale."""
    demand, stock = stats.burr12(2, 20), cp.Variable(name="stock")
    loss = isopt.Expectation(
        lambda q, d: 4.0 - price * (d > q),
        stock,
        demand,
        lambda q, d: 4 * q + price * np.maximum(d - q, 0),
    )

    def objective(point):
        return 4 * point[0] + price * forms.integral(lambda d: (1 + d * d) ** -20, point[0], np.inf)

    return Case(loss, [stock >= 0], [stock], demand.isf([4 / price]), objective)


def duchi_ruan():
    """After Duchi and Ruan: nonnegative least squares whose second coefficient would be -1."""
    truth, x = np.array([1.0, -1.0]), cp.Variable(2, name="x")

    def residual(x, z):
        return z[:, :2] @ (x - truth) - z[:, 2]

    loss = isopt.Expectation(
        lambda x, z: residual(x, z)[:, None] * z[:, :2],
        x,
        forms.normals(3),
        lambda x, z: residual(x, z) ** 2 / 2,
    )
    return Case(
        loss, [x >= 0], [x], np.array([1.0, 0.0]), lambda x: (np.sum((x - truth) ** 2) + 1) / 2
    )
