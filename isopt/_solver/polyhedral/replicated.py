"""The polyhedral finish on a law that must be sampled.

Each round minimises the average over one large set of scenarios. Smaller, independent sets then
each measure how far that candidate is from their own minimum, which on average is at least its
true gap (Mak, Morton and Wood, 1999). Their minimisers give the intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import limits
from isopt._inference.outcome import Answer, Errors
from isopt._sampling import weighting
from isopt._solver.finish import Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import limits_of
from isopt._solver.pilot import search_rows
from isopt._solver.polyhedral import answers, audit, scenarios
from isopt._solver.polyhedral.audit import Audit
from isopt._solver.polyhedral.bundle import Inexact
from isopt._solver.polyhedral.pieces import Pieces
from isopt._solver.polyhedral.trust_region import REACH, TIE, Descent
from isopt._types import Array, Mask

REPLICATIONS = 8  # their minimisers then lie on both sides of the optimum 99 times in 100
RATIO = 8  # of the candidate's scenarios to a replication's
LEVEL = 0.97  # of the gap's bound: above 95%, to pay for repeated looks
PASSES = 12.0  # that a descent is expected to take, until one has shown
MARGIN = 1.2  # on the passes that the last round took
GROWTH = 8  # of the sets from round to round, at most
LOOSE = 0.25  # of a replication's fall: a gap that is left open, and counted in
FINE = 0.01  # of the gap that sampling leaves: the candidate's own
EFFORT = 0.65  # of the rows that are left, at most, for the candidate
MOST_NUMBERS = 2**21  # in the slopes of one pass, as the bundle keeps those of many
TRIAL = (24, 2e8)  # the passes and the linear programs' work that a trial may take
TIES = 2  # times the columns: more scenarios on a kink than this is no coincidence


@dataclass(frozen=True, eq=False)
class Solved:
    """What a descent on one set of scenarios found."""

    point: Array
    terms: Array  # at `point`
    totals: Array
    active: Mask
    multipliers: Array
    unmet: Mask | None
    first_terms: Array  # where it began
    first_totals: Array
    gap: float  # of `point`
    fall: float  # of the objective, from where it began
    reach: float  # the longest move, as a share of the point's size
    passes: float
    kinked: bool


@dataclass(frozen=True, eq=False)
class Replicated:
    """See `finish.Finish`.

    It is lost if the losses are not convex, or if it is on `trial` and finds no kink.
    """

    rows: int  # of the candidate's set
    trial: bool = False
    candidate: Solved | None = None
    audit: Audit | None = None
    replications: tuple[Solved, ...] = ()
    found: Answer | None = None  # by the last round
    passes: float = PASSES
    reach: float = REACH
    tol: float = 0.0  # for the candidate
    margins: Array | None = None  # by which the limits are tightened

    @classmethod
    def begin(cls, run: Run, least: float, trial: bool) -> Replicated | None:
        """With a first set of at least so many rows; None if the budget buys no round."""
        rows, most = budget.power_of_two(max(least, RATIO * 2)), _affordable(run, PASSES)
        return cls(min(rows, most), trial) if most >= RATIO * budget.LEAST_ROWS else None

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        if len(self.replications) == REPLICATIONS:
            return self._carry_on(run, incumbent)
        if not budget.affords(run, self.rows // (RATIO if self.candidate else 1)):
            return Step(incumbent, self, "done")
        try:
            if self.candidate is None:
                return self._propose(run, incumbent, key)
            if self.audit is None:
                return self._check(run, incumbent, self.candidate, key)
            return self._replicate(run, incumbent, self.candidate, key)
        except Inexact:
            return Step(incumbent, self, "lost")

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        """A round that was cut short counts if it is well under way, or is all that there is."""
        if self.candidate is None or self.audit is None:
            return self.found
        if len(self.replications) < (2 if self.found is None else REPLICATIONS // 2):
            return self.found
        found = _answer(run, self.candidate, self.replications)
        starved = any(own.gap == np.inf for own in self.replications)
        if starved and self.found is not None and not self.audit.failed_checks:
            return self.found
        return self.audit.applied(found, self.candidate.kinked)

    def _propose(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        effort = min(EFFORT * budget.left(run), TRIAL[0] * self.rows if self.trial else np.inf)
        descent = self._descent(run, incumbent, self.rows, effort, key)
        if self.trial:
            descent.most_work = TRIAL[1]
        descent.descend(self.tol, 0.0 if self.tol else FINE**2)
        descent.polish()
        candidate = _solved(descent, self.rows)
        if self.trial and not candidate.kinked:
            return Step(incumbent, self, "lost")
        moved = incumbent.at(run, candidate.point)
        return Step(moved, replace(self, candidate=candidate, trial=False))

    def _check(self, run: Run, incumbent: Incumbent, candidate: Solved, key: Key) -> Step:
        """Samplers that missed something make way for better ones, while the budget lasts."""
        incumbent, found = audit.audit(run, incumbent, candidate.multipliers, self.rows, key)
        if found.unreached and _affordable(run, self.passes) >= self.rows:
            return Step(incumbent, replace(self, candidate=None))
        return Step(incumbent, replace(self, audit=found))

    def _replicate(self, run: Run, incumbent: Incumbent, candidate: Solved, key: Key) -> Step:
        rows, left = self.rows // RATIO, REPLICATIONS - len(self.replications)
        effort = budget.left(run) / left * min(left, 1.5)
        descent = self._descent(run, incumbent, rows, effort, key)
        descent.descend(0.0, LOOSE)
        replications = (*self.replications, _solved(descent, rows))
        finish = replace(self, replications=replications, reach=_reach(replications))
        return Step(incumbent, finish, "moved" if left > 1 else "reviewed")

    def _carry_on(self, run: Run, incumbent: Incumbent) -> Step:
        """After a round: stop, or begin a larger one."""
        found, candidate = self.answer(run, incumbent), self.candidate
        assert found is not None and found.errors is not None and candidate is not None
        passes = (candidate.passes + np.mean([own.passes for own in self.replications])) / 2
        passes = max(MARGIN * passes, self.passes / 2)
        most, doubtful = _affordable(run, passes), bool(found.failed_checks)
        tightened = run.confidence is None or self.margins is not None or not run.program.limits
        met = run.tol is not None and found.gap < run.tol and tightened and not doubtful
        if met or most < self.rows * (2 if tightened and not doubtful else 1):
            return Step(incumbent, self, "done")
        if most == self.rows == _largest(run) and tightened:
            return Step(incumbent, self, "done")
        rows = most if most <= 2 * GROWTH * self.rows else GROWTH * self.rows
        shrink, margins = self.rows / rows, None
        if run.confidence is not None and found.errors.excess is not None:
            errors = found.errors.excess * np.sqrt(shrink)
            excess = candidate.totals[1:]
            margins = limits.margins(excess, errors, found.errors.freedom, run.confidence)
        tol = FINE * shrink * np.median([own.fall for own in self.replications]) / RATIO
        after = Replicated(rows, found=found, passes=passes, reach=self.reach)
        return Step(incumbent, replace(after, tol=max(float(tol), 0.0), margins=margins))

    def _descent(
        self, run: Run, incumbent: Incumbent, rows: int, effort: float, key: Key
    ) -> Descent:
        pieces = Pieces(run, scenarios.sampled(Batch.drawn(run, incumbent, rows, key)), key)
        if self.margins is not None:
            pieces.constants[1:] += self.margins
        return Descent(pieces, incumbent.point, effort, self.reach)


def _largest(run: Run) -> int:
    return max(budget.power_of_two(MOST_NUMBERS / budget.width(run)), RATIO * budget.LEAST_ROWS)


def _affordable(run: Run, passes: float) -> int:
    """The candidate's rows in the largest round that is left."""
    rows = (budget.left(run) - search_rows(run)) / (passes * (1 + REPLICATIONS / RATIO) + 1)
    return min(budget.power_of_two(max(rows, 1)), _largest(run))


def _reach(replications: tuple[Solved, ...]) -> float:
    return float(np.clip(np.median([own.reach for own in replications]) / 2, REACH / 100, REACH))


def _solved(descent: Descent, rows: int) -> Solved:
    pieces, first = descent.pieces, descent.first
    first_totals = pieces.totals(first.point, first.values)
    answers.place_thresholds(descent)
    centre, curved = descent.centre, descent.run.program.curved
    fall = first_totals[0] - descent.totals[0]
    moves = (np.abs(centre.point - first.point) / descent.lengths)[curved]
    return Solved(
        centre.point,
        pieces.terms(centre.values),
        descent.totals,
        answers.tight(descent),
        answers.multipliers(descent),
        answers.unmet(descent),
        pieces.terms(first.values),
        first_totals,
        descent.gap,
        float(fall),
        float(moves.max(initial=0.0)),
        descent.spent / rows,
        descent.ties() > TIES * (1 + np.count_nonzero(curved))
        or pieces.curves.kinked(centre.point, TIE * descent.lengths, descent.run.program.theta),
    )


def _answer(run: Run, candidate: Solved, replications: tuple[Solved, ...]) -> Answer:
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
    terms = np.where(limited, candidate.terms, gathered("first_terms").mean(axis=0))
    own = np.sqrt(count / RATIO) * weighting.replicates(totals)
    moves = gathered("point") - candidate.point
    changes = np.nan_to_num(gathered("terms") - gathered("first_terms"))
    errors = Errors(
        count - 1.0,
        about("point"),
        about("multipliers"),
        weighting.replicates(np.nan_to_num(gathered("terms"))),
        weighting.replicates(totals[:, :1])[:, 0] + own[:, 1:] @ _prices(run, candidate),
        np.zeros((0, candidate.point.size)),
        own[:, 1:] if program.limits else None,
        np.hstack([moves, changes]),
    )
    sure = all(solved.unmet is not None for solved in replications)
    point, prices = candidate.point, candidate.multipliers
    return Answer(
        point=point,
        theta_rows=answers.row_states(program, point, candidate.active, prices, errors),
        terms=terms,
        errors=errors,
        gap=float(gap) if np.isfinite(gap) and candidate.unmet is None else np.inf,
        unmet=candidate.unmet if sure else None,
    )


def _prices(run: Run, candidate: Solved) -> Array:
    return np.nan_to_num(candidate.multipliers[run.program.theta.b.size :])
