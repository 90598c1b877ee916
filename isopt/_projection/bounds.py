"""The rows of a polyhedron that bound a single column."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from isopt._types import Array, Index, Mask


class SimpleBounds:
    """A table of the rows with one entry. Arrays run over all rows, except `lower` and `upper`.

    Attributes:
        simple: Whether the row has exactly one entry.
        column: That entry's column.
        inverse: One over that entry, and zero for other rows.
        value: The column's value where the row is tight.
        needed: False for a row with no finite limit, and for a bound that another implies: each
            side of a column keeps one row.
    """

    def __init__(self, A: sparse.csr_array, b: Array, equal: Mask) -> None:
        self.simple: Mask = np.diff(A.indptr) == 1
        rows = np.flatnonzero(self.simple)
        entries = A.data[A.indptr[rows]]
        self.column: Index = np.zeros(b.size, np.intp)
        self.inverse, self.value = np.zeros(b.size), np.zeros(b.size)
        self.column[rows] = A.indices[A.indptr[rows]]
        self.inverse[rows] = 1 / entries
        self.value[rows] = b[rows] / entries + 0.0  # never -0.0

        self.needed: Mask = ~self.simple
        self.lower, self.upper = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
        for sign, limit in (-1, self.lower), (1, self.upper):
            side = rows[equal[rows] | (sign * entries > 0)]
            side = side[np.lexsort((~equal[side], sign * self.value[side]))]
            columns, tightest = np.unique(self.column[side], return_index=True)
            limit[columns] = self.value[side[tightest]]
            self.needed[side[tightest]] = True
        self.needed &= b < np.inf
