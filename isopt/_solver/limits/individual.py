"""Individual chance constraints, as the start for a joint one (Prékopa, 1995).

Far from its optimum a joint event is the largest of its rows, and a step on it mends one row at a
time. With a limit for each row, one step mends them all, and leaves them evenly matched.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from isopt._evaluation.program import Limits, Term
from isopt._evaluation.run import Run
from isopt._solver.limits.windows import ELITE
from isopt._types import Array


def limits(run: Run) -> Run | None:
    """The run with a loose limit on each row, for that on each joint event; None if it has none.

    The joint limits keep their places, but hold nothing.
    """
    program, old, apart = run.program, run.program.limits, run.program.mapped(_apart)
    if old is None or apart is program:
        return None
    parted = [new is not term for new, term in zip(apart.terms, program.terms, strict=True)]
    rows, joint = apart.by_entry(parted), program.by_entry(parted)
    entries, count = sparse.eye_array(rows.size, format="csr"), int(rows.sum())
    kept = sparse.eye_array(joint.size, format="csr")[~joint].T @ entries[~rows]
    new = Limits(
        (*old.names, *[""] * count),
        sparse.vstack([old.weights @ kept, entries[rows]], format="csr"),
        np.append(old.constant, np.full(count, -ELITE)),
        sparse.vstack([old.linear, sparse.csr_array((count, program.theta.size))], format="csr"),
        old.smooth_value and partial(_padded, old.smooth_value, count),
        old.smooth_jacobian and partial(_padded, old.smooth_jacobian, count),
    )
    return replace(run, program=replace(apart, limits=new, weights=program.weights @ kept))


def _apart(term: Term) -> Term:
    """The rows of an event that fails if any does, and that has a limit of its own."""
    tail, rows = term.tail, term.event
    if not (tail and rows and rows.pattern) or tail.closed or np.isnan(tail.probability):
        return term
    return replace(rows, tail=replace(tail, probability=ELITE))


def _padded(function: Callable[[Array], Array], count: int, point: Array) -> Array:
    found = function(point)
    return np.concatenate([found, np.zeros((count, *found.shape[1:]))])
