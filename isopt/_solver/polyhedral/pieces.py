"""A problem on fixed scenarios, as a weighted sum of convex pieces that one pass reads.

A piece is one entry of one term on one scenario. Those of an entry make up a unit, and the
objective and each limit are combinations of the units' sums, plus an exact part.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.outputs import Output
from isopt._evaluation.program import Term, Window
from isopt._evaluation.run import Run
from isopt._solver.limits.subproblem import limits_of
from isopt._solver.polyhedral.curves import Curves
from isopt._solver.polyhedral.scenarios import Scenarios, parts
from isopt._types import Array, Index

ROUND_OFF = 1e-13  # of a sum's terms
BISECTIONS = 44  # of a step, which place a kink to round-off
BISECTED_ROWS = 2048  # that placing the kinks may take, beyond those of a pass


@dataclass(frozen=True, eq=False)
class Reading:
    """Each piece's value at a point, and a cut there.

    With no value oracle, values count from the point that the step left, and are upper bounds.
    """

    point: Array
    values: Array
    heights: Array  # of the cuts; a tail's cut is that of its excess, and so may be negative
    slopes: sparse.csr_array


@dataclass(frozen=True, eq=False)
class _Span:
    """The pieces of one term."""

    term: Term
    stream: int
    place: int  # in the stream
    pieces: slice
    live: Index | slice  # those of its (rows, entries) that have any weight
    sign: float  # that makes them convex


class Pieces:
    """The scenarios' pieces, and the sums that the program makes of them."""

    def __init__(
        self,
        run: Run,
        scenarios: Sequence[Scenarios],
        key: Key,
        windows: tuple[Window | None, ...] = (),
    ) -> None:
        self.run, self.scenarios, self.key = run, scenarios, key
        self._view = replace(run.program, windows=windows).view
        program, limits = run.program, limits_of(run.program)
        self.rows, self.spans = max(own.rows for own in scenarios), []
        places = [(s, k) for s, own in enumerate(program.streams) for k in range(len(own.terms))]
        entries: list[int] = []
        units, weights, tails, signs, start = [], [], [], [], 0
        for term, own, (s, k) in zip(program.terms, program.term_entries, places, strict=True):
            size, sign = parts(term).size, term.sign or 1.0
            mass = np.broadcast_to(scenarios[s].weights[k], (scenarios[s].rows, size)).ravel()
            live = slice(None) if mass.all() else np.flatnonzero(mass)
            count = mass[live].size
            tail = 0.0 if term.tail is None else 1.0 if term.chance else term.tail.probability
            self.spans.append(_Span(term, s, k, slice(start, start := start + count), live, sign))
            units.append((len(entries) + np.arange(mass.size) % size)[live])
            weights.append(mass[live] / (tail or 1.0))
            tails.append(np.full(count, tail))
            entries += np.resize(np.r_[own], size).tolist()
            signs += [sign] * size
        self.units: Index = np.concatenate(units)
        self.weights: Array = np.concatenate(weights)
        self.tails: Array = np.concatenate(tails)  # a hinge's probability, or zero
        self.hinged = self.tails > 0
        shape = program.weights.size, len(entries)
        self.to_terms = sparse.csr_array((signs, (entries, np.arange(len(entries)))), shape)
        combinations = sparse.vstack([sparse.csr_array(program.weights[None]), limits.weights])
        self.mix = sparse.csc_array(combinations @ self.to_terms)  # (1 + limits, units)
        self.curves = Curves(program)
        self.constants = np.append(program.exact.constant, limits.constant)
        self.linear = np.vstack([program.exact.linear, limits.linear.toarray()])

    def read(self, point: Array, last: Reading | None = None) -> Reading:
        """One pass. Values that no oracle gives are found along the step from the last point."""
        self.run.evaluator.spend(self.rows)
        outputs = [self._ask(s, point, own.values) for s, own in enumerate(self.scenarios)]
        values, heights, slopes = np.zeros(self.units.size), np.zeros(self.units.size), []
        for span in self.spans:
            output, own = outputs[span.stream][span.place], span.pieces
            slopes.append(_slopes(span, output, self.scenarios[span.stream].rows, point.size))
            if output.values is not None:
                values[own] = heights[own] = span.sign * output.values.ravel()[span.live]
            elif last is not None:
                low, high = self._rises(span, last, point, slopes[-1])
                heights[own], values[own] = last.values[own] + low, last.values[own] + high
        values[self.hinged] = np.maximum(values[self.hinged], 0.0)
        stacked = slopes[0] if len(slopes) == 1 else sparse.vstack(slopes, format="csr")
        return Reading(point, values, heights, stacked)

    def sums(self, values: Array) -> Array:
        """For each unit."""
        return np.bincount(self.units, self.weights * values, self.mix.shape[1]).astype(float)

    def totals(self, point: Array, values: Array) -> Array:
        """The objective, then each limit's excess."""
        exact = self.constants + self.linear @ point + self.curves.totals(point)
        return self.mix @ self.sums(values) + exact

    def terms(self, values: Array) -> Array:
        """The program's vector of expectations."""
        known = [np.full(span.term.size, span.term.value is not None) for span in self.spans]
        return np.where(np.concatenate(known), self.to_terms @ self.sums(values), np.nan)

    def summed(self, slopes: sparse.csr_array, shares: Array) -> sparse.csr_array:
        """(units, columns): the weighted sums of these shares of each piece's slopes."""
        where = self.units, np.arange(self.units.size)
        shape = self.mix.shape[1], self.units.size
        return sparse.csr_array((self.weights * shares, where), shape) @ slopes

    def sloping(self, reading: Reading) -> Array:
        """One where a piece has its cut's slope, and zero where a hinge is flat."""
        return np.where(self.hinged & (reading.heights <= 0), 0.0, 1.0)

    def steepness(self, reading: Reading) -> Array:
        """(1 + limits, columns): the size of the slopes that make up each total's gradient."""
        shares = np.maximum(self.sloping(reading), self.tails)
        sampled = abs(self.mix) @ self.summed(abs(reading.slopes), shares)
        curved = self.curves.mix @ np.abs(self.curves.slopes(reading.point))
        return sampled.toarray() + np.abs(self.linear) + curved

    def _ask(self, stream: int, point: Array, values: tuple[Array, ...]) -> list[Output]:
        key, windows = (*self.key, stream), self._view(stream).windows
        return self.run.evaluator.raw(stream, "summands", point, values, key, windows)

    def _rises(
        self, span: _Span, last: Reading, point: Array, slopes: sparse.csr_array
    ) -> tuple[Array, Array]:
        """Bounds on each piece's change over a step, which bisection draws in about the kinks."""
        step, draws = point - last.point, self.scenarios[span.stream]
        first, final = last.slopes[span.pieces] @ step, slopes @ step
        noise = ROUND_OFF * (abs(slopes) @ np.abs(step) + np.abs(first))
        low, high, rows = first.copy(), final.copy(), np.arange(draws.rows)[span.live]
        bent = np.flatnonzero(final - first > noise)
        stretches, left = deque([(0.0, 1.0, bent, first[bent], final[bent])]), self.rows
        left += BISECTED_ROWS
        while stretches:
            begin, end, own, before, after = stretches.popleft()
            half, left = (end - begin) / 2, left - own.size
            if not own.size or half < 2.0**-BISECTIONS:
                continue
            if left < 0 or not budget.affords(self.run, own.size):
                break
            self.run.evaluator.spend(own.size)
            middle = self.run.program.theta.clip(last.point + (begin + half) * step)
            values = tuple(block[rows[own]] for block in draws.values)
            gradients = self._ask(span.stream, middle, values)[span.place].gradients
            pairs = zip(gradients, span.term.arguments, strict=True)
            slope = span.sign * np.sum(
                [g @ step[argument.columns] for g, argument in pairs], axis=0
            )
            low[own] += half * (slope - before)
            high[own] -= half * (after - slope)
            for start, a, b in (begin, before, slope), (begin + half, slope, after):
                bends = b - a > noise[own]
                stretches.append((start, start + half, own[bends], a[bends], b[bends]))
        return low, high


def _slopes(span: _Span, output: Output, rows: int, width: int) -> sparse.csr_array:
    """One row for each of a term's pieces."""
    term = parts(span.term)
    data = np.hstack([np.zeros((rows, 0)), *output.gradients])
    if term.pattern is None:
        columns = np.r_[(slice(0), *(argument.columns for argument in term.arguments))]
        counts = np.array([columns.size])
    else:
        order = np.argsort(term.pattern.entries, kind="stable")
        data, columns = data[:, order], term.pattern.columns[order]
        counts = np.bincount(term.pattern.entries, minlength=term.size)
    data *= span.sign
    ends = np.append(0, np.tile(counts, rows).cumsum()).astype(np.int32)
    arrays = data.ravel(), np.tile(columns.astype(np.int32), rows), ends
    slopes = sparse.csr_array(arrays, (ends.size - 1, width))
    return slopes if isinstance(span.live, slice) else slopes[span.live]
