"""Where a loss's tail begins, as seen from one point, so that nets can make the most of it.

A net integrates a jump well only if the jump lies across its first axis, and better still if there
is none (He, 2017). So each shift is turned to the normal of its tail's edge, which a
regression of the loss on the scores finds, and each tail's jump is smoothed over a band.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling.blocks import Block, Law, Table, target
from isopt._sampling.mixture import Component, Mixture, Stack
from isopt._sampling.sampler import Sampler
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.windows import edge
from isopt._types import Array

SHARE, ROWS = 1 / 8, (256, 2048)  # of a net, for a look at the edges, within these bounds
ROWS_PER_SCORE = 3  # draws in a tail that a regression needs, of which a batch has twice as many
FLAT = 0.1  # of a loss's variance in its tail: with more left unexplained, the edge has no normal
CLEAR = 2.0  # standard errors of a normal, by which it must differ from the shift
FURTHEST = 1.0  # a turn that moves a shift further is no correction, and may cost variance
# A band, in units of the tail's own scale, for a net of one row. Its bias goes as its fourth
# power, so it shrinks as the fourth root of the rows to stay below their error.
BAND, WIDEST = 3.0, 0.4


def measure(
    run: Run, incumbent: Incumbent, net: int, key: Key
) -> tuple[tuple[Sampler, ...], Array] | None:
    """Aligned samplers and each entry's band, for nets of this size. None if neither can help."""
    program, shifted = run.program, [s.mixture for s in incumbent.samplers if s.mixture]
    scores = max((mixture.modes[0].axes.shape[1] for mixture in shifted), default=0)
    wanted = max(np.clip(SHARE * net, *ROWS), 4 * ROWS_PER_SCORE * scores - 1)
    rows = budget.kept_rows(run, min(wanted, net))
    turnable = 1 < scores < rows / ROWS_PER_SCORE and any(term.value for term in program.terms)
    if not (turnable or any(term.tail for term in program.terms)) or rows < ROWS[0]:
        return None
    if not budget.affords(run, rows):
        return None
    batch = Batch.drawn(run, incumbent, rows, key)
    outputs = batch.ask("value", incumbent.point)
    samplers, bands = list(incumbent.samplers), []
    for index, (stream, sampler) in enumerate(zip(program.streams, samplers, strict=True)):
        if sampler.mixture is not None and turnable:
            losses = _losses(batch, index, outputs[index])
            mixture = _aligned(sampler.mixture, batch.draws[index].scores, losses)
            if mixture is not sampler.mixture:
                samplers[index] = replace(sampler, mixture=mixture)
        for term, (excesses, _) in zip(stream.terms, outputs[index], strict=True):
            discrete = term.tail and any(_is_discrete(stream.blocks[b]) for b in term.blocks)
            if term.tail is None or excesses is None or discrete:
                bands += [0.0] * term.size
            else:
                bands += [_band(excess, batch.weights[index], net) for excess in excesses.T]
    if samplers == list(incumbent.samplers) and not any(bands):
        return None
    return tuple(samplers), np.array(bands)


def _losses(batch: Batch, stream: int, outputs: Outputs) -> Array:
    """Each draw's loss, with a tail's excess in place of its term. Zero outside the tails."""
    program, total = batch.run.program, np.zeros(batch.rows)
    own, emphasis = program.streams[stream], program.view(stream).emphasis
    tails = any(term.tail for term in own.terms)
    for term, entries, (values, _) in zip(own.terms, own.entries, outputs, strict=True):
        if values is not None and (term.tail or not tails):
            total += (np.maximum(values, 0.0) if tails else values) @ emphasis[entries]
    return total


def _aligned(mixture: Mixture, scores: Array, losses: Array) -> Mixture:
    """The mixture with each plain shift turned, if its own draws show a better direction."""
    scores, losses = scores[losses != 0], losses[losses != 0]
    owners = Stack(mixture.modes).log_densities(scores.T).argmax(axis=0)
    modes = tuple(
        _turned(mode, scores[owners == k], losses[owners == k])
        for k, mode in enumerate(mixture.modes)
    )
    return mixture if modes == mixture.modes else replace(mixture, modes=modes)


def _turned(mode: Component, scores: Array, losses: Array) -> Component:
    count, dimension = scores.shape
    if not mode.is_shift or count < ROWS_PER_SCORE * dimension or not np.ptp(losses) > 0:
        return mode
    scores, losses = scores - scores.mean(axis=0), (losses - losses.mean()) / losses.std()
    slope = np.linalg.solve(scores.T @ scores, losses @ scores)
    unexplained = np.mean((losses - scores @ slope) ** 2)
    if not unexplained < FLAT:
        return mode
    mean = mode.mean
    normal = slope * np.copysign(np.linalg.norm(mean) / np.linalg.norm(slope), slope @ mean)
    noise = (mean @ mean) / (slope @ slope) * unexplained * dimension / (count - dimension)
    turn = np.sum((normal - mean) ** 2)
    return Component.at(normal) if CLEAR**2 * noise <= turn < FURTHEST**2 else mode


def _is_discrete(block: Block) -> bool:
    law = target(block)
    return isinstance(law, Table) or (isinstance(law, Law) and law.atoms() is not None)


def _band(excess: Array, weights: Array, net: int) -> float:
    """Zero unless the excess has a density about zero, as far as these draws can tell."""
    found = edge(excess, weights, np.nan)
    near = excess[np.abs(excess) <= 2 * WIDEST * found.scale]
    if not (found.reached and near.size and np.unique(near).size == near.size):
        return 0.0
    return float(found.scale * min(BAND * net**-0.25, WIDEST))
