"""The units that a matrix implies for its rows and columns."""

from __future__ import annotations

import numpy as np

from isopt._types import Array, Index

# Scales need only be right to an order of magnitude, which takes a few sweeps.
SWEEPS = 12
# Sweeps end early once no logarithm moves by more than this.
SETTLED = 1e-3


def equilibrate(
    row: Index, column: Index, values: Array, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Positive (rows, columns) such that each of a matrix's entries is near its row's times its
    column's in size.

    The fit is by least squares on the logarithms, so it follows any change of units.
    """
    logs = np.log(np.abs(values))
    height, width = shape
    in_row = np.maximum(np.bincount(row, minlength=height), 1)
    in_column = np.maximum(np.bincount(column, minlength=width), 1)
    rows, columns = np.zeros(height), np.zeros(width)
    for _ in range(SWEEPS):
        before = columns
        rows = np.bincount(row, logs - columns[column], height) / in_row
        columns = np.bincount(column, logs - rows[row], width) / in_column
        if np.abs(columns - before).max(initial=0.0) < SETTLED:
            break
    return np.exp(rows), np.exp(columns)
