"""The normal part of a composite step: a damped projection on the linearised limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._projection.projector import Infeasible
from isopt._solver.limits.measurement import Measurement
from isopt._solver.limits.subproblem import Linearisation, limits_of, subproblem
from isopt._types import Array

SHARES = (1.0, 1 / 3, 1 / 9, 1 / 27)  # of a normal step, after which it has failed
DECREASE = 0.5  # of the fall that the linearised limits foretell, at least
CONVERGED = 0.1  # of a violation: with more left after a normal step, the search is on its way
MET = 1e-7  # of a row's terms, by which a projection may miss it


def taken(
    batch: Batch, here: Measurement, about: Linearisation, metric: Metric
) -> tuple[Measurement, Linearisation, bool]:
    """The point after it, and whether that has all but met the limits.

    If it fails, the limits that it could not meet get penalties, and keep them till clearly met.
    """
    run = batch.run.stated
    penalties = np.where(here.excess > -here.noise, about.penalties, 0.0)
    steady = np.array_equal(penalties, about.penalties)
    about = replace(about, penalties=penalties)
    violated = (here.excess > here.noise) & (penalties == 0)
    if not np.any((here.excess > here.error) & (penalties == 0)):
        return here, about, steady
    lengths = np.sqrt(np.sum(here.jacobian * metric.solve(here.jacobian.T).T, axis=1))
    lengths = np.where((lengths > 0) & (penalties == 0), lengths, np.inf)

    def violation(found: Measurement) -> float:
        return float(
            np.linalg.norm(np.maximum(found.excess_beside(here) - here.error, 0) / lengths)
        )

    target = _projected(
        subproblem(run, here.linearisation(about, about.multipliers), False), here, metric
    )
    move = 0 * here.point if target is None else target - here.point
    for share in SHARES if target is not None and violation(here) > 0 else ():
        if not budget.affords(run, 2 * batch.rows):
            return here, about, False
        there = Measurement.at(batch, run.program.theta.clip(here.point + share * move))
        if here.sees(there) and violation(there) <= (1 - DECREASE * share) * violation(here):
            met = not violated.any() or violation(there) <= CONVERGED * violation(here)
            return there, about, steady and met
    if not violated.any():
        return here, about, steady
    known = np.maximum(prices(here, penalties), about.multipliers)
    unknown = 1 / (here.excess + np.abs(limits_of(run.program).constant))
    penalties = np.where(violated, np.where(known > 0, known, unknown), penalties)
    return here, replace(about, penalties=penalties, multipliers=0 * penalties), False


def _projected(run: Run, here: Measurement, metric: Metric) -> Array | None:
    """The nearest point within all of a subproblem's rows, if it has any."""
    try:
        point = run.theta.minimise(np.zeros(here.point.size), here.point, metric).point
    except (Infeasible, FloatingPointError):
        return None
    theta = run.program.theta
    sizes = theta.terms(np.abs(point) + np.abs(here.point))
    return point if np.all(theta.A @ point - theta.b <= MET * sizes) else None


def prices(here: Measurement, penalties: Array) -> Array:
    """For each limit alone, the multiplier at which its slopes match the objective's in size."""
    gradient, slopes = np.abs(here.gradient(penalties)), np.abs(here.jacobian)
    products, squares = slopes @ gradient, np.sum(slopes**2, axis=1)
    products = np.where(products > 0, products, np.sqrt(squares) * (np.linalg.norm(gradient) or 1))
    return np.divide(products, squares, out=np.zeros_like(squares), where=squares > 0)
