"""The problem: a model goes in, the solver runs, and a result comes out."""

from __future__ import annotations

import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats

from isopt._compiler.layout import Matrices
from isopt._compiler.model import Compiled, Model
from isopt._compiler.tree import walk
from isopt._driving import drive, starts, warn_of
from isopt._errors import ModelError
from isopt._model.events import Measure
from isopt._result.diagnosis import refuse_exact_conflict
from isopt._result.result import Result
from isopt._runtime.options import Options
from isopt._solver.default import Default
from isopt._solver.feasibility import with_feasibility_cuts
from isopt._solver.method import Method
from isopt._solver.start import WarmStart
from isopt._solver.textbook.methods import DualAveraging, ProjectedSGD
from isopt._types import Array

REMEMBERED = 4  # answers whose metric and sampler are kept for a `start`: each may be large


class Problem:
    """An objective and constraints, either of which may hold expectations.

    Args:
        objective: `cp.Minimize` of a convex sum, or `cp.Maximize` of a concave one: multiples of
            expectations, plus an exact part in ordinary CVXPY.
        constraints: Convex CVXPY constraints, and limits on means, CVaRs, probabilities and
            quantiles. Those on a family's `mu` go in the same list, and limit the sampler.

    Raises:
        ModelError: If isopt cannot solve a model of this form.

    Examples:
        >>> t = cp.Variable(name="t")
        >>> excess = isopt.Expectation(lambda t, x: (x > t) / -1e-4, t, stats.norm())
        >>> problem = isopt.Problem(cp.Minimize(t + excess), [t >= 0])
        >>> result = problem.solve(samples=100_000, seed=0)
        >>> print(problem.status, t.value.round(1))  # the 99.99% quantile
        optimal 3.7
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Iterable[cp.Constraint] = ()
    ) -> None:
        self._model = Model(objective, constraints)
        self._objective = objective
        self._result: Result | None = None
        self._stats: SolverStats | None = None
        self._past: deque[tuple[Array, WarmStart]] = deque(maxlen=REMEMBERED)

    @property
    def value(self) -> float | None:
        """The `value` of the last solve's result; `None` before a solve."""
        return None if self._result is None else self._result.value

    @property
    def status(self) -> str | None:
        """The `status` of the last solve's result; `None` before a solve."""
        return None if self._result is None else self._result.status

    @property
    def solver_stats(self) -> SolverStats | None:
        """CVXPY's record of the last solve; `None` before one.

        `setup_time` is the seconds of compiling, and `solve_time` those of the run. `num_iters`
        counts its steps, each of which takes one or more batches of draws.
        """
        return self._stats

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        """The objective, as it was given."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A new list of the constraints, as they were given."""
        return list(self._model.constraints)

    def variables(self) -> list[cp.Variable]:
        """The variables in the objective and the constraints, with each CVaR's `threshold`."""
        return list(self._stated.variables())

    def parameters(self) -> list[cp.Parameter]:
        """The parameters in the objective and the constraints. A `Random` is not one of them."""
        return list(self._stated.parameters())

    def is_dcp(self) -> bool:
        """Whether the problem is convex by CVXPY's rules, so that its optimum is a global one.

        It is, unless it holds a probability or a quantile: any other is refused when it is built.
        """
        parts = [part for item in (self._objective, *self.constraints) for part in item.args]
        return not any(isinstance(node, Measure) for part in parts for node in walk(part))

    def compile(self) -> Matrices:
        """The constraints as matrices: Θ = {θ : Aθ ≤ b} for the variables, M = {μ : Cμ ≤ d}.

        Columns follow the variables as they first appear in the expectations, then the other
        variables, each in Fortran order, then any auxiliary variables. An equality shows as two
        opposite rows. `solve` compiles by itself; call this only to see the matrices.

        Returns:
            An object with `A`, `b`, `C` and `d`.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm())
            >>> matrices = isopt.Problem(cp.Minimize(cost), [2 * t <= 3]).compile()
            >>> matrices.A.toarray(), matrices.b
            (array([[2.]]), array([3.]))
        """
        return self._model.compile().matrices

    def solve(
        self,
        *,
        samples: int | None = None,
        tol: float | None = None,
        time_limit: float | None = None,
        confidence: float | None = None,
        seed: int | np.random.Generator | None = None,
        start: Mapping[cp.Variable, Any] | None = None,
        method: DualAveraging | ProjectedSGD | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        callback: Callable[[Result], Any] | None = None,
    ) -> Result:
        """Solve the problem, and write the answer into its variables, as CVXPY does.

        It also writes each constraint's `dual_value`, each expectation's and each `mu`'s `value`,
        and the problem's `value` and `status`. Ctrl-C returns the result so far.

        Args:
            samples: The most rows that each oracle is asked for. The default is 10⁶, or 10⁸ with
                `tol`, or no limit with `time_limit`.
            tol: Stop once `result.gap` is below this, in the objective's units.
            time_limit: The most seconds to run for.
            confidence: The probability with which all sampled limits should truly hold at once.
                By default each binds at its estimate, and so is slightly exceeded half the time.
            seed: The same seed gives the same result; with a `start`, after the same earlier solve.
            start: `{variable: value}` for any of the variables and `mu`s; projected if it is not
                feasible. The default method needs none, and `variable.value` is never read.
                A start taken from one of this problem's last few answers also reuses the
                metric and the sampler that were learned there.
            method: `None` tunes itself. `DualAveraging` and `ProjectedSGD` run as written.
            executor: A `concurrent.futures.Executor` or a Dask `Client` that runs the oracles.
            checkpoint: A path that the run saves to, and resumes from.
            verbose: Whether to show a progress bar.
            callback: Called with the result so far; a true return value stops the run.

        Returns:
            The answer, with its error bars and the constraints that bind.

        Raises:
            ModelError: If the constraints cannot all hold, or the model's data is not valid.
            OracleError: If an oracle raises, or returns a wrong shape or a value that is not
                finite.

        Warns:
            AccuracyWarning: If the status is `"optimal_inaccurate"`, `"infeasible"` or
                `"unbounded"`.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
            >>> isopt.Problem(cp.Minimize(cost)).solve(tol=1e-4, seed=0).gap < 1e-4
            True
        """
        options = Options(samples, tol, time_limit, seed, executor, checkpoint, verbose, confidence)
        self._result = self._stats = None
        began = time.perf_counter()
        compiled = self._model.compile()
        theta, mu = starts(start, compiled)
        if method is None:
            chosen = with_feasibility_cuts(Default(self._warm_start(theta)), compiled.program)
        else:
            chosen = _textbook(method, compiled)
        ready = time.perf_counter()
        result = drive(self._objective, compiled, chosen, (theta, mu), options, callback)
        outcome = result._outcome
        refuse_exact_conflict(compiled, outcome)
        seconds = time.perf_counter() - ready, ready - began
        self._result, self._stats = result, SolverStats("ISOPT", *seconds, outcome.trace.count - 1)
        result._assign()
        if outcome.warm_start is not None:
            self._past.appendleft((outcome.point, outcome.warm_start))
        warn_of(result)
        return result

    def __str__(self) -> str:
        return str(self._stated)

    def __repr__(self) -> str:
        return repr(self._stated)

    @cached_property
    def _stated(self) -> cp.Problem:
        """The model as CVXPY would hold it. It is never solved."""
        with warnings.catch_warnings(action="ignore"):  # of slow compiling
            return cp.Problem(self._objective, self.constraints)

    def _warm_start(self, start: Array) -> WarmStart | None:
        """What was learned on the way to the recent answer that this start is taken from."""
        given = ~np.isnan(start)
        for point, warm_start in self._past if given.any() else ():
            if point.size == start.size and np.allclose(point[given], start[given], atol=0):
                return warm_start
        return None


def _textbook(method: DualAveraging | ProjectedSGD, compiled: Compiled) -> Method[Any]:
    if not isinstance(method, DualAveraging | ProjectedSGD):
        raise TypeError(
            "`method` must be None, which tunes itself, or `isopt.DualAveraging(...)` or "
            f"`isopt.ProjectedSGD(...)`, not {method!r}."
        )
    if compiled.program.limits is not None or compiled.program.chance:
        raise ModelError(
            f"{type(method).__name__} follows sampled gradients and projects on a polyhedron, so "
            "it cannot take a limit, a probability or a quantile. Leave out `method`, or move a "
            "convex limit into the objective as a penalty."
        )
    theta, sampled = compiled.theta, compiled.program.sampled
    theta_shapes = tuple(v.shape for v in theta.variables if theta.columns[v.id].stop <= sampled)
    return method._method(theta_shapes, tuple(mu.shape for mu in compiled.mu.variables))
