"""How many rows a run has left, and the sizes of the batches that it can afford."""

from __future__ import annotations

import time

import numpy as np

from isopt._evaluation.run import Run
from isopt._sampling import sampler as sampling

LEAST_ROWS = 16  # in a batch: fewer say nothing about their own noise
USUAL_ROWS = 256  # in a batch of the search, of which a third or so then carry the gradient
ROWS_PER_COLUMN = 8  # in such a batch: enough for each to improve a dense metric
BATCHES = 128  # that the budget should buy at least: a search takes a few dozen
KEPT_ENTRIES = 2**22  # in one array of draws that is held whole: 32 MB


def allowed(run: Run) -> float:
    """Rows left in `samples`."""
    return run.samples - run.evaluator.rows


def left(run: Run) -> float:
    """Rows left in `samples`, or before the deadline at the pace so far."""
    seconds = run.deadline - time.monotonic()
    if seconds <= 0:
        return 0
    if run.evaluator.pace == 0:  # unknown: enough for the smallest batches, which measure it
        return allowed(run) if seconds == np.inf else min(allowed(run), BATCHES * LEAST_ROWS)
    return min(allowed(run), seconds * run.evaluator.pace)


def affords(run: Run, rows: float) -> bool:
    return rows <= allowed(run) and time.monotonic() < run.deadline


def total(run: Run) -> float:
    return run.evaluator.rows + left(run)


def power_of_two(rows: float) -> int:
    """The largest one that is at most `rows`, or 1."""
    return 1 << max(int(min(rows, 2.0**62)).bit_length() - 1, 0)


def width(run: Run) -> int:
    program = run.program
    return max(program.sampled, *(sampling.width(stream.blocks) for stream in program.streams), 1)


def kept_rows(run: Run, wanted: float) -> int:
    """The size of a batch that is held whole."""
    return max(power_of_two(min(wanted, KEPT_ENTRIES / width(run))), LEAST_ROWS)


def usual_rows(run: Run) -> int:
    """The size of a search batch when the sampler is good."""
    wanted = max(USUAL_ROWS, 2 * ROWS_PER_COLUMN * width(run) - 1)
    return kept_rows(run, min(wanted, total(run) / BATCHES * 2))
