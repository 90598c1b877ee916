"""Where a search stands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.run import Run
from isopt._solver.incumbent import Incumbent
from isopt._solver.search.recession import Recession
from isopt._types import Array

FAR = 1e18  # times the model's own numbers: what still falls there is unbounded
BATCH_SHARE = 1 / 64  # of the budget, at most, for one batch
SEARCH_SHARE = 0.7  # of what is left when a search begins, at most
STATIONARY_STEPS = 3  # in a row bring a search to rest; the sampler settles meanwhile
PATIENCE = 12  # setbacks, beyond one for each column, do so too: the optimum is a kink
DISCOVERIES = 4  # of missed regions, after which the search ends all the same


Model = Literal["none", "rough", "diagonal", "dense"]


@dataclass(frozen=True, eq=False)
class Search:
    """A search locates draws that matter, descends, and ends settled or unbounded.

    One that begins with an earlier solve's metric and samplers stays warm until it ends.

    Its `model` of the Hessian is rough until a step meets curvature, and then diagonal until one
    shows that a coordinate's slope depends on another.
    """

    far: float  # a size of point that no problem in these units reaches
    stage: Literal["locating", "descending", "warm", "settled", "unbounded"] = "locating"
    model: Model = "none"
    began: int = 0  # rows
    growth: int = 0  # doublings of the batch for want of draws that matter
    stationary: int = 0  # steps in a row whose gradient was lost in its noise
    setbacks: int = 0  # steps that went past the minimum, or met a kink
    overshoots: int = 0  # those that did so on purpose, to locate draws
    discoveries: int = 0
    levels: int = 0  # batches in a row that have only led the samplers into the tails
    level: float = 0.0  # the rarest that a limit's tail is taken to be for now
    last: Array | None = None  # the last step
    recession: Recession = Recession()

    @classmethod
    def begin(cls, run: Run, incumbent: Incumbent) -> Search:
        sizes = np.abs(np.concatenate([[1.0], incumbent.point, run.program.theta.b]))
        return cls(FAR * sizes.max(), began=run.evaluator.rows, level=1.0)

    def resumed(self, run: Run) -> Search:
        """A new one, with the metric and the samplers that this one left."""
        model: Model = "diagonal" if self.model == "diagonal" else "dense"
        return Search(self.far, "descending", model, run.evaluator.rows)

    def warmed(self) -> Search:
        return Search(self.far, "warm", "dense", self.began, discoveries=DISCOVERIES)

    def grown(self) -> Search:
        return replace(self, growth=self.growth + 1)

    def rows(self, run: Run, incumbent: Incumbent) -> int:
        """In a batch."""
        usual = budget.usual_rows(run)
        if self.model == "diagonal":  # it has no more to learn for having many columns
            usual = min(usual, budget.USUAL_ROWS)
        wanted = min(max(usual, incumbent.batch) << self.growth, BATCH_SHARE * budget.total(run))
        return max(usual, budget.kept_rows(run, wanted))

    def can_grow(self, run: Run, incumbent: Incumbent) -> bool:
        return self.grown().rows(run, incumbent) > self.rows(run, incumbent)

    def is_at_rest(self, run: Run) -> bool:
        circling = self.setbacks >= PATIENCE + run.program.sampled
        return self.stationary >= STATIONARY_STEPS or circling

    def is_over(self, run: Run) -> bool:
        spent = run.evaluator.rows - self.began
        return self.stage == "settled" or spent > SEARCH_SHARE * (spent + budget.left(run))

    def can_step(self, run: Run, incumbent: Incumbent) -> bool:
        return self.stage != "settled" and budget.affords(run, 3 * self.rows(run, incumbent))
