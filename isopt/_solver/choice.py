"""Which finish the evidence calls for.

A law that can be listed is solved exactly. Any other starts on the smooth finish, which gives way
to cutting planes when its gradient jumps, and comes back if their scenarios show no kink.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer
from isopt._solver.finish import Finish, Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.polyhedral.discarding import Discarding, is_coarse
from isopt._solver.polyhedral.exact import Exact, whole_law
from isopt._solver.polyhedral.replicated import Replicated
from isopt._solver.polyhedral.replications import RATIO
from isopt._solver.polyhedral.scenarios import has_atoms, is_stepped
from isopt._solver.search.state import Search
from isopt._solver.smooth.finish import Smooth

SEARCH_ROWS = 300  # times the square of the columns: about what a search needs
MANY = 32  # columns: with more, no search pays on second stages, whatever the budget
FIRST_SET = 4  # times the search's usual batch
ATOMS_SHARE, ATOMS_ROWS = 1 / 200, 8192  # of the budget, and the most, to look for ties on atoms
DRAG = (200, 0.08)  # usual batches, or a share of the budget: a search on smooth ground takes less
LIMITED = 2.5  # times that, for a search within limits
CIRCLING = 3  # steps past the minimum, without which a share of the budget shows nothing
RECEDING = 8  # steps down one slope: a search that may find the problem unbounded is left to it
JUMPS = 2  # reviews that may turn to cutting planes: once on trial, and once for good
LATE = 0.1  # of the budget: with less left, no other finish can match the answer at hand
PATIENCE = 4  # times the rows spent at the last look for a kink, before a search prompts another


@dataclass(frozen=True, eq=False)
class Chosen:
    """A finish, with what the run has learned about the others. See `finish.Finish`."""

    finish: Finish | None = None
    smooth: Smooth | None = None  # as it stood when it gave way
    listed: bool = False  # the whole law has been tried
    looked: int = 0  # the rows that were spent when a search last prompted a look for a kink
    searching: bool = False  # that look broke into a search, which goes on if it finds none
    jumps: int = 0  # the smooth finish's reviews that have found one

    def step(self, run: Run, incumbent: Incumbent, key: Key) -> Step:
        assert self.finish is not None
        step = self.finish.step(run, incumbent, key)
        return step._replace(finish=replace(self, finish=step.finish))

    def answer(self, run: Run, incumbent: Incumbent) -> Answer | None:
        found = (own.answer(run, incumbent) for own in (self.finish, self.smooth) if own)
        return next(filter(None, found), None)

    def turned(self, finish: Finish | None) -> Chosen | None:
        smooth = self.finish if isinstance(self.finish, Smooth) else self.smooth
        return replace(self, finish=finish, smooth=smooth) if finish else None


def before_search(run: Run) -> Finish | None:
    """A finish that should start at once, if a search would not pay."""
    return _costly(run, Chosen(), run.samples)


def during_search(run: Run, last: Finish | None, search: Search) -> Finish | None:
    """A finish for a search that drags on, and may be circling a kink."""
    chosen = last if isinstance(last, Chosen) else Chosen()
    spent = run.evaluator.rows - search.began
    if spent > DRAG[1] * budget.total(run) and (other := _costly(run, chosen, budget.total(run))):
        return other
    slower = LIMITED if run.program.limits else 1.0
    circles = spent > slower * DRAG[1] * budget.total(run) and search.setbacks >= CIRCLING
    drags = spent > slower * DRAG[0] * budget.usual_rows(run) and search.recession.steps < RECEDING
    if not (drags or circles) or run.evaluator.rows < PATIENCE * chosen.looked:
        return None
    chosen = replace(chosen, looked=run.evaluator.rows, searching=True)
    tails = (term.tail.probability for term in run.program.terms if term.tail)
    deepening = run.program.limits and any(tail < search.level for tail in tails)
    return _exact(run, chosen) or (None if deepening else _sampled(run, chosen, trial=True))


def after_search(
    run: Run, incumbent: Incumbent, last: Finish | None, batch: int, key: Key
) -> Finish | None:
    """The finish after a search whose batches had this size; None if the budget buys none."""
    chosen = last if isinstance(last, Chosen) else Chosen()
    past = chosen.finish if isinstance(chosen.finish, Smooth) else chosen.smooth
    if exact := _exact(run, chosen):
        return exact
    if chosen.finish is None and is_coarse(run, incumbent, key):
        return chosen.turned(Discarding())
    smooth = chosen.turned(Smooth.begin(run, incumbent, past, batch))
    if smooth is None or past is not None or not has_atoms(run.program):
        return smooth
    # Kinks at a law's atoms can look smooth from afar, so they are looked for unprompted.
    rows = min(ATOMS_SHARE * budget.total(run), ATOMS_ROWS)
    return _sampled(run, replace(smooth, searching=False), True, rows) or smooth


def after_review(run: Run, step: Step) -> Finish | None:
    """Another finish, if one that has just been reviewed, is lost or is done should give way."""
    chosen = step.finish
    assert isinstance(chosen, Chosen)
    if not isinstance(chosen.finish, Smooth):
        back = step.event == "lost" and not chosen.searching
        return chosen.turned(chosen.smooth) if back else None
    last, limited = chosen.finish.last, run.program.limits is not None
    due = step.event == "reviewed" or (step.event == "lost" and not limited)
    late = budget.left(run) < LATE * budget.total(run)
    if not (due and last and last.kinked) or chosen.jumps >= JUMPS or late:
        return None
    if is_stepped(run.program):
        return replace(chosen, jumps=JUMPS, searching=False).turned(Discarding())
    # A level stretch ties no scenarios, so a finish that meets a jump again gives way all the
    # same. But not within limits, whose moving rows can look like jumps.
    after = replace(chosen, jumps=chosen.jumps + 1, searching=False)
    return _sampled(run, after, trial=chosen.jumps == 0 or limited)


def _costly(run: Run, chosen: Chosen, rows: float) -> Chosen | None:
    """Cutting planes, for second stages of which a budget of so many rows buys too few."""
    program = run.program
    if not any(term.polyhedral for term in program.terms) or not _suits_cuts(run):
        return None
    searchable = program.sampled <= MANY and rows >= SEARCH_ROWS * (program.sampled + 1) ** 2
    if chosen.finish is not None or searchable:
        return None
    first = RATIO * budget.LEAST_ROWS
    return _exact(run, chosen) or chosen.turned(
        Replicated.begin(run, first, trial=False, cold=True)
    )


def _exact(run: Run, chosen: Chosen) -> Chosen | None:
    if chosen.listed or not whole_law(run):
        return None
    return replace(chosen, listed=True).turned(Discarding() if run.program.chance else Exact())


def _sampled(run: Run, chosen: Chosen, trial: bool, least: float = 0.0) -> Chosen | None:
    rows = max(FIRST_SET * budget.usual_rows(run), least)
    return chosen.turned(Replicated.begin(run, rows, trial)) if _suits_cuts(run) else None


def _suits_cuts(run: Run) -> bool:
    return not run.program.chance and not any(term.noisy for term in run.program.terms)
