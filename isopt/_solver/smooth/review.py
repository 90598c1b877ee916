"""The end of an epoch: measure the curvature, form the answer, check it and learn from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.moments import Moments
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference import checks
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import windows
from isopt._solver.pilot import BEYOND, HARMLESS, Pilot, search_rows
from isopt._solver.smooth import hessian as hessians
from isopt._solver.smooth import probes
from isopt._solver.smooth.differences import least_rows
from isopt._solver.smooth.epoch import Epoch
from isopt._solver.smooth.estimate import Estimate, estimate, firm_rows
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.stand_in import calibrated
from isopt._types import Array

PROBE_SHARE = 0.06  # of an epoch's rows: the curvature is then known to a few per cent
AMPLE = 3.0  # times the rows that probes need: more would change neither the step nor its errors
SMALL_SHARE = 1 / 6  # of the whole budget, at most, if more are needed to change enough draws
PILOT_SHARE = 1 / 32  # of an epoch's rows, for the batch that the samplers are refitted on
PILOT_ROWS = (4096, 16384)  # but enough to place a mixture's parts, and few enough to hold
IDLE = 0.1  # of an epoch's rows: with fewer left, better samplers would go unused
SEEN = 3  # weighted sizes as large as the sampler has drawn this often are within its reach
SETBACK = 4.0  # a gap this many times the last is a setback, not chance
AGREEMENT = 4.0  # standard errors within which a later answer bears out an earlier one
CROSSINGS = 12  # effective draws, plus two for each direction, before the curvature is known
MOST_MISFIT = 0.8  # of a metric on a large face, beyond which wider intervals cannot make up for it

UNMEASURED = (
    "The curvature at the answer could not be measured, so it has no error bars. That takes 16 "
    "samples for each free direction. Raise `samples`."
)
ILL_CONDITIONED = (
    "The variables are too many for a dense Hessian, and a diagonal with a few factors describes "
    "their curvature too poorly for error bars. Raise `samples`, or use fewer variables."
)
NOT_STATIONARY = (
    "The answer is not stationary: fresh draws still show a slope along the constraints "
    "that bind. Raise `samples`. If it stays so, check that the optimum is attained."
)


@dataclass(frozen=True, eq=False)
class Review:
    """What an epoch found. Without a curvature there is no estimate."""

    curvature: HessianModel | None
    estimate: Estimate | None
    failed_checks: tuple[str, ...]
    lasting: bool  # some failed check is about the problem or the samplers, and so about any epoch
    unreached: bool  # the samplers missed something, and may since have changed
    rows: int  # behind the answer
    effective_samples: float
    variance_reduction: float

    @property
    def unsettled(self) -> bool:
        """Whether the point, the metric or the samplers have yet to come to rest."""
        answer = self.estimate
        return self.unreached or (answer is not None and not answer.settled)


def better(old: Review | None, new: Review) -> Review:
    """The review to report: the new one, unless it went astray and leaves the old one standing."""
    if old is None or old.estimate is None or old.failed_checks or new.lasting or new.unreached:
        return new
    if new.estimate is None:
        return old
    # More noise alone is no setback: it may come from draws that the old epoch never met.
    if not new.failed_checks and (
        new.estimate.settled or new.estimate.answer.gap <= SETBACK * old.estimate.answer.gap
    ):
        return new
    errors = old.estimate.errors
    spread = (
        errors.point if new.failed_checks else np.vstack([errors.point, new.estimate.errors.point])
    )
    room = AGREEMENT * weighting.norms(spread.T) + probes.NIL * np.abs(old.estimate.answer.point)
    agrees = (
        np.abs(new.estimate.answer.point - old.estimate.answer.point) <= room
    ) | errors.flat.any(axis=0)
    return old if agrees.all() else new


def cost(run: Run, incumbent: Incumbent, rows: float) -> float:
    """About how many rows it takes to review an epoch of so many."""
    probed = probe_rows(run, incumbent, rows)
    return probed * (1 + run.program.chance) + _pilot_rows(run, rows) + search_rows(run)


def probe_rows(run: Run, incumbent: Incumbent, rows: float) -> float:
    telling = telling_rows(run, incumbent)
    least = min(telling, rows, SMALL_SHARE * budget.total(run))
    return max(
        min(PROBE_SHARE * rows, AMPLE * telling), least, 2 * least_rows(_free(run, incumbent))
    )


def telling_rows(run: Run, incumbent: Incumbent) -> float:
    """The rows that probes take to change as many draws as they should."""
    return hessians.wanted_crossings(_free(run, incumbent)) / (
        incumbent.crossing_rate * incumbent.rate
    )


def _free(run: Run, incumbent: Incumbent) -> int:
    free = max(incumbent.point.size - int(incumbent.active.sum()), 1)
    return hessians.SUBSPACE if hessians.is_large(run, free) else min(free, run.program.sampled)


def _pilot_rows(run: Run, rows: float) -> int:
    wanted = np.clip(PILOT_SHARE * rows, min(PILOT_ROWS[0], rows / 2), PILOT_ROWS[1])
    return max(budget.kept_rows(run, wanted), budget.usual_rows(run))


def review(
    run: Run, incumbent: Incumbent, epoch: Epoch, past: Review | None, key: Key
) -> tuple[Incumbent, Review]:
    rng, firm = np.random.default_rng(key), firm_rows(run, epoch, incumbent.metric)
    fitted = incumbent.epoch is not None
    figures = (
        epoch.spent,
        checks.effective_samples(epoch.behind),
        checks.variance_reduction(epoch.behind),
    )
    epoch = replace(epoch, importance=epoch.importance.valuing(epoch.size, epoch.value_size))
    incumbent = replace(
        incumbent, point=epoch.average, active=firm, mu=epoch.mu.point, importance=epoch.importance
    )
    incumbent = replace(incumbent, rate=figures[1] / epoch.spent or 1.0, epoch=epoch.spent)
    unmeasured = Review(None, None, (UNMEASURED,), False, False, *figures)
    if _pilot_rows(run, epoch.spent) > budget.allowed(run):
        return incumbent, unmeasured
    batch = Batch.drawn(run, incumbent, _pilot_rows(run, epoch.spent), key)
    evaluation = batch.evaluate(incumbent.point)
    rows = probe_rows(run, incumbent, epoch.spent)
    rows = max(min(rows, budget.allowed(run) - search_rows(run)), 1)
    began, suspect = run.evaluator.rows, past and past.estimate and past.estimate.kinked
    curvature = hessians.measure(batch, evaluation, incumbent, firm, epoch, rows, bool(suspect))
    spent = max(run.evaluator.rows - began, batch.rows)
    if curvature is None:
        return incumbent, unmeasured
    if run.program.chance:
        rows_left = min(rows, budget.allowed(run) - search_rows(run))
        curvature = calibrated(run, incumbent, curvature, firm | epoch.held, rows_left, (*key, 1))
    answer = estimate(run, epoch, curvature, incumbent)

    pilot = Pilot(batch, evaluation, rng)
    top = np.hypot(_top(epoch.sizes), epoch.importance.value * _top(epoch.value_sizes))
    stated = answer.error if top.any() else 0.0  # an epoch that met no draw reaches none
    error, reach = max(stated, top[-1] / epoch.spent), max(stated * epoch.spent, BEYOND * top[0])
    explored, missed = pilot.explored(incumbent, error, reach)
    excess = missed / error if error > 0 else np.inf if missed > 0 else 0.0
    lasting = _lasting_failures(epoch, curvature, answer, excess)
    failed_checks = (*lasting, *_passing_failures(epoch, curvature, answer))
    unreached = excess > HARMLESS
    if unreached:
        answer = _widened(answer, np.hypot(1, min(excess, 1 / probes.NIL)))

    metric = hessians.steering(run, incumbent.metric, curvature)
    active, about = answer.answer.theta_rows.active, answer.linearisation
    if about is not None:
        active = np.append(active, about.pinned)
        about = replace(about, windows=windows.remeasured(batch, evaluation))
    moved = replace(
        explored, point=answer.answer.point, active=active, metric=metric, linearisation=about
    )
    if curvature.crossings < np.inf:
        moved = replace(moved, crossing_rate=max(curvature.crossings, 1) / (spent * incumbent.rate))
    over = budget.left(run) < IDLE * epoch.spent or (run.tol and answer.answer.gap < run.tol)
    if not (over and answer.settled and fitted):  # the samplers were fitted to this face before
        moved = pilot.with_importance(moved)
        if not unreached:  # mu has learned from far more draws than these
            moved = replace(pilot.adapted(moved), mu=incumbent.mu)
    return moved, Review(curvature, answer, failed_checks, bool(lasting), unreached, *figures)


def _top(streams: tuple[Moments, ...]) -> Array:
    """The few largest weighted sizes, in ascending order."""
    return np.sort(np.concatenate([np.zeros(SEEN), *(sizes.top for sizes in streams)]))[-SEEN:]


def _widened(found: Estimate, by: float) -> Estimate:
    answer = found.answer
    return replace(
        found, answer=replace(answer, errors=found.errors.scaled(by), gap=answer.gap * by**2)
    )


def _lasting_failures(
    epoch: Epoch, curvature: HessianModel, found: Estimate, missed: float
) -> list[str]:
    """Those that no earlier epoch is free of."""
    families = epoch.mu.point.size > 0
    failed = checks.missed_region(missed, families) + [checks.NOT_CONVEX] * (not curvature.convex)
    seen = checks.effective_samples(epoch.behind) or np.nan_to_num(found.answer.terms).any()
    if epoch.importance.fixed and not seen:
        failed.append(checks.ALL_ZERO)
    heavy = checks.heavy_tail("gradients", epoch.sizes, families)
    return failed + (heavy or checks.heavy_tail("values", epoch.value_sizes, families))


def _passing_failures(epoch: Epoch, curvature: HessianModel, found: Estimate) -> list[str]:
    """Those about this epoch alone."""
    failed, effective = [NOT_STATIONARY] * found.drifting, checks.effective_samples(epoch.behind)
    noisy = effective > 0 or curvature.crossings < np.inf
    if noisy and (few := checks.few_draws(effective, found.free, epoch.mu.point.size > 0)):
        return failed + few
    failed += [ILL_CONDITIONED] * ((curvature.misfit or 0.0) > MOST_MISFIT)
    vertex = not (found.free or found.errors.flat.size)  # there the rows alone place the answer
    if not vertex and curvature.crossings < CROSSINGS + 2 * found.free:
        failed.append(
            f"Only {curvature.crossings:.0f} effective draws are behind the curvature, too few "
            "for the error bars. Raise `samples`."
        )
    return failed
