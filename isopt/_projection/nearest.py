"""The Euclidean projection on a small dense polyhedron."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from isopt._projection.active_set import Search
from isopt._projection.face import Face
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array

# Errors this small beside the target's length are round-off.
EXACT = 1e-12


def nearest(target: Array, B: Array, slack: Array) -> tuple[Array, Array]:
    """The point of {u : Bu <= slack} nearest to the target.

    Returns:
        (point, multipliers), with point - target + B' multipliers = 0.

    Raises:
        Infeasible: If there is none.
    """
    excess = B.dot(target) - slack
    multipliers = np.zeros(slack.size)
    chosen = excess > 0
    if not np.count_nonzero(chosen):
        return target.copy(), multipliers

    lengths = np.sqrt(np.einsum("ij,ij->i", B, B))
    chosen &= lengths > 0
    if not chosen.any():
        return target.copy(), multipliers
    tolerance = EXACT * (np.sqrt(target.dot(target)) * lengths + np.maximum(-slack, 0))
    while True:
        norms = lengths[chosen]
        weights = least_distance(B[chosen] / norms[:, None], excess[chosen] / norms)
        multipliers[chosen] = weights / norms
        point = target - multipliers.dot(B)
        room = slack - B.dot(point)
        violated = (room < -tolerance) & (lengths > 0)
        if not (violated & ~chosen).any():
            break
        chosen |= violated

    if (np.abs(room) <= tolerance)[violated | (multipliers != 0)].all():
        return point, multipliers
    return _by_faces(target, B, slack, multipliers)


def least_distance(rows: Array, excess: Array) -> Array:
    """The multipliers of min |d| subject to rows @ d >= excess, by Lawson and Hanson's NNLS."""
    if excess.size == 1:
        return excess
    unit = excess.max()
    matrix = np.vstack([rows.T, excess / unit])
    last = np.zeros(len(matrix))
    last[-1] = 1.0
    try:
        weights, residual = optimize.nnls(matrix, last)
    except RuntimeError:  # It cycled. The caller sees that the rows are still violated.
        return np.zeros(excess.size)
    return weights * (unit / max(residual**2, EXACT))


def _by_faces(target: Array, B: Array, slack: Array, guess: Array) -> tuple[Array, Array]:
    """The slow and sure way, for rows so nearly dependent that NNLS loses accuracy."""
    polyhedron = Polyhedron(
        sparse.csr_array(B), np.where(B.any(axis=1), slack, np.inf), np.zeros(slack.size, bool)
    )
    metric = Metric.of_diagonal(np.ones(target.size))
    search = Search(
        polyhedron, lambda rows: Face(polyhedron, rows, metric), -target, np.zeros(target.size)
    )
    found = search.settle([guess])
    return found.point, found.multipliers
