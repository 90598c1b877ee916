"""The smooth finish: ever longer epochs of dual averaging, each ended by a Newton step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer
from isopt._solver.dual_averaging import Iterate
from isopt._solver.finish import Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import windows
from isopt._solver.limits.subproblem import Linearisation, limit_rows, subproblem
from isopt._solver.smooth import epoch as epochs
from isopt._solver.smooth import review, schedule
from isopt._solver.smooth.epoch import NETS, Epoch
from isopt._solver.smooth.estimate import Estimate, estimate
from isopt._solver.smooth.review import Review

SUSPECT = 0.5  # an epoch that failed a check is worth replacing by one of this share of its length


@dataclass(frozen=True, eq=False)
class Smooth:
    """See `finish.Finish`."""

    epoch: Epoch
    about: Linearisation | None  # of the subproblem that this epoch is solving
    reviewed: bool = False  # `last` is about this epoch, as it stands
    last: Review | None = None
    best: Review | None = None  # the one that is reported

    @classmethod
    def begin(
        cls, run: Run, incumbent: Incumbent, past: Smooth | None, batch: int
    ) -> Smooth | None:
        """After a search whose batches had this size; None if the limits allow no epoch."""
        if (about := incumbent.linearisation) is not None:
            about = replace(about, windows=windows.fine(about.windows), correction=None)
        if past is not None and past.last is not None:
            incumbent = replace(incumbent, linearisation=about)
            return past._restarted(run, incumbent, _next_rows(run, incumbent, past.last))
        epoch = _epoch(run, incumbent, schedule.first_rows(run, incumbent, batch))
        return cls(epoch, about) if epoch else None

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        if self.reviewed and self.last is not None:
            return self._carry_on(run, incumbent, self.last)
        epoch, rows = self.epoch, NETS * self.epoch.rows
        run, incumbent = subproblem(run, self.about), replace(incumbent, linearisation=self.about)
        reserve = schedule.review_rows(run, incumbent, epoch.spent + rows)
        over = len(epoch.records) >= epoch.steps or budget.left(run) < rows + reserve
        interim = self._interim(run, incumbent) if run.tol and not over else None
        met = interim is not None and interim.answer.gap < (run.tol or 0.0)
        if len(epoch.records) >= schedule.LEAST_STEPS and (over or met):
            incumbent, last = review.review(run, incumbent, epoch, self.last, key)
            best = review.better(self.best, last)
            return Step(incumbent, Smooth(epoch, self.about, True, last, best), "reviewed")
        if budget.affords(run, 2 * rows):
            incumbent, epoch = epochs.with_edges(run, incumbent, epoch, (*key, NETS))
        if not budget.affords(run, rows):
            return Step(incumbent, self, "done")
        incumbent, epoch = epochs.step(run, incumbent, epoch, key)
        averages = epoch.average, epoch.mu_average
        return Step(incumbent, replace(self, epoch=epoch), "moved", averages)

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        best = self.best
        if best is None:
            return None
        found = self._interim(run, incumbent) or best.estimate
        answer = (
            Answer.unknown(run.program, incumbent.point, incumbent.active)
            if found is None
            else found.answer
        )
        return replace(
            answer,
            unmet=None if best.lasting else answer.unmet,  # such draws prove nothing
            failed_checks=best.failed_checks,
            effective_samples=best.effective_samples,
            variance_reduction=best.variance_reduction,
        )

    def _carry_on(self, run: Run, incumbent: Incumbent, last: Review) -> Step:
        """After a review: stop, search again, begin a new epoch, or lengthen this one."""
        found, failed = last.estimate, bool(last.failed_checks)
        infeasible = found is not None and not failed and found.answer.unmet is not None
        if run.tol and (last.gap < run.tol or infeasible):
            return Step(incumbent, self, "done")
        if found and found.lost and schedule.available(run, incumbent) > last.rows / SUSPECT:
            return Step(replace(incumbent, batch=NETS * self.epoch.rows), self, "lost")
        # A new epoch discards these draws, which pays if it is much longer or they are suspect.
        rows = _next_rows(run, incumbent, last)
        growth = schedule.RENEWAL if last.settled else SUSPECT if failed else 1.0
        renew = rows >= growth * last.rows or (last.unreached and failed)
        # More steps would hide that the earlier ones missed something.
        more = 0 if renew or last.unreached else schedule.more_steps(run, incumbent, self.epoch)
        if more:  # the sum of the past steps means nothing in the metric that the review has left
            theta = Iterate.at(self.epoch.theta.point, self.epoch.theta.active)
            longer = replace(self.epoch, steps=len(self.epoch.records) + more, theta=theta)
            return Step(incumbent, replace(self, epoch=longer, reviewed=False))
        after = self._restarted(run, incumbent, rows) if renew or rows > last.rows else None
        return Step(incumbent, after or self, "moved" if after else "done")

    def _restarted(self, run: Run, incumbent: Incumbent, rows: float) -> Smooth | None:
        epoch, about = _epoch(run, incumbent, rows), incumbent.linearisation
        return replace(self, epoch=epoch, about=about, reviewed=False) if epoch else None

    def _interim(self, run: Run, incumbent: Incumbent) -> Estimate | None:
        """The answer of an unfinished epoch, by the last one's Hessian, if it beats that one's."""
        epoch, last = self.epoch, self.last
        if self.reviewed or last is None or last.failed_checks or last.curvature is None:
            return None
        if len(epoch.records) < schedule.LEAST_STEPS or epoch.spent <= last.rows:
            return None
        if not last.settled or last.curvature.misfit is not None:
            return None
        if (last.curvature.firm & ~epoch.held).any():
            return None
        about = self.about
        if about and not np.array_equal(
            about.pinned, last.curvature.firm[limit_rows(run.stated.program).stop :]
        ):
            return None
        incumbent = replace(incumbent, linearisation=about)
        found = estimate(subproblem(run, about), epoch, last.curvature, incumbent)
        return found if found.settled else None


def _epoch(run: Run, incumbent: Incumbent, rows: float) -> Epoch | None:
    """One of about so many rows; None if the limits do not allow one."""
    net, steps = schedule.shape(rows)
    if NETS * net * schedule.LEAST_STEPS > schedule.available(run, incumbent):
        return None
    return Epoch.begin(run, incumbent, net, steps)


def _next_rows(run: Run, incumbent: Incumbent, last: Review) -> float:
    return schedule.next_rows(run, incumbent, last.rows, last.settled, last.gap)
