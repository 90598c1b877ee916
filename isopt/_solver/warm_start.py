"""What one solve passes on to the next, when that starts from its answer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._solver.smooth.review import Review

RATE = 1.5  # with balanced draws the gap falls about as this power of the rows
MARGIN = 2.0  # on the rows that should just meet a tolerance: falling short costs another review
MOST_CHANGE = 4.0  # of the last epoch's length, as that rate is only a guess


@dataclass(frozen=True, eq=False)
class WarmStart:
    incumbent: Incumbent
    verdict: Review

    def suits(self, fresh: Incumbent) -> bool:
        old = self.incumbent
        sizes = (old.point.size, old.mu.size) == (fresh.point.size, fresh.mu.size)
        return sizes and old.importance.fixed == fresh.importance.fixed and not old.faults

    def applied(self, fresh: Incumbent) -> Incumbent:
        """The old metrics and samplers, at the fresh start."""
        return replace(self.incumbent, point=fresh.point, active=fresh.active, mu=fresh.mu)

    def rows(self, run: Run) -> float:
        """For one epoch that meets the run's tolerance."""
        answer = self.verdict.estimate
        if run.tol is None or answer is None:
            return self.verdict.rows
        change = MARGIN * (answer.gap / run.tol) ** (1 / RATE)
        return self.verdict.rows * float(np.clip(change, 1 / MOST_CHANGE, MOST_CHANGE))
