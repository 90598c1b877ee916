"""The first stage: from no knowledge to a start, a metric and a sampler.

Each step is a projected quasi-Newton step on a fresh batch, which then teaches the metric and the
sampler. The stage ends when the gradient is lost in its own noise.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from isopt._errors import AccuracyWarning
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import checks
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._sampling.adaptation.importance import Importance
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import BEYOND, HARMLESS, Pilot
from isopt._solver.search import gradient_check, line_search, quasi_newton
from isopt._solver.search.line_search import Trial
from isopt._solver.search.state import DISCOVERIES, OVERSHOOTS, Recession, Search
from isopt._types import Array

FIRST_MOVE = 1e-3  # of a coordinate's size, itself taken as at least this: no oracle overflows
EFFECTIVE = 24  # effective draws below which a batch grows; it shrinks at eight times as many
REPLICAS = 16  # of a batch's noise, to judge its gradient by
QUIET = 3.0  # times the noise's own decrement, below which a step is lost in it
OUTLIER = 5.0  # standard errors that no coordinate's gradient exceeds by chance
ROUND_OFF = 1e-9  # of a gradient's terms, where there is no noise
STATIONARY_STEPS = 3  # in a row end the stage; the sampler settles meanwhile
PATIENCE = 12  # setbacks, beyond one for each column, that end it too: the optimum is a kink
OUT_OF_SIGHT = -100.0  # log weights all below this: the family is far beyond any real event
STREAK, RECESSION = 32, 1e-6  # steps down one slope, along rows or away from them, mean no end
ESCAPE = 1e6  # if the point has grown by this factor meanwhile
STEEPER = 1.1  # times the first slope: beyond round-off and a numerical gradient's error
RESCALED = 2.0  # a warm start's gradients differ in size by less than this, unless the units do
RETRIALS = 2  # on ever larger batches, before a problem is called unbounded


def step(run: Run, incumbent: Incumbent, search: Search, key: Key) -> tuple[Incumbent, Search]:
    rng = np.random.default_rng(key)
    batch = Batch.drawn(run, incumbent, search.rows(run, incumbent), key)
    if incumbent.mu.size and max(draws.log_ratio.max() for draws in batch.draws) < OUT_OF_SIGHT:
        nearer = _nearer(run, incumbent)
        if not np.allclose(nearer.mu, incumbent.mu):
            return nearer, search
    return descend(batch, batch.evaluate(incumbent.point), incumbent, search, rng)


def descend(
    batch: Batch,
    here: Evaluation,
    incumbent: Incumbent,
    search: Search,
    rng: np.random.Generator,
    admissible: Callable[[Evaluation], bool] | None = None,
    steady: bool = True,
) -> tuple[Incumbent, Search]:
    """One step from the incumbent's point, to one that is `admissible`.

    Unless all else is `steady`, it does not count toward the end of the search.
    """
    run = batch.run
    gradient = run.program.exact.gradient(incumbent.point).copy()
    gradient[: here.mean.size] += here.mean
    pilot = Pilot(batch, here, rng)
    if search.last is None and search.model == "none":
        incumbent = pilot.with_importance(replace(incumbent, metric=first_metric(batch, here)))
    if search.warm and search.last is None and incumbent.size:
        change = pilot.size(incumbent.importance) / incumbent.size
        if change and not 1 / RESCALED < change < RESCALED:  # curvature goes as the gradients do
            incumbent = pilot.with_importance(incumbent.stiffened(change))
    stationary = _is_noise(incumbent, batch, here, gradient, rng)
    if search.gradient_checks <= stationary:  # at the start and the end
        incumbent, search = _compared(incumbent, search, batch, here, rng)

    shares = batch.weighted(pilot.sizes(incumbent.importance))
    effective = (
        batch.effective(pilot.values)
        if incumbent.importance.fixed
        else batch.effective(here, incumbent.importance.columns)
    )
    effective = min(effective, weighting.effective(shares))
    wanted = min(max(EFFECTIVE, run.program.sampled / 4), batch.rows / 8)
    if search.warm and stationary and steady and effective >= wanted:
        return incumbent, replace(search, stage="settled")  # a step could only spoil a warm start
    can_grow = search.can_grow(run, incumbent)
    informed = search.stage != "locating" or effective >= wanted
    locating = search.overshoots < OVERSHOOTS and (not informed or (effective == 0 and can_grow))
    start = Trial(1.0, here, None, incumbent.active, 1.0)
    line = line_search.search(
        batch, start, gradient, incumbent.metric, search.far, locating, stationary, admissible
    )
    if line.runaway:
        return _run_away(incumbent, search, Pilot(batch, line.taken.evaluation, rng), stationary)

    undersampled = 0 < effective < wanted and can_grow
    setback = line.beyond is not None or (search.last is not None and gradient @ search.last > 0)
    if not stationary and _concave(batch, line.taken) and checks.NOT_CONVEX not in incumbent.faults:
        incumbent = replace(incumbent, faults=(*incumbent.faults, checks.NOT_CONVEX))
    trial = line.beyond or line.taken
    if search.model == "diagonal":  # it shows which coordinates went too far
        trial = line.longest
    if stationary:
        trial = line_search.telling(batch, start, gradient, incumbent.metric, trial)
    incumbent, search = moved(incumbent, search, batch, here, line.taken, trial, rng)
    search = replace(
        search,
        growth=search.growth + undersampled - (effective > 8 * wanted and search.growth > 0),
        stage="descending" if informed else "locating",
        overshoots=search.overshoots + (locating and line.taken.slope < 0),
        stationary=search.stationary + 1 if stationary and steady and not undersampled else 0,
        setbacks=search.setbacks + bool(setback and steady),
    )
    search = _receding(search, here.point, gradient, stationary)
    escaped = np.linalg.norm(here.point) > ESCAPE * search.recession.distance
    if search.recession.steps >= STREAK and escaped and _recedes(run, search.last):
        return incumbent, replace(search, stage="unbounded")
    if line.taken is not start:
        pilot = Pilot(batch, line.taken.evaluation, rng)
    incumbent = pilot.with_importance(
        replace(incumbent, rate=effective / batch.rows or incumbent.rate)
    )
    if search.stationary < STATIONARY_STEPS and search.setbacks < PATIENCE + run.program.sampled:
        return pilot.adapted(incumbent), search
    return _discovered(incumbent, search, pilot) or (incumbent, replace(search, stage="settled"))


def _compared(
    incumbent: Incumbent, search: Search, batch: Batch, here: Evaluation, rng: np.random.Generator
) -> tuple[Incumbent, Search]:
    if not incumbent.faults and (faults := gradient_check.disagreements(batch, here, rng)):
        warnings.warn(" ".join(faults), AccuracyWarning, stacklevel=2)  # before the long run
        incumbent = replace(incumbent, faults=faults)
    return incumbent, replace(search, gradient_checks=search.gradient_checks + 1)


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
    return explored, replace(search, stationary=0, setbacks=0, discoveries=search.discoveries + 1)


def first_metric(batch: Batch, evaluation: Evaluation) -> Metric:
    """A diagonal one in which each coordinate's step changes the objective alike, and little."""
    run = batch.run
    slopes = np.abs(run.program.exact.gradient(evaluation.point))
    slopes[: evaluation.mean.size] += np.sqrt(
        sum(np.mean(raw**2, axis=0) for raw in evaluation.raw)
    )
    slopes[slopes == 0] = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    gain = FIRST_MOVE * min(slopes * np.maximum(np.abs(evaluation.point), FIRST_MOVE), default=1.0)
    return metric_fit.with_followers(
        Metric.of_diagonal(slopes**2 / gain), run.program.curved, run.program.theta
    )


def _is_noise(
    incumbent: Incumbent,
    batch: Batch,
    evaluation: Evaluation,
    gradient: Array,
    rng: np.random.Generator,
) -> bool:
    """Whether independent draws at the optimum could well have given this projected gradient."""
    run, metric, sampled = batch.run, incumbent.metric, evaluation.mean.size
    noise = np.zeros((gradient.size, REPLICAS))
    for rest, weights in zip(evaluation.rests, batch.weights, strict=True):
        signs = rng.integers(0, 2, (REPLICAS, batch.rows)) * 2.0 - 1
        noise[:sampled] += (((signs - signs.mean(axis=1)[:, None]) * weights) @ rest).T
    projection = run.theta.minimise(gradient, incumbent.point, metric)
    binding = projection.active & incumbent.active
    face = run.theta.face(binding, metric)
    move, noisy_moves = face.solve(gradient), face.solve(noise)
    reduced = np.abs(metric @ move)
    terms = np.abs(gradient) + np.abs(run.program.exact.gradient(incumbent.point))
    terms += np.abs(metric @ incumbent.point) * line_search.STILL / ROUND_OFF
    if np.all(reduced <= ROUND_OFF * terms):
        return True
    spread = np.sqrt(np.mean((metric @ noisy_moves) ** 2, axis=1))
    if np.any((reduced > OUTLIER * spread + ROUND_OFF * terms) & run.program.curved):
        return False
    return bool(gradient @ move <= QUIET * np.sum(noise * noisy_moves) / REPLICAS)


def moved(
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
    after = replace(incumbent, point=taken.evaluation.point, active=taken.active)
    search = replace(search, last=after.point - incumbent.point)
    if trial.change is not None:
        exact = run.program.exact
        exact_change = exact.gradient(trial.evaluation.point) - exact.gradient(here.point)
        if search.model != "dense":
            metric = quasi_newton.separable(
                incumbent.metric, trial.stride, batch, here, trial.change, exact_change
            )
            search = search if metric is None else replace(search, model="diagonal")
    if trial.change is not None and metric is None:
        face = run.theta.face(trial.active & incumbent.active, incumbent.metric)
        sketch = metric_fit.sketch(face, incumbent.metric, run.program.curved, rng)
        metric = quasi_newton.updated(
            incumbent.metric, batch, trial.change, exact_change, sketch, search.model == "none"
        )
        search = search if metric is None else replace(search, model="dense")
    if metric is None:
        metric = incumbent.metric.scaled(1 / taken.stride)
    return replace(after, metric=metric), search


def _concave(batch: Batch, trial: Trial) -> bool:
    """Whether the slope clearly steepened along a step, which it never does on a convex loss."""
    if trial.change is None or trial.slope < STEEPER or batch.run.program.chance:
        return False
    step = trial.change.point
    total, squares = quasi_newton.rise(batch, trial.change, step)
    fall = -trial.change.mean @ step[: trial.change.mean.size]
    return bool(fall > max(OUTLIER * np.sqrt(squares), total / 2))


def _receding(search: Search, point: Array, gradient: Array, stationary: bool) -> Search:
    """Count the streak. Along the ray from zero, a zigzag across an endless valley hardly shows."""
    distance = float(np.linalg.norm(point))
    slope = float(gradient @ point / distance) if distance else 0.0
    if not stationary and slope < search.recession.slope / 4 < 0:
        return replace(
            search, recession=replace(search.recession, steps=search.recession.steps + 1)
        )
    return replace(search, recession=Recession(0, slope, distance))


def _recedes(run: Run, step: Array | None) -> bool:
    """Whether no row ever stops a step like this."""
    A = run.program.theta.A
    return step is not None and bool(np.all(A @ step <= RECESSION * (abs(A) @ np.abs(step))))


def _run_away(
    incumbent: Incumbent, search: Search, pilot: Pilot, stationary: bool
) -> tuple[Incumbent, Search]:
    """The batch has no minimum. Nor has the problem, unless by chance or for a missed region."""
    batch = pilot.batch
    if stationary:
        count = search.stationary + 1
        return incumbent, replace(
            search, stationary=count, stage="settled" if count >= STATIONARY_STEPS else search.stage
        )
    ray = (pilot.gradients.point - incumbent.point)[: batch.run.program.sampled, None]
    if found := _discovered(replace(incumbent, importance=Importance(ray, 0.0)), search, pilot):
        return replace(found[0], importance=incumbent.importance), found[1]
    if search.growth < RETRIALS and search.can_grow(batch.run, incumbent):
        return _nearer(batch.run, incumbent), replace(search.grown(), stationary=0)
    if search.discoveries >= DISCOVERIES:  # the samplers cannot be trusted to tell
        return incumbent, replace(search, stage="settled")
    return incumbent, replace(search, stage="unbounded")


def _nearer(run: Run, incumbent: Incumbent) -> Incumbent:
    """The incumbent with mu halfway back to plain sampling, as far as M allows."""
    halfway = (incumbent.mu + run.program.neutral) / 2
    return replace(incumbent, mu=run.mu.minimise(0 * halfway, halfway, incumbent.mu_metric).point)
