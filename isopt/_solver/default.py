"""The default method: a search, then ever longer epochs of dual averaging, each reviewed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._inference.outcome import Outcome, Rows
from isopt._inference.trace import Trace
from isopt._projection.metric import Metric
from isopt._projection.projector import Projector
from isopt._sampling import sampler as sampling
from isopt._sampling.adaptation import natural_gradient
from isopt._sampling.adaptation.importance import Importance
from isopt._solver import stages
from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._solver.search import descent as searches
from isopt._solver.search.descent import Search
from isopt._solver.smooth import checks
from isopt._solver.stages import State
from isopt._solver.warm_start import WarmStart
from isopt._types import Array, Mask

INSIDE = 1e-6  # a start keeps this far from a bound, where a logarithm or a root has no slope
WARM_BATCH = 1 / 16  # of the epoch that follows: a smaller batch would spoil a settled sampler


class Default:
    """Tunes itself. See `method.Method`."""

    knows_gap = True
    identity = "default"

    def __init__(self, warm_start: WarmStart | None = None) -> None:
        self.warm_start = warm_start

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        program = run.program
        lower, upper = program.theta.bounds
        margin = INSIDE * np.minimum(upper - lower, 1.0)
        guess = np.where(np.isnan(theta), np.clip(0.0, lower + margin, upper - margin), theta)
        point, metric = _nearest(run.theta, guess)
        past = self.warm_start
        known = (
            past.incumbent.mu
            if past and past.incumbent.mu.size == mu.size
            else natural_gradient.neutral(program)
        )
        mu, mu_metric = _nearest(run.mu, np.where(np.isnan(mu), known, mu))
        samplers = tuple(sampling.initial(stream.blocks) for stream in program.streams)
        fixed = any(term.value for term in program.terms) and _is_fixed(run, point, metric)
        importance = (
            Importance.of_values(program.sampled)
            if fixed
            else Importance(np.ones((program.sampled, 1)), 0.0)
        )
        incumbent = Incumbent(
            point, program.theta.tight(point), metric, mu, mu_metric, samplers, importance
        )
        search, hint = Search(), None
        if past is not None and past.suits(incumbent):
            incumbent, hint = past.applied(incumbent), past.rows(run)
            search = Search.resumed(
                least=int(hint * WARM_BATCH), credit=1, discoveries=searches.DISCOVERIES
            )
        trace = Trace.of(stages.entry_of(run, incumbent))
        return State(incumbent, trace, searches.horizon(run, point), search, hint=hint)

    def step(self, run: Run, state: State) -> State | None:
        return stages.step(run, state)

    def outcome(self, run: Run, state: State) -> Outcome:
        program, incumbent, verdict = run.program, state.incumbent, state.best
        mu = incumbent.mu if state.epoch is None else state.epoch.mu.point
        unbounded = state.search is not None and state.search.unbounded
        outcome = Outcome(
            point=incumbent.point,
            mu=mu,
            theta_rows=_unknown(incumbent.active, program.theta.equal),
            mu_rows=_mu_rows(run, state, mu),
            terms=np.full(len(program.terms), np.nan),
            errors=None,
            gap=np.inf,
            samples=run.evaluator.rows,
            trace=state.trace,
            doubts=(*incumbent.faults, checks.UNBOUNDED if unbounded else checks.UNSETTLED),
            unbounded=unbounded,
        )
        if verdict is None or unbounded:
            return outcome
        outcome = replace(
            outcome,
            doubts=(*incumbent.faults, *verdict.doubts),
            warm_start=None if verdict.doubts else WarmStart(incumbent, verdict),
            effective_samples=verdict.effective_samples,
            variance_reduction=verdict.variance_reduction,
        )
        answer = stages.interim(run, state) or verdict.estimate
        if answer is None:
            return outcome
        return replace(
            outcome,
            point=answer.point,
            theta_rows=answer.rows,
            terms=answer.terms,
            errors=answer.errors,
            gap=answer.gap,
        )


def _nearest(projector: Projector, guess: Array) -> tuple[Array, Metric]:
    metric = Metric.of_diagonal(np.ones(guess.size))
    return projector.minimise(np.zeros(guess.size), guess, metric).point, metric


def _is_fixed(run: Run, point: Array, metric: Metric) -> bool:
    """Whether no pull, one way or the other, moves what the oracles read."""
    sampled = run.program.sampled
    scale = 1 + np.abs(point).max(initial=0)
    pull = np.zeros(point.size)
    pull[:sampled] = scale * np.random.default_rng(sampled).standard_normal(sampled)
    one, other = (run.theta.minimise(p, point, metric).point[:sampled] for p in (pull, -pull))
    return bool(np.all(np.abs(one - other) <= searches.ROUND_OFF * np.abs(one + other)))


def _unknown(active: Mask, equal: Mask) -> Rows:
    return Rows(active | equal, ~equal, np.full(active.size, np.nan))


def _mu_rows(run: Run, state: State, mu: Array) -> Rows:
    """M's multipliers are those of the logarithm of the second moment."""
    epoch, polyhedron = state.epoch, run.program.mu
    if epoch is None or not epoch.records:
        return _unknown(polyhedron.tight(mu), polyhedron.equal)
    gradient = epoch.mu_gradient / len(epoch.records)
    pushes = run.mu.minimise(gradient, mu, state.incumbent.mu_metric).multipliers
    active = epoch.mu.active
    return Rows(active, ~polyhedron.equal & (active != (pushes > 0)), np.where(active, pushes, 0.0))
