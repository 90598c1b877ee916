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
from isopt._solver.polyhedral.lp import TOLERANCE, LinearProgram, triplets
from isopt._solver.polyhedral.pieces import Pieces
from isopt._types import Array, Index, Mask

REFINED = (64, 2)  # groups that one refinement mends: this many, and this many for each column
GROUPS = (256, 24)  # likewise, beyond which none is split: further cuts are then the cheaper way
SINGLES = (256, 12)  # likewise: with no more pieces than this, each is a group of its own
MOST = 2048  # of them, whatever the columns, as their cuts are formed densely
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
        self._mix = np.abs(pieces.mix.toarray())

        shape = pieces.mix.shape[1], bundle.owners.size
        summed = sparse.csr_array((pieces.weights, (pieces.units, self._base)), shape)
        slopes = ((pieces.mix @ (summed @ bundle.slopes)).toarray() + pieces.linear) * scale
        self._moves = self.lp.add_columns(slopes[0] / sizes[0], -np.inf)
        self.lp.add_columns(penalties * sizes[1:] / sizes[0], 0.0)
        rows = np.hstack([slopes[1:] / sizes[1:, None], -np.eye(limits)])
        self.lp.add_rows(triplets(rows), np.full(limits, -np.inf), -self._totals[1:] / sizes[1:])
        theta = pieces.run.program.theta
        self.row_sizes = abs(theta.entries) @ scale
        self.row_sizes[self.row_sizes == 0] = 1.0
        upper, (row, column, entry) = (
            (theta.b - theta.entries @ origin) / self.row_sizes,
            theta.triplets,
        )
        entries = entry * scale[column] / self.row_sizes[row], row, column
        self.lp.add_rows(entries, np.where(theta.equal, upper, -np.inf), upper)
        self._units = np.ones(self.lp.costs.size)  # of each column's value
        self._curves = self._add(curves.mix, curves.mix.T @ sizes, -np.inf)
        self._tangents(origin, np.ones(self._curves.size, bool))

    def lowest(self, centre: Array, radius: Array) -> Vertex:
        lp, limits = self.lp, self.sizes.size - 1
        self._box(centre, radius)
        lp.solve()
        duals = -self.sizes[0] * lp.duals[: limits + self.row_sizes.size]
        multipliers = np.append(duals[limits:] / self.row_sizes, duals[:limits] / self.sizes[1:])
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
        lacking = short > TOLERANCE * self._units[self._curves]
        self._tangents(point, lacking)

        rises = values - heights[self._base]
        cuts = np.where(rises > 0, cuts, self._base)
        pools = pieces.mix.shape[1]
        labels = self._groups + pools
        errors = np.bincount(labels, pieces.weights * rises, pools + held.size).astype(float)
        errors[pools:] -= held + TOLERANCE * self._units
        prices = np.zeros(errors.size)
        prices[labels] = (self.prices @ self._mix)[pieces.units]
        errors *= prices
        worst = np.argsort(-errors, kind="stable")[
            : min(REFINED[0] + REFINED[1] * point.size, MOST)
        ]
        least = max(MINOR * errors.max(), TOLERANCE**1.5 * self.sizes[0])
        members = np.flatnonzero(np.isin(labels, worst[errors[worst] > least]))
        if members.size:
            self._split(members, cuts[members], rises[members])
        return bool(members.size or lacking.any())

    def _split(self, members: Index, cuts: Index, rises: Array) -> None:
        """Part the pieces that have changed their cut from the others, and cut each part."""
        labels = self._parts(members, cuts, rises)
        leaves = labels >= 0
        _, firsts, children = np.unique(labels[leaves], return_index=True, return_inverse=True)
        stays = ~leaves & (self._groups[members] >= 0)
        whole, own = np.unique(self._groups[members[stays]], return_inverse=True)
        movers, count = members[leaves], firsts.size
        now, before, rest = np.split(
            self._rises(
                np.concatenate([children, count + children, 2 * count + own]),
                2 * count + whole.size,
                np.concatenate([movers, movers, members[stays]]),
                np.concatenate([cuts[leaves], self._last[movers], cuts[stays]]),
            ),
            [count, 2 * count],
        )
        units = np.maximum(np.abs(now).sum(axis=1), np.abs(before).sum(axis=1)) + SMALLEST
        parents, owners = self._groups[movers[firsts]], self.pieces.units[movers[firsts]]
        columns = self._add(self._mix[:, owners] * (parents < 0), units, 0.0)
        self._link(parents[parents >= 0], columns[parents >= 0])
        self._groups[movers], self._last[members[rises > 0]] = columns[children], cuts[rises > 0]

        before[(before == now).all(axis=1)] = 0.0
        rows = np.vstack([now, before, rest])
        kept = rows[:, :-1].any(axis=1) | (rows[:, -1] > 0)
        self._cut(np.concatenate([columns, columns, whole])[kept], rows[kept])

    def _parts(self, members: Index, cuts: Index, rises: Array) -> Index:
        """A label for each piece's new group, or -1 where it stays in its old one."""
        parents, groups = np.unique(self._groups[members], return_inverse=True)
        counts, sides, pooled = np.bincount(groups), cuts != self._last[members], parents < 0
        if self._groups.size <= SINGLES[0] + SINGLES[1] * self.scale.size:
            return np.where(pooled[groups] & sides, np.arange(members.size), -1)
        alike = (np.bincount(groups, sides) % counts == 0) & ~pooled
        higher = rises > (1 + TOLERANCE) * (np.bincount(groups, rises) / counts)[groups]
        sides = np.where(alike[groups], higher, sides)
        crowded = self._units.size > GROUPS[0] + GROUPS[1] * self.scale.size
        parted = (np.bincount(groups, sides) % counts > 0) & (not crowded)
        return np.where(np.where(pooled[groups], sides, parted[groups]), 2 * groups + sides, -1)

    def _rises(self, groups: Index, count: int, members: Index, cuts: Index) -> Array:
        """Each group's cuts, less its starting ones: the slopes, then the height at the origin."""
        bundle, other = self.bundle, cuts != self._base[members]
        groups, members, weights = (
            groups[other],
            members[other],
            self.pieces.weights[members[other]],
        )
        where = np.tile(groups, 2), np.append(cuts[other], self._base[members])
        picks = sparse.csr_array((np.append(weights, -weights), where), (count, bundle.owners.size))
        slopes = (picks @ bundle.slopes).toarray()
        heights = picks @ bundle.offsets + slopes @ (self.origin - bundle.origin)
        return np.column_stack([slopes * self.scale, heights])

    def _tangents(self, point: Array, which: Mask) -> None:
        if which.any():
            slopes = self.pieces.curves.slopes(point)
            heights = self.pieces.curves.values(point) - self._curved
            heights += slopes @ (self.origin - point)
            self._cut(self._curves[which], np.column_stack([slopes * self.scale, heights])[which])

    def _cut(self, columns: Index, cuts: Array) -> None:
        """Hold each column above its cut."""
        units, sizes = self._units[columns], np.abs(cuts[:, :-1]).sum(axis=1)
        divisors = np.maximum(units, np.sqrt(TOLERANCE) * sizes)
        entries = np.column_stack([-cuts[:, :-1], units]) / divisors[:, None]
        rows, places = entries.nonzero()
        own = np.where(places < self.scale.size, places, columns[rows])
        self.lp.add_rows((entries[rows, places], rows, own), cuts[:, -1] / divisors, cuts=True)

    def _link(self, parents: Index, children: Index) -> None:
        """Hold each group that was split above the sum of its parts."""
        split, rows = np.unique(parents, return_inverse=True)
        shares = np.append(np.ones(split.size), -self._units[children] / self._units[parents])
        rows, columns = np.append(np.arange(split.size), rows), np.append(split, children)
        self.lp.add_rows((shares, rows, columns), np.zeros(split.size))

    def _add(self, mix: Array, units: Array, lower: float) -> Index:
        """Columns that enter the objective and the limits by this mix."""
        entries = mix * units / self.sizes[:, None]
        self._units = np.append(self._units, units)
        return self.lp.add_columns(entries[0], lower, entries[1:])

    def _box(self, centre: Array, radius: Array) -> None:
        ends = ((centre - self.origin + side * radius) / self.scale for side in (-1, 1))
        self.lp.bound(self._moves, *ends)

    def _vertex(self, bound: float, multipliers: Array) -> Vertex:
        point = self.origin + self.scale * self.lp.values[self._moves]
        pressed = np.abs(self.lp.reduced[self._moves]) > TOLERANCE
        return Vertex(point, bound, pressed, multipliers)
