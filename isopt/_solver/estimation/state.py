"""Where an estimate stands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from isopt._evaluation.run import Run
from isopt._inference.trace import Trace
from isopt._solver.estimation.levels import Target
from isopt._solver.estimation.lines import Guide
from isopt._solver.estimation.nets import Tally
from isopt._solver.estimation.quantities import Oracles
from isopt._solver.incumbent import Incumbent
from isopt._solver.joint_events import Windows


@dataclass(frozen=True, eq=False)
class State:
    """A round passes through the stages from "levels" to "nets"."""

    stage: Literal["start", "levels", "search", "plan", "nets", "exact"]
    incumbent: Incumbent
    targets: tuple[Target, ...]  # for each quantity
    windows: Windows
    trace: Trace
    tally: Tally = Tally()
    begin: int = 0  # the count of rows at which this round began...
    end: float = 0.0  # ...and that at which it ends
    due: int = 0  # refits that are still to come before a search, or nets before the round may end
    rows: int = 0  # of a batch for the next level, or of a net
    levels: int = 0  # batches that the samplers have been fitted to, in this round
    searches: int = 0  # likewise
    missed: float = 0.0  # the mean size that the last search found beyond the samplers' reach
    seeded: bool = False  # the samplers stand at the design points of a joint event's rows
    guide: Guide | None = None  # if this round's nets are of lines
    steps: int = 0

    @property
    def arrived(self) -> bool:
        """Whether the samplers reach the draws that decide every quantity."""
        return all(target.arrived for target in self.targets)

    def oracles(self, run: Run) -> Oracles:
        return Oracles(run, self.incumbent.point, self.windows)
