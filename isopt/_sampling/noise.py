"""Balanced base noise: randomised Sobol nets, served in chunks as uniforms or normals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.stats import qmc

from isopt._sampling.laws.scipy_internals import sobol_generators
from isopt._types import Array, Index

Digits = NDArray[np.uint32]

BITS = 32
TINY = 2.0**-53  # keeps a uniform off 0 and 1
ROWS_PER_COLUMN = 16  # with fewer, a net's columns are so alike that independent draws do better
CACHED_ROWS = 512  # the head of the net that is kept; longer chunks grow from it by doubling
LONG_NET, FEW_COLUMNS = 1024, 24  # beyond which a net's columns are sifted; the first pair well
DEFECT = 3  # digits of balance with the first column, whose loss rules a column out: one in five
BLOCK = 2**15  # normals made at once, so that their work stays in the cache
CELL_BITS = 14
CELLS = 2**CELL_BITS  # the normal quantile's table fits in the cache...
EXACT_CELLS = 48  # ...and without this many cells at each end, it is within 3e-5


@dataclass(frozen=True)
class Net:
    """One randomised Sobol net. Each row is uniform, and different keys are independent."""

    key: tuple[int, ...]
    rows: int  # a power of two
    latin: bool = False  # columns too many for the net form a Latin hypercube, in each chunk

    def seed(self, *purpose: int) -> np.random.SeedSequence:
        """The seed of a stream that belongs to this net alone."""
        return np.random.SeedSequence(len(self.key), spawn_key=(*self.key, *purpose))


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows of a net, stored one column to a line."""

    digits: Digits  # (columns, rows): the leading binary digits of each coordinate
    remainder: float  # in (0, 1): all the later digits
    offset: int  # uniform over the digits of one stratum of the net

    def uniforms(self, columns: int | slice) -> Array:
        uniforms = np.add(self.digits[columns], self.remainder, dtype=float)
        uniforms *= 2.0**-BITS
        return uniforms

    def normals(self, columns: slice = slice(None)) -> Array:
        """A new array of shape (columns, rows)."""
        normals = np.empty(self.digits[columns].shape)
        digits, flat = self.digits[columns].reshape(-1), normals.reshape(-1)
        for start in range(0, flat.size, BLOCK):
            own = digits[start : start + BLOCK]
            cells = (own >> (BITS - CELL_BITS)).astype(np.intp)
            _interpolate(np.add(own, self.remainder), cells, BITS, flat[start : start + BLOCK])
        return normals

    def slide(self, column: int) -> None:
        """Move one column round the unit interval, by a random part of a stratum.

        An edge that cuts a stratum at the same place in every net leaves an error with two values,
        and a few replicates can all show the same one. Sliding makes that error triangular.
        """
        self.digits[column] += np.uint32(self.offset)


def quantile(uniforms: Array) -> Array:
    """The standard normal quantile on [0, 1], several times faster than SciPy's."""
    return _interpolate(uniforms, (uniforms * CELLS).astype(np.intp), 0, np.empty(uniforms.shape))


def _interpolate(places: Array, cells: Index, bits: int, z: Array) -> Array:
    """Into `z`, the quantiles at places / 2**bits, which lie in these cells of the table."""
    intercepts, slopes = _quantile_table(bits)
    np.multiply(slopes.take(cells, mode="wrap"), places, out=z)
    z += intercepts.take(cells, mode="wrap")
    outer = np.flatnonzero(np.isnan(z))
    z.put(outer, special.ndtri((places.take(outer) * 2.0**-bits).clip(TINY, 1 - TINY)))
    return z


def chunk(net: Net, start: int, stop: int, columns: int) -> Chunk:
    """Rows start:stop of a net, where stop - start is a power of two that divides start."""
    rows = stop - start
    if rows < 1 or rows & (rows - 1) or start % rows or stop > net.rows:
        raise ValueError(f"Rows {start}:{stop} are not an aligned chunk of {net}.")
    balanced = min(columns, max(net.rows // ROWS_PER_COLUMN, 1), qmc.Sobol.MAXDIM)
    words = _words(net, balanced + 2)
    remainder, offset = (int(word) >> BITS for word in words[:2])
    digits = np.empty((columns, rows), np.uint32)
    if balanced:
        _fill(digits[:balanced], start, net.rows, words[2:].astype(np.uint32))
    if free := columns - balanced:
        per_row = (free + 1) // 2
        stream = np.random.PCG64(net.seed()).advance(len(words) + int(start) * per_row)
        digits[balanced:] = stream.random_raw((rows, per_row)).view(np.uint32)[:, :free].T
        if net.latin:
            strata = digits[balanced:].argsort(axis=1).astype(np.uint64)
            within = digits[balanced:] * np.uint32(rows)  # the digits that the order hardly reads
            digits[balanced:] = (strata << BITS | within) // rows
    return Chunk(digits, (remainder + 0.5) * 2.0**-BITS, offset // int(net.rows))


@lru_cache(maxsize=4)
def _words(net: Net, count: int) -> NDArray[np.uint64]:
    """The random words that all of a net's chunks share."""
    return np.random.PCG64(net.seed()).random_raw(count)


def _fill(digits: Digits, start: int, net: int, shift: Digits) -> None:
    """Point i of a digital net is its shift, XOR one generator for each binary digit set in i."""
    columns, rows = digits.shape
    generators, head = _sobol(columns, int(net).bit_length() - 1 if net >= LONG_NET else 0)
    for bit in range(int(start).bit_length()):
        if start >> bit & 1:
            shift = shift ^ generators[:, bit]
    done = min(rows, CACHED_ROWS)
    np.bitwise_xor(head[:, :done], shift[:, None], out=digits[:, :done])
    _double(digits, done, generators)


def _double(digits: Digits, done: int, generators: Digits) -> None:
    while done < digits.shape[1]:
        generator = generators[:, done.bit_length() - 1, None]
        np.bitwise_xor(digits[:, :done], generator, out=digits[:, done : 2 * done])
        done *= 2


@lru_cache(maxsize=32)
def _sobol(columns: int, bits: int) -> tuple[Digits, Digits]:
    """The generators of a scrambled Sobol sequence, and its first points.

    All nets share the scramble: errors have light tails over shifts, but heavy ones over scrambles.
    With `bits`, it skips the columns that pair badly with the first in a net of 2**bits rows. The
    first lies across a tail's edge, and one such pair would hold nearly all of the error.
    """
    sifted = bits and columns > FEW_COLUMNS
    generators = _generators(min(2 * columns, qmc.Sobol.MAXDIM) if sifted else columns)
    if sifted:
        # A leading digit that the last generators leave alone follows a coarse digit of the first.
        poor = np.zeros(len(generators), bool)
        for digit in range(1, DEFECT + 1):
            last = generators[:, bits + 1 - DEFECT - digit : bits]
            poor |= ~np.any(last >> (BITS - digit) & 1, axis=1)
        poor[:FEW_COLUMNS] = False
        generators = generators[np.argsort(poor, kind="stable")[:columns]]
    head = np.zeros((columns, CACHED_ROWS), np.uint32)
    _double(head, 1, generators)
    return generators, head


@lru_cache(maxsize=16)
def _generators(columns: int) -> Digits:
    return sobol_generators(columns, BITS)


@cache
def _quantile_table(bits: int) -> tuple[Array, Array]:
    """The normal quantile as a line on each cell; NaN where it bends too much."""
    edges = np.linspace(0, 1, CELLS + 1)
    z = special.ndtri(edges)
    z[:EXACT_CELLS] = z[-EXACT_CELLS:] = np.nan
    slopes = np.diff(z) * CELLS
    return z[:-1] - slopes * edges[:-1], slopes * 2.0**-bits
