"""Scalar laws that take their scores from a normal or a Student law (Sklar, 1959)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicHermiteSpline

from isopt._sampling.blocks import Law
from isopt._sampling.laws.distribution import MAX_SCORE, Distribution
from isopt._sampling.laws.joint.elliptical import Normal, Student
from isopt._types import Array, Index

# A cubic on cells of this width in asinh(t) gives a score to 1e-9, far faster than Student's cdf.
CELL, CELLS = 1 / 256, 2048


class Joined(Distribution):
    """Each coordinate is an increasing function of that coordinate of a standard elliptical law.

    Args:
        marginals: Laws with one score for each coordinate. Each comes with the places that it
            fills, of shape (copies, scores).
    """

    name = "a Copula"

    def __init__(
        self, latent: Normal | Student, marginals: Sequence[tuple[Index, Distribution]]
    ) -> None:
        self.latent, self.marginals = latent, marginals
        self.shape, self.scores = latent.shape, latent.scores
        self.to_normal = _Scores(latent.freedom) if isinstance(latent, Student) else None

    @property
    def foreign(self) -> bool:
        return self.latent.foreign or any(law.foreign for _, law in self.marginals)

    def apart(self) -> Law | None:
        if not all(law.apart() for _, law in self.marginals):
            return None
        unit = Normal(self.name, np.zeros(self.shape), np.ones(self.shape))
        return Joined(unit, self.marginals).law()

    def from_scores(self, scores: Array) -> Array:
        x = self.latent.from_scores(scores)
        if self.to_normal is not None:
            x = self.to_normal(x)
        np.clip(x, -MAX_SCORE, MAX_SCORE, out=x)
        for places, law in self.marginals:
            own = x[:, places]
            x[:, places] = law.from_scores(own.reshape(-1, law.scores)).reshape(own.shape)
        return x

    def support(self) -> tuple[Array, Array]:
        low, high = np.empty((2, *self.shape))
        for places, law in self.marginals:
            low[places], high[places] = map(np.ravel, law.support())
        return low, high

    def expectation(self) -> Array | None:
        means = np.empty(self.shape)
        for places, law in self.marginals:
            if (mean := law.expectation()) is None:
                return None
            means[places] = mean.ravel()
        return means


class _Scores:
    """From Student's draws to the normal scores with the same tails."""

    def __init__(self, freedom: float) -> None:
        self.freedom = freedom
        y = CELL * np.arange(CELLS + 1)
        y = y[self._exact(np.sinh(y)) < MAX_SCORE]
        z = self._exact(np.sinh(y))
        slopes = np.exp(stats.t.logpdf(np.sinh(y), freedom) - stats.norm.logpdf(z)) * np.cosh(y)
        self.cubics = CubicHermiteSpline(y / CELL, z, CELL * slopes).c.copy()

    def __call__(self, t: Array) -> Array:
        y = np.arcsinh(np.abs(t)) / CELL
        cells = np.minimum(y, self.cubics.shape[1] - 1).astype(np.intp)
        y -= cells
        z = self.cubics[0].take(cells)
        for coefficients in self.cubics[1:]:
            z *= y
            z += coefficients.take(cells)
        if (beyond := y > 1).any():
            z[beyond] = self._exact(np.abs(t[beyond]))
        return np.copysign(z, t, out=z)

    def _exact(self, t: Array) -> Array:
        return -special.ndtri(special.stdtr(self.freedom, -t))
