"""The polyhedral finish on a law that must be sampled.

Each round minimises the average over one large set of scenarios. Smaller, independent sets then
each measure how far that candidate is from their own minimum, which on average is at least its
true gap (Mak, Morton and Wood, 1999). Their minimisers give the intervals.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import limits
from isopt._inference.outcome import Answer
from isopt._solver.finish import Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import search_rows
from isopt._solver.polyhedral import audit, scenarios
from isopt._solver.polyhedral.audit import Audit
from isopt._solver.polyhedral.bundle import Inexact
from isopt._solver.polyhedral.pieces import Pieces
from isopt._solver.polyhedral.replications import RATIO, Solved, answer, solved
from isopt._solver.polyhedral.trust_region import REACH, Descent
from isopt._types import Array

REPLICATIONS = 8  # their minimisers then lie on both sides of the optimum 99 times in 100
PASSES = 12.0  # that a descent is expected to take, until one has shown
MARGIN = 1.2  # on the passes that the last round took
FRESH = 4.0  # times as long, at most, for a new draw as for one that a descent asks again
GROWTH = 8  # of the sets from round to round, at most
LOOSE = 0.25  # of a replication's fall: a gap that is left open, and counted in
FINE = 0.01  # of the gap that sampling leaves: the candidate's own
EFFORT = 0.65  # of the rows that are left, at most, for the candidate
FEW = 8  # scenarios, for the way from a cold start
MOST_NUMBERS = 2**21  # in the slopes of one pass, as the bundle keeps those of many
JAMMED = 0.25  # of its size: a point that cuts move so far was held by a kink on the way
SLIGHT = 0.01  # of the objective: a search may leave that much on smooth, shallow ground
CONFIRMED = 0.1  # if fresh scenarios show the same fall, to within this share
TRIAL = (24, 5e8)  # the passes and the linear programs' work that a trial may take

CUT_SHORT = (
    "The budget ran out before the cutting planes closed in on the optimum. Raise `samples` or "
    "`time_limit`."
)


@dataclass(frozen=True, eq=False)
class Replicated:
    """See `finish.Finish`.

    It is lost if the losses are not convex, or if it is on `trial` and finds no kink.
    """

    rows: int  # of the candidate's set
    trial: bool = False
    cold: bool = False  # no search has brought the point near
    candidate: Solved | None = None
    audit: Audit | None = None
    replications: tuple[Solved, ...] = ()
    evaluations: Array | None = None  # of the terms at the candidate, with the rows left over
    found: Answer | None = None  # by the last round
    passes: float = PASSES
    reach: float = REACH
    tol: float = 0.0  # for the candidate
    pace: float = 0.0  # rows a second, of the last candidate, if the run has a time limit
    margins: Array | None = None  # by which the limits are tightened

    @classmethod
    def begin(cls, run: Run, least: float, trial: bool, cold: bool = False) -> Replicated | None:
        """With a first set of at least so many rows; None if the budget buys no round."""
        rows, most = budget.power_of_two(max(least, RATIO * 2)), _affordable(run, PASSES)
        return cls(min(rows, most), trial, cold) if most >= RATIO * budget.LEAST_ROWS else None

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        if len(self.replications) == REPLICATIONS:
            return self._carry_on(run, incumbent, key)
        if not budget.affords(run, self.rows // (RATIO if self.candidate else 1)):
            return Step(incumbent, self, "done")
        try:
            if self.cold:
                return self._approach(run, incumbent, key)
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
        found = answer(run, self.candidate, self.replications, self.evaluations)
        found = self.audit.applied(
            found, self.candidate.kinked or found.gap <= self.candidate.grain
        )
        starved = any(own.gap == np.inf for own in self.replications)
        settled = self.candidate.gap <= max(found.gap, self.candidate.grain)
        if (settled and not starved) or found.unmet is not None:
            return found
        if self.found is None:
            return replace(found, failed_checks=(*found.failed_checks, CUT_SHORT))
        return found if self.audit.failed_checks or found.gap < self.found.gap else self.found

    def _approach(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        """From afar a descent takes many passes, and a few scenarios show the way as well."""
        descent = self._descent(run, incumbent, FEW, EFFORT / 2 * budget.left(run), key)
        descent.descend(0.0, FINE / 4)
        return Step(incumbent.at(run, descent.centre.point), replace(self, cold=False))

    def _propose(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        effort = min(EFFORT * _left(run, self.pace), TRIAL[0] * self.rows if self.trial else np.inf)
        began = time.monotonic()
        descent = self._descent(run, incumbent, self.rows, effort, key)
        if self.trial:
            descent.most_work = TRIAL[1]
        descent.descend(self.tol, 0.0 if self.tol else FINE**2)
        descent.polish()
        candidate = solved(descent)
        if self.trial and not (candidate.kinked or self._jammed(run, incumbent, candidate, key)):
            return Step(incumbent, self, "lost")
        moved = incumbent.at(run, candidate.point)
        pace = descent.spent / max(time.monotonic() - began, 1e-9) if run.deadline < np.inf else 0.0
        return Step(moved, replace(self, candidate=candidate, trial=False, pace=pace))

    def _jammed(self, run: Run, incumbent: Incumbent, candidate: Solved, key: Key) -> bool:
        """Whether the cuts went far, and fresh scenarios confirm that it was not by chance."""
        if candidate.reach <= JAMMED or run.program.limits:
            return False
        slight = candidate.fall < SLIGHT * abs(candidate.totals[0])
        if slight and not any(term.polyhedral for term in run.program.terms):
            return False
        if not budget.affords(run, 2 * self.rows):
            return False
        pieces = Pieces(run, scenarios.sampled(run, incumbent, self.rows, (*key, 2)), key)
        here = pieces.read(incumbent.point)
        there = pieces.read(candidate.point, here)
        before, after = (pieces.totals(own.point, own.values)[0] for own in (here, there))
        return bool(abs(before - after - candidate.fall) < CONFIRMED * candidate.fall)

    def _check(self, run: Run, incumbent: Incumbent, candidate: Solved, key: Key) -> Step:
        """Samplers that missed something make way for better ones, while the budget lasts."""
        incumbent, found = audit.audit(
            run, incumbent, candidate.multipliers, candidate.kinked, self.rows, key
        )
        if found.renewed and _affordable(run, self.passes, self.pace) >= self.rows:
            return Step(incumbent, replace(self, candidate=None))
        return Step(incumbent, replace(self, audit=found))

    def _replicate(self, run: Run, incumbent: Incumbent, candidate: Solved, key: Key) -> Step:
        rows, left = self.rows // RATIO, REPLICATIONS - len(self.replications)
        effort = _left(run, self.pace) / left * min(left, 1.5)
        descent = self._descent(run, incumbent, rows, effort, key)
        descent.descend(0.0, LOOSE)
        replications = (*self.replications, solved(descent))
        finish = replace(self, replications=replications, reach=_reach(replications))
        return Step(incumbent, finish, "moved" if left > 1 else "reviewed")

    def _carry_on(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        """After a round: stop, or begin a larger one."""
        found, candidate = self.answer(run, incumbent), self.candidate
        assert found is not None and found.errors is not None and candidate is not None
        passes = float(np.mean([own.passes for own in self.replications]))
        if self.found is not None:  # the first candidate came from afar
            passes = max((passes + candidate.passes) / 2, self.passes / 2)
        passes *= MARGIN
        most, doubtful = _affordable(run, passes, self.pace), bool(found.failed_checks)
        tightened = run.confidence is None or self.margins is not None or not run.program.limits
        met = run.tol is not None and found.gap < run.tol and tightened and not doubtful
        if met:
            return Step(incumbent, self, "done")
        if (
            most < self.rows * (2 if tightened and not doubtful else 1)
            or self.rows >= _largest(run)
            and tightened
        ):
            return Step(incumbent, self._evaluated(run, incumbent, key), "done")
        rows = most if most <= 2 * GROWTH * self.rows else GROWTH * self.rows
        shrink, margins = self.rows / rows, None
        if run.confidence is not None and found.errors.excess is not None:
            errors = found.errors.excess * np.sqrt(shrink)
            excess = candidate.totals[1:]
            margins = limits.margins(excess, errors, found.errors.freedom, run.confidence)
        tol = FINE * shrink * np.median([own.fall for own in self.replications]) / RATIO
        after = Replicated(rows, found=found, passes=passes, reach=self.reach, pace=self.pace)
        return Step(incumbent, replace(after, tol=max(float(tol), 0.0), margins=margins))

    def _evaluated(self, run: Run, incumbent: Incumbent, key: Key) -> Replicated:
        """With the value measured on what is left of the budget, if that is worth while."""
        left = min(budget.allowed(run), budget.left(run) / (FRESH if self.pace else 1))
        rows = min(budget.power_of_two(left / REPLICATIONS), _largest(run))
        valued = all(term.value for term in run.program.terms)
        if not valued or rows <= self.rows // RATIO or self.evaluations is not None:
            return self
        terms = []
        for own in ((*key, index) for index in range(REPLICATIONS)):
            if not budget.affords(run, rows):
                return self
            pieces = Pieces(run, scenarios.sampled(run, incumbent, rows, own), own)
            terms.append(pieces.terms(pieces.read(incumbent.point).values))
        return replace(self, evaluations=np.array(terms))

    def _descent(
        self, run: Run, incumbent: Incumbent, rows: int, effort: float, key: Key
    ) -> Descent:
        pieces = Pieces(run, scenarios.sampled(run, incumbent, rows, key), key)
        if self.margins is not None and self.candidate is None:  # replications keep the true limits
            pieces.constants[1:] += self.margins
        return Descent(pieces, incumbent.point, effort, self.reach)


def _largest(run: Run) -> int:
    return max(budget.power_of_two(MOST_NUMBERS / budget.width(run)), RATIO * budget.LEAST_ROWS)


def _left(run: Run, pace: float) -> float:
    """Small sets are slow for their rows, so the run's own pace understates that of a large one."""
    timed = (run.deadline - time.monotonic()) * pace if pace else 0.0
    return max(budget.left(run), min(timed, budget.allowed(run)))


def _affordable(run: Run, passes: float, pace: float = 0.0) -> int:
    """The candidate's rows in the largest round that is left."""
    rows = (_left(run, pace) - search_rows(run)) / (passes * (1 + REPLICATIONS / RATIO) + 1)
    return min(budget.power_of_two(max(rows, 1)), _largest(run))


def _reach(replications: tuple[Solved, ...]) -> float:
    return float(np.clip(np.median([own.reach for own in replications]) / 2, REACH / 100, REACH))
