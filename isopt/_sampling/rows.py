"""Samplers for the rows of a table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isopt._sampling.blocks import Table
from isopt._types import Array, Index


@dataclass(frozen=True, eq=False)
class Rows:
    """Probabilities for a table's rows, and the order in which one uniform runs through them."""

    probabilities: Array
    order: Index

    @cached_property
    def _edges(self) -> Array:
        return np.cumsum(self.probabilities[self.order])[:-1]

    def pick(self, uniforms: Array) -> Index:
        return self.order[np.searchsorted(self._edges, uniforms, side="right")]

    def log_ratio(self, table: Table, picks: Index) -> Array:
        return np.log(table.probabilities[picks] / self.probabilities[picks])


def plain(table: Table) -> Rows:
    data = table.data.reshape(len(table.data), -1)
    return Rows(table.probabilities, np.argsort(data.sum(axis=1), kind="stable"))
