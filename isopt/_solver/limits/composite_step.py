"""A step of the search within limits, in two parts (Byrd, 1987; Omojokun, 1989).

The normal part is a projection on the linearised limits. The tangential part is the search's usual
step, on the Lagrangian and along those limits. Both use one batch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._projection.projector import Infeasible
from isopt._solver import pilot
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import continuation, curvature, individual, survey, windows
from isopt._solver.limits.measurement import Measurement
from isopt._solver.limits.subproblem import Linearisation, limit_rows, limits_of, subproblem
from isopt._solver.search import descent
from isopt._solver.search.line_search import Trial
from isopt._solver.search.state import OVERSHOOTS, Search
from isopt._types import Array

LEVELS = 24  # batches in a row that only lead the samplers into the tails: enough for 1e-30
STALL = 6  # such batches, after each of which the next are larger
SHARES = (1.0, 1 / 3, 1 / 9, 1 / 27)  # of a normal step, after which it has failed
DECREASE = 0.5  # of the fall that the linearised limits foretell, at least
CONVERGED = 0.1  # of a violation: with more left after a normal step, the search is on its way
BLURRED = 0.5  # of a priced limit's scale: with more noise a batch grows, and at half, stays
MET = 1e-7  # of a row's terms, by which a projection may miss it


def step(run: Run, incumbent: Incumbent, search: Search, key: Key) -> tuple[Incumbent, Search]:
    if search.level > windows.ELITE and (apart := individual.limits(run)):
        incumbent, search, _ = _step(apart, _afresh(apart, incumbent), search, key)
        stuck = incumbent.linearisation is not None and incumbent.linearisation.restoring
        search = replace(search, stage="settled") if stuck else search
        return _afresh(run, incumbent), continuation.deepened(run, search, False)
    search = replace(search, level=min(search.level, windows.ELITE))
    eased = continuation.eased(run, search)
    surveyed, seeded = survey.surveyed(eased, incumbent, (*key, 0))
    incumbent, search, steady = _step(eased, surveyed, search, key)
    pairs = zip(seeded, surveyed.samplers, incumbent.samplers, strict=True)
    incumbent = replace(incumbent, samplers=tuple(old if kept else new for kept, old, new in pairs))
    return incumbent, search if eased is run else continuation.deepened(run, search, steady)


def _step(
    run: Run, incumbent: Incumbent, search: Search, key: Key
) -> tuple[Incumbent, Search, bool]:
    """Also whether the limits were all but met, and well enough sampled to tell."""
    about, rng = incumbent.linearisation, np.random.default_rng(key)
    assert about is not None
    batch = Batch.drawn(subproblem(run, about), incumbent, search.rows(run, incumbent), key)
    here = first = Measurement.at(batch, incumbent.point)
    steady, metric = True, None
    if here.aligned.reached or search.levels >= LEVELS:
        if search.last is None and search.model == "none":
            incumbent = _with_first_metric(batch, incumbent, here, about, rng)
            search = replace(search, last=np.zeros(here.point.size))
        elif metric := curvature.refreshed(incumbent.metric, batch, here):
            incumbent, search = replace(incumbent, metric=metric), replace(search, model="dense")
        here, about, steady = _normal_step(batch, here, about, incumbent.metric)
    if not here.aligned.reached and search.levels < LEVELS:
        about = here.linearisation(about, about.multipliers)
        incumbent = pilot.adapted(batch, _at(run, incumbent, about), here.aligned.sizes, rng)
        search = replace(search, levels=search.levels + 1, stationary=0)
        return incumbent, search if search.levels % STALL else search.grown(), False
    gradient, rows = here.gradient(about.penalties), limit_rows(run.program)
    free = subproblem(run, here.linearisation(about, about.multipliers))
    multipliers = free.theta.minimise(gradient, here.point, incumbent.metric).multipliers[rows]
    about = here.linearisation(about, multipliers)
    batch, incumbent = batch.under(subproblem(run, about)), _at(run, incumbent, about)
    start = batch.gradients(here.point, here.outputs)
    if not metric and here is not first and np.any(first.excess > first.noise):
        # At a vertex of the limits no other step shows their curvature.
        before = batch.gradients(first.point, first.outputs)
        trial = Trial(1.0, start, batch.change(before, start), incumbent.active, 0.0)
        incumbent, search = descent.moved(incumbent, search, batch, before, trial, trial, rng)
    priced = (about.multipliers + about.penalties > 0) & (here.scale > 0)
    blur = np.max(here.noise[priced] / here.scale[priced], initial=0.0)
    if blur > BLURRED and search.can_grow(run, incumbent):
        search, steady = search.grown(), False
    if here.aligned.reached:
        search = replace(search, levels=0)

    def admissible(trial: Evaluation) -> bool:
        """The Lagrangian holds a step back only as far as its multipliers are right."""
        there = Measurement(batch, trial.point, list(trial.outputs))
        excess, room = there.excess_beside(here), np.abs(here.excess) + here.scale / 2 + here.error
        if about.restoring and np.all(excess < -room, where=about.penalties > 0):
            return False
        return here.sees(there) and bool(np.all(excess <= room, where=about.penalties == 0))

    growth = search.growth
    if not run.program.weights.any():  # the limits' own tails need no locating
        search = replace(search, overshoots=OVERSHOOTS)
    incumbent, search = descent.descend(batch, start, incumbent, search, rng, admissible, steady)
    if blur > BLURRED / 2:
        search = replace(search, growth=max(search.growth, growth))
    return incumbent, search, steady


def _afresh(run: Run, incumbent: Incumbent) -> Incumbent:
    blank = Linearisation.blank(run.program, incumbent.point)
    return replace(incumbent, linearisation=blank).at(run, incumbent.point)


def _at(run: Run, incumbent: Incumbent, about: Linearisation) -> Incumbent:
    tight = (about.excess >= 0) & (about.penalties == 0) & about.jacobian.any(axis=1)
    own = run.program.theta.tight(about.point)
    if np.array_equal(
        *(x[run.program.theta.entries.indices] for x in (about.point, incumbent.point))
    ):
        own |= incumbent.active[: own.size]
    active = np.concatenate([own, tight, about.pinned])
    return replace(incumbent, point=about.point, active=active, linearisation=about)


def _prices(here: Measurement, penalties: Array) -> Array:
    """For each limit alone, the multiplier at which its slopes match the objective's in size."""
    gradient, slopes = np.abs(here.gradient(penalties)), np.abs(here.jacobian)
    products, squares = slopes @ gradient, np.sum(slopes**2, axis=1)
    products = np.where(products > 0, products, np.sqrt(squares) * (np.linalg.norm(gradient) or 1))
    return np.divide(products, squares, out=np.zeros_like(squares), where=squares > 0)


def _with_first_metric(
    batch: Batch,
    incumbent: Incumbent,
    here: Measurement,
    about: Linearisation,
    rng: np.random.Generator,
) -> Incumbent:
    about = here.linearisation(about, _prices(here, about.penalties))
    batch = batch.under(subproblem(batch.run, about))
    start = batch.gradients(here.point, here.outputs)
    metric = descent.first_metric(batch, start)
    incumbent = replace(_at(batch.run.stated, incumbent, about), metric=metric)
    return pilot.Pilot(batch, start, rng).with_importance(incumbent)


def _normal_step(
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
    for share in SHARES if target is not None and violation(here) > 0 else ():
        if not budget.affords(run, 2 * batch.rows):
            return here, about, False
        there = Measurement.at(
            batch, run.program.theta.clip(here.point + share * (target - here.point))
        )
        if here.sees(there) and violation(there) <= (1 - DECREASE * share) * violation(here):
            met = not violated.any() or violation(there) <= CONVERGED * violation(here)
            return there, about, steady and met
    if not violated.any():
        return here, about, steady
    prices = np.maximum(_prices(here, penalties), about.multipliers)
    unknown = 1 / (here.excess + np.abs(limits_of(run.program).constant))
    penalties = np.where(violated, np.where(prices > 0, prices, unknown), penalties)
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
