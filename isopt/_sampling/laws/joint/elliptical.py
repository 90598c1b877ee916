"""Normal and Student laws: a centre, plus a matrix times spherical noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special, stats

from isopt._errors import ModelError
from isopt._sampling.blocks import Law
from isopt._sampling.laws.distribution import Distribution
from isopt._sampling.laws.independent.scipy_laws import Frozen
from isopt._types import Array

# Asymmetry or a negative eigenvalue of a correlation matrix, up to this size, is round-off.
ROUND_OFF = 1e-8


def square_root(matrix: Array, what: str) -> Array:
    """R with RR' = matrix and as many columns as its rank; a vector if the matrix is diagonal.

    The columns are the principal components of the correlations, the largest first. Thus the
    rank does not depend on units, and the leading scores, which are balanced best, matter most.
    """
    if not np.isfinite(matrix).all():
        raise ModelError(f"{what} holds NaN or infinity. Estimate it from complete, finite data.")
    variances = np.diag(matrix)
    spread = np.sqrt(np.abs(variances))
    units = np.where(spread > 0, spread, 1.0)
    correlation = matrix / np.outer(units, units)
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > ROUND_OFF:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ModelError(
            f"{what} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:g}, but [{j}, {i}] is "
            f"{matrix[j, i]:g}. If it is a factor L, pass L @ L.T."
        )
    if (variances > 0).all() and np.count_nonzero(matrix) == len(matrix):
        return spread
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -ROUND_OFF * values[-1]:
        raise ModelError(
            f"{what} is not positive semidefinite: scaled to a unit diagonal, it has the "
            f"eigenvalue {values[0]:.3g}. Correct it, or raise its negative eigenvalues to zero."
        )
    rank = max(1, np.count_nonzero(values > 4 * len(values) * np.spacing(values[-1])))
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    signs = np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
    return spread[:, None] * vectors * (signs * np.sqrt(values))


class Normal(Distribution):
    """mean + root @ scores, where a diagonal root is kept as a vector."""

    def __init__(self, name: str, mean: Array, root: Array) -> None:
        self.name = name
        self.shape = mean.shape
        self.mean = mean.reshape(-1)
        self.root = root.reshape(-1) if root.shape == mean.shape else root
        self.scores = self.root.shape[-1]
        self.singular = self.scores < len(self.mean) or not self.root.any()

    def apart(self) -> Law:
        return self.uncorrelated().law()

    def uncorrelated(self) -> Normal:
        """The normal law with the same marginals and a diagonal root."""
        spreads = self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)
        return Normal(self.name, self.mean.reshape(self.shape), spreads)

    @cached_property
    def covariance(self) -> Array:
        """The covariance, as a diagonal or a matrix."""
        return self.root**2 if self.root.ndim == 1 else self.root @ self.root.T

    @cached_property
    def precision(self) -> Array:
        """The inverse of the covariance, as a diagonal or a matrix."""
        return self.root**-2 if self.root.ndim == 1 else self._inverse.T @ self._inverse

    def colour(self, scores: Array) -> Array:
        """root @ z, for each z along the last axis."""
        return scores * self.root if self.root.ndim == 1 else scores @ self.root.T

    def pull_back(self, direction: Array) -> Array:
        """root' @ d, for each d along the last axis."""
        return direction * self.root if self.root.ndim == 1 else direction @ self.root

    def whiten(self, deviations: Array) -> Array:
        """The inverse of `colour`."""
        return deviations / self.root if self.root.ndim == 1 else deviations @ self._inverse.T

    def deviations(self, x: Array) -> Array:
        """Draws less the mean, with shape (rows, r)."""
        return x.reshape(-1, len(self.mean)) - self.mean

    def from_scores(self, scores: Array) -> Array:
        x = self.colour(scores)
        x += self.mean
        return x.reshape(-1, *self.shape)

    def expectation(self) -> Array:
        return self.mean.reshape(self.shape)

    def shifted(self, noise: Array, shift: Array) -> tuple[Array, Array]:
        """The draws at the scores noise + shift, and their log ratios."""
        x = self.colour(noise)
        x += self.mean + self.colour(shift)
        return x.reshape(-1, *self.shape), -shift.dot(shift) / 2 - noise.dot(shift)

    def log_density(self, x: Array) -> Array:
        return -(self.distance(x) + self.scores * np.log(2 * np.pi)) / 2 - self.log_volume

    def distance(self, x: Array) -> Array:
        """The squared Mahalanobis distance of each draw from the mean."""
        scores = self.whiten(self.deviations(x))
        return np.einsum("ij,ij->i", scores, scores)

    @cached_property
    def log_volume(self) -> float:
        """log |det root|."""
        if self.root.ndim == 1:
            return float(np.log(self.root).sum())
        return float(np.linalg.slogdet(self.root)[1])

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.root), dtype=float)


class Student(Distribution):
    """A normal law whose spread is random. The first score sets the spread, and raises it."""

    def __init__(self, normal: Normal, freedom: float, chi_squared: Distribution) -> None:
        self.name, self.shape, self.singular = normal.name, normal.shape, normal.singular
        self.scores = normal.scores + 1
        self.normal = normal
        self.freedom = freedom
        self.chi_squared = chi_squared

    @property
    def foreign(self) -> bool:
        return self.chi_squared.foreign

    def apart(self) -> Law:
        mean, spreads = self.normal.mean, self.normal.uncorrelated().root
        scales = np.maximum(spreads, np.finfo(float).tiny)
        return Frozen(stats.t, [np.full(mean.size, self.freedom)], mean, scales).law()

    def from_scores(self, scores: Array) -> Array:
        divisor = self.chi_squared.from_scores(-scores[:, :1]) / self.freedom
        x = self.normal.colour(scores[:, 1:])
        x /= np.sqrt(np.maximum(divisor, np.finfo(float).tiny))[:, None]
        x += self.normal.mean
        return x

    def expectation(self) -> Array | None:
        return self.normal.expectation() if self.freedom > 1 else None

    def log_density(self, x: Array) -> Array:
        nu, r = self.freedom, self.normal.scores
        constant = special.gammaln(r / 2) - special.betaln(nu / 2, r / 2)
        constant -= r / 2 * np.log(nu * np.pi) + self.normal.log_volume
        return constant - (nu + r) / 2 * np.log1p(self.normal.distance(x) / nu)
