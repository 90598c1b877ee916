"""Common draws of every stream, which can be evaluated at one point after another."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.oracle import Key, Kind
from isopt._evaluation.outputs import combined_gradients, combined_values
from isopt._evaluation.run import Run
from isopt._evaluation.tails import hinged
from isopt._sampling import weighting
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler
from isopt._types import Array


class Proposal(Protocol):
    """Where draws come from: a sampler for each stream, and the families' mu."""

    @property
    def samplers(self) -> tuple[Sampler, ...]: ...

    @property
    def mu(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective's gradient or value on a batch at one point, or its change between two."""

    point: Array
    raw: list[Array]  # for each stream, a row for each draw
    constants: list[Array]  # the part of those that most draws share
    rests: list[Array]  # and what is left
    mean: Array  # under the law, over all streams
    outputs: Sequence[Outputs] = ()  # of the oracles, for each stream

    @property
    def separable(self) -> bool:
        """Of a change: whether each coordinate's slope went that coordinate's way, on every draw.

        It always does in a sum of convex losses in one coordinate each.
        """
        ways = np.sign(self.point[: self.mean.size])
        return all(np.array_equal(np.abs(raw), raw * ways) for raw in self.raw)

    def sizes(self, columns: Array | None = None) -> list[Array]:
        return [weighting.norms(rest if columns is None else rest @ columns) for rest in self.rests]


class Batch:
    """Draws of each stream, with the weights that make their sums into means."""

    def __init__(self, run: Run, draws: Sequence[Draws], key: Key) -> None:
        self.run, self.draws, self.key = run, draws, key
        self.rows = max(len(own.log_ratio) for own in draws)
        self.weights = [np.exp(own.log_ratio) / len(own.log_ratio) for own in draws]

    @classmethod
    def drawn(cls, run: Run, proposal: Proposal, rows: int, key: Key) -> Batch:
        """One net for each stream."""
        draws = [
            run.evaluator.draw(index, sampler, proposal.mu, Net((*key, index), rows))
            for index, sampler in enumerate(proposal.samplers)
        ]
        return cls(run, draws, key)

    def under(self, run: Run) -> Batch:
        """The same draws, for another subproblem."""
        batch = copy.copy(self)
        batch.run = run
        return batch

    def ask(self, kind: Kind, point: Array) -> list[Outputs]:
        """The oracles' own output, for each stream."""
        self.run.evaluator.spend(self.rows)
        return self._asked(kind, point)

    def evaluate(self, point: Array) -> Evaluation:
        """The gradients."""
        return evaluations([(self, point)])[0]

    def gradients(self, point: Array, outputs: Sequence[Outputs]) -> Evaluation:
        """Those in an output that is already at hand."""
        raw = [self.combined(index, own, "grad") for index, own in enumerate(outputs)]
        return self._evaluation(point, raw, outputs)

    def values(self, gradients: Evaluation) -> Evaluation:
        """The values beside those gradients, once: their rows are already paid for."""
        outputs, terms = gradients.outputs, self.run.program.terms
        known = (output.values is not None for own in outputs for output in own)
        if any(term.value and not seen for term, seen in zip(terms, known, strict=True)):
            outputs = self._asked("value", gradients.point)
        raw = [self.combined(index, own, "value") for index, own in enumerate(outputs)]
        return self._evaluation(gradients.point, raw)

    def change(self, before: Evaluation, after: Evaluation) -> Evaluation:
        """Its `point` is the step between the two."""
        raw = [new - old for old, new in zip(before.raw, after.raw, strict=True)]
        return self._evaluation(after.point - before.point, raw)

    def total(self, gradients: Evaluation) -> Array:
        """The whole objective's gradient, in all the columns."""
        total = self.run.program.exact.gradient(gradients.point).copy()
        total[: gradients.mean.size] += gradients.mean
        return total

    def weighted(self, sizes: list[Array]) -> Array:
        """Each draw's share of the mean size, with all streams end to end."""
        return np.concatenate([w * size for w, size in zip(self.weights, sizes, strict=True)])

    def rise(self, change: Evaluation, step: Array) -> tuple[float, float]:
        """The mean size of each draw's change of slope along a step, and about its variance."""
        step = step[: change.mean.size]
        parts = self.weighted([np.abs(rest @ step) for rest in change.rests])
        shared = np.abs(np.dot(change.constants, step)).sum()
        return float(parts.sum() + shared), float(parts @ parts)

    def effective(self, evaluation: Evaluation, columns: Array | None = None) -> float:
        """The effective sample size."""
        return weighting.effective(self.weighted(evaluation.sizes(columns)))

    def combined(self, stream: int, outputs: Outputs, kind: Kind) -> Array:
        """Each draw's gradient or value of the stream's share of the objective."""
        program = self.run.program
        own, view = program.streams[stream], program.view(stream)
        outputs = list(map(hinged, own.terms, outputs, view.windows))
        parts = (part for o in outputs for part in (o.values, *o.gradients) if part is not None)
        rows = len(next(parts, self.weights[stream]))
        if kind == "value":
            return combined_values(own, outputs, view.emphasis, rows)
        return combined_gradients(own, outputs, view.weights, rows, program.sampled)

    def _asked(self, kind: Kind, point: Array) -> list[Outputs]:
        evaluator, view = self.run.evaluator, self.run.program.view
        return [
            evaluator.raw(index, kind, point, draws.values, (*self.key, index), view(index).windows)
            for index, draws in enumerate(self.draws)
        ]

    def _evaluation(
        self, point: Array, raw: list[Array], outputs: Sequence[Outputs] = ()
    ) -> Evaluation:
        parts = [weighting.split(r, d.log_ratio) for r, d in zip(raw, self.draws, strict=True)]
        means = [c + w @ rest for (c, rest), w in zip(parts, self.weights, strict=True)]
        constants, rests = (list(side) for side in zip(*parts, strict=True))
        return Evaluation(point, raw, constants, rests, np.sum(means, axis=0), outputs)


def evaluations(pairs: Sequence[tuple[Batch, Array]]) -> list[Evaluation]:
    """The gradients of some batches of one run, each at its point, in one trip to any workers."""
    run, found = pairs[0][0].run, []
    kind: Kind = "both" if run.whole else "grad"
    run.evaluator.spend(sum(batch.rows for batch, _ in pairs))
    for index in range(len(run.program.streams)):
        requests = [(point, own.draws[index].values, (*own.key, index)) for own, point in pairs]
        found.append(run.evaluator.raws(index, kind, requests, run.program.view(index).windows))
    return [own.gradients(point, rest) for (own, point), *rest in zip(pairs, *found, strict=True)]
