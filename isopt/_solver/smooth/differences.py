"""Gradient differences over pairs of probes on common draws, and the Hessian that they imply.

Per-draw secants give its shape from few draws, and are exact for most rare-event losses; a sum
of losses in one coordinate each has a diagonal instead. Plain differences are always right but
noisy, and correct that shape by as much as two independent halves of the probes agree on.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch, Evaluation, evaluations
from isopt._evaluation.oracle import LEAST_GRAIN, Key
from isopt._evaluation.program import Exact
from isopt._evaluation.run import Run
from isopt._projection import metric_fit
from isopt._solver.incumbent import Incumbent
from isopt._solver.search.quasi_newton import secants
from isopt._solver.smooth.probes import NIL, FaceBasis
from isopt._types import Array

HALVES, LEAST_PROBES = 2, 4  # in each half, so that their scatter is known
CLOSE = 0.01  # of the probes' radius: the exact part has no noise, and may bend sharply
HELD = 8  # groups of probes whose secants are held at once, so that threads can share them


class Measurement(NamedTuple):
    """The Hessian times some directions. See `hessian.HessianModel`."""

    image: Array
    halves: Array  # two independent estimates of it
    places: Array  # each probe's midpoint
    middles: Array  # the mean of the gradients at its two ends
    crossings: float
    convex: bool = True
    diagonal: Array | None = None  # of the Hessian's sampled part, where that is known
    fewest: float = np.inf  # of the `crossings`, those behind any one column that the probes move


def least_rows(directions: int) -> int:
    """The fewest rows that probes along so many directions take."""
    return 2 * HALVES * directions * LEAST_GRAIN


class Differences:
    """Probes along random rotations of some orthogonal axes, with about so many rows in all."""

    def __init__(
        self, run: Run, incumbent: Incumbent, face: FaceBasis, axes: Array, rows: float, key: Key
    ) -> None:
        count, half_rows, rng = face.curved, rows / (2 * HALVES), np.random.default_rng(key)
        each = budget.power_of_two(min(half_rows / max(count, LEAST_PROBES), run.evaluator.chunk))
        each = max(each, LEAST_GRAIN)
        length = max(int(half_rows / each), count)  # probes in a half

        self._face, self._lengths = face, np.linalg.norm(axes, axis=0)
        self._turn = axes / self._lengths
        self._basis, self._dual = (m[:, :count] @ self._turn for m in (face.basis, face.dual))
        self._steps = np.zeros((HALVES * length, count))  # along the axes, in their lengths
        blank = np.zeros((4, HALVES * length, face.centre.size))
        self._changes, self._exact_changes, self.places, self.middles = blank
        self._rises, self._squares = np.zeros((2, HALVES * length))
        self._sizes, self._variances = np.zeros((2, *self._changes.shape))  # column by column
        self._separable = np.zeros(HALVES * length, bool)
        self._shapes = np.zeros((HALVES, *self._basis.shape))  # summed secants, times the basis

        ends = []
        for index in range(HALVES * length):
            if index % length % count == 0:
                directions = iter(np.linalg.qr(rng.standard_normal((count, count)))[0])
            ends.append(face.ends(axes @ next(directions)))

        def probed(group: range) -> list[Array]:
            batches = [Batch.drawn(run, incumbent, each, (*key, index)) for index in group]
            pairs = zip(batches, group, strict=True)
            found = evaluations([(batch, end) for batch, index in pairs for end in ends[index]])
            return list(map(self._probe, group, batches, found[::2], found[1::2]))

        # Short probes go to the workers together, a chunk of rows at a time.
        size, probes = max(run.evaluator.chunk // each, 1), range(len(ends))
        groups = [probes[start : start + size] for start in probes[::size]]
        pending, basis = [], self._basis[: run.program.sampled]
        for first in range(0, len(groups), HELD):
            found = run.evaluator.each(probed, groups[first : first + HELD], each)
            for index, own in enumerate(itertools.chain(*found), first * size):
                self._add_exact(index, run.program.exact, *ends[index])
                pending.append(own)
                if (index + 1) % length == 0 or sum(map(len, pending)) >= count:
                    stacked, pending = np.vstack(pending), []
                    self._shapes[index // length, : len(basis)] += stacked.T @ (stacked @ basis)
        self._diagonal = None
        if self._separable.all():
            moves = np.diff(ends, axis=1).reshape(HALVES, length, -1)
            rises = np.sum(moves * self._changes.reshape(moves.shape), axis=1)
            diagonals = rises / np.maximum(np.sum(moves**2, axis=(0, 1)), metric_fit.SMALLEST)
            self._shapes, self._diagonal = diagonals[..., None] * self._basis, diagonals.sum(axis=0)
        self._shape = self._shapes.sum(axis=0)

    def _probe(self, index: int, batch: Batch, low: Evaluation, high: Evaluation) -> Array:
        """Record the sampled part of one pair, and return its secants."""
        change, sampled = batch.change(low, high), batch.run.program.sampled
        self._steps[index] = change.point @ self._dual / self._lengths
        self._changes[index, :sampled] = change.mean
        self.middles[index, :sampled] = low.mean + change.mean / 2
        self._rises[index], self._squares[index] = batch.rise(change, self._even(index))
        self._separable[index] = change.separable
        parts = np.abs(np.vstack(change.rests)) * np.concatenate(batch.weights)[:, None]
        self._sizes[index, :sampled] = parts.sum(axis=0) + np.abs(change.constants).sum(axis=0)
        self._variances[index, :sampled] = np.einsum("ij,ij->j", parts, parts)
        if self._separable[index]:  # a draw then tells of each coordinate apart
            apart = self._variances[index] @ self._even(index) ** 2
            self._squares[index] = min(self._squares[index], apart)
        measure = self._basis[:sampled] * self._lengths
        return secants(batch, change, measure, 1 / np.sqrt(len(self._lengths)))

    def _add_exact(self, index: int, exact: Exact, low: Array, high: Array) -> None:
        self.places[index] = (low + high) / 2
        self.middles[index] += exact.gradient(self.places[index])
        if exact.curved:
            centre = self._face.centre
            first, last = (exact.gradient(centre + CLOSE * (x - centre)) for x in (low, high))
            self._exact_changes[index] = (last - first) / CLOSE
            self._rises[index] += abs(self._exact_changes[index] @ self._even(index))

    def _even(self, index: int) -> Array:
        """A probe's step, reweighted so that all axes count alike."""
        return self._basis @ (self._steps[index] / self._lengths)

    def measurement(self) -> Measurement:
        rises, squares = self._rises, self._squares.sum()
        crossings = float(rises.sum() ** 2 / squares) if squares > 0 else np.inf
        slopes = (self._changes + self._exact_changes) @ self._basis / self._lengths
        signed = np.sum(self._steps * slopes, axis=1)

        exact = self._regressed(slice(None), self._exact_changes, 0 * self._shape)
        foretold = np.sum(self._shape * self._basis)
        found = np.sum(self._regressed(slice(None), self._changes, 0 * self._shape) * self._basis)
        ratio = found / foretold if found > 0 and foretold > 0 else 0.0
        return Measurement(
            (exact + (self._blended(ratio * self._shape) if ratio else 0.0)) @ self._turn.T,
            (exact + HALVES * ratio * self._shapes) @ self._turn.T,
            self.places,
            self.middles,
            crossings,
            bool(signed.sum() >= -np.abs(signed).sum() / 2),
            self._diagonal,
            self._fewest(),
        )

    def _fewest(self) -> float:
        sizes = np.sum(self._sizes + np.abs(self._exact_changes), axis=0)
        variances = self._variances.sum(axis=0)
        counted = (variances > 0) & (np.sum(self._basis * self._dual, axis=1) > np.sqrt(NIL))
        return float(np.min(sizes[counted] ** 2 / variances[counted], initial=np.inf))

    def _regressed(self, probes: slice, changes: Array, prior: Array) -> Array:
        """The image that fits the changes over these probes; `prior` where they do not tell."""
        if not changes.any():
            return prior
        steps = self._steps[probes]
        residuals = changes[probes] - steps @ (prior * self._lengths).T
        return prior + np.linalg.lstsq(steps, residuals, rcond=np.sqrt(NIL))[0].T / self._lengths

    def _blended(self, shape: Array) -> Array:
        basis, lengths, half = self._basis, self._lengths, len(self._steps) // HALVES
        direct = [
            self._regressed(p, self._changes, shape) for p in (slice(half), slice(half, None))
        ]

        # Of two entries that mirror each other, the one probed along the longer axis is the surer.
        share, inner = 1 / (1 + (lengths[:, None] / lengths) ** 4), basis.T @ shape
        first, second = (m + m.T - inner for m in (share * (basis.T @ image) for image in direct))
        mean = (first + second) / 2
        agreement = np.clip(
            np.sum(first * second) / max(np.sum(mean**2), metric_fit.SMALLEST), 0, 1
        )

        # Symmetry must not lend curvature to a direction in which no gradient ever changed.
        _, values, span = np.linalg.svd(self._changes @ basis / lengths, full_matrices=False)
        span = np.linalg.qr((span[values > NIL * values[0]] * lengths).T)[0]
        values, vectors = np.linalg.eigh(span.T @ (inner + mean) @ span)
        positive = (span @ vectors * np.maximum(values, 0)) @ (span @ vectors).T
        image = (1 - agreement) * shape + agreement * np.mean(direct, axis=0)
        on_face = (1 - agreement) * inner + agreement * positive
        return image + self._dual @ (on_face - basis.T @ image)
