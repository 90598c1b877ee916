"""The textbook iterations as a `Method`, whose step is a block of theirs."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from isopt._errors import ModelError, OracleError
from isopt._evaluation import budget
from isopt._evaluation.run import Run
from isopt._inference.outcome import Outcome, Rows
from isopt._inference.trace import Entry, Position, Trace
from isopt._projection.metric import Metric
from isopt._projection.projector import Projector
from isopt._solver.dual_averaging import Iterate
from isopt._solver.textbook import path as textbook_path
from isopt._solver.textbook import review as textbook_review
from isopt._solver.textbook.path import Path
from isopt._solver.textbook.step import Diverged, Iterates, Rule, Shapes, Step, Stepper
from isopt._types import Array, Index

BLOCKS = 32  # in each doubling of a young run: its history is smooth, and Ctrl-C loses little
LEAP = 10.0  # times the start's size, plus one: an overflow after a move this long is the step's
LATELY = 0.9  # a row of M whose activity changed after this share of the run is undecided
KEYWORDS = "step", "sampler_step", "secondary_step"  # for each of the iterates


@dataclass(frozen=True, eq=False)
class State:
    theta: Iterate
    mu: Iterate
    nu: Iterate
    trace: Trace
    path: Path | None = None  # from the end of the burn-in
    steps: int = 0
    leaper: str | None = None  # the keyword of a step that has just thrown its iterate far out
    diverged: str | None = None  # the failed check that says so


class Textbook:
    """See `method.Method`."""

    knows_gap = False

    def __init__(self, rule: Rule, theta_shapes: Shapes, mu_shapes: Shapes) -> None:
        self._rule, self._shapes = rule, (theta_shapes, mu_shapes)
        self._cached: Stepper | None = None

    @property
    def identity(self) -> object:
        secondary = self._rule.secondary
        if callable(secondary):
            secondary = getattr(secondary, "__qualname__", type(secondary).__qualname__)
        return vars(self._rule) | {"secondary": secondary}

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        program = run.program
        if program.limits or any(
            t.size > 1 or t.tail and t.tail.kind != "cvar" for t in program.terms
        ):
            raise ModelError(
                "The textbook methods project on a polyhedron, and follow unbiased gradients of "
                "scalar expectations. So they take no limit, quantile, probability or array of "
                "expectations. Leave out `method`."
            )
        stepper = self._stepper(run)
        mu = np.where(np.isnan(mu), run.program.neutral, mu)
        first = _start(run.theta, np.nan_to_num(theta), stepper.metric)
        sampler = _start(run.mu, mu, stepper.mu_metric)
        positions = (Position(i.point, i.point, i.active) for i in (first, sampler))
        return State(first, sampler, sampler, Trace.of(Entry(0, *positions)))

    def restart(self, run: Run, outcome: Outcome) -> State:
        """With a new average. A checkpoint holds the whole state, and so resumes without this."""
        steps = run.evaluator.rows // self._stepper(run).rows
        return replace(self.init(run, outcome.point, outcome.mu), trace=outcome.trace, steps=steps)

    def reopened(self, state: State) -> State:
        return state

    def step(self, run: Run, state: State) -> State | None:
        stepper = self._stepper(run)
        length = min(budget.power_of_two(state.steps / BLOCKS), stepper.page)
        count = int(min(length - state.steps % length, budget.allowed(run) / stepper.rows))
        if state.diverged or count < 1 or time.monotonic() >= run.deadline:
            return None
        at, diverged = Iterates(state.theta, state.mu, state.nu), None
        steps: list[Step] = []
        with np.errstate(all="ignore"):  # whatever is not finite is found and reported
            for n in range(state.steps + 1, state.steps + count + 1):
                try:
                    at, step = stepper.take(n, at)
                except Diverged as error:
                    diverged = _diverged(n, error.args[0], "a gradient or its weight exploded")
                    break
                except (OracleError, ModelError) as error:
                    leaper = _leaper(state, steps, at)
                    if leaper is None or not _may_be_overflow(error):
                        raise
                    diverged = _diverged(n, leaper, "the oracle or the sampler overflowed")
                    break
                steps.append(step)
                if time.monotonic() >= run.deadline:
                    break
            after = _after(stepper, state, steps, at) if steps else state
        return replace(after, diverged=diverged)

    def outcome(self, run: Run, state: State) -> Outcome:
        rule, path, latest = self._rule, state.path, state.trace.latest
        stepper = self._stepper(run)
        point = latest.theta.averaged if rule.average else latest.theta.raw
        terms, effective = np.full(len(run.program.terms), np.nan), np.nan
        with np.errstate(all="ignore"):
            if state.diverged or path is None:
                doubt = state.diverged or textbook_review.SHORT.format(count=0)
                review = textbook_review.blind(run, state.theta, doubt)
            else:
                review = textbook_review.review(run, rule, stepper.metric, path, state.theta, point)
            if path is not None:
                terms = textbook_path.terms(run.program, path.mean)[0]
                first, second, _ = path.mean.powers
                effective = float(path.count * first**2 / second) if second > 0 else 0.0
            return Outcome(
                point=point,
                mu=latest.mu.averaged,
                theta_rows=review.rows,
                mu_rows=_mu_rows(stepper, state),
                terms=terms,
                errors=review.errors,
                gap=np.nan,
                samples=run.evaluator.rows,
                trace=state.trace,
                effective_samples=effective,
                failed_checks=review.failed_checks,
            )

    def _stepper(self, run: Run) -> Stepper:
        if self._cached is None or self._cached.run is not run:
            self._cached = Stepper(run, self._rule, *self._shapes)
        return self._cached


def _start(projector: Projector, guess: Array, metric: Metric) -> Iterate:
    nearest = projector.minimise(np.zeros(guess.size), guess, metric)
    return Iterate.at(nearest.point, nearest.active)


def _after(stepper: Stepper, state: State, steps: Sequence[Step], at: Iterates) -> State:
    """As in the paper, the average after n steps is over the n iterates that they left."""
    program, path, trace = stepper.run.program, state.path, state.trace
    theta, mu = at.theta.point, at.mu.point
    if averaged := steps[max(stepper.rule.burn_in - state.steps, 0) :]:
        first = averaged[0].at
        path = (path or Path(first.theta.point, first.mu.point)).extend(program, averaged)
        mean = path.mean
        theta = program.theta.clip(path.theta_origin + mean.theta)
        mu = program.mu.clip(path.mu_origin + mean.mu)

    samples = stepper.rows * (state.steps + 1 + np.arange(len(steps)))
    visited = [*(step.at for step in steps), at]
    entry = Entry(
        int(samples[-1]),
        Position(at.theta.point, theta, at.theta.active),
        Position(at.mu.point, mu, at.mu.active),
    )
    trace = replace(
        trace.add(entry),
        theta_settled=_settled(trace.theta_settled, [v.theta for v in visited], samples),
        mu_settled=_settled(trace.mu_settled, [v.mu for v in visited], samples),
    )
    return State(*at, trace, path, state.steps + len(steps), _leaper(state, steps, at))


def _settled(before: Index, iterates: Sequence[Iterate], samples: Index) -> Index:
    """For each row, the sample count of the very step at which its activity last changed."""
    changed = np.diff([iterate.active for iterate in iterates], axis=0)
    return np.maximum(before, (changed * samples[:, None]).max(axis=0))


def _leaper(state: State, steps: Sequence[Step], at: Iterates) -> str | None:
    """The keyword of an iterate whose last move was most of a long way from its start."""
    if not steps:
        return state.leaper
    first = state.trace.kept[0]
    starts = first.theta.raw, first.mu.raw, first.mu.raw
    for keyword, start, before, now in zip(KEYWORDS, starts, steps[-1].at, at, strict=True):
        move, way, size = map(np.linalg.norm, (now.point - before.point, now.point - start, start))
        if move > max(way / 2, LEAP * (1 + size)):
            return keyword
    return None


def _may_be_overflow(error: Exception) -> bool:
    """Whether some output was not finite, or arithmetic failed on the way to it."""
    return isinstance(error.__cause__, ArithmeticError | RuntimeWarning | ValueError | None)


def _diverged(step: int, keyword: str, cause: str) -> str:
    iterate = "the variables" if keyword == "step" else "mu"
    return (
        f"The run diverged at step {step:,}, where {cause}, so the answer is only where it stood "
        f"before. Lower `{keyword}`, or bound {iterate} more tightly. Without `method`, isopt "
        "tunes itself."
    )


def _mu_rows(stepper: Stepper, state: State) -> Rows:
    """M's multipliers are those of the gradient's second moment."""
    run, active, trace = stepper.run, state.mu.active, state.trace
    equal = run.program.mu.equal
    multipliers = np.full(active.size, np.nan)
    if state.path is not None and stepper.rule.sampler_step and active.size:
        found = run.mu.face(active, stepper.mu_metric).multipliers(state.path.mean.mu_gradient)
        multipliers = np.where(equal, found, np.maximum(found, 0))
    return Rows(active | equal, trace.mu_settled > LATELY * trace.latest.samples, multipliers)
