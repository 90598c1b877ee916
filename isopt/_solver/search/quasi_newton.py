"""Quasi-Newton updates (BFGS and mean secants) from each draw's change in gradient over a step.

A change y over the step s gives the secant y y' / (s'y). Where a draw's loss depends on one linear
score, kinked or not, the mean of these is the whole Hessian: one step teaches every direction.
Otherwise it is a lower bound, and exact only along the step.
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._types import Array

GLANCING = 0.2  # of the usual cosine between y and s: a smaller one would give an outlier
UNSEEN = 4.0  # a coordinate that met no curvature goes this much further at the next step
PRIOR = 1.0  # changed draws that a coordinate's old curvature is worth
RENEWAL = 0.5  # the most that one step's secants replace of a metric


def secants(batch: Batch, change: Evaluation, measure: Array, span: float) -> Array:
    """Rows whose Gram matrix is the mean secant.

    For a change y in a direction picked at random, s'y is about `span` times |y @ measure|.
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


def rise(batch: Batch, change: Evaluation, step: Array) -> tuple[float, float]:
    """The mean of |step @ y| over the draws, and its standard error squared, or a little more."""
    step = step[: change.mean.size]
    parts = batch.weighted([np.abs(rest @ step) for rest in change.rests])
    return float(parts.sum() + np.abs(np.dot(change.constants, step)).sum()), float(parts @ parts)


def is_separable(change: Evaluation) -> bool:
    """Whether each coordinate's slope went that coordinate's way, on every draw.

    It always does in a sum of convex losses in one coordinate each.
    """
    ways = np.sign(change.point[: change.mean.size])
    return all(np.array_equal(np.abs(raw), raw * ways) for raw in change.raw)


def separable(
    metric: Metric,
    stride: float,
    batch: Batch,
    here: Evaluation,
    change: Evaluation,
    exact_change: Array,
) -> Metric | None:
    """A diagonal metric after a step, if the objective seems separable.

    Its scales may differ by many orders of magnitude, which a dense update finds one at a time.
    """
    step, sampled = change.point, change.mean.size
    if not is_separable(change) or np.any(np.abs(exact_change) != exact_change * np.sign(step)):
        return None
    y = exact_change.copy()
    y[:sampled] += change.mean
    # Draws cross their kinks as a Poisson process, so a step that few could cross teaches little.
    old, prior = metric.full_diagonal(), np.zeros_like(y)
    changed, carriers = (np.count_nonzero(np.vstack(e.rests), axis=0) for e in (change, here))
    missed = np.where(changed < carriers / 2, _jumps(batch, here), 0.0)
    prior[:sampled] = PRIOR * np.maximum(_jumps(batch, change), missed)
    length = np.abs(step) + prior / old
    seen = np.divide(np.abs(y) + prior, length, out=old / stride, where=step != 0)
    least = old / np.where(prior > 0, max(stride, 1.0), stride) / UNSEEN
    new = np.where(y != 0, np.sqrt(seen * np.maximum(seen, least)), np.maximum(seen, least))
    return metric_fit.with_followers(
        Metric.of_diagonal(new), batch.run.program.curved, batch.run.program.theta
    )


def _jumps(batch: Batch, evaluation: Evaluation) -> Array:
    """For each coordinate, what one of the draws that matter adds to the mean."""
    parts = np.abs(np.vstack(evaluation.rests)) * np.concatenate(batch.weights)[:, None]
    totals = parts.sum(axis=0)
    return np.sum(parts * (parts / np.where(totals > 0, totals, 1.0)), axis=0)


def updated(
    metric: Metric,
    batch: Batch,
    change: Evaluation,
    exact_change: Array,
    sketch: Array,
    rough: bool,
) -> Metric | None:
    """The metric after a step, or None if the step met no curvature.

    The secants renew as much of it as they cover of the face, which `sketch` spans, and a BFGS
    update does the rest. A `rough` metric is rescaled to fit the step; others only ever softened.
    """
    program, step, sampled = batch.run.program, change.point, change.mean.size
    y = exact_change.copy()
    y[:sampled] += change.mean
    curvature, believed = float(step @ y), float(step @ (metric @ step))
    if not curvature > metric_fit.RIDGE * believed:
        return None
    fitting = curvature / believed
    dimension = max(float(np.sum(sketch * (metric @ sketch))), 1.0)
    metric = metric.scaled(fitting if rough else min(fitting, 1.0))

    rows = secants(batch, change, sketch[:sampled], np.sqrt(believed / dimension))
    quadratic = program.exact.quadratic
    seen = np.sum((rows @ sketch[:sampled]) ** 2)
    if quadratic is not None:
        seen += np.sum(sketch * (quadratic @ sketch))
    coverage = min(float(seen) / (fitting * dimension), 1.0)
    total, squares = rise(batch, change, step)
    renewed = (
        RENEWAL * coverage * (total**2 / (total**2 + squares * dimension / 2) if squares else 1.0)
    )

    def blend(x: Array) -> Array:
        product = (1 - renewed) * (metric @ x)
        product[:sampled] += renewed * (rows.T @ (rows @ x[:sampled]))
        return product if quadratic is None else product + renewed * (quadratic @ x)

    diagonal = (1 - renewed) * metric.full_diagonal()
    diagonal[:sampled] += renewed * np.einsum("ij,ij->j", rows, rows)
    if quadratic is not None:
        diagonal += renewed * quadratic.diagonal()

    old = blend(step[:, None])[:, 0]
    old *= np.sqrt((1 - coverage) / (step @ old))
    new = y * np.sqrt((1 - coverage) / curvature)
    fitted = metric_fit.fit(
        lambda x: blend(x) + np.outer(new, new @ x) - np.outer(old, old @ x),
        np.maximum(diagonal - old**2, metric_fit.RIDGE * diagonal) + new**2,
    )
    return metric_fit.with_followers(fitted, program.curved, program.theta)
