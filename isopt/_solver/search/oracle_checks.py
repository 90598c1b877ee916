"""Checks on hand-written oracles: that a gradient is the slope of its value, and never falls."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from isopt._errors import AccuracyWarning
from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.program import Argument, Term
from isopt._inference import checks
from isopt._projection.metric import Metric
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import Pilot
from isopt._solver.search.line_search import Trial
from isopt._solver.search.stationarity import OUTLIER
from isopt._types import Array

STEEPER = 1.1  # times the first slope: beyond round-off and a numerical gradient's error
ROWS = 32  # of a batch, those with the largest gradients first
WITNESSES = 3  # draws that must disagree, and they must be most of those with any slope
MOVE = 1e-3  # of the values' size, by which a move should change them
LONGEST = 0.01  # of a variable's own size, or of 1
TOLERANCE = 0.01  # of the change: what a numerical gradient may be off by
ROUND_OFF = 1e-6  # of a value, which may have been computed in single precision


def convex(batch: Batch, trial: Trial, incumbent: Incumbent) -> Incumbent:
    """With a fault, if the slope clearly steepened along a step, as no convex loss's does."""
    change, known = trial.change, checks.NOT_CONVEX in incumbent.faults
    if change is None or known or trial.slope < STEEPER or batch.run.program.chance:
        return incumbent
    total, squares = batch.rise(change, change.point)
    if -change.mean @ change.point[: change.mean.size] <= max(OUTLIER * squares**0.5, total / 2):
        return incumbent
    return replace(incumbent, faults=(*incumbent.faults, checks.NOT_CONVEX))


def compared(pilot: Pilot, incumbent: Incumbent) -> Incumbent:
    """With a fault for each expectation whose two oracles clearly disagree near the pilot."""
    if incumbent.faults:
        return incumbent
    faults = [
        fault
        for index, stream in enumerate(pilot.run.program.streams)
        for place, term in enumerate(stream.terms)
        if term.value and not term.generated and not term.noisy  # those agree only on average
        for fault in _Comparison(pilot, index, place).failed_checks(pilot.rng)
    ]
    if faults:
        warnings.warn(" ".join(faults), AccuracyWarning, stacklevel=2)  # before the long run
    return replace(incumbent, faults=tuple(faults))


class _Comparison:
    """One term on a few draws."""

    def __init__(self, pilot: Pilot, stream: int, place: int) -> None:
        self.run, self.key, self.point = pilot.run, pilot.batch.key, pilot.gradients.point
        self.stream, self.place = stream, place
        self.term: Term = pilot.run.program.streams[stream].terms[place]
        rows = np.argsort(-pilot.gradients.sizes()[stream], kind="stable")[:ROWS]
        self.draws = pilot.batch.draws[stream].take(rows).values

    def failed_checks(self, rng: np.random.Generator) -> list[str]:
        arguments = self.term.arguments
        if not arguments or not budget.affords(self.run, 4 * ROWS * (1 + len(arguments))):
            return []
        slopes, values = self._read(self.point)
        wrong: dict[str, float] = {}
        for argument, slope in zip(arguments, slopes, strict=True):
            step = self._step(argument, slope, values, rng)
            if not step[argument.columns].any():
                continue
            new_slopes, new_values = self._read(self.run.program.theta.clip(self.point + step))
            parts = [step[a.columns] for a in arguments]
            ends = [np.hstack(end) @ np.hstack(parts) for end in (slopes, new_slopes)]
            ratio = _ratio(new_values - values, ends[0], ends[1], np.abs(values))
            if ratio is not None:
                wrong[argument.name] = ratio
        if not wrong:
            return []
        found = "; ".join(f"in {name} it is {ratio:.3g} times" for name, ratio in wrong.items())
        return [
            f"The gradient of {self.term.name} disagrees with its value: {found} the value's own "
            "slope. Check the sign and the factors in both oracles. If they agree only on "
            "average, leave out `value`."
        ]

    def _step(
        self, argument: Argument, slope: Array, values: Array, rng: np.random.Generator
    ) -> Array:
        """A short step along the face, which moves other variables only as rows make it."""
        own = self.point[argument.columns]
        move = rng.standard_normal(own.size)
        length = LONGEST * max(np.abs(own).max(), 1.0)
        if (rate := np.abs(slope @ move).mean()) > 0 and values.any():
            length = min(length, MOVE * np.abs(values).mean() / rate)
        theta, pull, steps = self.run.program.theta, np.zeros(self.point.size), []
        face = self.run.theta.face(theta.tight(self.point), Metric.of_diagonal(1 + pull))
        slack = np.where(theta.tight(self.point), np.inf, theta.b - theta.A @ self.point)
        for way in (move, -move, np.abs(move), -np.abs(move)):
            pull[argument.columns] = length * way
            step = face.solve(pull)
            steps.append(step / np.max(theta.A @ step / slack, initial=1.0))
        return max(steps, key=lambda step: np.abs(step[argument.columns]).sum())

    def _read(self, point: Array) -> tuple[list[Array], Array]:
        evaluator = self.run.evaluator
        evaluator.spend(len(self.draws[0]))
        output = evaluator.outputs(self.stream, "both", point, self.draws, self.key)[self.place]
        assert output.values is not None
        return output.gradients, output.values[:, 0]


def _ratio(change: Array, first: Array, last: Array, size: Array) -> float | None:
    """The gradient's change over the value's, if they disagree.

    A true change lies between those that the two ends' slopes foretell, across a kink too.
    """
    foretold, noise = (first + last) / 2, ROUND_OFF * size
    largest = np.maximum(np.abs(change), np.abs(foretold))
    wrong = np.abs(change - foretold) > np.abs(last - first) + TOLERANCE * largest + noise
    if wrong.sum() < max(WITNESSES, np.count_nonzero(largest > noise) / 2):
        return None
    with np.errstate(divide="ignore"):
        return float(np.median(foretold[wrong] / change[wrong]))
