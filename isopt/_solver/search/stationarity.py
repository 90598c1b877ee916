"""Whether a projected gradient is only noise, by the wild bootstrap (Wu, 1986) of its batch."""

from __future__ import annotations

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._solver.incumbent import Incumbent
from isopt._solver.search.line_search import STILL

REPLICAS = 16  # of a batch's noise, to judge its gradient by
QUIET = 3.0  # times the noise's own Newton decrement, below which a step is lost in it
OUTLIER = 5.0  # standard errors that no coordinate's gradient exceeds by chance
ROUND_OFF = 1e-9  # of a gradient's terms, where there is no noise


def is_stationary(
    batch: Batch, evaluation: Evaluation, incumbent: Incumbent, rng: np.random.Generator
) -> bool:
    """Whether independent draws at the optimum could well have given this gradient."""
    run, metric, point = batch.run, incumbent.metric, incumbent.point
    gradient, noise = batch.total(evaluation), np.zeros((point.size, REPLICAS))
    for rest, weights in zip(evaluation.rests, batch.weights, strict=True):
        signs = rng.integers(0, 2, (REPLICAS, batch.rows)) * 2.0 - 1
        noise[: rest.shape[1]] += (((signs - signs.mean(axis=1)[:, None]) * weights) @ rest).T
    binding = run.theta.minimise(gradient, point, metric).active & incumbent.active
    face = run.theta.face(binding, metric)
    move, noisy_moves = face.solve(gradient), face.solve(noise)
    terms = np.abs(gradient) + np.abs(run.program.exact.gradient(point))
    reduced = np.abs(metric @ move) - ROUND_OFF * terms - STILL * np.abs(metric @ point)
    if np.all(reduced <= 0):
        return True
    # In the sum, a slope that no draw opposes would hide among the other coordinates' noise.
    spread = np.sqrt(np.mean((metric @ noisy_moves) ** 2, axis=1))
    if np.any((reduced > OUTLIER * spread) & run.program.curved):
        return False
    return bool(gradient @ move <= QUIET * np.sum(noise * noisy_moves) / REPLICAS)
