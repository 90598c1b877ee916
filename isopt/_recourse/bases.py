"""Optimal bases, tested on many draws at once: the bunching of Wets (1983).

A small second stage has few optimal bases, and a draw that one of them fits needs no solver.
Where neither costs nor entries are drawn, `vertices` finds that one more quickly.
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
MEMORY = 0.95  # of a basis's record, from one batch to the next
FORGOTTEN = 0.1  # a record below which a basis is not worth its test
# Rough costs, in microseconds. They never change a result.
CALL, PER_ROW, PER_ENTRY, INVERSE_PER_ENTRY, BUILD = 120.0, 0.01, 2e-4, 0.05, 500.0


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
        self.name = np.nan_to_num(np.concatenate([columns, rows]), nan=2).astype(np.int8).tobytes()
        self.hits = 1.0  # the draws that it has lately fitted
        self._inverse: Array | None = None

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
            return inverses(matrix[:, self.tight[:, None], self.basic])
        if self._inverse is None:
            self._inverse = inverses(matrix[self.tight][:, self.basic].toarray()[None])[0]
        return self._inverse


class Bases:
    """The bases that have lately fitted most draws, tested one after another."""

    def __init__(self, programs: Programs) -> None:
        self._form = form = programs.form
        self._matrix = sparse.csr_array(
            (programs.entries[:, 0], form.columns, form.starts), form.shape
        )
        self._bases: dict[bytes, Basis] = {}
        self._new: list[Basis] = []
        (height, width), entries = form.shape, min(form.shape) ** 2
        per_entry = INVERSE_PER_ENTRY if form.drawn_entries else PER_ENTRY
        self._test = PER_ROW * (height + width) + per_entry * entries
        self.build = BUILD + width / 2 + INVERSE_PER_ENTRY * entries
        self.room = min(KEPT_BASES, KEPT_ENTRIES // entries)
        if form.drawn_entries and height * width > DENSE_ENTRIES:
            self.room = 0

    def add(self, basis: Basis) -> None:
        """In place of the one that has fitted least, if there is no room."""
        if basis.name not in self._bases:
            if len(self._bases) >= self.room:
                del self._bases[min(self._bases.values(), key=lambda kept: kept.hits).name]
            self._bases[basis.name] = basis
        self._new.append(self._bases[basis.name])

    def groups(self, new: bool) -> list[Basis]:
        """The bases in the order of a search: all of them, or those added since the last."""
        added, self._new = list(dict.fromkeys(self._new)), []
        if new:
            return added
        for basis in self._bases.values():
            basis.hits *= MEMORY
        self._bases = {name: b for name, b in self._bases.items() if b.hits > FORGOTTEN}
        return sorted(self._bases.values(), key=lambda basis: -basis.hits)

    def cost(self, basis: Basis, draws: int) -> float:
        return CALL + draws * self._test

    def fit(self, basis: Basis, programs: Programs) -> tuple[Index, Array]:
        matrix, form = self._matrix, self._form
        if form.drawn_entries:
            matrix = np.zeros((len(programs), *form.shape))
            matrix[:, form.rows, form.columns] = programs.entries.T
        draws, prices = basis.fit(programs, matrix)
        basis.hits += draws.size
        return draws, prices


def _times(matrix: Any, vectors: Array) -> Array:
    """A matrix, or one for each draw, times a column for each draw."""
    return matrix @ vectors if matrix.ndim == 2 else (matrix @ vectors.T[:, :, None])[:, :, 0].T


def inverses(matrices: Any) -> Array:
    """NaN where one is singular or nearly so, so that it fits no draw."""
    try:
        found = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        found = np.full(matrices.shape, np.nan)
        found[regular] = np.linalg.inv(matrices[regular])
    found[np.abs(found).max(axis=(1, 2), initial=0.0) > SINGULAR] = np.nan
    return np.asarray(found, float)
