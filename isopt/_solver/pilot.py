"""What one batch teaches the samplers, and the search for draws that they do not reach."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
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
    total, (least, most) = budget.total(run), SEARCH_ROWS
    wanted = min(SEARCH_SHARE * total, most, 2 * budget.KEPT_ENTRIES / budget.width(run))
    return int(min(max(wanted, least), SMALL_SHARE * total))


class Pilot:
    """A batch's gradients and values at one point."""

    def __init__(self, batch: Batch, gradients: Evaluation, rng: np.random.Generator) -> None:
        self.batch, self.gradients, self.values = batch, gradients, batch.values(gradients)
        self.run, self.rng = batch.run, rng

    def at(self, gradients: Evaluation) -> Pilot:
        """The same batch at another point."""
        return self if gradients is self.gradients else Pilot(self.batch, gradients, self.rng)

    def shares(self, importance: Importance) -> Array:
        """Each draw's share of the mean size."""
        return self.batch.weighted(self.sizes(importance))

    def sizes(self, importance: Importance) -> list[Array]:
        pairs = zip(self.gradients.rests, self.values.rests, strict=True)
        return [importance.sizes(gradients, values[:, 0]) for gradients, values in pairs]

    def with_importance(self, incumbent: Incumbent) -> Incumbent:
        """The incumbent with an importance for its face and metric, and for these draws."""
        if incumbent.importance.fixed:
            return incumbent
        program, metric = self.run.program, incumbent.metric
        face = self.run.theta.face(incumbent.active & (program.theta.b < np.inf), metric)
        sketch = metric_fit.sketch(face, metric, program.curved, self.rng)[: program.sampled]
        gradients, values = np.vstack(self.gradients.rests), np.vstack(self.values.rests)[:, 0]
        weights = np.concatenate(self.batch.weights)
        importance = Importance.fit(sketch, metric, gradients, values, weights, self.rng)
        return replace(incumbent, importance=importance, size=self.size(importance))

    def size(self, importance: Importance) -> float:
        """The mean size of a draw's gradient."""
        return float(self.batch.weighted(self.gradients.sizes(importance.columns)).sum())

    def adapted(self, incumbent: Incumbent) -> Incumbent:
        return adapted(self.batch, incumbent, self.sizes(incumbent.importance), self.rng)

    def explored(self, incumbent: Incumbent, error: float, reach: float) -> tuple[Incumbent, float]:
        def size_of(stream: int, draws: tuple[Array, ...], key: Key) -> Array:
            windows, point = self.run.program.view(stream).windows, self.gradients.point
            outputs = self.run.evaluator.raw(stream, "both", point, draws, key, windows)
            gradients, values = (self.batch.combined(stream, outputs, k) for k in ("grad", "value"))
            return incumbent.importance.sizes(
                gradients - self.gradients.constants[stream],
                values[:, 0] - self.values.constants[stream],
            )

        seen = self.sizes(incumbent.importance)
        return explored(self.batch, incumbent, seen, size_of, error, reach, self.rng)


def adapted(
    batch: Batch, incumbent: Incumbent, sizes: list[Array], rng: np.random.Generator
) -> Incumbent:
    """The incumbent with samplers that suit draws of these sizes, which its own samplers made."""
    program, mu, metric, samplers = batch.run.program, incumbent.mu, incumbent.mu_metric, []
    if mu.size:
        metric = natural_gradient.information(program.blocks, program.mu, batch.draws, mu)
    streams = zip(program.streams, incumbent.samplers, batch.draws, sizes, strict=True)
    for stream, sampler, draws, own in streams:
        aim = own
        if any(term.noisy for term in stream.terms) and own.any():
            heaviest = draws.log_ratio[own > 0].max()
            aim = own * np.exp(NOISY * np.minimum(draws.log_ratio - heaviest, 0))
        samplers.append(sampling.refit(stream.blocks, sampler, draws, aim, rng))
        mu = natural_gradient.descend(
            stream.blocks, draws, own, incumbent.mu, mu, metric, batch.run.mu
        )
    return replace(incumbent, mu=mu, mu_metric=metric, samplers=tuple(samplers))


def explored(
    batch: Batch,
    incumbent: Incumbent,
    seen: list[Array],
    size_of: Callable[[int, tuple[Array, ...], Key], Array],
    error: float,
    reach: float,
    rng: np.random.Generator,
) -> tuple[Incumbent, float]:
    """The incumbent with samplers that reach more, and the mean size that the old ones missed.

    A draw is missed if its weighted size exceeds `reach`. The samplers change only if such draws
    add up to much of the standard `error`.

    Args:
        seen: The sizes of the batch's own draws.
        size_of: Those of any draws of a stream.
    """
    run, mu, samplers, missed = batch.run, incumbent.mu, list(incumbent.samplers), 0.0
    rows, began = int(min(search_rows(run), budget.allowed(run))), run.evaluator.rows
    if rows < budget.LEAST_ROWS:
        return incumbent, 0.0
    detours, spent = _detours(run, incumbent, rng), [began] * len(samplers)

    def counted(stream: int, draws: tuple[Array, ...]) -> Array:
        key = *batch.key, stream, spent[stream]
        spent[stream] += len(draws[0])
        run.evaluator.spend(max(spent[stream] - run.evaluator.rows, 0))  # streams share one count
        return size_of(stream, draws, key)

    for index, blocks in enumerate(run.program.blocks):
        own = partial(counted, index)
        found = explore(blocks, samplers[index], incumbent.mu, own, rng, rows, reach, detours)
        missed += found.missed
        if found.missed > HARMLESS * error:
            samplers[index], metric = found.sampler, incumbent.mu_metric
            if found.missed > BLIND * batch.weights[index] @ seen[index]:
                mu = natural_gradient.descend(
                    blocks, found.draws, found.sizes, None, mu, metric, run.mu
                )
    return replace(incumbent, mu=mu, samplers=tuple(samplers)), missed


def _detours(run: Run, incumbent: Incumbent, rng: np.random.Generator) -> list[Array]:
    families = (block for own in run.program.blocks for _, block in natural_gradient.chosen(own))
    if all(block.samplers.law is not None for block in families):
        return []
    metric, centre = incumbent.mu_metric, run.program.neutral
    moves = [np.zeros_like(centre), centre - incumbent.mu]
    for _ in range(DETOURS // 2):
        move = rng.standard_normal(centre.size) / metric.scale
        move *= DETOUR / np.sqrt(move @ (metric @ move))
        moves += [move, -move]
    return [run.mu.minimise(0 * centre, centre + move, metric).point for move in moves]
