"""The search for draws that matter to the answer, but that the samplers do not reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._sampling.scout import scout
from isopt._solver import budget, tilting
from isopt._solver.belief import Batch, Belief, Reading, sizes
from isopt._solver.method import Run
from isopt._types import Array

ROWS = 8192  # at most, for one search
SHARE = 1 / 32  # of the budget, at most
BEYOND = 4.0  # times the largest sizes drawn: a light tail holds nothing out there
HARMLESS = 0.3  # missed mass of this many standard errors hardly changes an interval's coverage
BLIND = 3.0  # mu turns to what it missed only if that is this many times what it saw
DETOURS = 6  # random values of mu to draw at, where only the family knows the law
DETOUR = 5.0  # their distance from plain sampling in mu's metric: a tail of about 1e-4


def cost(run: Run) -> int:
    return int(min(ROWS, SHARE * budget.total(run)))


def explore(
    belief: Belief,
    batch: Batch,
    reading: Reading,
    error: float,
    reach: float,
    rng: np.random.Generator,
) -> tuple[Belief, float]:
    """The belief with samplers that reach more, and the mean size that the old ones missed.

    A draw is missed if its weighted size exceeds `reach`. The samplers change only if such draws
    add up to much of the standard `error`. The batch was drawn by them, and read at the point.
    """
    run, gauge = batch.run, belief.gauge
    rows = int(min(cost(run), budget.allowed(run)))
    if rows < budget.LEAST_ROWS:
        return belief, 0.0
    mu, samplers, missed, spent = belief.mu, list(belief.samplers), 0.0, 0
    detours = _detours(run, belief, rng)
    for index, stream in enumerate(run.program.streams):
        asked = 0

        def size_of(values: tuple[Array, ...], index: int = index) -> Array:
            nonlocal asked, spent
            key = (*batch.key, index, asked + 1)
            asked += len(values[0])
            run.evaluator.spend(max(asked - spent, 0))  # the streams share one count
            spent = max(asked, spent)
            output = run.evaluator.per_draw(index, belief.kind, reading.point, values, key)
            return sizes(output - reading.constants[index], gauge)

        found = scout(stream.blocks, samplers[index], belief.mu, size_of, rng, rows, reach, detours)
        missed += found.missed
        if found.missed > HARMLESS * error:
            samplers[index] = found.sampler
            if found.missed > BLIND * batch.weights[index] @ sizes(reading.rests[index], gauge):
                mu = tilting.descend(
                    stream, found.draws, found.sizes, None, mu, belief.mu_metric, run.mu
                )
    return replace(belief, mu=mu, samplers=tuple(samplers)), missed


def _detours(run: Run, belief: Belief, rng: np.random.Generator) -> list[Array]:
    blocks = (block for stream in run.program.streams for _, block in tilting.chosen(stream))
    if all(block.samplers.law is not None for block in blocks):
        return []
    metric, centre = belief.mu_metric, tilting.neutral(run.program)
    moves = [np.zeros_like(centre), centre - belief.mu]
    for _ in range(DETOURS // 2):
        move = rng.standard_normal(centre.size) / np.sqrt(metric.full_diagonal())
        move *= DETOUR / np.sqrt(move @ (metric @ move))
        moves += [move, -move]
    return [run.mu.minimise(np.zeros_like(centre), centre + move, metric).point for move in moves]
