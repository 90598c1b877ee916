"""Where a loss's tail begins, as seen from one point, so that nets can make the most of it.

A net integrates a jump well only if the jump lies across its first axis (He, 2017), and better
still if there is none. So each shift is turned to the normal of its tail's edge, which differences
in the scores give as in the first-order reliability method, and each jump is smoothed over a band.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling.blocks import Block, Law, Table, target
from isopt._sampling.mixture import Component, Mixture, Stack
from isopt._sampling.sampler import Sampler, realise
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.windows import edge
from isopt._types import Array

SHARE, ROWS = 1 / 8, (256, 1024)  # of a net, for a look at the edges, within these bounds
WITNESSES = 16  # draws of a mode, at least, on which to test a plane
NUDGE = 0.01  # of a score, for a difference
# The share of a loss's variance that its tangent plane may leave unexplained: for the edge to have
# a normal at all, and for the plane to say where the whole tail lies.
BENT, FLAT = 0.1, 1e-3
FURTHEST = 1.0  # on a bent edge, a turn that moves a shift further may cost variance
# A band, in units of the tail's own scale, for a net of one row. Its bias goes as its fourth
# power, so it shrinks as the fourth root of the rows to stay below their error.
BAND, WIDEST = 3.0, 0.4


def measure(
    run: Run, incumbent: Incumbent, net: int, spare: float, key: Key
) -> tuple[tuple[Sampler, ...], Array] | None:
    """Aligned samplers and each entry's band, for nets of this size. None if neither can help.

    A stream is aligned only if that takes at most `spare` rows.
    """
    program, rows = run.program, budget.kept_rows(run, np.clip(SHARE * net, *ROWS))
    shifted = any(sampler.mixture for sampler in incumbent.samplers)
    if net < ROWS[0] or not any(term.tail or (shifted and term.value) for term in program.terms):
        return None
    if not budget.affords(run, rows):
        return None
    batch = Batch.drawn(run, incumbent, rows, key)
    outputs = batch.ask("value", incumbent.point)
    samplers = tuple(
        _Stream(batch, index, incumbent.point).aligned(sampler, outputs[index], spare)
        for index, sampler in enumerate(incumbent.samplers)
    )
    bands = scales(batch, outputs) * min(BAND * net**-0.25, WIDEST)
    return (samplers, bands) if bands.any() or samplers != incumbent.samplers else None


def scales(batch: Batch, outputs: Sequence[Outputs]) -> Array:
    """For each entry, the excess over which its density changes; zero if it may have none."""
    found = []
    for stream, own, weights in zip(batch.run.program.streams, outputs, batch.weights, strict=True):
        for term, (excesses, _) in zip(stream.terms, own, strict=True):
            discrete = term.tail and any(_is_discrete(stream.blocks[b]) for b in term.blocks)
            if term.tail is None or excesses is None or discrete:
                found += [0.0] * term.size
            else:
                found += [_scale(excess, weights) for excess in excesses.T]
    return np.array(found)


def _is_discrete(block: Block) -> bool:
    law = target(block)
    return isinstance(law, Table) or (isinstance(law, Law) and law.atoms() is not None)


def _scale(excess: Array, weights: Array) -> float:
    found = edge(excess, weights, np.nan)
    scale = min(found.reach, excess.max(), -excess.min())  # a bounded law may end nearby
    near = excess[np.abs(excess) <= scale]
    return float(scale) if found.reached and 0 < np.unique(near).size == near.size else 0.0


class _Stream:
    """One stream's losses, as functions of its scores."""

    def __init__(self, batch: Batch, index: int, point: Array) -> None:
        self.batch, self.index, self.point = batch, index, point
        self.stream, self.view = batch.run.program.streams[index], batch.run.program.view(index)
        terms = self.stream.terms
        self.tails = np.repeat([t.tail is not None for t in terms], [t.size for t in terms])
        sampled = np.repeat([t.mean is None for t in terms], [t.size for t in terms])
        self.sole = self.tails.any() and np.count_nonzero(sampled) == 1
        self.tails &= self.view.emphasis > 0

    def aligned(self, sampler: Sampler, outputs: Outputs, rows: float) -> Sampler:
        """With each plain shift turned, if that takes at most so many rows and does better."""
        run, draws, losses = self.batch.run, self.batch.draws[self.index], self._losses(outputs)
        dimension, plain = draws.scores.shape[1], sampler.mixture is None
        laws = all(isinstance(block, Law) for block in self.stream.blocks) and not sampler.tables
        if dimension < 2 or not laws or (plain and not self.sole) or not losses.any():
            return sampler
        mixture = sampler.mixture or Mixture((Component.at(np.zeros(dimension)),), np.ones(1))
        if len(mixture.modes) * (dimension + 1) > min(rows, budget.allowed(run) / 2):
            return sampler
        owners = Stack(mixture.modes).log_densities(draws.scores.T).argmax(axis=0)
        modes = tuple(
            self._turned(mode, draws.scores[owners == k], losses[owners == k])
            for k, mode in enumerate(mixture.modes)
        )
        if modes == mixture.modes:
            return sampler
        return replace(sampler, mixture=replace(mixture, modes=modes))

    def _turned(self, mode: Component, scores: Array, losses: Array) -> Component:
        entry, mean = np.maximum(losses, 0.0).sum(axis=0).argmax(), mode.mean
        scores, seen = scores[losses[:, entry] != 0], losses[losses[:, entry] != 0, entry]
        if not mode.is_shift or len(seen) < WITNESSES:
            return mode
        level, slope = self._tangent(mean, entry)
        old, new = (1 - np.corrcoef(seen, scores @ axis)[0, 1] ** 2 for axis in (mean, slope))
        normal = slope / np.linalg.norm(slope)
        if self.sole and new < FLAT:  # the mean of a normal law beyond that plane
            distance = normal @ mean - level / np.linalg.norm(slope)
            return Component.at(normal * np.sqrt(2 / np.pi) / special.erfcx(distance / np.sqrt(2)))
        turned = normal * np.copysign(np.linalg.norm(mean), normal @ mean)
        better = new < min(old, BENT) and np.linalg.norm(turned - mean) < FURTHEST
        return Component.at(turned) if better else mode

    def _tangent(self, centre: Array, entry: int) -> tuple[float, Array]:
        """A loss at these scores, and its slope in each of them."""
        evaluator, found = self.batch.run.evaluator, []
        for start in range(0, centre.size + 1, evaluator.chunk):
            rows = min(evaluator.chunk, centre.size + 1 - start)
            scores = centre + NUDGE * np.eye(rows, centre.size, start)
            values = realise(self.stream.blocks, scores, np.empty((rows, 0), np.intp), ())
            evaluator.spend(rows)
            key, windows = (*self.batch.key, self.index, start), self.view.windows
            outputs = evaluator.raw(self.index, "value", self.point, values, key, windows)
            found.append(self._losses(outputs, rows)[:, entry])
        losses = np.concatenate(found)
        return losses[-1], (losses[:-1] - losses[-1]) / NUDGE

    def _losses(self, outputs: Outputs, rows: int | None = None) -> Array:
        """A column for each tail that counts, or else one for the stream's whole value."""
        pairs = zip(self.stream.terms, outputs, strict=True)
        rows = rows or self.batch.rows
        values = np.hstack([np.zeros((rows, t.size)) if v is None else v for t, (v, _) in pairs])
        values = values * self.view.emphasis
        return values[:, self.tails] if self.tails.any() else values.sum(axis=1, keepdims=True)
