"""What an expert would derive by hand for the least CVaR of a market with normal returns.

The draws are one scrambled Sobol net, turned so that its first coordinate is the portfolio's own
loss, and shifted along it to the tail. SLSQP minimises their weighted average. Smaller nets come
first, to find that direction, and draws that are clearly in or out of the tail leave the loop.
"""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.market import SPREADS, TAIL

QUANTILE = stats.norm.isf(TAIL)
SHIFT = (QUANTILE + SPREADS) / 2  # near the least variance for the tail's indicator
GROWTH, FIRST = 8, 512  # between nets, and the rows of the smallest
MARGIN = 30.0  # over the root of a net's rows: no loss moves further, in standard deviations


def solve(market, count, seed):
    """The weights, from a last net of the largest power of two within `count`."""
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(market.cov)
    sizes = [2 ** int(np.log2(count))]
    while sizes[0] > FIRST:
        sizes.insert(0, max(sizes[0] // GROWTH, FIRST))
    w = np.full(market.assets, 1 / market.assets)
    for stage, rows in enumerate([FIRST, *sizes]):
        w = improved(market, root, w, rows, MARGIN / np.sqrt(rows) if stage else np.inf, rng)
    return w


def improved(market, root, w, rows, margin, rng):
    """The best weights on one net that is aimed at `w`."""
    spread = np.linalg.norm(root.T @ w)
    frame = np.linalg.qr((root.T @ w)[:, None], mode="complete").Q
    frame *= -np.sign(w @ root @ frame[:, 0])
    # A row of `scores @ losses + usual` is each asset's loss, in the portfolio's deviations.
    losses, usual = -(root @ frame).T / spread, -market.means / spread
    scores = special.ndtri(stats.qmc.Sobol(w.size, rng=rng).random(rows) + 2.0**-31)
    scores[:, 0] += SHIFT
    weights = np.exp(SHIFT * (SHIFT / 2 - scores[:, 0])) / (rows * TAIL)

    inside = weights * (scores[:, 0] > QUANTILE + margin)
    certain = np.append(inside @ scores @ losses + inside.sum() * usual, 1 - inside.sum())
    near = np.abs(scores[:, 0] - QUANTILE) <= margin
    excesses = np.column_stack([scores[near] @ losses + usual, np.full(near.sum(), -1.0)])
    weights = weights[near]

    def objective(point):
        slope = certain + (weights * (excesses @ point > 0)) @ excesses
        return slope @ point, slope

    found = optimize.minimize(
        objective,
        np.append(w, QUANTILE + usual @ w),
        method="SLSQP",
        jac=True,
        bounds=[(0, market.cap)] * w.size + [(None, None)],
        constraints=optimize.LinearConstraint(np.append(np.ones(w.size), 0), 1, 1),
        options={"ftol": rows**-1.5 / 1000, "maxiter": 200},
    )
    return found.x[:-1]
