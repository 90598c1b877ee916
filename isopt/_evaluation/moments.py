"""A batch boiled down to what refinement needs, small enough to send back from a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isopt._evaluation.outputs import Output, combined_values, jacobian, projected_gradients
from isopt._evaluation.program import Stream, View
from isopt._evaluation.tails import counted, smoothings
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
    a = a.compress(a > 0)
    return np.partition(a, -TOP)[-TOP:] if len(a) > TOP else a


@dataclass(frozen=True, eq=False)
class Summary:
    """Sums over the draws of one stream."""

    gradients: Array  # (entries, sampled columns)
    values: Array  # (entries,); NaN with no value oracle
    sizes: Moments  # of the stream's gradient, in the importance's columns
    value_sizes: Moments
    score: natural_gradient.Score | None  # on mu, from the first draws alone
    smoothings: Array | float = 0.0  # what the view's bands would add; see `tails.smoothings`

    def __add__(self, other: Summary) -> Summary:
        return Summary(
            self.gradients + other.gradients,
            self.values + other.values,
            self.sizes + other.sizes,
            self.value_sizes + other.value_sizes,
            self.score + other.score if self.score and other.score else self.score,
            self.smoothings + other.smoothings,
        )


def summarise(
    stream: Stream,
    view: View,
    draws: Draws,
    raw: Sequence[Output],
    importance: Importance,
    mu: Array | None,
) -> Summary:
    """Reduce the oracles' output. The score of the sampler is found only if `mu` is given."""
    rows, ratios = len(draws.log_ratio), np.exp(draws.log_ratio)
    columns, rests, jacobians, value_sums = len(importance.columns), [], [], []

    def total(part: Array) -> tuple[Array, Array]:
        constant, rest = weighting.split(part, draws.log_ratio)
        return rows * constant + ratios @ rest, rest

    for term, output in zip(
        stream.terms, map(counted, stream.terms, raw, view.windows), strict=True
    ):
        parts = [total(part) for part in output.gradients]
        jacobians.append(jacobian(term, [part[0] for part in parts], columns))
        values = (
            (np.full(term.size, np.nan), None) if output.values is None else total(output.values)
        )
        value_sums.append(values[0])
        rests.append(Output(values[1], [part[1] for part in parts]))
    vectors = projected_gradients(stream, rests, view.weights, rows, importance.columns)
    losses = combined_values(stream, rests, view.emphasis, rows)
    norms, score = weighting.norms(vectors), None
    if mu is not None:
        sizes = np.hypot(norms, importance.value * losses[:, 0])
        score = natural_gradient.score(stream.blocks, draws, sizes, mu)
    added = [
        smoothings(term, output, window, view.bands[entries], ratios, columns)
        for term, output, window, entries in zip(
            stream.terms, raw, view.windows, stream.entries, strict=True
        )
        if view.bands is not None
    ]
    return Summary(
        np.vstack(jacobians),
        np.concatenate(value_sums),
        Moments.of(ratios @ vectors, norms, ratios),
        Moments.of(ratios @ losses, np.abs(losses[:, 0]), ratios),
        score,
        0.0 if view.bands is None else np.concatenate(added, axis=1),
    )
