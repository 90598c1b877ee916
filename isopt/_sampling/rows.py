"""Samplers for the rows of a table.

A row's probability mixes the table's own law, the uniform law, a tilt and a memory. The tilt ranks
the rows along one direction of the data, and so speaks for rows that were never drawn; it acts on
the ranks' normal scores, where heavy tails do no harm. The memory knows only rows that were drawn,
but follows any shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from isopt._sampling.adaptation.cross_entropy import LEAST_POTENTIAL, fit, target_weights
from isopt._sampling.adaptation.modes import MEAN_DRAWS, shrink, temper
from isopt._sampling.blocks import Table
from isopt._sampling.mixture import Mixture
from isopt._sampling.noise import TINY
from isopt._types import Array, Index

FLOOR = 0.1  # of the draws come from the table's law, and as many from the uniform one
OCTAVE_SHARE = 0.15  # of the tilt's draws, which may narrow to one row
MEMORY_SHARES = np.array([0.0, 0.1, 0.3, 0.6])  # the choices; the tilt always keeps some
RETAINED = 0.85  # of a row's memory when it matters less: rows at a kink come and go
GRADES_PER_ROW = 16  # so that few rows of a small table tie
WHITENING_ROWS = 2**15  # enough for a covariance that only has to find a direction


@dataclass(frozen=True, eq=False)
class Lessons:
    """What the draws have shown about a table."""

    centre: Array
    whitener: Array  # (columns, rank)
    lean: Array  # the whitened mean of the rows that matter
    tilt: Mixture | None
    memory: Array  # each row's size over the mean size, or 0 if it was never seen


@dataclass(frozen=True, eq=False)
class Rows:
    """Probabilities for a table's rows, and the order in which one uniform runs through them."""

    probabilities: Array
    order: Index
    lessons: Lessons | None = None

    @cached_property
    def _edges(self) -> Array:
        return np.cumsum(self.probabilities[self.order])[:-1]

    def pick(self, uniforms: Array) -> Index:
        return self.order[np.searchsorted(self._edges, uniforms, side="right")]

    def log_ratio(self, table: Table, picks: Index) -> Array:
        return np.log(table.probabilities[picks] / self.probabilities[picks])


def plain(table: Table) -> Rows:
    """The table's own law."""
    return Rows(table.probabilities, np.argsort(_matrix(table).sum(axis=1)))


def refit(
    table: Table, rows: Rows, picks: Index, log_ratio: Array, sizes: Array, rng: np.random.Generator
) -> Rows:
    """Move toward probabilities proportional to size * p. Some size must be positive."""
    weights, potential = target_weights(log_ratio, sizes)
    if potential < LEAST_POTENTIAL:
        return rows if rows.lessons is None else Rows(table.probabilities, rows.order)
    p, data, old = table.probabilities, _matrix(table), rows.lessons or _blank(table)

    lean = _lean(old, data[picks[weights > 0]], weights[weights > 0])
    grades = _grades(data @ (old.whitener @ lean) / (np.linalg.norm(lean) or 1))
    masses = np.bincount(grades, p)
    scores = special.ndtri((np.cumsum(masses) - masses / 2).clip(TINY, 1 - TINY))[None]
    tilt = fit(old.tilt, scores[:, grades[picks]], log_ratio, sizes, rng)
    tilted = p if tilt is None else p * np.exp(-tilt.log_ratio(scores))[grades]
    # Each octave of the tail gets the same share, so the runners-up of a row that dominates show.
    beyond = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
    octaves = p / beyond[grades]
    tilted = (1 - OCTAVE_SHARE) * tilted / tilted.sum() + OCTAVE_SHARE * octaves / octaves.sum()

    def blend(memory: Array, share: Array, at: Index | slice) -> Array:
        learned = (1 - share) * tilted[at] + share * p[at] * memory[at] / (p @ memory + TINY)
        return FLOOR * (p[at] + 1 / len(p)) + (1 - 2 * FLOOR) * learned

    # The memory earns its share by how well it foretold this batch.
    share = MEMORY_SHARES[
        np.argmax(np.log(blend(old.memory, MEMORY_SHARES[:, None], picks)) @ weights)
    ]
    memory = _remember(old.memory, picks, log_ratio, weights)
    probabilities = blend(memory, share, slice(None))
    lessons = replace(old, lean=lean, tilt=tilt, memory=memory)
    return Rows(probabilities / probabilities.sum(), np.argsort(grades, kind="stable"), lessons)


def merge(table: Table, rows: Rows, found: Rows, share: float) -> Rows:
    """Add what a search found, which holds that share of the ideal law."""
    if found.lessons is None:
        return rows
    lessons = rows.lessons or found.lessons
    memory = np.maximum(lessons.memory, share * found.lessons.memory)
    remembered = table.probabilities * found.lessons.memory
    added = (found.probabilities + remembered / remembered.sum()) / 2
    weight = np.clip(share, FLOOR, 1 - FLOOR)
    probabilities = (1 - weight) * rows.probabilities + weight * added
    return Rows(probabilities, rows.order, replace(lessons, memory=memory))


def _matrix(table: Table) -> Array:
    return table.data.reshape(len(table.data), -1)


def _grades(x: Array) -> NDArray[np.uint16]:
    """Small integers in the order of x, which is whitened. They sort in linear time."""
    x = np.arcsinh(x - x.mean())
    x -= x.min()
    return (x * (min(GRADES_PER_ROW * len(x), 2**16 - 1) / (x.max() or 1))).astype(np.uint16)


def _blank(table: Table) -> Lessons:
    stride = -(-len(table.data) // WHITENING_ROWS)
    data, p = _matrix(table)[::stride], table.probabilities[::stride]
    centre = np.average(data, axis=0, weights=p)
    data = (data - centre) * np.sqrt(p / p.sum())[:, None]
    scales = np.linalg.norm(data, axis=0)
    scales[scales <= 1e-12 * np.abs(centre)] = np.inf
    data /= scales
    variances, axes = np.linalg.eigh(data.T @ data)
    real = variances > 1e-10
    whitener = axes[:, real] / np.sqrt(variances[real]) / scales[:, None]
    return Lessons(centre, whitener, np.zeros(real.sum()), None, np.zeros(len(table.data)))


def _lean(old: Lessons, data: Array, weights: Array) -> Array:
    if old.lean.size <= 1:
        return np.ones_like(old.lean)
    weights = temper(weights, MEAN_DRAWS)[0]
    z = (data - old.centre) @ old.whitener
    mean = weights @ z
    if not old.lean.any():
        return mean
    along = old.lean * (mean @ old.lean) / (old.lean @ old.lean)
    noise = float(np.mean(weights**2 @ (z - mean) ** 2).clip(weights @ weights))
    return along + shrink(mean - along, noise)


def _remember(memory: Array, picks: Index, log_ratio: Array, weights: Array) -> Array:
    seen, where = np.unique(picks, return_inverse=True)
    ratios = np.exp(log_ratio - log_ratio.max()) + 1e-200
    sizes = np.bincount(where, weights) / np.bincount(where, ratios / ratios.sum())
    memory = memory.copy()
    memory[seen] = np.maximum(sizes, RETAINED * memory[seen])
    return memory
