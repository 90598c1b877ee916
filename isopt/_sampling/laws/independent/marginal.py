"""A scalar law as plain functions, and the score map that its own inverse gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._sampling.laws.distribution import HUGE, MAX_SCORE, quiet
from isopt._types import Array

Elementwise = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Marginal:
    """The functions of one scalar law."""

    log_density: Elementwise
    cdf: Elementwise
    sf: Elementwise
    ppf: Elementwise
    isf: Elementwise
    low: float
    high: float
    landmarks: tuple[float, ...] = ()  # near any narrow mode, which a search could step over
    rough: bool = False  # its density is good to a few digits only
    summed: bool = False  # its cdf adds up masses one by one, and so cannot go far out


def score_of(below: Array, above: Array) -> Array:
    """The normal score with these probabilities on its two sides, from the more precise one."""
    return np.copysign(special.ndtri(np.minimum(below, above)), below - above)


class OwnInverse:
    """Scores to quantiles by a law's own ppf and isf, as far out as those work.

    The last axis of the scores runs over the law's coordinates.
    """

    def __init__(
        self, ppf: Elementwise, isf: Elementwise, low: Array | float, high: Array | float
    ) -> None:
        self.ppf, self.isf = ppf, isf
        self.low, self.high = np.maximum(low, -HUGE), np.minimum(high, HUGE)
        self.least, self.most = -self._reach(ppf, -1.0), self._reach(isf, 1.0)

    def __call__(self, scores: Array) -> Array:
        scores = np.clip(scores, self.least, self.most)
        tail, upper = special.ndtr(-np.abs(scores)), scores > 0
        with quiet():  # SciPy skips NaN, so each quantile is computed once
            x = np.where(
                upper,
                self.isf(np.where(upper, tail, np.nan)),
                self.ppf(np.where(upper, np.nan, tail)),
            )
        return np.clip(x, self.low, self.high)

    @staticmethod
    def _reach(inverse: Elementwise, sign: float) -> Array:
        """For each coordinate, the last of some scores up to which quantiles are sound."""
        with quiet():
            last = np.atleast_1d(inverse(np.array(0.5)))
            reach, sound = np.zeros(last.shape), np.ones(last.shape, dtype=bool)
            for score in np.r_[1:MAX_SCORE, MAX_SCORE]:
                try:
                    x = inverse(special.ndtr(-score))
                except (ArithmeticError, RuntimeError, ValueError):
                    break
                sound &= np.isfinite(x) & (sign * (x - last) >= 0)
                if not sound.any():
                    break
                reach[sound], last = score, x
        return reach
