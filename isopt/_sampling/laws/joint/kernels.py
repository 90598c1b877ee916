"""Kernel density estimates: a weighted point, plus normal noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import MAX_SCORE, Distribution
from isopt._sampling.laws.independent.discrete import Atoms
from isopt._sampling.laws.independent.interpolant import interpolate
from isopt._sampling.laws.independent.marginal import Elementwise, Marginal
from isopt._sampling.laws.joint.elliptical import Normal
from isopt._types import Array

# Points on a line that share a bin of this many bandwidths become one kernel, with their mean and
# variance. Six bandwidths beyond the data, that changes the density by 1e-6 of itself at most.
BIN = 1 / 64
PAIRS = 2**16  # of a value and a kernel, at a time: they fit in the cache
CACHED = 64  # score maps that are kept, so that a law which is solved again is built once


class Kernels(Distribution):
    """The last score picks a point, and the others add the noise.

    A scalar law is instead an increasing function of one score, where that map can be verified.
    """

    name = "gaussian_kde"

    def __init__(self, points: Array, weights: Array, noise: Normal) -> None:
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        self.mean, self.noise = weights @ points, noise
        self.points, self.weights = points, weights
        self.pick = Atoms(np.arange(len(points), dtype=float), self.weights)
        self.shape = self.mean.shape if self.mean.size > 1 else ()
        self.quantiles = None
        if not self.shape:
            standard = (points - self.mean).ravel() / noise.root.item()
            self.quantiles = _score_map(_merged(standard, weights).tobytes())
        self.scores = 1 if self.quantiles else 1 + noise.scores

    def apart(self) -> Law | None:
        return self.law() if self.quantiles else None

    def from_scores(self, scores: Array) -> Array:
        if self.quantiles:
            return (self.mean + self.noise.colour(self.quantiles(scores))).ravel()
        points = self.points[self.pick(scores[:, -1]).astype(np.intp)]
        return points.reshape(-1, *self.shape) + self._noise(scores)

    def law(self) -> Law:
        table = Table(self.points.reshape(-1, *self.shape), self.weights)
        return replace(super().law(), parts=None if self.quantiles else (table, self._noise))

    def _noise(self, scores: Array) -> Array:
        return self.noise.colour(scores[:, :-1]).reshape(-1, *self.shape)

    def log_density(self, x: Array) -> Array:
        def block(rows: Array) -> Array:
            heights = self.noise.log_density(rows[:, None] - self.points).reshape(len(rows), -1)
            return special.logsumexp(heights, axis=1, b=self.weights)

        return _in_blocks(block, x.reshape(len(x), -1), self.points.size)

    def expectation(self) -> Array:
        return self.mean.reshape(self.shape)


def _merged(points: Array, weights: Array) -> Array:
    """The centres, spreads and weights of kernels that stand for unit ones at the points."""
    bins = np.unique(np.round(points / BIN), return_inverse=True)[1]
    masses = np.bincount(bins, weights)
    centres = np.bincount(bins, weights * points) / masses
    variances = np.bincount(bins, weights * (points - centres[bins]) ** 2) / masses
    return np.array([centres, np.sqrt(1 + variances), masses])


@lru_cache(maxsize=CACHED)
def _score_map(kernels: bytes) -> Elementwise | None:
    centres, spreads, masses = np.frombuffer(kernels).reshape(3, -1)

    def total(kernel: Elementwise, weights: Array, x: Array) -> Array:
        def block(rows: Array) -> Array:
            return kernel((rows[:, None] - centres) / spreads) @ weights

        return _in_blocks(block, np.ravel(x), len(centres)).reshape(np.shape(x))

    def inverse(tail: Elementwise, levels: Array) -> Array:
        ends = centres[0] - MAX_SCORE, centres[-1] + MAX_SCORE
        return elementwise.find_root(lambda x, p: tail(x) - p, ends, args=(levels,)).x

    def bell(z: Array) -> Array:  # an exponential that underflows is slow
        return np.exp(-(z**2) / 2, out=np.zeros_like(z), where=np.abs(z) < MAX_SCORE + 1)

    density = partial(total, bell, masses / spreads / np.sqrt(2 * np.pi))
    cdf, sf = (
        partial(total, special.ndtr, masses),
        partial(total, lambda z: special.ndtr(-z), masses),
    )
    landmarks = np.unique(np.round(centres)[:, None] + np.arange(-8, 9))
    law = Marginal(
        log_density=lambda x: np.log(density(x)),
        cdf=cdf,
        sf=sf,
        ppf=partial(inverse, cdf),
        isf=partial(inverse, sf),
        low=-np.inf,
        high=np.inf,
        landmarks=tuple(landmarks),
    )
    return interpolate(law)


def _in_blocks(function: Callable[[Array], Array], x: Array, width: int) -> Array:
    rows = max(1, PAIRS // width)
    return np.concatenate([[], *(function(x[at : at + rows]) for at in range(0, len(x), rows))])
