"""The first stage: from no knowledge to a start, a metric and a sampler.

Each step is a projected quasi-Newton step on a fresh batch, which then teaches the metric and the
sampler. The stage ends when the gradient is lost in its own noise.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isopt._errors import AccuracyWarning
from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation, Key
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._sampling.adaptation import natural_gradient
from isopt._sampling.adaptation.importance import Importance
from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._solver.pilot import BEYOND, HARMLESS, Pilot
from isopt._solver.search import gradient_check, line_search, quasi_newton
from isopt._solver.search.line_search import Trial
from isopt._solver.smooth import checks
from isopt._types import Array

FIRST_MOVE = 1e-3  # of a coordinate's size, itself taken as at least this: no oracle overflows
FAR = 1e18  # times the model's own numbers: what still falls there is unbounded
CARRIERS = 24  # effective draws below which a batch grows; it shrinks at eight times as many
LARGEST_SHARE = 1 / 64  # of the budget, for one batch
REPLICAS = 16  # of a batch's noise, to judge its gradient by
QUIET = 3.0  # times the noise's own decrement, below which a step is lost in it
OUTLIER = 5.0  # standard errors that no coordinate's gradient exceeds by chance
ROUND_OFF = 1e-9  # of a gradient's terms, where there is no noise
CALM_STEPS = 3  # in a row end the stage; the sampler settles meanwhile
PATIENCE = 12  # setbacks, beyond one for each column, that end it too: the optimum is a kink
OUT_OF_SIGHT = -100.0  # log weights all below this: the family is far beyond any real event
STREAK, RECESSION = 32, 1e-6  # steps down one slope, along rows or away from them, mean no end
FLIGHT = 1e6  # if the point has grown by this factor meanwhile
HUNTS = 3  # steps past the minimum that may look for draws that matter
STEEPER = 1.1  # times the first slope: beyond round-off and a numerical gradient's error
RETRIALS = 2  # on ever larger batches, before a problem is called unbounded
DISCOVERIES = 4  # of missed regions, after which the stage ends all the same


@dataclass(frozen=True, eq=False)
class Search:
    least: int = 0  # rows in a batch, if more than usual
    growth: int = 0  # doublings of the batch for want of draws that matter
    rough: bool = True  # the metric has met no curvature yet
    separable: bool = True  # no step has shown one coordinate's slope to depend on another
    informed: bool = False  # some batch has had enough draws that matter
    hunts: int = 0  # steps past the minimum, in search of such draws
    comparisons: int = 0  # of the gradient oracles with the value oracles
    calm: int = 0
    credit: int = 0  # calm steps that need not be waited for, as the samplers have settled
    setbacks: int = 0
    discoveries: int = 0
    last: Array | None = None  # the last step
    streak: int = 0  # steps in a row that have gone down about this `slope`, away from zero
    slope: float = 0.0
    distance: float = 0.0  # from zero, when they began
    settled: bool = False
    unbounded: bool = False

    @classmethod
    def resumed(cls, separable: bool = False, **fields: Any) -> Search:
        """One that begins with a metric and samplers."""
        return cls(rough=False, informed=True, separable=separable, comparisons=1, **fields)

    def rows(self, run: Run) -> int:
        usual = budget.usual_rows(run)
        wanted = min(max(usual, self.least) << self.growth, LARGEST_SHARE * budget.total(run))
        return max(usual, budget.kept_rows(run, wanted))

    def grown(self) -> Search:
        return replace(self, growth=self.growth + 1)

    def ended(self) -> Search:
        return replace(self, settled=True)


def step(
    run: Run, incumbent: Incumbent, search: Search, key: Key, far: float
) -> tuple[Incumbent, Search]:
    rng = np.random.default_rng(key)
    batch = Batch(run, incumbent, search.rows(run), key)
    if incumbent.mu.size and max(draws.log_ratio.max() for draws in batch.draws) < OUT_OF_SIGHT:
        nearer = _nearer(run, incumbent)
        if not np.allclose(nearer.mu, incumbent.mu):
            return nearer, search
    here = batch.read(incumbent.point)
    gradient = run.program.exact.gradient(incumbent.point).copy()
    gradient[: here.mean.size] += here.mean
    pilot = Pilot(batch, here, rng)
    if search.last is None and search.rough:
        incumbent = pilot.gauged(replace(incumbent, metric=_first_metric(run, batch, here)))
    calm = _is_noise(incumbent, batch, here, gradient, rng)
    if search.comparisons == 0 or (search.comparisons == 1 and calm):  # at the start and the end
        incumbent, search = _compared(incumbent, search, batch, here, rng)

    shares = batch.weighted(pilot.sizes(incumbent.importance))
    carriers = (
        batch.carriers(pilot.values)
        if incumbent.importance.fixed
        else batch.carriers(here, incumbent.importance.columns)
    )
    carriers = min(carriers, weighting.effective(shares))
    wanted = min(max(CARRIERS, run.program.sampled / 4), batch.rows / 8)
    can_grow = search.grown().rows(run) > batch.rows
    informed = search.informed or carriers >= wanted
    hungry = search.hunts < HUNTS and (not informed or (carriers == 0 and can_grow))
    start = Trial(1.0, here, None, incumbent.active, 1.0)
    line = line_search.search(batch, start, gradient, incumbent.metric, far, hungry, calm)
    if line.runaway:
        return _run_away(incumbent, search, Pilot(batch, line.taken.reading, rng), calm)

    starved = 0 < carriers < wanted and can_grow
    setback = line.beyond is not None or (search.last is not None and gradient @ search.last > 0)
    if not calm and _concave(batch, line.taken) and checks.NOT_CONVEX not in incumbent.faults:
        incumbent = replace(incumbent, faults=(*incumbent.faults, checks.NOT_CONVEX))
    trial = line.beyond or line.taken
    if search.separable and not search.rough:  # it shows which coordinates went too far
        trial = line.longest
    if calm:
        trial = line_search.telling(batch, start, gradient, incumbent.metric, trial)
    incumbent, search = _moved(incumbent, search, batch, here, line.taken, trial, rng)
    search = replace(
        search,
        growth=search.growth + starved - (carriers > 8 * wanted and search.growth > 0),
        informed=informed,
        hunts=search.hunts + (hungry and line.taken.slope < 0),
        calm=max(search.calm, search.credit) + 1 if calm and not starved else 0,
        setbacks=search.setbacks + bool(setback),
    )
    search = _fleeing(search, here.point, gradient, calm)
    fled = np.linalg.norm(here.point) > FLIGHT * search.distance
    if search.streak >= STREAK and fled and _recedes(run, search.last):
        return incumbent, replace(search, unbounded=True)
    if line.taken is not start:
        pilot = Pilot(batch, line.taken.reading, rng)
    incumbent = pilot.gauged(replace(incumbent, rate=carriers / batch.rows or incumbent.rate))
    if search.calm < CALM_STEPS and search.setbacks < PATIENCE + run.program.sampled:
        return pilot.resampled(incumbent), search
    return _discovered(incumbent, search, pilot) or (incumbent, search.ended())


def _compared(
    incumbent: Incumbent, search: Search, batch: Batch, here: Evaluation, rng: np.random.Generator
) -> tuple[Incumbent, Search]:
    if not incumbent.faults and (faults := gradient_check.disagreements(batch, here, rng)):
        warnings.warn(" ".join(faults), AccuracyWarning, stacklevel=2)  # before the long run
        incumbent = replace(incumbent, faults=faults)
    return incumbent, replace(search, comparisons=search.comparisons + 1)


def _discovered(
    incumbent: Incumbent, search: Search, pilot: Pilot
) -> tuple[Incumbent, Search] | None:
    """A fresh start with better samplers, if these miss something that this batch would feel."""
    if search.discoveries >= DISCOVERIES:
        return None
    shares = pilot.batch.weighted(pilot.sizes(incumbent.importance))
    error = float(np.linalg.norm(shares))
    reach = max(error, BEYOND * shares.max()) * pilot.batch.rows
    explored, missed = pilot.explored(incumbent, error, reach)
    if missed <= HARMLESS * error:
        return None
    return explored, replace(search, calm=0, setbacks=0, discoveries=search.discoveries + 1)


def horizon(run: Run, start: Array) -> float:
    """A size of point that no problem in these units reaches."""
    return FAR * max(1.0, np.abs(start).max(initial=0), np.abs(run.program.theta.b).max(initial=0))


def _first_metric(run: Run, batch: Batch, reading: Evaluation) -> Metric:
    """A diagonal one in which each coordinate's step changes the objective alike, and little."""
    slopes = np.abs(run.program.exact.gradient(reading.point))
    slopes[: reading.mean.size] += np.sqrt(sum(np.mean(raw**2, axis=0) for raw in reading.raw))
    slopes[slopes == 0] = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    gain = FIRST_MOVE * min(slopes * np.maximum(np.abs(reading.point), FIRST_MOVE), default=1.0)
    return metric_fit.with_followers(Metric.of_diagonal(slopes**2 / gain), run.program)


def _is_noise(
    incumbent: Incumbent,
    batch: Batch,
    reading: Evaluation,
    gradient: Array,
    rng: np.random.Generator,
) -> bool:
    """Whether independent draws at the optimum could well have given this projected gradient."""
    run, metric, sampled = batch.run, incumbent.metric, reading.mean.size
    noise = np.zeros((gradient.size, REPLICAS))
    for rest, weights in zip(reading.rests, batch.weights, strict=True):
        signs = rng.integers(0, 2, (REPLICAS, batch.rows)) * 2.0 - 1
        noise[:sampled] += (((signs - signs.mean(axis=1)[:, None]) * weights) @ rest).T
    projection = run.theta.minimise(gradient, incumbent.point, metric)
    binding = projection.active & incumbent.active
    face = run.theta.face(binding, metric)
    move, shakes = face.solve(gradient), face.solve(noise)
    reduced = np.abs(metric @ move)
    terms = np.abs(gradient) + np.abs(run.program.exact.gradient(incumbent.point))
    terms += np.abs(metric @ incumbent.point) * line_search.STILL / ROUND_OFF
    if np.all(reduced <= ROUND_OFF * terms):
        return True
    spread = np.sqrt(np.mean((metric @ shakes) ** 2, axis=1))
    if np.any((reduced > OUTLIER * spread + ROUND_OFF * terms) & run.program.curved):
        return False
    return bool(gradient @ move <= QUIET * np.sum(noise * shakes) / REPLICAS)


def _moved(
    incumbent: Incumbent,
    search: Search,
    batch: Batch,
    here: Evaluation,
    taken: Trial,
    trial: Trial,
    rng: np.random.Generator,
) -> tuple[Incumbent, Search]:
    """Take one trial's step, and learn the metric from another's."""
    run, metric = batch.run, None
    moved = replace(incumbent, point=taken.reading.point, active=taken.active)
    search = replace(search, last=moved.point - incumbent.point)
    if trial.change is not None:
        exact = run.program.exact
        exact_change = exact.gradient(trial.reading.point) - exact.gradient(here.point)
        if search.separable:
            metric = quasi_newton.separable(
                incumbent.metric, trial.stride, batch, here, trial.change, exact_change
            )
            search = replace(search, separable=metric is not None)
    if trial.change is not None and metric is None:
        face = run.theta.face(trial.active & incumbent.active, incumbent.metric)
        sketch = metric_fit.sketch(face, incumbent.metric, run.program.curved, rng)
        metric = quasi_newton.updated(
            incumbent.metric, batch, trial.change, exact_change, sketch, search.rough
        )
    rough = search.rough and metric is None
    if metric is None:
        metric = incumbent.metric.scaled(1 / taken.stride)
    return replace(moved, metric=metric), replace(search, rough=rough)


def _concave(batch: Batch, trial: Trial) -> bool:
    """Whether the slope clearly steepened along a step, which it never does on a convex loss."""
    if trial.change is None or trial.slope < STEEPER:
        return False
    step = trial.change.point
    total, squares = quasi_newton.rise(batch, trial.change, step)
    fall = -trial.change.mean @ step[: trial.change.mean.size]
    return bool(fall > max(OUTLIER * np.sqrt(squares), total / 2))


def _fleeing(search: Search, point: Array, gradient: Array, calm: bool) -> Search:
    """Count the streak. Along the ray from zero, a zigzag across an endless valley hardly shows."""
    distance = float(np.linalg.norm(point))
    slope = float(gradient @ point / distance) if distance else 0.0
    if not calm and slope < search.slope / 4 < 0:
        return replace(search, streak=search.streak + 1)
    return replace(search, streak=0, slope=slope, distance=distance)


def _recedes(run: Run, step: Array | None) -> bool:
    """Whether no row ever stops a step like this."""
    A = run.program.theta.A
    return step is not None and bool(np.all(A @ step <= RECESSION * (abs(A) @ np.abs(step))))


def _run_away(
    incumbent: Incumbent, search: Search, pilot: Pilot, calm: bool
) -> tuple[Incumbent, Search]:
    """The batch has no minimum. Nor has the problem, unless by chance or for a missed region."""
    batch = pilot.batch
    if calm:
        count = search.calm + 1
        return incumbent, replace(search, calm=count, settled=count >= CALM_STEPS)
    ray = (pilot.gradients.point - incumbent.point)[: batch.run.program.sampled, None]
    if found := _discovered(replace(incumbent, importance=Importance(ray, 0.0)), search, pilot):
        return replace(found[0], importance=incumbent.importance), found[1]
    if search.growth < RETRIALS and search.grown().rows(batch.run) > batch.rows:
        return _nearer(batch.run, incumbent), replace(search.grown(), calm=0)
    if search.discoveries >= DISCOVERIES:  # the samplers cannot be trusted to tell
        return incumbent, search.ended()
    return incumbent, replace(search, unbounded=True)


def _nearer(run: Run, incumbent: Incumbent) -> Incumbent:
    """The incumbent with mu halfway back to plain sampling, as far as M allows."""
    halfway = (incumbent.mu + natural_gradient.neutral(run.program)) / 2
    return replace(incumbent, mu=run.mu.minimise(0 * halfway, halfway, incumbent.mu_metric).point)
