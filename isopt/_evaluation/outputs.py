"""What the oracles return for each draw, and the sums and combinations of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from isopt._evaluation.program import Stream, Term
from isopt._types import Array


class Output(NamedTuple):
    """One term on some draws. What was not asked for, or has no oracle, may be missing."""

    values: Array | None  # (rows, entries)
    gradients: list[Array]  # (rows, size) for each argument, or one array for a `Pattern`

    def scaled(self, term: Term, values: Array, slopes: Array) -> Output:
        """A function of each entry, given its values and its slopes."""
        slopes = slopes if term.pattern is None else slopes[:, term.pattern.entries]
        return Output(values, [slopes * part for part in self.gradients])


def joined(pieces: Sequence[Output]) -> Output:
    """One term's outputs on consecutive rows."""
    values = [piece.values for piece in pieces if piece.values is not None]
    parts = zip(*(piece.gradients for piece in pieces), strict=True)
    return Output(np.concatenate(values) if values else None, list(map(np.concatenate, parts)))


def combined_values(stream: Stream, outputs: Sequence[Output], weights: Array, rows: int) -> Array:
    """Each draw's `weights @ entries`, as a column. A term with no value oracle counts as zero."""
    total = np.zeros((rows, 1))
    for entries, output in zip(stream.entries, outputs, strict=True):
        if output.values is not None:
            total += np.dot(output.values, weights[entries, None])
    return total


def combined_gradients(
    stream: Stream, outputs: Sequence[Output], weights: Array, rows: int, columns: int
) -> Array:
    """The gradient of that, with one row for each draw."""
    total = np.zeros((rows, columns))
    for term, entries, output in zip(stream.terms, stream.entries, outputs, strict=True):
        own = weights[entries]
        if term.pattern is not None:
            total += output.gradients[0] @ _scatter(term, own, columns)
        elif own[0]:
            for argument, part in zip(term.arguments, output.gradients, strict=True):
                total[:, argument.columns] += part if own[0] == 1 else own[0] * part
    return total


def projected_gradients(
    stream: Stream, outputs: Sequence[Output], weights: Array, rows: int, onto: Array
) -> Array:
    """`combined_gradients` times a matrix, with no array of the whole gradients."""
    total = None
    for term, entries, output in zip(stream.terms, stream.entries, outputs, strict=True):
        own = weights[entries]
        if term.pattern is not None:
            blocks = [own[term.pattern.entries, None] * onto[term.pattern.columns]]
        else:
            blocks = [own[0] * onto[argument.columns] for argument in term.arguments]
        for block, part in zip(blocks, output.gradients, strict=True) if own.any() else ():
            product = block.T * part.T if len(block) == 1 else block.T @ part.T
            total = product if total is None else np.add(total, product, out=total)
    return np.zeros((rows, onto.shape[1])) if total is None else total.T


def entry_gradients(term: Term, parts: Sequence[Array], entry: int, columns: int) -> Array:
    """One entry's gradient, with a row for each draw."""
    rows = np.zeros((len(parts[0]), columns))
    if term.pattern is not None:
        own = term.pattern.entries == entry
        rows[:, term.pattern.columns[own]] = parts[0][:, own]
    else:
        for argument, part in zip(term.arguments, parts, strict=True):
            rows[:, argument.columns] = part
    return rows


def jacobian(term: Term, parts: Sequence[Array], columns: int) -> Array:
    """(entries, columns), from one row or a sum of the rows of each of a term's gradients."""
    matrix = np.zeros((term.size, columns))
    if term.pattern is not None:
        matrix[term.pattern.entries, term.pattern.columns] = parts[0]
    else:
        for argument, part in zip(term.arguments, parts, strict=True):
            matrix[0, argument.columns] = part
    return matrix


def _scatter(term: Term, weights: Array, columns: int) -> sparse.csr_array:
    assert term.pattern is not None
    count = term.pattern.entries.size
    data = weights[term.pattern.entries], term.pattern.columns, np.arange(count + 1)
    return sparse.csr_array(data, (count, columns))
