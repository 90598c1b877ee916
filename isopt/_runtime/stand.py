"""Where a run stands: all that a checkpoint saves, and how a saved run is taken up again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
    finished: bool = False  # the run's limits called for no more

    @classmethod
    def of(cls, state: Any, run: Run, *rest: Any) -> Stand:
        """With all that the run has spent so far."""
        return cls(state, run.evaluator.rows, tuple(run.evaluator.spared), *rest)

    def outcome(self, method: Method[Any], run: Run) -> Outcome:
        """The state's own answer, once that is better than an inherited one."""
        with np.errstate(all="ignore"):  # as in a step: the checks judge what comes of it
            own, old = method.outcome(run, self.state), self.inherited
        if old is None or own.unbounded:
            return own
        if self.rows == old.samples:
            return old
        worse = own.errors is None or not old.failed_checks and old.gap <= own.gap
        if old.errors is None or not worse:
            return own
        return replace(old, trace=own.trace, samplers=own.samplers)


def limits(run: Run) -> dict[str, Any] | None:
    """Those that a later call may widen. None with a `time_limit`, which always buys more time."""
    return {"samples": run.samples, "tol": run.tol} if run.deadline == math.inf else None


def resumed(method: Method[Any], run: Run, tree: Mapping[str, Any], engine: Any) -> Stand:
    """Exactly from a textbook state or from the engine part, or else warm from the result."""
    run.evaluator.rows = int(tree["rows"])
    run.evaluator.spared = list(tree.get("spared", run.evaluator.spared))
    if tree["textbook"] is not None:
        return Stand.of(portable.textbook(tree), run)
    past = tree["limits"]
    wider = past is None or run.samples > past["samples"] or (run.tol or 0) < (past["tol"] or 0)
    finished = tree["finished"] and not wider
    if engine is not None:
        state, inherited = engine
        return Stand.of(method.reopened(state) if wider else state, run, inherited, finished)
    old = portable.outcome(tree)
    met = run.tol is not None and old.gap < run.tol and not old.failed_checks
    state = method.restart(run, replace(old, point=old.trace.latest.theta.averaged))
    return Stand.of(state, run, old, finished or met)
