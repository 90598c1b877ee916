"""What a method must offer."""

from __future__ import annotations

from typing import Protocol, TypeVar

from isopt._evaluation.run import Run
from isopt._inference.outcome import Outcome
from isopt._types import Array

State = TypeVar("State")


class Method(Protocol[State]):
    """A state is a frozen dataclass of arrays, numbers, strings, None, tuples and more of its kind.

    No method changes a state, so the last one survives an interruption at any instant.
    """

    @property
    def knows_gap(self) -> bool:
        """Whether its outcomes bound the optimality gap, so that it can stop at a tolerance."""

    @property
    def identity(self) -> object:
        """Its name and settings as JSON, for a checkpoint's fingerprint."""

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        """The first state, with no oracle called. A start is NaN where the user gave none."""

    def restart(self, run: Run, outcome: Outcome) -> State:
        """A state that carries on from an outcome's point, samplers and trace."""

    def reopened(self, state: State) -> State:
        """A state that was done, made ready to step again under wider limits."""

    def step(self, run: Run, state: State) -> State | None:
        """The state after a little more work, or None if the run's limits call for no more."""

    def outcome(self, run: Run, state: State) -> Outcome:
        """The answer so far, with no oracle called."""
