"""Choose independent rows, and a column for each of them to determine."""

from __future__ import annotations

import heapq

import numpy as np
from scipy import sparse

from isopt._types import Array, Index

# What is left of a sum is round-off if it is this small beside the terms.
CANCELLED = 1e-11
# A sparse pivot may be this share of the largest entry, if that keeps the rows sparser.
PIVOT = 0.7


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
    # Beside each row stand the multiples of the kept rows that have been added to it.
    table = np.concatenate([rows, np.zeros((count, min(count, size)))], axis=1)
    lengths, kept_lengths = np.abs(rows).dot(1 / units), np.zeros(min(count, size))
    names = np.arange(count)

    def beyond_round_off(which: int | slice) -> Array:
        sizes = np.abs(table[which])
        terms = lengths[names[which]] + sizes[..., size:].dot(kept_lengths)
        return sizes[..., :size] * (sizes[..., :size] > CANCELLED * terms[..., None] * units)

    basic: list[int] = []
    while (i := len(basic)) < min(names.size, size):
        sizes = beyond_round_off(i) if i else np.abs(table[i, :size])
        j = int((sizes / scale).argmax())
        if not sizes[j]:  # Rows that depend on the kept ones leave together, however many.
            stay = np.concatenate([np.ones(i, bool), beyond_round_off(slice(i, None)).any(axis=1)])
            stay[i] = False
            table, names = table[stay], names[stay]
            continue
        row = table[i]
        row[size + i], kept_lengths[i] = 1.0, lengths[names[i]]
        row /= row[j]
        if names.size > 1:
            others = table[:, j].nonzero()[0]
            others = others[others != i]
            table[others] -= table[others, j, None] * row
        basic.append(j)
    return names[:i], np.array(basic, np.intp), table[:i, :size], table[:i, size : size + i]


def eliminate_sparse(rows: sparse.csr_array, scale: Array, units: Array) -> tuple[Index, Index]:
    """(kept, basic) as `eliminate` gives them, but taking the shortest rows first."""
    crowding = np.bincount(rows.indices, minlength=rows.shape[1]).tolist()
    starts, columns = rows.indptr.tolist(), rows.indices.tolist()
    values, weights = (rows.data / units[rows.indices]).tolist(), (units / scale).tolist()
    kept: list[int] = []
    turn: dict[int, int] = {}  # of each basic column
    pivots: list[tuple[int, dict[int, float], float]] = []  # column, other entries, largest term
    for i in np.argsort(np.diff(rows.indptr), kind="stable").tolist():
        row = {columns[k]: values[k] for k in range(starts[i], starts[i + 1])}
        peak = max(map(abs, row.values()), default=0.0)
        waiting = sorted(turn[j] for j in row if j in turn)
        while waiting:
            column, others, size = pivots[heapq.heappop(waiting)]
            times = row.pop(column)
            peak = max(peak, abs(times) * size)
            for j, value in others.items():
                if j in turn and j not in row:
                    heapq.heappush(waiting, turn[j])
                row[j] = row.get(j, 0.0) - times * value
        sizes = {j: abs(v) * weights[j] for j, v in row.items() if abs(v) > CANCELLED * peak}
        if sizes:
            least = PIVOT * max(sizes.values())
            column = min((j for j in sizes if sizes[j] >= least), key=crowding.__getitem__)
            pivot = row.pop(column)
            turn[column] = len(pivots)
            pivots.append((column, {j: v / pivot for j, v in row.items() if v}, peak / abs(pivot)))
            kept.append(i)
    return np.array(kept, np.intp), np.array(list(turn), np.intp)
