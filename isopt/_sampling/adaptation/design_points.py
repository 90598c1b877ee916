"""Walk from far-flung draws in a region to the region's most likely points.

Importance weights are useless that far out, so a climber uses only which of its probes fall inside.
They lean along the normal of the region's edge, and the edge is nearest the origin along it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from isopt._sampling.adaptation.modes import shrink
from isopt._types import Array, Index, Mask

ROUNDS = 5
MOST_CLIMBERS = 16
PROBES_PER_AXIS = 6  # for each climber, over all its rounds, so that it ends within about 25°...
LEAST_PROBES = 8  # ...and in any one round
DEPTH = 2.4  # how many spreads out along the normal a wide draw typically lies, if it is inside
LOST = 0.1  # a climber that ends with fewer of its probes inside has not found an edge
ALIKE = 0.75  # draws whose directions have this cosine would climb to the same point


def climb(
    z: Array,
    inside: Callable[[Array, Index], Mask],
    rows: int,
    rng: np.random.Generator,
) -> Array:
    """Points near the modes of a region, from draws `z` in it, the most promising first.

    `inside(probes, starts)` tests probes that descend from those rows of z, at most `rows` in all.
    """
    dimension = z.shape[1]
    least = ROUNDS * LEAST_PROBES
    if rows < least:
        return z[:0]
    count = np.clip(rows // max(PROBES_PER_AXIS * dimension, least), 1, MOST_CLIMBERS)
    starts = _unalike(z, count)
    probes = rows // (ROUNDS * len(starts))

    centres = z[starts]
    widths = np.maximum(np.linalg.norm(centres, axis=1) / np.sqrt(dimension + DEPTH**2), 1)
    # Each sum of scores is its information times the unit normal, plus noise of that variance.
    scores, information = DEPTH * centres / widths[:, None], np.full(len(starts), DEPTH**2)
    for power in np.linspace(1, 0, ROUNDS):
        spreads = np.maximum(widths / 1.5, 1) ** power
        noise = rng.standard_normal((len(starts), probes, dimension))
        points = centres[:, None] + spreads[:, None, None] * noise
        hits = inside(points.reshape(-1, dimension), starts.repeat(probes)).reshape(-1, probes)

        rates = (hits.sum(axis=1) + 0.5) / (probes + 1)
        gaps = -special.ndtri(rates)  # from the centre to the edge, in spreads
        slopes = np.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi) / (rates * (1 - rates))
        terms = slopes[:, None] * (hits - hits.mean(axis=1, keepdims=True))
        scores += np.einsum("kp,kpd->kd", terms, noise)
        information += (terms**2).sum(axis=1)

        normals = np.array([shrink(*pair) for pair in zip(scores, information, strict=True)])
        normals += scores * (information / (information + dimension))[:, None] / 10
        lengths = np.linalg.norm(normals, axis=1)
        normals /= lengths[:, None]
        cosines = (lengths / information).clip(0.5, 1)
        radii = np.einsum("kd,kd->k", centres, normals) + spreads * gaps / cosines
        centres = radii[:, None] * normals
    # A speck has no edge to follow, and is known by the draw that hit it.
    return np.vstack([centres[hits.any(axis=1)], z[starts[rates < LOST]]])


def _unalike(z: Array, count: int) -> Index:
    directions = z / (np.linalg.norm(z, axis=1, keepdims=True) + 1e-300)
    starts: list[int] = []
    left = np.arange(len(z))
    while len(left) and len(starts) < count:
        starts.append(left[0])
        left = left[1:][directions[left[1:]] @ directions[left[0]] < ALIKE]
    return np.array(starts)
