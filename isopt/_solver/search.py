"""The first stage: from no knowledge to a start, a metric and a sampler.

Each step is a projected quasi-Newton step on a fresh batch, which then teaches the metric and the
sampler. The stage ends when the gradient is lost in its own noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._projection.metric import Metric
from isopt._solver import budget, exploration, line_search, metrics, secants, weighting
from isopt._solver.belief import Batch, Belief, Key, Reading, resampled
from isopt._solver.line_search import Line, Trial
from isopt._solver.method import Run
from isopt._types import Array

FIRST_MOVE = 1e-3  # of a coordinate's size, itself taken as at least this: no oracle overflows
FAR = 1e18  # times the model's own numbers: what still falls there is unbounded
CARRIERS = 24  # effective draws below which a batch grows; it shrinks at eight times as many
LARGEST_SHARE = 1 / 32  # of the budget, for one batch
REPLICAS = 16  # of a batch's noise, to judge its gradient by
QUIET = 3.0  # times the noise's own decrement, below which a step is lost in it
OUTLIER = 5.0  # standard errors that no coordinate's gradient exceeds by chance
ROUND_OFF = 1e-9  # of a gradient's terms, where there is no noise
CALM_STEPS = 3  # in a row end the stage; the sampler settles meanwhile
PATIENCE = 12  # setbacks, beyond one for each column, that end it too: the optimum is a kink
DISCOVERIES = 4  # of missed regions, after which the stage ends all the same


@dataclass(frozen=True, eq=False)
class Search:
    least: int = 0  # rows in a batch, if more than usual
    growth: int = 0  # doublings of the batch for want of draws that matter
    stride: float = 1.0
    rough: bool = True  # the metric has met no curvature yet
    informed: bool = False  # some batch has had enough draws that matter
    calm: int = 0
    setbacks: int = 0
    discoveries: int = 0
    last: Array | None = None  # the last step
    settled: bool = False
    unbounded: bool = False

    def rows(self, run: Run) -> int:
        usual = budget.usual_rows(run)
        wanted = min(max(usual, self.least) << self.growth, LARGEST_SHARE * budget.total(run))
        return max(usual, budget.kept_rows(run, wanted))


def step(run: Run, belief: Belief, search: Search, key: Key, far: float) -> tuple[Belief, Search]:
    rng = np.random.default_rng(key)
    batch = Batch(run, belief, search.rows(run), key)
    reading = batch.read(belief.point, belief.kind)
    if belief.fixed:
        calm, line = True, None
    else:
        gradient = run.program.exact.gradient(belief.point).copy()
        gradient[: reading.mean.size] += reading.mean
        if search.last is None and search.rough:
            belief = replace(belief, metric=_first_metric(run, batch, reading))
        calm = _is_noise(belief, batch, reading, gradient, rng)
    carriers = weighting.effective(batch.weighted(reading.sizes(belief.gauge(run, rng))))
    wanted = min(max(CARRIERS, run.program.sampled / 4), batch.rows / 8)
    starved = carriers < wanted and any(rest.any() for rest in reading.rests)
    informed = search.informed or carriers >= wanted

    if not belief.fixed:
        start = Trial(search.stride, reading, None, belief.active, 1.0)
        line = line_search.search(batch, start, gradient, belief.metric, far, not informed)
        if line.runaway:
            return _run_away(belief, search, batch, line, calm, rng)
        setback = line.beyond is not None
        setback |= search.last is not None and gradient @ search.last > 0
        search = replace(search, setbacks=search.setbacks + setback)
        belief, search = _moved(belief, search, batch, reading, line, rng)
        reading = line.taken.reading

    can_grow = replace(search, growth=search.growth + 1).rows(run) > batch.rows
    growth = search.growth + (starved and can_grow) - (carriers > 8 * wanted and search.growth > 0)
    calm_steps = search.calm + 1 if calm and not (starved and can_grow) else 0
    search = replace(search, growth=growth, informed=informed, calm=calm_steps)
    gauge = belief.gauge(run, rng)
    sizes = reading.sizes(gauge)
    if calm_steps < CALM_STEPS and search.setbacks < PATIENCE + run.program.sampled:
        return resampled(belief, batch, sizes, rng), search

    shares = batch.weighted(sizes)
    error = float(np.linalg.norm(shares))
    reach = error * batch.rows * bool(shares.any())
    explored, missed = exploration.explore(belief, batch, reading, gauge, error, reach, rng)
    if missed > exploration.HARMLESS * error and search.discoveries < DISCOVERIES:
        return explored, replace(search, calm=0, setbacks=0, discoveries=search.discoveries + 1)
    return belief, replace(search, settled=True)


def horizon(run: Run, start: Array) -> float:
    """A size of point that no problem in these units reaches."""
    return FAR * max(1.0, np.abs(start).max(initial=0), np.abs(run.program.theta.b).max(initial=0))


def _first_metric(run: Run, batch: Batch, reading: Reading) -> Metric:
    """A diagonal one in which each coordinate's step changes the objective alike, and little."""
    slopes = np.abs(run.program.exact.gradient(reading.point))
    slopes[: reading.mean.size] += np.sqrt(sum(np.mean(raw**2, axis=0) for raw in reading.raw))
    slopes[slopes == 0] = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    gain = FIRST_MOVE * np.min(slopes * np.maximum(np.abs(reading.point), FIRST_MOVE))
    return metrics.with_followers(Metric.of_diagonal(slopes**2 / gain), run.program)


def _is_noise(
    belief: Belief, batch: Batch, reading: Reading, gradient: Array, rng: np.random.Generator
) -> bool:
    """Whether independent draws at the optimum could well have given this projected gradient."""
    run, metric, sampled = batch.run, belief.metric, reading.mean.size
    noise = np.zeros((gradient.size, REPLICAS))
    for rest, weights in zip(reading.rests, batch.weights, strict=True):
        signs = rng.integers(0, 2, (REPLICAS, batch.rows)) * 2.0 - 1
        noise[:sampled] += (((signs - signs.mean(axis=1)[:, None]) * weights) @ rest).T
    projection = run.theta.minimise(gradient, belief.point, metric)
    binding = projection.active & belief.active
    face = run.theta.face(binding, metric)
    move, shakes = face.solve(gradient), face.solve(noise)
    reduced = np.abs(metric @ move)
    terms = np.abs(gradient) + np.abs(run.program.exact.gradient(belief.point))
    terms += np.abs(metric @ belief.point) * line_search.STILL / ROUND_OFF
    if np.all(reduced <= ROUND_OFF * terms):
        return True
    spread = np.sqrt(np.mean((metric @ shakes) ** 2, axis=1))
    if np.any((reduced > OUTLIER * spread + ROUND_OFF * terms) & run.program.curved):
        return False
    return bool(gradient @ move <= QUIET * np.sum(noise * shakes) / REPLICAS)


def _moved(
    belief: Belief,
    search: Search,
    batch: Batch,
    here: Reading,
    line: Line,
    rng: np.random.Generator,
) -> tuple[Belief, Search]:
    """Take the line's step, and learn from the furthest trial that it kept."""
    run, taken = batch.run, line.taken
    lesson, metric, stride = line.beyond or taken, None, 1.0
    if lesson.change is not None:
        exact = run.program.exact
        exact_change = exact.gradient(lesson.reading.point) - exact.gradient(here.point)
        face = run.theta.face(lesson.active & belief.active, belief.metric)
        sketch = metrics.sketch(face, belief.metric, run.program.curved, rng)
        metric = secants.updated(
            belief.metric, batch, lesson.change, exact_change, sketch, search.rough
        )
    rough = search.rough and metric is None
    if metric is None:
        metric = belief.metric.scaled(1 / taken.stride)
    moved = replace(belief, point=taken.reading.point, active=taken.active, metric=metric)
    return moved, replace(search, stride=stride, rough=rough, last=moved.point - belief.point)


def _run_away(
    belief: Belief, search: Search, batch: Batch, line: Line, calm: bool, rng: np.random.Generator
) -> tuple[Belief, Search]:
    """The batch has no minimum. Nor has the problem, unless by chance or for a missed region."""
    if calm:
        count = search.calm + 1
        return belief, replace(search, calm=count, settled=count >= CALM_STEPS)
    reading, run = line.taken.reading, batch.run
    gauge = reading.point[: reading.mean.size, None] - belief.point[: reading.mean.size, None]
    shares = batch.weighted(reading.sizes(gauge))
    error = float(np.linalg.norm(shares))
    explored, missed = exploration.explore(
        belief, batch, reading, gauge, error, error * batch.rows, rng
    )
    if missed > exploration.HARMLESS * error and search.discoveries < DISCOVERIES:
        return explored, replace(search, calm=0, discoveries=search.discoveries + 1)
    if replace(search, growth=search.growth + 1).rows(run) > batch.rows and search.growth < 2:
        return belief, replace(search, calm=0, growth=search.growth + 1)
    return belief, replace(search, unbounded=True)
