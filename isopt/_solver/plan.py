"""How long the next epoch should be."""

from __future__ import annotations

import numpy as np

from isopt._solver import budget, review
from isopt._solver.belief import Belief
from isopt._solver.epoch import NETS
from isopt._solver.method import Run
from isopt._solver.review import Verdict

LEAST_STEPS = 8  # for error bars that are worth having
STEPS = 16  # in an epoch, up to twice as many: larger nets balance better, more calibrate better
MOST_STEPS = 256  # which keeps the records small
LARGE_NET = 2**16  # beyond this an epoch takes more steps, so that a run is often seen and saved
GROWTH = 12.0  # from one epoch to the next at most; the last gets all but about 1 / GROWTH
TOL_GROWTH = 4.0  # the same when a tolerance may end the run at any time
RETRY_GROWTH = 1.4  # after an epoch that did not settle, so that the budget buys many more
NEARLY = 1.5  # a gap within this many tolerances is closed by more steps of the same epoch


def rows(run: Run, belief: Belief, verdict: Verdict | None, batch: int) -> float:
    """The rows for a new epoch; `batch` is the size that the search needed."""
    left = available(run, belief)
    if verdict is None:
        return min(left, max(NETS * LEAST_STEPS * batch, _ahead(run, left, GROWTH * batch * STEPS)))
    answer, last = verdict.estimate, verdict.rows
    if answer is not None and (answer.drifting or answer.kinked or verdict.unreached):
        wanted = RETRY_GROWTH * last
    elif run.tol is not None:
        shortfall = answer.gap / run.tol if answer is not None else np.inf
        wanted = last * float(np.clip(shortfall, 2, TOL_GROWTH))
    else:
        return _ahead(run, left, GROWTH * last)
    return left if left < 2.5 * wanted else wanted


def _ahead(run: Run, left: float, most: float) -> float:
    """The largest of left, left / GROWTH, ... that is at most `most`."""
    if run.tol is not None:
        return 0.0
    return left / GROWTH ** max(np.ceil(np.log(max(left, 1) / most) / np.log(GROWTH)), 0)


def available(run: Run, belief: Belief) -> float:
    """Rows that an epoch can take and still be reviewed."""
    left = budget.left(run)
    return max(left - review.cost(run, belief, left / (1 + review.PROBE_SHARE)), 0.0)


def shape(rows: float, left: float) -> tuple[int, int]:
    """The net size and the steps that make up about `rows`; no steps if `left` is too little."""
    net = budget.power_of_two(rows / (NETS * STEPS))
    net = max(min(net, LARGE_NET), budget.power_of_two(2 * rows / (NETS * MOST_STEPS)))
    net = max(net, budget.LEAST_ROWS)
    steps = max(int(rows // (NETS * net)), LEAST_STEPS)
    return net, steps if NETS * net * steps <= left else 0
