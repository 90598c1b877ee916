"""Continuation in the depth of the limits' tails.

A limit can fail in many ways, and a sampler that goes straight into the far tail finds only the one
that is likeliest at the start. So the search first solves the problem with tails that plain draws
reach. At that optimum every way that matters shows, and the samplers follow them all down.
"""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np
from scipy import sparse

from isopt._evaluation import budget
from isopt._evaluation.program import Term
from isopt._evaluation.run import Run
from isopt._solver.limits.windows import ELITE
from isopt._solver.search.state import Search

NEAR = 0.3  # a tail of this share of a level, or more, is as easy to reach as the level
SHARE = 1 / 8  # of the budget, after which the search goes deeper at every step


def eased(run: Run, search: Search) -> Run:
    """The run with no tail rarer than the search's level; itself if none is."""
    program = run.program
    streams = tuple(
        replace(stream, terms=tuple(_eased(term, search.level) for term in stream.terms))
        for stream in program.streams
    )
    terms = [term for stream in streams for term in stream.terms]
    if program.limits is None or all(map(operator.is_, terms, program.terms)):
        return run
    shares = [
        old.tail.probability / search.level
        if old.tail and old.tail.kind == "probability" and new is not old
        else 1.0
        for old, new in zip(program.terms, terms, strict=True)
    ]
    scales = np.repeat(shares, [term.size for term in program.terms])
    limits = replace(program.limits, weights=program.limits.weights @ sparse.diags_array(scales))
    program = replace(program, streams=streams, limits=limits, weights=scales * program.weights)
    return replace(run, program=program)


def deepened(run: Run, search: Search, steady: bool) -> Search:
    """After a step on an eased run. The first level is solved; the others are only met."""
    solved = search.stationary > 0 or search.stage in ("settled", "unbounded")
    spent = run.evaluator.rows - search.began
    late = spent > SHARE * (spent + budget.left(run))
    if not (solved or late or steady and search.level < ELITE):
        return search
    level = ELITE * min(search.level, ELITE)
    return replace(search, level=level, stage="descending", stationary=0, setbacks=0)


def _eased(term: Term, level: float) -> Term:
    if term.tail and term.tail.probability < NEAR * level:
        return replace(term, tail=replace(term.tail, probability=level))
    return term
