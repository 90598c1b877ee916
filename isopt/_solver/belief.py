"""What the default method has learned so far, and common draws on which to learn more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._projection.metric import Metric
from isopt._sampling import sampler as sampling
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Sampler
from isopt._solver import balance, metrics, tilting, weighting
from isopt._solver.method import Run
from isopt._solver.oracle import Kind
from isopt._types import Array, Mask

Key = tuple[int, ...]  # names a batch: the seed, the step, and its place in the step


@dataclass(frozen=True, eq=False)
class Belief:
    """The decision and the sampler, each with the metric that its steps are taken in."""

    point: Array
    active: Mask
    metric: Metric
    mu: Array
    mu_metric: Metric
    samplers: tuple[Sampler, ...]  # for each stream
    fixed: bool  # the oracles' variables cannot move, so the samplers serve the objective's value
    gauge: Array | None = None  # columns that measure a draw's gradient; None if `fixed`
    rate: float = 0.2  # the effective share of the draws that matter; this, at a well-sampled kink
    atomic: bool = False  # some law is discrete

    @property
    def kind(self) -> Kind:
        return "value" if self.fixed else "grad"

    def stiffened(self, by: float) -> Belief:
        gauge = None if self.gauge is None else self.gauge / np.sqrt(by)
        return replace(self, metric=self.metric.scaled(by), gauge=gauge)


@dataclass(frozen=True, eq=False)
class Reading:
    """A batch's output at one point, or the change in it between two."""

    point: Array
    raw: list[Array]  # for each stream, a row for each draw
    constants: list[Array]  # the part of those that most draws share
    rests: list[Array]  # and what is left
    mean: Array  # under the law, over all streams

    def sizes(self, gauge: Array | None) -> list[Array]:
        return [sizes(rest, gauge) for rest in self.rests]


def sizes(rows: Array, gauge: Array | None) -> Array:
    return weighting.norms(rows if gauge is None else rows @ gauge)


class Batch:
    """Draws of every stream, which can be evaluated at one point after another."""

    def __init__(self, run: Run, belief: Belief, rows: int, key: Key) -> None:
        self.run, self.rows, self.key = run, rows, key
        self.draws = [
            run.evaluator.draw(index, sampler, belief.mu, Net((*key, index), rows))
            for index, sampler in enumerate(belief.samplers)
        ]
        self.weights = [np.exp(draws.log_ratio) / rows for draws in self.draws]

    def read(self, point: Array, kind: Kind = "grad") -> Reading:
        self.run.evaluator.spend(self.rows)
        raw = [
            self.run.evaluator.per_draw(index, kind, point, draws.values, (*self.key, index))
            for index, draws in enumerate(self.draws)
        ]
        return self._reading(point, raw)

    def change(self, before: Reading, after: Reading) -> Reading:
        """Its `point` is the step between the two."""
        raw = [new - old for old, new in zip(before.raw, after.raw, strict=True)]
        return self._reading(after.point - before.point, raw)

    def weighted(self, sizes: list[Array]) -> Array:
        """Each draw's share of the mean size, with all streams end to end."""
        return np.concatenate([w * size for w, size in zip(self.weights, sizes, strict=True)])

    def _reading(self, point: Array, raw: list[Array]) -> Reading:
        parts = [weighting.split(r, d.log_ratio) for r, d in zip(raw, self.draws, strict=True)]
        means = [c + w @ rest for (c, rest), w in zip(parts, self.weights, strict=True)]
        constants, rests = (list(side) for side in zip(*parts, strict=True))
        return Reading(point, raw, constants, rests, np.sum(means, axis=0))


def gauged(belief: Belief, batch: Batch, reading: Reading, rng: np.random.Generator) -> Belief:
    """The belief with a gauge for its face and metric, and for the gradients that were read."""
    if belief.fixed:
        return belief
    program, face = batch.run.program, batch.run.theta.face(belief.active, belief.metric)
    sketch = metrics.sketch(face, belief.metric, program.curved, rng)[: program.sampled]
    vectors = np.vstack([rest @ sketch for rest in reading.rests])
    sketch = balance.stressed(sketch, vectors, np.concatenate(batch.weights))
    return replace(belief, gauge=metrics.gauge(sketch, belief.metric, rng))


def resampled(belief: Belief, batch: Batch, reading: Reading, rng: np.random.Generator) -> Belief:
    """The belief with samplers that suit what was read."""
    run, mu, samplers = batch.run, belief.mu, []
    metric = tilting.information(run.program, batch.draws, mu) if mu.size else belief.mu_metric
    for stream, sampler, draws, size in zip(
        run.program.streams, belief.samplers, batch.draws, reading.sizes(belief.gauge), strict=True
    ):
        samplers.append(sampling.refit(stream.blocks, sampler, draws, size, rng))
        mu = tilting.descend(stream, draws, size, belief.mu, mu, metric, run.mu)
    return replace(belief, mu=mu, mu_metric=metric, samplers=tuple(samplers))
