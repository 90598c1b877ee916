"""A linear program that grows, which HiGHS solves each time from its last basis."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from isopt._solver.polyhedral.bundle import Inexact
from isopt._types import Array, Index

TOLERANCE = 1e-9  # of a row and of a reduced cost, in a program whose numbers are about one
TINY = 1e-12  # HiGHS drops smaller entries, and allows no lower setting
STALE = 6  # solves in a row for which a cut is slack before it goes
ROW = 40  # entries that cost a pivot as much as a row does
PIVOTS = 20_000  # in one solve: more are a stall, which a fresh start mends
CHOSEN = 0  # HiGHS picks the primal or the dual method by the basis
OPTIONS = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights are found anew after each edit
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "simplex_iteration_limit": PIVOTS,
    "small_matrix_value": TINY,
}

Triplets = tuple[Array, Index, Index]  # a matrix's entries, their rows and their columns


class LinearProgram:
    """Minimises. `values`, `reduced`, `duals` and `objective` are those of the last solve."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.silent()
        for name, value in OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._ages = np.zeros(0)  # of the rows; a lasting one is never older than minus infinity
        self._lower = np.zeros(0)
        self.costs = np.zeros(0)
        self._capped: int | None = None  # which of the lasting rows holds the objective
        self.idle = self._cut = False  # new cuts have left the last solution where it was
        self.work = 0.0  # pivots, each counted by the program's entries

    def add_columns(self, costs: Array, lower: float, entries: Array | None = None) -> Index:
        """`entries` are theirs in the leading rows."""
        count, first = costs.size, self.costs.size
        packed = _packed(triplets(np.zeros((0, 0)) if entries is None else entries.T), count)
        bounds = np.full(count, lower), np.full(count, np.inf)
        self._highs.addCols(count, costs * (self._capped is None), *bounds, *packed)
        if self._capped is not None:
            row = int(np.flatnonzero(self._ages < 0)[self._capped])
            for column in np.flatnonzero(costs):
                self._highs.changeCoeff(row, first + int(column), costs[column])
        self.costs = np.append(self.costs, costs)
        return np.arange(first, first + count)

    def add_rows(
        self, rows: Triplets, lower: Array, upper: Array | None = None, cuts: bool = False
    ) -> None:
        """With `cuts`, the rows go again once they are stale."""
        if not np.isfinite(rows[0]).all() or np.isnan(lower).any():
            raise Inexact
        upper = np.full(lower.size, np.inf) if upper is None else upper
        status = self._highs.addRows(lower.size, lower, upper, *_packed(rows, lower.size))
        if status == highspy.HighsStatus.kError:
            raise Inexact
        self._ages = np.append(self._ages, np.full(lower.size, 0.0 if cuts else -np.inf))
        self._lower, self._cut = np.append(self._lower, lower), self._cut or cuts

    def bound(self, columns: Index, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(columns.size, columns.astype(np.int32), lower, upper)

    def cap(self, most: float) -> None:
        """Make the objective a lasting row, which the costs of later columns then enter."""
        self.add_rows(triplets(self.costs[None]), np.array([-np.inf]), np.array([most]))
        self._highs.setOptionValue("simplex_strategy", CHOSEN)  # new costs suit the primal method
        self._capped = int(np.count_nonzero(self._ages < 0)) - 1

    def price(self, costs: Array) -> None:
        self._highs.changeColsCost(costs.size, np.arange(costs.size, dtype=np.int32), costs)

    def solve(self, ageing: bool = True) -> None:
        highs = self._highs
        if np.count_nonzero(stale := self._ages >= STALE):
            highs.deleteRows(int(stale.sum()), np.flatnonzero(stale).astype(np.int32))
            self._ages, self._lower = self._ages[~stale], self._lower[~stale]
        for tolerance in TOLERANCE, TOLERANCE, 100 * TOLERANCE:
            for side in "primal", "dual":
                highs.setOptionValue(f"{side}_feasibility_tolerance", tolerance)
            highs.run()
            pivots = highs.getInfo().simplex_iteration_count
            self.work += (1 + pivots) * self._entries()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            highs.clearSolver()
        else:
            raise Inexact
        found, self.idle, self._cut = highs.getSolution(), self._cut and not pivots, False
        self.values, self.reduced = np.array(found.col_value), np.array(found.col_dual)
        self.duals, self.objective = np.array(found.row_dual), highs.getObjectiveValue()
        if ageing:
            slack = np.array(found.row_value) - self._lower > np.sqrt(TOLERANCE)
            self._ages = np.where(slack | (self._ages < 0), self._ages + 1, 0.0)

    def _entries(self) -> int:
        return int(self._highs.getNumNz()) + ROW * self._ages.size


def triplets(matrix: Array) -> Triplets:
    rows, columns = matrix.nonzero()
    return matrix[rows, columns], rows, columns


def _packed(entries: Triplets, count: int) -> tuple[Any, ...]:
    """So many rows in HiGHS's compressed form."""
    values, rows, columns = entries
    order = np.argsort(rows, kind="stable")
    starts = rows[order].searchsorted(np.arange(count)).astype(np.int32)
    return values.size, starts, columns[order].astype(np.int32), values[order]
