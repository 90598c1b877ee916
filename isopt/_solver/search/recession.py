"""Evidence of a direction of recession, from steps that each find a minimum along their line.

They zigzag across an endless valley. Along the ray from zero that hardly shows, and the slope there
stays much the same.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array

STREAK = 32  # steps down one slope mean that it has no end...
ESCAPE = 1e6  # ...if the point has grown by this factor meanwhile
PARALLEL = 1e-6  # of a row's terms: a step that nears it by less runs along it


@dataclass(frozen=True, eq=False)
class Recession:
    """Steps in a row that have gone down about this `slope`, from this `distance` to zero."""

    steps: int = 0
    slope: float = 0.0
    distance: float = 0.0

    def after(self, point: Array, gradient: Array, stationary: bool) -> Recession:
        distance = float(np.linalg.norm(point))
        slope = float(gradient @ point / distance) if distance else 0.0
        if not stationary and slope < self.slope / 4 < 0:
            return replace(self, steps=self.steps + 1)
        return Recession(0, slope, distance)

    def is_endless(self, theta: Polyhedron, start: Array, end: Array) -> bool:
        """Whether the streak is long, and no row would ever stop a step like its last."""
        if self.steps < STREAK or np.linalg.norm(start) <= ESCAPE * self.distance:
            return False
        return bool(np.all(theta.A @ (end - start) <= PARALLEL * theta.terms(np.abs(end - start))))
