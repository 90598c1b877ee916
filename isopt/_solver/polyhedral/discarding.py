"""Probabilities and quantiles of discrete laws, which are step functions of the decision.

The worst scenarios are discarded, as far as each tail's probability allows, and a descent makes
all the others hold (Campi and Garatti, 2011). The two steps alternate until neither gains. That is
a local optimum which meets the limits, and nothing is known of its gap.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._evaluation.tails import beyond
from isopt._inference.outcome import Answer, Errors, Rows
from isopt._sampling import weighting
from isopt._solver.finish import Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits.subproblem import limits_of, thresholds
from isopt._solver.polyhedral import answers, scenarios
from isopt._solver.polyhedral.bundle import Inexact, sizes
from isopt._solver.polyhedral.exact import LEAST_PASSES, whole_law
from isopt._solver.polyhedral.pieces import ROUND_OFF, Pieces, Reading
from isopt._solver.polyhedral.trust_region import ROUNDING, Descent
from isopt._types import Array

MARGIN = 1e-8  # of its terms, by which a kept scenario holds: round-off then counts none as failing
# Shares of each tail to discard, in turn, before the full share: these detours shake off a poor
# local optimum. None stands for the convex bound.
DETOURS: tuple[tuple[float | None, ...], ...] = (
    (None,),
    (),
    (0.0, 0.25, 0.5, 0.75),
    (3.0, 2.0, 1.5, 1.25),
    (0.7, 0.85),
    (1.5, 1.25),
    (1.15,),
)
REPEATS = 8  # of the full share at the end of each detour, at most
SAMPLE_SHARE, MOST_ROWS = 1 / 64, 2**15  # of the rows left, for a set that stands for the law
EDGE_ROWS = 64  # the draws nearest to a tail's edge, whose ties show its steps
CHECKS = 8  # fresh sets that measure a decision, where the law is sampled
CONFIDENCE = 0.95  # that each limit then holds, unless the user asks for another
TIGHTENINGS, TIGHTER = 6, 0.9  # of the tails' shares, while those sets doubt a limit

UNPROVEN = (
    "Fresh draws do not confirm that the decision meets the limits. Raise `samples`, or state the "
    "limits with isopt.cvar."
)


class _Counted(NamedTuple):
    """A decision, with the problem's own terms there."""

    point: Array
    terms: Array
    totals: Array
    excesses: Array  # of each piece

    @property
    def rank(self) -> tuple[float, float, int]:
        """Of two decisions that cost the same to round-off, that with more whole numbers wins."""
        fractions = int(np.count_nonzero(self.point % 1))
        return float(np.maximum(self.totals[1:], 0.0).sum()), float(self.totals[0]), fractions


@dataclass(frozen=True, eq=False)
class Discarding:
    """See `finish.Finish`."""

    found: Answer | None = None

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        if self.found is not None:
            return Step(incumbent, self, "done")
        if listed := whole_law(run):
            best = _Kept(run, listed, incumbent, key).best(incumbent.point, budget.left(run))
            found: Answer | None = _answer(run, best, np.zeros((1, best.terms.size)))
        else:
            found = _sampled(run, incumbent, key)
        if found is None:
            return Step(incumbent, self, "lost")
        return Step(answers.moved(run, incumbent, found), Discarding(found), "done")

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        return self.found


def is_coarse(run: Run, incumbent: Incumbent, key: Key) -> bool:
    """Whether the draws at the edge of a discrete law's tail take so few values that steps show."""
    rows = budget.kept_rows(run, min(SAMPLE_SHARE * budget.left(run), 16 * EDGE_ROWS))
    if not scenarios.is_stepped(run.program) or rows < 2 * EDGE_ROWS:
        return False
    pieces = _Kept(run, scenarios.sampled(run, incumbent, rows, key), incumbent, key)
    distances = np.abs(pieces.counted(incumbent.point).excesses)
    edges = (np.sort(distances[s.pieces])[:EDGE_ROWS] for s in pieces.spans if s.term.chance)
    return any(np.unique(edge).size < edge.size / 2 for edge in edges)


class _Kept(Pieces):
    """Pieces in which each probability or quantile is the sum of its kept scenarios' hinges."""

    def __init__(
        self, run: Run, own: list[scenarios.Scenarios], incumbent: Incumbent, key: Key
    ) -> None:
        assert incumbent.linearisation is not None
        self._windows = incumbent.linearisation.windows
        super().__init__(run, own, key, self._windows)
        self._masses, self._stated = self.weights.copy(), self.constants.copy()
        self._margins = np.zeros(self.units.size)

    def read(self, point: Array, last: Reading | None = None) -> Reading:
        found = super().read(point, last)
        heights = found.heights + self._margins
        values = np.where(self.hinged, np.maximum(heights, 0.0), found.values)
        return replace(found, values=values, heights=heights)

    def best(self, point: Array, rows: float, share: float = 1.0) -> _Counted:
        """The best decision that so many rows find, with this share of each tail discarded."""
        end, best = self.run.evaluator.rows + rows, self.counted(point, share)
        for detour in DETOURS:
            here = best
            for turn, part in enumerate(detour + (1.0,) * REPEATS):
                left = min(end - self.run.evaluator.rows, budget.left(self.run)) - 2 * self.rows
                if left < 2 * self.rows:
                    return best
                if part is None:
                    self._relax(share)
                else:
                    self._discard(here, share * part)
                last, here = here, self._improved(here, share, left)
                best = min(best, here, key=lambda own: own.rank)
                if turn > len(detour) and not here.rank < last.rank:
                    break
        return best

    def counted(self, point: Array, share: float = 1.0) -> _Counted:
        """With each tail taken to be as much likelier as its `share` is smaller."""
        program, reading = self.run.program, super().read(point)
        self.weights, point = self._masses.copy(), point.copy()
        terms, excesses = self.terms(reading.values), reading.heights
        for span, entries in zip(self.spans, program.term_entries, strict=True):
            own, masses, tail = excesses[span.pieces], self._masses[span.pieces], span.term.tail
            if tail is None or not span.term.chance:
                continue
            self._margins[span.pieces] = MARGIN * sizes(reading)[span.pieces]
            if tail.kind == "probability":
                terms[entries] = masses @ beyond(span.term, own) / share
                continue
            order = np.argsort(-own)
            level = own[order[_discarded(masses[order], share * tail.probability, tail.closed)]]
            free = tail.thresholds.start in thresholds(program)[1]
            point[tail.thresholds] += level * free
            terms[entries] = 0.0 if free else level
        limits = limits_of(program)
        excess = limits.weights @ terms + limits.exact_value(point)
        noise = ROUND_OFF * (abs(limits.weights) @ np.abs(terms) + np.abs(limits.constant))
        value = program.weights @ np.nan_to_num(terms) + program.exact.value(point)
        return _Counted(
            point, terms, np.append(value, np.where(abs(excess) > noise, excess, 0.0)), excesses
        )

    def _relax(self, share: float) -> None:
        """Bound each step by a hinge: a quantile by its CVaR, a probability as Markov does."""
        self.weights, self.constants = self._masses.copy(), self._stated
        for span, window in zip(self.spans, self._windows, strict=True):
            if (tail := span.term.tail) is not None and window is not None and span.term.chance:
                size = tail.probability if tail.kind == "quantile" else window.spread[0]
                self.weights[span.pieces] /= share * size
                self._margins[span.pieces] += size * (tail.kind == "probability")
                self.tails[span.pieces] = np.nan_to_num(tail.probability, nan=1.0)

    def _discard(self, here: _Counted, share: float) -> None:
        program, allowed = self.run.program, np.zeros(here.terms.size)
        self.weights = self._masses.copy()
        for span, entries in zip(self.spans, program.term_entries, strict=True):
            if (tail := span.term.tail) is None or not span.term.chance:
                continue
            mass = here.terms[entries.start] if np.isnan(tail.probability) else tail.probability
            allowed[entries] = mass * (tail.kind == "probability")
            order = span.pieces.start + np.argsort(-here.excesses[span.pieces], kind="stable")
            strict = tail.closed and tail.kind == "quantile"
            count = _discarded(self._masses[order], share * mass, strict)
            self.weights[order], self.tails[order] = np.arange(order.size) >= count, 1 / order.size
        self.constants = self._stated + np.append(0.0, limits_of(program).weights @ allowed)

    def _improved(self, here: _Counted, share: float, rows: float) -> _Counted:
        with suppress(Inexact):
            descent = Descent(self, here.point, rows)
            descent.descend()
            point = descent.centre.point
            found, rounded = self.counted(point, share), descent.feasible(point, ROUNDING)
            if np.array_equal(rounded, point):
                return found
            return min(self.counted(rounded, share), found, key=lambda own: own.rank)
        return self.counted(here.point, share)


def _discarded(masses: Array, allowed: float, strict: bool) -> int:
    """How many of the first weigh no more than is allowed, or less. The last always stays."""
    most = allowed * (1 + (-MARGIN if strict else MARGIN) / 100)
    return min(int(masses.cumsum().searchsorted(most, "right")), masses.size - 1)


def _sampled(run: Run, incumbent: Incumbent, key: Key) -> Answer | None:
    """Narrow the tails on one set, until fresh sets confirm that the limits just hold."""
    rows = budget.kept_rows(run, min(SAMPLE_SHARE * budget.left(run), MOST_ROWS))
    factor, limits = (
        special.stdtrit(CHECKS - 1, run.confidence or CONFIDENCE),
        limits_of(run.program),
    )
    stated = [
        t.tail.probability if t.tail and t.tail.kind == "probability" else np.nan
        for t in run.program.terms
    ]
    levels = run.program.by_entry(stated)

    def kept(rows: int, *own: int) -> _Kept:
        drawn = scenarios.sampled(run, incumbent, rows, (*key, *own))
        return _Kept(run, drawn, incumbent, (*key, *own))

    pieces, point, share = kept(rows, 0), incumbent.point, TIGHTER
    found, least = None, np.inf  # of the objectives that fresh sets have confirmed
    for turn in range(TIGHTENINGS):
        if (effort := budget.left(run) - CHECKS * rows // 2) < LEAST_PASSES * rows:
            break
        best = pieces.best(point, max(effort / 3, LEAST_PASSES * rows), share)
        point, sets = best.point, (kept(rows // 2, 1, turn, index) for index in range(CHECKS))
        fresh, noise = _pooled(run, point, [own.counted(point) for own in sets])
        doubt = factor * weighting.norms(limits.weights @ noise.T)
        used = (fresh.terms + factor * weighting.norms(noise.T)) / levels  # of each tail
        used = np.nanmax(used) if np.isfinite(used).any() else 1.0
        if np.all(fresh.totals[1:] + doubt <= 0):
            if fresh.totals[0] < least:
                found, least = _answer(run, fresh, noise), fresh.totals[0]
            if used > TIGHTER**2:
                break
        elif least == np.inf:
            found = _answer(run, fresh, noise)
            if best.rank[0] == 0 or np.all(fresh.totals[1:] <= doubt):
                found = replace(found, unmet=None, failed_checks=(UNPROVEN,))
        share = min(share * TIGHTER / np.clip(used, 1 / 2, 2), TIGHTER)
    return found


def _pooled(run: Run, point: Array, counts: list[_Counted]) -> tuple[_Counted, Array]:
    """Their mean, and replicates of its terms, which carry the noise of any threshold too."""
    moves = np.array([own.point for own in counts]) - point
    terms = np.array([own.terms for own in counts])
    totals = np.mean([own.totals for own in counts], axis=0)
    mean = _Counted(point + moves.mean(axis=0), terms.mean(axis=0), totals, np.zeros(0))
    entries, columns = thresholds(run.program)
    terms[:, entries] += moves[:, columns]
    return mean, weighting.replicates(np.nan_to_num(terms))


def _answer(run: Run, best: _Counted, noise: Array) -> Answer:
    """`noise` holds replicates of the terms. The optimum may lie anywhere, and has no prices."""
    program, point, count = run.program, best.point, len(noise)
    noise, limits, unmet = np.nan_to_num(noise), limits_of(program), best.totals[1:] > 0
    equal = np.pad(program.theta.equal, (0, program.limit_count))
    active = np.append(program.theta.tight(point), best.totals[1:] >= 0)
    errors = Errors(
        count - 1.0 or np.inf,
        np.zeros((count, point.size)),
        np.full((count, equal.size), np.nan),
        noise,
        noise @ program.weights,
        np.eye(point.size),
        noise @ limits.weights.T if program.limits else None,
    )
    return Answer(
        point=point,
        theta_rows=Rows.unknown(active, equal),
        terms=best.terms,
        errors=errors,
        gap=np.inf,
        unmet=unmet if unmet.any() else None,
    )
