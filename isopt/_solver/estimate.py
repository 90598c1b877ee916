"""The answer of an epoch: one projected Newton step from its average, and that step's error.

Each net's gradient, moved to the average along the Hessian, is one replicate. What the Hessian
fails to explain, as at a kink, so counts as noise and widens the intervals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from isopt._projection.metric import Metric
from isopt._projection.nearest import nearest
from isopt._solver import metrics, weighting
from isopt._solver.curvature import Curvature
from isopt._solver.epoch import NETS, Epoch, gradients
from isopt._solver.method import Run
from isopt._solver.outcome import Errors, Rows
from isopt._solver.probes import NIL, limits
from isopt._types import Array, Mask

RISK = 1e-4  # of deciding a row wrongly, or of taking noise for a kink or for a slope
FIRM = 6.0  # standard errors of its multiplier, beyond which a row is not probed across
GAP_LEVEL = 0.97  # above 95%, to pay for the curvature's error and for repeated looks
FLAT = 1e-6  # curvature below this share of the metric's is none
MISJUDGED = 0.1  # the share of a Newton step by which the curvature may be off
NONLINEAR = 0.15  # the slope's error, in probe radii, for a move of one radius squared
RADII = 2.0  # a Newton step of more probe radii than this leaves the region that was measured
AT_KINK = 0.3  # probe radii: where the kinks lie inside the probes is not known
MATCH = (1 / 10, 5.0)  # the range of curvature over metric within which an epoch works well
KINK = 3.0  # the least ratio of the scatter between steps to that within them, at a kink
ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Estimate:
    point: Array
    rows: Rows
    terms: Array
    errors: Errors
    gap: float
    error: float  # the standard error of the mean gradient or value, in the epoch's gauge
    free: int  # directions that no row holds
    drifting: bool  # the average is not stationary on its face
    kinked: bool  # the gradient along the path is not what the curvature foretells
    mismatched: bool  # the curvature is far from the metric that the epoch and the probes used

    @property
    def settled(self) -> bool:
        return not (self.drifting or self.kinked or self.mismatched)


def firm_rows(run: Run, epoch: Epoch, metric: Metric) -> Mask:
    """Equalities, and the rows that the whole epoch stayed on with a clear multiplier."""
    found = np.vstack([gradients(run, record) for record in epoch.records])
    multipliers = run.theta.minimise(found.mean(axis=0), epoch.average, metric).multipliers
    equal = run.program.theta.equal
    pushed = equal | (epoch.held & (multipliers > 0))
    face, noise = run.theta.face(pushed, metric), _replicates(found).T
    errors = weighting.norms(face.multipliers(noise - metric @ face.solve(noise)))
    return equal | (pushed & (multipliers > FIRM * errors))


def estimate(run: Run, epoch: Epoch, curvature: Curvature, metric: Metric) -> Estimate:
    theta, centre, basis = run.program.theta, epoch.average, curvature.basis
    offsets = np.repeat([record.point - centre for record in epoch.records], NETS, axis=0)
    found = np.vstack([gradients(run, record) for record in epoch.records])
    gradient = found.mean(axis=0)
    noise = _replicates(found - offsets @ curvature.dual @ curvature.image.T)
    freedom = 1 / (1 / (len(noise) - 1) + 2 / max(curvature.crossings, 1.0))
    decisive = -special.stdtrit(freedom, RISK)

    # In the coordinates of `frame` the Hessian is the identity, with the metric where it is flat.
    values, vectors = np.linalg.eigh(curvature.hessian)
    flat = values <= FLAT
    turn = vectors / np.sqrt(np.where(flat, 1.0, values))
    frame, image = basis @ turn, curvature.image @ turn
    rows, slack = limits(run, centre, curvature.firm, frame)
    move, pushes = nearest(-gradient @ frame, rows, slack)
    shakes = -noise @ frame

    pushed = pushes > 0
    push_errors = weighting.norms(np.linalg.pinv(rows[pushed].T, rcond=NIL) @ shakes.T)
    decided = pushed.copy()
    decided[pushed] = pushes[pushed] > decisive * push_errors
    curved, level = _split(rows[decided], flat)
    shakes = shakes @ curved @ curved.T

    length = float(np.linalg.norm(curvature.radii(turn @ (move @ curved @ curved.T))))
    too_far = length > RADII
    if too_far:
        move = move * (RADII / length)
    slopes, slope_errors = move @ level, weighting.norms((noise @ frame @ level).T)
    terms = np.abs(gradient) + np.abs(run.program.exact.gradient(centre))
    round_off = NIL * np.linalg.norm((terms / metric.scale)[run.program.curved])
    round_off += NIL * terms @ np.abs(frame @ level)
    sloping = np.abs(slopes) > decisive * slope_errors + round_off
    point = theta.clip(centre + frame @ move)

    # The step is only as good as the curvature, and as the quadratic that it assumes.
    strays = np.mean(np.sum(curvature.radii(offsets @ curvature.dual) ** 2, axis=1))
    axes = curvature.axes.T @ vectors * np.sqrt(np.where(flat, 1.0, values)) @ curved @ curved.T
    grain = ROUND_OFF * np.sqrt(centre @ (metric @ centre))
    along = curvature.radii(shakes @ turn.T)
    kinked = np.linalg.norm(shakes) > grain and (_kinked(shakes, RISK) or _any_kinked(along))
    doubt = MISJUDGED * length + NONLINEAR * (length**2 + strays)
    doubt = doubt / np.sqrt(max(len(axes), 1)) + AT_KINK * kinked
    misjudged = np.vstack([doubt * axes, grain * curved.T])

    # A long Newton step is to be trusted only where the path bears the curvature out.
    mismatched = bool(np.any((values[~flat] < MATCH[0]) | (values[~flat] > MATCH[1])))
    steps = np.abs(curvature.radii(turn @ (move @ curved @ curved.T)))
    lagging = np.any(steps > decisive * weighting.norms(along.T))
    lagging = lagging and np.linalg.norm(move @ curved) > grain
    spread = np.vstack([shakes, misjudged])
    pulls = np.vstack([noise, np.zeros((len(misjudged), theta.size))]) + spread @ image.T

    final = run.theta.minimise(gradient + image @ move, point, metric)
    holding = curvature.firm | decided
    multiplier_errors = run.theta.face(holding, metric).multipliers(pulls.T).T
    pull_errors = weighting.norms(multiplier_errors.T)
    loose = np.flatnonzero(pushed & ~decided)
    if loose.size:
        by_row = run.theta.face(holding | pushed, metric).multipliers(noise.T).T
        multiplier_errors[: len(noise), loose] = by_row[:, loose]
    active = theta.tight(point) | holding | pushed
    row_errors = weighting.norms(rows @ spread.T)
    near = (slack - rows @ move <= decisive * row_errors) & (
        row_errors > NIL * _sizes(rows, spread)
    )
    adrift = weighting.norms(rows @ level) > np.sqrt(NIL) * weighting.norms(rows)
    undecided = ~theta.equal & np.where(
        holding, final.multipliers < decisive * pull_errors * curvature.firm, near | active & adrift
    )
    released = curvature.firm & ~final.active

    path = float(np.mean(np.sum((found - gradient) * offsets, axis=1)))
    gap = _gap(shakes, freedom) + 2 * np.sum(misjudged**2)
    if kinked:  # by convexity alone, the average is within `path` of the best along the gradient
        gap += 2 * max(path, 0.0) + np.sqrt(len(shakes) * np.sum(shakes**2)) * np.linalg.norm(move)
    for index in np.flatnonzero(decisive * slope_errors > round_off):
        low, high = theta.extent(metric @ (frame @ level[:, index]))
        gap += decisive * slope_errors[index] * (high - low)

    term_values, term_errors, objective = _values(run, epoch, point, spread @ frame.T)
    errors = Errors(
        freedom,
        _padded(spread @ frame.T, len(objective)),
        _padded(multiplier_errors, len(objective)),
        term_errors,
        objective,
        (frame @ level).T,
    )
    sampled = run.program.sampled
    scatter = objective[: len(noise)] if epoch.gauge is None else noise[:, :sampled] @ epoch.gauge
    return Estimate(
        point,
        Rows(active, undecided, np.where(active, final.multipliers, 0.0)),
        term_values,
        errors,
        float(gap),
        float(np.linalg.norm(np.nan_to_num(scatter))),
        curved.shape[1],
        bool(too_far or sloping.any() or released.any() or (lagging and (kinked or mismatched))),
        bool(kinked),
        mismatched,
    )


def _sizes(rows: Array, spread: Array) -> Array:
    return weighting.norms(rows) * np.linalg.norm(spread)


def _replicates(rows: Array) -> Array:
    """Rows whose Gram matrix is the covariance of the mean of these."""
    rows = rows - rows[0]  # exactly zero where all agree
    return (rows - rows.mean(axis=0)) / np.sqrt(len(rows) * (len(rows) - 1))


def _padded(rows: Array, count: int) -> Array:
    return np.vstack([rows, np.zeros((count - len(rows), rows.shape[1]))])


def _split(rows: Array, flat: Mask) -> tuple[Array, Array]:
    """Orthonormal bases of the directions that keep the rows tight: curved ones, and flat ones."""
    free = np.eye(flat.size)
    if len(rows):
        _, values, vectors = np.linalg.svd(rows / weighting.norms(rows)[:, None])
        free = vectors[np.count_nonzero(values > NIL) :].T
    if not flat.any():
        return free, free[:, :0]
    values, vectors = np.linalg.eigh(free[~flat].T @ free[~flat])
    return free @ vectors[:, values > NIL], free @ vectors[:, values <= NIL]


def _rank(shakes: Array) -> float:
    """The degrees of the chi-squared law that is nearest to that of the squared error."""
    gram, count = shakes @ shakes.T, len(shakes) - 1
    total = np.trace(gram)
    squares = (np.sum((gram / total) ** 2) - 1 / count) * count / (count + 1)
    return float(np.clip(1 / max(squares, metrics.SMALLEST), 1, shakes.shape[1]))


def _gap(shakes: Array, freedom: float) -> float:
    total = np.sum(shakes**2)
    if not total > metrics.SMALLEST:
        return 0.0
    rank = _rank(shakes)
    return float(total / 2 * special.fdtri(rank, rank * freedom, GAP_LEVEL))


def _any_kinked(shakes: Array) -> bool:
    return any(_kinked(column[:, None], RISK / shakes.shape[1]) for column in shakes.T)


def _kinked(shakes: Array, risk: float) -> bool:
    """Whether steps differ by clearly more than the nets within a step do."""
    if not np.sum(shakes**2) > metrics.SMALLEST:
        return False
    steps = shakes.reshape(-1, NETS, shakes.shape[1])
    means, count = steps.mean(axis=1, keepdims=True), len(steps)
    between = NETS * np.sum(means**2) / (count - 1)
    within = np.sum((steps - means) ** 2) / (count * (NETS - 1))
    rank = _rank(shakes)
    chance = special.fdtri(rank * (count - 1), rank * count * (NETS - 1), 1 - risk)
    return bool(between > max(KINK, chance) * within)


def _values(run: Run, epoch: Epoch, point: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Each expectation at the point, its errors, and the objective's.

    Values are moved to the point along the mean gradient. The last replicate is what that
    neglects: the bend that the path shows.
    """
    sampled = run.program.sampled
    offsets = np.array([(record.point - point)[:sampled] for record in epoch.records])
    found = np.array([record.gradients.mean(axis=0) for record in epoch.records])
    slopes = found.mean(axis=0)
    values = np.vstack([r.values - slopes @ o for r, o in zip(epoch.records, offsets, strict=True)])
    bends = np.abs(np.einsum("ktc,kc->t", found - slopes, offsets)) / len(offsets)
    weights = np.array([term.weight for term in run.program.terms])
    own = _padded(_replicates(values), len(spread))
    terms = np.vstack([own + spread[:, :sampled] @ slopes.T, bends])
    return values.mean(axis=0), terms, np.append(own @ weights, bends @ np.abs(weights))
