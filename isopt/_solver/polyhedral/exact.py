"""The finish on a law that is small enough to list: its answer has no sampling error."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from isopt._errors import DomainError
from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Errors
from isopt._solver.finish import Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.polyhedral import answers, scenarios
from isopt._solver.polyhedral.bundle import Inexact
from isopt._solver.polyhedral.optimal_set import optimal_set
from isopt._solver.polyhedral.passes import Passes, is_smooth
from isopt._solver.polyhedral.pieces import Pieces
from isopt._solver.polyhedral.scenarios import Scenarios
from isopt._solver.polyhedral.trust_region import MOST_WORK, Descent

EFFORT = 0.6  # of the rows that are left: after a failure, sampling still has enough
UTMOST = 0.9  # of them, for a table so long that it takes this to buy enough passes
LEAST_PASSES = 7  # that the effort must buy: few descents take less
SMOOTH_PASSES = 16  # and those of a smooth loss, beside one for each free direction
CURVED_WORK = 2e9  # of the master, where cuts must follow curves: sampling is then no slower
MOST_NUMBERS = 2**24  # in the slopes of one pass: 130 MB
MOST_LISTED = 2**17  # rows of a product of laws; beyond this, a sample is as good and quicker


@dataclass(frozen=True, eq=False)
class Exact:
    """See `finish.Finish`. It is lost if it cannot prove an optimum."""

    found: Answer | None = None

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        if self.found is not None:
            return Step(incumbent, self, "done")
        listed = whole_law(run)
        try:
            found = listed and _solved(Pieces(run, listed, key), incumbent)
        except Inexact:
            found = None
        if not found:
            return Step(incumbent, self, "lost")
        return Step(answers.moved(run, incumbent, found), replace(self, found=found), "done")

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        return self.found


def whole_law(run: Run) -> list[Scenarios] | None:
    """Each stream's, if the budget and the memory allow several passes."""
    program = run.program
    if any(term.noisy for term in program.terms):
        return None
    most = min(UTMOST * budget.left(run) / LEAST_PASSES, MOST_NUMBERS / budget.width(run))
    return scenarios.enumerated(program, most, MOST_LISTED)


def _solved(pieces: Pieces, incumbent: Incumbent) -> Answer | None:
    run, point, most_work = pieces.run, incumbent.point, MOST_WORK
    left = budget.left(run)
    rows = min(max(EFFORT * left, 2 * LEAST_PASSES * pieces.rows), UTMOST * left)
    end = run.evaluator.rows + rows
    if is_smooth(pieces, point, incumbent.metric):
        free = point.size - int(incumbent.active.sum())
        if (SMOOTH_PASSES + max(free, 0)) * pieces.rows > rows:
            return None
        if run.program.limits is None:
            with suppress(Inexact, DomainError, np.linalg.LinAlgError):
                return Passes(pieces, rows).solve(point, incumbent.metric)
        most_work = CURVED_WORK
    if (rows := end - run.evaluator.rows) < pieces.rows or not budget.affords(run, pieces.rows):
        return None
    descent = Descent(pieces, point, rows)
    descent.most_work = most_work
    if not descent.descend():
        return None
    descent.polish()
    return proven(descent)


def proven(descent: Descent) -> Answer:
    """The answer of a descent on the whole law."""
    pieces, program = descent.pieces, descent.run.program
    pinned = answers.place_thresholds(descent)
    point, terms = descent.centre.point, pieces.terms(descent.centre.values)
    active, prices = answers.tight(descent), answers.multipliers(descent)
    unmet, slopes = answers.unmet(descent), answers.term_slopes(descent)
    ends, spread, flat = optimal_set(descent, pinned, np.random.default_rng(pieces.key))
    changes = [pieces.terms(descent.model(point + move)) - terms for move in ends]
    count = len(spread) + 1
    errors = Errors(
        np.inf,
        np.vstack([spread, np.zeros(point.size)]),
        np.vstack([np.zeros((count - 1, prices.size)), answers.price_errors(descent)]),
        np.vstack([spread @ slopes.T, np.zeros(terms.size)]),
        np.zeros(count),
        flat,
        np.zeros((count, program.limit_count)) if program.limits else None,
        np.hstack([ends, np.nan_to_num(changes)]),
    )
    return Answer(
        point=point,
        theta_rows=answers.row_states(program, point, active, prices, errors),
        terms=terms,
        errors=errors,
        gap=descent.gap if unmet is None else np.inf,
        unmet=unmet,
    )
