"""How far the objective may stay level beside a kink of a discrete law.

Between atoms the slope is constant. Where the path has not shown it to rise away from the answer,
the optimum may lie anywhere up to the next kink.
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Key
from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._solver.smooth.epoch import NETS, Epoch, gradients
from isopt._solver.smooth.probes import NIL
from isopt._types import Array, Mask

PROOF = 4.0  # standard errors of a slope, at the best of a few dozen looks
CLEAR = 2.0  # times the probes' extent: a walk starts beyond every kink that they crossed
STRIDE = 2.0  # between readings: a 99.99% interval is that much wider than the stretch's 95%
READINGS = (8, 16)  # that both walks usually take, and that each may take
SHARE = 1 / 64  # of the probes' rows for a reading: it then meets kinks as fine as they did


def cost(run: Run, probe_rows: float) -> int:
    return READINGS[0] * _rows(run, probe_rows)


def measure(
    run: Run,
    incumbent: Incumbent,
    epoch: Epoch,
    firm: Mask,
    extent: Array,
    probe_rows: float,
    key: Key,
) -> Array:
    """Each column's longer stretch: zero if the path bounds it, infinite if it showed no end."""
    movable = run.program.curved & (extent > 0) & (firm @ abs(run.program.theta.A) == 0)
    batch = Batch(run, incumbent, _rows(run, probe_rows), key)
    walks = (
        _walk(batch, incumbent, side * CLEAR * extent, movable & ~_rises(run, epoch, side))
        for side in (-1, 1)
    )
    return np.maximum(*walks)


def hidden_slopes(run: Run, epoch: Epoch) -> Array:
    """The steepest in each column that the path could have overlooked."""
    found = np.array([gradients(run, record) for record in epoch.records])
    return np.asarray(PROOF * _step_errors(found) / np.sqrt(len(found)))


def _rows(run: Run, probe_rows: float) -> int:
    return max(budget.kept_rows(run, SHARE * probe_rows), budget.usual_rows(run))


def _step_errors(found: Array) -> Array:
    return np.asarray(np.sqrt(found.var(axis=1, ddof=1).mean(axis=0) / NETS))


def _rises(run: Run, epoch: Epoch, side: int) -> Mask:
    """Whether the steps furthest to this side of each column clearly slope up toward it."""
    found = side * np.array([gradients(run, record) for record in epoch.records])
    order = np.argsort([-side * record.point for record in epoch.records], axis=0)
    sums = np.cumsum(np.take_along_axis(found.mean(axis=1), order, axis=0), axis=0)
    errors = np.sqrt(np.arange(1, len(sums) + 1))[:, None] * _step_errors(found)
    return np.asarray(np.any(sums > PROOF * errors, axis=0))


def _walk(batch: Batch, incumbent: Incumbent, offsets: Array, level: Mask) -> Array:
    """Go out along the `level` columns, each until a draw's gradient changes or a row stops it."""
    run, offsets, first = batch.run, offsets * level, None
    lengths, sampled = np.zeros(offsets.size), run.program.sampled
    for _ in range(READINGS[1]):
        if not level.any() or not budget.affords(run, batch.rows):
            break
        target = incumbent.point + offsets
        point = run.theta.minimise(0 * target, target, incumbent.metric).point
        reading = batch.read(point)
        first = first or reading
        bent = run.program.exact.gradient(point) != run.program.exact.gradient(first.point)
        bent[:sampled] |= np.vstack(batch.change(first, reading).raw).any(axis=0)
        level = level & ~bent
        lengths[level] = np.abs(point - incumbent.point)[level]
        level = level & (np.abs(point - target) <= np.sqrt(NIL) * np.abs(offsets))
        offsets = np.where(level, STRIDE * offsets, point - incumbent.point)
    return np.where(level, np.inf, lengths)
