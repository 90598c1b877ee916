"""The answer of an epoch: one projected Newton step from its average, and that step's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Errors, Rows
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import Linearisation
from isopt._solver.smooth.epoch import Epoch
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.lack_of_fit import lack_of_fit
from isopt._solver.smooth.newton import Newton
from isopt._solver.smooth.probes import NIL
from isopt._solver.smooth.replications import Replications
from isopt._solver.smooth.sqp import SQP
from isopt._types import Array, Mask

FIRM = 6.0  # standard errors of its multiplier, beyond which a row is not probed across
GAP_LEVEL = 0.97  # above 95%, to pay for the curvature's error and for repeated looks
MISFIT = 1.5  # times a metric's relative misfit, by which the errors that it gives may be too small
ROUND_OFF = 1e-13  # of the point's size: no interval is narrower


@dataclass(frozen=True, eq=False)
class Estimate:
    answer: Answer
    error: float  # the standard error of the mean gradient and value, in the epoch's importance
    free: int  # curved directions that no row holds
    drifting: bool  # the average is not stationary on its face
    kinked: bool
    mismatched: bool
    lost: bool = False  # it drifts, and the model does not say where to
    linearisation: Linearisation | None = None  # about the answer

    @property
    def errors(self) -> Errors:
        assert self.answer.errors is not None
        return self.answer.errors

    @property
    def settled(self) -> bool:
        return not (self.drifting or self.kinked or self.mismatched)


def firm_rows(run: Run, epoch: Epoch, metric: Metric) -> Mask:
    """Equalities, and the rows that the whole epoch stayed on with a clear multiplier."""
    found = Replications(run, epoch).gradients(run)
    multipliers = run.theta.minimise(found.mean(axis=0), epoch.average, metric).multipliers
    equal = run.program.theta.equal
    pushed = equal | (epoch.held & (multipliers > 0))
    face, noise = run.theta.face(pushed, metric), weighting.replicates(found).T
    errors = weighting.norms(face.multipliers(noise - metric @ face.solve(noise)))
    pushed[run.stated.program.theta.b.size :] = False  # a limit's row has yet to find its place
    return equal | (pushed & (multipliers > FIRM * errors))


def estimate(run: Run, epoch: Epoch, curvature: HessianModel, incumbent: Incumbent) -> Estimate:
    metric, about = incumbent.metric, incumbent.linearisation
    found = Replications(run, epoch, None if about is None else about.pinned)
    sqp = None if about is None else SQP(run, about, found, curvature)
    run, newton = (sqp.run, sqp.newton) if sqp else (run, Newton(run, found, curvature))
    fit, centre, frame = lack_of_fit(newton), newton.centre, newton.frame
    point, tight = centre + frame @ newton.move, curvature.firm | newton.pushed
    point = _on_bounds(run.stated, sqp.corrected(point, tight, metric) if sqp else point, tight)
    grain = ROUND_OFF * np.sqrt(centre @ (metric @ centre))
    misjudged = np.vstack([fit.bias[:, None] * newton.axes, grain * newton.curved.T])
    spread = np.vstack(
        [newton.replicates + newton.shifts, misjudged, *([sqp.unexplained()] if sqp else [])]
    )
    widening = 1 + MISFIT * (curvature.misfit or 0.0)
    spread *= widening
    rows, multiplier_errors, released = _rows(run, newton, point, spread, metric)
    own, weights, moves = _padded(found.noise, len(spread)), run.program.weights, spread @ frame.T
    priced = sqp is not None and sqp.about.multipliers.any()  # those limits then bear the bend
    rest = found.rest if priced else np.hypot(found.rest, _bends(run, newton))
    objective = np.append(own @ weights, np.linalg.norm(rest * weights))
    errors = Errors(
        newton.freedom,
        np.vstack([moves, found.move_errors]),
        _padded(multiplier_errors, len(objective)),
        np.vstack([own + moves @ found.slopes.T, rest]),
        objective,
        (frame @ newton.level).T,
    )
    sloping, flat_gap = _flat(run, newton, metric)
    gap = _gap(newton.replicates, newton.freedom) + 2 * np.sum(misjudged**2)
    gap = widening**2 * gap + flat_gap
    if fit.kinked:  # by convexity alone, this bounds what the path's own scatter costs
        rises = np.sum((newton.found - newton.gradient) * newton.offsets, axis=1)
        gap += max(rises.mean(), 0.0)
    noise = newton.noise[:, : run.program.sampled]
    values = found.noise @ (weights if run.program.emphasis is None else run.program.emphasis)
    lost = newton.too_far or sloping or fit.unproven
    result = Estimate(
        Answer(
            point=point, theta_rows=rows, terms=found.terms(point), errors=errors, gap=float(gap)
        ),
        float(np.linalg.norm(epoch.importance.sizes(noise, np.nan_to_num(values)))),
        newton.curved.shape[1],
        lost or released or fit.travelling,
        fit.kinked,
        fit.mismatched,
        lost,
    )
    if sqp is None:
        return result
    answer, about, lost = sqp.stated(result.answer, lost)
    return replace(
        result,
        answer=answer,
        drifting=result.drifting or lost or sqp.unreliable,
        mismatched=result.mismatched or sqp.repriced,
        lost=lost,
        linearisation=about,
    )


def _bends(run: Run, newton: Newton) -> Array:
    """For each entry, the most that it may rise above its tangent over the step."""
    program = run.program
    weights = np.abs(program.weights * program.by_entry([term.sign for term in program.terms]))
    weights *= np.sqrt(np.count_nonzero(weights))  # errors add in squares
    return np.divide(newton.rise, weights, out=0 * weights, where=weights > 0)


def _on_bounds(run: Run, point: Array, tight: Mask) -> Array:
    """The point within its simple bounds, and exactly on those among the tight rows."""
    theta = run.program.theta
    rows = np.flatnonzero(tight[: theta.b.size] & (np.diff(theta.A.indptr) == 1))
    columns, entries = (part[theta.A.indptr[rows]] for part in (theta.A.indices, theta.A.data))
    ends = np.divide(theta.b[rows], entries, out=point[columns], where=entries != 0) + 0.0
    near = np.abs(ends - point[columns]) <= ROUND_OFF * np.abs(point).max(initial=0)
    point[columns[near]] = ends[near]
    return theta.clip(point)


def _rows(
    run: Run, newton: Newton, point: Array, spread: Array, metric: Metric
) -> tuple[Rows, Array, bool]:
    """The rows' states, their multipliers' errors, and whether a firm row has let go."""
    theta, firm, rows = run.program.theta, newton.curvature.firm, newton.rows
    final = run.theta.minimise(newton.gradient + newton.image @ newton.move, point, metric)
    holding, loose = firm | newton.decided, newton.pushed & ~newton.decided
    forces = _padded(newton.noise, len(spread)) + spread @ newton.image.T
    errors = run.theta.face(holding, metric).multipliers(forces.T).T
    if loose.any():
        held_too = run.theta.face(holding | loose, metric).multipliers(newton.noise.T).T
        errors[: len(held_too), loose] = held_too[:, loose]

    active = theta.tight(point) | holding | loose
    sizes, slack_errors = weighting.norms(rows), weighting.norms(rows @ spread.T)
    near = newton.slack - rows @ newton.move <= newton.decisive * slack_errors
    near &= slack_errors > NIL * sizes * np.linalg.norm(spread)
    adrift = active & (weighting.norms(rows @ newton.level) > np.sqrt(NIL) * sizes)
    weak = firm & (final.multipliers < newton.decisive * weighting.norms(errors.T))
    undecided = ~theta.equal & np.where(holding, weak, near | adrift)
    multipliers = np.where(active, final.multipliers, 0.0)
    return Rows(active, undecided, multipliers), errors, bool(np.any(firm & ~final.active))


def _flat(run: Run, newton: Newton, metric: Metric) -> tuple[bool, float]:
    """Whether a flat direction clearly slopes, and the gap that a hidden slope could cause."""
    directions = newton.frame @ newton.level
    terms = np.abs(newton.gradient) + np.abs(run.program.exact.gradient(newton.centre))
    round_off = np.linalg.norm((terms / metric.scale)[run.program.curved])
    round_off = NIL * (round_off + terms @ np.abs(directions))
    hidden = newton.decisive * weighting.norms((newton.noise @ directions).T)
    gap = 0.0
    for index in np.flatnonzero(hidden > round_off):
        low, high = run.program.theta.extent(metric @ directions[:, index])
        gap += hidden[index] * (high - low)
        if gap == np.inf:
            return True, gap
    return bool(np.any(np.abs(newton.move @ newton.level) > hidden + round_off)), gap


def _gap(replicates: Array, freedom: float) -> float:
    """An upper quantile of half the squared error, by the nearest chi-squared law."""
    total, count = np.sum(replicates**2), len(replicates) - 1
    if not total > metric_fit.SMALLEST:
        return 0.0
    squares = (np.sum((replicates @ replicates.T / total) ** 2) - 1 / count) * count / (count + 1)
    rank = np.clip(1 / max(squares, metric_fit.SMALLEST), 1, replicates.shape[1])
    return float(total / 2 * special.fdtri(rank, rank * freedom, GAP_LEVEL))


def _padded(rows: Array, count: int) -> Array:
    return np.vstack([rows, np.zeros((count - len(rows), rows.shape[1]))])
