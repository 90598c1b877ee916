"""The map from scores to quantiles of a continuous law, as a verified piecewise polynomial.

Only the density is needed, so the tails are right even where a law's own inverse is slow or gives
out. A chart y -> x opens the support up to the whole line. On each cell of a grid in y, quadrature
gives the scores of seven points. A quintic through three of them, with their slopes, must predict
the other four, or the cell is split. The law's own cdf then checks the whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from isopt._sampling.laws.distribution import HUGE, MAX_SCORE, quiet
from isopt._sampling.laws.independent.marginal import Marginal, score_of
from isopt._types import Array, Index

# The error allowed in a score near the median. It grows in proportion to the score.
TOLERANCE = 1e-11
# How closely the result must match the law's own cdf, which is often a loose quadrature.
AGREEMENT = 1e-6
# Both, for a law whose density is rough.
ROUGH_TOLERANCE, ROUGH_AGREEMENT = 1e-5, 1e-4
# A smaller error that splitting does not reduce is noise in the density itself.
NOISE = 1e-6
# Mass beyond the grid is left out below this density, where a cdf may be all round-off.
NEGLIGIBLE = 1e-13
# Bounds on the work. A smooth law takes about 2,000 cells, and a jump in a density many rounds.
MAX_ROUNDS, MAX_CELLS, MAX_PIECES = 40, 20_000, 8
# Equal buckets of scores, which find most draws' cells without a search.
BUCKETS = 8192

# Gauss-Lobatto points on [0, 1], and the matrix that integrates from 0 to each of them.
_ROOTS = np.r_[-1.0, legendre.Legendre.basis(6).deriv().roots(), 1.0]
_POINTS = (_ROOTS + 1) / 2
_INTEGRALS = legendre.legval(
    _ROOTS, legendre.legint(np.linalg.inv(legendre.legvander(_ROOTS, 6)), lbnd=-1, scl=0.5)
).T


@dataclass(frozen=True)
class Chart:
    """An increasing map from the line onto a support. It makes power laws decay exponentially."""

    low: float
    high: float
    centre: float
    spread: float

    def x(self, y: Array) -> Array:
        if np.isfinite(self.low) and np.isfinite(self.high):
            gap = (self.high - self.low) * special.expit(-np.abs(y))
            return np.where(y < 0, self.low + gap, self.high - gap)
        if np.isfinite(self.low):
            return self.low + np.exp(y)
        if np.isfinite(self.high):
            return self.high - np.exp(-y)
        return self.centre + self.spread * np.sinh(y)

    def y(self, x: Array) -> Array:
        if np.isinf(self.low) and np.isinf(self.high):
            return np.arcsinh((x - self.centre) / self.spread)
        below, above = self._gaps(x)
        return np.log(below) - np.log(above)

    def log_slope(self, x: Array) -> Array:
        """log(dx/dy)."""
        if np.isinf(self.low) and np.isinf(self.high):
            return np.log(np.hypot(self.spread, x - self.centre))
        below, above = self._gaps(x)
        width = self.high - self.low
        return np.log(below * above / (width if np.isfinite(width) else 1.0))

    def limits(self) -> Array:
        """The range of y over which floats tell x from the ends of the support."""
        ends = np.clip([self.low, self.high], -HUGE, HUGE)
        margins = np.maximum(2 * np.spacing(np.abs(ends)), 1 / HUGE)
        return np.clip(self.y(ends + margins * [1, -1]), -np.log(HUGE), np.log(HUGE))

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        below = x - self.low if np.isfinite(self.low) else np.ones_like(x)
        return below, self.high - x if np.isfinite(self.high) else np.ones_like(x)


class Interpolant:
    """Scores to quantiles. On each cell, y is a polynomial in the score less the cell's first."""

    def __init__(self, chart: Chart, knots: Array, coefficients: Array) -> None:
        self.chart, self.knots, self.coefficients = chart, knots, coefficients
        self.ends = np.r_[knots[1:-1], np.inf]
        edges = np.linspace(-MAX_SCORE, MAX_SCORE, BUCKETS + 1)
        self.guide = np.searchsorted(self.ends, edges - TOLERANCE)

    def __call__(self, scores: Array) -> Array:
        z = np.clip(scores, max(self.knots[0], -MAX_SCORE), min(self.knots[-1], MAX_SCORE)).ravel()
        cell = self.guide[((z + MAX_SCORE) * (BUCKETS / (2 * MAX_SCORE))).astype(np.intp)]
        beyond = np.flatnonzero(z > self.ends[cell])
        cell[beyond] = np.searchsorted(self.ends, z[beyond])
        z -= self.knots[cell]
        y = self.coefficients[-1][cell]
        for coefficient in self.coefficients[-2::-1]:
            y *= z
            y += coefficient[cell]
        return self.chart.x(y).reshape(scores.shape)


def interpolate(law: Marginal) -> Interpolant | None:
    """The law's score map, or None if it cannot be verified."""
    with quiet():
        try:
            return _build(law)
        except (ArithmeticError, RuntimeError, ValueError):  # as SciPy's special functions fail
            return None


def _build(law: Marginal) -> Interpolant | None:
    tolerance, agreement = (
        (ROUGH_TOLERANCE, ROUGH_AGREEMENT) if law.rough else (TOLERANCE, AGREEMENT)
    )
    quartiles = law.ppf(np.array([0.25, 0.5, 0.75]))
    chart = Chart(law.low, law.high, quartiles[1], (quartiles[2] - quartiles[0]) / 2)
    marks = chart.y(quartiles)
    if not (np.isfinite(marks).all() and marks[0] < marks[2]):
        return None
    grid = _first_grid(law, chart, marks)
    outside = _outside(law, chart, grid)
    left, width = grid[:-1], np.diff(grid)
    density = _density(law, chart, left + width * _POINTS[:, None])
    before = np.full(len(left), np.inf)  # the error of the cell that each was split from

    for _ in range(MAX_ROUNDS):
        scores, total = _scores(density * width, outside)
        coefficients, error = _fit(scores, density * width / total)
        nearest = np.abs(np.clip(0, scores[0], scores[-1]))
        x = chart.x(left + width / 2)
        grain = np.spacing(np.abs(left)) + np.spacing(np.abs(x)) / np.exp(chart.log_slope(x))
        span = scores[-1] - scores[0]
        excess = error / (tolerance * (1 + nearest) + 4 * span * grain / width)
        noisy = (error < NOISE) & (error > before / 2)
        split = ~(excess <= 1) & ~noisy & (nearest < MAX_SCORE) & (width > 16 * grain)
        if not split.any():
            break
        # The error of a quintic falls with the sixth power of the width.
        pieces = np.where(split, np.fmin(np.ceil(1.2 * excess ** (1 / 6)), MAX_PIECES), 1)
        if pieces.sum() > MAX_CELLS:
            return None
        parent, place = _subdivide(pieces.astype(np.intp))
        before = np.where(split, error, before)[parent]
        width = (width / pieces)[parent]
        left, density, new = left[parent] + place * width, density[:, parent], split[parent]
        density[:, new] = _density(law, chart, left[new] + width[new] * _POINTS[:, None])
    else:
        return None

    kept = np.isfinite(span) & (span > 0) & (nearest < MAX_SCORE)
    if not (abs(total - 1) <= agreement and kept.any()):
        return None
    coefficients = coefficients * width / span ** np.arange(len(coefficients))[:, None]
    coefficients[0] = left
    knots = np.r_[scores[0, kept], scores[-1, kept][-1]]
    result = Interpolant(chart, knots, np.ascontiguousarray(coefficients[:, kept]))
    probes = np.clip(np.linspace(-3, 3, 8), knots[0], knots[-1])
    agrees = np.abs(law.cdf(result(probes)) - special.ndtr(probes)).max() <= agreement
    return result if agrees and np.isfinite(result.coefficients).all() else None


def _density(law: Marginal, chart: Chart, y: Array) -> Array:
    """The density of y, and zero where the law fails to give one."""
    x = chart.x(y)
    density = np.exp(law.log_density(x.ravel()).reshape(x.shape) + chart.log_slope(x))
    return np.where(np.isfinite(density), density, 0.0)


def _first_grid(law: Marginal, chart: Chart, quartiles: Array) -> Array:
    """Points in y that spread out from the median, on each side until the density vanishes."""
    limits = chart.limits()
    marks = np.clip(chart.y(np.array([*law.landmarks, chart.centre])), *limits)
    marks = marks[np.isfinite(marks)]
    steps = (quartiles[2] - quartiles[0]) / 2 * np.sinh(np.arange(1, 161) / 4)
    points = [marks]
    for sign, limit in zip((-1, 1), limits, strict=True):
        for stretch in np.split(steps, 40):  # a few at a time: some laws fail if asked too far out
            y = np.clip(quartiles[1] + sign * stretch, *limits)
            gone = (_density(law, chart, y) == 0) & (sign * y > (sign * marks).max())
            points.append(y[: gone.argmax() + 1] if gone.any() else y)
            if gone.any() or y[-1] == limit:
                break
    return np.unique(np.concatenate(points))


def _outside(law: Marginal, chart: Chart, grid: Array) -> Array:
    """The mass beyond each end of the grid, which counts where a density has a pole there."""
    ends = grid[[0, -1]]
    counts = _density(law, chart, ends) > NEGLIGIBLE
    tails = zip((law.cdf, law.sf), chart.x(ends), counts, strict=True)
    return np.array([max(float(tail(x)), 0.0) if count else 0.0 for tail, x, count in tails])


def _scores(density: Array, outside: Array) -> tuple[Array, float]:
    """The score of each cell's points, from the density per cell width; and the whole mass."""
    rising = np.maximum(_INTEGRALS @ density, 0.0)
    falling = np.maximum(_INTEGRALS @ density[::-1], 0.0)[::-1]
    rising[0] = falling[-1] = 0.0
    mass = falling[0] = rising[-1]
    below = np.cumsum(np.r_[outside[0], mass[:-1]]) + rising
    above = np.cumsum(np.r_[outside[1], mass[:0:-1]])[::-1] + falling
    total = mass.sum() + outside.sum()
    return score_of(below / total, above / total), total


def _fit(scores: Array, density: Array) -> tuple[Array, Array]:
    """Each cell's polynomial from [0, 1] to [0, 1], lowest power first, and its error in score."""
    span = scores[-1] - scores[0]
    t = (scores - scores[0]) / span
    used = [0, 3, 6]
    first, middle, last = (
        span * np.exp(-(scores[used] ** 2) / 2) / density[used] / np.sqrt(2 * np.pi)
    )
    # The cubic that fits both ends, plus (t(1 - t))^2 (a + bt) to fit the middle too.
    square, cube, m = 3 - 2 * first - last, first + last - 2, t[3]
    bump = m * (1 - m)
    miss = 0.5 - m * (first + m * (square + m * cube))
    slope_miss = middle - (first + m * (2 * square + 3 * m * cube))
    b = (slope_miss - 2 * miss * (1 - 2 * m) / bump) / bump**2
    a = miss / bump**2 - b * m
    coefficients = np.array([0 * a, first, square + a, cube - 2 * a + b, a - 2 * b, b])
    predicted = np.polynomial.polynomial.polyval(t, coefficients, tensor=False)
    error = np.abs(predicted - _POINTS[:, None]).max(axis=0)
    # Across a jump no quintic fits, and it might not be monotone. A line errs by the span at most.
    poor = ~(error < 1e-3)
    coefficients[:, poor] = np.eye(len(coefficients))[:, 1:2]
    return coefficients, np.abs(span) * np.where(poor, 1.0, error)


def _subdivide(pieces: Index) -> tuple[Index, Index]:
    """For each new cell, the old one that it lies in, and its place there."""
    parent = np.repeat(np.arange(len(pieces)), pieces)
    return parent, np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
