"""Pairs of feasible points around an answer, on one face, at which to compare gradients."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.search.quasi_newton import is_separable
from isopt._types import Array, Mask

NIL = 1e-9  # of the largest value of its kind: a smaller one is round-off
CROSSING = 0.4  # the share of the draws that matter whose gradient a probe should change
PLAIN = 2.0  # the factor that does so at a plain kink
PILOTS, WIDENING = 6, 8.0  # probes that find that radius, and the most that each widens it by
PILOT_EFFECTIVE = 128  # effective draws in a pilot, which tell its share to about a fifth
SATURATED = 0.65  # a share that calls for a smaller radius
LUCK = 2.0  # a share by weight that is this many times the share by count is a few heavy draws
THINNEST = 1e-4  # of the longest axis: a shorter one would drown in that one's round-off
LEAST_EFFECTIVE = 8  # with fewer a pilot says nothing


class FaceBasis:
    """Coordinates on a face, orthonormal in a metric. The leading `curved` move curved columns.

    With a `span`, they cover only the moves that those columns make along the face.
    """

    def __init__(
        self, run: Run, centre: Array, firm: Mask, metric: Metric, span: Array | None = None
    ) -> None:
        self._run, self._firm, self.centre = run, firm, centre
        basis = run.program.theta.null_space(firm, metric.scale) if span is None else span
        values, vectors = np.linalg.eigh(basis.T @ (metric @ basis))
        basis = basis @ vectors / np.sqrt(np.maximum(values, metric_fit.RIDGE**2))
        basis = basis if span is None else basis[:, values > NIL * values[-1]]
        self.curved = basis.shape[1]
        if not run.program.curved.all():
            part = basis * run.program.curved[:, None]
            values, vectors = np.linalg.eigh(part.T @ (metric @ part))
            basis, self.curved = basis @ vectors[:, ::-1], int(np.sum(values > NIL))
        self.basis, self.dual = basis, metric @ basis

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        rows, slack = rows_about(self._run, self.centre, self._firm, self.basis)
        slack = np.maximum(slack, 0.0)
        slack[self._run.stated.program.theta.b.size :] = np.inf  # a probe may cross a limit
        loose = rows.any(axis=1)
        return rows[loose], slack[loose]

    def ends(self, direction: Array) -> tuple[Array, Array]:
        """The feasible points nearest to centre - direction and centre + direction."""
        target = np.zeros(self.basis.shape[1])
        target[: self.curved] = direction
        low, high = (nearest(end, *self._sides)[0] for end in (-target, target))
        clip = self._run.stated.program.theta.clip
        return clip(self.centre + self.basis @ low), clip(self.centre + self.basis @ high)


def rows_about(run: Run, centre: Array, firm: Mask, basis: Array) -> tuple[Array, Array]:
    """The polyhedron around `centre` in the basis' coordinates; a row that cannot move is zero."""
    theta = run.program.theta
    rows = theta.A @ basis
    still = firm | (weighting.norms(rows) <= NIL * (abs(theta.A) @ weighting.norms(basis)))
    rows[still] = 0.0
    slack, stated = theta.b - theta.A @ centre, run.stated.program.theta.b.size
    slack[:stated] = np.maximum(slack[:stated], 0.0)
    return rows, np.where(still, np.maximum(slack, 0.0), slack)


def ellipsoid(usual: Array, least: Array, factor: float) -> Array:
    """Orthogonal axes that span `factor` times the columns of `usual`, and those of `least`."""
    both = np.hstack([factor * usual, max(factor, 1.0) * least])
    directions, lengths, _ = np.linalg.svd(both, full_matrices=False)
    return directions * np.maximum(lengths, lengths[0] * THINNEST)


def calibrate(
    run: Run,
    incumbent: Incumbent,
    face: FaceBasis,
    usual: Array,
    least: Array,
    rows: float,
    key: Key,
) -> float:
    """The factor for an `ellipsoid` that changes the right share of the draws, if any does.

    The pilots that find it may take `rows`.
    """
    end = run.evaluator.rows + rows
    each = budget.kept_rows(run, min(2 * PILOT_EFFECTIVE / incumbent.rate, rows / 4))
    if each * incumbent.rate < LEAST_EFFECTIVE:
        return PLAIN
    rng, basis = np.random.default_rng(key), face.basis[: run.program.sampled, : face.curved]
    factor = 1.0
    shares: dict[float, float] = {}
    for pilot in range(PILOTS):
        if run.evaluator.rows + 2 * each > end:
            break
        axes, batch = (
            ellipsoid(usual, least, factor),
            Batch.drawn(run, incumbent, each, (*key, pilot)),
        )
        direction = rng.choice([-1, 1], face.curved) / np.sqrt(face.curved)
        low, high = map(batch.evaluate, face.ends(axes @ direction))
        share = _changed_share(batch, low, high, basis @ (axes / np.sum(axes**2, axis=0)))
        if share is None:
            return factor
        if share > SATURATED and shares:  # a leap over the target, or a smooth loss
            gradual = any(shares.values())
            return max(factor * (CROSSING / share if gradual else 1.0), 1.0)
        if CROSSING / 3 <= share <= SATURATED or factor < 1:
            return factor * min(CROSSING / max(share, NIL), WIDENING / 2)
        shares[factor] = share
        factor *= 1 / WIDENING if share > SATURATED else CROSSING / max(share, CROSSING / WIDENING)
    most = max(shares.values(), default=0.0)
    if most == 0 or most > SATURATED:
        searching = not most and len(shares) < PILOTS and not run.program.exact.curved
        return factor if searching else 1.0
    return min(factor for factor, share in shares.items() if share >= most / 2)


def _changed_share(
    batch: Batch, low: Evaluation, high: Evaluation, importance: Array
) -> float | None:
    """The share that changed, of the draws whose gradient is as large as the usual change.

    None if the curvature does not lie in single draws, so that the radius hardly matters.
    """
    change = batch.change(low, high)
    jumps = change.sizes(importance)
    changed = batch.weighted(jumps)
    if weighting.norms(np.array(change.constants) @ importance).sum() > changed.sum():
        return None
    if not changed.any():
        still = not any(rest.any() for rest in low.rests)
        return None if still and batch.run.program.exact.curved else 0.0
    if is_separable(change):  # each coordinate can then change that share of its own draws
        weights = np.concatenate(batch.weights)
        moved, *ends = (weights @ np.abs(np.vstack(e.rests)) for e in (change, low, high))
        if np.count_nonzero(moved) > 1:
            whole = np.maximum(np.mean(ends, axis=0), moved)
            return float(np.sqrt(np.mean((moved[whole > 0] / whole[whole > 0]) ** 2)))
    jump = changed @ np.concatenate(jumps) / changed.sum()
    large = [
        np.minimum(size, jump) ** 2 / jump for end in (low, high) for size in end.sizes(importance)
    ]
    whole = batch.weighted(large[: len(jumps)]) + batch.weighted(large[len(jumps) :])
    share = 2 * changed.sum() / max(whole.sum(), 2 * changed.sum())
    counted = weighting.effective(changed) / max(weighting.effective(whole), 1.0)
    return float(min(share, LUCK * counted))
