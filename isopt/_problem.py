"""The problem: a model goes in, the solver runs, and a result comes out."""

from __future__ import annotations

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._compiler.layout import Matrices
from isopt._compiler.model import Compiled, Model
from isopt._compiler.tree import dense
from isopt._errors import AccuracyWarning, ModelError
from isopt._inference.outcome import Outcome
from isopt._result.diagnosis import diagnosed, refuse_exact_conflict
from isopt._result.report import Standings
from isopt._result.result import Result
from isopt._result.snapshot import Snapshot, parameter_values, plain, unflatten
from isopt._runtime import loop
from isopt._runtime.options import Options
from isopt._solver.default import Default
from isopt._solver.method import Method
from isopt._solver.start import WarmStart
from isopt._solver.textbook.methods import DualAveraging, ProjectedSGD
from isopt._types import Array

REMEMBERED = 4  # answers whose metric and sampler are kept for a `start`: each may be large


class Problem:
    """An objective that holds expectations, over a polyhedron.

    Args:
        objective: `cp.Minimize` of a convex sum, or `cp.Maximize` of a concave one: multiples of
            expectations, plus an exact part in ordinary CVXPY.
        constraints: CVXPY constraints that describe a polyhedron. Those on a family's `mu` go in
            the same list, and limit the sampler.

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
        self._past: deque[tuple[Array, WarmStart]] = deque(maxlen=REMEMBERED)

    @property
    def value(self) -> float | None:
        """The `value` of the last solve's result; `None` before a solve."""
        return None if self._result is None else self._result.value

    @property
    def status(self) -> str | None:
        """The `status` of the last solve's result; `None` before a solve."""
        return None if self._result is None else self._result.status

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
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function of the result, not {callback!r}.")
        self._result = None
        compiled = self._model.compile()
        parameters = parameter_values(self._objective, compiled)
        theta, mu = _starts(start, compiled)

        def result_of(outcome: Outcome, stopped: bool = True) -> Result:
            return Result(diagnosed(Snapshot(compiled, outcome, parameters)), stopped)

        ending = loop.solve(
            compiled.program,
            compiled.theta.projector,
            compiled.mu.projector,
            Default(self._warm_start(theta)) if method is None else _textbook(method, compiled),
            theta,
            mu,
            options,
            None if callback is None else lambda outcome: bool(callback(result_of(outcome))),
            parameters=tuple(parameters.values()),
            describe=lambda outcome: _active_set(Snapshot(compiled, outcome, parameters)),
        )
        if ending.error is not None:
            ending.error.point = _by_variable(ending.error.point, compiled)
            ending.error.result = result_of(ending.outcome)
            raise ending.error

        refuse_exact_conflict(compiled, ending.outcome)
        self._result = result = result_of(ending.outcome, ending.stopped)
        result._assign()
        if ending.outcome.warm_start is not None:
            self._past.appendleft((ending.outcome.point, ending.outcome.warm_start))
        if result.status in ("optimal_inaccurate", "unbounded", "infeasible"):
            warnings.warn("\n".join(result._outcome.failed_checks), AccuracyWarning, stacklevel=2)
        return result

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


def _starts(start: Mapping[cp.Variable, Any] | None, compiled: Compiled) -> tuple[Array, Array]:
    """The flat theta and mu to start from, which are NaN where the user gave no value."""
    if start is not None and not isinstance(start, Mapping):
        raise TypeError(
            f"`start` must be a dict, {{variable: value}}, not of type {type(start).__name__}."
        )
    layouts = compiled.theta, compiled.mu
    theta, mu = (np.full(layout.polyhedron.size, np.nan) for layout in layouts)
    places = {
        key: flat[columns]
        for layout, flat in zip(layouts, (theta, mu), strict=True)
        for key, columns in layout.columns.items()
    }
    for variable, value in (start or {}).items():
        if not isinstance(variable, cp.Variable):
            raise TypeError(
                "Each key of `start` must be a whole variable or a family's `mu`, not an object "
                f"of type {type(variable).__name__}."
            )
        if variable.id not in places:
            raise ValueError(
                f"`start` has a value for {variable.name()}, which is not a variable of this "
                "problem. Use the same Variable objects that the problem was built from."
            )
        places[variable.id][:] = _flat_start(variable, value)
    return theta, mu


def _flat_start(variable: cp.Variable, value: Any) -> Array:
    subject = f"The start for {variable.name()}"
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = dense(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{subject} must be an array of real numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{subject} must be finite. Leave a variable out to have isopt start it.")
    if array.shape != variable.shape and not array.size == variable.size == 1:
        raise ValueError(f"{subject} must have shape {variable.shape}, not {array.shape}.")
    return array.ravel(order="F")


def _active_set(snapshot: Snapshot) -> str:
    """The inequalities that bind, each with how many of its entries do, for the progress bar."""
    binding = (
        s.label + (f" ({s.active.sum()}/{s.size})" if s.size > 1 else "")
        for s in Standings(snapshot).all
        if s.active.any() and not s.equal
    )
    return "; ".join(binding) or "none"


def _by_variable(point: Array | None, compiled: Compiled) -> dict[cp.Variable, Any]:
    """A flat point as `{variable: value}`. It may end after the columns that the oracles read."""
    layout, flat = compiled.theta, np.zeros(0) if point is None else point
    variables = (v for v in layout.variables if layout.columns[v.id].stop <= flat.size)
    return {variable: plain(unflatten(layout, flat, variable)) for variable in variables}
