"""The linear program that minimises the bundle's model in a box.

Each piece starts on the cut that is highest at the master's origin, so that all of them add up to
one slope. Pieces that rise above it join a group, which has one column and a few summed cuts. A
group whose pieces part ways is split, as in the adaptive partitions of Song and Luedtke (2015). So
the program grows with the kinks near the optimum, and not with the scenarios.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from isopt._solver.polyhedral.bundle import Bundle
from isopt._solver.polyhedral.lp import TOLERANCE, LinearProgram
from isopt._solver.polyhedral.pieces import Pieces
from isopt._types import Array, Index, Mask

REFINED = (64, 2)  # groups that one refinement mends: this many, and this many for each column
GROUPS = (256, 24)  # likewise, beyond which none is split: further cuts are then the cheaper way
MINOR = 1e-3  # of the worst group's error: a smaller one can wait
SMALLEST = 1e-200  # a scale that is safe to divide by


@dataclass(frozen=True, eq=False)
class Vertex:
    """A solution of the master."""

    point: Array
    bound: float  # under the merit anywhere in the box
    pressed: Mask  # the columns that the box holds back
    multipliers: Array  # of theta's rows, then of the limits


class Master:
    """Its columns are the move from the origin in units of `scale`, then all that bounds it.

    Args:
        sizes: How much the objective and each limit can change over a move of `scale`.
        penalties: The cost of each limit's excess. With the objective these make up the merit.
    """

    def __init__(
        self,
        pieces: Pieces,
        bundle: Bundle,
        origin: Array,
        scale: Array,
        sizes: Array,
        penalties: Array,
    ) -> None:
        self.pieces, self.bundle, self.origin, self.scale = pieces, bundle, origin, scale
        self.sizes, self.prices = sizes, np.append(1.0, penalties)
        self.lp, curves, limits = LinearProgram(), pieces.curves, penalties.size
        values, self._base = bundle.highest(bundle.heights(origin))
        self._last = self._base.copy()  # the latest other cut that each piece has been given
        self._groups = -1 - pieces.units  # each piece's column; its unit's pool, if negative
        self._totals, self._curved = pieces.totals(origin, values), curves.values(origin)
        self._unit_prices = self.prices @ abs(pieces.mix)

        summed = self._summed(pieces.units, pieces.mix.shape[1], np.arange(values.size), self._base)
        slopes = ((pieces.mix @ (summed @ bundle.slopes)).toarray() + pieces.linear) * scale
        self._moves = self.lp.add_columns(slopes[0] / sizes[0], -np.inf)
        self.lp.add_columns(penalties * sizes[1:] / sizes[0], 0.0)
        rows = sparse.hstack([slopes[1:] / sizes[1:, None], -sparse.eye_array(limits)], "csr")
        self.lp.add_rows(rows, np.full(limits, -np.inf), -self._totals[1:] / sizes[1:])
        theta = pieces.run.program.theta
        self._row_sizes = abs(theta.entries) @ scale
        self._row_sizes[self._row_sizes == 0] = 1.0
        upper = (theta.b - theta.entries @ origin) / self._row_sizes
        rows = sparse.diags_array(1 / self._row_sizes) @ theta.entries @ sparse.diags_array(scale)
        self.lp.add_rows(sparse.csr_array(rows), np.where(theta.equal, upper, -np.inf), upper)
        self._units = np.ones(self.lp.costs.size)  # of each column's value
        self._curves = self._add(sparse.csc_array(curves.mix), curves.mix.T @ sizes, -np.inf)
        self._tangents(origin, np.ones(self._curves.size, bool))

    def lowest(self, centre: Array, radius: Array) -> Vertex:
        lp, limits = self.lp, self.sizes.size - 1
        self._box(centre, radius)
        lp.solve()
        duals = -self.sizes[0] * lp.duals[: limits + self._row_sizes.size]
        multipliers = np.append(duals[limits:] / self._row_sizes, duals[:limits] / self.sizes[1:])
        return self._vertex(self._totals[0] + self.sizes[0] * lp.objective, multipliers + 0.0)

    def level(self, merit: float) -> None:
        """From now on, keep the merit under this."""
        self.lp.cap((merit - self._totals[0]) / self.sizes[0])

    def farthest(self, direction: Array, centre: Array, radius: Array) -> Vertex:
        """Within the level."""
        costs = np.zeros(self.lp.costs.size)
        costs[self._moves] = -direction * self.scale / np.linalg.norm(direction * self.scale)
        self._box(centre, radius)
        self.lp.price(costs)
        self.lp.solve(ageing=False)
        return self._vertex(-np.inf, np.zeros(0))

    def refine(self, point: Array, heights: Array, values: Array, cuts: Index) -> bool:
        """Mend the program where its last solution lies under the model; False if nowhere.

        The arguments are that solution's point, and what the bundle says there.
        """
        pieces, held = self.pieces, self.lp.values * self._units
        short = self.pieces.curves.values(point) - self._curved - held[self._curves]
        lacking = short > TOLERANCE * self._units[self._curves] / max(short.size, 1)
        self._tangents(point, lacking)

        rises = values - heights[self._base]
        cuts = np.where(rises > 0, cuts, self._base)
        pools = pieces.mix.shape[1]
        labels = self._groups + pools
        errors = np.bincount(labels, pieces.weights * rises, pools + held.size)
        errors[pools:] -= held + TOLERANCE * self._units
        prices = np.zeros(errors.size)
        prices[labels] = self._unit_prices[pieces.units]
        errors *= prices
        worst = np.argsort(-errors, kind="stable")[: REFINED[0] + REFINED[1] * point.size]
        least = max(MINOR * errors.max(), TOLERANCE**1.5 * self.sizes[0])
        members = np.flatnonzero(np.isin(labels, worst[errors[worst] > least]))
        if members.size:
            self._split(members, cuts[members], rises[members])
        return bool(members.size or lacking.any())

    def _split(self, members: Index, cuts: Index, rises: Array) -> None:
        """Part the pieces that have changed their cut from the others, and cut each part."""
        parents, groups = np.unique(self._groups[members], return_inverse=True)
        counts, sides = np.bincount(groups), cuts != self._last[members]
        alike = (np.bincount(groups, sides) % counts == 0) & (parents >= 0)
        higher = rises > (1 + TOLERANCE) * (np.bincount(groups, rises) / counts)[groups]
        sides = np.where(alike[groups], higher, sides)
        crowded = self._units.size > GROUPS[0] + GROUPS[1] * self.scale.size
        stays = (((np.bincount(groups, sides) % counts == 0) | crowded) & (parents >= 0))[groups]
        leaves = ~stays & (sides | (parents >= 0)[groups])

        fresh, children = np.unique((2 * groups + sides)[leaves], return_inverse=True)
        movers, count = members[leaves], fresh.size
        now = self._rises(children, count, movers, cuts[leaves])
        before = self._rises(children, count, movers, self._last[movers])
        units = np.maximum(*(abs(g).sum(axis=1) + np.abs(h) for g, h in (now, before))) + SMALLEST
        above, owners = parents[fresh // 2], np.zeros(count, np.intp)
        owners[children] = self.pieces.units[movers]
        mix = abs(self.pieces.mix[:, owners]) @ sparse.diags_array(1.0 * (above < 0))
        columns = self._add(sparse.csc_array(mix), units, 0.0)
        self._groups[movers] = columns[children]

        split, rows = np.unique(above[above >= 0], return_inverse=True)
        shares = units[above >= 0] / self._units[above[above >= 0]]
        where = np.append(np.arange(split.size), rows), np.append(split, columns[above >= 0])
        links = np.append(np.ones(split.size), -shares), where
        self.lp.add_rows(sparse.csr_array(links, (split.size, self._units.size)), 0.0 * split)
        self._cut(columns, *now)
        other = (now[1] != before[1]) | (abs(now[0] - before[0]).sum(axis=1) > 0)
        self._cut(columns[other], before[0][other], before[1][other])
        whole, own = np.unique(self._groups[members[stays]], return_inverse=True)
        self._cut(whole, *self._rises(own, whole.size, members[stays], cuts[stays]))
        self._last[members[rises > 0]] = cuts[rises > 0]

    def _summed(self, groups: Index, count: int, members: Index, cuts: Index) -> sparse.csr_array:
        """(groups, cuts): the weights that sum each group's cuts."""
        shape = count, self.bundle.owners.size
        return sparse.csr_array((self.pieces.weights[members], (groups, cuts)), shape)

    def _rises(
        self, groups: Index, count: int, members: Index, cuts: Index
    ) -> tuple[sparse.csr_array, Array]:
        """The slopes and heights at the origin of each group's cuts, above its starting ones."""
        bundle, other = self.bundle, cuts != self._base[members]
        groups, members = groups[other], members[other]
        picks = self._summed(groups, count, members, cuts[other])
        picks = picks - self._summed(groups, count, members, self._base[members])
        slopes = picks @ bundle.slopes
        heights = picks @ bundle.offsets + slopes @ (self.origin - bundle.origin)
        return sparse.csr_array(slopes @ sparse.diags_array(self.scale)), heights

    def _tangents(self, point: Array, which: Mask) -> None:
        if which.any():
            slopes = self.pieces.curves.slopes(point)
            heights = self.pieces.curves.values(point) - self._curved
            heights += slopes @ (self.origin - point)
            rows = sparse.csr_array(slopes[which] * self.scale)
            self._cut(self._curves[which], rows, heights[which], floor=True)

    def _cut(
        self, columns: Index, slopes: sparse.csr_array, heights: Array, floor: bool = False
    ) -> None:
        """Hold columns above these cuts. Unless it is their `floor`, one of zeros says nothing."""
        sizes = abs(slopes).sum(axis=1)
        kept = np.flatnonzero((sizes > 0) | (heights > 0) | floor)
        if not kept.size:
            return
        units, width = self._units[columns[kept]], self._units.size - self.scale.size
        where = np.arange(kept.size), columns[kept] - self.scale.size
        own = sparse.csr_array((units, where), (kept.size, width))
        divisors = np.maximum(units, np.sqrt(TOLERANCE) * sizes[kept])
        rows = sparse.diags_array(1 / divisors) @ sparse.hstack([-slopes[kept], own], "csr")
        self.lp.add_rows(sparse.csr_array(rows), heights[kept] / divisors, cuts=True)

    def _add(self, mix: sparse.csc_array, units: Array, lower: float) -> Index:
        """Columns that enter the objective and the limits by this mix."""
        entries = sparse.csr_array(sparse.diags_array(1 / self.sizes) @ mix * units)
        self._units = np.append(self._units, units)
        return self.lp.add_columns(entries[[0]].toarray()[0], lower, sparse.csc_array(entries[1:]))

    def _box(self, centre: Array, radius: Array) -> None:
        ends = ((centre - self.origin + side * radius) / self.scale for side in (-1, 1))
        self.lp.bound(self._moves, *ends)

    def _vertex(self, bound: float, multipliers: Array) -> Vertex:
        point = self.origin + self.scale * self.lp.values[self._moves]
        pressed = np.abs(self.lp.reduced[self._moves]) > TOLERANCE
        return Vertex(point, bound, pressed, multipliers)
