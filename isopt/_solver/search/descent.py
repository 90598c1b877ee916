"""The search: from no knowledge to a start, a metric and a sampler.

Each step is a projected quasi-Newton step on a fresh batch, which then teaches the metric and the
sampler. The search settles when the gradient is lost in its own noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling import weighting
from isopt._sampling.adaptation.importance import Importance
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import BEYOND, HARMLESS, Pilot
from isopt._solver.search import line_search, oracle_checks, quasi_newton
from isopt._solver.search.line_search import Line, Trial
from isopt._solver.search.state import DISCOVERIES, Search
from isopt._solver.search.stationarity import is_stationary

EFFECTIVE = 24  # effective draws below which a batch grows; it shrinks at eight times as many
OVERSHOOTS = 3  # steps past the minimum that may look for draws that matter
OUT_OF_SIGHT = -100.0  # log weights all below this: the family is far beyond any real event
RESCALED = 2.0  # a warm start's gradients differ in size by less than this, unless the units do
RETRIALS = 2  # on ever larger batches, before a problem is called unbounded


def step(run: Run, incumbent: Incumbent, search: Search, key: Key) -> tuple[Incumbent, Search]:
    rng = np.random.default_rng(key)
    batch = Batch.drawn(run, incumbent, search.rows(run, incumbent), key)
    if incumbent.mu.size and max(draws.log_ratio.max() for draws in batch.draws) < OUT_OF_SIGHT:
        nearer = _nearer(run, incumbent)
        if not np.allclose(nearer.mu, incumbent.mu):
            return nearer, search
    pilot = Pilot(batch, batch.evaluate(incumbent.point), rng)
    if search.model == "none":
        incumbent, search = begin(pilot, incumbent), replace(search, model="rough")
    return descend(pilot, incumbent, search)


def begin(pilot: Pilot, incumbent: Incumbent) -> Incumbent:
    """The incumbent with a first metric, from the first batch."""
    metric = quasi_newton.initial(pilot.batch, pilot.gradients)
    return oracle_checks.compared(pilot, pilot.with_importance(replace(incumbent, metric=metric)))


def descend(
    pilot: Pilot,
    incumbent: Incumbent,
    search: Search,
    admissible: Callable[[Evaluation], bool] | None = None,
    steady: bool = True,
) -> tuple[Incumbent, Search]:
    """One step from the incumbent's point, to one that is `admissible`.

    Unless all else is `steady`, it does not count toward the end of the search.
    """
    run, batch, here = pilot.run, pilot.batch, pilot.gradients
    if search.stage == "warm" and search.last is None:
        incumbent = _rescaled(pilot, incumbent)
    gradient = batch.total(here)
    stationary = is_stationary(batch, here, incumbent, pilot.rng)
    effective = _effective(pilot, incumbent.importance)
    wanted = min(max(EFFECTIVE, run.program.sampled / 4), batch.rows / 8)
    if search.stage == "warm" and stationary and steady and effective >= wanted:
        return _settled(pilot, incumbent, search)  # a step could only spoil a warm start
    if search.stage == "locating" and effective >= wanted:
        search = replace(search, stage="descending")

    can_grow = search.can_grow(run, incumbent)
    locating = search.stage == "locating" or (effective == 0 and can_grow)
    # The tails of limits are found by other means, so only an objective's draws need locating.
    locating &= search.overshoots < OVERSHOOTS and bool(run.stated.program.weights.any())
    start = Trial(1.0, here, None, incumbent.active, 1.0)
    line = line_search.search(
        batch, start, incumbent.metric, search.far, locating, stationary, admissible
    )
    if line.runaway and not stationary:
        return _run_away(pilot.at(line.taken.evaluation), incumbent, search)
    if line.runaway:  # a flat direction, which noise has tilted
        line = Line(start, start)
    elif not stationary:
        incumbent = oracle_checks.convex(batch, line.taken, incumbent)

    undersampled = 0 < effective < wanted and can_grow
    setback = line.beyond is not None or (search.last is not None and gradient @ search.last > 0)
    # The longest trial shows a diagonal model which coordinates went too far.
    trial = line.longest if search.model == "diagonal" else line.beyond or line.taken
    if stationary:
        trial = line_search.telling(batch, start, incumbent.metric, trial)
    incumbent, search = moved(pilot, line.taken, trial, incumbent, search)
    search = replace(
        search,
        growth=search.growth + undersampled - (effective > 8 * wanted and search.growth > 0),
        stationary=search.stationary + 1 if stationary and steady and not undersampled else 0,
        setbacks=search.setbacks + bool(setback and steady),
        overshoots=search.overshoots + (locating and line.taken.slope < 0),
        recession=search.recession.after(here.point, gradient, stationary),
    )
    if search.recession.is_endless(run.program.theta, here.point, incumbent.point):
        return incumbent, replace(search, stage="unbounded")
    pilot = pilot.at(line.taken.evaluation)
    incumbent = replace(incumbent, rate=effective / batch.rows or incumbent.rate)
    incumbent = pilot.with_importance(incumbent)
    if not search.is_at_rest(run):
        return pilot.adapted(incumbent), search
    return _discovered(pilot, incumbent, search) or _settled(pilot, incumbent, search)


def moved(
    pilot: Pilot, taken: Trial, trial: Trial, incumbent: Incumbent, search: Search
) -> tuple[Incumbent, Search]:
    """Take one trial's step, and learn the metric from another's."""
    point, old = taken.evaluation.point, incumbent.metric
    updated = quasi_newton.updated(pilot, trial, incumbent, search.model)
    metric, model = updated or (old.scaled(1 / taken.stride), search.model)
    after = replace(incumbent, point=point, active=taken.active, metric=metric)
    return after, replace(search, model=model, last=point - incumbent.point)


def _rescaled(pilot: Pilot, incumbent: Incumbent) -> Incumbent:
    """An earlier solve's incumbent, in this one's units: curvature goes as the gradients do."""
    change = incumbent.size and pilot.size(incumbent.importance) / incumbent.size
    if not change or 1 / RESCALED < change < RESCALED:
        return incumbent
    return pilot.with_importance(incumbent.stiffened(change))


def _effective(pilot: Pilot, importance: Importance) -> float:
    """The effective sample size of the gradients and values together, or of the gradients alone."""
    both = weighting.effective(pilot.shares(importance))
    if importance.fixed:
        return both
    return min(both, pilot.batch.effective(pilot.gradients, importance.columns))


def _settled(pilot: Pilot, incumbent: Incumbent, search: Search) -> tuple[Incumbent, Search]:
    return oracle_checks.compared(pilot, incumbent), replace(search, stage="settled")


def _discovered(
    pilot: Pilot, incumbent: Incumbent, search: Search
) -> tuple[Incumbent, Search] | None:
    """A fresh start with better samplers, if these miss something that this batch would feel."""
    if search.discoveries >= DISCOVERIES:
        return None
    shares = pilot.shares(incumbent.importance)
    error = float(np.linalg.norm(shares))
    reach = max(error, BEYOND * shares.max()) * pilot.batch.rows
    explored, missed = pilot.explored(incumbent, error, reach)
    if missed <= HARMLESS * error:
        return None
    return explored, replace(search, stationary=0, setbacks=0, discoveries=search.discoveries + 1)


def _run_away(pilot: Pilot, incumbent: Incumbent, search: Search) -> tuple[Incumbent, Search]:
    """The batch has no minimum. Nor has the problem, unless by chance or for a missed region."""
    run = pilot.run
    ray = (pilot.gradients.point - incumbent.point)[: run.program.sampled, None]
    if found := _discovered(pilot, replace(incumbent, importance=Importance(ray, 0.0)), search):
        return replace(found[0], importance=incumbent.importance), found[1]
    if search.growth < RETRIALS and search.can_grow(run, incumbent):
        return _nearer(run, incumbent), replace(search.grown(), stationary=0)
    trusted = search.discoveries < DISCOVERIES
    return incumbent, replace(search, stage="unbounded" if trusted else "settled")


def _nearer(run: Run, incumbent: Incumbent) -> Incumbent:
    """The incumbent with mu halfway back to plain sampling, as far as M allows."""
    halfway = (incumbent.mu + run.program.neutral) / 2
    return replace(incumbent, mu=run.mu.minimise(0 * halfway, halfway, incumbent.mu_metric).point)
