"""Common draws of every stream, which can be evaluated at one point after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._evaluation.oracle import Kind
from isopt._sampling import weighting
from isopt._sampling.noise import Net
from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._types import Array

Key = tuple[int, ...]  # names a batch: the seed, the step, and its place in the step


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An oracle's output on a batch at one point, or the change in it between two."""

    point: Array
    raw: list[Array]  # for each stream, a row for each draw
    constants: list[Array]  # the part of those that most draws share
    rests: list[Array]  # and what is left
    mean: Array  # under the law, over all streams

    def sizes(self, columns: Array | None = None) -> list[Array]:
        return [weighting.norms(rest if columns is None else rest @ columns) for rest in self.rests]


class Batch:
    def __init__(self, run: Run, incumbent: Incumbent, rows: int, key: Key) -> None:
        self.run, self.rows, self.key = run, rows, key
        self.draws = [
            run.evaluator.draw(index, sampler, incumbent.mu, Net((*key, index), rows))
            for index, sampler in enumerate(incumbent.samplers)
        ]
        self.weights = [np.exp(draws.log_ratio) / rows for draws in self.draws]

    def read(self, point: Array) -> Evaluation:
        """The gradients."""
        self.run.evaluator.spend(self.rows)
        return self._read("grad", point)

    def values(self, reading: Evaluation) -> Evaluation:
        """The values beside those gradients, once: their rows are already paid for."""
        return self._read("value", reading.point)

    def change(self, before: Evaluation, after: Evaluation) -> Evaluation:
        """Its `point` is the step between the two."""
        raw = [new - old for old, new in zip(before.raw, after.raw, strict=True)]
        return self._reading(after.point - before.point, raw)

    def weighted(self, sizes: list[Array]) -> Array:
        """Each draw's share of the mean size, with all streams end to end."""
        return np.concatenate([w * size for w, size in zip(self.weights, sizes, strict=True)])

    def carriers(self, reading: Evaluation, columns: Array | None = None) -> float:
        """The effective number of draws that matter."""
        return weighting.effective(self.weighted(reading.sizes(columns)))

    def _read(self, kind: Kind, point: Array) -> Evaluation:
        raw = [
            self.run.evaluator.per_draw(index, kind, point, draws.values, (*self.key, index))
            for index, draws in enumerate(self.draws)
        ]
        return self._reading(point, raw)

    def _reading(self, point: Array, raw: list[Array]) -> Evaluation:
        parts = [weighting.split(r, d.log_ratio) for r, d in zip(raw, self.draws, strict=True)]
        means = [c + w @ rest for (c, rest), w in zip(parts, self.weights, strict=True)]
        constants, rests = (list(side) for side in zip(*parts, strict=True))
        return Evaluation(point, raw, constants, rests, np.sum(means, axis=0))
