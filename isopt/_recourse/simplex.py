"""One draw's linear program at a time, by HiGHS's dual simplex method from a warm start."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import highspy
import numpy as np

from isopt._recourse.form import DUAL_TOLERANCE, Form, Programs, least_costs
from isopt._types import Array

ABSOLUTE = 1e-9  # HiGHS's tolerances are absolute, so each program is scaled to suit this one
REMEMBERED = 2**26  # bytes of bases, each kept for the next time that its draw comes
OVERHEAD = 400  # bytes that Python adds to each
OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to start afresh
    "primal_feasibility_tolerance": ABSOLUTE,
    "dual_feasibility_tolerance": DUAL_TOLERANCE,
    "small_matrix_value": 1e-12,
    "infinite_bound": 1e100,
    "infinite_cost": 1e100,
}


class Simplex:
    """A HiGHS model that moves from one draw's program to the next. It serves one thread."""

    def __init__(self, form: Form) -> None:
        self._form, self._highs = form, highspy.Highs()
        for option, value in OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._rows, self._columns = (np.arange(size, dtype=np.int32) for size in form.shape)
        self._costs, self._entries = np.zeros(form.shape[1]), np.zeros(0)
        self._loaded, self._unit, self._scale = False, 1.0, 1.0
        self._starts: OrderedDict[int, Any] = OrderedDict()  # the least recently used first
        self._room = REMEMBERED // (sum(form.shape) + OVERHEAD)

    def prepare(self, programs: Programs) -> None:
        """Take up what all of these programs share."""
        self._set_entries(programs.entries[:, 0])
        self._set_costs(programs.costs[:, 0])

    def solve(self, programs: Programs, draw: int, key: int | None = None) -> Array | None:
        """The prices of the rows, then of the boxed columns; None unless there is an optimum.

        The solve starts from the basis that was last optimal under this key, if there is one.
        """
        form, highs = self._form, self._highs
        if form.drawn_entries:
            self._set_entries(programs.entries[:, draw])
        if form.drawn_costs:
            self._set_costs(programs.costs[:, draw])
        scale = ABSOLUTE / programs.tolerance[draw]
        lower, upper = scale * programs.lower[:, draw], scale * programs.upper[:, draw]
        highs.changeRowsBounds(self._rows.size, self._rows, lower, upper)
        if form.boxed.size and scale != self._scale:
            low, high = (scale * bounds[form.boxed] for bounds in form.loose_bounds)
            highs.changeColsBounds(form.boxed.size, self._columns[form.boxed], low, high)
        self._scale = scale
        if key is not None and key in self._starts:
            highs.setBasis(self._starts.pop(key))
        if not self._run():
            highs.clearSolver()  # a failure must not be the warm start's doing
            if not self._run():
                return None
        if key is not None:
            self._starts[key] = highs.getBasis()
            if len(self._starts) > self._room:
                self._starts.popitem(last=False)
        solution = highs.getSolution()
        prices = np.array(solution.row_dual)
        if form.boxed.size:
            prices = np.concatenate([prices, np.array(solution.col_dual)[form.boxed]])
        return prices * self._unit

    def positions(self) -> tuple[Array, Array]:
        """For each column and each row: -1 at its lower end, 1 at its upper, NaN if basic, or 0."""
        basis, kinds = self._highs.getBasis(), highspy.HighsBasisStatus
        table = np.zeros(len(kinds.__members__))
        table[[kinds.kLower.value, kinds.kUpper.value, kinds.kBasic.value]] = -1, 1, np.nan
        columns, rows = ([s.value for s in side] for side in (basis.col_status, basis.row_status))
        return table[columns], table[rows]

    def _run(self) -> bool:
        self._highs.run()
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def _set_costs(self, costs: Array) -> None:
        if not np.array_equal(costs, self._costs):
            self._costs, self._unit = costs.copy(), float(least_costs(costs))
            self._highs.changeColsCost(costs.size, self._columns, costs / self._unit)

    def _set_entries(self, entries: Array) -> None:
        form, highs = self._form, self._highs
        if self._loaded:
            for k in np.flatnonzero(entries != self._entries).tolist():
                highs.changeCoeff(form.rows[k], form.columns[k], entries[k])
        else:
            free = np.full(form.shape[0], np.inf)
            highs.addVars(form.shape[1], *form.loose_bounds)
            highs.addRows(
                free.size, -free, free, entries.size, form.starts[:-1], form.columns, entries
            )
        self._loaded, self._entries = True, entries.copy()
