"""What the default method has learned so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

from isopt._projection.metric import Metric
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.sampler import Sampler
from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The decision and the sampler, each with the metric that its steps are taken in."""

    point: Array
    active: Mask
    metric: Metric
    mu: Array
    mu_metric: Metric
    samplers: tuple[Sampler, ...]  # for each stream
    importance: Importance
    rate: float = 0.2  # the effective share of the draws that matter; this, at a well-sampled kink
    yields: float = 0.15  # the effective draws that the probes change, for each of those; likewise
    atomic: bool = False  # some law is discrete
    faults: tuple[str, ...] = ()  # that the oracles have shown

    def stiffened(self, by: float) -> Incumbent:
        return replace(
            self, metric=self.metric.scaled(by), importance=self.importance.scaled(by**-0.5)
        )
