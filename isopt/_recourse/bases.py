"""Optimal bases, tested on many draws at once: the bunching of Wets (1983).

A small second stage has few optimal bases, and a draw that one of them fits needs no solver.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from isopt._recourse.form import DUAL_TOLERANCE, Form, Programs, least_costs
from isopt._types import Array, Index

KEPT_BASES, KEPT_ENTRIES = 512, 2**22  # the most bases, and numbers in their inverses
DENSE_ENTRIES = 2**12  # in a matrix that is inverted anew for each draw, at most
SINGULAR = 1e9  # an entry of an inverse beyond this is mostly round-off, as W's are near 1
# Rough costs, in microseconds, to judge whether a basis pays. They never change a result.
SOLVE, SOLVE_PER_ROW = 100.0, 3.0
TEST, TEST_PER_ROW, TEST_PER_ENTRY, INVERSE_PER_ENTRY = 40.0, 0.01, 2e-4, 0.05
TRIAL = 64  # solves' worth of time that bases may waste before they have to pay their way
RETRIAL = 0.02  # and the share of each later solve's time that goes to trying again
MEMORY = 0.9  # of a basis's record, from one batch to the next


class Basis:
    """Which columns and rows stand at which of their ends. See `Simplex.positions`."""

    def __init__(self, form: Form, columns: Array, rows: Array) -> None:
        self.basic, self.tight = np.flatnonzero(np.isnan(columns)), np.flatnonzero(~np.isnan(rows))
        self.loose, self.up = np.flatnonzero(np.isnan(rows)), rows[self.tight, None] > 0
        low, high = form.loose_bounds
        self.at = np.select([columns < 0, columns > 0], [low, high], 0.0)[:, None]
        self.low, self.high = low[self.basic, None], high[self.basic, None]
        # The prices that would show a better vertex, by being positive or by being negative.
        self.no_rise = np.flatnonzero((columns >= 0) & (low < high))
        self.no_fall = np.flatnonzero((columns <= 0) & (low < high))
        self.record = np.array([1.0, 0.0])  # draws that it fitted, and draws that it was tried on
        self._inverse: Array | None = None
        self._prices: Array | None = None

    def fit(self, programs: Programs, matrix: Any) -> tuple[Index, Array]:
        """The draws for which it is optimal, and their prices as `Simplex.solve` gives them.

        `matrix` is W, as a sparse array or with a leading axis of draws.
        """
        form, tolerance = programs.form, programs.tolerance
        inverse = self._inverted(matrix)
        sides = np.where(self.up, programs.upper[self.tight], programs.lower[self.tight])
        point = np.repeat(self.at, len(programs), axis=1)
        point[self.basic] = values = _times(inverse, sides - _times(matrix, self.at)[self.tight])
        fits = ((values >= self.low - tolerance) & (values <= self.high + tolerance)).all(axis=0)
        rows = _times(matrix, point)[self.loose]
        fits &= (rows <= programs.upper[self.loose] + tolerance).all(axis=0)
        fits &= (rows >= programs.lower[self.loose] - tolerance).all(axis=0)
        draws = np.flatnonzero(fits)
        if not (form.drawn_costs or form.drawn_entries):
            if self._prices is None:
                self._prices = self._priced(form, programs.costs, matrix, inverse)[0]
            return draws, self._prices
        if form.drawn_entries:
            matrix, inverse = matrix[draws], inverse[draws]
        costs = programs.costs[:, draws] if form.drawn_costs else programs.costs
        prices, optimal = self._priced(form, costs, matrix, inverse)
        return draws[optimal], prices[:, optimal]

    def _priced(self, form: Form, costs: Array, matrix: Any, inverse: Array) -> tuple[Array, Any]:
        tight = _times(inverse.mT, costs[self.basic])
        rows = np.zeros((form.shape[0], tight.shape[1]))
        rows[self.tight] = tight
        columns = costs - _times(matrix.T if matrix.ndim == 2 else matrix.mT, rows)
        columns[self.basic] = 0.0
        tolerance = DUAL_TOLERANCE * least_costs(costs)
        optimal = (np.where(self.up, tight, -tight) <= tolerance).all(axis=0)
        optimal &= (columns[self.no_rise] <= tolerance).all(axis=0)
        optimal &= (columns[self.no_fall] >= -tolerance).all(axis=0)
        return np.vstack([rows, columns[form.boxed]]), optimal

    def _inverted(self, matrix: Any) -> Array:
        if matrix.ndim == 3:
            return _inverses(matrix[:, self.tight[:, None], self.basic])
        if self._inverse is None:
            self._inverse = _inverses(matrix[self.tight][:, self.basic].toarray()[None])[0]
        return self._inverse


class Bases:
    """The bases that have lately fitted most draws, for as long as they save time."""

    def __init__(self, form: Form) -> None:
        self._form, self._bases = form, list[Basis]()
        self._shared: list[Array] = []
        self._matrix: Any = None
        height, width = form.shape
        per_entry = INVERSE_PER_ENTRY if form.drawn_entries else TEST_PER_ENTRY
        self._solve = SOLVE + SOLVE_PER_ROW * height
        self._test = TEST_PER_ROW * (height + width) + per_entry * min(form.shape) ** 2
        self._build = 10 * TEST + width + INVERSE_PER_ENTRY * min(form.shape) ** 2
        self._room = min(KEPT_BASES, KEPT_ENTRIES // min(form.shape) ** 2)
        if form.drawn_entries and height * width > DENSE_ENTRIES:
            self._room = 0
        self._credit = TRIAL * self._solve  # time saved, less time spent

    def prepare(self, programs: Programs) -> list[Basis]:
        """The bases that are worth a test on these programs, the likeliest first."""
        form = self._form
        shared = [programs.costs] * (not form.drawn_costs)
        shared += [programs.entries] * (not form.drawn_entries)
        if self._matrix is None or not all(map(np.array_equal, shared, self._shared)):
            self._shared, self._bases = shared, []  # a Parameter has changed
            self._matrix = sparse.csr_array(
                (programs.entries[:, 0], form.columns, form.starts), form.shape
            )
        self._bases.sort(key=lambda basis: -basis.record[0])
        del self._bases[self._room :]
        for basis in self._bases:
            basis.record *= MEMORY
        self._bases = [
            basis
            for basis in self._bases
            if (basis.record[0] + 1) * self._solve > basis.record[1] * self._test
        ]
        return list(self._bases)

    def affords(self, draws: int, new: bool = False) -> bool:
        """Whether to test a basis on so many draws. A new one has just cost a solve."""
        self._credit += RETRIAL * self._solve * new
        return self._room > 0 and self._credit > new * (self._build + draws * self._test)

    def add(self, columns: Array, rows: Array) -> Basis:
        self._credit -= self._build
        if len(self._bases) >= self._room:
            self._bases.pop()
        self._bases.append(Basis(self._form, columns, rows))
        return self._bases[-1]

    def fit(self, basis: Basis, programs: Programs) -> tuple[Index, Array]:
        matrix, form = self._matrix, self._form
        if form.drawn_entries:
            matrix = np.zeros((len(programs), *form.shape))
            matrix[:, form.rows, form.columns] = programs.entries.T
        draws, prices = basis.fit(programs, matrix)
        basis.record += draws.size, len(programs) + TEST / self._test
        saved = draws.size * self._solve - TEST - len(programs) * self._test
        self._credit = min(self._credit + saved, KEPT_BASES * TRIAL * self._solve)
        return draws, prices


def _times(matrix: Any, vectors: Array) -> Array:
    """A matrix, or one for each draw, times a column for each draw."""
    return matrix @ vectors if matrix.ndim == 2 else (matrix @ vectors.T[:, :, None])[:, :, 0].T


def _inverses(matrices: Any) -> Array:
    """NaN where one is singular or nearly so, so that it fits no draw."""
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        inverses = np.full(matrices.shape, np.nan)
        inverses[regular] = np.linalg.inv(matrices[regular])
    inverses[np.abs(inverses).max(axis=(1, 2), initial=0.0) > SINGULAR] = np.nan
    return np.asarray(inverses, float)
