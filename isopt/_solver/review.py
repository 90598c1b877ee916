"""The end of an epoch: measure the curvature, form the answer, check it and learn from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._solver import budget, checks, exploration
from isopt._solver import curvature as curvatures
from isopt._solver.belief import Batch, Belief, Key, resampled
from isopt._solver.curvature import Curvature
from isopt._solver.epoch import Epoch
from isopt._solver.estimate import Estimate, estimate, firm_rows
from isopt._solver.method import Run
from isopt._solver.outcome import Errors
from isopt._types import Array

PROBE_SHARE = 0.06  # of an epoch's rows: the curvature is then known to a few per cent
PROBE_ROWS = (4096, 512)  # at least the first, plus the second for each free direction
LESSON_SHARE = 1 / 16  # of an epoch's rows, for the batch that the samplers are refitted on
LESSON_ROWS = 16384  # and at most
SMALL_SHARE = 1 / 8  # of a small budget, at most, for either
PILOT_ROWS = 256  # the probes start as far out as this many independent draws would err
SPREADS = 3.0  # and at least this many times as far as the path has strayed
FINEST = 1e-10  # of the point's own size, so that round-off does not swamp a difference
SEEN = 3  # weighted sizes as large as the sampler has drawn this often are within its reach
SHARPENING = 3.0  # at a kink, the next epoch's steps are shorter by this


@dataclass(frozen=True, eq=False)
class Verdict:
    """What an epoch found. Without a curvature there is no estimate."""

    curvature: Curvature | None
    estimate: Estimate | None
    doubts: tuple[str, ...]
    unreached: bool  # the samplers missed something, and may since have changed
    rows: int  # behind the answer
    effective_samples: float
    variance_reduction: float

    @property
    def unsettled(self) -> bool:
        """Whether the point, the metric or the samplers have yet to come to rest."""
        answer = self.estimate
        return self.unreached or (answer is not None and (answer.drifting or answer.kinked))


def cost(run: Run, belief: Belief, rows: float) -> float:
    """About how many rows it takes to review an epoch of so many."""
    return probe_rows(run, belief, rows) + budget.usual_rows(run) + exploration.cost(run)


def probe_rows(run: Run, belief: Belief, rows: float) -> float:
    free = min(max(belief.point.size - np.count_nonzero(belief.active), 1), run.program.sampled)
    least = min(PROBE_ROWS[0] + PROBE_ROWS[1] * free, SMALL_SHARE * budget.total(run))
    return max(PROBE_SHARE * rows, least, 2 * curvatures.least_rows(free))


def review(run: Run, belief: Belief, epoch: Epoch, key: Key) -> tuple[Belief, Verdict]:
    rng, metric = np.random.default_rng(key), belief.metric
    firm = firm_rows(run, epoch, metric)
    belief = replace(belief, point=epoch.average, active=epoch.held, mu=epoch.mu.point)
    spare = budget.allowed(run) - budget.usual_rows(run) - exploration.cost(run)
    probes = min(probe_rows(run, replace(belief, active=firm), epoch.spent), spare)
    curvature = curvatures.measure(run, belief, firm, _radius(belief, epoch), probes, (*key, 0))
    figures = epoch.spent, checks.effective_samples(epoch), checks.variance_reduction(epoch)
    if curvature is None:
        return belief, Verdict(None, None, (checks.UNMEASURED,), False, *figures)

    answer = estimate(run, epoch, curvature, metric)
    belief = replace(belief, point=answer.point, active=answer.rows.active)
    belief, missed = _look_around(run, belief, epoch, answer, (*key, 1), rng)
    doubts = checks.doubts(epoch, curvature, answer, missed)
    unreached = missed > exploration.HARMLESS * answer.error
    if unreached and answer.error > 0:
        answer = _widened(answer, np.hypot(1, missed / answer.error))
    metric = curvatures.steering(run, metric, curvature)
    belief = replace(belief, metric=metric.scaled(SHARPENING) if answer.kinked else metric)
    return belief, Verdict(curvature, answer, tuple(doubts), unreached, *figures)


def _radius(belief: Belief, epoch: Epoch) -> float:
    def size(x: Array) -> float:
        return float(np.sqrt(np.mean(np.sum(x * (belief.metric @ x), axis=0))))

    offsets = np.array([record.point - belief.point for record in epoch.records]).T
    free = max(belief.point.size - np.count_nonzero(epoch.held), 1)
    noise = 0.0 if belief.fixed else np.sqrt(epoch.noise / free / PILOT_ROWS)
    return max(noise, SPREADS * size(offsets), FINEST * size(belief.point)) or FINEST


def _look_around(
    run: Run, belief: Belief, epoch: Epoch, answer: Estimate, key: Key, rng: np.random.Generator
) -> tuple[Belief, float]:
    """Search for what the samplers miss at the answer, and refit them there."""
    spare = budget.left(run) - exploration.cost(run)
    wanted = min(LESSON_SHARE * epoch.spent, LESSON_ROWS, SMALL_SHARE * spare)
    rows = max(budget.kept_rows(run, wanted), budget.usual_rows(run))
    if rows > budget.allowed(run):
        return belief, 0.0
    batch = Batch(run, belief, rows, key)
    reading = batch.read(belief.point, belief.kind)
    top = np.sort(np.concatenate([np.zeros(SEEN), *(sizes.top for sizes in epoch.sizes)]))
    reach = max(answer.error * epoch.spent, top[-SEEN])
    explored, missed = exploration.explore(
        belief, batch, reading, epoch.gauge, answer.error, reach, rng
    )
    if missed > exploration.HARMLESS * answer.error:
        return explored, missed
    refitted = resampled(belief, batch, reading.sizes(belief.gauge(run, rng)), rng)
    return replace(refitted, mu=belief.mu), missed  # mu has learned from far more draws


def _widened(answer: Estimate, by: float) -> Estimate:
    e = answer.errors
    errors = Errors(
        e.freedom, by * e.point, by * e.multipliers, by * e.terms, by * e.objective, e.flat
    )
    return replace(answer, errors=errors, gap=answer.gap * by**2)
