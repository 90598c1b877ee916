"""The checks on the samplers behind a set of scenarios, which also teach them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.moments import Moments
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import checks
from isopt._inference.outcome import Answer
from isopt._sampling import weighting
from isopt._sampling.adaptation.importance import VALUE_SHARE, Importance
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import limits_of
from isopt._solver.pilot import BEYOND, HARMLESS, Pilot, adapted
from isopt._types import Array

PILOT_ROWS = (512, 8192)  # enough to judge a tail by, and few enough to hold
NIL = 1e-7  # of their terms: values that are no larger are the round-off of a tie
SPARSE = 0.6  # of the draws of one score: if fewer are effective, the samplers are worth refitting
DEFENSIVE = 0.3  # of the mean size, for every draw: among ties, the next set may give any a slope
SLACK = 0.01  # of the largest price, for a limit that has none: it must be seen to be slack
WIDEST = 1e3  # times the errors, for missed draws

UNBOUNDED_GAP = (
    "The budget ran out before the scenarios could bound the gap. Raise `samples` or `time_limit`."
)


@dataclass(frozen=True, eq=False)
class Audit:
    missed: float  # the mass that the samplers did not reach, in standard errors
    renewed: bool  # they have been changed to reach it
    failed_checks: tuple[str, ...]
    effective_samples: float
    variance_reduction: float

    def applied(self, answer: Answer, tied: bool) -> Answer:
        """Where scenarios are `tied`, round-off decides which have a slope, so all count."""
        few = [] if tied else checks.few_draws(self.effective_samples, 0, False)
        assert answer.errors is not None
        by = float(np.hypot(1, min(self.missed, WIDEST))) if self.missed > HARMLESS else 1.0
        open_ended = answer.gap == np.inf and answer.unmet is None
        return replace(
            answer,
            errors=answer.errors.scaled(by),
            gap=answer.gap * by**2,
            failed_checks=(*self.failed_checks, *few, *[UNBOUNDED_GAP] * open_ended),
            effective_samples=self.effective_samples,
            variance_reduction=self.variance_reduction,
        )


def audit(
    run: Run, incumbent: Incumbent, multipliers: Array, tied: bool, rows: int, key: Key
) -> tuple[Incumbent, Audit]:
    """Of the samplers that gave a set of so many rows, at the incumbent's point."""
    run, size = _lagrangian(run, multipliers), budget.kept_rows(run, np.clip(rows, *PILOT_ROWS))
    size = min(size, budget.power_of_two(budget.allowed(run)))
    batch = Batch.drawn(run, incumbent, size, key)
    pilot = Pilot(batch, batch.evaluate(incumbent.point), np.random.default_rng(key))
    judged = replace(incumbent, importance=_importance(pilot))
    columns = judged.importance.columns
    slopes = _moments(batch, pilot.gradients, columns)
    values = _moments(batch, pilot.values) if judged.importance.value else []
    sizes = pilot.sizes(judged.importance)
    shares, growth = batch.weighted(sizes), rows / size
    error = float(np.linalg.norm(shares)) / np.sqrt(growth)
    reach = max(error * rows, BEYOND * shares.max() * size)
    explored, missed = pilot.explored(judged, error, reach)
    missed = missed / error if error > 0 else np.inf if missed > 0 else 0.0

    families, effective = incumbent.mu.size > 0, growth * checks.effective_samples(slopes)
    failed = checks.missed_region(missed, families)
    heavy = checks.heavy_tail("gradients", slopes, families)
    failed += heavy or checks.heavy_tail("values", values, families)
    # A sampler that is fitted to many scores loses more balance, so it must have more to gain.
    risk = np.sqrt(max(1, *(draws.scores.shape[1] for draws in batch.draws)))
    if renewed := missed > min(HARMLESS * risk, checks.MISSED):
        judged = explored
    elif weighting.effective(shares) < SPARSE * size / risk:
        floor = tied * DEFENSIVE * shares.sum()
        judged = adapted(batch, judged, [own + floor for own in sizes], pilot.rng)
    reduction = checks.variance_reduction(slopes)
    found = Audit(float(missed), bool(renewed), tuple(failed), float(effective), reduction)
    return replace(judged, importance=incumbent.importance), found


def _lagrangian(run: Run, multipliers: Array) -> Run:
    program = run.program
    prices = np.nan_to_num(multipliers[program.theta.b.size :], nan=1.0)
    prices = np.maximum(prices, SLACK * (prices.max(initial=0.0) or 1.0))
    weights = program.weights + prices @ limits_of(program).weights
    return replace(run, program=replace(program, weights=weights, limits=None))


def _importance(pilot: Pilot) -> Importance:
    """Each slope in units of its usual size, as a kink has no curvature to weigh them by."""
    weights, exact = np.concatenate(pilot.batch.weights), pilot.run.program.exact
    gradients, values = np.vstack(pilot.gradients.rests), np.vstack(pilot.values.rests)[:, 0]
    usual = np.sqrt(weights @ gradients**2) + np.abs(pilot.gradients.mean)
    usual += np.abs(exact.gradient(pilot.gradients.point))[: usual.size]
    usual[usual == 0] = usual.max(initial=0.0) or 1.0
    size = weights @ weighting.norms(gradients / usual) or 1.0
    value, terms = weights @ np.abs(values), usual @ np.abs(pilot.gradients.point[: usual.size])
    share = VALUE_SHARE * size / value if value > NIL * terms else 0.0
    return Importance(np.diag(1 / usual), float(share))


def _moments(batch: Batch, evaluation: Evaluation, columns: Array | None = None) -> list[Moments]:
    found = []
    for rest, weights in zip(evaluation.rests, batch.weights, strict=True):
        vectors, ratios = rest if columns is None else rest @ columns, weights * batch.rows
        found.append(Moments.of(ratios @ vectors, weighting.norms(vectors), ratios))
    return found
