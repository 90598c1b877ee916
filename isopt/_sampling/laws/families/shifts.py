"""Translations of a log-concave density: P_mu has the density p(x - mu)."""

from __future__ import annotations

import numpy as np

from isopt._errors import ModelError
from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import HUGE, LOG_ZERO, Distribution
from isopt._sampling.laws.independent.formulas import LOG_DENSITIES
from isopt._sampling.laws.independent.univariate import Univariate
from isopt._sampling.laws.joint.elliptical import Normal
from isopt._types import Array

# The scores at which a density is examined. None is 0, where it may have a kink.
GRID = np.linspace(-37, 37, 740)
# A log density may sag below a chord by this share of its size, as round-off.
SAG = 1e-7
# The step of a central difference, as a share of the law's spread: about eps ** (1 / 3).
STEP = 1e-5

REMEDY = "Pass the law itself as the source, and isopt chooses a sampler for it."


class NormalShift:
    """The mean moves by mu."""

    foreign = False

    def __init__(self, normal: Normal) -> None:
        self.normal = normal
        self.shape, self.noise = normal.shape, normal.scores
        self.law: Law | Table | None = normal.law()

    def neutral(self) -> Array:
        return np.zeros(self.noise)

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.normal.shifted(noise, self.normal.whiten(mu))

    def log_ratio(self, x: Array, mu: Array) -> Array:
        return np.dot(mu / 2 - self.normal.deviations(x), self._precise(mu))

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return self._precise(mu - self.normal.deviations(x))

    def information(self, mu: Array) -> Array:
        return self.normal.precision

    def _precise(self, vectors: Array) -> Array:
        precision = self.normal.precision
        return vectors * precision if precision.ndim == 1 else vectors @ precision


class Shift:
    """Each of a law's independent coordinates moves by its entry of mu."""

    def __init__(self, base: Univariate) -> None:
        self.base, self.foreign = base, base.kind not in LOG_DENSITIES
        self.shape, self.noise = base.shape, base.scores
        self.law: Law | Table | None = base.law()
        self.step = STEP * np.diff(_quantiles(base, np.array([-0.5, 0.5])), axis=0)[0]
        body = GRID[np.abs(GRID) < 6]
        weights = np.exp(-(body**2) / 2)
        self.fisher = weights @ self._slopes(_quantiles(base, body)) ** 2 / weights.sum()

    def neutral(self) -> Array:
        return np.zeros(self.noise)

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        plain = self.base.from_scores(noise).reshape(noise.shape)
        x = plain + mu
        return x.reshape(-1, *self.shape), self._ratio(x, plain)

    def log_ratio(self, x: Array, mu: Array) -> Array:
        x = x.reshape(-1, self.noise)
        return self._ratio(x, x - mu)

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return self._slopes(x.reshape(-1, self.noise) - mu)

    def information(self, mu: Array) -> Array:
        return self.fisher

    def _ratio(self, x: Array, plain: Array) -> Array:
        return np.maximum((self._heights(x) - self._heights(plain)).sum(axis=1), LOG_ZERO)

    def _heights(self, x: Array) -> Array:
        """Log densities, finite even where the density underflows."""
        return np.fmax(self.base.log_densities(x), -np.sqrt(HUGE))

    def _slopes(self, x: Array) -> Array:
        """The derivative of each coordinate's log density."""
        base = self.base
        if base.kind in LOG_DENSITIES:
            return LOG_DENSITIES[base.kind][1]((x - base.loc) / base.scale) / base.scale
        return (self._heights(x + self.step) - self._heights(x - self.step)) / (2 * self.step)


def shift(law: Distribution) -> NormalShift | Shift:
    """The translations of a law, if they are valid samplers for it."""
    need = "MeanShift needs a density that is positive everywhere"
    if law.discrete:
        raise ModelError(f"{need}, but {law.name} is discrete. {REMEDY}")
    if isinstance(law, Normal):
        if law.singular:
            raise ModelError(f"{need}, but this covariance is singular. Use ExponentialTilt.")
        return NormalShift(law)
    if isinstance(law, Univariate):
        bounded = np.isfinite(law.low) | np.isfinite(law.high)
        if bounded.any():
            at = bounded.argmax()
            raise ModelError(
                f"{need}, but {law.name} has the bounded support [{law.low[at]:g}, "
                f"{law.high[at]:g}], some of which a shifted law never draws. {REMEDY}"
            )
        if _is_log_concave(law):
            return Shift(law)
    raise ModelError(
        f"MeanShift needs a density that it knows to be log-concave, and {law.name} has none. "
        + REMEDY
    )


def _quantiles(law: Univariate, scores: Array) -> Array:
    """Each coordinate at each score, with shape (len(scores), r)."""
    return law.from_scores(np.tile(scores[:, None], law.scores)).reshape(-1, law.scores)


def _is_log_concave(law: Univariate) -> bool:
    """Whether the log density lies above its chords, wherever a float holds the density."""
    x = _quantiles(law, GRID)
    heights = law.log_densities(x)
    with np.errstate(all="ignore"):
        heights = np.where(heights + np.log(law.scale) > -0.9 * np.log(HUGE), heights, np.nan)
        share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        sag = (1 - share) * heights[:-2] + share * heights[2:] - heights[1:-1]
        return not (sag > SAG * (1 + np.abs(heights[1:-1]))).any()
