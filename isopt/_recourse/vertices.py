"""Optimal bases of a second stage whose sides alone are drawn.

Each is then a vertex of one dual polyhedron, and bounds every draw's value from below (Higle and
Sen, 1991). Only the basis with the highest bound can be optimal, so a draw is tested on that one.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from isopt._recourse.bases import MEMORY, Basis, inverses
from isopt._recourse.form import Programs, finite
from isopt._types import Array, Index, Mask

KEPT_BASES, KEPT_ENTRIES = 2**13, 2**23  # the most bases, and numbers in their inverses: 64 MB
FIRST_TIER, TIER_GROWTH = 32, 8  # the likeliest bases are searched first, then ever more
PIECE_ENTRIES = 2**17  # numbers in one array of a search, which then stays in the second cache
TIED = 1e-13  # of a bound: bases with the same prices, which differ in the draws that they fit
TIES = 16  # of those are tried, at most
# Rough costs, in microseconds. They never change a result.
CALL, PER_ROW, PER_ENTRY, PER_BOUND, BUILD = 100.0, 0.03, 2e-3, 2e-3, 300.0


class Vertices:
    """Bases side by side in arrays, so that a search has no loop over them. See `bases.Bases`."""

    def __init__(self, programs: Programs) -> None:
        self._form = form = programs.form
        height, width = form.shape
        self._costs = programs.costs[:, 0]
        matrix = sparse.csc_array((programs.entries[:, 0], (form.rows, form.columns)), form.shape)
        self.room = min(KEPT_BASES, KEPT_ENTRIES // height**2) * (height * width <= KEPT_ENTRIES)
        self._matrix = matrix.toarray() if self.room else np.zeros((0, 0))
        self.build = BUILD + width / 2 + height**3 / 2000
        self._places: dict[bytes, int] = {}
        self._names: list[bytes] = []
        self._new: list[int] = []

        def blank(*shape: int, dtype: type = float) -> np.ndarray:
            return np.zeros((self.room, *shape), dtype)  # it takes memory only as it fills

        self._hits, self._prices = blank(), blank(height + form.boxed.size)
        # The bound's slopes in the upper sides, in the equalities' lower sides, and in 1.
        self._bounds = blank(height + int(form.equal.sum()) + 1)
        # The basic values are `slopes @ sides + shifts`, at the upper sides where `up`. Each lies
        # between `low` and `high`, plus the sides of its `own` row, which is `height` for a column.
        self._slopes, self._up, self._own = (
            blank(height, height),
            blank(height, dtype=bool),
            blank(height, dtype=np.intp),
        )
        self._shifts, self._low, self._high = blank(height), blank(height), blank(height)

    def add(self, basis: Basis) -> None:
        """In place of the one that has fitted least, if there is no room."""
        if basis.name in self._places:
            return
        form, matrix, size = self._form, self._matrix, basis.basic.size
        place = len(self._names) if len(self._names) < self.room else int(self._hits.argmin())
        if place < len(self._names):
            del self._places[self._names[place]]
        self._names[place : place + 1], self._places[basis.name] = [basis.name], place
        self._new.append(place)
        self._hits[place] = 1.0

        columns, fixed = matrix[:, basis.basic], matrix @ basis.at[:, 0]
        inverse = inverses(columns[None, basis.tight])[0]
        slopes = np.vstack([inverse, columns[basis.loose] @ inverse])
        self._slopes[place] = 0.0
        self._slopes[place][:, basis.tight] = slopes
        self._shifts[place] = -slopes @ fixed[basis.tight]
        self._shifts[place, size:] += fixed[basis.loose]
        self._up[place] = True
        self._up[place, basis.tight] = basis.up[:, 0]
        self._own[place, :size], self._own[place, size:] = form.shape[0], basis.loose
        self._low[place], self._high[place] = 0.0, 0.0
        self._low[place, :size], self._high[place, :size] = basis.low[:, 0], basis.high[:, 0]

        rows = np.zeros(form.shape[0])
        rows[basis.tight] = self._costs[basis.basic] @ inverse
        reduced = self._costs - rows @ matrix
        reduced[basis.basic] = 0.0
        self._prices[place] = np.concatenate([rows, reduced[form.boxed]])
        upper = rows * self._up[place]
        bound = upper, (rows - upper)[form.equal], [reduced @ basis.at[:, 0]]
        self._bounds[place] = finite(np.concatenate(bound))

    def groups(self, new: bool) -> list[Index]:
        """The bases in the order of a search: all of them, or those added since the last."""
        added, self._new = np.unique(self._new).astype(np.intp), []
        if new:
            return [added] if added.size else []
        hits = self._hits[: len(self._names)]
        hits *= MEMORY
        ends = [FIRST_TIER * TIER_GROWTH**k for k in range(hits.size.bit_length())]
        return [tier for tier in np.split(np.argsort(-hits), ends) if tier.size]

    def cost(self, group: Index, draws: int) -> float:
        height = self._form.shape[0]
        each = PER_ROW * height + PER_ENTRY * height**2 + PER_BOUND * group.size * (1 + height / 20)
        return CALL + draws * each

    def fit(self, group: Index, programs: Programs) -> tuple[Index, Array]:
        """The draws for which one of these bases is optimal, and their prices."""
        count, (height, _) = len(programs), self._form.shape
        ends = np.zeros((2, count, height + 1))
        ends[0, :, :height], ends[1, :, :height] = programs.lower.T, programs.upper.T
        sides = np.vstack([programs.upper, programs.lower[self._form.equal], np.ones(count)]).T
        bounds, chosen = self._bounds[group].T, np.full(count, -1)
        size = max(PIECE_ENTRIES // max(group.size, height**2), 16)
        for start in range(0, count, size):
            draws = np.arange(start, min(start + size, count))
            heights = sides[start : start + size] @ bounds
            best = heights.argmax(axis=1)
            floor = heights[draws - start, best]
            floor -= TIED * np.abs(floor)
            for _ in range(TIES):
                fits = self._fits(group[best], ends[:, draws], programs.tolerance[draws, None])
                chosen[draws[fits]] = group[best[fits]]
                heights[np.arange(draws.size), best] = -np.inf
                draws, heights, floor = draws[~fits], heights[~fits], floor[~fits]
                best = heights.argmax(axis=1)
                tied = heights[np.arange(draws.size), best] >= floor
                if not tied.any():
                    break
                draws, heights, floor, best = draws[tied], heights[tied], floor[tied], best[tied]
        draws = np.flatnonzero(chosen >= 0)
        self._hits += np.bincount(chosen[draws], minlength=self.room)
        return draws, self._prices[chosen[draws]].T

    def _fits(self, places: Index, ends: Array, tolerance: Array) -> Mask:
        sides = np.where(self._up[places], ends[1, :, :-1], ends[0, :, :-1])
        values = np.einsum("nij,nj->ni", self._slopes[places], sides) + self._shifts[places]
        own = self._own[places] + ends.shape[2] * np.arange(places.size)[:, None]
        fits = values >= ends[0].take(own) + self._low[places] - tolerance
        fits &= values <= ends[1].take(own) + self._high[places] + tolerance
        return np.asarray(fits.all(axis=1))
