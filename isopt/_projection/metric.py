"""A positive definite matrix that need not be stored densely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Metric:
    """P = diag(diagonal) + factor @ factor.T, with every entry of `diagonal` positive."""

    diagonal: Array
    factor: Array  # (size, rank)

    @classmethod
    def of_diagonal(cls, diagonal: Array) -> Metric:
        return cls(diagonal, np.zeros((diagonal.size, 0)))

    def __matmul__(self, x: Array) -> Array:
        """P @ x, for a vector or for columns."""
        return (self.diagonal * x.T).T + self.factor @ (self.factor.T @ x)

    def full_diagonal(self) -> Array:
        """The diagonal of P."""
        return self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor)

    def scaled(self, by: float) -> Metric:
        return Metric(self.diagonal * by, self.factor * np.sqrt(by))
