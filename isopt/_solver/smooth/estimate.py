"""The answer of an epoch: one projected Newton step from its average, and that step's error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Errors, Rows
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._solver.smooth.epoch import Epoch, gradients
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.lack_of_fit import lack_of_fit
from isopt._solver.smooth.newton import Newton
from isopt._solver.smooth.probes import NIL
from isopt._types import Array, Mask

FIRM = 6.0  # standard errors of its multiplier, beyond which a row is not probed across
GAP_LEVEL = 0.97  # above 95%, to pay for the curvature's error and for repeated looks
# Balanced draws make a smooth value so exact that a sliver which no net hit would show. Its
# standard error is therefore at least that of this many of the heaviest draw.
UNSEEN = 1.0
COVER = float(special.ndtri(0.975))  # standard errors in half of a 95% interval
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

    @property
    def errors(self) -> Errors:
        assert self.answer.errors is not None
        return self.answer.errors

    @property
    def settled(self) -> bool:
        return not (self.drifting or self.kinked or self.mismatched)


def firm_rows(run: Run, epoch: Epoch, metric: Metric) -> Mask:
    """Equalities, and the rows that the whole epoch stayed on with a clear multiplier."""
    found = np.vstack([gradients(run, record) for record in epoch.records])
    multipliers = run.theta.minimise(found.mean(axis=0), epoch.average, metric).multipliers
    equal = run.program.theta.equal
    pushed = equal | (epoch.held & (multipliers > 0))
    face, noise = run.theta.face(pushed, metric), weighting.replicates(found).T
    errors = weighting.norms(face.multipliers(noise - metric @ face.solve(noise)))
    return equal | (pushed & (multipliers > FIRM * errors))


def estimate(run: Run, epoch: Epoch, curvature: HessianModel, metric: Metric) -> Estimate:
    newton = Newton(run, epoch, curvature)
    fit, centre, frame = lack_of_fit(newton), newton.centre, newton.frame
    point = _on_bounds(run, centre + frame @ newton.move, curvature.firm | newton.pushed)

    grain = ROUND_OFF * np.sqrt(centre @ (metric @ centre))
    misjudged = np.vstack([fit.doubts[:, None] * newton.axes, grain * newton.curved.T])
    spread = np.vstack([newton.shakes, misjudged])
    rows, multiplier_errors, released = _rows(run, newton, point, spread, metric)
    term_values, term_errors, objective = _values(run, epoch, point, spread @ frame.T)
    errors = Errors(
        newton.freedom,
        _padded(spread @ frame.T, len(objective)),
        _padded(multiplier_errors, len(objective)),
        term_errors,
        objective,
        (frame @ newton.level).T,
    )

    sloping, flat_gap = _flat(run, newton, metric)
    gap = _gap(newton.shakes, newton.freedom) + 2 * np.sum(misjudged**2) + flat_gap
    if fit.kinked:  # by convexity alone, this bounds what the path's own scatter costs
        rises = np.sum((newton.found - newton.gradient) * newton.offsets, axis=1)
        gap += max(rises.mean(), 0.0)
    noise = newton.noise[:, : run.program.sampled]
    scatter = epoch.importance.sizes(noise, np.nan_to_num(objective[: len(noise)]))
    lost = newton.too_far or sloping or fit.unproven
    return Estimate(
        Answer(point=point, theta_rows=rows, terms=term_values, errors=errors, gap=float(gap)),
        float(np.linalg.norm(scatter)),
        newton.curved.shape[1],
        lost or released or fit.travelling,
        fit.kinked,
        fit.mismatched,
        lost,
    )


def _on_bounds(run: Run, point: Array, tight: Mask) -> Array:
    """The point within its simple bounds, and exactly on those among the tight rows."""
    theta = run.program.theta
    rows = np.flatnonzero(tight & (np.diff(theta.A.indptr) == 1))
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
    pulls = _padded(newton.noise, len(spread)) + spread @ newton.image.T
    errors = run.theta.face(holding, metric).multipliers(pulls.T).T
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


def _gap(shakes: Array, freedom: float) -> float:
    """An upper quantile of half the squared error, by the nearest chi-squared law."""
    total, count = np.sum(shakes**2), len(shakes) - 1
    if not total > metric_fit.SMALLEST:
        return 0.0
    squares = (np.sum((shakes @ shakes.T / total) ** 2) - 1 / count) * count / (count + 1)
    rank = np.clip(1 / max(squares, metric_fit.SMALLEST), 1, shakes.shape[1])
    return float(total / 2 * special.fdtri(rank, rank * freedom, GAP_LEVEL))


def _padded(rows: Array, count: int) -> Array:
    return np.vstack([rows, np.zeros((count - len(rows), rows.shape[1]))])


def _values(run: Run, epoch: Epoch, point: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Each expectation at the point, its errors, and the objective's.

    Values are moved to the point along the mean gradient. The last replicate is what that
    neglects, by the bend that the path shows, and what the nets may all have missed.
    """
    sampled = run.program.sampled
    offsets = np.array([(record.point - point)[:sampled] for record in epoch.records])
    found = np.array([record.gradients.mean(axis=0) for record in epoch.records])
    slopes = found.mean(axis=0)
    values = np.vstack([r.values - slopes @ o for r, o in zip(epoch.records, offsets, strict=True)])
    bends = np.abs(np.einsum("ktc,kc->t", found - slopes, offsets)) / len(offsets)
    weights = run.program.weights
    own = _padded(weighting.replicates(values), len(spread))
    streams = zip(run.program.streams, epoch.value_sizes, strict=True)
    heaviest = np.array(
        [s.top.max(initial=0) / s.rows for stream, s in streams for _ in stream.terms]
    )
    unseen = UNSEEN * np.divide(heaviest, np.abs(weights), out=0 * weights, where=weights != 0)
    rest = np.hypot(bends, unseen)
    terms = np.vstack([own + spread[:, :sampled] @ slopes.T, rest])
    return values.mean(axis=0), terms, np.append(own @ weights, rest @ np.abs(weights))
