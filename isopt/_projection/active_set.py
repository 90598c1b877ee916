"""Find the optimal face from a guess: by quick swaps, or surely by a dual active-set method."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from isopt._projection.crossover import advance, crossover, dependence
from isopt._projection.elimination import CANCELLED
from isopt._projection.face import Face
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Index, Mask

# A slack this small beside its row's terms is round-off, with room for long sums.
ROUND_OFF = 1e-13
# Nearly dependent rows magnify round-off. Past this share, no point is better than a wrong one.
TOLERABLE = 1e-7
# Swaps that converge do so in a handful of rounds.
SWAPS = 12
# They rarely converge from more rows than this for each column.
CROWDED = 2
# Dependent rows are weeded out this many at a time, which keeps their dense tableau small.
BATCH = 256


class Infeasible(Exception):
    """No point satisfies all of `rows`, though some point satisfies all but any one of them."""

    def __init__(self, rows: Index) -> None:
        super().__init__(rows)
        self.rows = rows

    def __str__(self) -> str:
        return f"rows {self.rows.tolist()} cannot all hold"


class Candidate:
    """The minimiser on one face, and how it stands with the remaining KKT conditions."""

    def __init__(self, polyhedron: Polyhedron, face: Face, linear: Array, centre: Array) -> None:
        self.face, self._polyhedron = face, polyhedron
        self.point, self.multipliers, self.sizes = face.minimise(linear, centre)
        self.slack = polyhedron.b - polyhedron.matrix.dot(self.point)
        self.terms = polyhedron.terms(self.sizes)
        tolerance = ROUND_OFF * self.terms
        self.tight = (self.slack <= tolerance) | polyhedron.equal | face.working
        self.violated = self.tight & (np.abs(self.slack) > tolerance)
        self.pulling = (self.multipliers < 0) > polyhedron.equal
        self.optimal = not np.count_nonzero(self.violated | self.pulling)

    def verified(self) -> Candidate:
        """This candidate, once all that stands against it is round-off."""
        # An entry that should be zero has no size of its own, but inherits the others' round-off.
        scale = self.face.metric.scale
        inherited = ROUND_OFF * self._polyhedron.terms((self.sizes * scale).max(initial=0) / scale)
        if (self.violated & (np.abs(self.slack) > TOLERABLE * self.terms + inherited)).any():
            raise FloatingPointError("the constraints are too nearly dependent to project on")
        self.multipliers[self.pulling] = 0.0
        return self


class Search:
    """One projection's search among the faces that `face` factorises."""

    def __init__(
        self, polyhedron: Polyhedron, face: Callable[[Mask], Face], linear: Array, centre: Array
    ) -> None:
        self._polyhedron, self._face = polyhedron, face
        self._linear, self._centre = linear, centre

    def on(self, active: Mask) -> Candidate:
        return Candidate(self._polyhedron, self._face(active), self._linear, self._centre)

    def _enter(self, y: Array) -> Candidate:
        """The face of the rows that have rough multipliers y, less the weakest dependent ones."""
        polyhedron = self._polyhedron
        candidate = self.on(active := ((y > 0) | polyhedron.equal) & polyhedron.simple.needed)
        spare = (active & ~candidate.face.working).nonzero()[0]
        y = y.copy()
        for start in range(0, spare.size, BATCH):
            if candidate.optimal:
                break
            rows, face = spare[start : start + BATCH], candidate.face
            slack = candidate.slack[rows] * (candidate.violated | ~candidate.tight)[rows]
            candidate = self.on(crossover(polyhedron, face, rows, slack, y))
        return candidate

    def swap(self, candidate: Candidate) -> Candidate:
        """Add every violated row and drop every row that pulls. This is fast, but may cycle."""
        seen = set()
        for _ in range(SWAPS):
            if candidate.optimal:
                break
            active = (candidate.face.working & ~candidate.pulling) | candidate.violated
            active = (active | self._polyhedron.equal) & self._polyhedron.simple.needed
            # Among so many dependent rows, a face would keep an arbitrary few.
            crowded = np.count_nonzero(active) > CROWDED * self._polyhedron.size
            if crowded or active.tobytes() in seen:
                break
            seen.add(active.tobytes())
            candidate = self.on(active)
        return candidate

    def settle(self, guesses: Iterable[Array]) -> Candidate:
        """The optimum, by way of any number of guesses at its multipliers, good or bad."""
        start = None
        for y in guesses:
            start = self._enter(y)
            if (swapped := self.swap(start)).optimal:
                return swapped
        return self._ascend(
            start or self.on(self._polyhedron.equal & self._polyhedron.simple.needed)
        )

    def _ascend(self, candidate: Candidate) -> Candidate:
        """Goldfarb and Idnani's method: add one violated row at a time, and let none pull."""
        while candidate.pulling.any():
            candidate = self.on(candidate.face.working & ~candidate.pulling)
        polyhedron = self._polyhedron
        lengths = polyhedron.lengths(candidate.face.metric.scale)
        # The dual objective rises at each step, so only round-off can lead back to a face.
        tried: dict[bytes, list[int]] = {}
        while True:
            working = candidate.face.working
            violated = candidate.violated & polyhedron.simple.needed & ~working
            done = tried.setdefault(np.packbits(working).tobytes(), [])
            violated[done] = False
            rows = violated.nonzero()[0]
            if not rows.size:
                return candidate.verified()
            distances = np.abs(candidate.slack[rows]) / lengths[rows]
            done.append(int(rows[distances.argmax()]))
            candidate = self._add(candidate, done[-1])

    def _add(self, candidate: Candidate, row: int) -> Candidate:
        """Raise a violated row's multiplier until it holds, dropping rows as theirs reach zero."""
        droppable = ~self._polyhedron.equal
        droppable[row] = False
        y = np.maximum(candidate.multipliers, 0.0)
        active = candidate.face.working.copy()
        active[row] = True
        while True:
            if np.array_equal(self._face(active).working, active):
                target = self.on(active)
                direction, falling = target.multipliers - y, target.pulling & droppable
                if not falling.any():
                    return target
            else:
                others = self._face(active & (np.arange(active.size) != row))
                direction = dependence(self._polyhedron, others, np.array([row]))[0]
                direction[row] = 1.0
                direction *= -np.sign(candidate.slack[row])
                if abs(candidate.slack[row]) <= CANCELLED * np.abs(direction) @ candidate.terms:
                    return candidate
                falling = (direction < 0) & droppable
                if not falling.any():  # A single dependence among rows is irreducible.
                    raise Infeasible(direction.nonzero()[0])
            y, weakest = advance(y, direction, falling)
            active[weakest] = False
