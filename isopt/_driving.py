"""What `Problem.solve` and `estimate` share: from a compiled model and a method to a result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._compiler.model import Compiled
from isopt._compiler.tree import dense
from isopt._errors import AccuracyWarning
from isopt._inference.outcome import Outcome
from isopt._result.diagnosis import diagnosed
from isopt._result.report import Standings
from isopt._result.result import Result
from isopt._result.snapshot import Snapshot, parameter_values, plain, unflatten
from isopt._runtime import loop
from isopt._runtime.options import Options
from isopt._solver.method import Method
from isopt._types import Array


def drive(
    objective: cp.Minimize | cp.Maximize | cp.Expression,
    compiled: Compiled,
    method: Method[Any],
    start: tuple[Array, Array],
    options: Options,
    callback: Callable[[Result], Any] | None,
) -> Result:
    """Run the method. A bare expression in place of an objective is only estimated."""
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result, not {callback!r}.")
    parameters = parameter_values(objective, compiled)
    decides = not isinstance(objective, cp.Expression)

    def result_of(outcome: Outcome, stopped: bool = True) -> Result:
        return Result(diagnosed(Snapshot(compiled, outcome, parameters, decides)), stopped)

    ending = loop.solve(
        compiled.program,
        compiled.theta.projector,
        compiled.mu.projector,
        method,
        *start,
        options,
        None if callback is None else lambda outcome: bool(callback(result_of(outcome))),
        parameters=tuple(parameters.values()),
        describe=lambda outcome: _active_set(Snapshot(compiled, outcome, parameters)),
    )
    if ending.error is not None:
        ending.error.point = _by_variable(ending.error.point, compiled)
        ending.error.result = result_of(ending.outcome)
        raise ending.error
    return result_of(ending.outcome, ending.stopped)


def warn_of(result: Result) -> None:
    """Warn of any failed checks, at the line that called this function's caller."""
    if result.status in ("optimal_inaccurate", "unbounded", "infeasible"):
        warnings.warn("\n".join(result._outcome.failed_checks), AccuracyWarning, stacklevel=3)


def starts(start: Mapping[cp.Variable, Any] | None, compiled: Compiled) -> tuple[Array, Array]:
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
    if not snapshot.decides:
        return ""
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
