"""The linearly constrained Lagrangian of Robinson (1972) and of Murtagh and Saunders (1982).

Each limit becomes a row of the polyhedron, and what that row leaves out joins the objective, times
the limit's multiplier. The result has no limits, so every part of the solver can work on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from isopt._evaluation.program import Exact, Limits, Program, Window
from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._types import Array, Index, Mask

GIVE = 2.0  # of its scales, by which a limit yields to a force as large as its own price


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The limits as `excess + jacobian @ (x - point) <= 0`, and what else a subproblem needs.

    While any of the `penalties` is positive the solver is restoring feasibility: it minimises
    those limits, so weighted, within the others (Fletcher and Leyffer, 2002).
    """

    point: Array
    excess: Array
    jacobian: Array
    multipliers: Array
    penalties: Array
    pinned: Mask  # of `thresholds`: nothing prices them, so they are placed by sorting instead
    windows: tuple[Window | None, ...]
    emphasis: Array | None = None
    scale: Array | None = None  # a change in each limit's excess over which it is about linear
    correction: Array | None = None  # the gradient, less that of the convex stand-ins

    @classmethod
    def blank(cls, program: Program, point: Array) -> Linearisation | None:
        """One that knows nothing yet; None for a program that needs none."""
        if program.limits is None and not program.chance:
            return None
        windows = tuple(
            Window(0 * ones, ones, ones, np.ones(rows)) if term.tail else None
            for term in program.terms
            for ones, rows in [(np.ones(term.size), term.event.size if term.event else 0)]
        )
        zeros, pinned = np.zeros(program.limit_count), np.zeros(thresholds(program)[0].size, bool)
        return cls(point, zeros, np.outer(zeros, point), zeros, zeros, pinned, windows)

    @property
    def restoring(self) -> bool:
        return bool(self.penalties.any())

    def weights(self, program: Program) -> Array:
        """Of the expectations in the Lagrangian."""
        own = (self.multipliers + self.penalties) @ limits_of(program).weights
        return own if self.restoring else own + program.weights

    def augmented(self, metric: Metric) -> Metric:
        """The metric of the augmented Lagrangian (Hestenes, 1969; Powell, 1969).

        Steps along the limits are the same in it. Across them the Lagrangian itself may be flat, as
        it is along a ray that scales a portfolio, and would let a probe go anywhere.
        """
        if self.scale is None:
            return metric
        give = np.sum(self.jacobian * metric.solve(self.jacobian.T).T, axis=1)
        soft = (self.multipliers * give > 2 * GIVE * self.scale) & (self.scale > 0)
        if not soft.any():
            return metric
        weights = self.multipliers[soft] / (GIVE * self.scale[soft])
        return Metric(
            metric.diagonal, np.hstack([metric.factor, self.jacobian[soft].T * np.sqrt(weights)])
        )

    def priced(self, program: Program, multipliers: Array) -> Linearisation:
        """With these multipliers, and pins on the thresholds that they leave without weight."""
        new = replace(self, multipliers=np.maximum(multipliers, 0.0))
        return replace(new, pinned=new.weights(program)[thresholds(program)[0]] == 0)


def limits_of(program: Program) -> Limits:
    none = sparse.csr_array((0, program.weights.size)), sparse.csr_array((0, program.theta.size))
    return program.limits or Limits((), none[0], np.zeros(0), none[1])


def limit_rows(program: Program) -> slice:
    """Where a stated program's limits stand among the rows of a subproblem. Pins follow."""
    return slice(program.theta.b.size, program.theta.b.size + program.limit_count)


def thresholds(program: Program) -> tuple[Index, Index]:
    """The entries whose thresholds no row of the polyhedron holds, and those columns."""
    pairs = [
        (entry, column)
        for term, entries in zip(program.terms, program.term_entries, strict=True)
        if term.tail is not None
        for entry, column in enumerate(np.r_[term.tail.thresholds], entries.start)
    ]
    entries, columns = np.array(pairs, np.intp).reshape(-1, 2).T
    free = ~np.isin(columns, program.theta.entries.indices)
    return entries[free], columns[free]


def subproblem(run: Run, about: Linearisation | None, relaxed: bool = True) -> Run:
    """The run without limits. If `relaxed`, each row gives way as far as `about.point` needs."""
    if about is None:
        return run
    run = run.stated
    program, point, columns = run.program, about.point, thresholds(run.program)[1]
    room = np.maximum(-about.excess, 0.0) if relaxed else -about.excess
    held = (about.penalties == 0) & about.jacobian.any(axis=1)
    pins = np.zeros((columns.size, point.size))
    pins[np.arange(columns.size), columns] = 1.0
    sides = np.append(about.jacobian @ point + room, point[columns])
    projector = run.theta.extended(
        np.vstack([about.jacobian, pins]),
        np.where(np.append(held, about.pinned), sides, np.inf),
        equal=np.append(np.zeros(held.size, bool), about.pinned),
    )
    program = replace(
        program,
        theta=projector.polyhedron,
        exact=_exact(program, about),
        weights=about.weights(program),
        limits=None,
        windows=about.windows,
        emphasis=about.emphasis,
    )
    return replace(run, program=program, theta=projector, whole=run)


def _exact(program: Program, about: Linearisation) -> Exact:
    limits, prices = limits_of(program), about.multipliers + about.penalties
    own = Exact(0.0, np.zeros(about.point.size)) if about.restoring else program.exact
    linear = own.linear + prices @ limits.linear - about.multipliers @ about.jacobian
    if about.correction is not None:
        linear = linear + about.correction
    value, jacobian = limits.smooth_value, limits.smooth_jacobian
    if value is None or jacobian is None:
        return replace(own, linear=linear)
    rest = Exact(0.0, 0 * linear, None, own.smooth_value, own.smooth_gradient)
    return replace(
        own,
        linear=linear,
        smooth_value=lambda x: rest.value(x) + float(prices @ value(x)),
        smooth_gradient=lambda x: rest.gradient(x) + prices @ jacobian(x),
    )
