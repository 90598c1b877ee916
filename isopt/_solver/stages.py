"""The order of the default method's work: what each step does, given the state and the limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Key
from isopt._inference.trace import Entry, Position, Trace
from isopt._projection.metric import Metric
from isopt._solver.incumbent import Incumbent
from isopt._solver.method import Run
from isopt._solver.polyhedral import finite
from isopt._solver.search import descent as searches
from isopt._solver.search.descent import Search
from isopt._solver.smooth import epoch as epochs
from isopt._solver.smooth import review, schedule
from isopt._solver.smooth.epoch import NETS, Epoch
from isopt._solver.smooth.estimate import Estimate, estimate
from isopt._solver.smooth.review import Review

REPAIRS, REPAIR = 16, 1e-3  # at most, each adding this share of the metric's diagonal
PINNED = 1e-7  # relative error, at which a kink is refined no further
SEARCH_SHARE = 0.7  # of what is left when a search begins, at most
IDLE_STEPS = 200  # more than any stage takes without sampling, so the budget ends every run
SUSPECT = 0.5  # an epoch with doubts is worth replacing by one of this share of its length


@dataclass(frozen=True, eq=False)
class State:
    """A run is in a search if it has one, else in an epoch, which `reviewed` says is over."""

    incumbent: Incumbent
    trace: Trace
    far: float  # a size of point that means the problem is unbounded
    search: Search | None
    search_began: int = 0  # rows
    separable: bool = False  # as the last search found
    epoch: Epoch | None = None
    reviewed: bool = False
    verdict: Review | None = None  # on the last epoch that was reviewed
    best: Review | None = None  # the one that is reported
    hint: float | None = None  # the rows that an earlier solve suggests for the first epoch
    repairs: int = 0
    steps: int = 0
    idle: int = 0  # steps in a row that have spent no rows


def step(run: Run, state: State) -> State | None:
    """The next state, or None if there is no more to do."""
    rows = run.evaluator.rows
    if state.idle > IDLE_STEPS:
        return None
    try:
        # Far tails overflow and underflow harmlessly, and the checks judge what comes of it.
        with np.errstate(all="ignore"):
            after = _advance(run, state, (run.seed, state.steps + 1))
    except (FloatingPointError, np.linalg.LinAlgError):
        after = _repaired(state) if state.repairs < REPAIRS else None
    idle = state.idle + 1 if run.evaluator.rows == rows else 0
    return after and replace(after, steps=state.steps + 1, idle=idle)


def _advance(run: Run, state: State, key: Key) -> State | None:
    if state.search is not None:
        return _search(run, state, state.search, key)
    if state.epoch is None:  # the answer is exact
        return None
    if state.reviewed and state.verdict is not None:
        return _carry_on(run, state, state.epoch, state.verdict)
    return _refine(run, state, state.epoch, key)


def _repaired(state: State) -> State:
    """Search again in a better conditioned metric, after round-off has broken a step."""
    metric = state.incumbent.metric
    metric = Metric(metric.diagonal + REPAIR * metric.full_diagonal(), metric.factor)
    return replace(
        state,
        incumbent=replace(state.incumbent, metric=metric),
        search=state.search or Search.resumed(),
        epoch=None,
        repairs=state.repairs + 1,
    )


def _search(run: Run, state: State, search: Search, key: Key) -> State | None:
    if search.unbounded:
        return None
    incumbent, batch, spent = (
        state.incumbent,
        search.rows(run),
        run.evaluator.rows - state.search_began,
    )
    if search.settled or spent > SEARCH_SHARE * (spent + budget.left(run)):
        if state.verdict is None:
            if (finished := _finish(run, state, key)) is not None:
                return finished
            begun = _begin(run, state, schedule.first_rows(run, incumbent, batch, state.hint))
        else:
            begun = _begin(run, state, schedule.next_rows(run, incumbent, state.verdict))
        if begun is not None or search.settled:
            return begun
    if not budget.affords(run, 2 * batch):
        return None
    incumbent, search = searches.step(run, incumbent, search, key, state.far)
    trace = state.trace.add(entry_of(run, incumbent))
    return replace(
        state, incumbent=incumbent, search=search, separable=search.separable, trace=trace
    )


def _finish(run: Run, state: State, key: Key) -> State | None:
    """The exact answer, where every law is a table and the budget pays for passes over them."""
    incumbent = state.incumbent
    answer = (
        finite.finish(run, incumbent.point, incumbent.metric, key) if finite.applies(run) else None
    )
    if answer is None:
        return None
    incumbent = replace(incumbent, point=answer.point, active=answer.rows.active)
    verdict = Review(None, answer, (), False, False, run.evaluator.rows, finite.rows(run), np.inf)
    trace = state.trace.add(entry_of(run, incumbent))
    return replace(
        state, incumbent=incumbent, search=None, verdict=verdict, best=verdict, trace=trace
    )


def _begin(run: Run, state: State, rows: float) -> State | None:
    """A new epoch of about so many rows; None if the limits do not allow one."""
    net, steps = schedule.shape(rows)
    if NETS * net * schedule.LEAST_STEPS > schedule.available(run, state.incumbent):
        return None
    epoch = Epoch.begin(run, state.incumbent, net, steps, bool(state.verdict or state.hint))
    return replace(state, search=None, epoch=epoch, reviewed=False)


def _refine(run: Run, state: State, epoch: Epoch, key: Key) -> State | None:
    count, rows = len(epoch.records), NETS * epoch.rows
    enough = count >= schedule.LEAST_STEPS
    reserve = review.cost(run, state.incumbent, epoch.spent + rows)
    over = count >= epoch.steps or budget.left(run) < rows + reserve
    if enough and (over or (run.tol is not None and _meets(run, interim(run, state)))):
        incumbent, verdict = review.review(run, state.incumbent, epoch, key)
        trace = state.trace.add(entry_of(run, incumbent))
        best = review.better(state.best, verdict)
        return replace(
            state, incumbent=incumbent, verdict=verdict, best=best, reviewed=True, trace=trace
        )
    if not budget.affords(run, rows):
        return None
    incumbent, epoch = epochs.step(run, state.incumbent, epoch, key)
    entry = Entry(
        run.evaluator.rows,
        Position(epoch.theta.point, epoch.average, epoch.theta.active),
        Position(epoch.mu.point, epoch.mu_average, epoch.mu.active),
    )
    return replace(state, incumbent=incumbent, epoch=epoch, trace=state.trace.add(entry))


def _carry_on(run: Run, state: State, epoch: Epoch, verdict: Review) -> State | None:
    """After a review: stop, search again, begin a new epoch, or lengthen this one."""
    answer, rows = verdict.estimate, schedule.next_rows(run, state.incumbent, verdict)
    if not verdict.doubts and (_meets(run, answer) or _pinned(answer)):
        return None
    lost = answer is not None and answer.lost
    if lost and schedule.available(run, state.incumbent) > verdict.rows / SUSPECT:
        search = Search.resumed(least=NETS * epoch.rows, separable=state.separable)
        return replace(state, search=search, search_began=run.evaluator.rows, epoch=None)
    # A new epoch discards this one's draws, which pays if it is much longer or they are suspect.
    worth = SUSPECT if verdict.unsettled and verdict.doubts else 1.0
    if rows >= verdict.rows * (worth if verdict.unsettled else schedule.LEAST_GROWTH):
        return _begin(run, state, rows)
    if verdict.unreached:  # more steps would hide that the earlier ones missed something
        return _begin(run, state, rows) if verdict.doubts else None
    if more := schedule.more_steps(run, state.incumbent, epoch):
        return replace(state, epoch=replace(epoch, steps=len(epoch.records) + more), reviewed=False)
    return _begin(run, state, rows) if rows > verdict.rows else None


def _meets(run: Run, answer: Estimate | None) -> bool:
    return run.tol is not None and answer is not None and answer.gap < run.tol


def _pinned(answer: Estimate | None) -> bool:
    """Whether the answer lies at a kink, to more digits than anyone needs."""
    if answer is None or not answer.kinked or answer.errors.flat.size:
        return False
    return bool(np.all(np.abs(answer.errors.point) <= PINNED * np.abs(answer.point)))


def interim(run: Run, state: State) -> Estimate | None:
    """The answer of an unfinished epoch, by the last one's curvature, if it beats that one's."""
    epoch, verdict = state.epoch, state.verdict
    if epoch is None or state.reviewed or verdict is None or verdict.doubts:
        return None
    curvature = verdict.curvature
    if (
        curvature is None
        or len(epoch.records) < schedule.LEAST_STEPS
        or epoch.spent <= verdict.rows
    ):
        return None
    if verdict.unsettled or (curvature.firm & ~epoch.held).any():
        return None
    answer = estimate(run, epoch, curvature, state.incumbent.metric)
    return answer if answer.settled else None


def entry_of(run: Run, incumbent: Incumbent) -> Entry:
    theta = Position(incumbent.point, incumbent.point, incumbent.active)
    mu = Position(incumbent.mu, incumbent.mu, run.program.mu.tight(incumbent.mu))
    return Entry(run.evaluator.rows, theta, mu)
