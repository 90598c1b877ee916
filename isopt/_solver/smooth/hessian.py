"""The Hessian on the face that an epoch has found, and the metric that it makes for the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._sampling.adaptation import lewis
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth import kernel, probes
from isopt._solver.smooth.differences import Differences, least_rows
from isopt._solver.smooth.epoch import NETS, Epoch
from isopt._solver.smooth.probes import NIL, FaceBasis
from isopt._solver.smooth.replications import Replications
from isopt._types import Array, Mask

# Free directions, and those times the columns, up to which the Hessian on them is a dense matrix.
LARGEST_FACE, LARGEST_BASIS = 2000, 6_000_000
SUBSPACE = 64  # about as many directions as an epoch's errors and its path span
CROSSINGS = (100, 20)  # draws that the probes should change, plus so many for each direction
PILOT_SHARE = 1 / 3  # of the probes' spare rows, at most, go to finding their radius
START = 0.2  # of the gradients' mean size: probes so far out cross a plain kink for 2 draws in 5
SPREADS = 6.0  # probes reach at least this many times as far as the path has strayed
FINEST = 1e-10  # and this share of the point's own size, so that round-off does not swamp them
LONELY = 3.0  # effective draws: a column's curvature that rests on fewer may be any heavy one's
SWEEPS = 3  # between a diagonal and the factors beside it
SOFTENING = 16.0  # of a metric along a flat direction; a well-measured one may soften by more


@dataclass(frozen=True, eq=False)
class HessianModel:
    """The Hessian H on the directions that keep the `firm` rows tight.

    On a large face it is known only on the span of the nets' errors, each divided by the metric.
    That is one block step of preconditioned conjugate gradients, exact if H is a multiple of the
    metric. `misfit` is how far H takes those directions out of their span, relative to its size.
    """

    firm: Mask
    basis: Array  # (columns, directions), orthonormal in the metric that the probes were made in
    dual: Array  # that metric times `basis`: a step s has the coordinates s @ dual
    image: Array  # H @ basis
    axes: Array  # orthogonal columns, in those coordinates: the ellipsoid that was probed
    natural: Array  # the change of gradient that probes aim for; zero with no noise
    middles: Array  # for each probe, its ends' mean gradient, moved to the centre, times `basis`
    jumps: Array  # of each sampled column's slope, where that is all of its noise
    crossings: float = np.inf  # the effective draws behind it; infinite if it has no noise
    precision: float = np.inf  # and the independent ones that they are worth
    convex: bool = True
    misfit: float | None = None  # on a large face
    diagonal: Array | None = None  # of H, likewise, where the measurement tells it

    @property
    def hessian(self) -> Array:
        product = self.basis.T @ self.image
        return (product + product.T) / 2

    def radii(self, coordinates: Array) -> Array:
        """Coordinates in which that ellipsoid is the unit ball."""
        return coordinates @ (self.axes / np.sum(self.axes**2, axis=0))


def is_large(run: Run, free: int) -> bool:
    return free > min(LARGEST_FACE, LARGEST_BASIS / max(run.program.theta.size, 1))


def wanted_crossings(directions: int) -> int:
    return CROSSINGS[0] + CROSSINGS[1] * directions


def measure(
    batch: Batch,
    evaluation: Evaluation,
    incumbent: Incumbent,
    epoch: Epoch,
    rows: float,
    probed: bool,
) -> HessianModel | None:
    """On the incumbent's face, with about so many rows. None if they are too few.

    Only if it is `probed` is the model sure to be tested for kinks.
    """
    run, key, firm = batch.run, (*batch.key, 0), incumbent.active
    free = run.program.theta.size - int(firm.sum())
    large = is_large(run, free)
    jumps = _jumps(batch, evaluation, epoch)
    span = _span(run, epoch, jumps, firm, incumbent.metric) if large else None
    face = FaceBasis(run, evaluation.point, firm, incumbent.metric, span)
    count, size = face.curved, face.basis.shape[1]
    image, (axes, natural) = np.zeros_like(face.basis), np.zeros((2, size, count))
    middles = np.zeros((0, size))
    straight = HessianModel(firm, face.basis, face.dual, image, axes, natural, middles, jumps)
    if count == 0:
        return straight
    basis, rows = face.basis[:, :count], min(rows, budget.allowed(run))
    # With fewer than one for each direction, a factor's error is itself a stiff direction.
    wanted = max(wanted_crossings(count), large * free)
    natural[:count], held = _scales(batch, evaluation, incumbent, face, epoch)
    axes[:count] = probes.ellipsoid(natural[:count], held)
    found = None
    if not probed:
        found = kernel.measure(batch, evaluation, incumbent, basis, axes[:count], wanted, rows)
    if found is None:
        if least_rows(count) > budget.allowed(run):
            return None
        rows = max(rows, least_rows(count))
        end, spare = run.evaluator.rows + rows, PILOT_SHARE * (rows - least_rows(count))
        if not run.program.chance:  # whose tails have a density, and so a plain kink
            factor = probes.widening(run, incumbent, face, axes[:count], spare, (*key, 0))
            axes *= factor
            natural *= min(factor, 1.0)
        rows = end - run.evaluator.rows
        found = Differences(run, incumbent, face, axes[:count], rows, (*key, 1)).measurement()
    image[:, :count] = found.image
    crossings = found.crossings if large or found.fewest >= LONELY else found.fewest
    return replace(
        straight,
        middles=(found.middles - (found.places - face.centre) @ face.dual @ image.T) @ face.basis,
        crossings=crossings,
        precision=crossings,
        convex=found.convex,
        misfit=_misfit(run, straight, found.halves, incumbent.metric) if large else None,
        diagonal=found.diagonal if large else None,
    )


def _jumps(batch: Batch, evaluation: Evaluation, epoch: Epoch) -> Array:
    """The range of each slope that takes few values, in the streams that are sampled plainly."""
    jumps = np.zeros(evaluation.mean.size)
    for raw, draws in zip(evaluation.raw, batch.draws, strict=True):
        if not draws.log_ratio.any() and (epoch.bands is None or not epoch.bands.any()):
            low, high = raw.min(axis=0), raw.max(axis=0)
            repeats = np.minimum(np.sum(raw == low, axis=0), np.sum(raw == high, axis=0))
            jumps = np.maximum(jumps, (high - low) * (repeats > 1))
    return jumps


def _span(run: Run, epoch: Epoch, jumps: Array, firm: Mask, metric: Metric) -> Array:
    """Columns along the face: the metric's step, each net's share, the path and the factors."""
    found, face = Replications(run, epoch), run.theta.face(firm, metric)
    gradients = found.gradients(run) + found.dither(jumps)
    mean = gradients.mean(axis=0)
    step = run.theta.minimise(mean, found.centre, metric).point - found.centre
    moves = np.column_stack(
        [step, found.offsets[::NETS].T, metric.factor / metric.diagonal[:, None]]
    )
    span = face.solve(np.hstack([metric @ moves, (gradients - mean).T]))
    lengths = np.sqrt(np.sum(span * (metric @ span), axis=0))
    return span / np.where(lengths > 0, lengths, 1.0)


def _misfit(run: Run, model: HessianModel, halves: Array, metric: Metric) -> float:
    """The two halves' noise drops out of their product."""
    first, second = (half - model.dual @ (model.basis.T @ half) for half in halves)
    outside = np.sum(first * run.theta.face(model.firm, metric).solve(second))
    return float(np.sqrt(max(outside, 0.0) / max(np.sum(model.hessian**2), metric_fit.SMALLEST)))


def _scales(
    batch: Batch, evaluation: Evaluation, incumbent: Incumbent, face: FaceBasis, epoch: Epoch
) -> tuple[Array, Array]:
    """Columns on the scale of the gradients' own size, and columns that hold the epoch's path."""
    count = face.curved
    basis = face.basis[: batch.run.program.sampled, :count]
    vectors = np.vstack([rest @ basis for rest in evaluation.rests])
    weights = np.concatenate(batch.weights)
    size = min(weights @ weighting.norms(vectors) or np.inf, epoch.size)  # a subspace has less
    directions, sizes = lewis.scales(vectors, weights) or (np.eye(count), size / np.sqrt(count))
    path = np.array([record.point for record in epoch.kept])
    strays = (path - evaluation.point) @ face.dual[:, :count]
    least = FINEST * (np.sqrt(evaluation.point @ (incumbent.metric @ evaluation.point)) or 1.0)
    held = np.hstack([SPREADS * strays.T / np.sqrt(len(path)), least * np.eye(count)])
    return START * directions * sizes, held


def steering(run: Run, metric: Metric, curvature: HessianModel) -> Metric:
    """The metric with the measured Hessian in place of its own on the face."""
    values, vectors = np.linalg.eigh(curvature.hessian)
    if curvature.misfit is not None:
        if curvature.diagonal is None:  # a few random directions say too little
            return metric
        return run.program.followed(_factored(run, metric, curvature, curvature.diagonal))
    dual, image = curvature.dual @ vectors, curvature.image @ vectors
    softest = 1 / np.clip(curvature.crossings / max(values.size, 1), SOFTENING, SOFTENING**3)
    stiff = values > softest
    factor = dual * np.sqrt(np.where(values > NIL, softest, 1 / SOFTENING))
    factor[:, stiff] = image[:, stiff] / np.sqrt(values[stiff])
    return run.program.followed(metric_fit.revised(metric, factor, dual))


def _factored(run: Run, metric: Metric, curvature: HessianModel, sampled: Array) -> Metric:
    """A diagonal and a few factors that match the image, by Nystrom's approximation."""
    basis, quadratic = curvature.basis, run.program.exact.quadratic
    whole = sampled if quadratic is None else sampled + quadratic.diagonal()
    own = whole = np.where(whole > 0, whole, metric.full_diagonal())
    for _ in range(SWEEPS):
        plain = own[:, None] * basis
        values, vectors = linalg.eigh(curvature.hessian, basis.T @ plain)
        stiff = values > metric_fit.BULK
        factor = (curvature.image - plain) @ vectors[:, stiff] / np.sqrt(values[stiff] - 1)
        own = np.maximum(whole - np.sum(factor**2, axis=1), metric_fit.OWN_SHARE * whole)
    return Metric(own * max(np.median(values), 1.0), factor)
