"""A step of the search within limits, in two parts (Byrd, 1987; Omojokun, 1989).

The normal part is a projection on the linearised limits. The tangential part is the search's usual
step, on the Lagrangian and along those limits. Both use one batch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._projection.metric import Metric
from isopt._solver import pilot
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import curvature, normal_step
from isopt._solver.limits.measurement import Measurement
from isopt._solver.limits.subproblem import Linearisation, limit_rows, subproblem
from isopt._solver.pilot import Pilot
from isopt._solver.search import descent
from isopt._solver.search.line_search import Trial
from isopt._solver.search.state import Search
from isopt._types import Array

LEVELS = 24  # batches in a row that only lead the samplers into the tails: enough for 1e-30
STALL = 6  # such batches, after each of which the next are larger
BEYOND = 2.0  # times a move that was cut short, for the next: a trust region's usual growth
BLURRED = 0.5  # of a priced limit's scale: with more noise a batch grows, and at half, stays


def step(
    run: Run, incumbent: Incumbent, search: Search, key: Key
) -> tuple[Incumbent, Search, bool]:
    """Also whether the limits were all but met, and well enough sampled to tell."""
    about, rng = incumbent.linearisation, np.random.default_rng(key)
    assert about is not None
    batch = Batch.drawn(subproblem(run, about), incumbent, search.rows(run, incumbent), key)
    here = first = Measurement.at(batch, incumbent.point)
    steady, metric = True, None
    if here.sighted or search.levels >= LEVELS:
        if search.model == "none":
            incumbent = _begun(batch, incumbent, here, about, rng)
            search = replace(search, model="rough")
        elif metric := curvature.refreshed(incumbent.metric, batch, here):
            incumbent, search = replace(incumbent, metric=metric), replace(search, model="dense")
        here, about, steady = normal_step.taken(batch, here, about, incumbent.metric)
    if not here.sighted and search.levels < LEVELS:
        about = here.linearisation(about, about.multipliers)
        incumbent = pilot.adapted(batch, _at(run, incumbent, about), here.aligned.sizes, rng)
        search = replace(search, levels=search.levels + 1, stationary=0)
        return incumbent, search if search.levels % STALL else search.grown(), False
    gradient, rows = here.gradient(about.penalties), limit_rows(run.program)
    free = subproblem(run, here.linearisation(about, about.multipliers))
    multipliers = free.theta.minimise(gradient, here.point, incumbent.metric).multipliers[rows]
    # A limit that is not met loses its price slowly (Powell, 1978), or steps would cycle across it.
    slower = (multipliers + about.multipliers * (here.excess > here.error)) / 2
    about = here.linearisation(about, np.maximum(multipliers, slower))
    batch, incumbent = batch.under(subproblem(run, about)), _at(run, incumbent, about)
    start = batch.gradients(here.point, here.outputs)
    if not metric and here is not first and np.any(first.excess > first.noise):
        # At a vertex of the limits no other step shows their curvature.
        before = Pilot(batch, batch.gradients(first.point, first.outputs), rng)
        trial = Trial(1.0, start, batch.change(before.gradients, start), incumbent.active, 0.0)
        incumbent, search = descent.moved(before, trial, trial, incumbent, search)
    priced = (about.multipliers + about.penalties > 0) & (here.scale > 0)
    blur = np.max(here.noise[priced] / here.scale[priced], initial=0.0)
    if blur > BLURRED and search.can_grow(run, incumbent):
        search, steady = search.grown(), False
    if here.sighted:
        search = replace(search, levels=0)
    if here.sighted and not here.aligned.reached and search.can_grow(run, incumbent):
        search, steady = search.grown(), False  # a slack limit's own value is reported too

    growth, funnel, tangent = search.growth, _Funnel(batch, here, about), Pilot(batch, start, rng)
    incumbent, search = descent.descend(tangent, incumbent, search, funnel.admits, steady)
    if funnel.refused:
        move = incumbent.point - here.point
        incumbent = replace(incumbent, metric=_trusted(incumbent.metric, gradient, move))
    if blur > BLURRED / 2:
        search = replace(search, growth=max(search.growth, growth))
    return incumbent, search, steady


class _Funnel:
    """Bounds a tangential step, as the Lagrangian does only if its multipliers are right."""

    def __init__(self, batch: Batch, here: Measurement, about: Linearisation) -> None:
        self._batch, self._here, self._penalised = batch, here, about.penalties > 0
        self.refused = False

    def admits(self, trial: Evaluation) -> bool:
        here, penalised = self._here, self._penalised
        there = Measurement(self._batch, trial.point, list(trial.outputs))
        excess, room = there.excess_beside(here), np.abs(here.excess) + here.scale / 2 + here.error
        overdone = penalised.any() and np.all(excess < -room, where=penalised)
        within = here.sees(there) and bool(np.all(excess <= room, where=~penalised))
        self.refused |= not within
        return within and not overdone


def _trusted(metric: Metric, gradient: Array, move: Array) -> Metric:
    """Stiff enough that its own step would not go far beyond a move that the funnel cut short."""
    size = float(move @ (metric @ move))
    return metric.scaled(
        max(-float(gradient @ move) / (BEYOND * size), 1.0) if size > 0 else BEYOND**2
    )


def _at(run: Run, incumbent: Incumbent, about: Linearisation) -> Incumbent:
    tight = (about.excess >= 0) & (about.penalties == 0) & about.jacobian.any(axis=1)
    own = run.program.theta.tight(about.point)
    if np.array_equal(
        *(x[run.program.theta.entries.indices] for x in (about.point, incumbent.point))
    ):
        own |= incumbent.active[: own.size]
    active = np.concatenate([own, tight, about.pinned])
    return replace(incumbent, point=about.point, active=active, linearisation=about)


def _begun(
    batch: Batch,
    incumbent: Incumbent,
    here: Measurement,
    about: Linearisation,
    rng: np.random.Generator,
) -> Incumbent:
    about = here.linearisation(about, normal_step.prices(here, about.penalties))
    batch = batch.under(subproblem(batch.run, about))
    first = Pilot(batch, batch.gradients(here.point, here.outputs), rng)
    return descent.begin(first, _at(batch.run.stated, incumbent, about))
