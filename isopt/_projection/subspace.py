"""The points that satisfy a few rows, in terms of the columns that stay free."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from isopt._projection.elimination import eliminate
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Index, Mask


class DenseSubspace:
    """{x : the `general` rows are tight, and x = corner off the `free` columns}.

    Each independent row determines one basic column. In the remaining, loose columns the metric
    is again a diagonal plus a factor, so nothing of size columns² is needed.

    Attributes:
        kept: The indices of the independent rows.
        rows: Those rows.
    """

    def __init__(
        self, polyhedron: Polyhedron, general: Index, free: Mask, corner: Array, metric: Metric
    ) -> None:
        rows = polyhedron.rows(general)
        kept, basic, reduced, inverse = eliminate(rows * free, metric.scale, polyhedron.units)
        self.kept: Index = general[kept]
        self.rows: Array = rows[kept]
        self._b = polyhedron.b[self.kept]
        loose = free.copy()
        loose[basic] = False
        self._basic, self._loose = basic, loose.nonzero()[0]
        self._slopes = -reduced[:, self._loose]  # of the basic columns in the loose ones
        self._inverse, self._corner, self._metric = inverse, corner, metric
        self._absolute = np.abs(inverse), np.abs(self.rows)

    @cached_property
    def _solve_reduced(self) -> Callable[[Array], Array]:
        diagonal, factor = self._metric.diagonal, self._metric.factor
        slopes, basic, loose = self._slopes.T, self._basic, self._loose
        parts = factor[loose] + slopes.dot(factor[basic]), slopes * np.sqrt(diagonal[basic])
        return Metric(diagonal[loose], np.concatenate(parts, axis=1)).solve

    def _solve_loose(self, v: Array) -> Array:
        return self._solve_reduced(v[self._loose] + self._slopes.T.dot(v[self._basic]))

    def solve(self, v: Array) -> Array:
        move = np.zeros(v.shape)
        move[self._loose] = loose = self._solve_loose(v)
        move[self._basic] = self._slopes.dot(loose)
        return move

    def balance(self, normal: Array) -> Array:
        """The weights of `rows` that cancel a normal vector on the free columns."""
        return -self._inverse.T.dot(normal[self._basic])

    def minimise(self, linear: Array, centre: Array) -> tuple[Array, Array]:
        """The minimiser, and the sizes that set each entry's round-off."""
        loose = centre[self._loose]
        gradient = linear + self._metric @ (self._complete(loose) - centre)
        x = self._complete(loose - self._solve_loose(gradient))
        sizes = np.abs(x)
        if self.kept.size:
            inverse, rows = self._absolute
            sizes[self._basic] = inverse.dot(rows.dot(sizes))
        if self.kept.size > 1:  # One row is solved to round-off at once.
            x[self._basic] += self._inverse.dot(self._b - self.rows.dot(x))
        return x, sizes

    def _complete(self, loose: Array) -> Array:
        x = self._corner.copy()
        x[self._loose] = loose
        if self.kept.size:
            x[self._basic] = self._inverse.dot(self._b - self.rows.dot(x))
        return x
