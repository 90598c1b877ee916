"""A positive definite matrix that need not be stored densely."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from isopt._types import Array

# Up to this many columns, a dense matrix is factorised in a millisecond or two.
DENSE_LIMIT = 256
# Beyond it, a metric's rank is at most this, so that the work is linear in the columns.
LOW_RANK = 32


@dataclass(frozen=True, eq=False)
class Metric:
    """P = diag(diagonal) + factor @ factor.T, with every entry of `diagonal` positive.

    Factorisations are cached by identity, so the arrays must not be changed in place.
    """

    diagonal: Array
    factor: Array  # (size, rank)

    @classmethod
    def of_diagonal(cls, diagonal: Array) -> Metric:
        return cls(diagonal, np.zeros((diagonal.size, 0)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Metric, (self.diagonal, self.factor)

    def __matmul__(self, x: Array) -> Array:
        """P @ x, for a vector or for columns."""
        diagonal = self.diagonal if x.ndim == 1 else self.diagonal[:, None]
        return diagonal * x + self.factor.dot(self.factor.T.dot(x))

    def full_diagonal(self) -> Array:
        """The diagonal of P."""
        return self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor)

    def scaled(self, by: float) -> Metric:
        return Metric(self.diagonal * by, self.factor * np.sqrt(by))

    @cached_property
    def scale(self) -> Array:
        """In the coordinates x * scale, P has a unit diagonal."""
        return np.sqrt(self.full_diagonal())

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        """v -> P^-1 v, for a vector or for columns."""
        size, rank = self.factor.shape
        if not size or not rank:
            diagonal = self.diagonal
            return lambda v: (v.T / diagonal).T
        if size > max(4 * rank, 2 * LOW_RANK):
            return low_rank_solver(self.diagonal, self.factor)
        return _dense_solver(self.diagonal, self.factor)


def _dense_solver(diagonal: Array, factor: Array) -> Callable[[Array], Array]:
    matrix = factor.dot(factor.T)
    matrix.flat[:: diagonal.size + 1] += diagonal
    try:
        upper = np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:  # The diagonal is lost in the sum, but not in its square root.
        upper = np.linalg.qr(np.vstack([factor.T, np.diag(np.sqrt(diagonal))])).R
    root = _invert_upper(upper)
    return lambda v: root.dot(root.T.dot(v))


def _invert_upper(upper: Array) -> Array:
    """Invert a triangle by halves, since NumPy's `inv` would work through all of its zeros."""
    if len(upper) <= LOW_RANK:
        return np.asarray(np.linalg.inv(upper), float)
    half = len(upper) // 2
    inverse = np.zeros(upper.shape)
    first = inverse[:half, :half] = _invert_upper(upper[:half, :half])
    last = inverse[half:, half:] = _invert_upper(upper[half:, half:])
    inverse[:half, half:] = -(first @ upper[:half, half:]) @ last
    return inverse


def low_rank_solver(
    diagonal: Array, factor: Array, project: Callable[[Array], Array] = lambda v: v
) -> Callable[[Array], Array]:
    """The inverse of a metric, in work that is linear in its size.

    To invert it on a subspace, give the orthogonal projection on that subspace, in the
    coordinates x * sqrt(diagonal).
    """
    root = np.sqrt(diagonal)
    axes, lengths, _ = np.linalg.svd(project(factor / root[:, None]), full_matrices=False)
    shrink = lengths**2 / (1 + lengths**2)
    keep = 1 / (1 + lengths**2)

    def solve(v: Array) -> Array:
        rest = project((v.T / root).T).T
        along = rest @ axes
        rest = rest - along @ axes.T
        # Round-off left along the axes would swamp the little that is kept, so remove it again.
        return ((rest + (along * keep - (rest @ axes) * shrink) @ axes.T) / root).T

    return solve
