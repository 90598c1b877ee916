"""Mixtures of given laws: P_mu is the sum of mu[i] * parts[i]."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from isopt._errors import ModelError
from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.distribution import HUGE, LOG_ZERO, Distribution
from isopt._sampling.laws.independent.marginal import score_of
from isopt._types import Array

# Weights further than this from the simplex are a mistake, not the round-off of a projection.
SLACK = 1e-4
# A part without weight may be far denser than the mixture. Slopes stop where squares stay finite.
MAX_LOG_SLOPE = 200.0


class Blend:
    """`Samplers` whose first score picks a part. What is left of it is that part's first score."""

    foreign = True

    def __init__(self, target: Distribution, parts: Sequence[Distribution]) -> None:
        self.target, self.parts = target, parts
        self.shape, self.noise = target.shape, max(part.scores for part in parts)
        self.law: Law | Table | None = target.law()
        # With the parts in order of their medians, a draw mostly grows with the first score.
        medians = [part.from_scores(np.zeros((1, part.scores))).sum() for part in parts]
        self.order = np.argsort(medians, kind="stable")

    def neutral(self) -> Array:
        return np.full(len(self.parts), 1 / len(self.parts))

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if not (abs(mu.sum() - 1) <= SLACK and mu.min() >= -SLACK):
            raise ModelError(f"A Mixture's mu must be nonnegative and sum to 1, but it is {mu}.")
        mu = np.maximum(mu, 0) / np.maximum(mu, 0).sum()
        used = self.order[mu[self.order] > 0]
        before = np.cumsum(np.r_[0.0, mu[used][:-1]])
        after = np.cumsum(np.r_[0.0, mu[used][:0:-1]])[::-1]
        below, above = special.ndtr(noise[:, 0]), special.ndtr(-noise[:, 0])
        place = np.searchsorted(before[1:], below)
        first = score_of(
            _remainder(below, before[place], mu[used][place]),
            _remainder(above, after[place], mu[used][place]),
        )
        x = np.empty((len(noise), *self.shape))
        for position, index in enumerate(used):
            rows, part = np.flatnonzero(place == position), self.parts[index]
            if len(rows):
                scores = noise[rows, : part.scores]
                scores[:, 0] = first[rows]
                x[rows] = part.from_scores(scores)
        return x, self.log_ratio(x, mu)

    def log_ratio(self, x: Array, mu: Array) -> Array:
        target = _height(self.target, x)
        ratio = target - _log_mixture(self._heights(x), mu)
        return np.where(target > -HUGE, np.maximum(ratio, LOG_ZERO), LOG_ZERO)

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        heights = self._heights(x)
        return -np.exp(np.minimum(heights - _log_mixture(heights, mu), MAX_LOG_SLOPE)).T

    def information(self, mu: Array) -> None:
        return None

    def _heights(self, x: Array) -> Array:
        return np.array([_height(part, x) for part in self.parts])


def _remainder(tail: Array, taken: Array, weight: Array) -> Array:
    """A tail probability within one part. It is no finer than the round-off of the subtraction."""
    return np.clip(np.maximum(tail - taken, np.spacing(tail)) / weight, 1 / HUGE, 1.0)


def _height(law: Distribution, x: Array) -> Array:
    """The log density, finite where there is none and at a pole."""
    return np.minimum(np.fmax(law.log_density(x), -HUGE), 2 * np.log(HUGE))


def _log_mixture(heights: Array, mu: Array) -> Array:
    heights = heights[mu > 0]
    top = heights.max(axis=0)
    return top + np.log(mu[mu > 0] @ np.exp(heights - top))


def covers(target: Distribution, parts: Sequence[Distribution]) -> list[list[int]]:
    """The least groups of parts, each of which needs some weight for P_mu to reach all of P.

    A group is the parts that can draw some one piece of the support. Supports are products over
    the coordinates, so a piece's group is the intersection of one group from each coordinate.
    """
    everyone = frozenset(range(len(parts)))
    groups: dict[frozenset[int], tuple[float, ...]] = {everyone: ()}  # with a point of the piece
    for coordinate in range(int(np.prod(target.shape))):
        values = _probes([target, *parts], coordinate)
        values = values[target.supports(coordinate, values)]
        reached = np.array([part.supports(coordinate, values) for part in parts]).T
        here = {
            frozenset(np.flatnonzero(row).tolist()): float(value)
            for row, value in zip(reached, values, strict=True)
        }
        joint = {a & b: (*point, value) for a, point in groups.items() for b, value in here.items()}
        groups = {group: joint[group] for group in _least(joint)}
    if frozenset() in groups:
        point = ", ".join(f"{value:g}" for value in groups[frozenset()])
        raise ModelError(
            f"The parts of this Mixture miss some of the support of {target.name}: none can draw "
            f"x = {f'[{point}]' if target.shape else point}, so estimates would be biased. "
            "Add a part that covers it, such as the law itself."
        )
    return sorted(sorted(group) for group in groups if group != everyone)


def _least(groups: Iterable[frozenset[int]]) -> list[frozenset[int]]:
    listed = list(groups)
    return [group for group in listed if not any(other < group for other in listed)]


def _probes(laws: Sequence[Distribution], coordinate: int) -> Array:
    """A value in each piece into which the laws' edges cut the line, or the first law's lattice."""
    target = laws[0]
    edges = np.unique(np.concatenate([law.edges(coordinate) for law in laws]))
    if target.discrete:
        atom = target.from_scores(np.zeros((1, target.scores))).reshape(-1)[coordinate]
        near = np.round(np.append(edges, atom) - atom)[:, None] + [-1, 0, 1]
        return np.union1d(target.edges(coordinate), atom + near)
    if not len(edges):
        return np.zeros(1)
    margin = 1 + np.abs(edges).max()
    return np.r_[edges[0] - margin, (edges[1:] + edges[:-1]) / 2, edges[-1] + margin]
