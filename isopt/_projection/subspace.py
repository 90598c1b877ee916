"""The points where some rows are tight, in terms of the columns that those rows leave loose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from isopt._projection.elimination import eliminate, eliminate_sparse
from isopt._projection.metric import DENSE_LIMIT, LOW_RANK, Metric, low_rank_solver
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Index, Mask

# Sparse elimination pays while fewer than this share of the entries are filled.
SPARSE = 0.05


def subspace(
    polyhedron: Polyhedron, general: Index, free: Mask, corner: Array, metric: Metric
) -> Subspace:
    """{x : the `general` rows are tight, and x = corner off the `free` columns}."""
    if polyhedron.size > DENSE_LIMIT and general.size > 2 * LOW_RANK:
        filled = np.diff(polyhedron.entries.indptr)[general].mean()
        if filled < SPARSE * polyhedron.size:
            return SparseSubspace(polyhedron, general, free, corner, metric)
    return DenseSubspace(polyhedron, general, free, corner, metric)


class Subspace(ABC):
    """Each independent row determines one basic column, and the other free columns are loose.

    Basic entries are always computed from the loose ones, so the rows hold to round-off however
    far away the target lies.

    Attributes:
        kept: The indices of the independent rows.
        rows: Those rows.
    """

    kept: Index
    rows: Array | sparse.csr_array

    def __init__(self, b: Array, basic: Index, free: Mask, corner: Array, metric: Metric) -> None:
        loose = free.copy()
        loose[basic] = False
        self._basic, self._loose = basic, loose.nonzero()[0]
        self._b, self._corner, self._metric = b, corner, metric

    @abstractmethod
    def balance(self, normal: Array) -> Array:
        """The weights of `rows` that cancel a normal vector on the free columns."""

    @abstractmethod
    def _determine(self, residual: Array) -> Array:
        """The change in the basic entries that changes the rows by `residual`."""

    @abstractmethod
    def _spread(self, sizes: Array) -> Array:
        """The size of the terms that make each basic entry, where x has these sizes."""

    @abstractmethod
    def _solve_loose(self, v: Array) -> Array:
        """The loose entries of `solve(v)`."""

    def solve(self, v: Array) -> Array:
        move = np.zeros(v.shape)
        move[self._loose] = self._solve_loose(v)
        move[self._basic] = self._determine(-self.rows.dot(move))
        return move

    def minimise(self, linear: Array, centre: Array) -> tuple[Array, Array]:
        """The minimiser, and the sizes that set each entry's round-off."""
        loose = centre[self._loose]
        x = self._complete(loose)
        if loose.size:
            x = self._complete(loose - self._solve_loose(linear + self._metric @ (x - centre)))
        sizes = np.abs(x)
        if self._b.size:
            sizes[self._basic] = self._spread(sizes)
        if self._b.size > 1:  # One row is solved to round-off at once.
            x[self._basic] += self._determine(self._b - self.rows.dot(x))
        return x, sizes

    def _complete(self, loose: Array) -> Array:
        x = self._corner.copy()
        x[self._loose] = loose
        if self._b.size:
            x[self._basic] = self._determine(self._b - self.rows.dot(x))
        return x


class DenseSubspace(Subspace):
    """For few rows. In the loose columns, the metric is again a diagonal plus a factor."""

    def __init__(
        self, polyhedron: Polyhedron, general: Index, free: Mask, corner: Array, metric: Metric
    ) -> None:
        rows = polyhedron.rows(general)
        kept, basic, reduced, inverse = eliminate(rows * free, metric.scale, polyhedron.units)
        self.kept, self.rows = general[kept], rows.take(kept, axis=0)
        super().__init__(polyhedron.b[self.kept], basic, free, corner, metric)
        self._slopes = -reduced.T.take(self._loose, axis=0)  # of the basic entries in the loose
        self._inverse, self._transposed = inverse, -inverse.T
        self._absolute = np.abs(inverse), np.abs(self.rows)

    def balance(self, normal: Array) -> Array:
        return self._transposed.dot(normal[self._basic])

    def _determine(self, residual: Array) -> Array:
        return self._inverse.dot(residual)

    def _spread(self, sizes: Array) -> Array:
        inverse, rows = self._absolute
        return inverse.dot(rows.dot(sizes))

    def _solve_loose(self, v: Array) -> Array:
        return self._solve_reduced(v[self._loose] + self._slopes.dot(v[self._basic]))

    @cached_property
    def _solve_reduced(self) -> Callable[[Array], Array]:
        diagonal, factor = self._metric.diagonal, self._metric.factor
        slopes, basic, loose = self._slopes, self._basic, self._loose
        own = factor.take(loose, axis=0) + slopes.dot(factor.take(basic, axis=0))
        inherited = slopes * np.sqrt(diagonal[basic])
        return Metric(diagonal[loose], np.concatenate([own, inherited], axis=1)).solve


class SparseSubspace(Subspace):
    """For many sparse rows, as `norm1` makes. Only the metric's factor is handled densely."""

    def __init__(
        self, polyhedron: Polyhedron, general: Index, free: Mask, corner: Array, metric: Metric
    ) -> None:
        rows = polyhedron.entries[general]
        on_free = sparse.csr_array(rows.multiply(free))
        on_free.eliminate_zeros()
        kept, basic = eliminate_sparse(on_free, metric.scale, polyhedron.units)
        self.kept, self.rows = general[kept], rows[kept]
        super().__init__(polyhedron.b[self.kept], basic, free, corner, metric)
        self._on_free = on_free[kept]
        # With the rows as its columns, the ordering puts long rows last, where they cause no fill.
        self._basis = splu(sparse.csc_array(self.rows[:, basic].T / metric.scale[basic, None]))
        self._absolute = abs(self.rows)
        self._probes = np.random.default_rng(0).normal(size=(kept.size, 4))

    def balance(self, normal: Array) -> Array:
        return -self._basis.solve((normal[self._basic].T / self._metric.scale[self._basic]).T)

    def _determine(self, residual: Array) -> Array:
        return (self._basis.solve(residual, "T").T / self._metric.scale[self._basic]).T

    def _spread(self, sizes: Array) -> Array:
        # The inverse is not at hand, so see what it does to a few fixed patterns of error.
        errors = self._probes * self._absolute.dot(sizes)[:, None]
        return sizes[self._basic] + np.abs(self._determine(errors)).sum(axis=1)

    def _solve_loose(self, v: Array) -> Array:
        move = np.zeros(v.shape)
        for _ in range(2):  # The second pass refines the first.
            rest = v - self._metric @ move
            rest = rest + self._on_free.T.dot(self.balance(rest))
            move[self._loose] += self._solve_free(rest)[self._loose]
            move[self._basic] -= self._determine(self.rows.dot(move))
        return move[self._loose]

    @cached_property
    def _solve_free(self) -> Callable[[Array], Array]:
        metric, size = self._metric, self._corner.size
        free = np.zeros(size)
        free[self._basic] = free[self._loose] = 1.0
        rows = sparse.csr_array(self._on_free / np.sqrt(metric.diagonal))
        rows = rows / abs(rows).sum(axis=1)[:, None]  # Long rows get small entries, and pivot last.
        system = sparse.block_array([[sparse.eye_array(size), rows.T], [rows, None]], format="csc")
        factors = splu(system, diag_pivot_thresh=0.01)

        def project(v: Array) -> Array:
            padding = np.zeros(self._b.shape + v.shape[1:])
            return factors.solve(np.concatenate([(v.T * free).T, padding]))[:size]

        return low_rank_solver(metric.diagonal, metric.factor, project)
