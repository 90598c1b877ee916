"""Drive a method from its first state to its last."""

from __future__ import annotations

import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from isopt._errors import ModelError, OracleError
from isopt._projection.projector import Projector
from isopt._runtime.options import Options
from isopt._solver.evaluator import Evaluator
from isopt._solver.method import Run
from isopt._solver.outcome import Outcome
from isopt._solver.program import Program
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
    method: Any,
    theta_start: Array,
    mu_start: Array,
    options: Options,
    watch: Callable[[Outcome], bool] | None = None,
    *,
    parameters: tuple[Array, ...] = (),
    describe: Callable[[Outcome], str] | None = None,
) -> Ending:
    """Step until the method is done, or something stops it."""
    if options.tol is not None and not method.knows_gap:
        raise ModelError(
            "tol needs the optimality gap, which the textbook methods cannot estimate. "
            "Leave out method, or limit the run with samples or time_limit."
        )
    theta_projector.reset()
    mu_projector.reset()
    evaluator = Evaluator(program)
    seed = secrets.randbits(63) if options.seed is None else options.seed
    deadline = time.monotonic() + (options.time_limit or math.inf)
    run = Run(
        program,
        theta_projector,
        mu_projector,
        evaluator,
        seed,
        options.samples,
        options.tol,
        deadline,
    )
    state = method.init(run, theta_start, mu_start)
    stopped, error = False, None
    try:
        while not stopped and (following := method.step(run, state)) is not None:
            state = following
            stopped = watch is not None and bool(watch(method.outcome(run, state)))
    except KeyboardInterrupt:
        stopped = True
    except OracleError as failure:
        error = failure
    outcome = replace(method.outcome(run, state), samples=evaluator.rows)
    short = options.tol is not None and not outcome.gap < options.tol
    return Ending(outcome, stopped or short, error)
