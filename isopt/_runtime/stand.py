"""Where a run stands: all that a checkpoint saves, and how a saved run is taken up again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from isopt._evaluation.run import Run
from isopt._inference.outcome import Outcome
from isopt._runtime import portable
from isopt._solver.method import Method


@dataclass(frozen=True, eq=False)
class Stand:
    """A whole state, and the rows that it cost. One assignment replaces both."""

    state: Any
    rows: int
    spared: tuple[int, ...]  # see `Evaluator`
    inherited: Outcome | None = None  # as it was at a restart, where the state began afresh
    finished: Mapping[str, Any] | None = None  # the `samples` and `tol` that called for no more

    @classmethod
    def of(cls, state: Any, run: Run, *rest: Any) -> Stand:
        """With all that the run has spent so far."""
        return cls(state, run.evaluator.rows, tuple(run.evaluator.spared), *rest)

    def outcome(self, method: Method[Any], run: Run) -> Outcome:
        """The state's own answer, once that is better than an inherited one."""
        own, old = method.outcome(run, self.state), self.inherited
        if old is None or own.unbounded:
            return own
        if self.rows == old.samples:
            return old
        worse = own.errors is None or not old.failed_checks and old.gap <= own.gap
        if old.errors is None or not worse:
            return own
        return replace(old, trace=own.trace, samplers=own.samplers)

    def ended(self, run: Run) -> Stand:
        """Marked as having no more to do. The same `time_limit` always buys more time."""
        if self.finished is not None or run.deadline < math.inf:
            return self
        return replace(self, finished={"samples": run.samples, "tol": run.tol})


def resumed(method: Method[Any], run: Run, tree: Mapping[str, Any], engine: Any) -> Stand:
    """Exactly from a textbook state or from the engine part, or else warm from the result."""
    run.evaluator.rows, finished = int(tree["rows"]), tree["finished"]
    run.evaluator.spared = list(tree.get("spared", run.evaluator.spared))
    if tree["textbook"] is not None:
        return Stand.of(portable.textbook(tree), run)
    if finished is not None and (
        run.samples > finished["samples"] or (run.tol or 0) < (finished["tol"] or 0)
    ):
        finished = None
    if engine is not None:
        state, inherited = engine
        return Stand.of(state if finished else method.reopened(state), run, inherited, finished)
    old = portable.outcome(tree)
    if run.tol is not None and old.gap < run.tol and not old.failed_checks:
        finished = {"samples": run.samples, "tol": run.tol}
    state = method.restart(run, replace(old, point=old.trace.latest.theta.averaged))
    return Stand.of(state, run, old, finished)
