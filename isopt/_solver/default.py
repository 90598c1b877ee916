"""The default method from end to end: search, then the finish that the evidence calls for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from isopt._errors import DomainError
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import checks
from isopt._inference.outcome import Answer, Outcome
from isopt._inference.trace import Trace
from isopt._projection.projector import Infeasible
from isopt._solver import choice
from isopt._solver.finish import Finish
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import continuation
from isopt._solver.search import descent
from isopt._solver.search.state import Search
from isopt._solver.start import WarmStart, cold
from isopt._types import Array

REPAIRS = 16  # of a metric that round-off has broken, or of a point outside a domain, at most
IDLE_STEPS = 200  # more than any phase takes without sampling, so the budget ends every run


@dataclass(frozen=True, eq=False)
class State:
    """`search` and `finish` are the last of each, whichever of them the run is in."""

    phase: Literal["start", "search", "finish", "done"]
    incumbent: Incumbent
    trace: Trace
    search: Search
    finish: Finish | None = None
    steps: int = 0
    repairs: int = 0
    idle: int = 0  # steps in a row that have spent no rows


class Default:
    """Tunes itself. See `method.Method`."""

    knows_gap = True
    identity = "default"

    def __init__(self, warm_start: WarmStart | None = None) -> None:
        self.warm_start = warm_start

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        incumbent = cold(run, theta, mu)
        search = Search.begin(run, incumbent)
        if self.warm_start is not None and self.warm_start.suits(incumbent):
            incumbent, search = self.warm_start.applied(run, incumbent, mu), search.warmed()
        return State("start", incumbent, Trace.of(incumbent.entry(run)), search)

    def restart(self, run: Run, outcome: Outcome) -> State:
        state = self.init(run, outcome.point, outcome.mu)
        incumbent = replace(state.incumbent, samplers=outcome.samplers or state.incumbent.samplers)
        # No earlier step had so high a number, so the draws are fresh.
        return replace(state, incumbent=incumbent, trace=outcome.trace, steps=run.evaluator.rows)

    def reopened(self, state: State) -> State:
        return replace(state, phase="finish") if state.phase == "done" else state

    def step(self, run: Run, state: State) -> State | None:
        if state.phase == "done" or state.idle > IDLE_STEPS or state.repairs > REPAIRS:
            return None
        rows, key = run.evaluator.rows, (run.seed, state.steps + 1)
        advance = {"start": _start, "search": _search, "finish": _finish}[state.phase]
        try:
            # Far tails overflow and underflow harmlessly, and the checks judge what comes of it.
            with np.errstate(all="ignore"):
                after = advance(run, state, key)
        except (FloatingPointError, Infeasible, np.linalg.LinAlgError):
            repaired = replace(state, incumbent=state.incumbent.repaired())
            after = _search_again(run, replace(repaired, repairs=state.repairs + 1))
        except DomainError:
            if (after := _retreated(run, state)) is None:
                raise
        if after is None:
            return None
        idle = state.idle + 1 if run.evaluator.rows == rows else 0
        return replace(after, steps=state.steps + 1, idle=idle)

    def outcome(self, run: Run, state: State) -> Outcome:
        incumbent = state.incumbent
        answer = state.finish.answer(run, incumbent) if state.finish else None
        unbounded = state.search.stage == "unbounded"
        if answer is None or unbounded:
            answer = Answer.unknown(run.program, incumbent.point, incumbent.active)
            answer = replace(
                answer, failed_checks=(checks.UNBOUNDED if unbounded else checks.UNSETTLED,)
            )
        answer = replace(answer, failed_checks=(*incumbent.faults, *answer.failed_checks))
        return Outcome(
            **vars(answer),
            mu=incumbent.mu,
            mu_rows=incumbent.mu_rows(run),
            samples=run.evaluator.rows,
            trace=state.trace,
            unbounded=unbounded,
            samplers=incumbent.samplers,
            warm_start=None if answer.failed_checks else WarmStart(incumbent, answer.gap),
        )


def _start(run: Run, state: State, key: Key) -> State:
    finish = choice.before_search(run)
    return replace(state, phase="finish" if finish else "search", finish=finish)


def _search(run: Run, state: State, key: Key) -> State | None:
    incumbent, search = state.incumbent, state.search
    if search.stage == "unbounded":
        return None
    if search.is_over(run):
        batch = search.rows(run, incumbent)
        if finish := choice.after_search(run, incumbent, state.finish, batch, key):
            return replace(state, phase="finish", finish=finish)
    if finish := choice.during_search(run, state.finish, search):
        return replace(state, phase="finish", finish=finish)
    if not search.can_step(run, incumbent):
        return None
    step = descent.step if incumbent.linearisation is None else continuation.step
    incumbent, search = step(run, incumbent, search, key)
    trace = state.trace.add(incumbent.entry(run))
    return replace(state, incumbent=incumbent, search=search, trace=trace)


def _finish(run: Run, state: State, key: Key) -> State:
    assert state.finish is not None
    step = state.finish.step(run, state.incumbent.augmented(), key)
    state = replace(state, incumbent=step.incumbent, finish=step.finish)
    if run.evaluator.rows > state.trace.latest.samples:
        state = replace(state, trace=state.trace.add(step.incumbent.entry(run, step.averages)))
    if step.event != "moved" and (other := choice.after_review(run, step)):
        return replace(state, finish=other)
    if step.event == "lost":
        return _search_again(run, state)
    return replace(state, phase="done") if step.event == "done" else state


def _search_again(run: Run, state: State) -> State:
    """A search that a finish broke into goes on where it was, unless it had yet to find its way."""
    search = state.search
    afresh = search.is_over(run) or (search.stage == "locating" and search.model != "none")
    return replace(state, phase="search", search=search.resumed(run) if afresh else search)


def _retreated(run: Run, state: State) -> State | None:
    """Halfway back to the start, from a point at which some draw left a loss's domain."""
    start, point = state.trace.kept[0].theta.raw, state.incumbent.point
    if state.repairs >= REPAIRS or np.array_equal(start, point):
        return None
    incumbent = state.incumbent.at(run, (start + point) / 2).stiffened(2.0)
    return _search_again(run, replace(state, incumbent=incumbent, repairs=state.repairs + 1))
