"""From a descent's last reading and vertex to the parts of an answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation.program import Program
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Errors, Rows
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import limit_rows, limits_of, thresholds
from isopt._solver.polyhedral.trust_region import MET, Descent
from isopt._types import Array, Index, Mask

CLEAR = 3.0  # standard errors, beyond which a slack or a multiplier is not noise


def place_thresholds(descent: Descent) -> Index:
    """Put each threshold that nothing prices on its quantile, and return their columns."""
    program, pieces = descent.run.program, descent.pieces
    entries, columns = thresholds(program)
    prices = descent.vertex.multipliers[limit_rows(program)] @ limits_of(program).weights
    idle = (program.weights + prices)[entries] <= 0
    point = descent.centre.point.copy()
    for entry, column in zip(entries[idle], columns[idle], strict=True):
        own = pieces.units == pieces.to_terms[[entry]].indices[0]
        excess = descent.centre.heights[own]
        order = np.argsort(-excess)
        place = pieces.weights[own][order].cumsum().searchsorted(1 + MET)
        point[column] += excess[order[min(place, order.size - 1)]]
    if idle.any() and descent.can_read and (found := descent.visit(point)):
        descent.move(found)
    return columns[idle]


def multipliers(descent: Descent) -> Array:
    """Those of the objective: none is known while a limit is unmet."""
    found = descent.vertex.multipliers
    return np.full(found.size, np.nan) if descent.unmet.any() else found


def unmet(descent: Descent) -> Mask | None:
    """The limits at fault, if they cannot all be met."""
    if not descent.unmet.any():
        return None
    prices = descent.vertex.multipliers[limit_rows(descent.run.program)]
    return descent.unmet | (prices > np.sqrt(MET) * descent.penalties)


def term_slopes(descent: Descent) -> Array:
    """(entries, columns), at the centre."""
    pieces, centre = descent.pieces, descent.centre
    return (pieces.to_terms @ pieces.summed(centre.slopes, pieces.sloping(centre))).toarray()


def tight(descent: Descent) -> Mask:
    """Of theta's rows, then of the limits."""
    near = descent.totals[1:] >= -MET * descent.master.sizes[1:]
    return np.append(descent.run.program.theta.tight(descent.centre.point), near)


def row_states(program: Program, point: Array, active: Mask, prices: Array, errors: Errors) -> Rows:
    """A row is undecided if neither its multiplier nor its slack is clear of the errors."""
    theta, count = program.theta, program.limit_count
    equal, priced = np.pad(theta.equal, (0, count)), np.nan_to_num(prices)
    pushed = priced > CLEAR * weighting.norms(errors.multipliers.T)
    doubt = CLEAR * weighting.norms(theta.matrix @ errors.point.T)
    if errors.others is not None:
        moves = theta.matrix @ errors.others[:, : point.size].T
        doubt = np.maximum(doubt, (1 + MET) * moves.max(axis=1, initial=0.0))
    near = np.pad(theta.b - theta.matrix @ point <= doubt, (0, count))
    active = active | (priced > 0)
    return Rows(active, ~equal & ~pushed & (active | near), prices)


def price_errors(descent: Descent) -> Array:
    """A gap leaves the slopes in doubt by about its square root, in the units of the box."""
    master = descent.master
    sizes = np.append(master.row_sizes, master.sizes[1:])
    doubt = np.sqrt(descent.gap * master.sizes[0])
    priced = descent.vertex.multipliers != 0
    return np.divide(doubt, sizes, out=np.zeros(sizes.size), where=priced & (sizes > 0))


def moved(run: Run, incumbent: Incumbent, answer: Answer) -> Incumbent:
    """The incumbent at an answer."""
    there, active = incumbent.at(run, answer.point), answer.theta_rows.active
    return replace(there, active=np.append(active, there.active[active.size :]))
