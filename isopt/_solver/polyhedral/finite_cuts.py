"""A lower bound on the objective by cutting planes, as a linear program in a box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from isopt._evaluation.program import Program
from isopt._solver.polyhedral.finite_passes import Inexact, Pass, differ
from isopt._types import Array, Index

MOST_CUTS = 4096  # beyond this, the linear programs cost more time than sampling does
LP_TOLERANCE = 1e-9  # in the box's units: about the least that HiGHS meets reliably
# Tangents to each square of the quadratic, as shares of its range over the box. They misjudge
# it by a quarter at most, so each step removes most of the error that is left.
TANGENTS = np.outer([1, -1], 3.0 ** -np.arange(10)).ravel()


@dataclass(frozen=True, eq=False)
class Cuts:
    """How far other pieces of some rows lie above their tangents at the centre of the box."""

    owners: Index  # the rows
    slopes: Array
    heights: Array  # at the centre, so none is positive

    def __getitem__(self, index: Index) -> Cuts:
        return Cuts(self.owners[index], self.slopes[index], self.heights[index])

    def __add__(self, other: Cuts) -> Cuts:
        owners = np.append(self.owners, other.owners)
        slopes = np.vstack([self.slopes, other.slopes])
        return Cuts(owners, slopes, np.append(self.heights, other.heights))

    @classmethod
    def between(cls, centre: Pass, other: Pass) -> Cuts:
        """The tangents at `other` that are not those at the centre."""
        rows, width = np.flatnonzero(differ(centre.slopes, other.slopes)), centre.slopes.shape[1]
        back = other.slopes[rows] @ (centre.point - other.point)[:width]
        slopes = other.slopes[rows] - centre.slopes[rows]
        return cls(rows, slopes, other.heights[rows] + back - centre.heights[rows])

    def moved(self, old: Pass, new: Pass) -> Cuts:
        """The same pieces about a new centre, with the old centre's own."""
        slopes, rows = self.slopes + old.slopes[self.owners], self.owners
        step = (new.point - old.point)[: slopes.shape[1]]
        heights = self.heights + old.heights[rows] + slopes @ step - new.heights[rows]
        others = np.flatnonzero(differ(slopes, new.slopes[rows]))
        return Cuts(rows, slopes - new.slopes[rows], heights)[others] + Cuts.between(new, old)

    def nearest(self, radius: Array) -> Cuts:
        """The distinct cuts, or as many as are kept of those that are soonest met."""
        reach = np.abs(self.slopes) @ radius[: self.slopes.shape[1]]
        rounded = (self.slopes * radius[: self.slopes.shape[1]]).astype(np.float32)
        keys = np.column_stack([self.owners, rounded])
        kept = np.unique(keys, axis=0, return_index=True)[1]
        return self[kept[np.argsort(-self.heights[kept] / reach[kept], kind="stable")[:MOST_CUTS]]]


@dataclass(frozen=True, eq=False)
class Solution:
    step: Array
    fall: float  # of the cost, from the centre
    pressure: Array  # the multipliers of the box, as shares of the range of the cost over it
    multipliers: Array  # of the polyhedron's rows
    kinks: Array  # normals, each as long as the slope at which the model rises off its kink


class Model:
    """The objective less its value at a centre, from below, for steps within a radius."""

    def __init__(
        self, program: Program, root: Array, centre: Pass, cuts: Cuts, radius: Array
    ) -> None:
        theta, exact, point = program.theta, program.exact, centre.point
        self.program, self.radius, width = program, radius, cuts.slopes.shape[1]
        gradient = exact.linear + root.T @ (root @ point)
        sizes, ranges = np.abs(gradient), np.abs(root) @ radius
        gradient[:width] += centre.slopes.sum(axis=0)
        sizes[:width] += np.abs(centre.slopes).sum(axis=0)
        self.size = float(sizes @ radius + ranges @ ranges / 2) or 1.0  # of changes in the box
        self.magnitude = float(np.abs(centre.heights).sum() + sizes @ np.abs(point))  # of sums

        cuts = cuts[np.flatnonzero(np.abs(cuts.slopes) @ radius[:width] > -cuts.heights)]
        self.slopes = np.pad(cuts.slopes, ((0, 0), (0, point.size - width)))
        squares = np.repeat(np.arange(len(root)), TANGENTS.size)
        touches = np.outer(ranges, TANGENTS).ravel()
        slopes = np.vstack([self.slopes, touches[:, None] * root[squares]]) * radius
        heights = np.append(np.minimum(cuts.heights, 0), -(touches**2) / 2)
        names, owners = np.unique(np.append(cuts.owners, -1 - squares), return_inverse=True)
        units = np.zeros(names.size)  # of each owner's excess over its tangent at the centre
        np.maximum.at(units, owners, np.abs(slopes).sum(axis=1))
        excess = sparse.eye_array(names.size, format="csr")[owners]

        self.owners, self.rows = owners[: len(self.slopes)], np.flatnonzero(theta.b < np.inf)
        self.lengths = np.append(units[owners], theta.lengths(1 / radius)[self.rows])
        slack = np.where(theta.tight(point), 0.0, theta.b - theta.matrix @ point)[self.rows]
        steps = sparse.vstack(
            [sparse.csr_array(slopes), theta.entries[self.rows] @ sparse.diags_array(radius)]
        )
        lifts = sparse.vstack([-excess, sparse.csr_array((self.rows.size, names.size))])
        self.A = sparse.hstack([sparse.diags_array(1 / self.lengths) @ steps, lifts], format="csr")
        self.b = np.append(-heights, slack) / self.lengths
        self.equal = np.append(np.zeros(heights.size, bool), theta.equal[self.rows])
        self.cost = np.append(gradient * radius, units) / self.size
        box = np.where(program.curved, 1.0, np.inf)  # the model is exact in the other columns
        self.bounds = np.vstack([np.outer(box, [-1, 1]), np.tile([0, np.inf], (names.size, 1))])

    def lowest(self) -> Solution:
        return self._solve(self.cost, self.size, np.inf)

    def farthest(self, direction: Array, rise: float) -> Solution:
        """The step that has the greatest `direction @ step` and rises no more than this."""
        cost = np.pad(-direction * self.radius, (0, self.cost.size - direction.size))
        size = float(np.abs(cost).sum())
        return self._solve(cost / size, size, rise)

    def _solve(self, cost: Array, size: float, rise: float) -> Solution:
        at_most, exactly = np.flatnonzero(~self.equal), np.flatnonzero(self.equal)
        A, b, columns = self.A[at_most], self.b[at_most], self.radius.size
        if rise < np.inf:
            A = sparse.vstack([A, sparse.csr_array(self.cost[None])])
            b = np.append(b, rise / self.size)
        options = {f"{side}_feasibility_tolerance": LP_TOLERANCE for side in ("primal", "dual")}
        found = optimize.linprog(
            cost, A, b, self.A[exactly], self.b[exactly], self.bounds, "highs-ds", options=options
        )
        if found.status != 0:
            raise Inexact
        duals = np.zeros(self.b.size)
        duals[exactly] = -found.eqlin.marginals
        duals[at_most] = -found.ineqlin.marginals[: at_most.size]
        duals[~self.equal & (duals < LP_TOLERANCE**1.5)] = 0.0
        duals *= size / self.lengths
        multipliers = np.zeros(self.program.theta.b.size)
        multipliers[self.rows] = duals[duals.size - self.rows.size :]

        shares = duals[: self.owners.size, None]
        means = np.zeros((self.cost.size, columns))
        np.add.at(means, self.owners, shares * self.slopes)
        kinks = (shares * (self.slopes - means[self.owners]))[shares[:, 0] > 0]
        pressure = (np.abs(found.lower.marginals) + np.abs(found.upper.marginals))[:columns]
        step = found.x[:columns] * self.radius
        return Solution(step, max(-found.fun * size, 0.0), pressure, multipliers, kinks)
