"""A second stage as a rule of the tape: its value for each draw, and its prices as the slopes."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from isopt._autodiff.rule import Factors, Rule, Values
from isopt._autodiff.text import join
from isopt._errors import InfeasibleStage, OracleError
from isopt._recourse.coefficients import Coefficients
from isopt._recourse.form import Elastic, equilibrated
from isopt._recourse.solver import NoOptimum, Solver
from isopt._types import Array, Mask

PIECE_ENTRIES = 2**20  # numbers in one array of the draws that are solved together: 8 MB
RAY = 1e-7  # a smaller entry of a direction in the unit box is the solver's tolerance


class Fault(OracleError):
    """A second stage without an optimum, at one row of a batch. See `naming_draws`."""

    def __init__(self, problem: str, remedy: str, kind: type[OracleError] = OracleError) -> None:
        super().__init__(f"{problem}. {remedy}")
        self.problem, self.remedy, self.kind, self.row = problem, remedy, kind, 0


class Stage(Rule):
    """The optimal value. Its arguments are those of `Coefficients`."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients
        self._solver, self._local = Solver(coefficients.form), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coefficients,)

    def value(self, args: Values) -> Array:
        return self._solved(args)[0].copy()

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        widened = (np.reshape(factor, (*np.shape(factor), 1)) for factor in factors)
        return (*widened, self._solved(args)[1].copy())

    @cached_property
    def violation(self) -> Violation:
        return Violation(self.coefficients)

    def _solved(self, args: Values) -> tuple[Array, Array]:
        """The values, and the slopes in the offsets. Terms that hold this stage share a batch."""
        last = getattr(self._local, "last", None)
        if last is None or not all(map(np.array_equal, args, last[0])):
            form, rows = self.coefficients.form, max(map(len, args))
            size = max(PIECE_ENTRIES // (math.prod if form.drawn_entries else sum)(form.shape), 1)
            pieces = [
                self._piece(args, start, min(size, rows - start)) for start in range(0, rows, size)
            ]
            values, slopes = map(np.concatenate, zip(*pieces, strict=True))
            last = self._local.last = [np.array(arg) for arg in args], (values, slopes)
        return last[1]

    def _piece(self, args: Values, start: int, rows: int) -> tuple[Array, Array]:
        own = self.coefficients
        offsets, *rest = (arg[start : start + rows] if len(arg) > 1 else arg for arg in args)
        factors, draws = rest[: own.factors], rest[own.factors :]
        data = own.data(offsets, factors, rows)
        try:
            if not all(np.isfinite(part).all() for part in data):
                finite = np.broadcast_arrays(*(np.isfinite(part).all(axis=0) for part in data))
                raise NoOptimum(int(np.argmin(np.all(finite, axis=0))))
            values, prices = self._optima(
                data, lambda k: hash(b"".join(x[k].tobytes() for x in draws))
            )
        except NoOptimum as error:
            fault = self._fault(*(part[:, [error.draw % part.shape[1]]] for part in data))
            fault.row = start + error.draw
            raise fault from None
        return self._outputs(values, -prices[own.form.live].T, offsets[:, 0])

    def _optima(self, data: tuple[Array, ...], key: Callable[[int], int]) -> tuple[Array, Array]:
        costs, entries, sides = data
        return self._solver.solve(costs, entries, sides, key)

    def _outputs(self, values: Array, slopes: Array, constant: Array) -> tuple[Array, Array]:
        sign = self.coefficients.sign
        return sign * (values + constant), sign * np.column_stack([np.ones(values.size), slopes])

    def _fault(self, costs: Array, entries: Array, sides: Array) -> Fault:
        """Why one draw's program has no optimum."""
        own = self.coefficients
        opening = f"The second stage `{own.name}`"
        if not all(np.isfinite(part).all() for part in (costs, entries, sides)):
            return Fault(f"{opening} has data that are not finite", "Use smaller units.")
        try:
            values, prices = self.violation._optima((costs, entries, sides), lambda k: 0)
        except NoOptimum:
            values = prices = np.zeros(1)
        if values[0] > 0:
            labels = join(dict.fromkeys(own.row_labels[row] for row in np.flatnonzero(prices)))
            return Fault(
                f"{opening} is infeasible",
                f"It cannot meet {labels} within its variables' bounds. Add a variable that makes "
                "up the shortfall at a cost, or use a law whose draws can all be met.",
                InfeasibleStage,
            )
        if (ray := self._ray(costs[:, 0], entries)).any():
            names = dict.fromkeys(filter(None, (own.column_labels[k] for k in np.flatnonzero(ray))))
            rows = own.form.rows[ray[own.form.columns] & (entries[:, 0] != 0)]
            labels = join(dict.fromkeys(own.row_labels[row] for row in rows))
            return Fault(
                f"{opening} is unbounded",
                f"It gains without end along {join(names)}"
                + (f", in spite of {labels}" if labels else "")
                + ". Bound those variables, or use a law whose draws keep the gain finite.",
            )
        return Fault(
            f"HiGHS could not solve the second stage `{own.name}`",
            "Choose units in which its costs, and its sides, are nearer each other in size.",
        )

    def _ray(self, costs: Array, entries: Array) -> Mask:
        """The columns that move along a feasible direction in which the cost falls."""
        form = self.coefficients.form
        entries = equilibrated(form, entries)[0][:, 0]
        matrix = sparse.csr_array((entries, form.columns, form.starts), form.shape)
        found = optimize.milp(
            costs,
            bounds=optimize.Bounds(-1.0 * np.isinf(form.low), 1.0 * np.isinf(form.high)),
            constraints=optimize.LinearConstraint(matrix, np.where(form.equal, 0, -np.inf), 0),
        )
        return np.abs(found.x if found.success and found.fun < 0 else 0 * costs) > RAY


class Violation(Stage):
    """How far the stage is from feasible: convex in its offsets, and zero where it is."""

    def __init__(self, coefficients: Coefficients) -> None:
        super().__init__(coefficients)
        self._elastic = Elastic(coefficients.form)
        self._solver = Solver(self._elastic.form)

    def _optima(self, data: tuple[Array, ...], key: Callable[[int], int]) -> tuple[Array, Array]:
        elastic, (entries, scales) = self._elastic, equilibrated(self.coefficients.form, data[1])
        values, prices = self._solver.solve(*elastic.data(entries, data[2] * scales))
        total = np.zeros(data[2].shape)
        np.add.at(total, elastic.origins, elastic.signs[:, None] * prices)
        return values, total * scales

    def _outputs(self, values: Array, slopes: Array, constant: Array) -> tuple[Array, Array]:
        return values, np.column_stack([np.zeros(values.size), slopes])


def naming_draws(oracle: Callable[..., Any], term: str, *arguments: Any) -> Any:
    """Call a tape's oracle, and give any fault of a second stage the draw that caused it."""
    try:
        return oracle(*arguments)
    except Fault as fault:
        draw = np.array(arguments[-1][fault.row])[()]
        shown = np.array2string(np.asarray(draw), threshold=12, formatter={"all": "{:g}".format})
        error = fault.kind(f"{fault.problem} at the draw {shown}. {fault.remedy}", draw=draw)
        if isinstance(error, InfeasibleStage):
            error.term = term
        raise error from None


def _key(draws: Values, row: int) -> int:
    return hash(b"".join(draw[row].tobytes() for draw in draws))
