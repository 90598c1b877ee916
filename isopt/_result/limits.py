"""How the limits stand at the answer, as the summary and the plot show it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from isopt._result import intervals, names
from isopt._result.report import LimitStanding, Standings
from isopt._result.tables import Line, Table, rough, share, span, with_error
from isopt._types import Array, Index

LEVEL = 0.95
STATES = ("unmet", "undecided", "active", "inactive")  # in the order in which they claim room


@dataclass(frozen=True, eq=False)
class Shown:
    """One limit. Arrays are flat, in Fortran order."""

    standing: LimitStanding

    @cached_property
    def states(self) -> NDArray[np.str_]:
        standing, unmet = self.standing, np.zeros(self.standing.size, bool)
        if (at_fault := standing.snapshot.outcome.unmet) is not None:
            first = standing.snapshot.compiled.program.theta.b.size
            unmet[standing.entries] = at_fault[standing.rows - first]
        return np.where(unmet, "unmet", standing.state)

    @cached_property
    def ranks(self) -> Index:
        return np.array([STATES.index(state) for state in self.states])

    @cached_property
    def binding(self) -> Index:
        """The entries that bind or may, by their states and then by the size of their duals."""
        order = np.lexsort((-np.abs(self.standing.dual), self.ranks))
        return order[self.states[order] != "inactive"]

    @cached_property
    def margins(self) -> Array:
        """The half-widths of the slacks' intervals."""
        return self._half_widths(self.standing.slack_error)

    @property
    def state(self) -> str:
        """That of a scalar, or else how many entries are in each."""
        if (size := self.standing.size) == 1:
            return str(self.states[0])
        unmet, undecided, active, _ = np.bincount(self.ranks, minlength=len(STATES))
        text = f"{unmet:,} of {size:,} unmet" if unmet else f"{active:,} of {size:,} active"
        return text + f", {undecided:,} undecided" * bool(undecided and not unmet)

    def slack(self, entry: int) -> str:
        slack, margin = self.standing.slack[entry], self.margins[entry]
        if np.isnan(slack):
            return "not known"
        if margin == 0 and self.states[entry] == "active":  # all of it is the solver's tolerance
            return rough(slack + 0.0)
        return with_error(slack, margin) + " ± ?" * (not np.isfinite(margin))

    def dual(self, entries: Index) -> str:
        """That of one entry, or the range over several."""
        duals = self.standing.dual[entries]
        if not duals.size or np.isnan(duals).any():
            return ""
        if duals.size > 1:
            return span(rough(duals.min()), rough(duals.max()))
        return with_error(duals[0], self._half_widths(self.standing.dual_error[entries])[0])

    def _half_widths(self, errors: Array) -> Array:
        factor = intervals.quantile(self.standing.snapshot.outcome.errors, LEVEL)
        return np.multiply(factor, errors, out=np.zeros(errors.size), where=errors != 0)

    @property
    def lines(self) -> int:
        """Those that it would like in the summary."""
        return 1 if self.standing.size == 1 else 1 + self.binding.size


def gather(standings: Standings) -> list[Shown]:
    return [Shown(s) for s in standings.all if isinstance(s, LimitStanding)]


def foremost(limits: list[Shown], count: int) -> list[Shown]:
    """Those that matter most, in the user's order."""
    kept = sorted(limits, key=lambda limit: limit.ranks.min())[:count]
    return [limit for limit in limits if limit in kept]


def remark(hidden: list[Shown]) -> str:
    """A line for the limits that have no room."""
    binding = sum(limit.binding.size > 0 for limit in hidden)
    return f"… {len(hidden):,} more limit{'s' * (len(hidden) > 1)}, {binding or 'none'} binding"


def table(limits: list[Shown], budget: int) -> Table:
    shown = foremost(limits, budget - (len(limits) > budget))
    hidden = [limit for limit in limits if limit not in shown]
    counts = share([limit.lines for limit in shown], budget - bool(hidden))
    lines = [line for part in map(_lines, shown, counts) for line in part]
    if hidden:
        lines.append(Line((remark(hidden),)))
    return Table(("Limit", "State", f"Slack ({LEVEL:.0%})", f"Dual ({LEVEL:.0%})"), lines)


def _lines(limit: Shown, budget: int) -> list[Line]:
    """A heading, then the binding entries that fit. The heading speaks for any that do not."""
    standing, entries = limit.standing, limit.binding
    cells = "", ""
    if standing.size == 1 or not 0 < entries.size < budget:
        least = "least " * (standing.size > 1) + limit.slack(int(np.argmin(standing.slack)))
        cells = least, limit.dual(entries)
    lines = [Line((standing.label, limit.state, *cells))]
    for entry in np.sort(entries[: budget - 1]):
        figures = limit.states[entry], limit.slack(entry), limit.dual(np.array([entry]))
        lines.append(Line((names.constraint_entry(standing, entry), *figures), indented=True))
    return lines
