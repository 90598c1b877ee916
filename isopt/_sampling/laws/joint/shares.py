"""Laws that split a whole among categories: Dirichlet's, and the multinomial."""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._sampling.laws.distribution import MAX_SCORE, Distribution
from isopt._types import Array, Index, Mask

# Below this, a gamma law's cdf is a power of x to every digit, and its logarithm cannot underflow.
POWER_LAW = 1e-17


class Dirichlet(Distribution):
    """Independent gamma draws, divided by their sum."""

    name, singular = "dirichlet", True

    def __init__(self, alpha: Array, gammas: Distribution) -> None:
        self.alpha, self.gammas = alpha, gammas
        self.shape, self.scores = alpha.shape, alpha.size

    @property
    def foreign(self) -> bool:
        return self.gammas.foreign

    def from_scores(self, scores: Array) -> Array:
        x = self.gammas.from_scores(scores)
        if (rows := np.flatnonzero(x.max(axis=1) < POWER_LAW)).size:
            logs = special.log_ndtr(scores[rows]) + special.gammaln(self.alpha + 1)
            x[rows] = special.softmax(logs / self.alpha, axis=1)
        x /= x.sum(axis=1, keepdims=True)
        return x

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def expectation(self) -> Array:
        return self.alpha / self.alpha.sum()


class Multinomial(Distribution):
    """Each count is binomial in the trials that earlier ones left, and rises with its own score.

    The likeliest category comes last, and takes what remains. Leading axes are independent.
    """

    name, discrete, singular = "multinomial", True, True

    def __init__(self, trials: Array, chances: Array) -> None:
        self.trials, self.chances, self.shape = trials, chances, chances.shape
        self.scores = max(1, chances.size - trials.size)

    def from_scores(self, scores: Array) -> Array:
        x = np.empty((len(scores), *self.shape))
        columns = iter(np.clip(scores, -MAX_SCORE, MAX_SCORE).T)
        for at in np.ndindex(self.trials.shape):
            chances, counts = self.chances[at], x[(slice(None), *at)]
            left = np.full(len(scores), self.trials[at])
            order = np.argsort(chances, kind="stable")
            later = np.cumsum(chances[order][:0:-1])[::-1]
            for category, rest in zip(order, later, strict=False):
                chance = chances[category] / (chances[category] + rest)
                counts[:, category] = _binomial(next(columns), left, chance)
                left -= counts[:, category]
            counts[:, order[-1]] = left
        return x

    def support(self) -> tuple[float, Array]:
        return 0.0, self.trials[..., None]

    def expectation(self) -> Array:
        return self.trials[..., None] * self.chances


def _binomial(scores: Array, trials: Array, chance: float) -> Array:
    """Quantiles for a chance of at most 1/2, by steps from Cornish and Fisher's expansion."""
    if not chance:
        return np.zeros(len(scores))
    mean = trials * chance
    guess = mean + np.sqrt(mean * (1 - chance)) * scores + (1 - 2 * chance) * (scores**2 - 1) / 6
    # The expansion turns back in the far lower tail, where the count is at or near zero.
    guess = np.where(scores < -3 * np.sqrt(mean), 0.0, guess)
    counts = np.clip(np.round(guess), 0, trials)

    def reaches(k: Array, rows: Index) -> Mask:
        return _thresholds(k, trials[rows], chance) >= scores[rows]

    short = ~reaches(counts, np.arange(len(scores)))
    rows = np.flatnonzero(short)
    while rows.size:
        counts[rows] += 1
        rows = rows[~reaches(counts[rows], rows)]
    rows = np.flatnonzero(~short)
    while (rows := rows[counts[rows] > 0]).size:
        rows = rows[reaches(counts[rows] - 1, rows)]
        counts[rows] -= 1
    return counts


def _thresholds(k: Array, trials: Array, chance: float) -> Array:
    """The score at which each count ends. Pairs of k and trials that repeat are computed once."""
    if k.size and (np.ptp(k) + 1) * (np.ptp(trials) + 1) < k.size:
        places = (k - k.min()).astype(np.intp), (trials - trials.min()).astype(np.intp)
        grid = np.mgrid[k.min() : k.max() + 1, trials.min() : trials.max() + 1]
        return _thresholds(grid[0], grid[1], chance)[places]
    scores = np.full(k.shape, np.inf)
    lower = k + 1 < trials * chance
    upper = ~lower & (k < trials)
    a, b = k + 1, trials - k
    scores[lower] = special.ndtri(special.betainc(b[lower], a[lower], 1 - chance))
    scores[upper] = -special.ndtri(special.betainc(a[upper], b[upper], chance))
    return scores
