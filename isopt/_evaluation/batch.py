"""Common draws of every stream, which can be evaluated at one point after another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.oracle import Key, Kind
from isopt._evaluation.outputs import combined_gradients, combined_values
from isopt._evaluation.run import Run
from isopt._sampling import weighting
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Sampler
from isopt._types import Array


class Proposal(Protocol):
    """Where draws come from: a sampler for each stream, and the families' mu."""

    @property
    def samplers(self) -> tuple[Sampler, ...]: ...

    @property
    def mu(self) -> Array: ...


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
    def __init__(self, run: Run, proposal: Proposal, rows: int, key: Key) -> None:
        self.run, self.rows, self.key = run, rows, key
        self.draws = [
            run.evaluator.draw(index, sampler, proposal.mu, Net((*key, index), rows))
            for index, sampler in enumerate(proposal.samplers)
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

    def combined(self, stream: int, outputs: Outputs, kind: Kind, rows: int) -> Array:
        """Each draw's gradient or value of the stream's share of the objective."""
        program = self.run.program
        arguments = (
            program.streams[stream],
            outputs,
            program.weights[program.stream_entries[stream]],
        )
        if kind == "value":
            return combined_values(*arguments, rows)
        return combined_gradients(*arguments, rows, program.sampled)

    def _read(self, kind: Kind, point: Array) -> Evaluation:
        raw = []
        for index, draws in enumerate(self.draws):
            outputs = self.run.evaluator.outputs(
                index, kind, point, draws.values, (*self.key, index)
            )
            raw.append(self.combined(index, outputs, kind, self.rows))
        return self._reading(point, raw)

    def _reading(self, point: Array, raw: list[Array]) -> Evaluation:
        parts = [weighting.split(r, d.log_ratio) for r, d in zip(raw, self.draws, strict=True)]
        means = [c + w @ rest for (c, rest), w in zip(parts, self.weights, strict=True)]
        constants, rests = (list(side) for side in zip(*parts, strict=True))
        return Evaluation(point, raw, constants, rests, np.sum(means, axis=0))
