"""From multipliers on dependent rows to multipliers on independent ones.

This is the dual push of Megiddo's crossover (1991), on a simplex tableau.
"""

from __future__ import annotations

import numpy as np

from isopt._projection.elimination import CANCELLED
from isopt._projection.face import Face
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Index, Mask


def crossover(polyhedron: Polyhedron, face: Face, rows: Index, slack: Array, y: Array) -> Mask:
    """Choose independent rows among a face's and some more that depend on them.

    Each step keeps A'y and the signs of y, and does not lower the dual objective.

    Args:
        slack: Of `rows`, on the face.
        y: Multipliers for all rows. They are changed in place, to vanish on the rows left out.
    """
    weights = dependence(polyhedron, face, rows)
    involved = np.flatnonzero(weights.any(axis=0))
    working = face.working.copy()
    working[involved] = False
    # The last place is for the row whose turn it is.
    basis = np.append(involved, 0)
    tableau, slack = np.column_stack([weights[:, involved], np.ones(rows.size)]), slack.copy()
    for turn, row in enumerate(rows):
        basis[-1] = row
        droppable = ~polyhedron.equal[basis]
        direction = tableau[turn] if slack[turn] < 0 else -tableau[turn]
        if not (falling := (direction < 0) & droppable).any():
            direction = -direction
            if not (falling := (direction < 0) & droppable).any():
                continue
        y[basis], weakest = advance(y[basis], direction, falling)
        if weakest < involved.size:
            later = turn + 1 + tableau[turn + 1 :, weakest].nonzero()[0]
            times = tableau[later, weakest] / tableau[turn, weakest]
            before = tableau[later, :-1]
            after = before - times[:, None] * tableau[turn, :-1]
            tableau[later, :-1] = after * (np.abs(after) > CANCELLED * np.abs(before))
            tableau[later, weakest], basis[weakest] = -times, row
            slack[later] -= times * slack[turn]
    working[basis[:-1]] = True
    return working


def dependence(polyhedron: Polyhedron, face: Face, rows: Index) -> Array:
    """For each of some rows that depend on a face's, the weights of the face's that cancel it."""
    weights = face.balance(polyhedron.rows(rows).T).T
    shares = np.abs(weights) * polyhedron.lengths(polyhedron.units)
    weights[shares <= CANCELLED * shares.max(axis=1, keepdims=True)] = 0.0
    return weights


def advance(y: Array, direction: Array, falling: Mask) -> tuple[Array, int]:
    """Move the multipliers until the first of the falling ones vanishes, and name its place."""
    rows = falling.nonzero()[0]
    steps = y[rows] / -direction[rows]
    first = steps.argmin()
    return np.maximum(y + steps[first] * direction, 0.0), int(rows[first])
