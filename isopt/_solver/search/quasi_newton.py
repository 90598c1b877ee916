"""The search's metric, from the change y in a batch's gradient over a step s.

While the objective seems separable each coordinate has its own secant, y / s. The scales may differ
by many orders of magnitude, which BFGS would find one at a time. After that it is BFGS, with the
self-scaling of Oren and Luenberger (1974).
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._solver.search.line_search import Trial
from isopt._solver.search.state import Model
from isopt._types import Array

FIRST_MOVE = 1e-3  # of a coordinate's size, itself taken as at least this: no oracle overflows
UNSEEN = 4.0  # a coordinate that met no curvature goes this much further at the next step


def initial(batch: Batch, evaluation: Evaluation) -> Metric:
    """A diagonal metric in which each coordinate's step changes the objective alike, and little."""
    program, point = batch.run.program, evaluation.point
    slopes = np.abs(program.exact.gradient(point))
    slopes[: program.sampled] += np.sqrt(sum(np.mean(raw**2, axis=0) for raw in evaluation.raw))
    slopes[slopes == 0] = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    gain = FIRST_MOVE * min(slopes * np.maximum(np.abs(point), FIRST_MOVE), default=1.0)
    return program.followed(Metric.of_diagonal(slopes**2 / gain))


def updated(
    batch: Batch, here: Evaluation, trial: Trial, metric: Metric, model: Model
) -> tuple[Metric, Model] | None:
    """The metric after a trial from here, and its kind; None if that met no curvature."""
    program, change = batch.run.program, trial.change
    if change is None:
        return None
    s, exact = change.point, program.exact.gradient
    y = exact(trial.evaluation.point) - exact(here.point)
    separable = model != "dense" and change.separable and np.all(np.abs(y) == y * np.sign(s))
    y[: program.sampled] += change.mean
    if separable:
        prior = np.pad(_prior(batch, here, change), (0, s.size - program.sampled))
        return program.followed(_diagonal(metric, s, y, trial.stride, prior)), "diagonal"
    curvature, believed = float(s @ y), float(s @ (metric @ s))
    if not curvature > metric_fit.RIDGE * believed:
        return None
    if model == "rough" or curvature < believed:
        metric = metric.scaled(curvature / believed)
    return program.followed(_bfgs(metric, s, y)), "dense"


def _diagonal(metric: Metric, s: Array, y: Array, stride: float, prior: Array) -> Metric:
    """Each secant, shrunk toward the old curvature as if that had shown a change of `prior`."""
    old = metric.full_diagonal()
    seen = np.divide(np.abs(y) + prior, np.abs(s) + prior / old, out=old / stride, where=s != 0)
    bounded = np.maximum(seen, old / np.where(prior > 0, max(stride, 1.0), stride) / UNSEEN)
    return Metric.of_diagonal(np.where(y != 0, np.sqrt(seen * bounded), bounded))


def _prior(batch: Batch, here: Evaluation, change: Evaluation) -> Array:
    """One draw's jump in each slope, as a step that few draws' kinks lie on teaches little."""

    def jumps(evaluation: Evaluation) -> Array:
        parts = np.abs(np.vstack(evaluation.rests)) * np.concatenate(batch.weights)[:, None]
        totals = parts.sum(axis=0)
        return np.sum(parts * (parts / np.where(totals > 0, totals, 1.0)), axis=0)

    changed, carriers = (np.count_nonzero(np.vstack(e.rests), axis=0) for e in (change, here))
    return np.maximum(jumps(change), np.where(changed < carriers / 2, jumps(here), 0.0))


def _bfgs(metric: Metric, s: Array, y: Array) -> Metric:
    old, new = (v[:, None] / np.sqrt(s @ v) for v in (metric @ s, y))
    return metric_fit.exchanged(metric, old, new)
