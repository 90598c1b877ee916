"""The values and prices of a batch of linear programs, whatever was solved before them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from isopt._recourse.bases import Bases, Basis
from isopt._recourse.form import Form, Programs, equilibrated, finite, least_costs
from isopt._recourse.simplex import Simplex
from isopt._recourse.vertices import Vertices
from isopt._types import Array, Index

# A decision on the edge of the feasible ones misses it by the projection's error, below this.
WIDE_SLACK = 1e-6
# Two routes to one dual solution differ by round-off, which these roundings remove.
OWN_BITS, SHARED_BITS = 34, 40  # of a price itself, and of the largest of its draw
OFF_GRID = 1.137  # keeps round numbers away from where the grid changes, or a rounding turns
REMEMBERED_ROWS = 24  # a smaller program is solved as quickly from any basis
# Whether kept bases pay is judged by these rough costs, which never change a result.
SOLVE, SOLVE_PER_ROW = 120.0, 4.0  # microseconds
TRIAL, SAVINGS = 1.5e5, 2e6  # that they may waste at first, and of what they have saved
RETRIAL = 0.02  # the share of each solve's time that goes to trying them again
WORTH = 8  # draws that a new basis must fit for the next to be tested as promptly


class NoOptimum(Exception):
    """The first draw of a batch whose program is infeasible or unbounded."""

    def __init__(self, draw: int) -> None:
        self.draw = draw


class Solver:
    """Solves programs of one form. Each thread and each process keeps its own warm starts."""

    def __init__(self, form: Form) -> None:
        self.form, self._local = form, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.form,)

    def solve(
        self, costs: Array, entries: Array, sides: Array, key: Callable[[int], int] | None = None
    ) -> tuple[Array, Array]:
        """Each draw's least cost, and its slopes in the sides. `key` names each draw."""
        form, height = self.form, self.form.shape[0]
        entries, scales = equilibrated(form, entries)
        sides = sides * scales
        with np.errstate(all="ignore"):
            prices = self._prices(costs, entries, sides, key if height > REMEMBERED_ROWS else None)
        rows, columns = prices[:height], prices[height:]
        rows *= (sides != 0) | form.decided[:, None]
        low, high = finite(form.low[form.boxed, None]), finite(form.high[form.boxed, None])
        ends = np.where(columns > 0, low, high)
        columns *= ends != 0
        size = np.abs(sides[form.live]).max(axis=0, initial=0.0)
        prices = _rounded(prices, np.vstack([sides, ends]), least_costs(costs), size)
        values = np.zeros(sides.shape[1])
        for price, side in zip(prices, (*sides, *ends), strict=True):  # in one order, for any batch
            values += price * side
        return values, prices[:height] * scales

    def _prices(
        self, costs: Array, entries: Array, sides: Array, key: Callable[[int], int] | None
    ) -> Array:
        programs = Programs.loosened(self.form, costs, entries, sides)
        # It is put back only when whole: Ctrl-C may leave HiGHS's model half changed.
        workspace = vars(self._local).pop("workspace", None)
        if workspace is None or not workspace.suits(programs):
            workspace = _Workspace(programs)
        prices = workspace.prices(programs, sides, key)
        self._local.workspace = workspace
        return prices


class _Workspace:
    """HiGHS and the kept bases, for as long as no Parameter changes. Bases must pay their way."""

    def __init__(self, programs: Programs) -> None:
        form = programs.form
        self._shared, self._simplex = _shared(programs), Simplex(form)
        self._simplex.prepare(programs)
        self._kept: Any = (Bases if form.drawn_costs or form.drawn_entries else Vertices)(programs)
        self._solve = SOLVE + SOLVE_PER_ROW * form.shape[0]
        self._credit = TRIAL  # the time that bases have saved, less what they took

    def suits(self, programs: Programs) -> bool:
        return all(map(np.array_equal, _shared(programs), self._shared))

    def prices(self, programs: Programs, sides: Array, key: Callable[[int], int] | None) -> Array:
        """Kept bases first. Then HiGHS, in rounds that grow while their bases fit few others."""
        form, kept, simplex = programs.form, self._kept, self._simplex
        prices = np.empty((form.shape[0] + form.boxed.size, len(programs)))
        left = self._looked_up(programs, np.arange(len(programs)), prices, new=False)
        count = 1
        while left.size:
            for draw in left[:count].tolist():
                found = simplex.solve(programs, draw, key and key(draw))
                prices[:, draw] = self._widely(programs, sides, draw) if found is None else found
                self._credit += RETRIAL * self._solve
                if kept.room and self._credit > kept.build + self._solve:
                    self._credit -= kept.build
                    kept.add(Basis(form, *simplex.positions()))
            rest = left[count:]
            left = self._looked_up(programs, rest, prices, new=True)
            count = 2 * count if rest.size - left.size < WORTH * count else max(count // 2, 1)
        return prices

    def _looked_up(self, programs: Programs, left: Index, prices: Array, new: bool) -> Index:
        """Fill in the prices of the draws that a kept basis fits, and return the others."""
        own = programs if left.size == len(programs) else None
        for group in self._kept.groups(new):
            cost = self._kept.cost(group, left.size)
            if left.size * self._solve < cost or (self._credit < 0 and not new):
                break
            own = programs.take(left) if own is None else own
            draws, found = self._kept.fit(group, own)
            saved = draws.size * self._solve - cost
            self._credit = min(self._credit + saved, SAVINGS)
            if draws.size:
                prices[:, left[draws]] = found
                left, own = np.delete(left, draws), None
        return left

    def _widely(self, programs: Programs, sides: Array, draw: int) -> Array:
        own = programs.take(np.array([draw]))
        wide = Programs.loosened(own.form, own.costs, own.entries, sides[:, [draw]], WIDE_SLACK)
        if (found := self._simplex.solve(wide, 0)) is None:
            raise NoOptimum(draw)
        return found


def _shared(programs: Programs) -> list[Array]:
    form = programs.form
    return [programs.costs] * (not form.drawn_costs) + [programs.entries] * (not form.drawn_entries)


def _rounded(prices: Array, sides: Array, cost: Array, side: Array) -> Array:
    """Small prices lose more bits, unless their sides are so large that this would show.

    A typical `cost` and `side` give the scale where all of a draw's prices are round-off.
    """
    sizes, sides = np.abs(prices), np.abs(sides)
    small = np.maximum(sizes.max(axis=0), cost) * 2.0 ** (OWN_BITS - SHARED_BITS)
    total = np.maximum((sizes * sides).max(axis=0), cost * side)
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.fmin(small, total / sides)
    grid = np.ldexp(2.0**-OWN_BITS, np.frexp(OFF_GRID * np.maximum(sizes, least))[1])
    return np.floor(prices / grid + OFF_GRID / 2) * grid
