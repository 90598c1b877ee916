"""The search's metric, from the change y in a batch's gradient over a step s.

While the objective seems separable each coordinate has its own secant, y / s. The scales may differ
by many orders of magnitude, which BFGS would find one at a time. After that the draws' own
secants renew as much of the metric as they cover, and a BFGS update does the rest.
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import Pilot
from isopt._solver.search.line_search import Trial
from isopt._solver.search.state import Model
from isopt._types import Array

FIRST_MOVE = 1e-3  # of a coordinate's size, itself taken as at least this: no oracle overflows
GLANCING = 0.2  # of the usual cosine between a change and its step: less would give an outlier
RENEWAL = 0.5  # the most that one step's secants replace of a metric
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
    pilot: Pilot, trial: Trial, incumbent: Incumbent, model: Model
) -> tuple[Metric, Model] | None:
    """The metric after a trial from the pilot, and its kind; None if that met no curvature."""
    batch, here, program, metric = pilot.batch, pilot.gradients, pilot.run.program, incumbent.metric
    if (change := trial.change) is None:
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
    face = pilot.run.theta.face(trial.active & incumbent.active, metric)
    sketch = metric_fit.sketch(face, metric, program.curved, pilot.rng)
    return program.followed(_dense(metric, batch, change, y, sketch, model == "rough")), "dense"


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


def _dense(
    metric: Metric, batch: Batch, change: Evaluation, y: Array, sketch: Array, rough: bool
) -> Metric:
    """On the face that `sketch` spans. A metric is only ever softened, unless it is `rough`."""
    program, s, quadratic = batch.run.program, change.point, batch.run.program.exact.quadratic
    believed, dimension = s @ (metric @ s), max(float(np.sum(sketch * (metric @ sketch))), 1.0)
    ratio = float(s @ y / believed)
    rows = secants(batch, change, sketch[: program.sampled], float(believed / dimension) ** 0.5)
    rows = np.pad(rows, ((0, 0), (0, s.size - program.sampled)))

    def hessian(x: Array) -> Array:
        return rows.T @ (rows @ x) + (0.0 if quadratic is None else quadratic @ x)

    covered = min(float(np.sum(sketch * hessian(sketch))) / (ratio * dimension), 1.0)
    total, squares = batch.rise(change, s)
    share = RENEWAL * covered / (1 + squares * dimension / (2 * total**2) if squares else 1.0)
    kept = metric.scaled((1 - share) * (ratio if rough else min(ratio, 1.0)))
    old, new = (
        v[:, None] * np.sqrt((1 - covered) / (s @ v)) for v in (kept @ s + share * hessian(s), y)
    )
    extra = None if quadratic is None else share * quadratic
    return metric_fit.revised(kept, np.hstack([np.sqrt(share) * rows.T, new]), old, extra)


def secants(batch: Batch, change: Evaluation, measure: Array, span: float) -> Array:
    """Rows whose Gram matrix is the mean of y y' / (s'y), for each draw's change y over the step s.

    Where a draw's loss depends on one linear score, kinked or not, that is the whole Hessian. For
    a change in a direction picked at random, s'y is about `span` times |y @ measure|.
    """
    step, rows = change.point[: change.mean.size], []
    for constant, rest, weights in zip(change.constants, change.rests, batch.weights, strict=True):
        changed = rest.any(axis=1)
        ys, ws = rest[changed], weights[changed]
        if constant.any():
            ys, ws = np.vstack([ys, constant]), np.append(ws, 1.0)
        divisor = np.maximum(np.abs(ys @ step), GLANCING * span * weighting.norms(ys @ measure))
        scale = np.sqrt(np.divide(ws, divisor, out=np.zeros_like(ws), where=divisor > 0))
        rows.append(ys * scale[:, None])
    return np.vstack(rows)
