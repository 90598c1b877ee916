"""The Hessian on a face, measured by pairs of probes on common draws.

Per-draw secants give its shape from few draws, and are exact for most rare-event losses. Plain
differences are always right but noisy, and correct that shape by as much as two independent
halves of the probes agree on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._solver import budget, metrics, weighting
from isopt._solver.belief import Batch, Belief, Key, Reading
from isopt._solver.method import Run
from isopt._solver.oracle import LEAST_GRAIN
from isopt._solver.secants import secants
from isopt._types import Array, Mask

LARGEST_FACE = 2000  # free directions: the Hessian on them is a dense matrix
CROSSING = 0.4  # the share of the draws that matter whose gradient a probe should change
PILOTS, WIDENING = 6, 8.0  # probes that find that radius, and the most that each widens it by
NIL = 1e-9  # of the largest eigenvalue: a smaller one is round-off
LEAST_SHAPE = 0.2  # the correction leaves at least this much of the secants in any direction
SOFTENING = 16.0  # the most that a metric softens in one direction at one time
HALVES = 2


@dataclass(frozen=True, eq=False)
class Curvature:
    """The Hessian H on the directions that keep the `firm` rows tight."""

    firm: Mask
    basis: Array  # (columns, directions), orthonormal in the metric that the probes were made in
    dual: Array  # that metric times `basis`: a step s has the coordinates s @ dual
    image: Array  # H @ basis
    radius: float  # of the probes, in those coordinates
    crossings: float  # the effective draws behind it; infinite if no draw is
    convex: bool

    @property
    def hessian(self) -> Array:
        product = self.basis.T @ self.image
        return (product + product.T) / 2


class _Face:
    """Coordinates on the face around `centre`. The objective is curved along the leading ones."""

    def __init__(self, run: Run, centre: Array, firm: Mask, metric: Metric) -> None:
        self.polyhedron, self.centre = run.program.theta, centre
        basis = self.polyhedron.null_space(firm, np.sqrt(metric.full_diagonal()))
        values, vectors = np.linalg.eigh(basis.T @ (metric @ basis))
        basis = basis @ vectors / np.sqrt(np.maximum(values, metrics.RIDGE**2))
        self.curved = basis.shape[1]
        if not run.program.curved.all():
            part = basis * run.program.curved[:, None]
            values, vectors = np.linalg.eigh(part.T @ (metric @ part))
            basis, self.curved = basis @ vectors[:, ::-1], int(np.sum(values > NIL))
        self.basis, self.dual = basis, metric @ basis
        self.rows, self.slack = limits(run, centre, firm, basis)

    def ends(self, direction: Array) -> tuple[Array, Array]:
        """The feasible points nearest to centre - direction and centre + direction."""
        target = np.zeros(self.basis.shape[1])
        target[: self.curved] = direction
        low, high = (nearest(end, self.rows, self.slack)[0] for end in (-target, target))
        clip = self.polyhedron.clip
        return clip(self.centre + self.basis @ low), clip(self.centre + self.basis @ high)


def limits(run: Run, centre: Array, firm: Mask, basis: Array) -> tuple[Array, Array]:
    """The polyhedron around `centre` in the basis' coordinates; a row that cannot move is zero."""
    theta = run.program.theta
    rows = theta.A @ basis
    still = firm | (weighting.norms(rows) <= NIL * (abs(theta.A) @ weighting.norms(basis)))
    rows[still] = 0.0
    return rows, np.maximum(theta.b - theta.A @ centre, 0.0)


def least_rows(directions: int) -> int:
    """The fewest rows that `measure` needs."""
    return 2 * HALVES * directions * LEAST_GRAIN + 2 * budget.LEAST_ROWS


def measure(
    run: Run, belief: Belief, firm: Mask, radius: float, rows: float, key: Key
) -> Curvature | None:
    """Probe around the belief's point, at `radius` or more. None if the face is out of reach."""
    if run.program.theta.size - np.count_nonzero(firm) > LARGEST_FACE:
        return None
    face = _Face(run, belief.point, firm, belief.metric)
    size, sampled, count = run.program.theta.size, run.program.sampled, face.curved
    image = np.zeros_like(face.basis)
    if count == 0:
        return Curvature(firm, face.basis, face.dual, image, radius, np.inf, True)
    if least_rows(count) > budget.allowed(run):
        return None
    rng, end = np.random.default_rng(key), run.evaluator.rows + min(rows, budget.allowed(run))
    radius = _radius(run, belief, face, radius, (rows - least_rows(count)) / 3, key)
    each = (end - run.evaluator.rows) / (2 * HALVES * count)
    each = max(budget.power_of_two(min(each, run.evaluator.chunk)), LEAST_GRAIN)
    if 2 * HALVES * count * each > budget.allowed(run):
        return None

    basis = face.basis[:sampled, :count]
    steps, changes = np.zeros((2, HALVES, count, count))
    exact, shape, parts = np.zeros((HALVES, count, size)), np.zeros((sampled, count)), []
    for half in range(HALVES):
        directions = np.linalg.qr(rng.standard_normal((count, count)))[0]
        pending = []
        for index, direction in enumerate(directions):
            batch = Batch(run, belief, each, (*key, half + 1, index))
            low, high = face.ends(radius * direction)
            change = batch.change(batch.read(low), batch.read(high))
            steps[half, index] = step = change.point @ face.dual[:, :count]
            changes[half, index] = change.mean @ basis
            exact[half, index] = run.program.exact.gradient(high) - run.program.exact.gradient(low)
            secant, part = secants(batch, change, basis, np.sqrt(step @ step / count))
            pending.append(secant)
            parts.append(part)
            if index == count - 1 or sum(map(len, pending)) >= count:
                stacked, pending = np.vstack(pending), []
                shape += stacked.T @ (stacked @ basis)

    flat_steps = steps.reshape(-1, count)
    image[:, :count] = np.linalg.lstsq(flat_steps, exact.reshape(-1, size), rcond=NIL)[0].T
    rises = np.sum(steps * changes, axis=2)
    image[:sampled, :count] += _corrected(shape, basis, steps, changes)
    total = rises + np.sum(steps * (exact @ face.basis[:, :count]), axis=2)
    convex = total.sum() >= -np.abs(total).sum() / 2
    crossings = _crossings(parts, each)
    return Curvature(firm, face.basis, face.dual, image, radius, crossings, bool(convex))


def _crossings(parts: list[Array], each: int) -> float:
    """How many draws the probes changed, in effect. A change shared by all has no noise."""
    joined = np.concatenate(parts)
    if all(len(part) <= 1 for part in parts) and np.count_nonzero(joined) in (0, len(parts)):
        return np.inf if each > 1 else 0.0
    return weighting.effective(joined)


def _corrected(shape: Array, basis: Array, steps: Array, changes: Array) -> Array:
    """H @ basis, from the summed secants' image `shape` and the mean changes over the steps."""
    values, vectors = np.linalg.eigh(basis.T @ shape)
    kept = values > NIL * max(values[-1], 0.0)
    root, whiten = (vectors[:, kept] * np.sqrt(values[kept]) ** power for power in (1, -1))
    steps, changes = steps @ root, changes @ whiten  # where the secants are the identity
    scale = np.sum(steps * changes) / max(np.sum(steps**2), metrics.SMALLEST)
    if not scale > 0:
        return np.zeros_like(shape)
    first, second = (
        np.linalg.lstsq(step, change / scale - step, rcond=np.sqrt(NIL))[0]
        for step, change in zip(steps, changes, strict=True)
    )
    first, second = (first + first.T) / 2, (second + second.T) / 2
    mean = (first + second) / 2
    agreement = np.clip(np.sum(first * second) / max(np.sum(mean**2), metrics.SMALLEST), 0, 1)
    values, vectors = np.linalg.eigh(np.eye(len(mean)) + agreement * mean)
    correction = (vectors * np.maximum(values, LEAST_SHAPE)) @ vectors.T
    return scale * (shape @ whiten) @ correction @ root.T


def _radius(run: Run, belief: Belief, face: _Face, radius: float, rows: float, key: Key) -> float:
    """Widen the probes until they change enough draws, if that can be done."""
    each = budget.kept_rows(run, min(rows / (2 * PILOTS), 2 * budget.usual_rows(run)))
    rng, basis = np.random.default_rng((*key, 0)), face.basis[: run.program.sampled]
    best, best_share, end = radius, 0.0, run.evaluator.rows + rows
    for pilot in range(PILOTS):
        if run.evaluator.rows + 2 * each > min(end, run.samples - least_rows(face.curved)):
            break
        direction = rng.standard_normal(face.curved)
        batch = Batch(run, belief, each, (*key, 0, pilot))
        low, high = map(batch.read, face.ends(radius * direction / np.linalg.norm(direction)))
        share = _changed_share(batch, low, high, basis)
        if share > 1.5 * best_share:
            best, best_share = radius, share
        if share >= CROSSING / 2:
            return radius * max(CROSSING / share, 1)
        radius *= min(CROSSING / share, WIDENING) if share else WIDENING
    return best


def _changed_share(batch: Batch, low: Reading, high: Reading, basis: Array) -> float:
    change = batch.change(low, high)
    changed = weighting.effective(batch.weighted(change.sizes(basis)))
    carriers = max(weighting.effective(batch.weighted(end.sizes(basis))) for end in (low, high))
    if not changed and (change.mean.any() or not carriers):
        return float(change.mean.any() or batch.run.program.exact.curved)
    return changed / max(carriers, changed, 1.0)


def steering(run: Run, metric: Metric, curvature: Curvature) -> Metric:
    """The metric with the measured Hessian in place of its own on the face."""
    values, vectors = np.linalg.eigh(curvature.hessian)
    dual, image = curvature.dual @ vectors, curvature.image @ vectors
    stiff = values > 1 / SOFTENING
    factor = dual / np.sqrt(SOFTENING)
    factor[:, stiff] = image[:, stiff] / np.sqrt(values[stiff])
    # Few draws spread the eigenvalues out, and a metric that is too soft makes steps unstable.
    trust = 1 / (1 + 2 * values.size / max(curvature.crossings, 1.0))
    factor *= np.clip(values, 1 / SOFTENING, 1.0) ** ((trust - 1) / 2)
    old = metric.full_diagonal()
    fitted = metrics.fit(
        lambda x: metric @ x - dual @ (dual.T @ x) + factor @ (factor.T @ x),
        np.maximum(old - np.sum(dual**2, axis=1), metrics.RIDGE * old) + np.sum(factor**2, axis=1),
    )
    return metrics.with_followers(fitted, run.program)
