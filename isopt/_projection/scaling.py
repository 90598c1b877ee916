"""The units that a matrix implies for its rows and columns."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from isopt._types import Array

# Scales need only be right to an order of magnitude, which takes a few sweeps.
SWEEPS = 12


def equilibrate(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Positive (rows, columns) such that |matrix[i, j]| is near rows[i] * columns[j].

    The fit is by least squares on the logarithms, so it follows any change of units.
    """
    entries = matrix.tocoo()
    logs = np.log(np.abs(entries.data))
    height, width = matrix.shape
    in_row = np.maximum(np.bincount(entries.row, minlength=height), 1)
    in_column = np.maximum(np.bincount(entries.col, minlength=width), 1)
    rows, columns = np.zeros(height), np.zeros(width)
    for _ in range(SWEEPS):
        rows = np.bincount(entries.row, logs - columns[entries.col], height) / in_row
        columns = np.bincount(entries.col, logs - rows[entries.row], width) / in_column
    return np.exp(rows), np.exp(columns)
