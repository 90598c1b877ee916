"""What a finish offers: a way from the search's rough answer to one with error bars."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol

from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer
from isopt._solver.incumbent import Incumbent
from isopt._types import Array


class Finish(Protocol):
    """A finish's whole state, as a frozen dataclass of plain values. No method changes it."""

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        """A little more work, with randomness that `key` names."""

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        """The best so far, with no oracle called."""


class Step(NamedTuple):
    """What a step of a finish leaves.

    Its `event` is "reviewed" when there is a new answer, "lost" when the incumbent needs another
    search, and "done" when the run's limits call for no more.
    """

    incumbent: Incumbent
    finish: Finish
    event: Literal["moved", "reviewed", "lost", "done"] = "moved"
    averages: tuple[Array, Array] | None = None  # of theta and mu, where the history has any
