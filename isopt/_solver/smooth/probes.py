"""Pairs of feasible points around an answer, on one face, at which to compare gradients."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._types import Array, Mask

NIL = 1e-9  # of the largest value of its kind: a smaller one is round-off
CROSSING = 0.4  # of the gradients' mean size, by which a probe should change them
PILOTS, WIDENING = 3, 4.0  # probes that find that radius, and the most that each widens it by
NARROWING = 0.5  # or narrows it by: the probes then still hold the path
PILOT_EFFECTIVE = (8, 128)  # draws in a pilot: the least that tell its share, and enough
THINNEST = 1e-4  # of the longest axis: a shorter one would drown in that one's round-off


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


def ellipsoid(*spans: Array) -> Array:
    """Orthogonal axes that span all these columns."""
    directions, lengths, _ = np.linalg.svd(np.hstack(spans), full_matrices=False)
    return directions * np.maximum(lengths, lengths[0] * THINNEST)


def widening(
    run: Run, incumbent: Incumbent, face: FaceBasis, axes: Array, rows: float, key: Key
) -> float:
    """The factor by which probes along these axes cross the right share of the draws' kinks.

    The pilots that find it take at most `rows`. It is 1 if they find no kink at all.
    """
    each = budget.kept_rows(run, min(PILOT_EFFECTIVE[1] / incumbent.rate, rows / (2 * PILOTS)))
    rng, basis = np.random.default_rng(key), face.basis[: run.program.sampled, : face.curved]
    factor, share = 1.0, 0.0
    for pilot in range(PILOTS if each * incumbent.rate >= PILOT_EFFECTIVE[0] else 0):
        batch = Batch.drawn(run, incumbent, each, (*key, pilot))
        signs = rng.choice([-1, 1], face.curved) / np.sqrt(face.curved)
        low, high = map(batch.evaluate, face.ends(factor * axes @ signs))
        change = batch.change(low, high)
        if np.any(change.constants):  # the curvature does not lie in single draws
            return factor
        moved, *ends = (batch.weighted(own.sizes(basis)) for own in (change, low, high))
        share = 2 * moved.sum() / (np.sum(ends) or np.inf)
        factor *= max(CROSSING / max(share, CROSSING / WIDENING), NARROWING)
        if share > CROSSING / 3:
            break
    return factor if share else 1.0
