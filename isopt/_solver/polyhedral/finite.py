"""An exact finish where every law is a table and every loss is piecewise linear.

The optimum then lies on kinks, where no curvature describes the error of sampling. Cutting
planes, one set for each row, find it and prove it in a box that follows the best point.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from isopt._evaluation import budget
from isopt._evaluation.batch import Key
from isopt._evaluation.program import Exact, Program
from isopt._inference.outcome import Errors, Rows
from isopt._projection.metric import Metric
from isopt._solver.method import Run
from isopt._solver.polyhedral.finite_cuts import LP_TOLERANCE, MOST_CUTS, Cuts, Model, Solution
from isopt._solver.polyhedral.finite_passes import ROUND_OFF, Inexact, Pass, Tables, table_of
from isopt._solver.smooth.estimate import COVER, Estimate
from isopt._types import Array

EFFORT = 1 / 3  # of the rows that are left: after a failure, sampling still has most of them
LEAST_PASSES = 8  # that the effort must buy: few finishes take less
MOST_PASSES = 120  # whatever the budget
MOST_COLUMNS = 512  # beyond this, the dense algebra takes longer than sampling
FIRST_BOX = 0.25  # of the error that one pass's worth of draws would leave
LEAST_BOX = 1e-3  # of the point's size: at a kink, the metric stiffens without end
GROWTH = 4.0  # of a side of the box that holds back a good step
CROWDED = 4  # steps that cross too many kinks, after which a smaller box is not the remedy
WIDEST = 2e6  # boxes: optimal points that reach further are taken to have no end
ASKEW = 1e-3  # a chord that crosses its slab by less than this runs along it
CLOSED = 1e-7  # of the objective's range over the box: the gap that ends a curved problem
BLUR = 1e-10  # of that range, which the linear programs and the kinks' places leave unknown


def applies(run: Run) -> bool:
    """Whether every law is a table that the budget can read several times over."""
    program = run.program
    tables = [table for table in map(table_of, program.streams) if table]
    if not tables or len(tables) < len(program.streams) or any(t.noisy for t in program.terms):
        return False
    counts = [len(table.data) for table in tables]
    small = program.theta.size <= MOST_COLUMNS
    small &= sum(counts) * program.declared <= 2 * budget.KEPT_ENTRIES
    return small and LEAST_PASSES * max(counts) <= EFFORT * budget.left(run)


def rows(run: Run) -> int:
    """Of the longest table."""
    return max(len(table.data) for table in map(table_of, run.program.streams) if table)


def finish(run: Run, point: Array, metric: Metric, key: Key) -> Estimate | None:
    """The optimum, from a feasible point near it; None if bounded effort does not prove one."""
    try:
        search = _Search(run, point, metric, key)
        return _estimate(search, *search.descend())
    except (Inexact, FloatingPointError):
        return None


class _Search:
    """The best pass so far, the cuts about it, and the box in which they are trusted."""

    def __init__(self, run: Run, point: Array, metric: Metric, key: Key) -> None:
        program = run.program
        self.run, self.root = run, _root(program.exact)
        effort = min(EFFORT * budget.left(run), MOST_PASSES * (rows(run) + MOST_CUTS))
        self.tables, self.passes = Tables(run, effort, key), 0
        self.best = self.tables.read(point)
        self.cuts = Cuts.between(self.best, self.best)
        self.radius = _first_box(program, self.best, metric.scale)

    def model(self, radius: Array) -> Model:
        return Model(self.run.program, self.root, self.best, self.cuts, radius)

    def descend(self) -> tuple[Solution, float]:
        """Move until the model's minimum, which the box does not hold back, meets the best."""
        crowded, closed = 0, CLOSED if self.run.program.exact.curved else LP_TOLERANCE
        while crowded <= CROWDED:
            model = self.model(self.radius)
            lowest, blur = model.lowest(), _blur(model)
            held = lowest.pressure > LP_TOLERANCE
            if lowest.fall <= closed * model.size + blur and not held.any():
                return lowest, lowest.fall + blur
            found, rise, fresh = self.visit(lowest.step, self.radius)
            if rise < 0:
                self.cuts, self.best = self.cuts.moved(self.best, found).nearest(self.radius), found
            if fresh > MOST_CUTS / 2:
                self.radius, crowded = self.radius / GROWTH, crowded + 1
            elif rise <= blur - lowest.fall / 2:
                self.radius = np.where(held, GROWTH * self.radius, self.radius)
            elif rise > lowest.fall:
                self.radius = self.radius / 2
        raise Inexact

    def end(self, direction: Array, gap: float) -> tuple[Pass, bool]:
        """The optimal point that is farthest in a direction, and whether they end there."""
        boxes = 1.0
        while True:
            model = self.model(boxes * self.radius)
            room = gap + _blur(model)
            farthest = model.farthest(direction, room)
            found, rise, _ = self.visit(farthest.step, model.radius)
            if rise < -room - LP_TOLERANCE * model.size:  # a slope that the first box hid
                raise Inexact
            if rise <= GROWTH * room + LP_TOLERANCE * model.size:
                ended, boxes = bool(farthest.pressure.max() <= CLOSED), boxes * GROWTH**2
                if ended or boxes > WIDEST:
                    return found, ended

    def visit(self, step: Array, radius: Array) -> tuple[Pass, float, int]:
        """Learn from a step: its pass, the objective's rise, and how many rows met a kink."""
        self.passes += 1
        if self.passes > MOST_PASSES:
            raise Inexact
        best, program = self.best, self.run.program
        point = best.point + step
        for bound in program.theta.bounds:
            point = np.where(np.abs(point - bound) <= BLUR * radius, bound, point)
        found = self.tables.read(self.nearest(point), best)
        _require_convex(best, found, self.cuts)
        fresh, step = Cuts.between(best, found), found.point - best.point
        self.cuts = (self.cuts + fresh).nearest(self.radius)
        rise = np.sum(found.heights - best.heights) + program.exact.linear @ step
        rise += (self.root @ step) @ (self.root @ (best.point + step / 2))
        return found, float(rise), fresh.owners.size

    def nearest(self, point: Array) -> Array:
        theta = self.run.program.theta
        point = theta.clip(point)
        excess = theta.matrix @ point - theta.b
        if np.all(
            np.where(theta.equal, abs(excess), excess) <= ROUND_OFF * theta.terms(abs(point))
        ):
            return point
        metric = Metric.of_diagonal(self.radius**-2)
        return self.run.theta.minimise(np.zeros(point.size), point, metric).point


def _first_box(program: Program, start: Pass, scale: Array) -> Array:
    width, curved, units = start.slopes.shape[1], program.curved, program.theta.units
    sizes, point = np.abs(program.exact.gradient(start.point)), np.abs(start.point)
    sizes[:width] += np.abs(start.slopes).sum(axis=0)
    noise = np.linalg.norm(start.slopes[:-1] / scale[:width]) or np.linalg.norm(sizes / scale)
    radius = FIRST_BOX * (noise or 1.0) / np.sqrt(max(program.sampled, 1)) / scale
    if not curved.any():
        return radius
    # The point's size in each column's units: by the slopes or by the metric, whichever is less.
    by_slopes = np.mean((point * sizes)[curved]) / np.where(sizes > 0, sizes, np.nan)
    by_metric = np.mean((point * scale)[curved]) / scale
    radius = np.maximum(radius, LEAST_BOX * np.fmin(by_slopes, by_metric))
    return np.where(curved, radius, np.median((radius * units)[curved]) / units)


def _root(exact: Exact) -> Array:
    """Independent rows R such that R'R is the quadratic."""
    if exact.quadratic is None:
        return np.zeros((0, exact.linear.size))
    scale = np.sqrt(exact.quadratic.diagonal())
    scale[scale == 0] = 1.0
    squares, axes = np.linalg.eigh(exact.quadratic.toarray() / np.outer(scale, scale))
    kept = squares > ROUND_OFF * scale.size
    return np.asarray((axes[:, kept] * np.sqrt(squares[kept])).T * scale)


def _blur(model: Model) -> float:
    return BLUR * model.size + ROUND_OFF * model.magnitude


def _require_convex(best: Pass, found: Pass, cuts: Cuts) -> None:
    """No tangent may pass above a value, as it does if the oracles are wrong or disagree."""
    width = best.slopes.shape[1]
    step, rises = (found.point - best.point)[:width], found.heights - best.heights
    bends = rises - best.slopes @ step
    over = cuts.heights + cuts.slopes @ step - bends[cuts.owners]
    worst = np.concatenate([-bends, rises - found.slopes @ step, over]).max()
    sizes = (np.abs(best.point) + np.abs(found.point))[:width]
    terms = sum(np.sum(np.abs(p.heights) + np.abs(p.slopes) @ sizes) for p in (best, found))
    if worst > BLUR * (terms + np.sum(np.abs(cuts.slopes) @ sizes)):
        raise Inexact


def _estimate(search: _Search, lowest: Solution, gap: float) -> Estimate:
    theta, exact, best = search.run.program.theta, search.run.program.exact, search.best
    pushed = theta.equal | (lowest.multipliers > 0)
    spread, terms, flat = _optimal_set(search, lowest, gap)

    shifts = np.zeros((len(spread), theta.b.size))
    if exact.curved:  # the exact part's gradient is as uncertain as the point
        pulls = [exact.gradient(search.nearest(best.point + move)) for move in spread]
        changes = (np.reshape(pulls, spread.shape) - exact.gradient(best.point)) * search.radius
        normals = np.vstack([theta.rows(np.flatnonzero(pushed)), lowest.kinks]) * search.radius
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1.0
        shares = np.linalg.lstsq(normals.T / lengths, -changes.T)[0].T / lengths
        shifts[:, pushed] = shares[:, : np.count_nonzero(pushed)]

    active, slack = pushed | theta.tight(best.point), theta.b - theta.matrix @ best.point
    doubt = np.linalg.norm(theta.matrix @ np.vstack([spread, WIDEST * flat]).T, axis=1)
    undecided = ~pushed & (active | (slack <= (1 + CLOSED) * COVER * doubt))
    errors = Errors(np.inf, spread, shifts, terms, np.zeros(len(spread)), flat)
    states = Rows(active, undecided, lowest.multipliers)
    return Estimate(best.point, states, best.terms, errors, gap, 0.0, 0, False, False, False)


def _optimal_set(search: _Search, lowest: Solution, gap: float) -> tuple[Array, Array, Array]:
    """Replicates of the point and of the terms that cover it, and its endless directions.

    By duality, leaving a row or a kink costs its multiplier times the distance, and no optimal
    point pays more than the gap. Directions that this leaves open are followed to their ends.
    """
    theta, best, radius = search.run.program.theta, search.best, search.radius
    pushed = np.flatnonzero(~theta.equal & (lowest.multipliers > 0))
    slopes = np.vstack([lowest.multipliers[pushed, None] * theta.rows(pushed), lowest.kinks])
    basis = theta.null_space(theta.equal, 1 / radius)
    walls = np.vstack([slopes / gap, search.root / np.sqrt(2 * gap), np.zeros(basis.T.shape)])
    _, stiffness, turn = np.linalg.svd(walls @ basis, full_matrices=False)
    axes, closed = turn @ basis.T, stiffness > 1
    close = axes[closed] / stiffness[closed, None]
    spread, terms, flat = _follow(search, axes[~closed], gap)
    return np.vstack([close, spread]), np.vstack([close @ best.term_slopes.T, terms]), flat


def _follow(search: _Search, axes: Array, gap: float) -> tuple[Array, Array, Array]:
    """The same within the span of some axes, from slabs that hold all the optimal points.

    Each slab is parallel to the chords across the earlier ones, so a thin set gets thin slabs.
    """
    best, count, onto = search.best, len(axes), axes / search.radius**2
    normals, chords = np.zeros((2, count, count))
    found, bounded = [best], np.zeros(count, bool)
    for k in range(count):
        normals[k] = linalg.null_space(chords)[:, 0]
        ends, ended = zip(*(search.end(s * normals[k] @ onto, gap) for s in (1, -1)), strict=True)
        found, bounded[k] = [*found, *ends], all(ended)
        chord = onto @ (ends[0].point - ends[1].point)
        length = np.linalg.norm(chord)
        chords[k] = chord / length if chord @ normals[k] > ASKEW * length else normals[k]
    places = np.array([end.point - best.point for end in found]) @ (normals @ onto).T
    # The terms are convex and their sum is affine on the optimal set, so each is affine there.
    rates = np.linalg.lstsq(places, np.nan_to_num([end.terms - best.terms for end in found]))[0]
    reach = np.maximum(np.abs(places[1::2].diagonal()), np.abs(places[2::2].diagonal()))
    halves = reach[:, None] * np.sqrt(bounded.sum()) / COVER
    edges = np.linalg.inv(normals).T @ axes
    edges[np.abs(edges) < CLOSED * search.radius] = 0.0
    return (halves * edges)[bounded], (halves * rates)[bounded], edges[~bounded]
