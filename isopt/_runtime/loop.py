"""Drive a method from its first state to its last, saving and showing it on the way."""

from __future__ import annotations

import math
import secrets
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from isopt._errors import ModelError, OracleError
from isopt._evaluation.evaluator import Evaluator
from isopt._evaluation.program import Program
from isopt._evaluation.run import Run
from isopt._evaluation.threads import blas_for
from isopt._inference.outcome import Outcome
from isopt._projection.metric import DENSE_LIMIT
from isopt._projection.projector import Projector
from isopt._runtime import fingerprint, workers
from isopt._runtime.checkpoint import Checkpoint
from isopt._runtime.options import Options
from isopt._runtime.progress import Progress
from isopt._runtime.stand import Stand
from isopt._solver.method import Method
from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Ending:
    """How a run ended."""

    outcome: Outcome
    stopped: bool  # by Ctrl-C, by `watch`, or by a limit before `tol` was met
    error: OracleError | None


def solve(
    program: Program,
    theta_projector: Projector,
    mu_projector: Projector,
    method: Method[Any],
    theta_start: Array,
    mu_start: Array,
    options: Options,
    watch: Callable[[Outcome], bool] | None = None,
    *,
    parameters: tuple[Array, ...] = (),
    describe: Callable[[Outcome], str] | None = None,
) -> Ending:
    """Step until the method is done, or something stops it.

    A checkpoint never changes the answer. Its fingerprint costs `fingerprint.ROWS` rows, so a
    method that plans its own budget is given that many fewer, with a checkpoint or without. A
    textbook method spends all of `samples` on steps, and there the fingerprint comes on top.

    Args:
        watch: Called after each step; a true return value stops the run.
        parameters: The values of the model's Parameters, for a checkpoint's fingerprint.
        describe: The active set in a few words, for the progress bar.
    """
    if options.tol is not None and not method.knows_gap:
        raise ModelError(
            "`tol` needs the optimality gap, which the textbook methods cannot estimate. "
            "Leave out `method`, or limit the run with `samples` or `time_limit`."
        )
    deadline = time.monotonic() + (options.time_limit or math.inf)
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, method)
    seeds = options.seed, checkpoint.seed if checkpoint else None, secrets.randbits(63)
    seed = next(seed for seed in seeds if seed is not None)
    starts = theta_start, mu_start
    if checkpoint:
        call = method.identity, seed, starts, parameters, options.confidence
        checkpoint.claim(fingerprint.of_call(program, *call))

    cost = program.cost
    evaluator = Evaluator(program, workers.connect(options.executor, program.streams, deadline))
    budget = (
        options.samples if cost == 1 or options.samples == math.inf else options.samples // cost
    )
    budget = max(budget - (fingerprint.ROWS if method.knows_gap else 0), 0)
    limits = budget, options.tol, deadline, options.confidence
    run = Run(program, theta_projector, mu_projector, evaluator, seed, *limits)
    stand = checkpoint.resume(run) if checkpoint else None
    spent = evaluator.asked
    bar = Progress(options, describe or _counter(program), spent) if options.verbose else None
    # BLAS's threads gain nothing on small matrices, and spin on the cores that the nets need.
    blas = blas_for(program.streams) if program.theta.size <= DENSE_LIMIT else nullcontext()
    with bar or nullcontext(), blas, closing(evaluator):
        return _Driver(method, run, starts, stand, checkpoint, bar, watch).drive()


class _Driver:
    """Holds the last whole state, so that a run can end with it at any instant."""

    def __init__(
        self,
        method: Method[Any],
        run: Run,
        starts: tuple[Array, Array],
        stand: Stand | None,
        checkpoint: Checkpoint | None,
        progress: Progress | None,
        watch: Callable[[Outcome], bool] | None,
    ) -> None:
        self._method = method
        self._run = run
        self._starts = starts
        self._checkpoint = checkpoint
        self._progress = progress
        self._watch = watch
        self._stand = stand
        self._aside = 0  # the fingerprint's rows, which the method never sees

    def drive(self) -> Ending:
        try:
            self._reset()
            return self._end(stopped=self._steps())
        except KeyboardInterrupt:
            self._reset()  # it may have struck in the middle of a projection
            return self._end(stopped=True)
        except OracleError as error:
            return self._end(stopped=False, error=error)
        except BaseException:  # from the user's callback, say
            if self._checkpoint and self._stand:
                self._reset()
                self._checkpoint.save(self._run, self._stand)
            raise

    def _steps(self) -> bool:
        """Whether `watch` stopped the run before the method was done."""
        stand = self._current()
        if self._checkpoint:
            self._begin(self._checkpoint, stand)
        while not stand.finished:
            if (state := self._method.step(self._run, stand.state)) is None:
                break
            self._stand = stand = Stand.of(state, self._run, stand.inherited)
            if self._checkpoint:
                self._checkpoint.save_if_due(self._run, stand)
            if self._progress:
                self._progress.update(self._outcome)
            if self._watch and self._watch(self._outcome()):
                return True
        self._stand = stand if stand.finished else replace(stand, finished=True)
        return False

    def _begin(self, checkpoint: Checkpoint, stand: Stand) -> None:
        evaluator, outcome = self._run.evaluator, self._outcome()
        try:
            checkpoint.begin(self._run, stand, (outcome.point, outcome.mu))
        finally:
            self._aside, evaluator.rows = evaluator.rows - stand.rows, stand.rows

    def _end(self, stopped: bool, error: OracleError | None = None) -> Ending:
        if self._checkpoint:
            self._checkpoint.save(self._run, self._current(), stopped)
        outcome, tol = self._outcome(), self._run.tol
        stopped = stopped or (tol is not None and not outcome.gap < tol and outcome.unmet is None)
        if self._progress:
            self._progress.finish(outcome, complete=not stopped and error is None)
        return Ending(outcome, stopped, error)

    def _current(self) -> Stand:
        if self._stand is None:
            self._stand = Stand.of(self._method.init(self._run, *self._starts), self._run)
        return self._stand

    def _outcome(self) -> Outcome:
        """It counts every row asked for, those of a step that was cut short too."""
        outcome = self._current().outcome(self._method, self._run)
        evaluator, cost = self._run.evaluator, self._run.program.cost
        if cost > 1 and evaluator.rows:  # the method counts draws, and the user counts rows
            outcome = replace(outcome, trace=outcome.trace.scaled(evaluator.asked, evaluator.rows))
        return replace(outcome, samples=evaluator.asked + self._aside * cost)

    def _reset(self) -> None:
        self._run.theta.reset()
        self._run.mu.reset()


def _counter(program: Program) -> Callable[[Outcome], str]:
    """Describes an active set by its size."""
    loose = ~program.theta.equal
    return lambda outcome: (
        f"{outcome.theta_rows.active[: loose.size][loose].sum()} of {loose.sum()} inequalities"
    )
