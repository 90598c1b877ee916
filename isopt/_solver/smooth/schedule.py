"""How the budget is shared out: the length of each epoch, and the cost of its review."""

from __future__ import annotations

import numpy as np

from isopt._evaluation import budget
from isopt._evaluation.run import Run
from isopt._solver.incumbent import Incumbent
from isopt._solver.pilot import search_rows
from isopt._solver.smooth import hessian
from isopt._solver.smooth.differences import least_rows
from isopt._solver.smooth.epoch import NETS, Epoch

LEAST_STEPS = 8  # for error bars that are worth having
STEPS = 10  # in an epoch, up to twice as many: larger nets balance better, more calibrate better
MOST_STEPS = 256  # which keeps the records small
LARGE_NET = 2**16  # beyond this an epoch takes more steps, so that a run is often seen and saved
GROWTH = 12.0  # between epochs that end on the budget, so that the last gets nearly all of it
TELLING = 0.5  # of the rows that good probes take: a shorter epoch does not pay for its review
RICH = 100.0  # shortest epochs: a budget of more pays for a first review in any case
RENEWAL = 2.0  # the growth below which more steps of the same epoch do better than a new one
TOL_GROWTH = 4.0  # at most, when a tolerance may end the run at any time
RETRY_GROWTH = 1.4  # after an epoch that did not settle, so that the budget buys many more
WORTHWHILE = 0.1  # of an epoch's steps: fewer are not worth another review
PROBE_SHARE = 0.06  # of an epoch's rows: the curvature is then known to a few per cent
AMPLE = 3.0  # times the rows that probes need: more would change neither the step nor its errors
SMALL_SHARE = 1 / 6  # of the whole budget, at most, if more are needed to change enough draws
PILOT_SHARE = 1 / 32  # of an epoch's rows, for the batch that the samplers are refitted on
PILOT_ROWS = (4096, 16384)  # but enough to place a mixture's parts, and few enough to hold


def first_rows(run: Run, incumbent: Incumbent, batch: int) -> float:
    """The rows for the first epoch, after a search whose batches had this size."""
    least, left = NETS * LEAST_STEPS * batch, available(run, incumbent)
    if run.tol is not None:
        return min(max(least, incumbent.epoch or 0.0), left)
    shortest = min(TELLING * _telling_rows(run, incumbent), max(left, RICH * least) / GROWTH)
    wanted = min(_toward_end(left, 2 * least), left / GROWTH)
    return _or_all(left, max(wanted, shortest))


def next_rows(run: Run, incumbent: Incumbent, rows: int, settled: bool, gap: float) -> float:
    """The rows for a new epoch, after one of so many that bounded the gap by this."""
    left = available(run, incumbent)
    if not settled:
        return _or_all(left, max(RETRY_GROWTH * rows, review_rows(run, incumbent, rows)))
    if run.tol is not None:
        return _or_all(left, rows * min(gap / run.tol, TOL_GROWTH))
    return _toward_end(left, RENEWAL * rows)


def more_steps(run: Run, incumbent: Incumbent, epoch: Epoch) -> int:
    """The steps to add to an epoch that has been reviewed; none if that is not worth it."""
    done, each = len(epoch.records), NETS * epoch.rows
    added = np.clip(available(run, incumbent), each, epoch.spent)
    room = budget.left(run) - review_rows(run, incumbent, epoch.spent + added)  # of the whole epoch
    steps = int(min(room // each, done, MOST_STEPS - done))
    return steps if steps >= WORTHWHILE * done else 0


def available(run: Run, incumbent: Incumbent) -> float:
    """Rows that an epoch can take and still be reviewed."""
    left = budget.left(run)
    first = max(left - review_rows(run, incumbent, left), 0.0)
    return max(left - review_rows(run, incumbent, first), 0.0)


def shape(rows: float) -> tuple[int, int]:
    """The size of the nets and the number of steps that make up about `rows`."""
    net = budget.power_of_two(rows / (NETS * STEPS))
    net = max(min(net, LARGE_NET), budget.power_of_two(2 * rows / (NETS * MOST_STEPS)))
    net = max(net, budget.LEAST_ROWS)
    return net, max(int(rows // (NETS * net)), LEAST_STEPS)


def review_rows(run: Run, incumbent: Incumbent, rows: float) -> float:
    """About how many rows it takes to review an epoch of so many."""
    probed = probe_rows(run, incumbent, rows)
    return probed * (1 + run.program.chance) + pilot_rows(run, rows) + search_rows(run)


def probe_rows(run: Run, incumbent: Incumbent, rows: float) -> float:
    """For the Hessian after an epoch of so many."""
    telling = _telling_rows(run, incumbent)
    least = min(telling, rows, SMALL_SHARE * budget.total(run))
    return max(
        min(PROBE_SHARE * rows, AMPLE * telling), least, 2 * least_rows(_free(run, incumbent))
    )


def _telling_rows(run: Run, incumbent: Incumbent) -> float:
    """The rows that probes take to change as many draws as they should."""
    wanted = hessian.wanted_crossings(_free(run, incumbent))
    return wanted / (incumbent.crossing_rate * incumbent.rate)


def _free(run: Run, incumbent: Incumbent) -> int:
    free = max(incumbent.point.size - int(incumbent.active.sum()), 1)
    return hessian.SUBSPACE if hessian.is_large(run, free) else min(free, run.program.sampled)


def pilot_rows(run: Run, rows: float) -> int:
    """In the batch that the samplers are refitted on."""
    wanted = np.clip(PILOT_SHARE * rows, min(PILOT_ROWS[0], rows / 2), PILOT_ROWS[1])
    return max(budget.kept_rows(run, wanted), budget.usual_rows(run))


def _or_all(left: float, wanted: float) -> float:
    """All that is left, if another epoch could not follow this one."""
    return left if left < (1 + RETRY_GROWTH) * wanted else wanted


def _toward_end(left: float, least: float) -> float:
    """The smallest of left, left / GROWTH, ... that is at least `least`."""
    return left / GROWTH ** np.floor(np.log(max(left / least, 1.0)) / np.log(GROWTH))
