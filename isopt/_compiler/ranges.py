"""Proving that an expression stays non-negative on a polyhedron."""

from __future__ import annotations

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy import sparse

from isopt._compiler.affine import split
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array

ROUND_OFF = 1e-9  # of a linear program's value, beside the size of the terms in it


class Ranges:
    """Bounds on expressions over Θ: exact for affine ones, and safe for others."""

    def __init__(self, theta: Polyhedron, columns: Mapping[int, slice]) -> None:
        self._theta, self._columns = theta, columns

    def is_nonneg(self, expression: cp.Expression) -> bool:
        if expression.is_constant():
            return bool(np.all(expression.value >= 0))
        matrix, offset = self._below(expression)
        terms = np.abs(np.nan_to_num(offset, neginf=0.0)) + abs(matrix) @ self._typical_point()
        margin = ROUND_OFF * terms
        doubtful = np.flatnonzero(~(self._quick_least(matrix) + offset >= -margin)).tolist()
        return all(self._least(matrix, row) + offset[row] >= -margin[row] for row in doubtful)

    def least(self, expression: cp.Expression) -> Array:
        """A lower bound on each flat entry."""
        matrix, offset = self._below(expression)
        return np.array([self._least(matrix, row) for row in range(len(offset))]) + offset

    def _below(self, expression: cp.Expression) -> tuple[sparse.csr_array, Array]:
        """An affine function that is nowhere above the expression."""
        parts = split(expression, self._columns, self._theta.size)
        if parts.weights is None:
            return parts.matrix, parts.offset
        low, high = np.concatenate([self._atom_range(atom) for atom in parts.atoms], axis=1)
        return parts.matrix, parts.offset + _least_in_box(parts.weights, low, high)

    def _atom_range(self, atom: cp.Expression) -> Array:
        low = np.full(atom.size, 0.0 if atom.is_nonneg() else -np.inf)
        high = np.full(atom.size, 0.0 if atom.is_nonpos() else np.inf)
        if isinstance(atom, Elementwise) and len(atom.args) == 1:
            # A concave function is least at an end of its argument's range, a convex one greatest.
            x = atom.args[0]
            ends = np.array([atom.numeric([end]) for end in (self.least(x), -self.least(-x))])
            monotone = atom.is_incr(0) or atom.is_decr(0)
            if atom.is_atom_concave() or monotone:
                low = np.fmax(low, ends.min(axis=0))
            if atom.is_atom_convex() or monotone:
                high = np.fmin(high, ends.max(axis=0))
        return np.array([low, high])

    def _typical_point(self) -> Array:
        """Sizes for the entries of a point, from how far the rows lie from the origin."""
        units = self._theta.units
        distances = np.abs(self._theta.b) / self._theta.lengths(units)
        return (np.median(distances[distances > 0]) if distances.any() else 0.0) / units

    def _least(self, matrix: sparse.csr_array, row: int) -> float:
        return self._theta.extent(matrix[[row]].toarray()[0])[0]

    def _quick_least(self, matrix: sparse.csr_array) -> Array:
        """Lower bounds for many rows with no linear program, from the bounds and one budget row."""
        theta, (lower, upper) = self._theta, self._theta.bounds
        least = _least_in_box(matrix, lower, upper)
        if not theta.A.nnz:
            return least
        longest = np.argmax(np.diff(theta.A.indptr) * (theta.A.min(axis=1).toarray().ravel() >= 0))
        budget, used = theta.A[[longest]].toarray()[0], np.unique(matrix.indices)
        spent = budget[budget != 0] @ lower[budget != 0]
        if budget.min() < 0 or not budget[used].all() or not np.isfinite(spent) or not len(used):
            return least
        # From the lowest corner, all that is left of the budget goes where it does most harm.
        rates = (matrix[:, used] @ sparse.diags_array(1 / budget[used])).min(axis=1).toarray()
        harm = np.minimum(rates.ravel(), 0) * (theta.b[longest] - spent)
        return np.maximum(least, matrix[:, used] @ lower[used] + harm)


def _least_in_box(matrix: sparse.csr_array, lower: Array, upper: Array) -> Array:
    entries = matrix.tocoo()
    ends = np.where(entries.data > 0, lower[entries.col], upper[entries.col])
    return np.bincount(entries.row, entries.data * ends, matrix.shape[0]).astype(float)
