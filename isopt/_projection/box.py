"""The closed form for simple bounds in a diagonal metric."""

from __future__ import annotations

import numpy as np

from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Mask


class Box:
    """A polyhedron that is not empty, and has only simple bounds."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        table = polyhedron.simple
        self._lower, self._upper = polyhedron.bounds
        self._column, self._value = table.column, table.value
        self._inverse = table.inverse * table.needed
        self._floor = np.where(polyhedron.equal, -np.inf, 0.0)

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> Box | None:
        lower, upper = polyhedron.bounds
        plain = polyhedron.simple.simple.all() and (lower <= upper).all()
        return cls(polyhedron) if plain and not polyhedron.impossible.size else None

    def minimise(self, linear: Array, centre: Array, diagonal: Array) -> tuple[Array, Array, Mask]:
        """The minimiser, its multipliers and its tight rows."""
        target = centre - linear / diagonal
        point = np.minimum(np.maximum(target, self._lower), self._upper)
        force = ((target - point) * diagonal)[self._column]
        multipliers = np.maximum(force * self._inverse, self._floor)
        return point, multipliers, point[self._column] == self._value
