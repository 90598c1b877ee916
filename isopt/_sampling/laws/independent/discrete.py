"""Score maps of discrete laws. A draw is the first atom whose threshold reaches its score."""

from __future__ import annotations

import numpy as np

from isopt._errors import ModelError
from isopt._sampling.blocks import Table
from isopt._sampling.laws.distribution import HUGE, quiet
from isopt._sampling.laws.independent.marginal import Elementwise, Marginal, score_of
from isopt._types import Array, Index

# The integers that a table spans on each side of the median. Beyond, draws are searched for.
FIRST_REACH, MAX_REACH = 2**8, 2**16
# Masses that add up to 1 this closely are the whole law.
COMPLETE = 1e-6
# A list of a law's atoms stops where the mass beyond is this small: no level of risk comes near.
NEGLIGIBLE = 1e-30
# Up to this many thresholds, to compare a score with each is quicker than to search among them.
FEW = 48


def thresholds(masses: Array, below: float = 0.0, above: float = 0.0) -> Array:
    """The score at which each atom begins, then that at which the last one ends."""
    rising = np.cumsum(np.r_[below, masses])
    falling = np.cumsum(np.r_[above, masses[::-1]])[::-1]
    total = rising[-1] + above
    return score_of(rising / total, falling / total)


def first_reaching(threshold: Elementwise, scores: Array, low: float, high: float) -> Array:
    """For each score, the least integer in [low, high] whose threshold reaches it, or `high`."""
    if high - low <= scores.size * np.log2(high - low + 2):  # a table is cheaper than bisection
        values = np.arange(low, high + 1, dtype=np.float64)
        return values[np.searchsorted(threshold(values[:-1]), scores)]
    short, enough = np.full(scores.shape, low - 1), np.full(scores.shape, high)
    while True:
        middle = np.floor((short + enough) / 2)
        unsettled = (short < middle) & (middle < enough)
        if not unsettled.any():
            return enough
        fails = threshold(np.maximum(middle, low)) < scores
        short = np.where(unsettled & fails, middle, short)
        enough = np.where(unsettled & ~fails, middle, enough)


class Atoms:
    """The score map of finitely many values, which come in increasing order."""

    def __init__(self, values: Array, masses: Array, below: float = 0, above: float = 0) -> None:
        self.values, self.masses = values[masses > 0], masses[masses > 0]
        self.thresholds = thresholds(self.masses, below, above)
        self.outside = below + above

    def __call__(self, scores: Array) -> Array:
        return self.values.take(self._places(scores))

    def listing(self) -> Table | None:
        """The atoms, without the negligible ones at each end; None if they are not all here."""
        if self.outside > NEGLIGIBLE:
            return None
        kept = np.minimum(np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1]) > NEGLIGIBLE
        return Table(self.values[kept], self.masses[kept] / self.masses[kept].sum())

    def _places(self, scores: Array) -> Index:
        inner, first = self.thresholds[1:-1], 0
        if len(inner) > FEW and scores.size:
            first, last = np.searchsorted(inner, [scores.min(), scores.max()]).tolist()
            inner = inner[first:last]
        if len(inner) > FEW:
            return first + np.searchsorted(inner, scores)
        passed = np.less.outer(inner, scores).view(np.uint8).sum(axis=0, dtype=np.uint8)
        return np.add(passed, first, dtype=np.intp)


class Lattice:
    """The score map of a law on the integers that is too wide for its table."""

    def __init__(self, law: Marginal, values: Array, masses: Array) -> None:
        self.law = law
        below, above = law.cdf(values[:1] - 1)[0], self._above(values[-1:])[0]
        self.outside = below + above
        self.table = Atoms(values, masses * (1 - self.outside) / masses.sum(), below, above)

    def __call__(self, scores: Array) -> Array:
        x = self.table(scores)
        with quiet():
            for end, sign, bound in ((0, -1, self.law.low), (-1, 1, self.law.high)):
                outside = sign * scores > sign * self.table.thresholds[end]
                if outside.any():
                    x[outside] = self._search(scores[outside], self.table.values[end], sign, bound)
        return x

    def listing(self) -> Table | None:
        return self.table.listing()

    def _search(self, scores: Array, start: float, sign: int, bound: float) -> Array:
        farthest, step = (sign * scores).max(), float(MAX_REACH)
        while step < HUGE and sign * self._threshold(np.array([start + sign * step]))[0] < farthest:
            step *= 4
        end = sign * min(sign * start + step, sign * bound)
        return first_reaching(self._threshold, scores, min(start, end), max(start, end))

    def _threshold(self, k: Array) -> Array:
        above = self._above(k)
        return score_of(1 - above if self.law.summed else self.law.cdf(k), above)

    def _above(self, k: Array) -> Array:
        if not self.law.summed:
            return self.law.sf(k)
        # Mass this far out falls as a power of k, and its sum is the integral of that power.
        here = self.law.log_density(k)
        power = (here - self.law.log_density(2 * k)) / np.log(2)
        tail = np.exp(here - power * np.log1p(0.5 / k)) * (k + 0.5) / (power - 1)
        return np.where(tail > 0, tail, 0.0)


def tabulate(law: Marginal, name: str) -> Atoms | Lattice:
    """The score map of a law on the integers."""
    # Without a cdf in closed form, a finite support is cheaper to tabulate than to search.
    most = np.inf if law.summed and np.isfinite(law.high - law.low) else MAX_REACH
    with quiet():
        median = law.low if law.summed and np.isfinite(law.low) else float(law.ppf(np.array(0.5)))
        reach = MAX_REACH if law.high - law.low <= MAX_REACH else FIRST_REACH
        while np.isfinite(median):
            values = np.arange(max(median - reach, law.low), min(median + reach, law.high) + 1)
            masses = np.nan_to_num(np.exp(law.log_density(values)))
            ended = (values[[0, -1]] == [law.low, law.high]) | (masses[[0, -1]] < 1 / HUGE)
            if ended.all() and abs(masses.sum() - 1) <= COMPLETE:
                return Atoms(values, masses)
            if len(values) > law.high - law.low:
                break
            if reach >= most:
                lattice = Lattice(law, values, masses)
                if not law.summed or abs(masses.sum() + lattice.outside - 1) <= COMPLETE:
                    return lattice
                break
            reach *= 4
    raise ModelError(
        f"The masses that SciPy gives for {name} do not add up to 1. Check its parameters, or "
        "list its values and their weights in an isopt.Empirical."
    )
