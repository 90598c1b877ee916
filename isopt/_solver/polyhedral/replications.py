"""An answer's errors and gap, from descents on independent sets of scenarios."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Errors
from isopt._sampling import weighting
from isopt._solver.limits.subproblem import limit_rows, limits_of
from isopt._solver.polyhedral import answers
from isopt._solver.polyhedral.trust_region import TIE, Descent
from isopt._types import Array, Mask

RATIO = 8  # of the candidate's scenarios to a replication's
LEVEL = 0.97  # of the gap's bound: above 95%, to pay for repeated looks
ENDS = "point", "vertex"
CLUSTERED = 30.0  # times the lower quartile of the moves: normal ones are seldom so large
TIES = 2  # times the columns: more scenarios on a kink than this is no coincidence


@dataclass(frozen=True, eq=False)
class Solved:
    """What a descent on one set of scenarios found."""

    point: Array
    vertex: Array  # where its cuts are lowest, which may be further on
    terms: Array  # at `point`
    totals: Array
    active: Mask
    multipliers: Array
    unmet: Mask | None
    first_terms: Array  # where it began
    first_totals: Array
    gap: float  # of `point`
    grain: float  # a gap that the linear programs cannot close
    fall: float  # of the objective, from where it began
    reach: float  # the longest move, as a share of the point's size
    passes: float
    kinked: bool


def solved(descent: Descent) -> Solved:
    pieces, first = descent.pieces, descent.first
    first_totals = pieces.totals(first.point, first.values)
    answers.place_thresholds(descent)
    centre, curved = descent.centre, descent.run.program.curved
    fall = first_totals[0] - descent.totals[0]
    moves = (np.abs(centre.point - first.point) / descent.lengths)[curved]
    return Solved(
        centre.point,
        centre.point + (descent.vertex.point - centre.point) * (descent.gap > descent.resolution),
        pieces.terms(centre.values),
        descent.totals,
        answers.tight(descent),
        answers.multipliers(descent),
        answers.unmet(descent),
        pieces.terms(first.values),
        first_totals,
        descent.gap,
        descent.grain,
        float(fall),
        float(moves.max(initial=0.0)),
        descent.spent / pieces.rows,
        descent.ties() > TIES * (1 + int(curved.sum()))
        or pieces.curves.kinked(centre.point, TIE * descent.lengths, descent.run.program.theta),
    )


def answer(
    run: Run, candidate: Solved, replications: tuple[Solved, ...], evaluations: Array | None
) -> Answer:
    """`evaluations` are the terms at the candidate on larger sets, one for each replication."""
    program, count = run.program, len(replications)

    def gathered(name: str) -> Array:
        return np.array([getattr(own, name) for own in replications])

    def about(name: str) -> Array:
        """The candidate's errors, from the replications' scatter about it."""
        return np.nan_to_num(gathered(name) - getattr(candidate, name)) / np.sqrt(count * RATIO)

    falls, totals = gathered("fall") + gathered("gap"), gathered("first_totals")
    falls = np.where(np.isfinite(falls), falls, np.nan)
    error = np.linalg.norm(weighting.replicates(falls[:, None]))
    gap = max(falls.mean() + special.stdtrit(count - 1, LEVEL) * error, gathered("gap").mean())
    # The candidate's own set flatters its objective, but is the one on which its limits bind.
    limited = abs(limits_of(program).weights).sum(axis=0) > 0
    firsts = gathered("first_terms")
    values = firsts if evaluations is None else np.where(limited, firsts, evaluations)
    terms = np.where(limited, candidate.terms, values.mean(axis=0))
    noise = weighting.replicates(np.nan_to_num(values)) * np.where(
        limited, np.sqrt(count / RATIO), 1
    )
    excess = np.sqrt(count / RATIO) * weighting.replicates(totals[:, 1:])
    prices = np.nan_to_num(candidate.multipliers[limit_rows(program)])
    changes = np.nan_to_num(gathered("terms") - firsts)
    errors = Errors(
        count - 1.0,
        _unless_clustered(about("point")),
        about("multipliers"),
        noise + changes / np.sqrt(count * RATIO),
        noise @ program.weights + excess @ prices,
        np.zeros((0, candidate.point.size)),
        excess if program.limits else None,
        np.vstack([np.hstack([gathered(end) - candidate.point, changes]) for end in ENDS]),
    )
    sure = all(own.unmet is not None for own in replications)
    point, prices = candidate.point, candidate.multipliers
    return Answer(
        point=point,
        theta_rows=answers.row_states(program, point, candidate.active, prices, errors),
        terms=terms,
        errors=errors,
        gap=float(gap) if np.isfinite(gap) and candidate.unmet is None else np.inf,
        unmet=candidate.unmet if sure else None,
    )


def _unless_clustered(moves: Array) -> Array:
    """Where many replications agree with the candidate, the rest lie at another kink.

    That is no scatter to either side, and their hull speaks for it.
    """
    near, usual = np.quantile(np.abs(moves), 0.25, axis=0), np.sqrt(np.mean(moves**2, axis=0))
    return moves * np.minimum(CLUSTERED * near / np.where(usual > 0, usual, 1.0), 1.0)
