"""How large the draws' gradients are in each direction, by their mean size and not their variance.

A mean size does not depend on how rare the draws are. It sets the scale on which a kink bends the
objective, and shows a direction whose few draws the others would drown out.
"""

from __future__ import annotations

import numpy as np

from isopt._sampling import weighting
from isopt._types import Array

SWEEPS = 5  # each halves the logarithm of what is left of the imbalance
ENOUGH = 4  # draws that matter for each direction, at least, to tell the directions apart
NIL = 1e-14  # of the largest eigenvalue: a direction with less has no draws at all
TOLERATED = 5.0  # a direction may be this much smaller than the largest before it is stressed
MOST_STRESS = 1e4  # which keeps round-off from passing for a direction


def scales(vectors: Array, weights: Array) -> tuple[Array, Array] | None:
    """Orthonormal directions, and the mean size of the weighted rows along each.

    In these units the rows are in Lewis's position: the mean of v v' / |v| is isotropic. A
    direction that no row reaches gets the largest size. None if the rows are too few.
    """
    count = vectors.shape[1]
    carriers = (weights > 0) & vectors.any(axis=1)
    vectors = vectors[carriers] * weights[carriers, None]
    sizes = weighting.norms(vectors)
    if np.count_nonzero(sizes) < ENOUGH * count:
        return None
    unit = sizes.sum()
    vectors, sizes = vectors[sizes > 0] / unit, sizes[sizes > 0] / unit
    for _ in range(SWEEPS):
        values, directions = np.linalg.eigh((vectors.T / sizes) @ vectors)
        values = np.where(values > NIL * values[-1], values, values[-1])
        sizes = np.maximum(weighting.norms(vectors @ (directions / np.sqrt(values))), NIL**4)
    values = np.sqrt(values)
    return directions, unit * values * np.mean(np.abs(vectors @ directions).sum(axis=0) / values)


def stressed(columns: Array, vectors: Array, weights: Array) -> Array:
    """The columns, with more weight on directions in which the rows are far smaller than in others.

    They cost little of the gap, but their error bars must be right too.
    """
    found = scales(vectors, weights) if columns.shape[1] > 1 else None
    if found is None:
        return columns
    directions, sizes = found
    return columns @ directions * np.clip(sizes.max() / TOLERATED / sizes, 1.0, MOST_STRESS)
