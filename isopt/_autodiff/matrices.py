"""Rules for functions of a whole matrix: of its singular values, its eigenvalues or its inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from isopt._autodiff.rule import Factors, Rule, Values, collapse
from isopt._types import Array

# A matrix whose asymmetry exceeds this share of its largest entry is outside an atom's domain.
ASYMMETRY = 1e-6


@dataclass
class Spectral(Rule):
    """A weighted sum of a matrix's singular values, largest first."""

    weights: Array

    def value(self, args: Values) -> Array:
        return np.linalg.svdvals(args[0]) @ self.weights

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        left, _, right = np.linalg.svd(args[0], full_matrices=False)
        return _outer(factors), (left * self.weights) @ right


@dataclass
class Eigenvalues(Rule):
    """A function of a symmetric matrix's eigenvalues, smallest first, with its slope in them."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    definite: bool = False  # they must be positive

    def value(self, args: Values) -> Array:
        return self.function(_decomposed(args[0], self.definite, vectors=False)[0])

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        values, vectors = _decomposed(args[0], self.definite)
        slopes = np.where(np.isnan(values), np.nan, self.slope(values))
        return _outer(factors), (vectors * slopes[..., None, :]) @ vectors.mT


class MatrixFraction(Rule):
    """trace(X' P^-1 X), for a matrix X and a positive definite P."""

    def value(self, args: Values) -> Array:
        return (args[0] * self._solved(*args)).sum(axis=(1, 2))

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        solved = self._solved(*args)
        return _outer(factors), -solved @ solved.mT if k else 2 * solved

    @staticmethod
    def _solved(x: Array, matrix: Array) -> Array:
        values, vectors = _decomposed(matrix, definite=True)
        return (vectors / values[:, None]) @ vectors.mT @ x


def _outer(factors: Factors) -> Array:
    return collapse(factors, ())[:, None, None]


def _decomposed(matrices: Array, definite: bool, vectors: bool = True) -> tuple[Array, Array]:
    """Eigenvalues and vectors. Outside the domain, an invalid operation makes the values NaN."""
    sizes = np.abs(matrices).max(axis=(1, 2))
    valid = np.isfinite(sizes)
    valid &= np.abs(matrices - matrices.mT).max(axis=(1, 2)) <= ASYMMETRY * sizes
    symmetric = np.where(valid[:, None, None], matrices + matrices.mT, 0.0) / 2
    values, basis = np.linalg.eigh(symmetric) if vectors else (np.linalg.eigvalsh(symmetric), sizes)
    if definite:
        valid &= values[:, 0] > 0
    return values * np.sqrt(np.where(valid, 1.0, -1.0))[:, None], basis


def _largest(atom: Any, count: float) -> Array:
    """Weights that add up the largest `count` of the values of an atom's matrix, largest first."""
    return np.clip(count - np.arange(min(atom.args[0].shape[-2:])), 0.0, 1.0)


def _eigenvalue_sum(atom: Any) -> Any:
    (matrix,) = atom.args
    if matrix.ndim > 2:  # a stack of matrices
        each = [atom.copy([matrix[at]]) for at in np.ndindex(matrix.shape[:-2])]
        return cp.reshape(cp.hstack(each), atom.shape, order="C")
    weights = _largest(atom, float(getattr(atom, "k", 1)))[::-1]
    return Eigenvalues(lambda values: values @ weights, lambda values: weights), atom.args


def _matrix_fraction(atom: Any) -> Any:
    x, matrix = atom.args
    return MatrixFraction(), [cp.reshape(x, (x.shape[0], x.size // x.shape[0]), order="F"), matrix]


def _definite(function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Any:
    """The entry for a sum of one function of each eigenvalue."""
    return lambda atom: (Eigenvalues(lambda v: function(v).sum(-1), slope, True), atom.args)


# Entries of `atoms.ATOMS`.
MATRIX_ATOMS: dict[str, Callable[[Any], Any]] = {
    "sigma_max": lambda atom: (Spectral(_largest(atom, 1)), atom.args),
    "normNuc": lambda atom: (Spectral(_largest(atom, np.inf)), atom.args),
    "lambda_max": _eigenvalue_sum,
    "lambda_sum_largest": _eigenvalue_sum,
    "log_det": _definite(np.log, np.reciprocal),
    "tr_inv": _definite(np.reciprocal, lambda values: -(values**-2)),
    "MatrixFrac": _matrix_fraction,
}
