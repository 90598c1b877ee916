"""Naming the constraints that cannot all hold."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isopt._autodiff.text import join
from isopt._errors import ModelError
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.projector import Infeasible, Projector
from isopt._types import Array, Index

# Clearing one suspect costs a projection. Beyond this many, the reader would not notice.
TRIALS = 20


def check_feasible(projector: Projector, named: Sequence[tuple[str, Index]]) -> None:
    """Raise a `ModelError` if the polyhedron is empty. `named` has each constraint's rows."""
    polyhedron = projector.polyhedron
    rows = _conflict(projector)
    if rows is None:
        return
    owner = np.full(len(polyhedron.b), -1)  # rows that define auxiliaries can always hold
    for number, (_, stated) in enumerate(named):
        owner[stated] = number
    suspects = np.setdiff1d(owner[rows], [-1])

    # The fewest rows need not be the fewest constraints: a conflict may borrow a row of `w >= 0`
    # where one of `w >= 0.03`, which it names anyway, would do. The last parts are attributes.
    for number in suspects[::-1][:TRIALS]:
        if number in suspects:
            kept = np.flatnonzero(np.isin(owner, [-1, *suspects]) & (owner != number))
            rest = Polyhedron(polyhedron.A[kept], polyhedron.b[kept], polyhedron.equal[kept])
            if (rows := _conflict(Projector(rest))) is not None:
                suspects = np.setdiff1d(owner[kept[rows]], [-1])

    names = join(named[number][0] for number in suspects)
    if len(suspects) == 1:
        raise ModelError(f"The problem is infeasible: {names} cannot hold. Loosen or remove it.")
    raise ModelError(
        f"The problem is infeasible: {names} cannot {'both' if len(suspects) == 2 else 'all'} "
        "hold. Loosen or remove one of them."
    )


def _conflict(projector: Projector) -> Index | None:
    """Rows that cannot all hold, or None if the polyhedron has a point."""
    polyhedron = projector.polyhedron
    zero = np.zeros(polyhedron.size)
    if _holds(polyhedron, polyhedron.clip(zero)):
        return None
    try:
        projector.minimise(zero, zero, Metric.of_diagonal(polyhedron.units**2))
    except Infeasible as error:
        return np.asarray(error.rows, dtype=np.intp)
    finally:
        projector.reset()
    return None


def _holds(polyhedron: Polyhedron, point: Array) -> bool:
    slack = polyhedron.b - polyhedron.A @ point
    return bool(np.where(polyhedron.equal, slack == 0, slack >= 0).all())
