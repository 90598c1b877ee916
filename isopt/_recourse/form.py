"""A second stage as sparse arrays, and the linear programs that a batch of draws makes of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isopt._types import Array, Index, Mask

# Where a draw's program is degenerate it has many dual solutions, and a warm start would choose
# among them by its history. So each side is loosened by its own irregular amount, which leaves one
# (Charnes, 1952). Its value is then read at the true sides.
SLACK = 1e-9  # relative to the sides: far above round-off, and far below any sampling error
TOLERANCE = 1e-5  # of that slack: a smaller infeasibility is round-off
FINEST = 1e-5  # of the smallest side, which no slack exceeds: that row may have its own units
NOISE = 0.1  # of the slack: a smaller side is zero but for round-off
DUAL_TOLERANCE = 1e-9  # of a typical cost


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise `costs @ y` with `W @ y <= sides`, or `==` where `equal`, and `low <= y <= high`.

    It holds what no draw or parameter changes. W's entries stand row by row.
    """

    rows: Index
    columns: Index
    equal: Mask
    low: Array
    high: Array
    live: Mask  # the rows whose sides hold a variable, a draw or a parameter
    decided: Mask  # and those whose sides hold a first-stage variable
    drawn_costs: bool
    drawn_entries: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.equal.size, self.low.size

    @cached_property
    def starts(self) -> Index:
        return np.searchsorted(self.rows, np.arange(self.equal.size + 1))

    @cached_property
    def boxed(self) -> Index:
        """The columns with a bound that is neither zero nor infinite, and so adds to the value."""
        return np.flatnonzero((finite(self.low) != 0) | (finite(self.high) != 0))

    @cached_property
    def loose_bounds(self) -> tuple[Array, Array]:
        below, above = SLACK * _irregular(self.low.size, 1)
        return self.low - below * abs(finite(self.low)), self.high + above * abs(finite(self.high))

    @cached_property
    def shares(self) -> Array:
        """Of the slack, below and above each row."""
        return _irregular(self.equal.size, 0)[:, :, None]


@dataclass(frozen=True, eq=False)
class Programs:
    """A form's data, with a column for each draw; or with one, where all draws share it."""

    form: Form
    costs: Array
    entries: Array
    lower: Array  # the loosened sides
    upper: Array
    tolerance: Array  # on those, and on the bounds

    @classmethod
    def loosened(
        cls, form: Form, costs: Array, entries: Array, sides: Array, slack: float = SLACK
    ) -> Programs:
        """Each draw's slack depends on that draw alone.

        Sizes count as powers of two, or else two rows' slacks would balance at some draws.
        """
        sizes = np.ldexp(0.5 * (sides != 0), np.frexp(sides)[1])
        live = sizes[form.live]
        largest = live.max(axis=0, initial=0.0)
        largest[largest == 0] = 1.0
        smallest = np.where(live > NOISE * slack * largest, live, np.inf).min(0, initial=np.inf)
        room = slack * sizes + np.minimum(slack * largest, FINEST * smallest)
        if slack == SLACK:  # the price of a side that is zero for any decision does not matter
            room *= (sides != 0) | form.decided[:, None]
        lower = np.where(form.equal[:, None], sides - form.shares[0] * room, -np.inf)
        upper = sides + form.shares[1] * room
        return cls(form, costs, entries, lower, upper, TOLERANCE * slack * largest)

    def __len__(self) -> int:
        return self.tolerance.size

    def take(self, draws: Index) -> Programs:
        return Programs(
            self.form,
            self.costs.take(draws, axis=1) if self.form.drawn_costs else self.costs,
            self.entries.take(draws, axis=1) if self.form.drawn_entries else self.entries,
            self.lower.take(draws, axis=1),
            self.upper.take(draws, axis=1),
            self.tolerance[draws],
        )


def equilibrated(form: Form, entries: Array) -> tuple[Array, Array]:
    """Entries whose largest in each row is near 1, and the powers of two that make them so."""
    largest = np.zeros((form.shape[0], entries.shape[1]))
    filled = np.flatnonzero(np.diff(form.starts))
    largest[filled] = np.maximum.reduceat(np.abs(entries), form.starts[filled])
    scales = np.ldexp(1.0, -np.frexp(largest)[1])
    return entries * scales[form.rows], scales


def least_costs(costs: Array) -> Array:
    """For each draw, the size of its smallest cost that is more than round-off; 1 if none is."""
    sizes = np.abs(costs)
    least = np.where(sizes > 1e-12 * sizes.max(axis=0), sizes, np.inf).min(axis=0)
    return np.where(least < np.inf, least, 1.0)


class Elastic:
    """The program of the least t such that some y misses no row of a form by more than t."""

    def __init__(self, form: Form) -> None:
        height, width = form.shape
        self.origins = np.r_[np.arange(height), np.flatnonzero(form.equal)]  # of its rows
        self.signs = np.where(np.arange(self.origins.size) < height, 1.0, -1.0)
        own: Sequence[Index] = [np.arange(*form.starts[row : row + 2]) for row in self.origins]
        self._picks = np.concatenate([np.append(entries, form.rows.size) for entries in own])
        self.form = replace(
            form,
            rows=np.repeat(np.arange(len(own)), [entries.size + 1 for entries in own]),
            columns=np.append(form.columns, width)[self._picks],
            equal=np.zeros(len(own), bool),
            low=np.append(form.low, 0.0),
            high=np.append(form.high, np.inf),
            live=form.live[self.origins],
            decided=form.decided[self.origins],
            drawn_costs=False,
        )

    def data(self, entries: Array, sides: Array) -> tuple[Array, Array, Array]:
        """Its costs, entries and sides, from the form's."""
        width = self.form.shape[1]
        padded = np.vstack([entries, np.zeros(entries.shape[1])])[self._picks]
        own = padded * self.signs[self.form.rows, None]
        own[self.form.columns == width - 1] = -1.0
        return np.eye(width, 1, 1 - width), own, self.signs[:, None] * sides[self.origins]


def finite(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), bounds, 0.0)


def _irregular(size: int, seed: int) -> Array:
    """Two rows of numbers in (1/2, 1) with no simple relation, and the same on every machine."""
    return np.random.RandomState(seed).uniform(0.5, 1.0, (2, size))
