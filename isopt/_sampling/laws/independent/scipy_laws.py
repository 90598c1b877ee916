"""Laws with independent coordinates, from SciPy's frozen laws and from its newer classes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from isopt._sampling.laws.distribution import quiet
from isopt._sampling.laws.independent.discrete import Atoms, tabulate
from isopt._sampling.laws.independent.formulas import LOG_DENSITIES, QUANTILES
from isopt._sampling.laws.independent.interpolant import interpolate
from isopt._sampling.laws.independent.marginal import Elementwise, Marginal, OwnInverse
from isopt._sampling.laws.independent.univariate import Columns, Univariate
from isopt._sampling.laws.scipy_internals import Portable, bin_edges, has_formula
from isopt._types import Array, Index, Mask

# With more distinct coordinates than this, an interpolant for each costs more than it saves.
MAX_INTERPOLANTS = 64
# Score maps that are kept, so that a law which appears often, or is solved again, is built once.
CACHED = 256
# SciPy finds these densities by quadrature, slowly and to a few digits.
INTEGRATED = ("levy_stable", "studentized_range")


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
        self._breaks = bin_edges(generator)  # a histogram may have gaps
        self._narrow()

    def log_densities(self, x: Array) -> Array:
        standard = (x - self.loc) / self.scale
        if self.kind in LOG_DENSITIES:
            return LOG_DENSITIES[self.kind][0](standard) - np.log(self.scale)
        with quiet():
            if not self.discrete:
                return self.generator.logpdf(standard, *self.parameters) - np.log(self.scale)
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

    def _narrow(self) -> None:
        """SciPy's support ignores parameters that leave just one value, such as p = 0."""
        if self.kind in ("bernoulli", "binom", "poisson"):
            last = self.parameters[-1]
            sure = (last == 1) & (self.kind != "poisson")
            self.low, self.high = (
                np.where(sure, self.high, self.low),
                np.where(last == 0, self.low, self.high),
            )

    def _formula_mean(self) -> Array | None:
        if not has_formula(self.generator, "stats", "munp"):
            return None
        return self.loc + self.scale * self.generator.mean(*self.parameters)

    def _discrete_maps(self) -> Sequence[tuple[Index, Elementwise]]:
        if self.kind != "bernoulli":
            return super()._discrete_maps()
        return [
            (np.array([j]), Atoms(np.arange(2.0), np.array([1 - chance, chance])))
            for j, chance in enumerate(self.parameters[0])
        ]

    @cached_property
    def _standard(self) -> Elementwise:
        generator, parameters = self.generator, self.parameters
        if self.kind in QUANTILES:
            return _given(QUANTILES[self.kind], parameters)
        table = np.reshape(parameters, (len(parameters), self.scores)).T
        distinct, group = np.unique(table, axis=0, return_inverse=True)
        many = len(distinct) > MAX_INTERPOLANTS and has_formula(generator, "ppf")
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
            return self._flat("logpmf" if self.discrete else "logpdf")(x)

    def _flat(self, name: str) -> Elementwise:
        return _flattened(self.held.method(name), self.shape)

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

    def _formula_mean(self) -> Array | None:
        law = self.held.law
        try:
            if isinstance(law, stats.Mixture):
                return np.ravel(law.weights @ [p.mean(method="formula") for p in law.components])
            return np.broadcast_to(law.mean(method="formula"), self.shape).astype(float).ravel()
        except NotImplementedError:
            return None

    @cached_property
    def _standard(self) -> Elementwise:
        if self.scores > MAX_INTERPOLANTS and not self.discrete:
            ppf, isf = self._flat("icdf"), self._flat("iccdf")
            return OwnInverse(ppf, isf, self.low, self.high)
        return Columns(
            [(np.array([j]), _modern_map(self.held, j, self.discrete)) for j in range(self.scores)]
        )


def _given(function: Any, parameters: Sequence[Any]) -> Elementwise:
    return lambda x: function(x, *parameters)


def _flattened(method: Elementwise, shape: tuple[int, ...]) -> Elementwise:
    """A law's method, for arguments and results whose last axis runs over its coordinates."""

    def flat(x: Array) -> Array:
        x = np.atleast_1d(x)
        lead, own = x.shape[:-1], shape if x.shape[-1] > 1 else (1,) * len(shape)
        return np.reshape(method(x.reshape((*lead, *own))), (*lead, math.prod(shape)))

    return flat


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
        summed=not has_formula(generator, "cdf", "sf"),
    )
    return _score_map(law, discrete, generator.name)


@lru_cache(maxsize=CACHED)
def _modern_map(held: Portable, coordinate: int, discrete: bool) -> Elementwise:
    def column(name: str) -> Elementwise:
        method = _flattened(held.method(name), ends[0].shape)
        return lambda x: method(np.asarray(x)[..., None])[..., coordinate]

    variable = held.law
    with quiet():
        ends = np.broadcast_arrays(*variable.support())
        low, high = (np.ravel(end)[coordinate] for end in ends)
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
