"""A progress bar with the gap and the active set."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

from isopt._inference.outcome import Outcome
from isopt._runtime.options import Options
from isopt._runtime.pace import Pace

REFRESH = 0.1  # seconds between two updates, at least: nobody reads faster


class Progress:
    """Counts samples, towards the budget where that is the only limit."""

    def __init__(self, options: Options, describe: Callable[[Outcome], str], spent: int) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without ipywidgets gets the text bar
            from tqdm.auto import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # no thread of its own, since a process pool may yet fork

        bounded = options.tol is None and math.isfinite(options.samples)
        self._describe = describe
        self._tol = options.tol
        self._pace = Pace(REFRESH)
        self._bar = Bar(
            desc="isopt",
            total=max(options.samples, spent) if bounded else None,
            initial=spent,
            unit=" samples",
            unit_scale=True,
            dynamic_ncols=True,
        )

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def update(self, outcome: Callable[[], Outcome]) -> None:
        """Show the outcome, which is computed only if an update is due."""
        if self._pace.due:
            with self._pace.turn():
                self._show(outcome())

    def _show(self, outcome: Outcome) -> None:
        notes = [f"active: {active}"] if (active := self._describe(outcome)) else []
        if math.isfinite(outcome.gap):
            goal = "" if self._tol is None else f" (tol {self._tol:.2g})"
            notes.insert(0, f"gap {outcome.gap:.2g}{goal}")
        self._bar.n = outcome.samples
        if self._bar.total is not None:
            self._bar.total = max(self._bar.total, outcome.samples)
        self._bar.set_postfix_str(", ".join(notes))

    def finish(self, outcome: Outcome, complete: bool) -> None:
        if complete and self._bar.total is not None:
            self._bar.total = outcome.samples  # a notebook paints a bar red if it closes short
        self._show(outcome)
