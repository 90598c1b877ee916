"""The draws that leave a second stage furthest from feasible, by a search of the laws' support."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.oracle import evaluate, select
from isopt._evaluation.program import Term
from isopt._evaluation.run import Run
from isopt._sampling import sampler as sampling
from isopt._sampling.blocks import Block, Law, tables_of, target
from isopt._sampling.noise import Net
from isopt._types import Array, Index

PROBE_ROWS = 64  # in a first look
PROBE_RADIUS = 6.0  # of its normal scores: one draw in 1e9 lies further in a given direction
CLIMBS = 3  # rounds of moves from the worst draw; one is enough where the draws enter linearly
TABLE_ROWS = 2**14  # of one table, that a round tries at most


@dataclass(frozen=True, eq=False)
class Found:
    """Some draws, with the violation and its gradient at each."""

    x: Array
    values: Array
    gradients: Array  # (draws, columns)

    @classmethod
    def at(cls, run: Run, violation: Term, point: Array, x: Array) -> Found:
        """For as many of the draws as the budget allows."""
        x = x[: int(max(min(len(x), budget.allowed(run)), 0))]
        values, gradients = np.zeros(len(x)), np.zeros((len(x), point.size))
        if len(x):
            run.evaluator.spend(len(x))
            output = evaluate(violation, "both", point, x)
            assert output.values is not None
            values = output.values[:, 0]
            for argument, part in zip(violation.arguments, output.gradients, strict=True):
                gradients[:, argument.columns] = part
        return cls(x, values, gradients)


class Support:
    """One term's draws, each named by the normal scores of its laws and the rows of its tables."""

    def __init__(self, run: Run, violation: Term, blocks: tuple[Block, ...], mu: Array, key: int):
        self._run, self._violation, self._rng = (
            run,
            violation,
            np.random.default_rng((run.seed, key)),
        )
        self._blocks = [target(block) or block for block in blocks]
        self._scores = sum(block.scores for block in self._blocks if isinstance(block, Law))
        self._tables = tables_of(self._blocks)
        # A user's own family shows its law only through its draws.
        unknown = tuple(block for block in blocks if target(block) is None)
        net, self._families = Net((run.seed, key), PROBE_ROWS), ()  # type: Net, tuple[Array, ...]
        if unknown:
            self._families = sampling.draw(
                unknown, sampling.initial(()), mu, net, 0, net.rows
            ).values

    def probe(self, point: Array) -> Found:
        """Rare draws in many directions, though none that sampling could never meet."""
        scores = self._rng.standard_normal((PROBE_ROWS, self._scores))
        scores[:2] = [[1.0], [-1.0]]
        scores *= PROBE_RADIUS / np.linalg.norm(scores, axis=1, keepdims=True).clip(1e-300)
        return self._at(point, scores, self._picks())

    def search(self, point: Array, radius: float) -> list[Found]:
        """The corners of a cube of scores, and then a climb from the worst, one entry at a time."""
        scores = radius * self._rng.choice([-1.0, 1.0], (PROBE_ROWS, self._scores))
        scores[:3] = [[0.0], [radius], [-radius]]
        picks = self._picks()
        found = [self._at(point, scores, picks)]
        for _ in range(CLIMBS):
            if not found[-1].values.size:
                break
            worst, height = int(found[-1].values.argmax()), found[-1].values.max()
            centre = np.r_[scores[worst], picks[worst]]
            entries, ends = self._moves(radius)
            moved = np.tile(centre, (entries.size, 1))
            moved[np.arange(entries.size), entries] = ends
            found.append(single := self._at(point, *self._apart(moved)))
            rising = [k for k in np.argsort(single.values) if single.values[k] > height]
            if not rising:
                break
            for k in rising:  # each entry's best move comes last
                centre[entries[k]] = ends[k]
            scores, picks = self._apart(np.array([centre, moved[rising[-1]]]))
            found.append(self._at(point, scores, picks))
        return found

    def _moves(self, radius: float) -> tuple[Index, Array]:
        """Which entry each move changes, and to what."""
        ends = [np.array([-radius, radius])] * self._scores
        ends += [self._rng.permutation(len(table.data))[:TABLE_ROWS] for table in self._tables]
        entries = np.repeat(np.arange(len(ends)), [len(own) for own in ends]).astype(np.intp)
        return entries, np.concatenate([np.zeros(0), *ends])

    def _apart(self, names: Array) -> tuple[Array, Index]:
        return names[:, : self._scores], names[:, self._scores :].astype(np.intp)

    def _picks(self) -> Index:
        counts = np.array([len(table.data) for table in self._tables], np.intp)
        return self._rng.integers(counts, size=(PROBE_ROWS, counts.size))

    def _at(self, point: Array, scores: Array, picks: Index) -> Found:
        drawn = [np.resize(x, (len(scores), *x.shape[1:])) for x in self._families]
        values = sampling.realise(self._blocks, scores, picks, drawn)
        return Found.at(self._run, self._violation, point, select(self._violation, values))
