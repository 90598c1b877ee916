"""All the points that a descent's cuts cannot tell from its best one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isopt._solver.polyhedral.trust_region import Descent
from isopt._types import Array, Index

PROBES = 2  # random directions, each followed both ways: a tie shows along almost any
POINT = 1e-3  # of a column's length: a set that is no wider is taken as round-off about a point
SPARE = 10.0  # times the probes' reach, which is then an interval's half-width
ASKEW = 1e-6  # of a ray's largest entry: a smaller one is round-off
WIDENINGS, WIDER = 3, 64.0  # of the box, after which the set is taken to have no end
REFINEMENTS = 30  # of the master for one end, at most; any end that it gives is an outer bound
SMALL_WORK = 5e8  # of the master, about a second: the ends get this, and as much as the descent


class OptimalSet(NamedTuple):
    ends: Array  # (points, columns): moves to its extreme points
    spread: Array  # (replicates, columns): what those leave out, as errors
    flat: Array  # (directions, columns) along which it has no end


def optimal_set(descent: Descent, pinned: Index, rng: np.random.Generator) -> OptimalSet:
    """With the `pinned` columns held still. This is the last use of the descent's master."""
    centre, size = descent.centre, descent.centre.point.size
    level = descent.merit(centre.point, centre.values) + descent.resolution / 100
    box, lengths = descent.box, np.maximum(descent.lengths, descent.radius)
    box[pinned], flat = 0.0, []
    began, work = descent.work, 2 * descent.work + SMALL_WORK
    descent.master.level(level)

    def end(direction: Array) -> Array:
        found = [_end(descent, direction, level, box, work)]
        while found[-1][1] and len(found) <= WIDENINGS:
            found.append(_end(descent, direction, level, box * WIDER ** len(found), work))
        if not found[-1][1]:
            return found[-1][0]
        ray = found[-1][0] - found[-2][0]
        flat.append(np.where(np.abs(ray) > ASKEW * np.max(np.abs(ray) / lengths) * lengths, ray, 0))
        return np.zeros(size)

    declared = np.arange(size) < descent.run.program.declared
    directions = rng.standard_normal((PROBES, size)) * declared / lengths
    probes = np.array([end(sign * own) for own in directions for sign in (1, -1)])
    reach = np.abs(probes).max(axis=0)
    tied = np.flatnonzero(declared & (reach > POINT * lengths))
    if tied.size * (descent.work - began) / PROBES > work:
        tied = tied[:0]
    axes = np.eye(size)[tied]
    ends = np.vstack([probes, *(end(sign * axis) for axis in axes for sign in (1, -1))])
    reach[tied] = 0.0
    spread = np.diag(SPARE / 2 * reach)[reach > 0]
    if tied.size and np.linalg.matrix_rank(ends / lengths, POINT) > 1:
        # A combination of columns may be extreme at a vertex where no single one is.
        spread = np.vstack([spread, ends / np.sqrt(len(ends))])
    return OptimalSet(ends, spread, np.reshape(flat, (-1, size)))


def _end(
    descent: Descent, direction: Array, level: float, box: Array, most_work: float
) -> tuple[Array, bool]:
    """The longest move in a direction, and whether the box cut it short."""
    centre, most = descent.centre.point, level + descent.resolution
    for _ in range(REFINEMENTS):
        vertex = descent.master.farthest(direction, centre, box)
        move = vertex.point - centre
        if np.all(np.abs(move) <= POINT * descent.lengths) or descent.work > most_work:
            break
        if descent.refined(vertex.point, most):
            continue
        if not descent.can_read or not descent.visit(descent.feasible(vertex.point)):
            break
        if not descent.refined(vertex.point, most):
            break
    return move, bool(np.any(vertex.pressed & (box > 0)))
