"""Laws with independent coordinates, from SciPy's frozen laws and from its newer classes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from isopt._sampling.blocks import Law
from isopt._sampling.laws.discrete import Atoms, tabulate
from isopt._sampling.laws.distribution import HUGE, MAX_SCORE, Distribution, quiet
from isopt._sampling.laws.formulas import LOG_DENSITIES, QUANTILES
from isopt._sampling.laws.interpolant import interpolate
from isopt._sampling.laws.marginal import Elementwise, Marginal, OwnInverse
from isopt._sampling.laws.portable import Portable
from isopt._types import Array, Index, Mask

# With more distinct coordinates than this, an interpolant for each costs more than it saves.
MAX_INTERPOLANTS = 64
# Score maps that are kept, so that a law which appears often, or is solved again, is built once.
CACHED = 256
# SciPy finds these densities by quadrature, slowly and to a few digits.
INTEGRATED = ("levy_stable", "studentized_range")


@dataclass(frozen=True, eq=False)
class ScoreMap:
    """loc + scale * standard(scores), kept finite and within the support."""

    shape: tuple[int, ...]
    standard: Elementwise
    loc: Array
    scale: Array
    low: Array
    high: Array

    def __call__(self, scores: Array) -> Array:
        with np.errstate(over="ignore"):
            x = self.standard(np.clip(scores, -MAX_SCORE, MAX_SCORE)) * self.scale
            x += self.loc
        return np.clip(x, self.low, self.high, out=x).reshape(-1, *self.shape)


@dataclass(frozen=True, eq=False)
class Columns:
    """A score map for each group of columns."""

    groups: Sequence[tuple[Index, Elementwise]]

    def __call__(self, scores: Array) -> Array:
        if len(self.groups) == 1:
            return self.groups[0][1](scores)
        x = np.empty(scores.shape)
        for columns, quantiles in self.groups:
            x[:, columns] = quantiles(scores[:, columns])
        return x


class Univariate(Distribution):
    """Independent coordinates, each loc + scale * a standard law. Arrays have shape (r,)."""

    kind: str | None = None  # the name in `scipy.stats`, if it is one of the laws there
    parameters: tuple[Array, ...] = ()  # all but loc and scale
    loc: Array
    scale: Array
    low: Array
    high: Array

    @abstractmethod
    def log_densities(self, x: Array) -> Array:
        """That of each coordinate, for x of shape (rows, r)."""

    @abstractmethod
    def _standard(self) -> Elementwise:
        """The score map before loc and scale, for scores of shape (rows, r)."""

    @cached_property
    def _map(self) -> ScoreMap:
        low, high = np.maximum(self.low, -HUGE), np.minimum(self.high, HUGE)
        return ScoreMap(self.shape, self._standard(), self.loc, self.scale, low, high)

    def law(self) -> Law:
        return Law(self.shape, self.scores, self._map)

    def from_scores(self, scores: Array) -> Array:
        return self._map(scores)

    def log_density(self, x: Array) -> Array:
        return self.log_densities(x.reshape(-1, self.scores)).sum(axis=1)

    def edges(self, coordinate: int) -> Array:
        ends = np.array([self.low[coordinate], self.high[coordinate]])
        return ends[np.isfinite(ends)]

    def supports(self, coordinate: int, values: Array) -> Mask:
        inside = (self.low[coordinate] <= values) & (values <= self.high[coordinate])
        loc = self.loc[coordinate]
        return inside & (np.round(values - loc) + loc == values) if self.discrete else inside


class Frozen(Univariate):
    """A generator such as `stats.gamma`, with values for its parameters, all of one shape."""

    def __init__(self, generator: Any, parameters: Sequence[Array], loc: Array, scale: Array):
        self.name, self.shape, self.scores = generator.name or "the law", loc.shape, loc.size
        self.discrete = isinstance(generator, stats.rv_discrete)
        self.parameters = tuple(value.reshape(-1) for value in parameters)
        self.loc, self.scale = loc.reshape(-1), scale.reshape(-1)
        self.generator = generator
        stock = getattr(stats, self.name, None)
        # levy_stable keeps its parameterization in the instance, so instances differ.
        if type(generator) is type(stock) and not hasattr(stock, "parameterization"):
            # vonmises repeats its density along the line; its quantiles lie in one period.
            self.kind = "vonmises_line" if self.name == "vonmises" else self.name
            self.generator = getattr(stats, self.kind)
        with quiet():
            low, high = self.generator.support(*self.parameters)
            self.low, self.high = self.loc + self.scale * low, self.loc + self.scale * high
        self._narrow()

    def log_densities(self, x: Array) -> Array:
        standard = (x - self.loc) / self.scale
        if self.kind in LOG_DENSITIES:
            return LOG_DENSITIES[self.kind][0](standard) - np.log(self.scale)
        with quiet():
            if not self.discrete:
                return self.generator.logpdf(standard, *self.parameters) - np.log(self.scale)
            if hasattr(self.generator, "xk"):
                return np.log(self._listed_mass(x))
            nearest = np.round(standard)  # a fractional loc leaves round-off
            standard = np.where(nearest + self.loc == x, nearest, standard)
            return self.generator.logpmf(standard, *self.parameters)

    def edges(self, coordinate: int) -> Array:
        if self._breaks is None:
            return super().edges(coordinate)
        return self.loc[coordinate] + self.scale[coordinate] * self._breaks

    def supports(self, coordinate: int, values: Array) -> Mask:
        if self._breaks is None:
            return super().supports(coordinate, values)
        return self.log_densities(values[:, None])[:, coordinate] > -np.inf

    @property
    def _breaks(self) -> Array | None:
        """The values of a listed law, or the edges of a histogram's bins: either may have gaps."""
        breaks = getattr(self.generator, "xk", getattr(self.generator, "_hbins", None))
        return None if breaks is None else np.asarray(breaks, dtype=float)

    def _listed_mass(self, x: Array) -> Array:
        values = self.generator.xk
        place = np.searchsorted((values[1:] + values[:-1]) / 2, x - self.loc)
        return np.where(values[place] + self.loc == x, self.generator.pk[place], 0.0)

    def _narrow(self) -> None:
        """SciPy's support ignores parameters that leave just one value, such as p = 0."""
        if self.kind in ("bernoulli", "binom", "poisson"):
            last = self.parameters[-1]
            sure = (last == 1) & (self.kind != "poisson")
            self.low, self.high = (
                np.where(sure, self.high, self.low),
                np.where(last == 0, self.low, self.high),
            )

    def _standard(self) -> Elementwise:
        generator, parameters = self.generator, self.parameters
        if self.kind in QUANTILES:
            return _given(QUANTILES[self.kind], parameters)
        if hasattr(generator, "xk"):
            return Atoms(np.asarray(generator.xk, dtype=float), np.asarray(generator.pk))
        table = np.reshape(parameters, (len(parameters), self.scores)).T
        distinct, group = np.unique(table, axis=0, return_inverse=True)
        many = len(distinct) > MAX_INTERPOLANTS and _defines(generator, "_ppf")
        if isinstance(generator, stats.rv_histogram) or (many and not self.discrete):
            ppf, isf = _given(generator.ppf, parameters), _given(generator.isf, parameters)
            return OwnInverse(ppf, isf, *generator.support(*parameters))
        return Columns(
            [
                (np.flatnonzero(group == i), _frozen_map(generator, tuple(values)))
                for i, values in enumerate(distinct)
            ]
        )


class Modern(Univariate):
    """An instance of SciPy's newer classes that has no frozen counterpart."""

    def __init__(self, law: Any, discrete: bool) -> None:
        with quiet():
            low, high = np.broadcast_arrays(*law.support())
        self.name, self.shape, self.scores = " ".join(str(law).split()), low.shape, low.size
        self.discrete, self.held = discrete, Portable(law)
        self.low, self.high = low.astype(float).reshape(-1), high.astype(float).reshape(-1)
        self.loc, self.scale = np.zeros(low.size), np.ones(low.size)

    def log_densities(self, x: Array) -> Array:
        with quiet():
            return self.held.law.logpmf(x) if self.discrete else self.held.law.logpdf(x)

    def edges(self, coordinate: int) -> Array:
        ends = self._pieces(coordinate).ravel()
        return ends[np.isfinite(ends)]

    def supports(self, coordinate: int, values: Array) -> Mask:
        low, high = self._pieces(coordinate).T
        inside = ((low <= values[:, None]) & (values[:, None] <= high)).any(axis=1)
        return inside & super().supports(coordinate, values)

    def _pieces(self, coordinate: int) -> Array:
        """Intervals that make up the support, one in each row."""
        if isinstance(self.held.law, stats.Mixture):
            parts = zip(self.held.law.components, self.held.law.weights, strict=True)
            return np.array([part.support() for part, weight in parts if weight > 0], dtype=float)
        return np.array([[self.low[coordinate], self.high[coordinate]]])

    def _standard(self) -> Elementwise:
        if self.scores > MAX_INTERPOLANTS and not self.discrete:
            ppf, isf = self.held.method("icdf"), self.held.method("iccdf")
            return OwnInverse(ppf, isf, self.low, self.high)
        return Columns(
            [(np.array([j]), _modern_map(self.held, j, self.discrete)) for j in range(self.scores)]
        )


def _given(function: Any, parameters: Sequence[Any]) -> Elementwise:
    return lambda x: function(x, *parameters)


def _defines(generator: Any, method: str) -> bool:
    """Whether a law has a formula of its own in place of SciPy's generic, slow method."""
    base = stats.rv_discrete if isinstance(generator, stats.rv_discrete) else stats.rv_continuous
    return getattr(type(generator), method) is not getattr(base, method)


def _score_map(law: Marginal, discrete: bool, name: str) -> Elementwise:
    if discrete:
        return tabulate(law, name)
    return interpolate(law) or OwnInverse(law.ppf, law.isf, law.low, law.high)


@lru_cache(maxsize=CACHED)
def _frozen_map(generator: Any, parameters: tuple[float, ...]) -> Elementwise:
    discrete = isinstance(generator, stats.rv_discrete)
    low, high = generator.support(*parameters)
    law = Marginal(
        log_density=_given(generator.logpmf if discrete else generator.logpdf, parameters),
        cdf=_given(generator.cdf, parameters),
        sf=_given(generator.sf, parameters),
        ppf=_given(generator.ppf, parameters),
        isf=_given(generator.isf, parameters),
        low=float(low),
        high=float(high),
        rough=generator.name in INTEGRATED,
        summed=not (_defines(generator, "_cdf") or _defines(generator, "_sf")),
    )
    return _score_map(law, discrete, generator.name)


@lru_cache(maxsize=CACHED)
def _modern_map(held: Portable, coordinate: int, discrete: bool) -> Elementwise:
    def column(name: str) -> Elementwise:
        method = held.method(name)
        return lambda x: method(np.asarray(x)[..., None])[..., coordinate]

    variable = held.law
    with quiet():
        low, high = (np.ravel(end)[coordinate] for end in np.broadcast_arrays(*variable.support()))
        levels = special.ndtr(np.arange(-8.0, 9.0))
        parts = getattr(variable, "components", ())
        landmarks = [x for part in parts for x in (*part.icdf(levels), *part.support())]
    law = Marginal(
        log_density=column("logpmf" if discrete else "logpdf"),
        cdf=column("cdf"),
        sf=column("ccdf"),
        ppf=column("icdf"),
        isf=column("iccdf"),
        low=float(low),
        high=float(high),
        landmarks=tuple(x for x in landmarks if np.isfinite(x)),
    )
    return _score_map(law, discrete, str(variable))
