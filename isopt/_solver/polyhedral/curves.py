"""The curved exact parts of the objective and the limits, whose tangents cost no draws."""

from __future__ import annotations

import numpy as np

from isopt._evaluation.program import Program
from isopt._projection.polyhedron import Polyhedron
from isopt._solver.limits.subproblem import limits_of
from isopt._types import Array

FURTHER = 100.0  # times as long a move, over which a smooth slope turns that much more
RANK = 1e-13  # of the largest eigenvalue of a quadratic in its own units: a smaller one is zero


class Curves:
    """Convex functions that add up to those parts.

    A quadratic is split into squares, since tangents close in on a curve of one variable quickly.
    """

    def __init__(self, program: Program) -> None:
        self._exact, self._limits = program.exact, limits_of(program)
        self._root = _root(program)
        own = len(self._root) + (self._exact.smooth_value is not None)
        limits = program.limit_count * (self._limits.smooth_value is not None)
        self.mix = np.zeros((1 + program.limit_count, own + limits))  # into each total
        self.mix[0, :own] = 1.0
        self.mix[1 : 1 + limits, own:] = np.eye(limits)

    def values(self, point: Array) -> Array:
        rests = self._exact.smooth_value, self._limits.smooth_value
        return np.hstack([(self._root @ point) ** 2 / 2, *(f(point) for f in rests if f)])

    def slopes(self, point: Array) -> Array:
        rests = self._exact.smooth_gradient, self._limits.smooth_jacobian
        squares = (self._root @ point)[:, None] * self._root
        return np.vstack([squares, *(f(point) for f in rests if f)])

    def totals(self, point: Array) -> Array:
        return self.mix @ self.values(point)

    def kinked(self, point: Array, near: Array, theta: Polyhedron) -> bool:
        """Whether some slope turns as far over a move of `near` as over a far longer one."""
        move = near * np.random.default_rng(0).standard_normal(point.size)
        ends = [theta.clip(point + by * move) for by in (1, -1, FURTHER, -FURTHER)]
        if not all(np.isfinite(self.values(end)).all() for end in ends):
            return False
        slopes = [self.slopes(end) @ move for end in ends]
        turns = np.abs(slopes[0] - slopes[1]), np.abs(slopes[2] - slopes[3])
        return bool(np.any((turns[0] > turns[1] / 2) & (turns[0] > np.abs(slopes[0]) / FURTHER)))


def _root(program: Program) -> Array:
    """Independent rows R such that R'R is the quadratic."""
    quadratic, size = program.exact.quadratic, program.theta.size
    if quadratic is None:
        return np.zeros((0, size))
    used = np.flatnonzero(quadratic.diagonal() > 0)
    scale = np.sqrt(quadratic.diagonal()[used])
    squares, axes = np.linalg.eigh(quadratic[used][:, used].toarray() / np.outer(scale, scale))
    kept = squares > RANK * used.size
    root = np.zeros((np.count_nonzero(kept), size))
    root[:, used] = (axes[:, kept] * np.sqrt(squares[kept])).T * scale
    return root
