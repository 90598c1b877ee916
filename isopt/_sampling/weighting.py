"""Means of weighted rows."""

from __future__ import annotations

import numpy as np

from isopt._types import Array

HEAD = 256  # rows that are searched for a constant part: a cheap share of a batch
WITNESSES = 5  # the draws of highest weight, whose median is the candidate for it


def constant_part(rows: Array, log_ratio: Array) -> Array:
    """For each column, a value that most of the law's mass takes exactly, or else zero.

    Weighting only the rest leaves a mean unbiased, and spares it the noise of the weights.
    """
    rows, log_ratio = rows[:HEAD], log_ratio[:HEAD]
    witnesses = rows[np.argsort(log_ratio)[-WITNESSES:]]
    candidate = np.sort(witnesses, axis=0)[len(witnesses) // 2]
    if not candidate.any():
        return candidate
    weights = np.exp(log_ratio - log_ratio.max())
    agrees = rows == candidate
    common = (weights @ agrees > weights.sum() / 2) & (agrees.sum(axis=0) > WITNESSES // 2)
    return np.where(common, candidate, 0.0)


def split(rows: Array, log_ratio: Array) -> tuple[Array, Array]:
    """The constant part of the rows, and the rest."""
    constant = constant_part(rows, log_ratio)
    return constant, (rows - constant if constant.any() else rows)


def norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def effective(sizes: Array) -> float:
    """(sum a)**2 / sum a**2: how many equal draws the non-negative `sizes` are worth."""
    largest = sizes.max(initial=0.0)
    if largest <= 0:
        return 0.0
    sizes = sizes / largest
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def replicates(rows: Array) -> Array:
    """Rows whose Gram matrix is the covariance of the mean of these independent ones."""
    rows = rows - rows[0]  # exactly zero where all agree
    return (rows - rows.mean(axis=0)) / np.sqrt(len(rows) * (len(rows) - 1))
