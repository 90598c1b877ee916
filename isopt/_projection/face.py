"""A quadratic, minimised where a chosen set of rows holds with equality."""

from __future__ import annotations

import numpy as np

from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.subspace import subspace
from isopt._types import Array, Mask


class Face:
    """The factorised KKT system of some rows in a metric.

    Bounds pin their columns and leave the system. So do other rows that depend on the rest.

    Attributes:
        working: The independent rows that remain.
    """

    def __init__(self, polyhedron: Polyhedron, active: Mask, metric: Metric) -> None:
        self.metric = metric
        table = polyhedron.simple
        bounds = (active & table.simple).nonzero()[0]
        general = (active & ~table.simple).nonzero()[0]
        if general.size > 1:
            general = general[np.argsort(~polyhedron.equal[general], kind="stable")]

        free = np.ones(polyhedron.size, bool)
        free[table.column[bounds]] = False
        if np.count_nonzero(free) + bounds.size > free.size:
            bounds = bounds[np.lexsort((~polyhedron.equal[bounds], ~table.needed[bounds]))]
            bounds = bounds[np.unique(table.column[bounds], return_index=True)[1]]
        self._bounds, self._pinned = bounds, table.column[bounds]
        self._inverse = -table.inverse[bounds]
        corner = np.zeros(polyhedron.size)
        corner[self._pinned] = table.value[bounds]

        self._subspace = subspace(polyhedron, general, free, corner, metric)
        self.working: Mask = np.zeros(active.size, bool)
        self.working[bounds] = self.working[self._subspace.kept] = True

    def solve(self, v: Array) -> Array:
        """Z (Z'PZ)^-1 Z' v, for a vector or columns, where Z spans the moves along the face."""
        return self._subspace.solve(v)

    def multipliers(self, v: Array) -> Array:
        """The y, zero off the face, that brings A'y nearest to -v in the norm of P^-1."""
        return self.balance(v - self.metric @ self.solve(v))

    def balance(self, normal: Array) -> Array:
        """The y with A'y = -normal, for a vector or columns that the face's rows span."""
        space = self._subspace
        y = np.zeros(self.working.shape + normal.shape[1:])
        if space.kept.size:
            y[space.kept] = weights = space.balance(normal)
            normal = normal + space.rows.T.dot(weights)
        inverse = self._inverse if normal.ndim == 1 else self._inverse[:, None]
        y[self._bounds] = normal[self._pinned] * inverse
        return y

    def minimise(self, linear: Array, centre: Array) -> tuple[Array, Array, Array]:
        """The minimiser, its multipliers, and the sizes that set each entry's round-off."""
        point, sizes = self._subspace.minimise(linear, centre)
        return point, self.balance(linear + self.metric @ (point - centre)), sizes
