"""The means of laws with independent coordinates, where they can be vouched for."""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._sampling.laws.distribution import MAX_SCORE
from isopt._sampling.laws.independent.marginal import Elementwise
from isopt._types import Array

# The scores between which a tail's part of the mean must at least halve.
NEAR, FAR = 10.0, 15.0
# The step of the trapezoidal rule, and how closely a rule with twice that step must agree.
STEP, AGREEMENT = 1 / 32, 1e-10


def is_finite(quantiles: Elementwise, size: int) -> bool:
    """Whether all tails are light enough for a mean. SciPy's formulas do not always check."""
    scores = np.array([[0.0], [-NEAR], [NEAR], [-FAR], [FAR]])
    x = quantiles(np.tile(scores, size)).reshape(-1, size)
    parts = np.abs(x - x[0]) * special.ndtr(-np.abs(scores))
    return bool((parts[3:] <= parts[1:3] / 2).all())


def integrate(quantiles: Elementwise, size: int) -> Array | None:
    """The means by the trapezoidal rule in the score, which converges fast if a map is smooth."""
    scores = np.arange(-MAX_SCORE, MAX_SCORE + STEP, STEP)
    x = quantiles(np.tile(scores[:, None], size)).reshape(-1, size)
    median, weights = x[len(x) // 2], np.exp(-(scores**2) / 2)
    x = x - median
    fine, coarse = (np.average(x[::k], axis=0, weights=weights[::k]) for k in (1, 2))
    allowed = AGREEMENT * np.average(np.abs(x), axis=0, weights=weights)
    # A map may give out in a far tail, so that tail must not count.
    beyond = np.where(np.abs(scores) > NEAR, weights, 0) @ np.abs(x) / weights.sum()
    return median + fine if (np.abs(fine - coarse) + beyond <= allowed).all() else None
