"""The values and prices of a batch of linear programs, whatever was solved before them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from isopt._recourse.bases import Bases, Basis
from isopt._recourse.form import Form, Programs, equilibrated, finite, least_costs
from isopt._recourse.simplex import Simplex
from isopt._types import Array

# A decision on the edge of the feasible ones misses it by the projection's error, below this.
WIDE_SLACK = 1e-6
# Two routes to one dual solution differ by round-off, which these roundings remove.
OWN_BITS, SHARED_BITS = 34, 42  # of a price itself, and of the largest of its draw
OFF_GRID = 1.137  # keeps a round number away from the powers of two, where the grid changes
REMEMBERED_ROWS = 24  # a smaller program is solved as quickly from any basis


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
        prices = _rounded(prices, least_costs(costs))
        values = np.zeros(sides.shape[1])
        for price, side in zip(prices, (*sides, *ends), strict=True):  # in one order, for any batch
            values += price * side
        return values, prices[:height] * scales

    def _prices(
        self, costs: Array, entries: Array, sides: Array, key: Callable[[int], int] | None
    ) -> Array:
        form = self.form
        # They are put back only when whole: Ctrl-C may leave HiGHS's model half changed.
        simplex, bases = vars(self._local).pop("parts", None) or (Simplex(form), Bases(form))
        programs = Programs.loosened(form, costs, entries, sides)
        prices = np.empty((form.shape[0] + form.boxed.size, len(programs)))
        left, first = np.arange(len(programs)), 0  # the draws of `programs`; some first are done

        def settle(basis: Basis) -> None:
            nonlocal programs, left, first
            draws, found = bases.fit(basis, programs)
            if draws.size:
                prices[:, left[draws]] = found
                rest = np.arange(left.size) >= first
                rest[draws] = False
                programs, left, first = programs.take(rest.nonzero()[0]), left[rest], 0

        simplex.prepare(programs)
        for basis in bases.prepare(programs):
            if left.size and bases.affords(left.size):
                settle(basis)
        while first < left.size:
            draw, place, first = int(left[first]), first, first + 1
            found = simplex.solve(programs, place, key and key(draw))
            if found is None:
                own = programs.take(np.array([place]))
                wide = Programs.loosened(form, own.costs, own.entries, sides[:, [draw]], WIDE_SLACK)
                if (found := simplex.solve(wide, 0)) is None:
                    raise NoOptimum(draw)
            prices[:, draw] = found
            if bases.affords(left.size, new=True):
                settle(bases.add(*simplex.positions()))
        self._local.parts = simplex, bases
        return prices


def _rounded(prices: Array, least: Array) -> Array:
    sizes = OFF_GRID * np.abs(prices)
    shared = np.maximum(sizes.max(axis=0), OFF_GRID * least) * 2.0 ** (OWN_BITS - SHARED_BITS)
    grid = np.ldexp(2.0**-OWN_BITS, np.frexp(np.maximum(sizes, shared))[1])
    return np.rint(prices / grid) * grid + 0.0
