"""Passes over every row of the tables, each of which gives a tangent to each row's loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Key
from isopt._evaluation.oracle import Kind
from isopt._evaluation.program import Stream
from isopt._sampling.blocks import Chosen, Table
from isopt._solver.method import Run
from isopt._types import Array, Index, Mask

SAME = 1e-11  # relative difference, within which two slopes belong to one linear piece
PLACED = 1e-11  # of a step: how closely a kink is placed on it
ROUND_OFF = 1e-14  # of the terms of a sum
SPOTS = (0.3819, 0.382, 0.3821)  # along a step: only a smooth loss turns evenly over so little
SPOT_ROWS = 16  # on which that is tried


class Inexact(Exception):
    """The problem cannot be finished exactly, or not within the effort allowed."""


@dataclass(frozen=True, eq=False)
class Pass:
    """One point. The tables' rows stand end to end, then the exact part's smooth rest."""

    point: Array
    slopes: Array  # (rows, leading columns), times each row's probability
    heights: Array  # likewise; up to a constant for each row, where a term has no value oracle
    terms: Array
    term_slopes: Array


def table_of(stream: Stream) -> Table | None:
    block = stream.blocks[0]
    law = block.samplers.law if isinstance(block, Chosen) else block
    return law if len(stream.blocks) == 1 and isinstance(law, Table) else None


def differ(one: Array, other: Array) -> Mask:
    """The rows in which two arrays of slopes are not the same."""
    return np.asarray((np.abs(one - other) > SAME * (np.abs(one) + np.abs(other))).any(axis=1))


class Tables:
    """Reads the streams' tables, and spends at most `effort` rows on it."""

    def __init__(self, run: Run, effort: float, key: Key) -> None:
        self.run, self.key, self.limit = run, key, run.evaluator.rows + effort
        program = run.program
        self.tables = [_merged(table) for table in map(table_of, program.streams) if table]
        self.starts = np.cumsum([0, *(len(table.data) for table in self.tables)])
        self.width = program.declared if program.exact.smooth_gradient else program.sampled

    def read(self, point: Array, known: Pass | None = None) -> Pass:
        """A pass whose heights are comparable with those of a `known` one."""
        program, exact, count = self.run.program, self.run.program.exact, self.starts[-1] + 1
        self._spend(max(len(table.data) for table in self.tables))
        slopes, heights = np.zeros((count, self.width)), np.zeros(count)
        terms, term_slopes = (
            np.zeros(len(program.terms)),
            np.zeros((len(program.terms), point.size)),
        )
        first = 0
        for index, stream in enumerate(program.streams):
            own = slice(*self.starts[index : index + 2])
            rows = np.arange(own.stop - own.start)
            gradients, values = (self._ask(index, kind, point, rows) for kind in ("grad", "value"))
            for place, term in enumerate(stream.terms):
                slopes[own] += term.weight * gradients[place]
                heights[own] += term.weight * values[place][:, 0]
                terms[first + place] = values[place].sum() if term.value else np.nan
                term_slopes[first + place, : self.width] = gradients[place].sum(axis=0)
            first += len(stream.terms)
            if known is None:
                continue
            before, step = known.slopes[own], point - known.point
            changed = np.flatnonzero(differ(before, slopes[own]))
            self._require_kinks(index, known.point, step, changed)
            if not all(term.value for term in stream.terms):
                heights[own] = known.heights[own] + before @ step[: self.width]
                ends = before[changed], slopes[own][changed]
                heights[own][changed] += self._bends(index, known.point, step, changed, *ends)
        if exact.smooth_value is not None and exact.smooth_gradient is not None:
            heights[-1] = exact.smooth_value(point)
            slopes[-1] = exact.smooth_gradient(point)[: self.width]
        if not np.isfinite(heights[-1] + slopes[-1].sum()):
            raise Inexact
        return Pass(point, slopes, heights, terms, term_slopes)

    def _require_kinks(self, index: int, start: Array, step: Array, changed: Index) -> None:
        rows = changed[:: changed.size // SPOT_ROWS + 1]
        if rows.size:
            a, b, c = (self._slopes(index, start + spot * step, rows) for spot in SPOTS)
            between = np.abs(a + c - 2 * b).sum(axis=1) < np.abs(a - c).sum(axis=1) / 2
            if np.any(differ(a, c) & between):
                raise Inexact

    def _bends(
        self, index: int, start: Array, step: Array, rows: Index, first: Array, last: Array
    ) -> Array:
        """How far each row's loss ends above its first tangent, from where its kinks lie."""
        bends, move = np.zeros(rows.size), step[: self.width]
        blur = (PLACED * np.abs(step) + ROUND_OFF * np.abs(start))[: self.width]
        spans = [(0.0, 1.0, np.arange(rows.size), first, last)]
        while spans:
            low, high, some, left, right = spans.pop()
            middle, turns = (low + high) / 2, (right - left) @ move
            unsure = (high - low) * np.abs(turns) > np.abs(right - left) @ blur
            unsure &= differ(left, right)
            bends[some[~unsure]] += (1 - middle) * turns[~unsure]
            if unsure.any():
                some, left, right = some[unsure], left[unsure], right[unsure]
                found = self._slopes(index, start + middle * step, rows[some])
                spans += [(low, middle, some, left, found), (middle, high, some, found, right)]
        return bends

    def _slopes(self, index: int, point: Array, rows: Index) -> Array:
        self._spend(rows.size)
        program = self.run.program
        found = self._ask(index, "grad", program.theta.clip(point), rows)
        terms = program.streams[index].terms
        return np.asarray(sum(t.weight * slopes for t, slopes in zip(terms, found, strict=True)))

    def _ask(self, index: int, kind: Kind, point: Array, rows: Index) -> Array:
        """(terms, rows, columns): each term's output on some rows, times their probabilities."""
        evaluator, table = self.run.evaluator, self.tables[index]
        terms = self.run.program.streams[index].terms
        found = np.zeros((len(terms), rows.size, self.width if kind == "grad" else 1))
        for start in range(0, rows.size, evaluator.chunk):
            chunk = slice(start, start + evaluator.chunk)
            outputs = evaluator.outputs(index, kind, point, (table.data[rows[chunk]],), self.key)
            for term, parts, into in zip(terms, outputs, found, strict=True):
                places = [a.columns for a in term.arguments] if kind == "grad" else [slice(1)]
                for place, part in zip(places, parts, strict=False):
                    into[chunk, place] += part
        return found * table.probabilities[rows, None]

    def _spend(self, rows: int) -> None:
        if self.run.evaluator.rows + rows > self.limit or not budget.affords(self.run, rows):
            raise Inexact
        self.run.evaluator.spend(rows)


def _merged(table: Table) -> Table:
    """The same law with no row repeated."""
    data, places = np.unique(table.data, axis=0, return_inverse=True)
    return Table(data, np.bincount(places.ravel(), table.probabilities).astype(float))
