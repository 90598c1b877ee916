"""The Hessian on a face, measured by pairs of probes on common draws.

Per-draw secants give its shape from few draws, and are exact for most rare-event losses. Plain
differences are always right but noisy, and correct that shape by as much as two independent
halves of the probes agree on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._projection.metric import Metric
from isopt._solver import balance, budget, metrics, probes
from isopt._solver.batch import Batch, Key, Reading
from isopt._solver.belief import Belief
from isopt._solver.epoch import Epoch
from isopt._solver.method import Run
from isopt._solver.oracle import LEAST_GRAIN
from isopt._solver.probes import NIL, Chart
from isopt._solver.secants import rise, secants
from isopt._types import Array, Mask

LARGEST_FACE = 2000  # free directions: the Hessian on them is a dense matrix
CROSSINGS = (100, 20)  # draws that the probes should change, plus so many for each direction
SMOOTH = 0.5  # a loss is smooth if they change this share of the draws that matter
START = 0.1  # of the gradients' mean size: probes so far out cross a plain kink for 1 draw in 5
SPREADS = 3.0  # probes reach at least this many times as far as the path has strayed
FINEST = 1e-10  # and this share of the point's own size, so that round-off does not swamp them
CLOSE = 0.01  # of that radius: the exact part has no noise, and may bend sharply
SOFTENING = 16.0  # of a metric along a flat direction; a well-measured one may soften by more
HALVES, LEAST_PROBES = 2, 4  # in each half, so that their scatter is known


@dataclass(frozen=True, eq=False)
class Curvature:
    """The Hessian H on the directions that keep the `firm` rows tight."""

    firm: Mask
    basis: Array  # (columns, directions), orthonormal in the metric that the probes were made in
    dual: Array  # that metric times `basis`: a step s has the coordinates s @ dual
    image: Array  # H @ basis
    axes: Array  # orthogonal columns, in those coordinates: the ellipsoid that was probed
    natural: Array  # the change of gradient that probes aim for; zero with no noise, or atoms
    middles: Array  # for each probe, its ends' mean gradient, moved to the centre, times `basis`
    crossings: float  # the effective draws behind it; infinite if it has no noise
    convex: bool
    # Kinks at a discrete law's atoms look smooth from afar, with flat stretches between them. The
    # answer is then known no better than the probes' radius, so that is kept as small as can be.
    granular: bool

    @property
    def hessian(self) -> Array:
        product = self.basis.T @ self.image
        return (product + product.T) / 2

    def radii(self, coordinates: Array) -> Array:
        """Coordinates in which that ellipsoid is the unit ball."""
        return coordinates @ (self.axes / np.sum(self.axes**2, axis=0))


def wanted_crossings(directions: int) -> int:
    return CROSSINGS[0] + CROSSINGS[1] * directions


def least_rows(directions: int) -> int:
    """The fewest rows that `measure` needs."""
    return 2 * HALVES * directions * LEAST_GRAIN


def measure(
    batch: Batch, reading: Reading, belief: Belief, firm: Mask, epoch: Epoch, rows: float
) -> Curvature | None:
    """Probe around the reading's point with about so many rows. None if they are too few."""
    run, key = batch.run, (*batch.key, 0)
    if run.program.theta.size - np.count_nonzero(firm) > LARGEST_FACE:
        return None
    chart = Chart(run, reading.point, firm, belief.metric)
    count, image = chart.curved, np.zeros_like(chart.basis)
    axes, middles = np.zeros((image.shape[1], count)), np.zeros((0, image.shape[1]))
    natural, crossings, convex, granular = np.zeros_like(axes), np.inf, True, False
    if least_rows(count) > budget.allowed(run):
        return None
    if count:
        rows = min(max(rows, least_rows(count)), budget.allowed(run))
        end, spare = run.evaluator.rows + rows, (rows - least_rows(count)) / 3
        usual, least = _scales(batch, reading, belief, chart, epoch)
        factor = probes.calibrate(run, belief, chart, usual, least, spare, (*key, 0))
        rows = end - run.evaluator.rows
        carriers = belief.rate * rows / 2
        if belief.atomic:  # see `Curvature.granular`
            factor *= min(wanted_crossings(count) / (probes.CROSSING * carriers), 1.0)
        else:
            natural[:count] = min(factor, 2.0) * usual
        axes[:count] = probes.ellipsoid(usual, least, factor)
        found = _probe(run, belief, chart, axes[:count], rows, key)
        image[:, :count], (places, gradients), crossings, convex = found
        middles = (gradients - (places - chart.centre) @ chart.dual @ image.T) @ chart.basis
        granular = belief.atomic and crossings < SMOOTH * carriers
    return Curvature(
        firm, chart.basis, chart.dual, image, axes, natural, middles, crossings, convex, granular
    )


def _scales(
    batch: Batch, reading: Reading, belief: Belief, chart: Chart, epoch: Epoch
) -> tuple[Array, Array]:
    """Columns on the scale of the gradients' own size, and columns that hold the epoch's path."""
    count = chart.curved
    basis = chart.basis[: batch.run.program.sampled, :count]
    vectors = np.vstack([rest @ basis for rest in reading.rests])
    found = balance.scales(vectors, np.concatenate(batch.weights))
    directions, sizes = found or (np.eye(count), epoch.size / np.sqrt(count))
    path = np.array([record.point for record in epoch.records])
    strays = (path - reading.point) @ chart.dual[:, :count]
    least = FINEST * (np.sqrt(reading.point @ (belief.metric @ reading.point)) or 1.0)
    held = np.hstack([SPREADS * strays.T / np.sqrt(len(path)), least * np.eye(count)])
    return START * directions * sizes, held


def _probe(
    run: Run, belief: Belief, chart: Chart, axes: Array, rows: float, key: Key
) -> tuple[Array, Array, float, bool]:
    """H on the curved directions, the probes' midpoints and mean gradients, and H's credentials."""
    count, sampled, exact = chart.curved, run.program.sampled, run.program.exact
    half_rows = rows / (2 * HALVES)
    each = budget.power_of_two(min(half_rows / max(count, LEAST_PROBES), run.evaluator.chunk))
    each = max(each, LEAST_GRAIN)
    length = max(int(half_rows / each), count)  # probes in a half
    rng, lengths = np.random.default_rng(key), np.linalg.norm(axes, axis=0)
    basis, dual = (part[:, :count] @ (axes / lengths) for part in (chart.basis, chart.dual))
    steps = np.zeros((HALVES, length, count))  # along the axes, in units of their lengths
    changes, exact_changes = np.zeros((2, HALVES, length, chart.centre.size))
    middles = np.zeros((2, *changes.shape))
    shape, total, squares = np.zeros_like(basis), 0.0, 0.0
    pending: list[Array] = []
    for half, index in np.ndindex(HALVES, length):
        if index % count == 0:
            directions = np.linalg.qr(rng.standard_normal((count, count)))[0]
        batch = Batch(run, belief, each, (*key, half + 1, index))
        low, high = chart.ends(axes @ directions[index % count])
        before, after = batch.read(low), batch.read(high)
        change = batch.change(before, after)
        middles[:, half, index] = (low + high) / 2, exact.gradient((low + high) / 2)
        middles[1, half, index, :sampled] += before.mean + change.mean / 2
        steps[half, index] = change.point @ dual / lengths
        changes[half, index, :sampled] = change.mean
        if exact.curved:
            near = (exact.gradient(chart.centre + CLOSE * (x - chart.centre)) for x in (high, low))
            exact_changes[half, index] = (next(near) - next(near)) / CLOSE
        even = basis @ (steps[half, index] / lengths)  # a step in which all axes count alike
        part, part_squares = rise(batch, change, even)
        total += part + abs(exact_changes[half, index] @ even)
        squares += part_squares
        pending.append(secants(batch, change, basis[:sampled] * lengths, 1 / np.sqrt(count)))
        if index == length - 1 or sum(map(len, pending)) >= count:
            stacked, pending = np.vstack(pending), []
            shape[:sampled] += stacked.T @ (stacked @ basis[:sampled])

    image = _blended(shape, steps, changes, lengths, basis, dual)
    if exact.curved:
        image += _regressed(np.vstack(steps), np.vstack(exact_changes), 0 * shape) / lengths
    rises = np.sum(steps * ((changes + exact_changes) @ basis / lengths), axis=2)
    convex = bool(rises.sum() >= -np.abs(rises).sum() / 2)
    crossings = total**2 / squares if squares > 0 else np.inf
    return image @ (axes / lengths).T, middles.reshape(2, HALVES * length, -1), crossings, convex


def _regressed(steps: Array, changes: Array, prior: Array) -> Array:
    """The matrix that maps the steps to the changes; `prior` where the steps do not tell."""
    return prior + np.linalg.lstsq(steps, changes - steps @ prior.T, rcond=np.sqrt(NIL))[0].T


def _blended(
    shape: Array, steps: Array, changes: Array, lengths: Array, basis: Array, dual: Array
) -> Array:
    """H @ basis, from the summed secants' image `shape` and the probes' mean changes."""
    foretold = np.sum(shape * basis)
    seen = np.sum(_regressed(np.vstack(steps), np.vstack(changes), 0 * shape) / lengths * basis)
    if not (seen > 0 and foretold > 0):
        return np.zeros_like(shape)
    shape = shape * (seen / foretold)
    direct = [
        _regressed(*half, shape * lengths) / lengths for half in zip(steps, changes, strict=True)
    ]

    # Of two entries that mirror each other, the one probed along the longer axis is the surer.
    share = 1 / (1 + (lengths[:, None] / lengths) ** 4)
    inner = basis.T @ shape
    first, second = (m + m.T - inner for m in (share * (basis.T @ image) for image in direct))
    mean = (first + second) / 2
    agreement = np.clip(np.sum(first * second) / max(np.sum(mean**2), metrics.SMALLEST), 0, 1)

    # Symmetry must not lend curvature to a direction in which no gradient ever changed.
    _, values, span = np.linalg.svd(np.vstack(changes) @ basis / lengths, full_matrices=False)
    span = np.linalg.qr((span[values > NIL * values[0]] * lengths).T)[0]
    values, vectors = np.linalg.eigh(span.T @ (inner + mean) @ span)
    positive = (span @ vectors * np.maximum(values, 0)) @ (span @ vectors).T
    image = (1 - agreement) * shape + agreement * np.mean(direct, axis=0)
    return image + dual @ ((1 - agreement) * inner + agreement * positive - basis.T @ image)


def steering(run: Run, metric: Metric, curvature: Curvature) -> Metric:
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
    fitted = metrics.fit(
        lambda x: metric @ x - dual @ (dual.T @ x) + factor @ (factor.T @ x),
        np.maximum(old - np.sum(dual**2, axis=1), metrics.RIDGE * old) + np.sum(factor**2, axis=1),
    )
    return metrics.with_followers(fitted, run.program)
