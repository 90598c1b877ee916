"""The fixed surroundings of one solve."""

from __future__ import annotations

from dataclasses import dataclass

from isopt._evaluation.evaluator import Evaluator
from isopt._evaluation.program import Program
from isopt._projection.projector import Projector


@dataclass(frozen=True, eq=False)
class Run:
    """A program, with its projections, its oracles and its budget."""

    program: Program
    theta: Projector
    mu: Projector
    evaluator: Evaluator  # counts the rows that are spent
    seed: int  # all randomness is a function of this and of counters in the state
    samples: float  # the budget; may be infinite
    tol: float | None
    deadline: float  # on the clock of `time.monotonic`; may be infinite
    confidence: float | None = None  # with which all the limits should truly hold
    whole: Run | None = None  # if this is a subproblem, with linear rows in place of limits

    @property
    def stated(self) -> Run:
        """The run of the problem itself."""
        return self.whole or self
