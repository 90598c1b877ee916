"""The incumbent: the decision, the sampler and the metrics that the default method has reached."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._evaluation.run import Run
from isopt._inference.outcome import Rows
from isopt._inference.trace import Entry, Position
from isopt._projection.metric import Metric
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.sampler import Sampler
from isopt._solver.limits.subproblem import Linearisation, limit_rows
from isopt._types import Array, Mask

REPAIR = 1e-3  # of a metric's diagonal, added to it once round-off has broken a step


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The decision and the sampler, each with the metric that its steps are taken in."""

    point: Array
    active: Mask  # the polyhedron's rows, and then those that `linearisation` adds
    metric: Metric
    mu: Array
    mu_metric: Metric
    samplers: tuple[Sampler, ...]  # for each stream
    importance: Importance
    linearisation: Linearisation | None = None  # with limits, probabilities or quantiles
    mu_gradient: Array | None = None  # of the logarithm of the gradient's second moment
    rate: float = 0.2  # effective sample size over rows; this, at a well-sampled kink
    crossing_rate: float = 0.15  # the share of those draws that probes change; likewise
    size: float = 0.0  # of a draw's gradient in `importance`, on average, when that was fitted
    batch: int = 0  # the least rows in a batch of the search
    epoch: int | None = None  # the rows of the last epoch, once one has measured the metric
    faults: tuple[str, ...] = ()  # that the oracles have shown

    def stiffened(self, by: float) -> Incumbent:
        importance = self.importance.scaled(by**-0.5)
        return replace(self, metric=self.metric.scaled(by), importance=importance)

    def at(self, run: Run, point: Array) -> Incumbent:
        """At a feasible point of the stated run's polyhedron, where nothing is known of limits."""
        about = self.linearisation
        added = 0 if about is None else about.excess.size + about.pinned.size
        return replace(self, point=point, active=np.pad(run.program.theta.tight(point), (0, added)))

    def augmented(self) -> Incumbent:
        """With a metric that is stiff across the limits."""
        about = self.linearisation
        return self if about is None else replace(self, metric=about.augmented(self.metric))

    def repaired(self) -> Incumbent:
        """With a better conditioned metric."""
        diagonal = self.metric.diagonal + REPAIR * self.metric.full_diagonal()
        return replace(self, metric=Metric(diagonal, self.metric.factor))

    def entry(self, run: Run, averages: tuple[Array, Array] | None = None) -> Entry:
        """For the history."""
        theta, mu = averages or (self.point, self.mu)
        return Entry(
            run.evaluator.rows,
            Position(self.point, theta, self.active[: limit_rows(run.program).stop]),
            Position(self.mu, mu, run.program.mu.tight(self.mu)),
        )

    def mu_rows(self, run: Run) -> Rows:
        """The state of M's rows, whose multipliers are those of `mu_gradient`."""
        active, equal = run.program.mu.tight(self.mu), run.program.mu.equal
        if self.mu_gradient is None:
            return Rows.unknown(active, equal)
        pushes = run.mu.minimise(self.mu_gradient, self.mu, self.mu_metric).multipliers
        return Rows(active, ~equal & (active != (pushes > 0)), np.where(active, pushes, 0.0))
