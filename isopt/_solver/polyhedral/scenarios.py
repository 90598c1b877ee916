"""Weighted scenarios that stand for a stream's law: all of it, or a balanced sample."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from isopt._evaluation.batch import Proposal
from isopt._evaluation.oracle import Key
from isopt._evaluation.program import Program, Stream, Term
from isopt._evaluation.run import Run
from isopt._sampling.blocks import Block, Table, target
from isopt._sampling.noise import Net
from isopt._types import Array, Mask

GLANCE = 256  # draws that show a law's atoms, unless it has thousands


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Draws of one stream. Each entry of each term has its own weights, which sum to one."""

    values: tuple[Array, ...]  # for each block
    weights: tuple[Array, ...]  # for each term: (rows, its `parts`), or one column for them all

    @property
    def rows(self) -> int:
        return len(self.values[0])


def parts(term: Term) -> Term:
    """The term, in as many entries as its form allows."""
    return term.summands or term


def sampled(run: Run, proposal: Proposal, rows: int, key: Key) -> list[Scenarios]:
    """One net for each stream."""
    found = []
    for index, (stream, sampler) in enumerate(
        zip(run.program.streams, proposal.samplers, strict=True)
    ):
        draws = run.evaluator.draw(index, sampler, proposal.mu, Net((*key, index), rows, True))
        weights = _summing_to_one(np.exp(draws.log_ratio) / rows)
        found.append(Scenarios(draws.values, (weights[:, None],) * len(stream.terms)))
    return found


def has_atoms(program: Program) -> bool:
    """Whether some number in a draw takes one value over and over. This calls no oracle."""
    for law in (target(block) for stream in program.streams for block in stream.blocks):
        if isinstance(law, Table):
            return True
        if law is not None:
            scores = np.random.default_rng(0).standard_normal((GLANCE, law.scores))
            values = np.sort(law.from_scores(scores).reshape(GLANCE, -1), axis=0)
            if np.any(np.count_nonzero(values[1:] == values[:-1], axis=0) > GLANCE // 16):
                return True
    return False


def is_stepped(program: Program) -> bool:
    """Whether some probability or quantile reads discrete draws alone."""
    return any(
        term.chance and all(_tables(stream.blocks[block]) for block in term.blocks)
        for stream in program.streams
        for term in stream.terms
    )


def enumerated(program: Program, most: float, most_combined: float) -> list[Scenarios] | None:
    """Each stream's whole law, if no table and no product of several takes too many rows."""
    found = []
    for stream in program.streams:
        if (own := _enumerated(stream, most, most_combined)) is None:
            return None
        found.append(own)
    return found


def _summing_to_one(weights: Array) -> Array:
    """The weights' own error falls on the heaviest, which stand for the bulk of the law.

    This is the regression estimator (Hesterberg, 1995), which leaves a tail's light weights alone.
    """
    squares = (weights / weights.max()) ** 2
    corrected = np.maximum(weights + (1 - weights.sum()) * squares / squares.sum(), 0.0)
    return corrected / corrected.sum()


def _tables(block: Block) -> tuple[Table, ...]:
    """The independent tables that a block is made of; none, unless it is discrete."""
    law = target(block)
    return (law,) if isinstance(law, Table) else law and law.atoms() or ()


def _enumerated(stream: Stream, most: float, most_combined: float) -> Scenarios | None:
    """Tables that no entry reads together share the rows, so separable losses need few."""
    if not all(factors := [_tables(block) for block in stream.blocks]):
        return None
    tables = [table for own in factors for table in own]
    reads = [_tables_read(term, factors) for term in stream.terms]
    links = sparse.csr_array(np.vstack(reads))
    count, labels = csgraph.connected_components(links.T @ links, directed=False)
    members = [np.flatnonzero(labels == label) for label in range(count)]
    shapes = [[len(tables[k].data) for k in own] for own in members]
    rows, longest = max(map(math.prod, shapes)), max(map(max, shapes))
    if rows > min(most, max(most_combined, longest)):
        return None

    picks, masses = np.zeros((len(tables), rows), np.intp), np.zeros((rows, count + 1))
    masses[0, count] = 1.0  # for the entries that read no draw
    for label, (own, shape) in enumerate(zip(members, shapes, strict=True)):
        mass, size = np.ones(math.prod(shape)), math.prod(shape)
        for k, length in zip(own, shape, strict=True):
            size //= length
            picks[k] = np.arange(rows) // size % length
            mass *= tables[k].probabilities[picks[k, : mass.size]]
        masses[: mass.size, label] = mass
    columns = (table.data[own].reshape(rows, -1) for table, own in zip(tables, picks, strict=True))
    values = tuple(
        np.hstack([next(columns) for _ in own]).reshape(rows, *block.shape)
        for block, own in zip(stream.blocks, factors, strict=True)
    )
    homes = (np.where(own.any(axis=1), labels[own.argmax(axis=1)], count) for own in reads)
    return Scenarios(values, tuple(masses[:, own] for own in homes))


def _tables_read(term: Term, factors: list[tuple[Table, ...]]) -> Mask:
    """(entries, tables), or one row for all the entries."""
    starts = np.cumsum([0, *map(len, factors)])
    owners = np.concatenate(  # of each number in the term's draw
        [
            np.full(math.prod(table.shape), starts[block] + place)
            for block in term.blocks
            for place, table in enumerate(factors[block])
        ]
    )
    own = parts(term)
    if (reads := own.reads and own.reads()) is None:
        return np.isin(np.arange(starts[-1]), owners)[None] & (term.mean is None)
    found, (entries, numbers) = np.zeros((reads.shape[0], starts[-1]), bool), reads.nonzero()
    found[entries, owners[numbers]] = term.mean is None
    return found
