"""The first part of a round: fit the samplers level by level, and look for what they miss."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling import weighting
from isopt._sampling.adaptation.cross_entropy import POOR
from isopt._sampling.adaptation.exploration import WORTH_ADDING
from isopt._solver import pilot
from isopt._solver.estimation import levels
from isopt._solver.estimation.nets import Tally
from isopt._solver.estimation.quantities import quantities
from isopt._solver.estimation.state import State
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
REFIT_ROWS = (1024, 2**14)  # but enough to see past their own noise, and few enough to hold
LARGEST_SHARE = 1 / 16  # of the budget, for any one batch
SEARCHES = 12  # in a round, while each finds more
SEEN = 3  # weighted sizes as large as a batch has drawn this often are within reach


def begun(run: Run, state: State, rows: float) -> State:
    """The start of a round of about so many rows."""
    begin = run.evaluator.rows
    end = begin + min(rows, budget.allowed(run))
    tails = max(stream.entries[-1].stop for stream in run.program.streams)
    usual = budget.usual_rows(replace(run, samples=end, deadline=math.inf))
    wanted = max(usual, min(usual * tails, REFIT_SHARE * end), min(LEVEL_SHARE * end, LEVEL_ROWS))
    state = replace(state, stage="levels", begin=begin, end=end, due=REFITS, levels=0, searches=0)
    return replace(state, rows=budget.kept_rows(run, wanted))


def level(run: Run, state: State, key: Key) -> State:
    """Fit the samplers to the next level, or once more to the tails themselves."""
    refits, rows = state.arrived, _rows(run, state)
    if not _may_go_on(run, state):
        return replace(state, stage="search")
    state, batch, sizes = _batch(run, state, rows, key)
    rate = weighting.effective(batch.weighted(sizes)) / (rows * len(sizes))
    if state.seeded and state.arrived and rate >= POOR:  # a refit would only add its noise
        return replace(state, stage="search")
    # A sampler that is poor or still gaining is refitted again, while there are rows to spare.
    unsettled = rate < POOR or rate > GAINING * state.incumbent.rate
    again = state.due == 1 and unsettled and _may_go_on(run, state, SPARE)
    due = state.due - (refits and not again)
    incumbent = pilot.adapted(batch, state.incumbent, sizes, np.random.default_rng(key))
    stalls = [target.stalls for target in state.targets if not target.arrived]
    return replace(
        state,
        stage="search" if (min(stalls) >= STALLS if stalls else due <= 0) else "levels",
        incumbent=replace(incumbent, rate=rate),
        due=due,
        rows=min(2 * state.rows, _refit_rows(run, state)) if any(stalls) else state.rows,
        levels=state.levels + 1,
        seeded=False,
    )


def search(run: Run, state: State, key: Key) -> State:
    """Look for draws that the samplers miss, or for any at all in a tail that they do not reach."""
    short = replace(run, samples=min(state.end, run.samples))
    rows = max(_rows(run, state) // 2, budget.LEAST_ROWS)
    if not budget.affords(short, 2 * (rows + pilot.search_rows(short))):
        return replace(state, stage="plan")
    state, batch, seen = _batch(short, state, rows, key)
    arrived, oracles, old = state.arrived, state.oracles(run), state.incumbent
    pairs = zip(quantities(run.program), state.targets, strict=True)
    sought = [(q, target.own(q)) for q, target in pairs if arrived or not target.arrived]

    def size_of(stream: int, draws: tuple[Array, ...], own_key: Key) -> Array:
        losses = oracles.losses(stream, draws, own_key)
        sizes = (target.sizes(q, losses[q.place]) for q, target in sought if q.stream == stream)
        return sum(sizes, np.zeros(losses.shape[1]))

    reach = arrived * pilot.BEYOND * max(np.sort(batch.weighted(seen))[-SEEN] * rows, 1.0)
    error, rng = reach / max(budget.left(short), 1), np.random.default_rng(key)
    new, missed = pilot.explored(batch, old, seen, size_of, error, reach, rng)
    changed = new.samplers != old.samplers or new.mu is not old.mu
    if not (changed or old.mu.size) and missed * reach < WORTH_ADDING:
        # It got no mode because it adds so little to the second moment, which bounds its noise.
        missed = min(missed, (WORTH_ADDING / max(budget.left(short), 1)) ** 0.5)
    state = replace(state, incumbent=new, searches=state.searches + 1, missed=missed * arrived)
    if changed:  # earlier nets never saw what was found
        targets = tuple(replace(target, stalls=0) for target in state.targets)
        state = replace(state, tally=Tally(), targets=targets)
    elif not arrived:  # try the levels again, on more draws
        state = replace(state, rows=budget.kept_rows(run, 2 * state.rows))
    over = (arrived and not changed) or state.searches >= SEARCHES or not _may_go_on(run, state)
    return replace(state, stage="plan" if over else "levels", due=REFITS - 1)


def _batch(run: Run, state: State, rows: int, key: Key) -> tuple[State, Batch, list[Array]]:
    """Fresh draws, the targets that they set, and each stream's sizes for those."""
    batch, oracles = Batch.drawn(run, state.incumbent, rows, key), state.oracles(run)
    run.evaluator.spend(rows)
    losses = [oracles.losses(k, draws.values, (*key, k)) for k, draws in enumerate(batch.draws)]
    targets, sizes = [], [np.zeros(rows) for _ in losses]
    elites = min(ELITE * rows, ELITE_ROOTS * rows**0.5)  # shared by the quantities of a stream
    for quantity, old in zip(quantities(run.program), state.targets, strict=True):
        stream = quantity.stream
        own, elite = losses[stream][quantity.place], max(elites / len(losses[stream]), LEAST_ELITE)
        targets.append(levels.aimed(quantity, old, own, batch.weights[stream], int(elite)))
        sizes[stream] += targets[-1].sizes(quantity, own)
    return replace(state, targets=tuple(targets)), batch, sizes


def _end(run: Run, state: State) -> float:
    """Of the round, or at the deadline if that comes first."""
    return min(state.end, budget.total(run))


def _refit_rows(run: Run, state: State) -> int:
    end = _end(run, state)
    wanted = min(np.clip(REFIT_SHARE * end, *REFIT_ROWS), LARGEST_SHARE * end)
    return max(budget.kept_rows(run, wanted), state.rows)


def _rows(run: Run, state: State) -> int:
    """Of the next batch."""
    rows = _refit_rows(run, state) if state.arrived else state.rows
    return budget.kept_rows(run, min(rows, LARGEST_SHARE * _end(run, state)))


def _may_go_on(run: Run, state: State, share: float = LEARNING) -> bool:
    spent = run.evaluator.rows + _rows(run, state) - state.begin
    return spent <= share * (_end(run, state) - state.begin) and state.levels < MOST_LEVELS
