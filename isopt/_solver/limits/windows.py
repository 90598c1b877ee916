"""Where each tail begins, from one batch's weighted order statistics.

A tail that few draws reach is read at a nearer level, to which the sampler can adapt, as in the
multilevel cross-entropy method (Rubinstein and Kroese, 2004).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isopt._evaluation.batch import Batch, Evaluation
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.program import Window
from isopt._solver.limits.subproblem import thresholds
from isopt._types import Array, Mask

LEAST_HITS = 12  # draws in a tail that place its edge to about a third of its spread
ELITE = 0.1  # the share of a batch that stands for a tail that is not reached yet
BAND = 1.0  # of the tail's own scale, for the kernel in a search: its noise counts there...
FINE_BAND = 0.5  # ...and in the finish, where its bias is then 1e-4 of the density

Windows = tuple[Window | None, ...]


class Edge(NamedTuple):
    """Of the rarer side of a tail."""

    level: float
    scale: float  # over which that side's probability changes by a factor of e
    odds: float  # the tail's probability over that side's
    reach: float  # within which, toward the bulk, that probability grows no more than that
    depth: float  # the factors of e by which an upper tail is rarer than what was read
    reached: bool
    rare: Mask  # the draws on that side


class Aligned(NamedTuple):
    """A batch's output, once each threshold and window stands on the edge of its tail."""

    point: Array
    outputs: list[Outputs]
    windows: Windows
    depths: Array  # for each entry, as in `Edge`
    lost: Mask  # the entries whose tails too few draws reach
    sizes: list[Array]  # for each stream's draws, which give every tail the same mean

    @property
    def reached(self) -> bool:
        return not self.lost.any()


def edge(excess: Array, weights: Array, probability: float) -> Edge:
    """That of the tail with this probability; or if that is NaN, of the one beyond zero."""
    at_zero = np.isnan(probability)
    upper, lower = weights @ (excess > 0), weights @ (excess <= 0)
    sign = 1 if (upper <= lower if at_zero else probability <= 0.5) else -1
    mass = min(upper, lower) if at_zero else min(probability, 1 - probability)
    order = np.argsort(-sign * excess)
    levels, masses = sign * excess[order], np.cumsum(weights[order])
    middles = masses - weights[order] / 2  # an edge on a draw would put the point on its kink
    level = 0.0 if at_zero else float(np.interp(mass, middles, levels))
    reached = np.count_nonzero(levels >= level) >= min(LEAST_HITS, len(order) // 4)
    if not reached:
        place = min(max(int(ELITE * len(order)), LEAST_HITS), len(order) // 2)
        level, mass = (levels[place - 1] + levels[place]) / 2, masses[place - 1]
    far, near, bulk = np.interp([mass / 2, 3 * mass / 2, math.e * mass], middles, levels)
    scale = float((far - near) / np.log(3) or np.std(levels))
    odds = 1.0 if sign > 0 else float((1 - mass) / max(mass, np.finfo(float).eps))
    reached |= at_zero and sign < 0  # an all but certain event is to be left, and not measured
    depth = float(np.log(max(mass / probability, 1.0))) if sign > 0 and not at_zero else 0.0
    reach = min(scale, float(level - bulk)) if level > bulk else scale
    rare = sign * excess >= level
    return Edge(sign * level, scale, max(odds, 1.0), reach, depth, bool(reached), rare)


def aligned(batch: Batch, point: Array, outputs: Sequence[Outputs]) -> Aligned:
    """Move each free threshold to this batch's quantile. That calls no oracle."""
    program, point = batch.run.stated.program, point.copy()
    free, windows = thresholds(program)[1], list(batch.run.program.windows)
    moved = [list(own) for own in outputs]
    depths, lost = np.zeros(program.weights.size), np.zeros(program.weights.size, bool)
    sizes = [np.zeros(len(weights)) for weights in batch.weights]
    places = [(s, k) for s, stream in enumerate(program.streams) for k in range(len(stream.terms))]
    for index, (term, (stream, place)) in enumerate(zip(program.terms, places, strict=True)):
        output, weights, old = moved[stream][place], batch.weights[stream], windows[index]
        if term.tail is None or old is None or output.values is None:
            continue
        edges = [edge(excess, weights, term.tail.probability) for excess in output.values.T]
        entries = program.term_entries[index]
        levels, scales, odds, reaches, depths[entries] = np.array([own[:5] for own in edges]).T
        lost[entries] = [not own.reached for own in edges]
        sizes[stream] += sum(own.rare / np.maximum(weights @ own.rare, 1e-150) for own in edges)
        anchor = levels
        if term.tail.kind != "probability":
            anchor, levels = 0 * levels, levels * np.isin(np.r_[term.tail.thresholds], free)
            point[term.tail.thresholds] += levels
            moved[stream][place] = output._replace(values=output.values - levels)
        known = scales > 0
        spread = np.where(known, scales * odds, old.spread)
        windows[index] = Window(
            anchor, spread, np.where(known, BAND * reaches, old.band), old.scales
        )
    return Aligned(point, moved, tuple(windows), depths, lost, sizes)


def kernel(excess: Array, window: Window) -> Array:
    """How near each draw lies to the edge, from 1 down to 0."""
    return np.maximum(1 - ((excess - window.anchor) / window.band) ** 2, 0.0) ** 2


def remeasured(batch: Batch, evaluation: Evaluation) -> Windows:
    """A finish's windows, from a larger batch than the search had."""
    found = aligned(batch, evaluation.point, evaluation.outputs)
    return fine(found.windows) if found.reached else batch.run.program.windows


def fine(windows: Windows) -> Windows:
    """Those for a finish, which reads each tail where it truly begins."""
    return tuple(
        window and replace(window, anchor=0 * window.anchor, band=FINE_BAND / BAND * window.band)
        for window in windows
    )
