"""Laws with independent coordinates, each an increasing function of its own score."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import HUGE, MAX_SCORE, Distribution, quiet
from isopt._sampling.laws.independent import means
from isopt._sampling.laws.independent.discrete import Atoms, Lattice
from isopt._sampling.laws.independent.marginal import Elementwise, OwnInverse
from isopt._types import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Columns:
    """A score map for each group of columns."""

    groups: Sequence[tuple[Index, Elementwise]]

    def __call__(self, scores: Array) -> Array:
        if len(self.groups) == 1:
            return self.groups[0][1](scores)
        x = np.empty(scores.shape[::-1])  # a column to a line, as the scores come
        for columns, quantiles in self.groups:
            x[columns] = quantiles(scores.T[columns].T).T
        return x.T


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

    @property
    @abstractmethod
    def _standard(self) -> Elementwise:
        """The score map before loc and scale, for scores of shape (rows, r)."""

    def _formula_mean(self) -> Array | None:
        """The mean of each coordinate, if the law has a closed form for it."""
        return None

    def _discrete_maps(self) -> Sequence[tuple[Index, Elementwise]]:
        """The standard score maps of a discrete law, each with the columns that it serves."""
        return self._standard.groups if isinstance(self._standard, Columns) else ()

    @property
    def foreign(self) -> bool:
        whole = self._standard
        maps = [part for _, part in whole.groups] if isinstance(whole, Columns) else [whole]
        return any(isinstance(part, OwnInverse | Lattice) for part in maps)

    def apart(self) -> Law | None:
        return None if self.discrete else self.law()

    def from_scores(self, scores: Array) -> Array:
        with np.errstate(over="ignore"):
            x = self._standard(np.clip(scores, -MAX_SCORE, MAX_SCORE)) * self.scale
            x += self.loc
        low, high = np.maximum(self.low, -HUGE), np.minimum(self.high, HUGE)
        return np.clip(x, low, high, out=x).reshape(-1, *self.shape)

    def support(self) -> tuple[Array, Array]:
        return self.low.reshape(self.shape), self.high.reshape(self.shape)

    def atoms(self) -> tuple[Table, ...] | None:
        tables: dict[int, Table] = {}
        for columns, part in self._discrete_maps() if self.discrete else ():
            if not isinstance(part, Atoms | Lattice) or (table := part.listing()) is None:
                return None
            tables |= {j: Table(table.data + self.loc[j], table.probabilities) for j in columns}
        return tuple(tables[j] for j in range(self.scores)) if tables else None

    def expectation(self) -> Array | None:
        with quiet():
            mean = self._formula_mean()
            if mean is None and (tables := self.atoms()):
                mean = np.array([table.mean() for table in tables])
            elif not means.is_finite(self.from_scores, self.scores):
                return None
            elif mean is None and not self.discrete:
                mean = means.integrate(self.from_scores, self.scores)
        return mean.reshape(self.shape) if mean is not None and np.isfinite(mean).all() else None

    def log_density(self, x: Array) -> Array:
        return self.log_densities(x.reshape(-1, self.scores)).sum(axis=1)

    def edges(self, coordinate: int) -> Array:
        ends = np.array([self.low[coordinate], self.high[coordinate]])
        return ends[np.isfinite(ends)]

    def supports(self, coordinate: int, values: Array) -> Mask:
        inside = (self.low[coordinate] <= values) & (values <= self.high[coordinate])
        loc = self.loc[coordinate]
        return inside & (np.round(values - loc) + loc == values) if self.discrete else inside


class Listed(Univariate):
    """Coordinates that each take finitely many values, which come in increasing order."""

    discrete = True

    def __init__(self, name: str, shape: tuple[int, ...], parts: Sequence[Atoms]) -> None:
        self.name, self.shape, self.scores, self.parts = name, shape, len(parts), parts
        self.loc, self.scale = np.zeros(len(parts)), np.ones(len(parts))
        self.low, self.high = np.array([part.values[[0, -1]] for part in parts]).T

    def log_densities(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log([self._masses(j, column) for j, column in enumerate(x.T)]).T

    def edges(self, coordinate: int) -> Array:
        return self.parts[coordinate].values

    def supports(self, coordinate: int, values: Array) -> Mask:
        return self._masses(coordinate, values) > 0

    def _masses(self, coordinate: int, x: Array) -> Array:
        part = self.parts[coordinate]
        place = np.searchsorted(part.values[:-1], x)
        return np.where(part.values[place] == x, part.masses[place], 0.0)

    def from_scores(self, scores: Array) -> Array:
        return self._standard(scores).reshape(-1, *self.shape)

    @cached_property
    def _standard(self) -> Elementwise:
        return Columns([(np.array([j]), part) for j, part in enumerate(self.parts)])
