"""Exponential tilts in closed form. The log ratio is cumulant(mu) - mu @ x."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import special

from isopt._errors import ModelError
from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import MAX_SCORE, Distribution
from isopt._sampling.laws.independent.discrete import first_reaching, thresholds
from isopt._sampling.laws.independent.marginal import score_of
from isopt._sampling.laws.independent.scipy_laws import Frozen
from isopt._sampling.laws.joint.elliptical import Normal
from isopt._types import Array, Index

# A tilted gamma law keeps this share of its rate, so its scale grows 10,000 times at most.
RATE_MARGIN = 1e-4
# A tilted Poisson mean stays where floats still count in ones.
MAX_COUNT = 1e15
# Tilted tables that are kept: a step may use mu, a secondary sampler and the mu before.
CACHED_TABLES = 3


class Tilt(ABC):
    """`Samplers` whose sufficient statistic is x less an origin, which keeps round-off small."""

    ceiling: Array | None = None  # the largest valid mu
    foreign = False

    def __init__(self, law: Law | Table, noise: int, origin: Array) -> None:
        self.law: Law | Table | None = law
        self.shape, self.noise, self.origin = law.shape, noise, origin

    @abstractmethod
    def cumulant(self, mu: Array) -> float:
        """log E exp(mu @ (x - origin))."""

    @abstractmethod
    def mean(self, mu: Array) -> Array:
        """The mean of x - origin under P_mu, which is the cumulant's gradient."""

    @abstractmethod
    def information(self, mu: Array) -> Array:
        """The covariance of x under P_mu, as a diagonal or a matrix."""

    @abstractmethod
    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """One draw for each row of `noise`, and log(dP/dP_mu) at each."""

    def neutral(self) -> Array:
        return np.zeros(len(self.origin))

    def log_ratio(self, x: Array, mu: Array) -> Array:
        return self.cumulant(mu) - (x.reshape(-1, len(mu)) - self.origin).dot(mu)

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return self.mean(mu) - (x.reshape(-1, len(mu)) - self.origin)

    def _weighed(self, offsets: Array, mu: Array) -> tuple[Array, Array]:
        """The draws at these offsets from the origin, and their log ratios."""
        x = (offsets + self.origin).reshape(-1, *self.shape)
        return x, self.cumulant(mu) - np.dot(offsets, mu)


class NormalTilt(Tilt):
    """The mean moves by covariance @ mu, which shifts the scores by root' @ mu."""

    def __init__(self, normal: Normal) -> None:
        super().__init__(normal.law(), normal.scores, normal.mean)
        self.normal = normal

    def cumulant(self, mu: Array) -> float:
        shift = self.normal.pull_back(mu)
        return float(shift.dot(shift)) / 2

    def mean(self, mu: Array) -> Array:
        return self.normal.colour(self.normal.pull_back(mu))

    def information(self, mu: Array) -> Array:
        return self.normal.covariance

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.normal.shifted(noise, self.normal.pull_back(mu))


class ScalarNormalTilt(NormalTilt):
    """The same in plain floats, which halves the cost of a batch of one draw."""

    def __init__(self, normal: Normal) -> None:
        super().__init__(normal)
        self.centre, self.spread = normal.mean.item(), normal.root.item()

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        shift, scores = mu.item() * self.spread, noise[:, 0]
        x = scores * self.spread + (self.centre + shift * self.spread)
        return x, scores * -shift - shift * shift / 2

    def log_ratio(self, x: Array, mu: Array) -> Array:
        tilt = mu.item()
        return (self.centre + tilt * self.spread**2 / 2 - x) * tilt

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return (self.centre + mu.item() * self.spread**2 - x)[:, None]


class GammaTilt(Tilt):
    """The rate falls by mu."""

    def __init__(self, law: Frozen, order: Array, scale: Array) -> None:
        super().__init__(law.law(), law.scores, law.loc)
        self.order, self.scale = order, scale
        self.ceiling = (1 - RATE_MARGIN) / scale
        self.offsets = Frozen(law.generator, law.parameters, 0 * law.loc, law.scale).law()

    def cumulant(self, mu: Array) -> float:
        return -float(self.order @ np.log1p(-self._fall(mu)))

    def mean(self, mu: Array) -> Array:
        return self.order * self.scale / (1 - self._fall(mu))

    def information(self, mu: Array) -> Array:
        return self.mean(mu) ** 2 / self.order

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._weighed(self.offsets.from_scores(noise) / (1 - self._fall(mu)), mu)

    def _fall(self, mu: Array) -> Array:
        """The share by which the rate falls."""
        fall = mu * self.scale
        if (fall >= 1).any():
            raise ModelError(f"This tilt needs mu < {1 / self.scale}, the law's rate, not {mu}.")
        return fall


class CountTilt(Tilt):
    """A tilt of independent counts from 0 to `most`, each a sum of trials."""

    def __init__(self, law: Frozen, most: Array) -> None:
        super().__init__(law.law(), law.scores, law.loc)
        self.most = most

    @abstractmethod
    def threshold(self, mu: Array, coordinate: int, count: Array) -> Array:
        """The score up to which a coordinate is at most this count."""

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        scores = np.clip(noise, -MAX_SCORE, MAX_SCORE)
        # By Bernstein's inequality, no count in this batch is further than `reach` from its mean.
        size = np.abs(scores).max(initial=0.0) + 1.5
        mean, reach = self.mean(mu), size * np.sqrt(self.information(mu)) + size**2 / 3
        low = np.maximum(np.floor(mean - reach), 0)
        high = np.minimum(np.ceil(mean + reach), self.most)
        counts = np.empty(noise.shape)
        for j in range(self.noise):
            threshold = partial(self.threshold, mu, j)
            counts[:, j] = first_reaching(threshold, scores[:, j], low[j], high[j])
        return self._weighed(counts, mu)


class PoissonTilt(CountTilt):
    """The mean grows by the factor exp(mu)."""

    def __init__(self, law: Frozen) -> None:
        super().__init__(law, np.full(law.scores, np.inf))
        (self.rate,) = law.parameters
        self.ceiling = np.log(MAX_COUNT / np.clip(self.rate, 1 / MAX_COUNT, MAX_COUNT))

    def cumulant(self, mu: Array) -> float:
        return float(self.rate @ np.expm1(mu))

    def mean(self, mu: Array) -> Array:
        return self.rate * np.exp(mu)

    def information(self, mu: Array) -> Array:
        return self.mean(mu)

    def threshold(self, mu: Array, coordinate: int, count: Array) -> Array:
        rate = self.rate[coordinate] * np.exp(mu[coordinate])
        return score_of(special.pdtr(count, rate), special.pdtrc(count, rate))


class BinomialTilt(CountTilt):
    """The log odds grow by mu."""

    def __init__(self, law: Frozen, trials: Array, chance: Array) -> None:
        super().__init__(law, trials)
        self.log_odds = special.logit(chance)

    def cumulant(self, mu: Array) -> float:
        failure, success = special.log_expit(-self.log_odds), special.log_expit(self.log_odds)
        return float(self.most @ np.logaddexp(failure, success + mu))

    def mean(self, mu: Array) -> Array:
        return self.most * special.expit(self.log_odds + mu)

    def information(self, mu: Array) -> Array:
        return self.mean(mu) * special.expit(-self.log_odds - mu)

    def threshold(self, mu: Array, coordinate: int, count: Array) -> Array:
        log_odds, rest = self.log_odds[coordinate] + mu[coordinate], self.most[coordinate] - count
        below = special.betainc(rest, count + 1, special.expit(-log_odds))
        return score_of(below, special.betainc(count + 1, rest, special.expit(log_odds)))

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if (self.most != 1).any():
            return super().draw(mu, noise, rng)
        log_odds = self.log_odds + mu
        success = noise > score_of(special.expit(-log_odds), special.expit(log_odds))
        return self._weighed(success.astype(float), mu)


class TableTilt(Tilt):
    """Each row's probability grows by the factor exp(mu @ row)."""

    def __init__(self, table: Table) -> None:
        self.data = table.data
        rows = table.data.reshape(len(table.data), -1)
        super().__init__(table, 1, table.probabilities @ rows)
        self.offsets = rows - self.origin
        self.log_probabilities = np.log(table.probabilities)
        self._recent: tuple[TiltedTable, ...] = ()

    def cumulant(self, mu: Array) -> float:
        return self._at(mu).cumulant

    def mean(self, mu: Array) -> Array:
        return self._at(mu).mean

    def information(self, mu: Array) -> Array:
        return self._at(mu).covariance

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        tilted = self._at(mu)
        rows = tilted.pick(noise[:, 0])
        return self.data[rows], tilted.cumulant - tilted.exponents[rows]

    def _at(self, mu: Array) -> TiltedTable:
        for tilted in self._recent:
            if np.array_equal(tilted.mu, mu):
                return tilted
        tilted = TiltedTable(self.offsets, self.log_probabilities, mu.copy())
        self._recent = (tilted, *self._recent)[:CACHED_TABLES]
        return tilted


class TiltedTable:
    """A table under one mu. Each part is worked out when it is first needed."""

    def __init__(self, offsets: Array, log_probabilities: Array, mu: Array) -> None:
        self.offsets, self.mu = offsets, mu
        self.exponents = offsets @ mu
        logits = log_probabilities + self.exponents
        masses = np.exp(logits - logits.max())
        self.cumulant = float(logits.max() + np.log(masses.sum()))
        self.probabilities = masses / masses.sum()

    @cached_property
    def mean(self) -> Array:
        return self.probabilities @ self.offsets

    @cached_property
    def covariance(self) -> Array:
        weighted = (self.offsets - self.mean) * np.sqrt(self.probabilities)[:, None]
        return weighted.T @ weighted

    def pick(self, scores: Array) -> Index:
        """The row that each score draws."""
        order, ends = self._ranking
        return order[np.searchsorted(ends, scores)]

    @cached_property
    def _ranking(self) -> tuple[Index, Array]:
        """The rows in order along the tilt, so that near scores draw like rows; thresholds."""
        along = len(self.mu) > 1 and self.mu.any()
        order = np.argsort(self.exponents if along else self.offsets.sum(axis=1))
        return order, thresholds(self.probabilities[order])[1:-1]


def tilt(law: Distribution | Table) -> Tilt:
    """The exponential tilts of a law, if they have a closed form."""
    if isinstance(law, Table):
        return TableTilt(law)
    if isinstance(law, Normal):
        return NormalTilt(law) if law.shape else ScalarNormalTilt(law)
    if isinstance(law, Frozen):
        ones = np.ones(law.scores)
        match law.kind, law.parameters:
            case "expon", ():
                return GammaTilt(law, ones, law.scale)
            case "gamma" | "erlang", (order,):
                return GammaTilt(law, order, law.scale)
            case "chi2", (freedom,):
                return GammaTilt(law, freedom / 2, 2 * law.scale)
            case "poisson", _:
                return PoissonTilt(law)
            case "bernoulli", (chance,):
                return BinomialTilt(law, ones, chance)
            case "binom", (trials, chance):
                return BinomialTilt(law, trials, chance)
    raise ModelError(
        f"{law.name} has no exponential tilt in closed form, and a heavy-tailed law such as the "
        "lognormal or Student's has none at all. ExponentialTilt takes normal, multivariate "
        "normal, exponential, gamma, chi-squared, Poisson, Bernoulli, binomial and Empirical "
        "laws. Pass the law itself as the source, and isopt chooses a sampler for it."
    )
