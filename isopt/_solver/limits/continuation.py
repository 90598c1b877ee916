"""Continuation in the depth of the limits' tails.

A limit can fail in many ways, and a sampler that goes straight into the far tail finds only the one
that is likeliest at the start. So the search first solves the problem with tails that plain draws
reach. At that optimum every way that matters shows, and the samplers follow them all down. A joint
event begins a level earlier, with a limit on each of its rows.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

from scipy import sparse

from isopt._evaluation import budget
from isopt._evaluation.oracle import Key
from isopt._evaluation.program import Term
from isopt._evaluation.run import Run
from isopt._solver.incumbent import Incumbent
from isopt._solver.limits import composite_step, individual, survey
from isopt._solver.limits.subproblem import Linearisation
from isopt._solver.limits.windows import ELITE
from isopt._solver.search.state import Search

NEAR = 0.3  # a tail of this share of a level, or more, is as easy to reach as the level
ROW_DRAWS = 96  # for each row with a mode, in a batch at the last level: a sixth lie on its edge
SHARE = 1 / 8  # of the budget, after which the search goes deeper at every step


def step(run: Run, incumbent: Incumbent, search: Search, key: Key) -> tuple[Incumbent, Search]:
    """One composite step, on the problem of the search's present level."""
    if search.level > ELITE and (apart := individual.limits(run)):
        incumbent, search, _ = composite_step.step(apart, _afresh(apart, incumbent), search, key)
        stuck = incumbent.linearisation is not None and incumbent.linearisation.restoring
        search = replace(search, stage="settled") if stuck else search
        return _afresh(run, incumbent), _deepened(run, search, False)
    search = replace(search, level=min(search.level, ELITE))
    eased = _eased(run, search)
    surveyed, seeded = survey.surveyed(eased, incumbent, (*key, 0))
    if eased is run:
        modes = sum(
            len(own.mixture.modes) for own in compress(surveyed.samplers, seeded) if own.mixture
        )
        surveyed = replace(surveyed, batch=max(surveyed.batch, ROW_DRAWS * modes))
    incumbent, search, steady = composite_step.step(eased, surveyed, search, key)
    pairs = zip(seeded, surveyed.samplers, incumbent.samplers, strict=True)
    incumbent = replace(incumbent, samplers=tuple(old if kept else new for kept, old, new in pairs))
    return incumbent, search if eased is run else _deepened(run, search, steady)


def _afresh(run: Run, incumbent: Incumbent) -> Incumbent:
    blank = Linearisation.blank(run.program, incumbent.point)
    return replace(incumbent, linearisation=blank).at(run, incumbent.point)


def _eased(run: Run, search: Search) -> Run:
    """The run with no tail rarer than the search's level; itself if none is."""
    program = run.program
    eased = program.mapped(lambda term: _nearer(term, search.level))
    if program.limits is None or eased is program:
        return run
    shares = [
        old.tail.probability / search.level
        if old.tail and old.tail.kind == "probability" and new is not old
        else 1.0
        for old, new in zip(program.terms, eased.terms, strict=True)
    ]
    scales = program.by_entry(shares)
    limits = replace(program.limits, weights=program.limits.weights @ sparse.diags_array(scales))
    return replace(run, program=replace(eased, limits=limits, weights=scales * program.weights))


def _deepened(run: Run, search: Search, steady: bool) -> Search:
    """After a step on an eased run. The first level is solved; the others are only met."""
    solved = search.stationary > 0 or search.stage in ("settled", "unbounded")
    spent = run.evaluator.rows - search.began
    late = spent > SHARE * (spent + budget.left(run))
    if not (solved or late or steady and search.level < ELITE):
        return search
    level = ELITE * min(search.level, ELITE)
    return replace(search, level=level, stage="descending", stationary=0, setbacks=0)


def _nearer(term: Term, level: float) -> Term:
    if term.tail and term.tail.probability < NEAR * level:
        return replace(term, tail=replace(term.tail, probability=level))
    return term
