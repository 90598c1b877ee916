"""Cutting planes in a box that follows the best point (Linderoth and Wright, 2003).

Limits are elastic: the merit that falls is the objective plus a penalty on each limit's excess.
"""

from __future__ import annotations

import numpy as np

from isopt._errors import DomainError
from isopt._evaluation import budget
from isopt._projection.metric import Metric
from isopt._solver.polyhedral.bundle import Bundle, Inexact
from isopt._solver.polyhedral.lp import TOLERANCE
from isopt._solver.polyhedral.master import Master, Vertex
from isopt._solver.polyhedral.pieces import ROUND_OFF, Pieces, Reading
from isopt._types import Array, Mask

REACH = 0.05  # of the point's own size: the first box, where nothing better is known
WIDE = 1e5  # times the box, for the columns in which all is linear
GROWTH = 2.5  # of a side that holds back a good step; its square, if the model was exact
RESCALE = 300.0  # a box this much larger or smaller than the master's units needs a new master
FARTHEST = 1e18  # times the first box: what still falls there is left for the search to judge
SLOPPY = 0.3  # of the master's fall, by which it may overstate that of an inexact model
REFINEMENTS = 400  # of the master for one step, at most
PENALTY, RAISES = 30.0, 4  # times a limit's natural price, and as often again, before it is unmet
MET = 1e-7  # of a limit's change over the box
CLOSED = 1e-11  # of the merit's terms: a gap that ends any descent
ROUNDING = 1e-4  # of the box: a coordinate so near a whole number is tried on it
TIE, PARTED = 1e-5, 0.01  # a kink lies so near, beside the point's size, and turns the slope so far
FURTHER = 30.0  # times that distance, within which a tie holds most of the kinks
MOST_ENTRIES = 2**25  # of the bundle: 400 MB
MOST_WORK = 1e10  # of the linear programs: some tens of seconds


class Descent:
    """The best reading so far, the cuts about it, and the box in which they are trusted.

    Args:
        reach: The first box, as a share of `lengths`.
        rows: The most that the descent may spend.
    """

    def __init__(self, pieces: Pieces, start: Array, rows: float, reach: float = REACH) -> None:
        self.pieces, self.run, self.most_work = pieces, pieces.run, MOST_WORK
        self._began, self._rows, self._spent_work = self.run.evaluator.rows, rows, 0.0
        self.first = self.centre = pieces.read(start)
        self.bundle, self._exact, self._raises = Bundle(pieces, self.first), False, 0
        steepness = pieces.steepness(self.first)
        self.lengths, self._prices = _lengths(pieces, start, steepness)
        self.penalties = PENALTY * self._prices[1:]
        self._wide = np.where(self.run.program.curved, 1.0, WIDE)
        self.radius, self.gap = reach * self.lengths, np.inf
        self.master = self._master(steepness)

    @property
    def totals(self) -> Array:
        return self.pieces.totals(self.centre.point, self.centre.values)

    @property
    def unmet(self) -> Mask:
        return self.totals[1:] > MET * self.master.sizes[1:] + self._noise[1:]

    @property
    def resolution(self) -> float:
        """The least change of the merit that is not round-off."""
        return float(TOLERANCE * self.master.sizes[0] + self._prices @ self._noise)

    @property
    def grain(self) -> float:
        """The gap that the master's tolerances may leave, over all its rows."""
        return MET / TOLERANCE * self.resolution

    @property
    def box(self) -> Array:
        return self.radius * self._wide

    @property
    def spent(self) -> int:
        return self.run.evaluator.rows - self._began

    @property
    def work(self) -> float:
        return self._spent_work + self.master.lp.work

    @property
    def can_read(self) -> bool:
        return (
            self.spent + self.pieces.rows <= self._rows
            and budget.affords(self.run, self.pieces.rows)
            and self.bundle.slopes.nnz < MOST_ENTRIES
            and self.work < self.most_work
        )

    def merit(self, point: Array, values: Array) -> float:
        totals = self.pieces.totals(point, values)
        return float(totals[0] + self.penalties @ np.maximum(totals[1:], 0.0))

    def descend(self, tol: float = 0.0, share: float = 0.0) -> bool:
        """Until the gap is within `tol`, or that share of the fall so far. False if it is not."""
        began = self.pieces.totals(self.first.point, self.first.values)[0]
        while True:
            merit = self.merit(self.centre.point, self.centre.values)
            fallen = abs(began - self.totals[0])
            enough = max(tol, share * fallen, self.resolution)
            self.vertex = vertex = self._lowest(merit, enough)
            fall = merit - vertex.bound
            if self.master.lp.idle:  # its tolerances hide what is left
                enough = max(enough, self.grain)
            if fall > enough and self.can_read and self._step(vertex, merit):
                continue
            if vertex.pressed.any():  # the bound holds only within the box
                if fall > enough and self.radius.max() > WIDE * self.lengths.max():
                    return False
                self._resize(self.radius * np.where(vertex.pressed, GROWTH**2, GROWTH))
            elif self.unmet.any() and self._raises < RAISES and self.can_read:
                self.penalties, self._raises = PENALTY * self.penalties, self._raises + 1
                self.master = self._master()
            else:
                self.gap = max(fall, 0.0) + ROUND_OFF / CLOSED * self.resolution
                return fall <= max(enough, self.grain)

    def polish(self) -> None:
        """Move onto the master's vertex, or the whole numbers beside it, if that costs nothing."""
        merit, pieces = self.merit(self.centre.point, self.centre.values), self.pieces
        most = merit + self.resolution
        for near in ROUNDING, TOLERANCE:
            point = self.feasible(self.vertex.point, near)
            if np.array_equal(point, self.centre.point) or not self.can_read:
                return
            if self.merit(point, self.model(point)) <= most and (found := self.visit(point)):
                lowest = np.maximum(found.heights, np.where(pieces.hinged, 0.0, -np.inf))
                if self.merit(point, lowest) <= most:
                    self.gap += max(self.merit(point, found.values) - merit, 0.0)
                    return self.move(found)

    def ties(self) -> int:
        """How many pieces have a kink at the centre: two cuts that meet there, and part near by."""
        bundle, point = self.bundle, self.centre.point
        heights, sizes = bundle.heights(point), abs(bundle.slopes) @ self.lengths
        values, cuts = bundle.highest(heights)
        top = cuts[bundle.owners]
        slopes = bundle.slopes @ (self.lengths * np.random.default_rng(0).normal(size=point.size))
        parted, sizes = np.abs(slopes - slopes[top]), sizes + sizes[top]
        gaps = values[bundle.owners] - heights

        def within(distance: float) -> int:
            met = (gaps <= distance * parted) & (parted > PARTED * sizes)
            return np.unique(bundle.owners[met]).size

        # A continuous law has kinks close by too, but then it has many more a little further off.
        counts = [(within(near), within(FURTHER * near)) for near in (TIE, TIE / 100)]
        return max(near if near > far / 2 else 0 for near, far in counts)

    def model(self, point: Array) -> Array:
        return self.bundle.highest(self.bundle.heights(point))[0]

    def visit(self, point: Array) -> Reading | None:
        """Read a point and learn from it; None if it lies outside a loss's domain."""
        try:
            found = self.pieces.read(point, self.centre)
        except DomainError:
            return None
        self._exact = not self.bundle.learn(found, self.centre)
        return found

    def move(self, found: Reading) -> None:
        """Values that bisection left in doubt count from the new centre, whose cuts meet them."""
        self.centre = found
        self.bundle.add(found, found.values, (found.values > found.heights) & ~self.pieces.hinged)

    def feasible(self, point: Array, near: float = TOLERANCE) -> Array:
        """The point without the master's round-off: in the polyhedron, and on any bound near by."""
        theta = self.run.program.theta
        for place in np.round(point) + 0.0, *theta.bounds:
            point = np.where(np.abs(point - place) <= near * self.master.scale, place, point)
        point = theta.clip(point)
        excess = theta.matrix @ point - theta.b
        if np.all(
            np.where(theta.equal, abs(excess), excess) <= ROUND_OFF * theta.terms(abs(point))
        ):
            return point
        metric = Metric.of_diagonal(self.master.scale**-2)
        return self.run.theta.minimise(np.zeros(point.size), point, metric).point

    def refined(self, point: Array, most: float) -> bool:
        """Whether the model's merit at the master's solution exceeds this, and that was mended."""
        heights = self.bundle.heights(point)
        values, cuts = self.bundle.highest(heights)
        inside = self.run.program.theta.clip(point)
        while not np.isfinite(self.pieces.curves.values(inside)).all():
            inside = (inside + self.centre.point) / 2
            most = -np.inf
        return self.merit(inside, values) > most and self.master.refine(
            inside, heights, values, cuts
        )

    def _lowest(self, merit: float, enough: float) -> Vertex:
        for turn in range(REFINEMENTS):
            vertex = self.master.lowest(self.centre.point, self.box)
            fall, exact = merit - vertex.bound, self._exact and not vertex.pressed.any()
            room = max(enough / 2, 0.0 if exact else SLOPPY * fall)
            if fall <= enough or not self.can_read or (turn and self.master.lp.idle):
                break
            if not self.refined(vertex.point, vertex.bound + room):
                break
        return vertex

    def _step(self, vertex: Vertex, merit: float) -> bool:
        """Try the vertex, and say whether anything came of it."""
        point = self.feasible(vertex.point)
        promised, found = merit - self.merit(point, self.model(point)), None
        if np.isfinite(promised):
            if not promised > 0:
                return False
            found = self.visit(point)
        if found is None:
            self._resize(self.radius / GROWTH)
            return True
        gained = merit - self.merit(point, found.values)
        # Along a ridge one side holds back the whole step, and the others would in turn.
        used = np.minimum(np.abs(point - self.centre.point) / self.box, 1.0) * vertex.pressed.any()
        used[vertex.pressed] = 1.0
        if gained > 0:
            self.move(found)
        if self._exact:
            self._resize(self.radius * np.maximum(GROWTH**2 * used, 1.0))
        elif gained > promised / 2:
            self._resize(self.radius * np.maximum(GROWTH * used, 1.0))
        elif gained < -promised:
            self._resize(self.radius / min(GROWTH, 1 - gained / promised / 2))
        return gained > 0 or not self._exact

    def _resize(self, radius: Array) -> None:
        if np.any(radius > FARTHEST * self.lengths) or np.any(FARTHEST * radius < self.lengths):
            raise Inexact
        self.radius, ratios = radius, radius / self.master.scale
        if ratios.max() > RESCALE or ratios.max() < 1 / RESCALE:
            self.master = self._master()

    def _master(self, steepness: Array | None = None) -> Master:
        point = self.centre.point
        if steepness is None:
            steepness = self.pieces.steepness(self.centre)
            self._spent_work += self.master.lp.work
        self._noise = CLOSED * (steepness @ np.abs(point) + np.abs(self.totals))
        sizes = steepness @ self.radius
        sizes = np.where(sizes > 0, sizes, (self._prices @ sizes or 1.0) / self._prices)
        return Master(self.pieces, self.bundle, point, self.radius, sizes, self.penalties)


def _lengths(pieces: Pieces, point: Array, steepness: Array) -> tuple[Array, Array]:
    """The point's size in each column's own units, and the natural price of each total."""
    program = pieces.run.program
    rates = steepness @ np.abs(point)
    rates = rates if rates.all() else steepness.sum(axis=1)
    prices = np.divide(rates[0] or 1.0, rates, out=np.ones(rates.size), where=rates > 0)
    slopes, curved, units = prices @ steepness, program.curved, program.theta.units
    felt = (slopes > 0) & (curved | ~np.any(curved & (slopes > 0)))
    if not felt.any():
        return np.maximum(np.abs(point), 1.0), prices
    size = np.mean((slopes * np.abs(point))[felt]) or np.mean(slopes[felt])
    lengths = np.divide(size, slopes, out=np.full(point.size, np.inf), where=slopes > 0)
    tied = np.maximum(np.median((lengths * units)[felt]) / units, np.abs(point))
    lengths = np.where(felt, lengths, np.minimum(lengths, tied))
    lower, upper = program.theta.bounds
    return np.where(upper > lower, np.minimum(lengths, upper - lower), lengths), prices
