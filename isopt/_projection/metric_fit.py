"""Metrics from curvature: dense for a small model, diagonal plus low rank for a large one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from isopt._projection.face import Face
from isopt._projection.metric import DENSE_LIMIT, LOW_RANK, Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Mask

RIDGE = 1e-10  # of each diagonal entry: the conditioning that the projection is built for
OWN_SHARE = 0.02  # of each diagonal entry stays out of a low-rank part, which is only a fit
BULK = 3.0  # eigenvalues of a correlation matrix below this may be sampling noise
SWEEPS = 2  # of subspace iteration: the leading eigenvalues that matter stand well apart
FOLLOWER = 1e-6  # the weight of a column with no curvature, beside those that rows tie it to
SMALLEST = 1e-200  # keeps a weight that has only ever shrunk from underflow
SKETCH_RANK = 64  # a face of more directions is measured along this many random ones


def fit(apply: Callable[[Array], Array], diagonal: Array) -> Metric:
    """The metric nearest to a positive semidefinite matrix, given its product and diagonal."""
    diagonal = np.maximum(diagonal, SMALLEST)
    size, scale = diagonal.size, np.sqrt(diagonal)[:, None]
    if size <= DENSE_LIMIT:
        correlation = apply(np.diag(1 / scale[:, 0])) / scale
        try:
            root = np.linalg.cholesky(correlation + RIDGE * np.eye(size))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0))
        return Metric(RIDGE * diagonal, scale * root)
    basis = np.random.default_rng(size).standard_normal((size, LOW_RANK))
    for _ in range(SWEEPS):
        basis = np.linalg.qr(apply(basis / scale) / scale)[0]
    values, vectors = np.linalg.eigh(basis.T @ (apply(basis / scale) / scale))
    factor = basis @ vectors[:, values > BULK] * np.sqrt(values[values > BULK] - 1)
    own = np.maximum(1 - np.sum(factor**2, axis=1), OWN_SHARE)
    return Metric(own * diagonal, scale * factor)


def revised(
    metric: Metric, new: Array, old: Array | None = None, extra: sparse.csr_array | None = None
) -> Metric:
    """The metric plus new @ new.T, less old @ old.T, and plus an `extra` matrix."""
    old = new[:, :0] if old is None else old

    def apply(x: Array) -> Array:
        product = metric @ x + new @ (new.T @ x) - old @ (old.T @ x)
        return product if extra is None else product + extra @ x

    diagonal = metric.full_diagonal() + np.sum(new**2, axis=1)
    diagonal += 0.0 if extra is None else extra.diagonal()
    return fit(apply, np.maximum(diagonal - np.sum(old**2, axis=1), RIDGE * diagonal))


def with_followers(metric: Metric, curved: Mask, polyhedron: Polyhedron) -> Metric:
    """Make each column that has no curvature light beside the columns that rows tie it to."""
    if curved.all():
        return metric
    weights = np.where(curved, metric.full_diagonal(), 0.0)
    tied = _spread(weights, curved, polyhedron)
    # A column that is tied to none moves further at each step, until it meets its bound.
    loose = np.maximum(metric.full_diagonal() / 16, SMALLEST)
    diagonal = np.where(curved, metric.diagonal, np.where(tied > 0, FOLLOWER * tied, loose))
    return Metric(diagonal, metric.factor * curved[:, None])


def of_blocks(blocks: Sequence[tuple[slice, Array]], polyhedron: Polyhedron) -> Metric:
    """A block-diagonal metric, each block a matrix or a diagonal. Other columns follow."""
    diagonal = np.zeros(polyhedron.size)
    for columns, block in blocks:
        diagonal[columns] = block if block.ndim == 1 else np.diag(block)
    known = diagonal > 0
    tied = _spread(diagonal, known, polyhedron)
    diagonal = np.where(known, diagonal, np.where(tied > 0, FOLLOWER * tied, 1.0))
    matrices = [(columns, block) for columns, block in blocks if block.ndim == 2]
    if not matrices:
        return Metric.of_diagonal(diagonal)

    def apply(x: Array) -> Array:
        product = diagonal[:, None] * x
        for columns, block in matrices:
            product[columns] += block @ x[columns] - np.diag(block)[:, None] * x[columns]
        return product

    return fit(apply, diagonal)


def _spread(weights: Array, known: Mask, polyhedron: Polyhedron) -> Array:
    """Weights under which each row's other columns move as its known ones do; 0 if none."""
    squares = polyhedron.A.multiply(polyhedron.A).tocsr()
    pattern = (squares > 0).astype(float)
    while not known.all():
        variances = squares @ np.divide(1, weights, out=np.zeros_like(weights), where=known)
        tying = variances > 0
        totals = squares.T @ np.divide(1, variances, out=np.zeros_like(variances), where=tying)
        fresh = ~known & (totals > 0)
        if not fresh.any():
            break
        weights = np.where(fresh, totals / np.maximum(pattern.T @ tying, 1), weights)
        known = known | fresh
    return weights


def sketch(face: Face, metric: Metric, curved: Mask, rng: np.random.Generator) -> Array:
    """Columns K for which K @ K.T is the metric's inverse on the face, in the curved columns.

    On a face of more than `SKETCH_RANK` directions that holds only on average.
    """
    size, rank = metric.factor.shape
    count = min(int(curved.sum()) + 1, SKETCH_RANK)
    shocks = np.sqrt(metric.diagonal)[:, None] * rng.standard_normal((size, count))
    shocks += metric.factor @ rng.standard_normal((rank, count))
    moves = face.solve(shocks * curved[:, None]) * curved[:, None]
    values, vectors = np.linalg.eigh(moves.T @ (metric @ moves))
    kept = values > np.sqrt(RIDGE)
    stretch = values.mean() / count if kept.all() else 1.0
    return moves @ vectors[:, kept] * np.sqrt(stretch / values[kept])
