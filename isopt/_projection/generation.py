"""A guess at the optimal face of a polyhedron with far more rows than columns.

This is constraint generation: solve with a few rows, add the most violated, and drop the idle.
Each round is a least-distance problem, whose solver rests on independent rows however many are
tight. OSQP would spread the multipliers over all of those.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from isopt._projection.metric import DENSE_LIMIT, Metric
from isopt._projection.nearest import least_distance
from isopt._projection.polyhedron import TIGHT, Polyhedron
from isopt._types import Array, Mask

TALL = 2  # general rows for each column, beyond which most of them are idle or redundant
ROUNDS = 20  # it usually takes a handful; any face is only a guess


def is_tall(polyhedron: Polyhedron) -> bool:
    general = int(np.count_nonzero(~polyhedron.simple.simple))
    return 0 < polyhedron.size <= DENSE_LIMIT and general > TALL * polyhedron.size


def guess(
    polyhedron: Polyhedron, linear: Array, centre: Array, metric: Metric, chosen: Mask
) -> Array:
    """Multipliers, starting from the chosen rows."""
    # In the coordinates root @ (x - centre) the metric is Euclidean.
    root = np.linalg.qr(np.vstack([metric.factor.T, np.diag(np.sqrt(metric.diagonal))]), "r")
    inverse = linalg.solve_triangular(root, np.eye(polyhedron.size), check_finite=False)
    point = target = centre - inverse @ (linear @ inverse)
    excess = polyhedron.matrix.dot(target) - polyhedron.b
    usable = polyhedron.simple.needed & (np.diff(polyhedron.entries.indptr) > 0)
    lengths, y = polyhedron.lengths(metric.scale), np.zeros(excess.size)
    for _ in range(ROUNDS):
        rows = np.flatnonzero((chosen | polyhedron.equal) & usable)
        rows = np.append(rows, twins := np.flatnonzero(polyhedron.equal & usable))
        signs = np.where(np.arange(rows.size) < rows.size - twins.size, 1.0, -1.0)
        if np.any(signs * excess[rows] > 0):
            normals = signs[:, None] * polyhedron.rows(rows) @ inverse
            norms = np.linalg.norm(normals, axis=1)
            weights = least_distance(normals / norms[:, None], signs * excess[rows] / norms) / norms
            y = np.bincount(rows, signs * weights, y.size)
            point = target - inverse @ (weights @ normals)
        over = polyhedron.matrix.dot(point) - polyhedron.b
        noise = TIGHT * polyhedron.terms(np.abs(target) + np.abs(point))
        violated = np.flatnonzero(usable & (over > noise) & ~(chosen | polyhedron.equal))
        if not violated.size:
            break
        worst = np.argsort(-over[violated] / lengths[violated])[: TALL * point.size]
        chosen = y > 0
        chosen[violated[worst]] = True
    return np.maximum(y, 0.0)
