"""How long the next epoch should be."""

from __future__ import annotations

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.run import Run
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth import review
from isopt._solver.smooth.epoch import NETS, Epoch
from isopt._solver.smooth.review import Review

LEAST_STEPS = 8  # for error bars that are worth having
STEPS = 10  # in an epoch, up to twice as many: larger nets balance better, more calibrate better
MOST_STEPS = 256  # which keeps the records small
LARGE_NET = 2**16  # beyond this an epoch takes more steps, so that a run is often seen and saved
GROWTH = 12.0  # between epochs that end on the budget, so that the last gets nearly all of it
TELLING = 0.5  # of the rows that good probes take: a shorter epoch does not pay for its review
AMPLE = 100.0  # shortest epochs: a budget of more pays for a first review in any case
LEAST_GROWTH = 2.0  # below which more steps of the same epoch do better than a new one
TOL_GROWTH = 4.0  # at most, when a tolerance may end the run at any time
RETRY_GROWTH = 1.4  # after an epoch that did not settle, so that the budget buys many more
WORTHWHILE = 0.1  # of an epoch's steps: fewer are not worth another review


def first_rows(run: Run, incumbent: Incumbent, batch: int) -> float:
    """The rows for the first epoch, after a search whose batches had this size."""
    least, left = NETS * LEAST_STEPS * batch, available(run, incumbent)
    if run.tol is not None:
        return min(max(least, incumbent.epoch or 0.0), left)
    shortest = min(TELLING * review.telling_rows(run, incumbent), max(left, AMPLE * least) / GROWTH)
    wanted = min(_toward_end(left, 2 * least), left / GROWTH)
    return _or_all(left, max(wanted, shortest))


def next_rows(run: Run, incumbent: Incumbent, last: Review) -> float:
    """The rows for a new epoch after that one."""
    left, answer = available(run, incumbent), last.estimate
    if last.unsettled:
        wanted = max(RETRY_GROWTH * last.rows, review.cost(run, incumbent, last.rows))
    elif run.tol is not None:
        shortfall = np.inf if answer is None or last.failed_checks else answer.answer.gap / run.tol
        wanted = last.rows * min(shortfall, TOL_GROWTH)
    else:
        return _toward_end(left, LEAST_GROWTH * last.rows)
    return _or_all(left, wanted)


def more_steps(run: Run, incumbent: Incumbent, epoch: Epoch) -> int:
    """The steps to add to an epoch that has been reviewed; none if that is not worth it."""
    done, each = len(epoch.records), NETS * epoch.rows
    added = np.clip(available(run, incumbent), each, epoch.spent)
    room = budget.left(run) - review.cost(run, incumbent, epoch.spent + added)  # of the whole epoch
    steps = int(min(room // each, done, MOST_STEPS - done))
    return steps if steps >= WORTHWHILE * done else 0


def available(run: Run, incumbent: Incumbent) -> float:
    """Rows that an epoch can take and still be reviewed."""
    left = budget.left(run)
    return max(
        left - review.cost(run, incumbent, max(left - review.cost(run, incumbent, left), 0)), 0.0
    )


def shape(rows: float) -> tuple[int, int]:
    """The size of the nets and the number of steps that make up about `rows`."""
    net = budget.power_of_two(rows / (NETS * STEPS))
    net = max(min(net, LARGE_NET), budget.power_of_two(2 * rows / (NETS * MOST_STEPS)))
    net = max(net, budget.LEAST_ROWS)
    return net, max(int(rows // (NETS * net)), LEAST_STEPS)


def _or_all(left: float, wanted: float) -> float:
    """All that is left, if another epoch could not follow this one."""
    return left if left < (1 + RETRY_GROWTH) * wanted else wanted


def _toward_end(left: float, least: float) -> float:
    """The smallest of left, left / GROWTH, ... that is at least `least`."""
    return left / GROWTH ** np.floor(np.log(max(left / least, 1.0)) / np.log(GROWTH))
