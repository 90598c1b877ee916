"""Nesterov's dual averaging: the one iteration behind the default method and the textbook one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._projection.metric import Metric
from isopt._projection.projector import Projector
from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class Iterate:
    """point = argmin <pull, x> + |x - centre|**2 / 2, over a polyhedron and in a metric."""

    centre: Array
    pull: Array  # the sum of all gradients so far, each times its step
    point: Array
    active: Mask

    @classmethod
    def at(cls, point: Array, active: Mask) -> Iterate:
        return cls(point, np.zeros_like(point), point, active)

    def advance(self, scaled_gradient: Array, projector: Projector, metric: Metric) -> Iterate:
        """The next iterate, given the step size times the gradient at this one."""
        pull = self.pull + scaled_gradient
        projection = projector.minimise(pull, self.centre, metric)
        return Iterate(self.centre, pull, projection.point, projection.active)
