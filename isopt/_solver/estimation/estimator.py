"""Estimation from end to end: learn a sampler, look for what it misses, then draw long nets.

A run with a plain budget does that once. With a tolerance or a deadline it does it in rounds of
growing length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Outcome
from isopt._inference.trace import Trace
from isopt._projection.metric import Metric
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.noise import Net
from isopt._solver import joint_events
from isopt._solver.estimation import (
    enumeration,
    learning,
    levels,
    lines,
    nets,
    verdict,
)
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.nets import Tally
from isopt._solver.estimation.state import State
from isopt._solver.incumbent import Incumbent
from isopt._types import Array

NETS = 8  # in a round: fewer, longer nets are more accurate, but say less about their error
LONGEST_NET = 2**20  # losses that are held at once
FIRST_ROUND = 2**13  # rows, where the budget is not what ends the run
GROWTH = (2.0, 8.0)  # of the rows, from one round to the next
MARGIN = 1.5  # on the rows that should just meet a tolerance


class Estimator:
    """Values alone, at the point where it starts. See `method.Method`."""

    knows_gap = True  # the half-width of the interval stands in for it
    identity = "estimate"

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        program = run.program
        metrics = [Metric.of_diagonal(np.ones(start.size)) for start in (theta, mu)]
        mu = np.where(np.isnan(mu), program.neutral, mu)
        mu = run.mu.minimise(np.zeros(mu.size), mu, metrics[1]).point
        incumbent = Incumbent(
            point=theta,
            active=np.zeros(0, bool),
            metric=metrics[0],
            mu=mu,
            mu_metric=metrics[1],
            samplers=tuple(map(sampling.initial, program.blocks)),
            importance=Importance.of_values(program.sampled),
        )
        windows = tuple((None,) * len(stream.terms) for stream in program.streams)
        targets = (Target(),) * program.weights.size
        return State("start", incumbent, targets, windows, Trace.of(incumbent.entry(run)))

    def restart(self, run: Run, outcome: Outcome) -> State:
        state = self.init(run, outcome.trace.kept[0].theta.raw, outcome.mu)
        incumbent = replace(state.incumbent, samplers=outcome.samplers or state.incumbent.samplers)
        # No earlier step had so high a number, so the draws are fresh.
        return replace(state, incumbent=incumbent, trace=outcome.trace, steps=run.evaluator.rows)

    def reopened(self, state: State) -> State:
        return state

    def step(self, run: Run, state: State) -> State | None:
        if state.stage == "exact":
            return None
        with np.errstate(all="ignore"):  # far tails underflow harmlessly
            after = _STAGES[state.stage](run, state, (run.seed, state.steps + 1))
        if after is None:
            return None
        trace = state.trace.add(after.incumbent.entry(run))
        return replace(after, steps=state.steps + 1, trace=trace)

    def outcome(self, run: Run, state: State) -> Outcome:
        incumbent = state.incumbent
        return Outcome(
            **vars(_answer(run, state)),
            mu=incumbent.mu,
            mu_rows=incumbent.mu_rows(run),
            samples=run.evaluator.rows,
            trace=state.trace,
            samplers=incumbent.samplers,
        )


def _answer(run: Run, state: State) -> Answer:
    point, samplers = state.incumbent.point, state.incumbent.samplers
    return verdict.answer(run.program, point, state.targets, samplers, state.tally, state.missed)


def _start(run: Run, state: State, key: Key) -> State:
    """Enumerate the law if that is possible; or else survey any joint events, and begin a round."""
    oracles = state.oracles(run)
    if enumeration.affordable(oracles) and (found := enumeration.enumerated(oracles)):
        return replace(state, stage="exact", tally=Tally((found[0],)), targets=found[1])
    rows = joint_events.survey_rows(run)
    if any(term.event for term in run.program.terms) and budget.affords(run, 4 * rows):
        batch = Batch.drawn(run, state.incumbent, rows, key)
        windows, samplers = joint_events.surveyed(batch, oracles.point, state.incumbent.samplers)
        incumbent = replace(state.incumbent, samplers=samplers)
        seeded = all(sampler.mixture is not None for sampler in samplers)
        state = replace(state, windows=windows, incumbent=incumbent, seeded=seeded)
    open_ended = run.tol is not None or run.deadline < math.inf
    first = max(FIRST_ROUND, GROWTH[1] * run.evaluator.rows)
    return learning.begun(run, state, first if open_ended else math.inf)


def _plan(run: Run, state: State, key: Key) -> State:
    """Choose between draws and lines, and the length of the round's nets."""

    def left() -> float:
        return min(state.end - run.evaluator.rows, budget.left(run))

    if all(t.stalls >= learning.STALLS or t.mass <= levels.LEAST_MASS for t in state.targets):
        # Nothing led anywhere, and plain draws give the tightest bound on what none of them hits.
        plain = tuple(map(sampling.initial, run.program.blocks))
        state = replace(state, incumbent=replace(state.incumbent, samplers=plain))
    mixture, guide = state.incumbent.samplers[0].mixture, None
    if mixture is not None and state.arrived and lines.suits(run.program):
        guide = lines.tried(state.oracles(run), mixture, state.targets[0], left(), key)
    wanted = left() / NETS / (guide.cost if guide else 1)
    rows = budget.power_of_two(min(wanted, LONGEST_NET / len(state.targets)))
    targets = tuple(replace(target, side=target.side or 1) for target in state.targets)
    return replace(state, stage="nets", rows=rows, due=NETS, targets=targets, guide=guide)


def _net(run: Run, state: State, key: Key) -> State | None:
    """One more net, unless the run is over or has the rows for a longer round."""
    spent, cost = run.evaluator.rows, state.rows * (state.guide.cost if state.guide else 1)
    if state.due <= 0:
        growth = GROWTH[1]
        if run.tol is not None:
            if (gap := _answer(run, state).gap) < run.tol:
                return None
            growth = float(np.clip(MARGIN * (gap / run.tol) ** (2 / nets.RATE), *GROWTH))
        if spent + cost > state.end and budget.left(run) >= spent:
            return learning.begun(run, state, min(growth * spent, budget.left(run)))
    if cost > budget.left(run):
        return None
    oracles, net = state.oracles(run), Net(key, state.rows)
    if state.guide is None:
        found = nets.measured(oracles, state.incumbent, state.targets, net)
    else:
        found = lines.measured(oracles, state.guide, state.targets[0], net)
    return replace(state, tally=state.tally.add(*found), due=state.due - 1)


_STAGES: dict[str, Callable[[Run, State, Key], State | None]] = {
    "start": _start,
    "levels": learning.level,
    "search": learning.search,
    "plan": _plan,
    "nets": _net,
}
