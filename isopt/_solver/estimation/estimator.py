"""Estimation from end to end: learn a sampler, look for what it misses, then draw long nets.

A run with a plain budget does that once. With a tolerance or a deadline it does it in rounds of
growing length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.program import Window
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer, Outcome
from isopt._inference.trace import Trace
from isopt._projection.metric import Metric
from isopt._sampling import sampler as sampling
from isopt._sampling import weighting
from isopt._sampling.adaptation.cross_entropy import POOR
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.noise import Net
from isopt._solver import pilot
from isopt._solver.estimation import enumeration, levels, lines, nets, verdict
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.nets import Tally
from isopt._solver.estimation.quantities import Oracles, quantities
from isopt._solver.incumbent import Incumbent
from isopt._types import Array

ELITE, LEAST_ELITE = 0.1, 8  # the share of a batch that stands for tails not yet reached...
ELITE_ROOTS = 2.0  # ...or so many roots of its rows, so that a larger batch takes a longer stride
LEVEL_SHARE, LEVEL_ROWS = 1 / 128, 2**12  # of a round for such a batch, to keep all of its modes
STALLS = 3  # batches without progress, before a search takes over
MOST_LEVELS = 120  # a tail of 1e-300 takes about 40
LEARNING = 0.5  # of a round, at most, goes to the sampler
SPARE = 0.25  # of a round may go to further refits...
GAINING = 1.5  # ...while each multiplies the effective draws by this
REFITS, REFIT_SHARE = 3, 1 / 48  # batches at the tail itself, and the share of a round for each
REFIT_ROWS = (1024, 2**14)  # but enough to see past their own noise, and few enough to hold...
SMALL_SHARE = 1 / 16  # ...unless that is more than this share
SEARCHES = 4  # for missed regions in one round, while each finds more
NETS = 8  # in a round: fewer, longer nets are more accurate, but say less about their error
LONGEST_NET = 2**20  # losses that are held at once
FIRST_ROUND = 2**13  # rows, where the budget is not what ends the run
GROWTH = (2.0, 8.0)  # of the rows, from one round to the next
MARGIN = 1.5  # on the rows that should just meet a tolerance


@dataclass(frozen=True, eq=False)
class State:
    """`due` counts the refits that are still to come before a search, or the nets of a round."""

    stage: Literal["start", "levels", "search", "nets", "exact"]
    incumbent: Incumbent
    targets: tuple[Target, ...]
    windows: tuple[tuple[Window | None, ...], ...]
    trace: Trace
    tally: Tally = Tally()
    end: float = 0.0  # the count of rows at which this round ends
    due: int = REFITS
    rows: int = 0  # of a batch for the next level, or of a net
    searches: int = 0
    missed: float = 0.0
    guide: lines.Guide | None = None  # if this round's nets are of lines
    levels: int = 0
    steps: int = 0


class Estimator:
    """Values alone, at the point where it starts. See `method.Method`."""

    knows_gap = True  # the half-width of the interval stands in for it
    identity = "estimate"

    def init(self, run: Run, theta: Array, mu: Array) -> State:
        program = run.program
        metrics = [Metric.of_diagonal(np.ones(start.size)) for start in (theta, mu)]
        mu = np.where(np.isnan(mu), program.neutral, mu)
        mu = run.mu.minimise(np.zeros(mu.size), mu, metrics[1]).point
        incumbent = Incumbent(
            point=theta,
            active=np.zeros(0, bool),
            metric=metrics[0],
            mu=mu,
            mu_metric=metrics[1],
            samplers=tuple(map(sampling.initial, program.blocks)),
            importance=Importance.of_values(program.sampled),
        )
        windows = tuple((None,) * len(stream.terms) for stream in program.streams)
        targets = (Target(),) * program.weights.size
        return State("start", incumbent, targets, windows, Trace.of(incumbent.entry(run)))

    def restart(self, run: Run, outcome: Outcome) -> State:
        state = self.init(run, outcome.trace.kept[0].theta.raw, outcome.mu)
        incumbent = replace(state.incumbent, samplers=outcome.samplers or state.incumbent.samplers)
        # No earlier step had so high a number, so the draws are fresh.
        return replace(state, incumbent=incumbent, trace=outcome.trace, steps=run.evaluator.rows)

    def reopened(self, state: State) -> State:
        return state

    def step(self, run: Run, state: State) -> State | None:
        if state.stage == "exact":
            return None
        advance = {"start": _start, "levels": _level, "search": _search, "nets": _net}[state.stage]
        with np.errstate(all="ignore"):  # far tails underflow harmlessly
            after = advance(run, state, (run.seed, state.steps + 1))
        if after is None:
            return None
        return replace(
            after, steps=state.steps + 1, trace=state.trace.add(after.incumbent.entry(run))
        )

    def outcome(self, run: Run, state: State) -> Outcome:
        incumbent = state.incumbent
        return Outcome(
            **vars(_answer(run, state)),
            mu=incumbent.mu,
            mu_rows=incumbent.mu_rows(run),
            samples=run.evaluator.rows,
            trace=state.trace,
            samplers=incumbent.samplers,
        )


def _answer(run: Run, state: State) -> Answer:
    point, samplers = state.incumbent.point, state.incumbent.samplers
    return verdict.answer(run.program, point, state.targets, samplers, state.tally, state.missed)


def _oracles(run: Run, state: State) -> Oracles:
    return Oracles(run, state.incumbent.point, state.windows)


def _start(run: Run, state: State, key: Key) -> State:
    oracles = _oracles(run, state)
    if enumeration.affordable(oracles) and (found := enumeration.enumerated(oracles)):
        return replace(state, stage="exact", tally=Tally((found[0],)), targets=found[1])
    rows = budget.usual_rows(run)
    if any(term.event for term in run.program.terms) and budget.affords(run, 4 * rows):
        batch = Batch.drawn(run, state.incumbent, rows, key)
        state = replace(state, windows=_scaled(batch, state.incumbent.point))
    open_ended = run.tol is not None or run.deadline < math.inf
    return _round(run, state, FIRST_ROUND if open_ended else math.inf)


def _scaled(batch: Batch, point: Array) -> tuple[tuple[Window | None, ...], ...]:
    """Windows that put the rows of each joint event in units of their own scatter."""

    def window(rows: Array) -> Window:
        low, high = np.quantile(rows, [0.1, 0.9], axis=0)
        scales = np.where(high > low, high - low, np.ptp(rows, axis=0))
        return Window(np.zeros(1), np.ones(1), np.ones(1), np.where(scales > 0, scales, 1.0))

    return tuple(
        tuple(None if output.values is None else window(output.values) for output in outputs)
        for outputs in batch.ask("rows", point)
    )


def _round(run: Run, state: State, rows: float) -> State:
    """The start of a round of about so many rows."""
    end = run.evaluator.rows + min(rows, budget.allowed(run))
    tails = max(np.bincount([quantity.stream for quantity in quantities(run.program)]))
    usual = budget.usual_rows(replace(run, samples=end, deadline=math.inf))
    usual = budget.kept_rows(
        run, max(usual, min(usual * tails, REFIT_SHARE * end), min(LEVEL_SHARE * end, LEVEL_ROWS))
    )
    return replace(state, stage="levels", end=end, rows=usual, due=REFITS, searches=0)


def _may_learn(run: Run, state: State, rows: float, share: float = LEARNING) -> bool:
    end = min(state.end, budget.total(run))
    return run.evaluator.rows + rows <= state.tally.rows + share * (end - state.tally.rows)


def _batch(run: Run, state: State, rows: int, key: Key) -> tuple[State, Batch, list[Array]]:
    """Fresh draws, the targets that they set, and each stream's sizes for those."""
    batch, oracles = Batch.drawn(run, state.incumbent, rows, key), _oracles(run, state)
    run.evaluator.spend(rows)
    losses = [oracles.losses(k, draws.values, (*key, k)) for k, draws in enumerate(batch.draws)]
    targets, sizes = [], [np.zeros(rows) for _ in losses]
    for quantity, old in zip(quantities(run.program), state.targets, strict=True):
        stream = quantity.stream
        own = losses[stream][quantity.place]
        elite = max(
            int(min(ELITE * rows, ELITE_ROOTS * rows**0.5) / len(losses[stream])), LEAST_ELITE
        )
        targets.append(levels.aimed(quantity, old, own, batch.weights[stream], elite))
        sizes[stream] += targets[-1].sizes(quantity, own)
    return replace(state, targets=tuple(targets)), batch, sizes


def _arrived(state: State) -> bool:
    return all(target.arrived for target in state.targets)


def _refit_rows(run: Run, state: State) -> int:
    end = min(state.end, budget.total(run))
    wanted = np.clip(REFIT_SHARE * end, min(SMALL_SHARE * end, REFIT_ROWS[0]), REFIT_ROWS[1])
    return max(budget.kept_rows(run, wanted), state.rows)


def _level(run: Run, state: State, key: Key) -> State | None:
    """Fit the samplers to the next level, or once more to the tails themselves."""
    arrived, longest = _arrived(state), _refit_rows(run, state)
    rows = longest if arrived else state.rows
    rows = budget.kept_rows(
        run, min(rows, SMALL_SHARE * budget.total(run))
    )  # a deadline may be near
    if not _may_learn(run, state, rows) or (state.levels > MOST_LEVELS and not arrived):
        return _to_nets(run, state, key)
    state, batch, sizes = _batch(run, state, rows, key)
    rate = weighting.effective(batch.weighted(sizes)) / (rows * len(sizes))
    # A sampler that is poor or still gaining is refitted again, while there are rows to spare.
    unsettled = rate < POOR or rate > GAINING * state.incumbent.rate
    again = state.due == 1 and unsettled and _may_learn(run, state, rows, SPARE)
    incumbent = pilot.adapted(batch, state.incumbent, sizes, np.random.default_rng(key))
    stalls = [target.stalls for target in state.targets if not target.arrived]
    due = state.due - (arrived and not again)
    return replace(
        state,
        stage="search" if (min(stalls) >= STALLS if stalls else due <= 0) else "levels",
        incumbent=replace(incumbent, rate=rate),
        due=due,
        rows=min(2 * state.rows, longest) if any(stalls) else state.rows,
        levels=state.levels + 1,
    )


def _search(run: Run, state: State, key: Key) -> State | None:
    """Look for draws that the samplers miss, or for any at all in a tail that they do not reach."""
    short = replace(run, samples=min(state.end, run.samples))
    rows = max(_refit_rows(run, state) // 2, state.rows)
    if not budget.affords(short, 2 * (rows + pilot.search_rows(short))):
        return _to_nets(run, state, key)
    state, batch, seen = _batch(short, state, rows, key)
    arrived, oracles = _arrived(state), _oracles(run, state)
    pairs = zip(quantities(run.program), state.targets, strict=True)
    sought = [(q, t.own(q)) for q, t in pairs if arrived or not t.arrived]

    def size_of(stream: int, draws: tuple[Array, ...], own_key: Key) -> Array:
        losses = oracles.losses(stream, draws, own_key)
        sizes = (t.sizes(q, losses[q.place]) for q, t in sought if q.stream == stream)
        return sum(sizes, np.zeros(losses.shape[1]))

    reach = error = 0.0
    if arrived:
        weighted = np.sort(batch.weighted(seen))[-3] * batch.rows
        reach = pilot.BEYOND * max(weighted, 1.0)
        error = reach / budget.left(short) if budget.left(short) else 0.0
    rng = np.random.default_rng(key)
    incumbent, missed = pilot.explored(batch, state.incumbent, seen, size_of, error, reach, rng)
    changed = (
        incumbent.samplers != state.incumbent.samplers or incumbent.mu is not state.incumbent.mu
    )
    state = replace(state, searches=state.searches + 1, missed=missed * arrived)
    if state.searches >= SEARCHES or (arrived and not changed):
        return _to_nets(run, replace(state, incumbent=incumbent), key)
    return replace(
        state,
        stage="levels",
        incumbent=incumbent,
        targets=tuple(replace(t, stalls=min(t.stalls, 1 - changed)) for t in state.targets),
        tally=Tally() if changed else state.tally,
        rows=state.rows if changed else budget.kept_rows(run, 2 * state.rows),
        due=REFITS - 1,
    )


def _to_nets(run: Run, state: State, key: Key) -> State:
    """Choose between draws and lines, and the length of the round's nets."""

    def left() -> float:
        return min(state.end - run.evaluator.rows, budget.left(run))

    if state.searches and not any(target.arrived for target in state.targets):
        # Nothing led anywhere, and plain draws give the tightest bound on what none of them hits.
        plain = tuple(map(sampling.initial, run.program.blocks))
        if all(target.stalls or target.mass <= levels.LEAST_MASS for target in state.targets):
            state = replace(state, incumbent=replace(state.incumbent, samplers=plain))
    mixture, guide = state.incumbent.samplers[0].mixture, None
    if mixture is not None and _arrived(state) and lines.suits(run.program):
        guide = lines.tried(_oracles(run, state), mixture, state.targets[0], left(), (*key, 1, 1))
    wanted = left() / NETS / (guide.cost if guide else 1)
    rows = budget.power_of_two(min(wanted, LONGEST_NET / len(state.targets)))
    targets = tuple(replace(target, side=target.side or 1) for target in state.targets)
    return replace(state, stage="nets", rows=rows, due=NETS, targets=targets, guide=guide)


def _net(run: Run, state: State, key: Key) -> State | None:
    """One more net, unless the run is over or has the rows for a longer round."""
    spent, cost = run.evaluator.rows, state.rows * (state.guide.cost if state.guide else 1)
    if state.due <= 0:
        growth = GROWTH[1]
        if run.tol is not None:
            if (gap := _answer(run, state).gap) < run.tol:
                return None
            growth = float(np.clip(MARGIN * (gap / run.tol) ** (2 / nets.RATE), *GROWTH))
        if spent + cost > state.end and budget.left(run) >= spent:
            return _round(run, state, min(growth * spent, budget.left(run)))
    if cost > budget.left(run):
        return None
    oracles, net = _oracles(run, state), Net(key, state.rows)
    if state.guide is None:
        found = nets.measured(oracles, state.incumbent, state.targets, net)
    else:
        found = lines.measured(oracles, state.guide, state.targets[0], net)
    return replace(state, tally=state.tally.add(*found), due=state.due - 1)
