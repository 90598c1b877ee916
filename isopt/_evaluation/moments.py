"""A batch boiled down to what refinement needs, small enough to send back from a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isopt._evaluation.program import Stream
from isopt._sampling import weighting
from isopt._sampling.adaptation import natural_gradient
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.sampler import Draws
from isopt._types import Array

TOP = 128  # the largest sizes that are kept: enough to know a tail index to about a tenth


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over draws of a = w |v|, where w is the likelihood ratio and v a draw's vector."""

    rows: int
    carriers: int  # with a > 0
    total: Array  # of w v
    first: float  # of a
    second: float  # of a**2
    plain: float  # of w |v|**2, which plain sampling would have for `second`
    top: Array  # the largest a, in no order

    @classmethod
    def of(cls, total: Array, norms: Array, weights: Array) -> Moments:
        a = weights * norms
        carriers, sums = int(np.count_nonzero(a)), (float(a.sum()), float(a @ a), float(a @ norms))
        return cls(len(a), carriers, total, *sums, _largest(a))

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.rows + other.rows,
            self.carriers + other.carriers,
            self.total + other.total,
            self.first + other.first,
            self.second + other.second,
            self.plain + other.plain,
            _largest(np.concatenate([self.top, other.top])),
        )

    @property
    def effective(self) -> float:
        return self.first**2 / self.second if self.second > 0 else 0.0

    def variance(self, plain: bool = False) -> float:
        """Of one independent draw, from the sampler or from the law itself."""
        second = self.plain if plain else self.second
        return max(second - float(self.total @ self.total) / self.rows, 0.0) / self.rows


def _largest(a: Array) -> Array:
    a = a[a > 0]
    return np.partition(a, -TOP)[-TOP:] if len(a) > TOP else a


@dataclass(frozen=True, eq=False)
class Summary:
    """Sums over the draws of one stream."""

    gradients: Array  # (terms, sampled columns), without the terms' weights
    values: Array  # (terms,); NaN with no value oracle
    sizes: Moments  # of the stream's gradient, in the importance's columns
    value_sizes: Moments
    pull: natural_gradient.Score | None  # on mu, from the first draws alone

    def __add__(self, other: Summary) -> Summary:
        return Summary(
            self.gradients + other.gradients,
            self.values + other.values,
            self.sizes + other.sizes,
            self.value_sizes + other.value_sizes,
            self.pull + other.pull if self.pull and other.pull else self.pull,
        )


def summarise(
    stream: Stream,
    draws: Draws,
    gradients: Sequence[Sequence[Array]],
    values: Sequence[Sequence[Array]],
    importance: Importance,
    mu: Array | None,
) -> Summary:
    """Reduce the oracles' output. The pull on the sampler is found only if `mu` is given."""
    rows, weights = len(draws.log_ratio), np.exp(draws.log_ratio)
    gradient_sums = np.zeros((len(stream.terms), len(importance.columns)))
    value_sums = np.full(len(stream.terms), np.nan)
    losses, vectors = np.zeros(rows), np.zeros((importance.columns.shape[1], rows))
    for index, term in enumerate(stream.terms):
        for argument, part in zip(term.arguments, gradients[index], strict=True):
            constant, rest = weighting.split(part, draws.log_ratio)
            gradient_sums[index, argument.columns] += rows * constant + weights @ rest
            vectors += np.dot(term.weight * importance.columns[argument.columns].T, rest.T)
        for part in values[index]:
            constant, rest = weighting.split(part, draws.log_ratio)
            value_sums[index] = (rows * constant + weights @ rest)[0]
            losses += term.weight * rest[:, 0]
    squares, pull = np.einsum("ij,ij->j", vectors, vectors), None
    if mu is not None:
        pull = natural_gradient.pull(
            stream, draws, np.sqrt(squares + (importance.value * losses) ** 2), mu
        )
    sizes = Moments.of(vectors @ weights, np.sqrt(squares), weights)
    value_sizes = Moments.of(losses[None] @ weights, np.abs(losses), weights)
    return Summary(gradient_sums, value_sums, sizes, value_sizes, pull)
