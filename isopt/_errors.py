"""What isopt raises and warns."""

from __future__ import annotations

from typing import Any


class ModelError(ValueError):
    """A model that isopt cannot solve. The message names the cause and the remedy.

    Examples:
        >>> t = cp.Variable(name="t")
        >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm())
        >>> try:
        ...     isopt.Problem(cp.Minimize(cost), [t >= 1, t <= 0]).solve()
        ... except isopt.ModelError:
        ...     print("infeasible")
        infeasible
    """


class OracleError(RuntimeError):
    """An oracle raised, or returned a wrong shape or a value that is not finite.

    Attributes:
        point: `{variable: value}`, where the oracle was called.
        draw: The row at fault, or the batch if no row can be singled out.
        result: The run so far.

    Examples:
        >>> t = cp.Variable(name="t")
        >>> cost = isopt.Expectation(lambda t, x: np.where(x > 1, np.nan, t - x), t, stats.norm())
        >>> try:
        ...     isopt.Problem(cp.Minimize(cost)).solve(seed=0)
        ... except isopt.OracleError as error:
        ...     print(error.draw > 1)
        True
    """

    # The solver raises this with `point` as a flat array, and `Problem.solve` translates it.
    def __init__(self, message: str, point: Any = None, draw: Any = None) -> None:
        super().__init__(message)
        self.point = point
        self.draw = draw
        self.result: Any = None


class DomainError(OracleError):
    """A point lies outside a stated loss's domain, for some draw. A shorter step may not."""


class InfeasibleStage(OracleError):
    """A second stage is infeasible at a point, for some draw. It may not be at another."""

    term = ""  # the name of the `Term.violation` that measures by how much


class AccuracyWarning(UserWarning):
    """The answer may be wrong. The message says why, and what to do.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", isopt.AccuracyWarning)  # failed checks now raise
    """
