"""An estimate in one line, with no problem to set up."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._compiler.fixed import compile_fixed
from isopt._driving import drive, starts, warn_of
from isopt._errors import ModelError
from isopt._result.result import Result
from isopt._runtime.options import Options
from isopt._solver.estimation.estimator import Estimator


def estimate(
    expression: cp.Expression,
    *,
    samples: int | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    confidence: float | None = None,
    seed: int | np.random.Generator | None = None,
    start: Mapping[cp.Variable, Any] | None = None,
    method: None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Estimate a probability, a quantile, a CVaR or a mean, however rare the draws that decide it.

    Any variables stand at their current `.value`, and nothing is written to them. No gradient is
    asked for, and nothing need be convex. The keywords are those of `Problem.solve`.

    Args:
        expression: A scalar sum of multiples of `isopt.probability`, `isopt.quantile`,
            `isopt.cvar`, `isopt.mean` and `isopt.Expectation` terms, and of ordinary CVXPY.
        samples: The most rows that each function is asked for. The default is 10⁶, or 10⁸ with
            `tol`, or no limit with `time_limit`.
        tol: Stop once the half-width of the 95% interval, `result.gap`, is below this.
        time_limit: The most seconds to run for.
        confidence: Has no effect, as there are no limits. `result.interval` takes any `level`.
        seed: The same seed gives the same result.
        start: `{mu: value}`, for a family's sampler to start from.
        method: Must be `None`: the textbook methods only optimise.
        executor: A `concurrent.futures.Executor` or a Dask `Client` that runs the functions.
        checkpoint: A path that the run saves to, and resumes from.
        verbose: Whether to show a progress bar.
        callback: Called with the result so far; a true return value stops the run.

    Returns:
        A result with `value`, `interval()`, `status` and `samples`. `result[term]` and
        `result.interval(term)` give each term's own.

    Raises:
        ModelError: If the expression is not of that form, or a variable has no value.
        OracleError: If a function raises, or returns a wrong shape or a value that is not finite.

    Warns:
        AccuracyWarning: If a check fails. If no draw reaches an event, the estimate is 0 and the
            interval ends at an upper bound.

    Examples:
        >>> load = isopt.Random(stats.norm(100, 10))
        >>> result = isopt.estimate(isopt.probability(load >= 160), samples=100_000, seed=0)
        >>> print(result.status, f"{result.value:.2e}")
        optimal 9.87e-10
    """
    options = Options(samples, tol, time_limit, seed, executor, checkpoint, verbose, confidence)
    if method is not None:
        raise ModelError("estimate has one method, which tunes itself. Leave out `method`.")
    compiled, point = compile_fixed(expression)
    moved, mu = starts(start, compiled)
    if not np.isnan(moved).all():
        raise ModelError(
            "estimate takes each variable at its `.value`, so `start` may hold only a family's "
            "`mu`. Set the variable's `.value` instead."
        )
    result = drive(expression, compiled, Estimator(), (point, mu), options, callback)
    warn_of(result)
    return result
