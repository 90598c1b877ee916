"""Choose independent rows, and a column for each of them to determine."""

from __future__ import annotations

import numpy as np

from isopt._types import Array, Index

# What is left of a sum is round-off if it is this small beside the terms.
CANCELLED = 1e-11


def eliminate(rows: Array, scale: Array, units: Array) -> tuple[Index, Index, Array, Array]:
    """Gauss-Jordan elimination, which unlike a rotation never mixes unrelated columns.

    Args:
        rows: A dense matrix. Of dependent rows, the earliest are kept.
        scale: Each pivot is the largest entry of its row / scale.
        units: Round-off is judged in rows / units.

    Returns:
        (kept, basic, reduced, inverse), where inverse @ rows[kept] = reduced, whose `basic`
        columns form the identity.
    """
    count, size = rows.shape
    table = np.concatenate([rows, np.eye(count)], axis=1)
    lengths = (np.abs(rows) / units).max(axis=1, initial=0.0)
    kept, basic = [], []
    for i, row in enumerate(table):
        if not lengths[i]:
            continue
        sizes = np.abs(row[:size])
        if kept:
            noise = sizes <= CANCELLED * np.abs(row[size:]).dot(lengths) * units
            sizes[noise] = 0.0
        j = (sizes / scale).argmax()
        if not sizes[j]:
            row[:] = 0.0
            continue
        row /= row[j]
        if count > 1:
            others = table[:, j].nonzero()[0]
            others = others[others != i]
            table[others] -= table[others, j, None] * row
        kept.append(i)
        basic.append(j)
    index = np.array(kept, np.intp)
    table = table[index]
    return index, np.array(basic, np.intp), table[:, :size], table[:, size + index]
