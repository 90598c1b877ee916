"""What isopt knows about a SciPy law, whichever of SciPy's interfaces it came through."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from isopt._sampling.blocks import Law
from isopt._types import Array, Mask

# The tail beyond this score is about 1e-300, the last that a float resolves well.
MAX_SCORE = 37.0


class Distribution(ABC):
    """A law of one number or one vector."""

    name: str  # for messages
    shape: tuple[int, ...]  # of one draw
    scores: int  # the standard normals that one draw is a map of
    discrete = False
    singular = False  # it lies in a proper subspace, and so has no density

    @abstractmethod
    def from_scores(self, scores: Array) -> Array:
        """A new array of shape (rows, *shape), from one of shape (rows, scores)."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """The logarithm of the density or mass at each draw, with shape (rows,)."""

    def edges(self, coordinate: int) -> Array:
        """The finite points where a coordinate's support may begin or end."""
        return np.empty(0)

    def supports(self, coordinate: int, values: Array) -> Mask:
        """Which of these values a coordinate can take."""
        return np.ones(len(values), dtype=bool)

    def law(self) -> Law:
        """This law as the solver sees it."""
        return Law(self.shape, self.scores, self.from_scores)
