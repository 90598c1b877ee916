"""The exact answer, where every law is a table that the budget can run through."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.program import Stream
from isopt._evaluation.threads import is_native
from isopt._sampling.blocks import Law, Table, target
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.nets import Replicate, figure
from isopt._solver.estimation.quantities import Oracles, Quantity, quantities
from isopt._types import Array

COMPLETE = 1e-20  # a law's list of atoms may leave out a far end, which a rarer tail would miss
CUT = 1e-6  # and so would a mean that owes this share to such atoms


def outcomes(stream: Stream) -> float:
    """How many rows it takes to enumerate a stream; infinite if none would do."""
    if _is_known(stream):
        return 1
    if (tables := _tables(stream)) is None or any(term.noisy for term in stream.terms):
        return math.inf
    return math.prod(len(table.data) for own in tables for table in own)


def affordable(oracles: Oracles) -> bool:
    """It cannot stop halfway, so a deadline rules out all but a few calls of a user's function."""
    run, streams = oracles.run, oracles.run.program.streams
    held = sum(outcomes(stream) * stream.entries[-1].stop for stream in streams)
    rows = budget.allowed(run) if all(map(is_native, streams)) else budget.left(run)
    return held <= budget.KEPT_ENTRIES and max(map(outcomes, streams)) <= rows


def enumerated(oracles: Oracles) -> tuple[Replicate, tuple[Target, ...]] | None:
    """The exact figures, with the sides that they count; None if a tail is too rare for that."""
    program, evaluator = oracles.run.program, oracles.run.evaluator
    rows, laws = int(max(map(outcomes, program.streams))), []
    evaluator.spend(rows)
    for index, stream in enumerate(program.streams):
        chunks = [
            (oracles.losses(index, draws, ()), weights)
            for draws, weights in _chunks(stream, evaluator.chunk)
        ]
        laws.append([np.hstack(parts) for parts in zip(*chunks, strict=True)])
    figures, targets = [], []
    for quantity in quantities(program):
        losses, weights = laws[quantity.stream][0][quantity.place], laws[quantity.stream][1]
        likely = quantity.kind == "probability" and weights @ quantity.holds(losses) > 0.5
        targets.append(Target(side=-1 if likely else 1, arrived=True))
        figures.append(figure(quantity, targets[-1], losses, weights, exact=True))
        cut = any(isinstance(target(block), Law) for block in program.blocks[quantity.stream])
        if cut and _is_rare(quantity, losses, weights, figures[-1][1]):
            return None
    return Replicate.of(rows, figures), tuple(targets)


def _is_known(stream: Stream) -> bool:
    return all(term.mean is not None for term in stream.terms)


def _is_rare(quantity: Quantity, losses: Array, weights: Array, value: float) -> bool:
    if quantity.known or weights.min() > COMPLETE:
        return False
    if quantity.kind == "probability":
        return value < COMPLETE
    sizes = weights * np.abs(losses)
    return quantity.probability < COMPLETE or sizes[weights < COMPLETE].sum() >= CUT * sizes.sum()


def _tables(stream: Stream) -> list[Sequence[Table]] | None:
    """For each block, independent tables whose rows stand side by side in its draw."""
    laws = map(target, stream.blocks)
    tables = [law.atoms() if isinstance(law, Law) else law and (law,) for law in laws]
    return None if None in tables else [own for own in tables if own]


def _chunks(stream: Stream, size: int) -> Iterator[tuple[tuple[Array, ...], Array]]:
    """Every outcome of the stream, with its probability."""
    if _is_known(stream) or (tables := _tables(stream)) is None:  # any one draw will do
        yield tuple(np.zeros((1, *block.shape)) for block in stream.blocks), np.ones(1)
        return
    count = int(outcomes(stream))
    for start in range(0, count, size):
        rest = np.arange(start, min(start + size, count))
        draws, weights = [], np.ones(len(rest))
        for block, own in zip(stream.blocks, tables, strict=True):
            columns = []
            for table in own:
                rest, picks = np.divmod(rest, len(table.data))
                columns.append(table.data[picks].reshape(len(picks), -1))
                weights *= table.probabilities[picks]
            draws.append(np.hstack(columns).reshape(len(weights), *block.shape))
        yield tuple(draws), weights
