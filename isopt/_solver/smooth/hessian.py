"""The Hessian on the face that an epoch has found, and the metric that it makes for the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling.adaptation import lewis
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth import probes
from isopt._solver.smooth.differences import Differences, least_rows
from isopt._solver.smooth.epoch import Epoch
from isopt._solver.smooth.probes import NIL, FaceBasis
from isopt._types import Array, Mask

LARGEST_FACE = 2000  # free directions: the Hessian on them is a dense matrix
CROSSINGS = (100, 20)  # draws that the probes should change, plus so many for each direction
PILOT_SHARE = 1 / 3  # of the probes' spare rows, at most, go to finding their radius
START = 0.1  # of the gradients' mean size: probes so far out cross a plain kink for 1 draw in 5
SPREADS = 3.0  # probes reach at least this many times as far as the path has strayed
FINEST = 1e-10  # and this share of the point's own size, so that round-off does not swamp them
SOFTENING = 16.0  # of a metric along a flat direction; a well-measured one may soften by more


@dataclass(frozen=True, eq=False)
class HessianModel:
    """The Hessian H on the directions that keep the `firm` rows tight."""

    firm: Mask
    basis: Array  # (columns, directions), orthonormal in the metric that the probes were made in
    dual: Array  # that metric times `basis`: a step s has the coordinates s @ dual
    image: Array  # H @ basis
    axes: Array  # orthogonal columns, in those coordinates: the ellipsoid that was probed
    natural: Array  # the change of gradient that probes aim for; zero with no noise
    middles: Array  # for each probe, its ends' mean gradient, moved to the centre, times `basis`
    crossings: float = np.inf  # the effective draws behind it; infinite if it has no noise
    precision: float = np.inf  # and the independent ones that they are worth
    convex: bool = True

    @property
    def hessian(self) -> Array:
        product = self.basis.T @ self.image
        return (product + product.T) / 2

    def radii(self, coordinates: Array) -> Array:
        """Coordinates in which that ellipsoid is the unit ball."""
        return coordinates @ (self.axes / np.sum(self.axes**2, axis=0))


def wanted_crossings(directions: int) -> int:
    return CROSSINGS[0] + CROSSINGS[1] * directions


def measure(
    batch: Batch,
    evaluation: Evaluation,
    incumbent: Incumbent,
    firm: Mask,
    epoch: Epoch,
    rows: float,
) -> HessianModel | None:
    """Probe around the evaluation's point with about so many rows. None if they are too few."""
    run, key = batch.run, (*batch.key, 0)
    if run.program.theta.size - np.count_nonzero(firm) > LARGEST_FACE:
        return None
    face = FaceBasis(run, evaluation.point, firm, incumbent.metric)
    count, size = face.curved, face.basis.shape[1]
    image, (axes, natural) = np.zeros_like(face.basis), np.zeros((2, size, count))
    straight = HessianModel(firm, face.basis, face.dual, image, axes, natural, np.zeros((0, size)))
    if count == 0 or least_rows(count) > budget.allowed(run):
        return None if count else straight

    rows = min(max(rows, least_rows(count)), budget.allowed(run))
    end, spare = run.evaluator.rows + rows, (rows - least_rows(count)) * PILOT_SHARE
    usual, least = _scales(batch, evaluation, incumbent, face, epoch)
    factor = probes.calibrate(run, incumbent, face, usual, least, spare, (*key, 0))
    rows = end - run.evaluator.rows
    natural[:count] = min(factor, probes.PLAIN) * usual
    axes[:count] = probes.ellipsoid(usual, least, factor)
    found = Differences(run, incumbent, face, axes[:count], rows, (*key, 1))
    image[:, :count] = found.image()
    return replace(
        straight,
        middles=(found.middles - (found.places - face.centre) @ face.dual @ image.T) @ face.basis,
        crossings=found.crossings,
        precision=found.precision,
        convex=found.convex,
    )


def _scales(
    batch: Batch, evaluation: Evaluation, incumbent: Incumbent, face: FaceBasis, epoch: Epoch
) -> tuple[Array, Array]:
    """Columns on the scale of the gradients' own size, and columns that hold the epoch's path."""
    count = face.curved
    basis = face.basis[: batch.run.program.sampled, :count]
    vectors = np.vstack([rest @ basis for rest in evaluation.rests])
    found = lewis.scales(vectors, np.concatenate(batch.weights))
    directions, sizes = found or (np.eye(count), epoch.size / np.sqrt(count))
    path = np.array([record.point for record in epoch.records])
    strays = (path - evaluation.point) @ face.dual[:, :count]
    least = FINEST * (np.sqrt(evaluation.point @ (incumbent.metric @ evaluation.point)) or 1.0)
    held = np.hstack([SPREADS * strays.T / np.sqrt(len(path)), least * np.eye(count)])
    return START * directions * sizes, held


def steering(run: Run, metric: Metric, curvature: HessianModel) -> Metric:
    """The metric with the measured Hessian in place of its own on the face."""
    values, vectors = np.linalg.eigh(curvature.hessian)
    dual, image = curvature.dual @ vectors, curvature.image @ vectors
    softest = 1 / np.clip(curvature.crossings / max(values.size, 1), SOFTENING, SOFTENING**3)
    stiff = values > softest
    factor = dual * np.sqrt(np.where(values > NIL, softest, 1 / SOFTENING))
    factor[:, stiff] = image[:, stiff] / np.sqrt(values[stiff])
    # Few draws spread the eigenvalues out, and a metric that is too soft makes steps unstable.
    trust = 1 / (1 + 2 * values.size / max(curvature.crossings, 1.0))
    factor *= np.clip(values, softest, 1.0) ** ((trust - 1) / 2)
    old = metric.full_diagonal()
    fitted = metric_fit.fit(
        lambda x: metric @ x - dual @ (dual.T @ x) + factor @ (factor.T @ x),
        np.maximum(old - np.sum(dual**2, axis=1), metric_fit.RIDGE * old)
        + np.sum(factor**2, axis=1),
    )
    return metric_fit.with_followers(fitted, run.program.curved, run.program.theta)
