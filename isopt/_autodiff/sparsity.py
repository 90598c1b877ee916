"""A sparse Jacobian from few reverse passes, by colouring its rows.

Entries that read no common variable share one pass (Curtis, Powell and Reid, 1974).
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from isopt._autodiff.linear import Broadcast, Gather, Matmul
from isopt._autodiff.paths import Running
from isopt._autodiff.reductions import Reduce, Total
from isopt._autodiff.rule import Add, Choose, Entrywise, Multiply, Rule, Shape
from isopt._types import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Colouring:
    """The nonzeros of a Jacobian, in the order in which the passes find them."""

    entries: Index  # of the output, in Fortran order
    columns: Index  # of the variables end to end, each in Fortran order
    seeds: list[Array]  # for each pass, ones at its entries of the output
    picks: list[list[tuple[int, Index | slice]]]  # and what it finds: a variable's C-order entries

    @classmethod
    def of(cls, reads: sparse.csr_array, shape: Shape, variables: Sequence[Shape]) -> Colouring:
        """From the variables' entries that each of the output's reads, all in C order."""
        colours, nonzeros = _colours(reads), reads.tocoo()
        order = np.lexsort((nonzeros.col, colours[nonzeros.row]))
        row, column = nonzeros.row[order], nonzeros.col[order]
        starts = np.cumsum([0, *map(math.prod, variables)])
        in_fortran = np.concatenate(
            [np.zeros(0, np.intp), *map(operator.add, starts, map(_fortran_places, variables))]
        )
        seeds, picks = [], []
        for colour in np.unique(colours[row]):
            found = np.split(own := column[colours[row] == colour], own.searchsorted(starts[1:-1]))
            seeds.append((colours == colour).reshape(1, *shape).astype(float))
            picks.append(
                [
                    (k, slice(None) if part.size == starts[k + 1] - starts[k] else part - starts[k])
                    for k, part in enumerate(found)
                    if part.size
                ]
            )
        return cls(_fortran_places(shape)[row], in_fortran[column], seeds, picks)


def reads(
    rule: Rule, k: int, shapes: Sequence[Shape], shape: Shape, nonzeros: Mapping[int, Mask]
) -> sparse.csr_array | None:
    """Which entries of argument k each entry of a rule's result reads; None if it may be any.

    `nonzeros` marks those of the arguments that never change. Entries are counted in C order.
    """
    size, own = math.prod(shape), math.prod(shapes[k])
    numbers: NDArray[Any] = np.arange(own).reshape(1, *shapes[k])
    if isinstance(rule, Multiply) and 1 - k in nonzeros:
        (kept,) = np.broadcast_to(nonzeros[1 - k], shape).ravel().nonzero()
        return _ones(kept, kept, size, own)
    if isinstance(rule, Add | Multiply | Entrywise | Choose):
        return _ones(np.arange(size), np.arange(size), size, own)
    if isinstance(rule, Broadcast | Gather):
        args = [np.zeros((1, *other)) for other in shapes]
        args[k] = numbers + 1.0
        sources = rule.value(args).ravel().astype(np.intp)
        return _ones(np.flatnonzero(sources), sources[sources > 0] - 1, size, own)
    if isinstance(rule, Total | Reduce):
        lines: NDArray[Any] = rule.axes.lines(numbers).ravel()
        return _ones(np.repeat(np.arange(size), own // size), lines, size, own)
    if isinstance(rule, Running):
        lines = numbers[0].swapaxes(rule.axis, -1).reshape(-1, shape[rule.axis])
        later, earlier = (lines[:, places].ravel() for places in np.tril_indices(lines.shape[1]))
        return _ones(later, earlier, size, own)
    if isinstance(rule, Matmul) and len(rule.product) == 2:
        other = nonzeros.get(1 - k, np.ones(shapes[1 - k], bool)).reshape(rule.matrices[1 - k])
        unit = sparse.eye_array(rule.product[k], dtype=bool)
        factors = (other, unit) if k else (unit, other.T)
        return sparse.csr_array(sparse.kron(*map(sparse.coo_array, factors), "csr"), dtype=bool)
    return None


def combined(
    parts: Sequence[tuple[sparse.csr_array | None, sparse.csr_array]], size: int
) -> sparse.csr_array:
    """What a result reads, from what it reads of each argument and what those read in turn."""

    def through(outer: sparse.csr_array | None, inner: sparse.csr_array) -> sparse.csr_array:
        if outer is not None:
            return outer @ inner
        used = np.unique(inner.indices)
        return _ones(
            np.repeat(np.arange(size), used.size), np.tile(used, size), size, inner.shape[1]
        )

    return reduce(operator.add, (through(*part) for part in parts))


def _ones(rows: Index, columns: Index, height: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (height, width))


def _colours(reads: sparse.csr_array) -> Index:
    """For each row, the first colour that no earlier row with one of its columns has."""
    colours = np.zeros(reads.shape[0], np.intp)
    if np.unique(reads.indices).size == reads.nnz:
        return colours
    clashes = sparse.tril(reads @ reads.T, -1, "csr")
    for row, earlier in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        colours[row] = np.argmin(np.bincount(colours[earlier], minlength=row + 1))
    return colours


def _fortran_places(shape: Shape) -> Index:
    """For each entry in C order, its place in Fortran order."""
    return np.arange(math.prod(shape)).reshape(shape, order="F").ravel()
