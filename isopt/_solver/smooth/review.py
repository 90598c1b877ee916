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
from isopt._solver.smooth import hessian, probes, schedule
from isopt._solver.smooth.epoch import Epoch
from isopt._solver.smooth.estimate import Estimate, estimate, firm_rows
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.stand_in import calibrated
from isopt._types import Array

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

    rows: int  # behind the answer
    effective_samples: float
    variance_reduction: float
    curvature: HessianModel | None = None
    estimate: Estimate | None = None
    lasting: tuple[str, ...] = ()  # failed checks on the problem or the samplers, so on any epoch
    passing: tuple[str, ...] = ()  # and those on this epoch alone
    unreached: bool = False  # the samplers missed something, and may since have changed

    @property
    def failed_checks(self) -> tuple[str, ...]:
        return self.lasting + self.passing

    @property
    def settled(self) -> bool:
        """Whether the point, the metric and the samplers have all come to rest."""
        return not self.unreached and (self.estimate is None or self.estimate.settled)

    @property
    def gap(self) -> float:
        """Infinite unless every check passed."""
        return self.estimate.answer.gap if self.estimate and not self.failed_checks else np.inf

    @property
    def kinked(self) -> bool:
        """Whether the gradient jumps near the answer."""
        return self.estimate is not None and self.estimate.kinked


def better(old: Review | None, new: Review) -> Review:
    """The review to report: the new one, unless it went astray and leaves the old one standing."""
    if old is None or old.estimate is None or old.failed_checks or new.lasting or new.unreached:
        return new
    if new.estimate is None:
        return old
    # More noise alone is no setback: it may come from draws that the old epoch never met.
    if not new.passing and (new.settled or new.gap <= SETBACK * old.gap):
        return new
    errors, point = old.estimate.errors, old.estimate.answer.point
    spread = errors.point if new.passing else np.vstack([errors.point, new.estimate.errors.point])
    room = AGREEMENT * weighting.norms(spread.T) + probes.NIL * np.abs(point)
    agrees = (np.abs(new.estimate.answer.point - point) <= room) | errors.flat.any(axis=0)
    return old if agrees.all() else new


def review(
    run: Run, incumbent: Incumbent, epoch: Epoch, past: Review | None, key: Key
) -> tuple[Incumbent, Review]:
    fitted, effective = incumbent.epoch is not None, checks.effective_samples(epoch.behind)
    found = Review(epoch.spent, effective, checks.variance_reduction(epoch.behind))
    epoch = replace(epoch, importance=epoch.importance.valuing(epoch.size, epoch.value_size))
    incumbent = replace(
        incumbent,
        point=epoch.average,
        active=firm_rows(run, epoch, incumbent.metric),
        mu=epoch.mu.point,
        importance=epoch.importance,
        rate=effective / epoch.spent or 1.0,
        epoch=epoch.spent,
    )
    if (rows := schedule.pilot_rows(run, epoch.spent)) > budget.allowed(run):
        return incumbent, replace(found, passing=(UNMEASURED,))
    batch = Batch.drawn(run, incumbent, rows, key)
    pilot = Pilot(batch, batch.evaluate(incumbent.point), np.random.default_rng(key))
    began = run.evaluator.rows
    curvature = _curvature(pilot, incumbent, epoch, past is not None and past.kinked)
    if curvature is None:
        return incumbent, replace(found, passing=(UNMEASURED,))
    if curvature.crossings < np.inf:
        probed = max((run.evaluator.rows - began) / (1 + run.program.chance), rows) * incumbent.rate
        incumbent = replace(incumbent, crossing_rate=max(curvature.crossings, 1) / probed)
    answer = estimate(run, epoch, curvature, incumbent)
    incumbent, missed = _explored(pilot, incumbent, epoch, answer.error)
    found = replace(
        found,
        curvature=curvature,
        estimate=_widened(answer, missed) if missed > HARMLESS else answer,
        lasting=_lasting_failures(epoch, curvature, answer, missed),
        passing=_passing_failures(epoch, curvature, answer),
        unreached=missed > HARMLESS,
    )

    incumbent = _at_answer(pilot, incumbent, curvature, answer)
    over = budget.left(run) < IDLE * epoch.spent or (run.tol and found.gap < run.tol)
    if over and answer.settled and fitted:  # the samplers were fitted to this face before
        return incumbent, found
    incumbent = pilot.with_importance(incumbent)
    if found.unreached:
        return incumbent, found
    return replace(pilot.adapted(incumbent), mu=incumbent.mu), found  # mu has seen far more draws


def _curvature(
    pilot: Pilot, incumbent: Incumbent, epoch: Epoch, probed: bool
) -> HessianModel | None:
    run, wanted = pilot.run, schedule.probe_rows(pilot.run, incumbent, epoch.spent)

    def rows() -> float:
        return max(min(wanted, budget.allowed(run) - search_rows(run)), 1)

    model = hessian.measure(pilot.batch, pilot.gradients, incumbent, epoch, rows(), probed)
    if model is None or not run.program.chance:
        return model
    held = incumbent.active | epoch.held
    return calibrated(run, incumbent, model, held, rows(), (*pilot.batch.key, 1))


def _explored(
    pilot: Pilot, incumbent: Incumbent, epoch: Epoch, error: float
) -> tuple[Incumbent, float]:
    """With samplers that reach further, and the mass that the epoch's missed, in such errors."""
    top = np.hypot(_top(epoch.sizes), epoch.importance.value * _top(epoch.value_sizes))
    stated = error if top.any() else 0.0  # an epoch that met no draw reaches none
    error, reach = max(stated, top[-1] / epoch.spent), max(stated * epoch.spent, BEYOND * top[0])
    explored, missed = pilot.explored(incumbent, error, reach)
    return explored, missed / error if error > 0 else np.inf if missed > 0 else 0.0


def _at_answer(
    pilot: Pilot, incumbent: Incumbent, curvature: HessianModel, found: Estimate
) -> Incumbent:
    active, about = found.answer.theta_rows.active, found.linearisation
    if about is not None:
        active = np.append(active, about.pinned)
        about = replace(about, windows=windows.remeasured(pilot.batch, pilot.gradients))
    point, metric = found.answer.point, hessian.steering(pilot.run, incumbent.metric, curvature)
    return replace(incumbent, point=point, active=active, metric=metric, linearisation=about)


def _top(streams: tuple[Moments, ...]) -> Array:
    """The few largest weighted sizes, in ascending order."""
    return np.sort(np.concatenate([np.zeros(SEEN), *(sizes.top for sizes in streams)]))[-SEEN:]


def _widened(found: Estimate, missed: float) -> Estimate:
    answer, by = found.answer, np.hypot(1, min(missed, 1 / probes.NIL))
    return replace(
        found, answer=replace(answer, errors=found.errors.scaled(by), gap=answer.gap * by**2)
    )


def _lasting_failures(
    epoch: Epoch, curvature: HessianModel, found: Estimate, missed: float
) -> tuple[str, ...]:
    families = epoch.mu.point.size > 0
    failed = checks.missed_region(missed, families) + [checks.NOT_CONVEX] * (not curvature.convex)
    seen = checks.effective_samples(epoch.behind) or np.nan_to_num(found.answer.terms).any()
    if epoch.importance.fixed and not seen:
        failed.append(checks.ALL_ZERO)
    heavy = checks.heavy_tail("gradients", epoch.sizes, families)
    return (*failed, *(heavy or checks.heavy_tail("values", epoch.value_sizes, families)))


def _passing_failures(epoch: Epoch, curvature: HessianModel, found: Estimate) -> tuple[str, ...]:
    failed, effective = [NOT_STATIONARY] * found.drifting, checks.effective_samples(epoch.behind)
    noisy = effective > 0 or curvature.crossings < np.inf
    if noisy and (few := checks.few_draws(effective, found.free, epoch.mu.point.size > 0)):
        return (*failed, *few)
    failed += [ILL_CONDITIONED] * ((curvature.misfit or 0.0) > MOST_MISFIT)
    vertex = not (found.free or found.errors.flat.size)  # there the rows alone place the answer
    if not vertex and curvature.crossings < CROSSINGS + 2 * found.free:
        failed.append(
            f"Only {curvature.crossings:.0f} effective draws are behind the curvature, too few "
            "for the error bars. Raise `samples`."
        )
    return tuple(failed)
