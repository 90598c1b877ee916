"""Learning mu: natural-gradient descent on the logarithm of the gradient's second moment.

The logarithm has no scale, and the draws that were made for theta serve for it too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.projector import Projector
from isopt._sampling.blocks import Block, Chosen
from isopt._sampling.sampler import Draws
from isopt._types import Array

STIFFNESS = 2.0  # the log moment's curvature is between one and two times Fisher's information
REACH = 1.0  # of one step, in that metric: the old draws still say something at this distance
DESCENTS = 3  # steps on one batch: enough to keep up with a threshold that moves outward
HALVINGS = 6  # of a step that raises the batch's own moment, before it is given up
CAUTION = 0.8  # the share of such a step that is taken: one batch never empties a mixture's part

Blocks = Sequence[Block]  # of one stream


@dataclass(frozen=True, eq=False)
class Score:
    """The gradient of the log moment in mu, and how many draws it is worth."""

    gradient: Array
    log_first: float  # of the sum of the moment's terms
    log_second: float  # and of their squares

    @property
    def effective(self) -> float:
        return float(np.exp(2 * self.log_first - self.log_second)) if self.gradient.any() else 0.0

    def __add__(self, other: Score) -> Score:
        if other.log_first == -np.inf:
            return self
        log_first = np.logaddexp(self.log_first, other.log_first)
        share = np.exp(other.log_first - log_first)
        gradient = self.gradient + share * (other.gradient - self.gradient)
        return Score(gradient, log_first, np.logaddexp(self.log_second, other.log_second))

    def damped(self, metric: Metric, projector: Projector) -> Array:
        """The gradient, shrunk by its share of noise and cut to a step within reach."""
        free = projector.face(projector.polyhedron.equal, metric)
        squared = float(self.gradient @ free.solve(self.gradient))
        if squared <= 0 or self.effective <= 0:
            return np.zeros_like(self.gradient)
        noise = np.count_nonzero(self.gradient) / self.effective / STIFFNESS
        gain = max(1 - noise / squared, 1 / (1 + 4 * noise))
        return self.gradient * min(gain, REACH / np.sqrt(squared))


def chosen(blocks: Blocks) -> Iterator[tuple[int, Chosen]]:
    return ((i, block) for i, block in enumerate(blocks) if isinstance(block, Chosen))


def neutral(streams: Sequence[Blocks], size: int) -> Array:
    """The mu that is nearest to plain sampling; M may not hold it."""
    mu = np.zeros(size)
    for blocks in streams:
        for _, block in chosen(blocks):
            mu[block.columns] = block.samplers.neutral()
    return mu


def score(blocks: Blocks, draws: Draws, sizes: Array, mu: Array) -> Score:
    """From draws that were made at `mu`, with these unweighted gradient sizes."""
    with np.errstate(divide="ignore"):
        return _score(blocks, draws.values, 2 * (np.log(sizes) + draws.log_ratio), mu)


def _score(blocks: Blocks, values: Sequence[Array], log_terms: Array, mu: Array) -> Score:
    gradient = np.zeros(mu.size)
    carriers = np.flatnonzero(np.isfinite(log_terms))
    if carriers.size == 0:
        return Score(gradient, -np.inf, -np.inf)
    top = log_terms[carriers].max()
    shares = np.exp(log_terms[carriers] - top)
    for index, block in chosen(blocks):
        scores = block.samplers.grad_log_ratio(values[index].take(carriers, 0), mu[block.columns])
        gradient[block.columns] = shares @ scores / shares.sum()
    return Score(gradient, top + np.log(shares.sum()), 2 * top + np.log(shares @ shares))


def information(
    streams: Sequence[Blocks], polyhedron: Polyhedron, draws: Sequence[Draws], mu: Array
) -> Metric:
    """The metric for mu's steps. The draws, made at about `mu`, serve where no formula does."""
    parts = []
    for blocks, batch in zip(streams, draws, strict=True):
        for index, block in chosen(blocks):
            matrix = block.samplers.information(mu[block.columns])
            if matrix is None:
                scores = block.samplers.grad_log_ratio(batch.values[index], mu[block.columns])
                matrix = scores.T @ scores / len(scores)
                matrix += np.diag(np.diag(matrix)) * matrix.shape[0] / len(scores) ** 2
            parts.append((block.columns, STIFFNESS * matrix))
    return metric_fit.of_blocks(parts, polyhedron)


def descend(
    blocks: Blocks,
    draws: Draws,
    sizes: Array,
    drawn_at: Array | None,
    mu: Array,
    metric: Metric,
    projector: Projector,
) -> Array:
    """A better mu for these draws. `drawn_at` is None if they did not come from the family."""
    carriers = np.flatnonzero(sizes)
    if carriers.size == 0 or not any(chosen(blocks)):
        return mu
    draws = draws.take(carriers)

    def log_ratio(at: Array) -> Array:
        parts = (b.samplers.log_ratio(draws.values[i], at[b.columns]) for i, b in chosen(blocks))
        return sum(parts, np.zeros(carriers.size))

    base = 2 * np.log(sizes[carriers]) + draws.log_ratio
    if drawn_at is not None:
        base = base + draws.log_ratio - log_ratio(drawn_at)
    terms = base + log_ratio(mu)
    first = _score(blocks, draws.values, terms, mu)
    # Further steps on a batch that is small for its dimension would only fit its noise.
    for descent in range(DESCENTS if first.effective > mu.size or drawn_at is None else 1):
        force = _score(blocks, draws.values, terms, mu) if descent else first
        target = projector.minimise(force.damped(metric, projector), mu, metric).point
        for halving in range(HALVINGS):
            trial = mu + CAUTION / 2**halving * (target - mu)
            trial_terms = base + log_ratio(trial)
            if np.logaddexp.reduce(trial_terms) <= np.logaddexp.reduce(terms):
                mu, terms = trial, trial_terms
                break
    return mu
