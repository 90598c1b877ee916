"""Rules that move, repeat and multiply entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from isopt._autodiff.rule import Factors, Multilinear, Rule, Shape, Values, collapse
from isopt._types import Array, Index


def _padded(shape: Shape, ndim: int) -> Shape:
    return (1,) * (ndim - len(shape)) + shape


def _summed_to(array: Array, shape: Shape) -> Array:
    """Undo a broadcast from `shape`, by adding up the copies."""
    padded = _padded(shape, array.ndim - 1)
    axes = tuple(i for i, length in enumerate(padded, 1) if length != array.shape[i])
    return (array.sum(axes) if axes else array).reshape(len(array), *shape)


@dataclass
class Broadcast(Multilinear):
    """NumPy's broadcasting, as a view."""

    source: Shape
    target: Shape

    def value(self, args: Values) -> Array:
        rows = len(args[0])
        aligned = args[0].reshape(rows, *_padded(self.source, len(self.target)))
        return np.broadcast_to(aligned, (rows, *self.target))

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return (_summed_to(collapse(factors, self.target), self.source),)


class Gather(Rule):
    """Any rearrangement: indexing, reshaping, transposing, stacking.

    `picks` has the result's shape. It counts the arguments' entries end to end in C order, and
    holds -1 where the result is zero.
    """

    def __init__(self, picks: Index, shapes: Sequence[Shape]) -> None:
        self.shape, self.shapes = picks.shape, shapes
        self.multilinear = len(shapes) == 1
        flat, start = picks.ravel(), 0
        self.moves = []  # for each argument: places in the result, and the entries that go there
        self.repeats = []  # where an entry goes to several places, the matrix that adds them up
        for size in map(math.prod, shapes):
            places = np.flatnonzero((start <= flat) & (flat < start + size))
            entries = flat[places] - start
            self.moves.append((_sliced(places), _sliced(entries)))
            ones = sparse.csr_array((np.ones(places.size), (places, entries)), (flat.size, size))
            self.repeats.append(ones if np.unique(entries).size < entries.size else None)
            start += size
        self.whole = self.multilinear and bool((flat >= 0).all())

    def value(self, args: Values) -> Array:
        rows = max(map(len, args))
        if self.whole:
            return _flat(args[0])[:, self.moves[0][1]].reshape(rows, *self.shape)
        result = np.zeros((rows, math.prod(self.shape)))
        for arg, (places, entries) in zip(args, self.moves, strict=True):
            result[:, places] = _flat(arg)[:, entries]
        return result.reshape(rows, *self.shape)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        outer, shape = _flat(collapse(factors, self.shape)), self.shapes[k]
        if (repeats := self.repeats[k]) is not None:
            inner = outer @ repeats
        else:
            places, entries = self.moves[k]
            inner = np.zeros((len(outer), math.prod(shape)))
            inner[:, entries] = outer[:, places]
        return (inner.reshape(len(outer), *shape),)

    def reads(self, k: int, count: int) -> Sequence[int]:
        return ()


def _flat(array: Array) -> Array:
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _sliced(index: Index) -> Index | slice:
    """The same index as a slice where it is one, since a slice copies nothing."""
    if index.size and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


class Matmul(Multilinear):
    """The product of vectors, matrices or stacks of matrices."""

    def __init__(self, left: Shape, right: Shape, shape: Shape) -> None:
        self.shapes, self.shape = (left, right), shape
        ndim = max(len(left), len(right), 2)
        left, right = _padded(left, ndim), _padded(right if right[1:] else (*right, 1), ndim)
        self.matrices = left, right
        self.product = (*np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1])

    def value(self, args: Values) -> Array:
        product = _times(self._matrix(0, args), self._matrix(1, args))
        return product.reshape(len(product), *self.shape)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        outer = collapse(factors, self.shape)
        outer = outer.reshape(len(outer), *self.product)
        other = _transposed(self._matrix(1 - k, args))
        inner = _times(other, outer) if k else _times(outer, other)
        return (_summed_to(inner, self.matrices[k]).reshape(len(inner), *self.shapes[k]),)

    def _matrix(self, k: int, args: Values) -> Any:
        arg = args[k]
        return arg.reshape(len(arg), *self.matrices[k]) if isinstance(arg, np.ndarray) else arg


def _transposed(matrices: Any) -> Any:
    return matrices.mT if isinstance(matrices, np.ndarray) else matrices.T


def _times(left: Any, right: Any) -> Array:
    """left @ right for each draw, as one large product where a side is the same for all."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray) and left.shape[-1] == 1:
        return left * right
    if isinstance(left, np.ndarray) and _is_single(right):
        single = right.reshape(right.shape[-2:])
        product = left.reshape(-1, left.shape[-1]) @ single
        return product.reshape(*left.shape[:-1], single.shape[1])
    if _is_single(left):
        return _times(_transposed(right), _transposed(left)).mT
    return left @ right


def _is_single(matrices: Any) -> bool:
    return math.prod(matrices.shape[:-2]) == 1
