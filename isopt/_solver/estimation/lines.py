"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004), as a control variate.

Through each draw runs a line along its component's shift. If the event holds on that line from one
root onward, its probability there is a normal tail: a smooth function of the line, on which a
balanced net gains far more than on an indicator. The draw itself is still evaluated, and corrects
that guess where it is wrong, so the estimate is unbiased whatever the shape of the event.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from isopt._evaluation import budget
from isopt._evaluation.moments import Moments
from isopt._evaluation.oracle import Key
from isopt._evaluation.program import Program
from isopt._sampling.blocks import Law
from isopt._sampling.mixture import Mixture
from isopt._sampling.noise import TINY, Net, chunk
from isopt._sampling.sampler import realise
from isopt._sampling.weighting import effective
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.nets import Replicate, moments_of
from isopt._solver.estimation.quantities import Oracles, quantities
from isopt._types import Array, Index

MOST_CALLS = 8  # for one root: a line that needs more is left to its draw
STRIDE = 2.0  # the longest step toward a root, in standard deviations...
RANGE = 5.0  # ...and the farthest that it may lie from its component's centre
PROBE = 0.25  # the first step, where no slope is known
SLOPPY = 2.0  # over the count of lines: the share of the probability that roots may get wrong
TRIAL_SHARE = 1 / 128  # lines in a trial, for each row that is left...
TRIAL_LINES = (64, 4096)  # ...within these bounds...
LEAST_ROWS = 4096  # ...if that many are left
IMBALANCE = 10.0  # a net cuts the variance of scattered corrections this many times less
EVEN = 0.15  # of its lines must be effective: the variance of fewer cannot be judged
# In shares of one draw, the error left for rare terms that no line has met. With several modes
# there are more, as a line can cross another mode's region.
UNSEEN, UNSEEN_AMONG_MODES = 0.25, 0.75

Excess = Callable[[Array], "Array | None"]  # of scores (rows, dimension); None if it cannot be paid


@dataclass(frozen=True, eq=False)
class Guide:
    """A mixture, with where to begin the search for a root for each of its components."""

    mixture: Mixture
    roots: Array
    slopes: Array  # of the excess along the line; NaN if unknown
    tolerance: float  # on a line's term
    cost: float = 1.0 + MOST_CALLS  # the rows that a line takes, with its draw's own


class Lines(NamedTuple):
    """Draws from a mixture, each with the line through it."""

    mixture: Mixture
    scores: Array  # (rows, dimension)
    picks: Index  # each draw's component
    axes: Array  # (rows, dimension)
    centres: Array  # of the component's law along the line
    spreads: Array
    places: Array  # of the draw on it

    @classmethod
    def drawn(cls, mixture: Mixture, net: Net, start: int, stop: int) -> Lines:
        noise = chunk(net, start, stop, mixture.modes[0].axes.shape[1])
        scores = noise.normals()
        noise.slide(0)
        picks = mixture.transform(noise.uniforms(0), scores)
        axes, centres, spreads = (part[picks] for part in _axes(mixture))
        places = np.einsum("nd,dn->n", axes, scores)
        return cls(mixture, scores.T, picks, axes, centres, spreads, places)

    def at(self, places: Array, rows: Index | slice = slice(None)) -> Array:
        return self.scores[rows] + (places - self.places[rows])[:, None] * self.axes[rows]

    def beyond(self, roots: Array) -> Array:
        """Each line's term in the probability of lying beyond its root.

        The draw is moved into the law's own tail there, where its weight hardly varies. If its
        component takes over from others only further out, that tail is tilted to follow.
        """
        tilts = (self.log_share(roots + 1) - self.log_share(roots)).clip(0, self.centres)
        tails = special.log_ndtr(tilts - roots)
        ranks = special.ndtr((self.centres - self.places) / self.spreads).clip(TINY)
        places = tilts - special.ndtri_exp(tails + np.log(ranks))
        return np.exp(tails + tilts * (tilts / 2 - places) + self.log_share(places))

    def log_share(self, places: Array) -> Array:
        """The likelihood ratio at these places, without its part along the line."""
        along = (places**2 - ((places - self.centres) / self.spreads) ** 2) / 2
        return self.mixture.log_ratio(self.at(places).T) + along - np.log(self.spreads)


class Terms(NamedTuple):
    """What each line of a net has shown. Shares are of the probability that was expected."""

    picks: Array
    roots: Array
    slopes: Array
    ratios: Array
    sizes: Array  # of the draws
    guessed: Array  # the share beyond the root
    corrections: Array


def suits(program: Program) -> bool:
    """Whether it is one probability, of a function of normal scores alone."""
    kinds = [quantity.kind for quantity in quantities(program)]
    return kinds == ["probability"] and all(
        isinstance(b, Law) and not b.parts for b in program.blocks[0]
    )


def tried(
    oracles: Oracles, mixture: Mixture, target: Target, rows: float, key: Key
) -> Guide | None:
    """A guide for nets of so many rows in all, if a trial shows that lines repay their cost."""
    if rows < LEAST_ROWS:
        return None
    count = budget.power_of_two(np.clip(TRIAL_SHARE * rows, *TRIAL_LINES))
    evaluator, mixture = oracles.run.evaluator, replace(mixture, explorer=None, explorer_share=0.0)
    centres, began = _axes(mixture)[1], evaluator.rows
    tolerance = SLOPPY * target.mass / rows
    guide = Guide(mixture, centres - 1 / (1 + centres), np.full(len(centres), np.nan), tolerance)
    terms = _terms(oracles, guide, target, Net(key, count), rows)
    cost = (evaluator.rows - began) / count
    variance = terms.guessed.var() + IMBALANCE * np.mean(terms.corrections**2)
    if cost > MOST_CALLS or effective(terms.guessed) < EVEN * count:
        return None
    if not cost * variance < np.var(terms.ratios * terms.sizes):
        return None
    starts = np.array([guide.roots, guide.slopes])
    for k in np.unique(terms.picks):
        starts[:, k] = np.median(np.array([terms.roots, terms.slopes])[:, terms.picks == k], axis=1)
    return Guide(mixture, starts[0], starts[1], cost * tolerance, cost)


def measured(
    oracles: Oracles, guide: Guide, target: Target, net: Net
) -> tuple[Replicate, list[Moments]]:
    """One net of lines, as `nets.measured` gives one of draws."""
    terms = _terms(oracles, guide, target, net, budget.allowed(oracles.run))
    value = target.mass * np.mean(terms.guessed + terms.corrections, keepdims=True)
    rows = round(guide.cost * net.rows)
    unseen = UNSEEN if len(guide.mixture.modes) == 1 else UNSEEN_AMONG_MODES
    replicate = Replicate(rows, np.zeros(1), value, np.zeros(1, bool), unseen)
    return replicate, [moments_of(terms.sizes, terms.ratios)]


def _terms(oracles: Oracles, guide: Guide, target: Target, net: Net, rows: float) -> Terms:
    """It spends at most so many rows, and on the draws themselves first."""
    evaluator, (quantity,) = oracles.run.evaluator, quantities(oracles.run.program)
    size, spare, parts = min(evaluator.chunk, net.rows), rows - net.rows, []

    def losses(scores: Array) -> Array:
        evaluator.spend(len(scores))
        draws = realise(oracles.run.program.blocks[0], scores, np.zeros((0, 0), np.intp), ())
        return oracles.losses(0, draws, net.key)[0]

    def excess(scores: Array) -> Array | None:
        nonlocal spare
        if len(scores) > spare:
            return None
        spare -= len(scores)
        return target.side * losses(scores)

    for start in range(0, net.rows, size):
        lines = Lines.drawn(guide.mixture, net, start, start + size)
        edges, slopes = roots(lines, guide, excess)
        ratios = np.exp(guide.mixture.log_ratio(lines.scores.T))
        sizes = target.sizes(quantity, losses(lines.scores.copy()))
        guessed = lines.beyond(edges) / target.mass
        corrections = ratios * (sizes - (lines.places > edges) / target.mass)
        parts.append((lines.picks, edges, slopes, ratios, sizes, guessed, corrections))
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def roots(lines: Lines, guide: Guide, excess: Excess) -> tuple[Array, Array]:
    """Where the excess turns positive on each line, and its slope there, by the secant method.

    No root depends on where its own draw lies on the line. A search ends once its error is worth
    less than the guide's tolerance.
    """
    count = len(lines.picks)
    places, slopes = guide.roots[lines.picks], guide.slopes[lines.picks]
    low, high = lines.centres - RANGE, lines.centres + RANGE
    last, values, rows = np.full(count, np.nan), np.full(count, np.nan), np.arange(count)
    worth = lines.log_share(lines.centres) - np.log(2 * np.pi) / 2
    for _ in range(MOST_CALLS):
        here = places[rows]
        if not rows.size or (new := excess(lines.at(here, rows))) is None:
            break
        stride = here - last[rows]
        secants = (new - values[rows]) / stride
        slopes[rows] = np.where(np.isnan(stride), slopes[rows], secants)
        low[rows], high[rows] = (
            np.where(new > 0, low[rows], here),
            np.where(new > 0, here, high[rows]),
        )
        away = np.where(new > 0, -1.0, 1.0)
        blind = away * np.where(np.isnan(stride), PROBE, STRIDE)
        there = here + np.where(slopes[rows] > 0, -new / slopes[rows], blind).clip(-STRIDE, STRIDE)
        inside = (low[rows] <= there) & (there <= high[rows])
        places[rows] = there = np.where(inside, there, (low[rows] + high[rows]) / 2)
        last[rows], values[rows] = here, new
        step = np.abs(there - here)
        error = step * np.where(inside, np.fmin(step / np.abs(stride), 1.0), 1.0)
        nearest = np.maximum(np.abs(there) - error, 0.0)
        rows = rows[error * np.exp(worth[rows] - nearest**2 / 2) > guide.tolerance]
    return places, slopes


def _axes(mixture: Mixture) -> tuple[Array, Array, Array]:
    """For each component, the axis of its largest shift, with its centre and spread there."""
    stack = mixture.stack
    own = np.arange(len(stack.centre)), np.abs(stack.centre).argmax(axis=1)
    signs = np.where(stack.centre[own] < 0, -1.0, 1.0)
    return signs[:, None] * stack.axes[own], signs * stack.centre[own], stack.spreads[own]
