"""The curvature of probabilities and quantiles, as a multiple of that of their convex stand-ins.

The two agree in an exponential tail, and part ways toward the middle of a law. Differences of the
true gradient are too noisy to give a whole Hessian, but they do give that one ratio.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling.noise import Net
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth.epoch import Record, gradient_of
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.probes import NIL
from isopt._types import Mask

PAIRS = 8  # of probes, whose scatter gives the ratio's error
PRIOR = 0.3  # how far the ratio is usually from 1
LEAST = 0.05  # a smaller ratio is taken as this one, whose intervals are then very wide


def calibrated(
    run: Run, incumbent: Incumbent, model: HessianModel, held: Mask, rows: float, key: Key
) -> HessianModel:
    """The model, scaled by probes with about so many rows in all, along the rows that are held."""
    model = replace(model, middles=model.middles[:0], convex=True)
    each, rng = budget.power_of_two(rows / (2 * PAIRS)), np.random.default_rng(key)
    centre, metric = incumbent.point, incumbent.metric
    if each < budget.LEAST_ROWS or not model.axes.size or not budget.affords(run, 2 * PAIRS * each):
        return model
    face, (seen, foretold) = run.theta.face(held, metric), np.zeros((2, PAIRS))
    for pair in range(PAIRS):
        signs = rng.choice([-1, 1], model.axes.shape[1]) / np.sqrt(model.axes.shape[1])
        whole = model.basis @ model.axes @ signs
        move = face.solve(metric @ whole)
        if move @ (metric @ move) <= NIL * whole @ (metric @ whole):
            return model
        low, high = (
            run.theta.minimise(0 * centre, centre + m, metric).point for m in (-move, move)
        )
        nets = [Net((*key, pair), each)]
        ends = [
            gradient_of(
                run,
                Record.of(
                    x,
                    each,
                    run.evaluator.summaries(
                        run.program, x, incumbent.samplers, incumbent.mu, incumbent.importance, nets
                    ),
                ),
            )
            for x in (low, high)
        ]
        coordinates = (high - low) @ model.dual
        seen[pair] = (ends[1] - ends[0]) @ (high - low)
        foretold[pair] = coordinates @ model.hessian @ coordinates
    if not foretold.sum() > 0:
        return model
    ratio = seen.sum() / foretold.sum()
    variance = PAIRS * np.var(seen - ratio * foretold, ddof=1) / foretold.sum() ** 2
    trust = PRIOR**2 / (PRIOR**2 + variance)
    ratio = max(1 + trust * (ratio - 1), LEAST)
    precision = min(model.precision, ratio**2 / max(trust * variance, NIL))
    return replace(model, image=ratio * model.image, precision=precision)
