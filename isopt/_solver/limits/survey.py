"""A look at each joint event's rows from plain draws, before each step of the search."""

from __future__ import annotations

from dataclasses import replace

from isopt._evaluation import budget
from isopt._evaluation.batch import Batch
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._sampling import sampler as sampling
from isopt._solver import joint_events
from isopt._solver.incumbent import Incumbent


def surveyed(run: Run, incumbent: Incumbent, key: Key) -> tuple[Incumbent, list[bool]]:
    """With the rows' scales, and a mode for each row in the streams that are marked.

    A sampler that is only refitted loses the rows that matter least, and a step would then spend
    their margins unseen.
    """
    program, about, rows = run.program, incumbent.linearisation, joint_events.survey_rows(run)
    assert about is not None
    if not any(term.event for term in program.terms) or not budget.affords(run, 4 * rows):
        return incumbent, [False] * len(program.streams)
    plain = tuple(map(sampling.initial, program.blocks))
    batch = Batch.drawn(run, replace(incumbent, samplers=plain), rows, key)
    found, seeded = joint_events.surveyed(batch, incumbent.point, plain)
    windows = tuple(
        replace(old, scales=new.scales) if old and new else old
        for old, new in zip(about.windows, (w for own in found for w in own), strict=True)
    )
    marks = [own.mixture is not None for own in seeded]
    pairs = zip(seeded, incumbent.samplers, strict=True)
    samplers = tuple(new if new.mixture else old for new, old in pairs)
    return replace(
        incumbent, samplers=samplers, linearisation=replace(about, windows=windows)
    ), marks
