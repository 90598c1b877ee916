"""What `Problem.solve` and `estimate` return."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from isopt._result import intervals, names
from isopt._result.history import History
from isopt._result.report import Report, Standings
from isopt._result.snapshot import Snapshot, plain, unflatten
from isopt._result.summary import summarise
from isopt._result.tables import Page
from isopt._types import Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result:
    """The answer of one solve or estimate, with its error bars and the constraints that bind.

    A result never changes, whatever then happens to the problem, its variables or its parameters.
    `print(result)` gives a summary that fits one screen, and a notebook shows it as a table.

    Examples:
        >>> t = cp.Variable(name="t")
        >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
        >>> cap = t <= 2
        >>> result = isopt.Problem(cp.Minimize(cost), [cap]).solve(samples=50_000, seed=0)
        >>> result.status, round(result[t], 6), bool(result.active(cap))
        ('optimal', 2.0, True)
    """

    def __init__(self, snapshot: Snapshot, stopped: bool) -> None:
        self._snapshot = snapshot
        self._outcome = snapshot.outcome
        self._stopped = stopped

    @property
    def status(self) -> str:
        """How the run ended.

        - `"optimal"`: it settled, and its intervals can be trusted.
        - `"optimal_inaccurate"`: a check on the answer failed; the warning and the summary say why.
        - `"unbounded"`: on the draws that were tried, the objective improves without limit.
        - `"infeasible"`: the sampled limits cannot be met. The warning names them, with the least
          value that each can reach, and the variables hold the decision that comes nearest.
        - `"user_limit"`: it was stopped by Ctrl-C, by the callback, or by a limit before `tol` was
          met. The result so far, which a callback or an `OracleError` gets, has this status too.
        """
        if self._outcome.unbounded:
            return "unbounded"
        if self._outcome.unmet is not None:
            return "infeasible"
        if self._stopped:
            return "user_limit"
        return "optimal_inaccurate" if self._outcome.failed_checks else "optimal"

    @property
    def value(self) -> float | None:
        """The objective's estimate; `None` unless every expectation has a `value` oracle."""
        return self._snapshot.objective

    @property
    def gap(self) -> float:
        """A 95% upper bound on the optimality gap, in the objective's units.

        It is infinite until the run knows one, and NaN for a method that cannot know one. For
        `isopt.estimate` it is the half-width of the 95% interval.
        """
        return float(self._outcome.gap)

    @property
    def samples(self) -> int:
        """The number of rows that the oracles were asked for, differences included."""
        return int(self._outcome.samples)

    @property
    def variance_reduction(self) -> float:
        """The expected gap under plain sampling over that under the final sampler, row for row.

        It is infinite after an exact finish on tables, which leaves no sampling error.
        """
        return float(self._outcome.variance_reduction)

    @property
    def effective_samples(self) -> float:
        """(Σaᵢ)² / Σaᵢ² over the draws behind the answer, aᵢ being a weighted gradient's size."""
        return float(self._outcome.effective_samples)

    @cached_property
    def history(self) -> History:
        """The run's path: its iterates, their averages and the constraints that bound them."""
        return History(self._snapshot, self._standings)

    def __getitem__(self, expression: cp.Expression) -> Any:
        """The value in this run of a variable, a `mu`, an expectation or an expression of them.

        Returns:
            A float for a scalar, otherwise a new array. `None` if the expression holds an
            expectation that has no `value` oracle.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
            >>> result = isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0)
            >>> round(result[2 * t + 1])
            11
        """
        value = self._snapshot.evaluate(_checked(expression))
        return None if value is None else plain(value)

    def interval(
        self, expression: cp.Expression | None = None, level: float = 0.95
    ) -> tuple[Any, Any]:
        """A confidence interval for an expression's value at the true optimum, entry by entry.

        Where the run cannot tell, because the objective is flat or the run is too short, the
        interval is the whole feasible range. What a textbook method cannot know is NaN.

        Args:
            expression: A variable, an expectation, or anything affine in them. With none, the
                interval is for the optimal value of the objective. A `mu` has no error bars.
            level: The probability that each entry's interval covers the truth.

        Returns:
            `(low, high)`: floats for a scalar, otherwise arrays in the expression's shape.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
            >>> result = isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0)
            >>> low, high = result.interval(t, level=0.999)
            >>> 4.9 < low < 5 < high < 5.1
            True
        """
        if expression is None:
            return intervals.objective_interval(self._snapshot, level)
        form = intervals.Form.of(self._snapshot, _checked(expression))
        ends = intervals.interval(self._snapshot, form, level)
        low, high = (plain(end.reshape(expression.shape, order="F")) for end in ends)
        return low, high

    def active(self, constraint: cp.Constraint | cp.Variable) -> Mask:
        """Which entries of a constraint bind, as booleans in its shape.

        `report` also tells the entries that are too close to call.

        Args:
            constraint: One of the problem's constraints, on the variables or on a `mu`; or a
                variable, for the bounds in its attributes.

        Examples:
            >>> t = cp.Variable(2, name="t", nonneg=True)
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm([-1, 1]))
            >>> isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0).active(t).tolist()
            [True, False]
        """
        standing = self._standings.of(constraint)
        return standing.shaped(standing.active)

    def report(self, constraint: cp.Constraint | cp.Variable) -> Report:
        """The `state`, `slack`, `dual`, their errors and `settled_at`, for a constraint's entries.

        Args:
            constraint: As for `active`.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
            >>> cap = t <= 2
            >>> result = isopt.Problem(cp.Minimize(cost), [cap]).solve(samples=50_000, seed=0)
            >>> print(result.report(cap).state, result.report(cap).dual.round(1))
            active 3.0
        """
        return self._standings.of(constraint).report()

    def to_frame(self) -> DataFrame:
        """A pandas frame with a row for each entry of each variable, labelled as in the summary.

        Its columns are `value`, and `low` and `high` for the 95% interval.

        Examples:
            >>> t = cp.Variable(2, name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm([1, 5]))
            >>> isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0).to_frame().round(1)
                  value  low  high
            t[0]    1.0  1.0   1.0
            t[1]    5.0  5.0   5.0
        """
        try:
            from pandas import DataFrame
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas: pip install pandas.") from error
        variables = self._snapshot.compiled.theta.variables
        rows = [
            (names.variable_entry(self._snapshot, variable, entry), figures)
            for variable in variables
            for entry, figures in enumerate(
                zip(
                    *(np.ravel(a, "F") for a in (self[variable], *self.interval(variable))),
                    strict=True,
                )
            )
        ]
        return DataFrame(
            [row for _, row in rows], [name for name, _ in rows], ["value", "low", "high"]
        )

    def plot(self) -> Figure:
        """A Matplotlib figure of the history: the variables, any `mu`, and what binds when.

        Examples:
            >>> t = cp.Variable(name="t")
            >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm(5))
            >>> figure = isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0).plot()
            >>> figure.savefig("run.png")  # doctest: +SKIP
        """
        from isopt._result.plot import plot  # Matplotlib is slow to import

        return plot(self._snapshot, self._standings, self.history)

    def __repr__(self) -> str:
        return self._page.text()

    def _repr_html_(self) -> str:
        return self._page.html()

    @cached_property
    def _page(self) -> Page:
        return summarise(self._snapshot, self._standings, self.status)

    @cached_property
    def _standings(self) -> Standings:
        return Standings(self._snapshot)

    def _assign(self) -> None:
        """Write the answer into the user's variables, constraints and expectations."""
        snapshot, compiled = self._snapshot, self._snapshot.compiled
        for layout, flat in (compiled.theta, snapshot.theta), (compiled.mu, snapshot.mu):
            for variable in layout.variables:
                variable.save_value(unflatten(layout, flat, variable))
        for standing in self._standings.all:
            standing.save_dual()
        for expectation in compiled.stated:
            expectation.value = snapshot.evaluate(expectation)


def _checked(expression: Any) -> cp.Expression:
    if not isinstance(expression, cp.Expression):
        raise TypeError(
            "Expected a variable, an expectation or a CVXPY expression of them, not an object of "
            f"type {type(expression).__name__}. For a constraint, use `result.report`; for a "
            "level, write `level=`."
        )
    return expression
