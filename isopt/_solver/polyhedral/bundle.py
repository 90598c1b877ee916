"""The cuts that the passes have found. A piece's model is the highest of its own."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from isopt._solver.polyhedral.pieces import ROUND_OFF, Pieces, Reading
from isopt._types import Array, Index, Mask

BENT = 1e-6  # of a piece's terms: a cut that lies further above a value is not round-off


class Inexact(Exception):
    """Cutting planes cannot solve this problem: it is not convex, or the LPs have failed."""


class Bundle:
    """Cut k is `offsets[k] + slopes[k] @ (x - origin)`, and lies under piece `owners[k]`."""

    def __init__(self, pieces: Pieces, first: Reading) -> None:
        self.origin, self.count = first.point, pieces.units.size
        hinged, slopes = np.flatnonzero(pieces.hinged), first.slopes
        self.owners = np.append(np.arange(self.count), hinged)
        self.offsets = np.append(first.heights, np.zeros(hinged.size))
        ends = np.pad(slopes.indptr, (0, hinged.size), "edge")  # a hinge's other side is zero
        shape = self.owners.size, slopes.shape[1]
        self.slopes = sparse.csr_array((slopes.data, slopes.indices, ends), shape)
        self._sizes = sizes(first)

    def heights(self, point: Array) -> Array:
        """Of every cut."""
        return self.offsets + self.slopes @ (point - self.origin)

    def highest(self, heights: Array) -> tuple[Array, Index]:
        """Each piece's model, and the cut that gives it."""
        values, cuts = np.full(self.count, -np.inf), np.zeros(self.count, np.intp)
        np.maximum.at(values, self.owners, heights)
        top = np.flatnonzero(heights == values[self.owners])
        cuts[self.owners[top]] = top
        return values, cuts

    def learn(self, reading: Reading, centre: Reading) -> bool:
        """Keep the cuts that lift the model, and say whether there were any."""
        model, own = self.highest(self.heights(reading.point))[0], sizes(reading) + self._sizes
        back = reading.heights + reading.slopes @ (centre.point - reading.point)
        over = np.maximum(model - reading.values, back - centre.values)
        if np.any(over > BENT * (own + own.mean() + np.abs(model) + np.abs(centre.values))):
            raise Inexact
        return self.add(reading, reading.heights, reading.heights - model > ROUND_OFF * own)

    def add(self, reading: Reading, heights: Array, which: Mask) -> bool:
        if not which.any():
            return False
        slopes = reading.slopes[np.flatnonzero(which)]
        slopes.eliminate_zeros()
        self.owners = np.append(self.owners, np.flatnonzero(which))
        offsets = heights[which] + slopes @ (self.origin - reading.point)
        self.offsets = np.append(self.offsets, offsets)
        self.slopes = sparse.vstack([self.slopes, slopes], format="csr")
        return True


def sizes(reading: Reading) -> Array:
    """Of the terms that make up each piece's value."""
    return np.abs(reading.heights) + abs(reading.slopes) @ np.abs(reading.point)
