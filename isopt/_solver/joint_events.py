"""What the rows of a joint event tell before any tempering: their units, and where each fails.

If any one of many rows may fail, levels of their maximum lead to only some of them. So each row
gets a mode at its own design point, as in the first-order reliability method. A regression on
one plain batch gives the first directions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.program import Window
from isopt._evaluation.run import Run
from isopt._sampling.adaptation.cross_entropy import LEAST_MASS
from isopt._sampling.adaptation.exploration import FARTHEST
from isopt._sampling.adaptation.modes import shrink
from isopt._sampling.blocks import Law
from isopt._sampling.mixture import Component, Mixture
from isopt._sampling.sampler import Sampler, realise
from isopt._types import Array, Index, Mask

RARE = 0.02  # of plain draws fail, at most, or else levels reach every row anyway
LINEAR = 0.5  # of a row's variance that a regression must explain, or it has no one direction
ROWS_PER_SCORE = 3  # in a regression, at least
HALVINGS = 7  # of the distance to a row's edge, which is then known to a tenth of a spread
TURNS = 3  # of a direction to the normal at the edge (Hasofer and Lind's iteration), at most
FAINT = 0.03  # a smaller entry of a direction, or a smaller turn, is not worth a probe
STEP = 0.05  # of a difference, in spreads
STEADY = 1e-3  # of its own size: the scale of a row that does not vary
MOST_ROWS = 512  # that get a mode: each costs time in every draw
SHARE = 1 / 16  # of the budget, at most, for the batch, and as much for finding the edges

Excess = Callable[[Array, Index], Array]  # of one row for each probe, which is a vector of scores
Windows = tuple[tuple[Window | None, ...], ...]  # for each stream's terms


def survey_rows(run: Run) -> int:
    """Of the batch: enough for a regression on all the scores, if the budget allows."""
    wanted = min(2 * ROWS_PER_SCORE * budget.width(run), SHARE * budget.total(run))
    return max(budget.usual_rows(run), budget.kept_rows(run, wanted))


def surveyed(
    batch: Batch, point: Array, samplers: tuple[Sampler, ...]
) -> tuple[Windows, tuple[Sampler, ...]]:
    """The scales of all rows, and modes for each stream in which one such event needs the draws."""
    outputs, seeded = batch.ask("rows", point), list(samplers)
    windows = tuple(
        tuple(None if o.values is None else _window(o.values) for o in own) for own in outputs
    )
    for index, (stream, own) in enumerate(zip(batch.run.program.streams, outputs, strict=True)):
        scored = all(isinstance(block, Law) and not block.parts for block in stream.blocks)
        place, *others = [k for k, term in enumerate(stream.terms) if term.mean is None] or [0]
        rows = own[place].values
        if scored and not others and rows is not None and samplers[index].mixture is None:
            mixture = _modes(batch, index, place, point, rows)
            seeded[index] = replace(samplers[index], mixture=mixture)
    return windows, tuple(seeded)


def _window(rows: Array) -> Window:
    """With each row in units of its own scatter."""
    low, high = np.quantile(rows, [0.1, 0.9], axis=0)
    scales = np.where(high > low, high - low, np.ptp(rows, axis=0))
    scales = np.where(scales > 0, scales, STEADY * np.abs(rows[0]))
    return Window(np.zeros(1), np.ones(1), np.ones(1), np.where(scales > 0, scales, 1.0))


def _modes(batch: Batch, stream: int, place: int, point: Array, rows: Array) -> Mixture | None:
    run, scores = batch.run, batch.draws[stream].scores
    tail = run.program.streams[stream].terms[place].tail
    assert tail is not None
    limited = tail.probability < RARE * rows.shape[1] and not tail.closed
    common = (rows > 0).any(axis=1).mean() > RARE
    if (common and not limited) or len(scores) < ROWS_PER_SCORE * scores.shape[1]:
        return None
    end = run.evaluator.rows + SHARE * budget.total(run)

    def excess(probes: Array, own: Index) -> Array:
        run.evaluator.spend(len(own))
        draws = realise(run.program.blocks[stream], probes, np.zeros((0, 0), np.intp), ())
        values = run.evaluator.raw(stream, "rows", point, draws, batch.key, ())[place].values
        assert values is not None
        return values[np.arange(len(own)), own]

    directions, own = _directions(scores, rows), np.arange(rows.shape[1])
    if directions is None or run.evaluator.rows + (HALVINGS + 1) * own.size > end:
        return None
    own = own[excess(FARTHEST * directions, own) > 0]
    if not own.size:
        return None
    directions = directions[own]
    read, distances = np.abs(directions) > FAINT, _edges(directions, own, excess)
    for _ in range(TURNS):
        if run.evaluator.rows + read.sum() + (HALVINGS + 1) * own.size > end:
            break
        turned = _turned(directions, distances, read, own, excess)
        if np.linalg.norm(turned - directions, axis=1).max() < FAINT:
            break
        directions, distances = turned, _edges(turned, own, excess)
    masses = special.softmax(special.log_ndtr(-distances))
    if limited:  # its tail is read where the limit puts it, whether or not the point is there yet
        distances = -special.ndtri(np.maximum(masses, LEAST_MASS) * min(tail.probability, 0.5))
    kept = [k for k in np.argsort(-masses)[:MOST_ROWS] if limited or masses[k] > LEAST_MASS]
    masses = np.maximum(masses, LEAST_MASS)
    means = directions * (distances + 1 / (1 + distances))[:, None]
    return Mixture(tuple(Component.at(means[k]) for k in kept), masses[kept] / masses[kept].sum())


def _directions(scores: Array, rows: Array) -> Array | None:
    """In which each row rises fastest; None if some row has no such direction."""
    scores, rows = scores - scores.mean(axis=0), rows - rows.mean(axis=0)
    slopes = np.linalg.lstsq(scores, rows)[0]
    misfits = np.mean((rows - scores @ slopes) ** 2, axis=0)
    if np.any(misfits > (1 - LINEAR) * rows.var(axis=0)):
        return None
    noises = misfits / (len(scores) - scores.shape[1])
    slopes = np.array(list(map(shrink, slopes.T, noises)))
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)


def _edges(directions: Array, own: Index, excess: Excess) -> Array:
    """How far out each of these rows fails, by bisection."""
    distances = np.full(own.size, FARTHEST / 2)
    for step in FARTHEST / 2.0 ** np.arange(2, HALVINGS + 2):
        distances += np.where(excess(distances[:, None] * directions, own) > 0, -step, step)
    return distances


def _turned(directions: Array, distances: Array, read: Mask, own: Index, excess: Excess) -> Array:
    """Each row's normal at its edge, by differences in the scores that it reads."""
    edges, (places, columns) = distances[:, None] * directions, np.nonzero(read)
    probes, normals = edges[places], np.zeros(directions.shape)
    probes[np.arange(places.size), columns] += STEP
    normals[read] = excess(probes, own[places]) - excess(edges, own)[places]
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    usable = np.sum(normals * directions, axis=1, keepdims=True) > lengths / 2
    return np.where(usable, normals / lengths, directions)
