"""What one batch teaches the samplers, and the search for draws that they do not reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation import natural_gradient
from isopt._sampling.adaptation.exploration import explore
from isopt._sampling.adaptation.importance import Importance
from isopt._solver.incumbent import Incumbent
from isopt._types import Array

SEARCH_SHARE = 1 / 24  # of the budget, for one search
SEARCH_ROWS = (256, 8192)  # but enough to meet a five-sigma tail, and few enough to hold
SMALL_SHARE = 1 / 8  # of a budget that is too small for that
BEYOND = 4.0  # times the largest sizes drawn: a light tail holds nothing out there
HARMLESS = 0.3  # missed mass of this many standard errors hardly changes an interval's coverage
BLIND = 3.0  # mu turns to what it missed only if that is this many times what it saw
# Under an oracle's own noise the best density follows the root mean square size, not the mean.
# Stressing heavy draws by this power of their weight leads most of the way there.
NOISY = 0.5
DETOURS = 6  # random values of mu to draw at, where only the family knows the law
DETOUR = 5.0  # their distance from plain sampling in mu's metric: a tail of about 1e-4


def search_rows(run: Run) -> int:
    """The most rows that `Pilot.explored` takes."""
    total = budget.total(run)
    return int(min(np.clip(SEARCH_SHARE * total, *SEARCH_ROWS), SMALL_SHARE * total))


class Pilot:
    """A batch's gradients and values at one point."""

    def __init__(self, batch: Batch, gradients: Evaluation, rng: np.random.Generator) -> None:
        self.batch, self.gradients, self.values = batch, gradients, batch.values(gradients)
        self.run, self.rng = batch.run, rng

    def sizes(self, importance: Importance) -> list[Array]:
        pairs = zip(self.gradients.rests, self.values.rests, strict=True)
        return [importance.sizes(gradients, values[:, 0]) for gradients, values in pairs]

    def with_importance(self, incumbent: Incumbent) -> Incumbent:
        """The incumbent with a importance for its face and metric, and for these draws."""
        if incumbent.importance.fixed:
            return incumbent
        program, face = self.run.program, self.run.theta.face(incumbent.active, incumbent.metric)
        sketch = metric_fit.sketch(face, incumbent.metric, program.curved, self.rng)[
            : program.sampled
        ]
        gradients, values = np.vstack(self.gradients.rests), np.vstack(self.values.rests)[:, 0]
        weights = np.concatenate(self.batch.weights)
        importance = Importance.fit(sketch, incumbent.metric, gradients, values, weights, self.rng)
        return replace(incumbent, importance=importance)

    def adapted(self, incumbent: Incumbent) -> Incumbent:
        """The incumbent with samplers that suit these draws, which its own samplers made."""
        program, mu, samplers = self.run.program, incumbent.mu, []
        metric = (
            natural_gradient.information(program.blocks, program.mu, self.batch.draws, mu)
            if mu.size
            else incumbent.mu_metric
        )
        streams = zip(program.streams, incumbent.samplers, self.batch.draws, strict=True)
        for (stream, sampler, draws), sizes in zip(
            streams, self.sizes(incumbent.importance), strict=True
        ):
            aim = sizes
            if any(term.noisy for term in stream.terms) and sizes.any():
                heaviest = draws.log_ratio[sizes > 0].max()
                aim = sizes * np.exp(NOISY * np.minimum(draws.log_ratio - heaviest, 0))
            samplers.append(sampling.refit(stream.blocks, sampler, draws, aim, self.rng))
            mu = natural_gradient.descend(
                stream.blocks, draws, sizes, incumbent.mu, mu, metric, self.run.mu
            )
        return replace(incumbent, mu=mu, mu_metric=metric, samplers=tuple(samplers))

    def explored(self, incumbent: Incumbent, error: float, reach: float) -> tuple[Incumbent, float]:
        """The incumbent with samplers that reach more, and the mean size that the old ones missed.

        A draw is missed if its weighted size exceeds `reach`. The samplers change only if such
        draws add up to much of the standard `error`.
        """
        run, mu, samplers, missed = self.run, incumbent.mu, list(incumbent.samplers), 0.0
        rows, began = int(min(search_rows(run), budget.allowed(run))), run.evaluator.rows
        if rows < budget.LEAST_ROWS:
            return incumbent, 0.0
        detours, seen = self._detours(incumbent), self.sizes(incumbent.importance)
        for index, stream in enumerate(run.program.streams):
            size_of = _Sizer(self, index, incumbent.importance, began)
            found = explore(
                stream.blocks,
                samplers[index],
                incumbent.mu,
                size_of,
                self.rng,
                rows,
                reach,
                detours,
            )
            missed += found.missed
            if found.missed > HARMLESS * error:
                samplers[index] = found.sampler
                if found.missed > BLIND * self.batch.weights[index] @ seen[index]:
                    metric = incumbent.mu_metric
                    mu = natural_gradient.descend(
                        stream.blocks, found.draws, found.sizes, None, mu, metric, run.mu
                    )
        return replace(incumbent, mu=mu, samplers=tuple(samplers)), missed

    def _detours(self, incumbent: Incumbent) -> list[Array]:
        program = self.run.program
        blocks = (
            block
            for stream in program.streams
            for _, block in natural_gradient.chosen(stream.blocks)
        )
        if all(block.samplers.law is not None for block in blocks):
            return []
        metric, centre = incumbent.mu_metric, program.neutral
        moves = [np.zeros_like(centre), centre - incumbent.mu]
        for _ in range(DETOURS // 2):
            move = self.rng.standard_normal(centre.size) / metric.scale
            move *= DETOUR / np.sqrt(move @ (metric @ move))
            moves += [move, -move]
        return [self.run.mu.minimise(0 * centre, centre + move, metric).point for move in moves]


class _Sizer:
    """The sizes of any draws of one stream, at a pilot's point."""

    def __init__(self, pilot: Pilot, stream: int, importance: Importance, began: int) -> None:
        self.pilot, self.stream, self.importance, self.rows = pilot, stream, importance, began

    def __call__(self, draws: tuple[Array, ...]) -> Array:
        pilot, stream, evaluator = self.pilot, self.stream, self.pilot.run.evaluator
        key, point = (*pilot.batch.key, stream, self.rows), pilot.gradients.point
        self.rows += len(draws[0])
        evaluator.spend(max(self.rows - evaluator.rows, 0))  # the streams share one count
        outputs = evaluator.outputs(stream, "both", point, draws, key)
        gradients, values = (
            pilot.batch.combined(stream, outputs, kind, len(draws[0])) for kind in ("grad", "value")
        )
        return self.importance.sizes(
            gradients - pilot.gradients.constants[stream],
            values[:, 0] - pilot.values.constants[stream],
        )
