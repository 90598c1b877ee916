"""Margins by which limits are tightened, so that all truly hold at once."""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._sampling import weighting
from isopt._types import Array

NEAR = 2.0  # times its margin: a limit with more room than that is not at risk
SIMULATIONS = 4096  # of the largest error, which place its 95% point to about 2%


def margins(excess: Array, errors: Array, freedom: float, confidence: float | None) -> Array:
    """Each standard error times the quantile of the largest studentised error of those at risk.

    Args:
        errors: Replicates, whose correlations spare limits that err together Šidák's price.
    """
    spreads = weighting.norms(errors.T)
    if confidence is None or not spreads.any():
        return np.zeros(excess.size)
    alone = special.stdtrit(freedom, confidence)
    widest = special.stdtrit(freedom, confidence ** (1 / np.count_nonzero(spreads)))
    risky = (spreads > 0) & (excess > -NEAR * max(widest, 1.0) * spreads)
    if np.count_nonzero(risky) < 2:
        return alone * spreads
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((SIMULATIONS, len(errors))) @ (errors[:, risky] / spreads[risky])
    level = special.ndtr(np.quantile(normal.max(axis=1), confidence))
    level = np.clip(level, confidence, confidence ** (1 / np.count_nonzero(risky)))
    return special.stdtrit(freedom, level) * spreads
