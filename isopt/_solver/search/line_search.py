"""A search along the arc of projected steps, on one batch and by slopes alone.

It stops short of the batch's minimum on purpose. The objective then always falls, and a
threshold that moves into a tail keeps enough draws beyond it for the sampler to follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from isopt._errors import DomainError
from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation
from isopt._projection.metric import Metric
from isopt._projection.projector import Projection
from isopt._types import Array, Mask

WINDOW, AIM = (0.1, 0.6), 0.3  # the share of the first slope that a step should leave
LEAP = 16.0  # the most that one trial lengthens or shortens the step
REFINEMENTS = 4  # trials within a bracket, after which a kink is taken to lie in it
LOCATING = 32  # the same while no draw matters: the whole law may be a speck on the way
INFORMATIVE = 1 / 16  # the share of a batch that must matter for the sampler to learn from it
KEPT = 0.2  # below that share, a step must keep this much of the draws that mattered
IDLE = 0.95  # unless this share of the slope is left without them: they held nothing back
TELLING = 0.4  # of the draws that matter: a step that changes so many shows the curvature
FEW = 0.15  # of those draws: a step that changes fewer is stopped by their own kinks
STILL = 1e-13  # a move of less than this share of a coordinate is round-off


@dataclass(frozen=True, eq=False)
class Trial:
    stride: float
    evaluation: Evaluation
    change: Evaluation | None  # since the start; None at the start itself
    active: Mask
    slope: float  # as a share of the first

    @property
    def changed(self) -> int:
        """The draws whose gradient is not what it was at the start."""
        raws = [] if self.change is None else self.change.raw
        return max((int(np.count_nonzero(raw.any(axis=1))) for raw in raws), default=0)


@dataclass(frozen=True, eq=False)
class Line:
    """Where the search ended."""

    taken: Trial
    longest: Trial  # of all that were tried
    beyond: Trial | None = None  # just across a kink, if that is what stopped it
    runaway: bool = False  # the batch's objective was still falling at `far`


def search(
    batch: Batch,
    start: Trial,
    metric: Metric,
    far: float,
    locating: bool,
    stationary: bool,
    admissible: Callable[[Evaluation], bool] | None = None,
) -> Line:
    """Search from `start`, whose stride is tried first.

    A `locating` search goes on past the minimum if need be, to where many draws matter. A
    `stationary` one follows mere noise, so it does not close in on a minimum that is only this
    batch's. A step that is not `admissible`, or leaves a loss's domain, is too long.
    """
    run, here = batch.run, start.evaluation
    gradient = batch.total(here)
    informative = INFORMATIVE * batch.rows
    least = 0.0 if locating else min(KEPT * batch.effective(here), informative)
    short, long, stride, refinements = start, None, start.stride, 0
    longest = start
    while refinements <= (LOCATING if locating else REFINEMENTS) and budget.affords(
        run, batch.rows
    ):
        projection = run.theta.minimise(stride * gradient, here.point, metric)
        if np.abs(projection.point).max(initial=0) > far:
            return Line(short, longest, runaway=short.slope > 0)
        if not _moves(projection, gradient, start, short):
            break
        try:
            trial = _trial(batch, here, gradient, stride, projection)
        except DomainError:
            if short is not start or (stride := stride / 4) < start.stride * STILL:
                break
            continue
        effective = batch.effective(trial.evaluation)
        longest = trial if longest is start or trial.stride > longest.stride else longest
        if (
            effective < least
            and trial.slope < IDLE
            or admissible
            and not admissible(trial.evaluation)
        ):
            long = trial
        elif trial.slope > WINDOW[1] or locating and short.changed < trial.changed < informative:
            short = trial
        elif trial.slope >= WINDOW[0] or (
            locating and (effective >= informative or trial.changed < 4 * informative)
        ):
            return Line(trial, longest)
        else:
            long = trial

        if long is None:
            stride *= np.clip((1 - AIM) / max(1 - trial.slope, 1 / LEAP**2), 2, LEAP)
            continue
        if stationary and not locating and long.changed < FEW * batch.effective(here):
            break
        drop = max(short.slope - long.slope, STILL)
        share = np.clip((short.slope - AIM) / drop, 0.2, 0.8)
        if short is start:
            stride = long.stride * (share if long.stride == start.stride else 1 / LEAP)
        elif long.stride > 4 * short.stride:
            stride = np.sqrt(short.stride * long.stride)
        else:
            stride = short.stride + (0.5 if refinements else share) * (long.stride - short.stride)
            refinements += 1
        if stride < start.stride * STILL:
            break
    return Line(long, longest) if locating and long is not None else Line(short, longest, long)


def telling(batch: Batch, start: Trial, metric: Metric, trial: Trial) -> Trial:
    """A trial on the same arc that is long enough to learn the curvature from, if this is not.

    A step that is all noise ends just past some draw's kink, which makes the curvature look large.
    """
    here, gradient = start.evaluation, batch.total(start.evaluation)
    changed = 0.0 if trial.change is None else batch.effective(trial.change)
    wanted = TELLING * batch.effective(here)
    if 2 * changed >= wanted or not budget.affords(batch.run, batch.rows):
        return trial
    stride = trial.stride * min(wanted / (changed + 1), LEAP)
    projection = batch.run.theta.minimise(stride * gradient, here.point, metric)
    if not _moves(projection, gradient, start, trial):
        return trial
    try:
        return _trial(batch, here, gradient, stride, projection)
    except DomainError:
        return trial


def _moves(projection: Projection, gradient: Array, start: Trial, last: Trial) -> bool:
    point = projection.point
    if gradient @ (point - start.evaluation.point) >= 0:
        return False
    return bool(np.any(np.abs(point - last.evaluation.point) > STILL * np.abs(point)))


def _trial(
    batch: Batch, here: Evaluation, gradient: Array, stride: float, projection: Projection
) -> Trial:
    exact, evaluation = batch.run.program.exact, batch.evaluate(projection.point)
    change = batch.change(here, evaluation)
    step = change.point
    rise = change.mean @ step[: change.mean.size]
    rise += (exact.gradient(evaluation.point) - exact.gradient(here.point)) @ step
    return Trial(stride, evaluation, change, projection.active, float(1 + rise / (gradient @ step)))
