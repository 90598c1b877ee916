"""A smooth loss on a law that can be listed: quasi-Newton steps by whole passes.

Projected BFGS steps find the face of the optimum. Differences then measure the Hessian there, which
gives the last steps, the gap, and the directions in which the optimum is not unique.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from isopt._errors import DomainError
from isopt._evaluation import budget
from isopt._inference.outcome import Answer, Errors
from isopt._projection import metric_fit
from isopt._projection.metric import Metric
from isopt._solver.polyhedral import answers
from isopt._solver.polyhedral.bundle import Inexact
from isopt._solver.polyhedral.pieces import ROUND_OFF, Pieces
from isopt._types import Array, Mask

NUDGE = 1e-6  # of the way to another point: a move that crosses no kink but by chance
NEAR = 1e-11  # of the objective's terms: a promised fall at which the Hessian is worth measuring
PROBE = 1e-11  # of the same: the rise over a difference's step, which is then good to about 1e-5
LINEAR = 1e-2  # the share by which a further probe may miss what the Hessian foretold
FLAT = 1e-7  # of the metric's curvature: less is none
KEPT = 0.02  # of the old metric, beside a Hessian that one step has shown whole
HALVINGS = 40  # of a step, at most
CURVATURE = 0.5  # of its first slope: a step that ends on a steeper one goes too far
NEWTON_STEPS = 4  # each gains about as many digits as the Hessian has
SPARE = 4.0  # times the last step and its fall, for the Hessian's own error


class _Pass(NamedTuple):
    point: Array
    gradient: Array
    terms: Array
    slopes: Array  # of the terms
    pieces: sparse.csr_array  # their slopes
    size: float  # of the objective's terms


def is_smooth(pieces: Pieces, point: Array, metric: Metric) -> bool:
    """Whether slopes change over a tiny move, as no piecewise-linear loss's do."""
    run = pieces.run
    if pieces.hinged.any() or any(term.polyhedral for term in run.program.terms):
        return False
    size = np.linalg.norm(point * metric.scale) or 1.0
    push = size * metric.scale * np.random.default_rng(pieces.key).standard_normal(point.size)
    move = NUDGE * (run.theta.minimise(push, point, metric).point - point)
    one, other = (pieces.read(point + by * move).slopes for by in (1, 2))
    changed = abs(one - other) @ np.abs(move) > ROUND_OFF * (abs(one) @ np.abs(move))
    return bool(changed.sum() > min(point.size, changed.size / 2))


class Passes:
    """Spends at most so many rows, and raises `Inexact` if they prove no smooth optimum."""

    def __init__(self, pieces: Pieces, rows: float) -> None:
        self.pieces, self.run = pieces, pieces.run
        self._end = self.run.evaluator.rows + rows

    def solve(self, point: Array, metric: Metric) -> Answer:
        program = self.run.program
        here, metric, held = self._descend(self._read(point), metric)
        curved, flat = self._hessian(here, metric, held)
        for _ in range(NEWTON_STEPS):
            step = -curved @ (here.gradient @ curved)
            if -here.gradient @ step <= ROUND_OFF**2 * here.size or not self._allows(here, step):
                break
            here = self._read(program.theta.clip(here.point + step))
        found = self.run.theta.minimise(here.gradient, here.point, metric)
        step, rest = -curved @ (here.gradient @ curved), found.point - here.point
        gap = SPARE * max(-here.gradient @ step, rest @ (metric @ rest)) + ROUND_OFF * here.size
        if gap > NEAR * SPARE * here.size:
            raise Inexact
        spread = SPARE * np.vstack([step, rest, ROUND_OFF * np.sqrt(here.size) * curved.T])
        face = self.run.theta.face(held, metric)
        errors = Errors(
            np.inf,
            spread,
            face.multipliers(metric @ spread.T).T,
            spread @ here.slopes.T,
            np.zeros(len(spread)),
            flat.T,
        )
        active = program.theta.tight(here.point) | held
        rows = answers.row_states(program, here.point, active, found.multipliers, errors)
        return Answer(
            point=here.point, theta_rows=rows, terms=here.terms, errors=errors, gap=float(gap)
        )

    def _descend(self, here: _Pass, metric: Metric) -> tuple[_Pass, Metric, Mask]:
        """Until the steps promise little. Also gives the rows that hold the last one back."""
        theta, matrix = self.run.program.theta, metric @ np.eye(here.point.size)
        while True:
            found = self.run.theta.minimise(here.gradient, here.point, metric)
            slope = float(here.gradient @ (found.point - here.point))
            there = self._searched(here, found.point, slope)
            if -slope <= NEAR**1.25 * here.size:
                return there, metric, theta.equal | (found.multipliers > 0)
            step, change = there.point - here.point, there.gradient - here.gradient
            if -slope > NEAR * here.size and (secants := self._secants(here, there)) is not None:
                matrix = secants + KEPT * matrix
            image = matrix @ step
            if step @ change < FLAT * (step @ image):  # Powell's damping keeps it definite
                change = change + np.sqrt(FLAT) * image
            if not step @ change > 0:
                raise Inexact
            matrix += np.outer(change, change) / (step @ change)
            matrix -= np.outer(image, image) / (step @ image)
            here, metric = there, metric_fit.fit(matrix.__matmul__, matrix.diagonal())

    def _secants(self, here: _Pass, there: _Pass) -> Array | None:
        """The whole Hessian from one step, if each piece bends along its own slope alone."""
        exact, step = self.run.program.exact, there.point - here.point
        changes = there.pieces - here.pieces
        rises, probe = changes @ step, np.random.default_rng(0).standard_normal(step.size) * step
        crossed = rises * (here.pieces @ probe), (changes @ probe) * (here.pieces @ step)
        if (
            exact.smooth_value
            or np.abs(np.subtract(*crossed)).sum() > LINEAR * abs(crossed[0]).sum()
        ):
            return None
        weights = self.pieces.weights * self.pieces.mix[[0]].toarray()[0, self.pieces.units]
        shares = np.divide(weights, rises, out=np.zeros(rises.size), where=rises > 0)
        rows = changes.toarray() if 4 * changes.nnz > np.prod(changes.shape) else changes
        matrix = rows.T @ (rows * shares[:, None]) + np.zeros((step.size, step.size))
        return np.asarray(matrix if exact.quadratic is None else matrix + exact.quadratic)

    def _searched(self, here: _Pass, point: Array, slope: float) -> _Pass:
        """The first point toward this one at which the slope has not turned steeply upward."""
        step, share = point - here.point, 1.0
        for _ in range(HALVINGS):
            try:
                there = self._read(point if share == 1 else here.point + share * step)
            except DomainError:
                share /= 2
                continue
            rise = float(there.gradient @ step)
            if rise <= CURVATURE * abs(slope) + ROUND_OFF * here.size:
                return there
            share *= max(abs(slope) / (rise + abs(slope)), 0.1)
        raise Inexact

    def _hessian(self, here: _Pass, metric: Metric, held: Mask) -> tuple[Array, Array]:
        """Axes of the face, as columns: those of unit curvature, and those of none."""
        basis = self.run.program.theta.null_space(held, metric.scale)
        if not basis.size:
            return basis, basis
        basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ (metric @ basis))).T
        length = np.sqrt(PROBE * here.size)

        def bend(direction: Array) -> Array:
            for step in length, -length:
                if self._allows(here, step * direction):
                    there = self._read(self.run.program.theta.clip(here.point + step * direction))
                    return (there.gradient - here.gradient) @ basis / step
            raise Inexact

        hessian = np.array([bend(column) for column in basis.T])
        mixed = -np.ones(len(hessian)) / np.sqrt(len(hessian))
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        missed = (bend(basis @ mixed) - hessian @ mixed) @ axes
        if np.any(np.abs(missed) > LINEAR * np.sqrt(values.clip(FLAT) * max(values[-1], FLAT))):
            raise Inexact
        if values[0] < -LINEAR * max(values[-1], FLAT):
            raise Inexact
        curved = values > FLAT
        return basis @ (axes[:, curved] / np.sqrt(values[curved])), basis @ axes[:, ~curved]

    def _allows(self, here: _Pass, step: Array) -> bool:
        theta, point = self.run.program.theta, here.point + step
        room = ROUND_OFF * (theta.terms(np.abs(point)) + theta.terms(np.abs(step)))
        return bool(np.all(theta.matrix @ point - theta.b <= room))

    def _read(self, point: Array) -> _Pass:
        pieces, program = self.pieces, self.run.program
        if self.run.evaluator.rows + pieces.rows > self._end:
            raise Inexact
        if not budget.affords(self.run, pieces.rows):
            raise Inexact
        reading = pieces.read(point)
        slopes = (pieces.to_terms @ pieces.summed(reading.slopes, np.ones(1))).toarray()
        size = (pieces.steepness(reading)[0] @ np.abs(point)) or abs(
            pieces.totals(point, reading.values)[0]
        )
        gradient = program.weights @ slopes + program.exact.gradient(point)
        return _Pass(
            point, gradient, pieces.terms(reading.values), slopes, reading.slopes, float(size)
        )
