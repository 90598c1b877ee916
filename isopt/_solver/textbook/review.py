"""Error bars and failed_checks for a textbook run, from its path alone.

The means of the path's segments are correlated, but their slowest cosine waves are nearly
independent, and each has the variance of the overall mean. So the waves serve as replicates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from isopt._evaluation.run import Run
from isopt._inference.outcome import Errors, Rows
from isopt._projection.metric import Metric
from isopt._solver.dual_averaging import Iterate
from isopt._solver.textbook import path as textbook_path
from isopt._solver.textbook.path import SEGMENTS, Path, Record
from isopt._solver.textbook.step import Rule
from isopt._types import Array, Mask

WAVES = 8  # more would be as quick as the iterates' own memory, and understate the error
MEMORIES = 18  # that a settled path spans; a random walk seems to in one run of a hundred
BIAS = 0.6  # a known offset counts as a standard error of this share of it, so 95% covers it
CLEAR = 3.0  # a multiplier of this many standard errors is beyond the noise
TOUCHED = 0.01  # a row that binds this share of the later iterates may bind the optimum
CARRIERS = 30  # draws that carry the gradient's variance, before a mean is close to normal
KICKS = 2.5  # such draws in each memory; with fewer, each throws the iterates far out
SWAMPED = 10.0, 0.01  # early iterates that move the average by so many errors, and by this share
ROUND_OFF = 1e-11  # the relative size of a move that is none

SHORT = (
    f"Error bars need at least {SEGMENTS} steps after `burn_in`, and this run took {{count:,}}. "
    "Raise `samples`, or lower `batch` or `burn_in`."
)
UNSETTLED = (
    "The iterates still drift or wander, so the answer may be far from the optimum and has no "
    "error bars. Raise `samples`, `step` or `burn_in`, or lower `decay`. If it stays so, check "
    "that the problem is bounded and has one optimum. Without `method`, isopt tunes itself."
)
BOUNCING = (
    "The iterates still bounce between opposite constraints, so their average says little and "
    "has no error bars. Lower `step` or raise `batch`. Without `method`, isopt tunes itself."
)


@dataclass(frozen=True, eq=False)
class Review:
    rows: Rows
    errors: Errors | None
    failed_checks: tuple[str, ...]


def blind(run: Run, last: Iterate, failure: str) -> Review:
    """Of a path that tells nothing."""
    equal = run.program.theta.equal
    return Review(Rows(last.active | equal, ~equal, np.full(equal.size, np.nan)), None, (failure,))


def review(run: Run, rule: Rule, metric: Metric, path: Path, last: Iterate, point: Array) -> Review:
    """Of the answer `point`, which is the path's mean or its last iterate."""
    if path.count < SEGMENTS:
        return blind(run, last, SHORT.format(count=path.count))
    program, whole = run.program, path.segments
    later = Record(*(field[len(field) // 2 :] for field in whole))
    size = np.abs(np.r_[path.theta_origin, point, last.pull]).max(initial=0)  # sets the round-off
    memories = _memories(whole.theta, size)
    memories[program.declared :] = np.inf  # auxiliary columns may wander
    touched = (later.active.mean(axis=0) > TOUCHED) | last.active
    corner = run.theta.face(touched, metric).minimise(np.zeros(point.size), point)[0]
    slack = program.theta.b - program.theta.matrix.dot(corner)
    room = np.sqrt(ROUND_OFF) * program.theta.terms(np.abs(corner) + ROUND_OFF**0.5 * size)
    if memories.min(initial=np.inf) < MEMORIES or _is_stuck(run, metric, path, last):
        return blind(run, last, UNSETTLED)
    stated = abs(program.theta.entries[:, program.declared :]).sum(axis=1) == 0
    if (np.abs(slack) > room)[touched & stated].any():
        return blind(run, last, BOUNCING)

    # The iterates' memory damps the waves, as it does those of an autoregression.
    fastest = np.maximum(np.pi * WAVES / memories, ROUND_OFF)
    waves = _waves(whole.theta) * np.sqrt(fastest / np.arctan(fastest))
    mean = path.mean
    offsets = BIAS * np.array([corner - point, path.theta_origin + mean.theta - point])
    rows, multipliers = _rows(run, metric, whole, mean, touched, last)

    terms = _waves(textbook_path.terms(program, whole)[0])
    weights = program.weights
    exact = program.exact.gradient(point)
    objective = terms @ weights + _waves(whole.theta) @ exact
    excess = BIAS * textbook_path.terms(program, mean)[1]
    nothing = np.zeros(len(weights))
    errors = Errors(
        freedom=WAVES,
        point=np.vstack([waves, offsets, np.zeros(point.size)]),
        multipliers=np.pad(multipliers, ((0, 3), (0, 0))),
        terms=np.vstack([terms, nothing, nothing, excess]),
        objective=np.r_[
            objective, offsets[0] @ mean.gradient, offsets[1] @ exact, excess @ weights
        ],
        flat=np.zeros((0, point.size)),
    )
    return Review(rows, errors, tuple(_doubts(rule, path, whole, later, memories, size)))


def _waves(means: Array) -> Array:
    """Replicates of the error of the mean of these rows: their norm is its standard error."""
    slowest = fft.dct(means - means[-1], axis=0, norm="ortho")[1 : WAVES + 1]
    return slowest / np.sqrt(len(means) * WAVES)


def _memories(means: Array, size: float) -> Array:
    """How many of its own relaxation times each column spans; infinite if it stands still.

    That is Dickey and Fuller's ratio of the squared increments to the variance. Taking means
    leaves a walk's increments two thirds of their variance.
    """
    variance = means.var(axis=0)
    increments = 1.5 * (np.diff(means, axis=0) ** 2).sum(axis=0)
    moving = np.sqrt(variance) > ROUND_OFF * size
    return np.divide(increments, 2 * variance, out=np.full(variance.size, np.inf), where=moving)


def _is_stuck(run: Run, metric: Metric, path: Path, last: Iterate) -> bool:
    """Whether the steps are lost in round-off, though there is a slope to follow."""
    size = np.abs(last.point).max(initial=0)
    if np.abs(path.segments.theta).max(initial=0) > ROUND_OFF * size:
        return False
    gradient = path.mean.gradient
    slope = run.theta.face(last.active, metric).solve(gradient)
    return bool(np.abs(slope).max(initial=0) > ROUND_OFF * (size + np.abs(gradient).max(initial=0)))


def _rows(
    run: Run, metric: Metric, whole: Record, mean: Record, touched: Mask, last: Iterate
) -> tuple[Rows, Array]:
    """A row is active if it binds the last iterate, or if the gradient clearly presses on it."""
    equal = run.program.theta.equal
    gradients = np.vstack([mean.gradient, _waves(whole.gradient)]).T

    def forces(active: Mask) -> tuple[Array, Array, Mask]:
        found = run.theta.face(active, metric).multipliers(gradients).T
        return found[0], found[1:], found[0] > CLEAR * np.linalg.norm(found[1:], axis=0)

    active = last.active | equal | forces(touched)[2]
    multipliers, replicates, clear = forces(active)
    steady = (whole.active[len(whole.active) // 2 :] == 1).all(axis=0) & last.active
    multipliers = np.where(equal, multipliers, np.maximum(multipliers, 0))
    return Rows(active, touched & ~(equal | clear | steady), multipliers), replicates


def _doubts(
    rule: Rule, path: Path, whole: Record, later: Record, memories: Array, size: float
) -> Iterator[str]:
    if rule.decay < 0.5:
        yield (
            f"With decay={rule.decay:g} the steps shrink so slowly that their bias may exceed the "
            "error bars. Use a `decay` between 0.5 and 1."
        )

    # The first steps may have far larger gradients than the rest, so the later half counts too.
    carriers = max(_carriers(whole, path.length), 2 * _carriers(later, path.length))
    moving = memories[np.isfinite(memories)]
    if carriers < max(CARRIERS, KICKS * np.median(moving) if moving.size else 0):
        yield (
            f"Only {carriers:.0f} draws in effect carry the gradient's noise, too few for the "
            "error bars: the event is too rare for this sampler, or its weights are degenerate. "
            "Raise `samples` and `batch`, or start mu elsewhere. Without `method`, isopt tunes "
            "itself."
        )

    settled = later.theta.mean(axis=0)
    vectors = path.mean.theta - settled, _waves(later.theta), path.theta_origin + settled, settled
    shift, noise, scale, way = map(np.linalg.norm, vectors)
    if noise <= ROUND_OFF * size:  # a vertex, perhaps at zero: only the way there gives a scale
        scale += way + np.sqrt(ROUND_OFF) * size
    if rule.average and shift > max(np.multiply(SWAMPED, (noise, scale))):
        yield (
            "The early iterates lie far from the rest, and swamp the average. Raise `burn_in`, "
            "or lower `step` if they overshoot."
        )


def _carriers(means: Record, length: int) -> float:
    """(Σa²)² / Σa⁴: the number of equal draws that would give the variance as precisely."""
    _, second, fourth = length * means.powers.sum(axis=0)
    return float(second**2 / fourth) if 0 < fourth < np.inf else 0.0
