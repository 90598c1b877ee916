"""Which finish the evidence calls for."""

from __future__ import annotations

from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._inference.outcome import Answer
from isopt._solver.finish import Finish, Step
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth.finish import Smooth


def before_search(run: Run, incumbent: Incumbent, key: Key) -> Finish | None:
    """A finish that should start at once, if a search would not pay."""
    return None


def after_search(
    run: Run, incumbent: Incumbent, last: Finish | None, batch: int, key: Key
) -> Finish | None:
    """The finish after a search whose batches had this size; None if the budget buys none."""
    return Smooth.begin(run, incumbent, last if isinstance(last, Smooth) else None, batch)


def after_review(run: Run, step: Step, key: Key) -> Finish | None:
    """Another finish, if one that has just been reviewed, is lost or is done should give way."""
    return None


def better(old: Answer | None, new: Answer | None) -> Answer | None:
    """The answer to report, of an earlier finish's and the present one's."""
    return new or old
