"""Feasibility cuts (Van Slyke and Wets, 1969), for second stages that can be infeasible.

A draw's violation is convex in the decision, so its tangent gives a row that every feasible
decision meets. Such rows join the polyhedron, and the method starts again from the nearest point.
Each is taken at the worst draw that can be found, since later samples would find deeper ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isopt._errors import InfeasibleStage, OracleError
from isopt._evaluation.oracle import evaluate
from isopt._evaluation.program import Program, Term
from isopt._evaluation.run import Run
from isopt._inference.outcome import Outcome, Rows
from isopt._inference.trace import Entry, Trace
from isopt._projection.metric import Metric
from isopt._projection.projector import Infeasible
from isopt._solver.method import Method
from isopt._solver.worst_draws import PROBE_ROWS, Found, Support
from isopt._types import Array

# Of the cubes of normal scores that are searched. The last is near the end of the arithmetic, so a
# bounded law has reached its ends there. If the cuts still move, no decision meets every draw.
RADII = (8.0, 16.0, 32.0)
SETTLED = 0.25  # the last cube moves the point by less than this share of the one before...
NEGLIGIBLE = 1e-6  # ...or by less than this share of its size
MARGIN = 1e-9  # of a cut's terms, by which it is tightened, so that round-off stays feasible
PRECISION = 1e-9  # of a second stage, whose sides are loosened by so much: no gap is surer
PARALLEL = 9  # decimals to which the normals of two cuts agree if only the tighter is needed
ROUNDS = 64  # of cuts in one cube, at most
PROBE_GROWTH = 4  # of the rows spent, between two probes of the present point
PROBE_BUDGET = 16  # probes that the budget must buy for any to be made


@dataclass(frozen=True, eq=False)
class Cuts:
    """`rows @ x <= ends`. They follow the rows of the polyhedron."""

    rows: Array
    ends: Array

    def deepened(self, point: Array, found: Found) -> Cuts:
        """With the tangents of the worst violations; the same object if there are none."""
        lengths = np.linalg.norm(found.gradients, axis=1)
        worst = [k for k in np.argsort(-found.values) if found.values[k] > 0]
        if not worst:
            return self
        rows, ends = list(self.rows), list(self.ends)
        places = {_direction(row): k for k, row in enumerate(rows)}
        for k in worst:
            row, depth = (part[k] / (lengths[k] or 1.0) for part in (found.gradients, found.values))
            end = row @ point - depth
            end -= MARGIN * (np.abs(row) @ np.abs(point) + abs(end))
            if (place := places.get(_direction(row))) is not None:
                if place < self.ends.size:  # a point beyond a cut shows the method's round-off
                    end -= max(self.rows[place] @ point - self.ends[place], 0.0)
                if end < ends[place]:
                    rows[place], ends[place] = row, end
            elif len(rows) < self.ends.size + 2 * point.size:
                places[_direction(row)] = len(rows)
                rows.append(row)
                ends.append(end)
        return Cuts(np.array(rows), np.array(ends))


@dataclass(frozen=True, eq=False)
class State:
    inner: Any
    cuts: Cuts
    probed: int = 0  # the rows spent when the point was last probed


class WithFeasibilityCuts:
    """A method that keeps to the decisions whose second stages are feasible. See `Method`."""

    def __init__(self, method: Method[Any]) -> None:
        self._method, self.knows_gap, self.identity = method, method.knows_gap, method.identity
        self._last: tuple[Run, Cuts, Run] | None = None

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        return State(self._method.init(run, theta, mu), _no_cuts(run))

    def restart(self, run: Run, outcome: Outcome) -> State:
        return State(self._method.restart(run, outcome), _no_cuts(run))

    def reopened(self, state: State) -> State:
        return replace(state, inner=self._method.reopened(state.inner))

    def step(self, run: Run, state: State) -> State | None:
        try:
            inner = self._method.step(self._within(run, state.cuts), state.inner)
        except InfeasibleStage as error:
            return self._cut(run, state, error)
        spent = run.evaluator.rows
        due = spent > (state.probed if inner is None else PROBE_GROWTH * state.probed)
        state = state if inner is None else replace(state, inner=inner)
        if due and _reserve(run):
            outcome = self.outcome(run, state)
            for violation, support in _supports(run, outcome.mu):
                found = support.probe(outcome.point)
                if fault := _fault(run, violation, outcome.point, found):
                    return self._cut(run, state, fault, found)
            state = replace(state, probed=run.evaluator.rows)
        return None if inner is None else state

    def outcome(self, run: Run, state: State) -> Outcome:
        outcome = self._method.outcome(self._within(run, state.cuts), state.inner)
        size = np.abs(run.program.weights) @ np.abs(np.nan_to_num(outcome.terms))
        outcome = replace(outcome, gap=outcome.gap + PRECISION * float(size))
        if not state.cuts.ends.size:
            return outcome
        cuts = run.program.theta.b.size + np.arange(state.cuts.ends.size)
        return _with_rows(outcome, lambda rows: np.delete(rows, cuts, axis=-1))

    def _within(self, run: Run, cuts: Cuts) -> Run:
        """The method's own run: over the smaller polyhedron, with rows left for a last probe."""
        if self._last is None or self._last[0] is not run or self._last[1] is not cuts:
            own = replace(run, samples=run.samples - _reserve(run))
            if cuts.ends.size:
                theta = run.theta.extended(cuts.rows, cuts.ends)
                own = replace(
                    own, theta=theta, program=replace(run.program, theta=theta.polyhedron)
                )
            self._last = run, cuts, own
        return self._last[2]

    def _cut(
        self, run: Run, state: State, error: InfeasibleStage, found: Found | None = None
    ) -> State:
        outcome = self.outcome(run, state)
        cuts, point = _feasible(run, state.cuts, error, found, outcome.mu)
        place = [run.program.theta.b.size] * cuts.ends.size
        outcome = _with_rows(outcome, lambda rows: np.insert(rows, place, 0, axis=-1))
        inner = self._method.restart(self._within(run, cuts), replace(outcome, point=point))
        return State(inner, cuts, state.probed)


def with_feasibility_cuts(method: Method[Any], program: Program) -> Method[Any]:
    """The method itself, unless the program has a second stage."""
    return WithFeasibilityCuts(method) if any(term.polyhedral for term in program.terms) else method


def _feasible(
    run: Run, cuts: Cuts, error: InfeasibleStage, found: Found | None, mu: Array
) -> tuple[Cuts, Array]:
    """More cuts, and a point near the error's that meets them."""
    violation, support = next(pair for pair in _supports(run, mu) if pair[0].name == error.term)
    point = error.point
    found = found or Found.at(run, violation, point, np.asarray(error.draw)[None])
    if not found.values.any():  # nothing is left of the budget
        raise error
    moves, first = [], [found]
    for radius in RADII:
        start = point
        for _ in range(ROUNDS):
            found = _joined([*first, *support.search(point, radius)])
            if (deeper := cuts.deepened(point, found)) is cuts:
                break
            error = _fault(run, violation, point, found) or error
            cuts, first, metric = deeper, [], Metric.of_diagonal(np.ones(point.size))
            try:
                projector = run.theta.extended(cuts.rows, cuts.ends)
                point = projector.minimise(0 * point, point, metric).point
            except Infeasible:
                raise _unavoidable(
                    error, "The constraints leave no decision that avoids it"
                ) from None
        moves.append(np.linalg.norm(point - start))
    if moves[-1] > max(SETTLED * moves[-2], NEGLIGIBLE * np.linalg.norm(point)):
        raise _unavoidable(error, "No decision avoids all such draws, as their law has no end")
    return cuts, point


def _fault(run: Run, violation: Term, point: Array, found: Found) -> InfeasibleStage | None:
    """The second stage's own error at the worst of these draws, unless that is only round-off."""
    if found.values.max(initial=0.0) <= 0:
        return None
    term = next(term for term in run.program.terms if term.violation is violation)
    x = found.x[[found.values.argmax()]]
    if term.event is not None:
        x = np.hstack([x.reshape(1, -1), np.ones((1, term.event.size))])
    try:
        evaluate(term, "value", point, x)
    except InfeasibleStage as error:
        return error
    return None


def _unavoidable(error: InfeasibleStage, reason: str) -> OracleError:
    return OracleError(f"{error} {reason}.", error.point, error.draw)


def _supports(run: Run, mu: Array) -> Iterator[tuple[Term, Support]]:
    for stream in run.program.streams:
        for violation in (term.violation for term in stream.terms if term.violation):
            yield violation, Support(run, violation, stream.blocks, mu, run.evaluator.rows)


def _reserve(run: Run) -> int:
    """The rows of one probe, if the budget can spare them."""
    rows = PROBE_ROWS * sum(term.violation is not None for term in run.program.terms)
    return rows if run.samples >= PROBE_BUDGET * rows else 0


def _no_cuts(run: Run) -> Cuts:
    return Cuts(np.zeros((0, run.program.theta.size)), np.zeros(0))


def _direction(row: Array) -> bytes:
    return (row.round(PARALLEL) + 0.0).tobytes()


def _joined(parts: list[Found]) -> Found:
    x = np.concatenate([part.x.reshape(len(part.x), *parts[-1].x.shape[1:]) for part in parts])
    return Found(
        x, np.concatenate([p.values for p in parts]), np.vstack([p.gradients for p in parts])
    )


def _with_rows(outcome: Outcome, change: Callable[[Any], Any]) -> Outcome:
    """The outcome, with `change` applied to each array that has an entry for each row."""

    def changed(entry: Entry) -> Entry:
        return replace(entry, theta=replace(entry.theta, active=change(entry.theta.active)))

    rows, errors, old = outcome.theta_rows, outcome.errors, outcome.trace
    trace: Trace = replace(
        old,
        kept=tuple(map(changed, old.kept)),
        latest=changed(old.latest),
        theta_settled=change(old.theta_settled),
    )
    return replace(
        outcome,
        theta_rows=Rows(change(rows.active), change(rows.undecided), change(rows.multipliers)),
        errors=errors and replace(errors, multipliers=change(errors.multipliers)),
        trace=trace,
    )
