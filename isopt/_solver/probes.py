"""Pairs of feasible points around an answer, on one face, at which to compare gradients."""

from __future__ import annotations

import numpy as np

from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._solver import budget, metrics, weighting
from isopt._solver.belief import Batch, Belief, Key, Reading
from isopt._solver.method import Run
from isopt._types import Array, Mask

NIL = 1e-9  # of the largest value of its kind: a smaller one is round-off
CROSSING = 0.4  # the share of the draws that matter whose gradient a probe should change
PILOTS, WIDENING = 6, 8.0  # probes that find that radius, and the most that each widens it by
PILOT_CARRIERS = 64  # effective draws in a pilot, which tell its share to about a quarter
SMOOTH = 0.5  # a change that shows in this share of the draws that matter needs no more radius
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
    end = run.evaluator.rows + rows
    each = budget.kept_rows(run, min(2 * PILOT_CARRIERS / belief.rate, rows / 4))
    if each * belief.rate < LEAST_CARRIERS:
        return 2.0  # the share that `axes` aim for at a plain kink is half the target
    rng = np.random.default_rng(key)
    gauge = chart.basis[: run.program.sampled, : chart.curved] @ (axes / np.sum(axes**2, axis=0))
    factor, best, best_share = 1.0, 1.0, 0.0
    for pilot in range(PILOTS):
        if run.evaluator.rows + 2 * each > end:
            return best if best_share else factor
        batch = Batch(run, belief, each, (*key, pilot))
        direction = rng.choice([-factor, factor], chart.curved) / np.sqrt(chart.curved)
        low, high = map(batch.read, chart.ends(axes @ direction))
        share = _changed_share(batch, low, high, gauge)
        if share >= CROSSING / 3:
            return factor * max(CROSSING / share, 1)
        if share > 1.5 * best_share:  # else the draws that can change at all already have
            best, best_share = factor, share
        factor *= min(CROSSING / share, WIDENING) if share else WIDENING
    return best


def _changed_share(batch: Batch, low: Reading, high: Reading, gauge: Array) -> float:
    """The size of the change over that of the gradients; 1 if it is as smooth as they are."""
    change = batch.change(low, high)
    changed = batch.weighted(change.sizes(gauge))
    whole = batch.weighted(low.sizes(gauge)) + batch.weighted(high.sizes(gauge))
    shared = weighting.norms(np.array(change.constants) @ gauge).sum()
    if shared > changed.sum() or weighting.effective(changed) > SMOOTH * weighting.effective(whole):
        return 1.0
    if not whole.any():
        return float(batch.run.program.exact.curved)
    return min(2 * changed.sum() / whole.sum(), 1.0)
