"""A thinned record of a run's path, of bounded size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isopt._types import Array, Index, Mask

CAPACITY = 512  # enough for a smooth plot; every other entry is dropped when it fills


@dataclass(frozen=True, eq=False)
class Position:
    """Where one of the two iterates, theta or mu, stands."""

    raw: Array
    averaged: Array
    active: Mask  # for each row of its polyhedron, at `raw`


@dataclass(frozen=True, eq=False)
class Entry:
    samples: int
    theta: Position
    mu: Position


@dataclass(frozen=True, eq=False)
class Trace:
    """Every `stride`-th entry, and the latest."""

    kept: tuple[Entry, ...]
    latest: Entry
    theta_settled: Index  # for each row, the sample count at which its activity last changed
    mu_settled: Index
    count: int = 1
    stride: int = 1

    @classmethod
    def of(cls, entry: Entry) -> Trace:
        theta, mu = (np.zeros(p.active.size, np.intp) for p in (entry.theta, entry.mu))
        return cls((entry,), entry, theta, mu)

    @property
    def entries(self) -> tuple[Entry, ...]:
        """The kept entries, always ending with the latest."""
        earlier = (entry for entry in self.kept if entry.samples < self.latest.samples)
        return (*earlier, self.latest)

    def scaled(self, times: int, over: int) -> Trace:
        """With every count of samples in that ratio."""
        *kept, latest = (
            replace(entry, samples=entry.samples * times // over)
            for entry in (*self.kept, self.latest)
        )
        theta, mu = (settled * times // over for settled in (self.theta_settled, self.mu_settled))
        return replace(self, kept=tuple(kept), latest=latest, theta_settled=theta, mu_settled=mu)

    def add(self, entry: Entry) -> Trace:
        kept, stride = self.kept, self.stride
        if self.count % stride == 0:
            kept = (*kept, entry)
        if len(kept) >= CAPACITY:
            kept, stride = kept[::2], 2 * stride
        theta_changed = entry.theta.active != self.latest.theta.active
        mu_changed = entry.mu.active != self.latest.mu.active
        return replace(
            self,
            kept=kept,
            latest=entry,
            theta_settled=np.where(theta_changed, entry.samples, self.theta_settled),
            mu_settled=np.where(mu_changed, entry.samples, self.mu_settled),
            count=self.count + 1,
            stride=stride,
        )
