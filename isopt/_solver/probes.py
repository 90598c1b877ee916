"""Pairs of feasible points around an answer, on one face, at which to compare gradients."""

from __future__ import annotations

import numpy as np

from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._solver import budget, metrics, weighting
from isopt._solver.belief import Batch, Belief, Key, Reading
from isopt._solver.method import Run
from isopt._solver.secants import rise
from isopt._types import Array, Mask

NIL = 1e-9  # of the largest value of its kind: a smaller one is round-off
CROSSING = 0.4  # the share of the draws that matter whose gradient a probe should change
PILOTS, WIDENING = 6, 8.0  # probes that find that radius, and the most that each widens it by
PILOT_CARRIERS = 64  # effective draws in a pilot, which tell its share to about a quarter
LEAST_CARRIERS = 8  # with fewer a pilot says nothing


class Chart:
    """Coordinates on a face, orthonormal in a metric. The leading `curved` move curved columns."""

    def __init__(self, run: Run, centre: Array, firm: Mask, metric: Metric) -> None:
        self.polyhedron, self.centre = run.program.theta, centre
        basis = self.polyhedron.null_space(firm, metric.scale)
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


def widening(run: Run, belief: Belief, chart: Chart, axes: Array, rows: float, key: Key) -> float:
    """By how much to widen probes along `axes` for them to change enough draws, if that can be.

    The pilots may take `rows`.
    """
    end, rate = run.evaluator.rows + rows, belief.rate
    each = budget.kept_rows(run, min(2 * PILOT_CARRIERS / rate, rows / 4))
    if each * rate < LEAST_CARRIERS:
        return 2.0  # the share that `axes` aim for at a plain kink is half the target
    rng, basis = np.random.default_rng(key), chart.basis[: run.program.sampled]
    factor, best, best_share = 1.0, 1.0, 0.0
    for pilot in range(PILOTS):
        if run.evaluator.rows + 2 * each > end:
            return best if best_share else factor
        direction = rng.standard_normal(chart.curved)
        batch = Batch(run, belief, each, (*key, pilot))
        direction *= factor / np.linalg.norm(direction)
        low, high = map(batch.read, chart.ends(axes @ direction))
        share = _changed_share(batch, low, high, basis)
        if share >= CROSSING / 3:
            return factor * max(CROSSING / share, 1)
        if share > 1.5 * best_share:  # else the draws that can change at all already have
            best, best_share = factor, share
        factor *= min(CROSSING / share, WIDENING) if share else WIDENING
    return best


def _changed_share(batch: Batch, low: Reading, high: Reading, basis: Array) -> float:
    total, squares = rise(batch, batch.change(low, high))
    carriers = max(weighting.effective(batch.weighted(end.sizes(basis))) for end in (low, high))
    if squares == 0:
        return float(total > 0 or (not carriers and batch.run.program.exact.curved))
    return min(total**2 / squares / max(carriers, 1.0), 1.0)
