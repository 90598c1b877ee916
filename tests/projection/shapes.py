"""Polyhedra and metrics for the tests, and a proof of optimality."""

import numpy as np
from scipy import sparse

from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron


def polyhedron(A, b, equalities=0):
    A = A if sparse.issparse(A) else np.asarray(A, float)
    return Polyhedron(sparse.csr_array(A), np.asarray(b, float), np.arange(len(b)) < equalities)


def identity(size):
    return Metric.of_diagonal(np.ones(size))


def dense(metric):
    return np.diag(metric.diagonal) + metric.factor @ metric.factor.T


def simplex(size, cap, floor=0.0):
    eye = sparse.eye_array(size)
    b = np.r_[1, np.full(size, -floor), np.full(size, cap)]
    return polyhedron(sparse.vstack([np.ones((1, size)), -eye, eye]), b, 1)


def norm_ball(size):
    """sum(x) == 1 and |x|_1 <= 1.5, with an auxiliary column for each entry."""
    eye, ones = sparse.eye_array(size), np.ones((1, size))
    A = sparse.block_array([[ones, None], [None, ones], [eye, -eye], [-eye, -eye]])
    return polyhedron(A, np.r_[1, 1.5, np.zeros(2 * size)], 1)


def lifted_metric(rng, size, rank):
    factor = np.vstack([rng.normal(size=(size, rank)) / rank**0.5, np.zeros((size, rank))])
    return Metric(np.r_[np.full(size, 0.1), np.full(size, 1e-6)], factor)


def random_metric(rng, size, floor=0.1):
    rank = rng.integers(size + 1)
    return Metric(floor * rng.uniform(1, 3, size), rng.normal(size=(size, rank)))


def generic(rng, size):
    """A bounded polyhedron with an interior, and unique multipliers."""
    count, equalities = rng.integers(1, 2 * size), rng.integers(size // 2 + 1)
    A = np.vstack([rng.normal(size=(equalities + count, size)), np.eye(size), -np.eye(size)])
    room = rng.uniform(0.1, 2, len(A)) * (np.arange(len(A)) >= equalities)
    return polyhedron(A, A @ rng.normal(size=size) + room, equalities)


def degenerate(rng, size):
    """Many rows through one point, with duplicate, opposite, summed and zero rows among them."""
    count = rng.integers(1, 3 * size)
    A = rng.integers(-2, 3, (count, size)) * (rng.random((count, size)) < 0.6)
    picks = A[rng.integers(count, size=4)]
    bounds = np.vstack([np.eye(size), -np.eye(size)])[rng.random(2 * size) < 0.6]
    extra = [3 * picks[0], -picks[1], picks[2] + picks[3], np.zeros(size)]
    A = rng.permutation(np.vstack([A, bounds, extra]))
    equalities = rng.integers(3)
    room = rng.choice([0, 0, 0.5, 1], len(A)) * (np.arange(len(A)) >= equalities)
    return polyhedron(A, A @ rng.choice([0, 0, 0.1, 1, -3], size) + room, equalities)


def in_units(rng, shape):
    """The same set, for the variables x * units and with its rows rescaled."""
    units = 10 ** rng.uniform(-6, 7, shape.size)
    rows = 10 ** rng.uniform(-6, 6, shape.b.size)
    A = shape.A.toarray() * rows[:, None] / units
    return polyhedron(A, shape.b * rows, shape.equal.sum()), units


def assert_optimal(shape, linear, centre, metric, found, tolerance=1e-9):
    """The KKT conditions, which prove optimality."""
    x, y = found.point, found.multipliers
    slack = shape.b - shape.A @ x
    terms = abs(shape.A) @ np.full(x.size, 1 + np.abs(x).max())
    assert (slack >= -1e-11 * terms).all()
    assert (np.abs(slack) <= 1e-11 * terms)[found.active].all()
    assert found.active[shape.equal].all()
    assert (y[~shape.equal] >= 0).all() and not y[~found.active].any()
    assert (shape.bounds[0] <= x).all() or (shape.bounds[0] > shape.bounds[1]).any()
    assert (x <= shape.bounds[1]).all()
    curvature = metric.full_diagonal().max() * (np.abs(x) + np.abs(centre)).max()
    residual = linear + metric @ (x - centre) + shape.A.T @ y
    assert np.abs(residual).max() <= tolerance * (np.abs(linear).max() + curvature)
