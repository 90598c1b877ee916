"""A set of linear constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from isopt._projection.bounds import SimpleBounds
from isopt._projection.elimination import eliminate
from isopt._projection.scaling import equilibrate
from isopt._types import Array, Index, Mask

# A row is tight if its slack is this small beside its terms. Averaging leaves far less.
TIGHT = 1e-11
# Up to this many entries, a dense product is quicker than the call to a sparse one.
SMALL = 20_000


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """{x : Ax <= b}, where the rows marked `equal` hold with equality."""

    A: sparse.csr_array
    b: Array
    equal: Mask

    def __reduce__(self) -> tuple[Any, ...]:
        return Polyhedron, (self.A, self.b, self.equal)

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.A.shape[1])

    @cached_property
    def entries(self) -> sparse.csr_array:
        """A, with no entry that is repeated or zero."""
        A = self.A
        if A.format == "csr" and A.dtype == float and A.has_canonical_format and A.data.all():
            return A
        entries = sparse.csr_array(A, dtype=float, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        return entries

    @cached_property
    def triplets(self) -> tuple[Index, Index, Array]:
        """The row, column and value of each of `entries`."""
        A = self.entries
        return (
            np.repeat(np.arange(self.b.size), np.diff(A.indptr)),
            A.indices.astype(np.intp),
            A.data,
        )

    @cached_property
    def matrix(self) -> Array | sparse.csr_array:
        """A, in the form that multiplies fastest."""
        return self.entries.toarray() if self.b.size * self.size <= SMALL else self.entries

    @cached_property
    def simple(self) -> SimpleBounds:
        return SimpleBounds(self.entries, self.b, self.equal)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper), from the rows with a single entry."""
        return self.simple.lower, self.simple.upper

    @cached_property
    def impossible(self) -> Index:
        """The rows whose infinite limit no point can meet."""
        return np.flatnonzero(np.isinf(self.b) & (self.equal | (self.b < 0)))

    @cached_property
    def units(self) -> Array:
        """The typical size of each column's entries, whatever the scale of the rows."""
        row, column, values = self.triplets
        general = ~self.simple.simple[row]
        return equilibrate(row[general], column[general], values[general], self.A.shape)[1]

    @cached_property
    def _absolute(self) -> tuple[Array | sparse.csr_array, Array]:
        return abs(self.matrix), np.where(np.isfinite(self.b), np.abs(self.b), 0.0)

    def extended(
        self, rows: Array | sparse.csr_array, b: Array, equal: Mask | None = None
    ) -> Polyhedron:
        """This set with rows @ x <= b at the end, or == b where they are `equal`."""
        old, size = self.entries, self.size
        if rows.shape != (b.size, size):
            raise ValueError(f"expected rows of shape {(b.size, size)}, not {rows.shape}")
        if isinstance(rows, np.ndarray):
            row, column = rows.nonzero()
            values, ends = rows[row, column], np.bincount(row, minlength=b.size).cumsum()
        else:
            values, column, ends = rows.data, rows.indices, rows.indptr[1:]
        if not np.isfinite(values).all() or np.isnan(b).any():
            raise FloatingPointError("the further constraints are not finite")
        parts = (old.data, values), (old.indices, column), (old.indptr, old.nnz + ends)
        A = sparse.csr_array(tuple(map(np.concatenate, parts)), (self.b.size + b.size, size))
        equal = np.append(self.equal, np.zeros(b.size, bool) if equal is None else equal)
        return Polyhedron(A, np.concatenate([self.b, b]), equal)

    def terms(self, sizes: Array) -> Array:
        """The total size of each row's terms, at a point whose entries have these sizes."""
        A, b = self._absolute
        return A.dot(sizes) + b

    def lengths(self, scale: Array) -> Array:
        """Each row's 1-norm in the coordinates x * scale, or 1 for a row of zeros."""
        lengths = self._absolute[0].dot(1 / scale)
        return np.where(lengths > 0, lengths, 1.0)

    def rows(self, index: Index) -> Array:
        """Some rows of A, dense."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix.take(index, axis=0)
        return self.entries[index].toarray()

    def clip(self, x: Array) -> Array:
        """The nearest point within the simple bounds."""
        lower, upper = self.bounds
        return np.minimum(np.maximum(x, lower), upper)

    def tight(self, x: Array) -> Mask:
        """The rows that leave x no slack beyond round-off. Equalities always count."""
        return (self.b - self.matrix.dot(x) <= TIGHT * self.terms(np.abs(x))) | self.equal

    def null_space(self, active: Mask, scale: Array) -> Array:
        """Columns that span the moves along the active rows, orthonormal in x * scale."""
        free = np.ones(self.size, bool)
        free[self.simple.column[active & self.simple.simple]] = False
        rows = self.rows(np.flatnonzero(active & ~self.simple.simple)) * free
        used = rows.any(axis=0)
        loose, tied = np.flatnonzero(free & ~used), np.flatnonzero(used)

        _, basic, reduced, _ = eliminate(rows[:, tied], scale[tied], self.units[tied])
        others = np.delete(np.arange(tied.size), basic)
        moves = np.zeros((tied.size, others.size))
        moves[others, np.arange(others.size)] = 1.0
        moves[basic] = -reduced[:, others]
        moves *= scale[tied, None]
        moving = moves.any(axis=1)

        basis = np.zeros((self.size, loose.size + moves.shape[1]))
        basis[loose, np.arange(loose.size)] = 1.0
        basis[tied[moving], loose.size :] = np.linalg.qr(moves[moving])[0]
        return basis / scale[:, None]

    def extent(self, c: Array) -> tuple[float, float]:
        """The least and greatest values of c @ x. An empty polyhedron gives (inf, -inf)."""
        return self._least(c), -self._least(-c) + 0.0

    def _least(self, c: Array) -> float:
        lower, upper = self.bounds
        general = np.flatnonzero(~self.simple.simple & (self.b < np.inf))
        if (lower > upper).any():
            return np.inf
        if not general.size or not self.size:
            return float(c[c != 0] @ np.where(c > 0, lower, upper)[c != 0])

        # The LP solver's tolerances are absolute, so it sees the problem in its own units.
        finite = np.where(np.isfinite(self.b), self.b, 0.0)
        both = sparse.hstack([self.entries, sparse.csr_array(finite[:, None])], format="coo")
        rows, columns = equilibrate(both.row, both.col, both.data, both.shape)
        rows, columns = rows * columns[-1], columns[:-1] / columns[-1]
        A = sparse.diags_array(1 / rows) @ self.entries @ sparse.diags_array(1 / columns)
        b, cost = self.b / rows, c / columns
        weight = np.abs(cost).max() or 1.0
        at_most, exactly = general[~self.equal[general]], general[self.equal[general]]
        for presolve in True, False:  # Presolve may not tell unbounded from infeasible.
            found = optimize.linprog(
                cost / weight,
                A[at_most],
                b[at_most],
                A[exactly],
                b[exactly],
                np.column_stack([lower * columns, upper * columns]),
                options={"presolve": presolve},
            )
            if found.status == 0:
                return float(found.fun * weight)
        return np.inf if found.status == 2 else -np.inf
