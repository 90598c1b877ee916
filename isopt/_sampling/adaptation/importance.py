"""How much a draw matters: the samplers aim for a density proportional to this times the law's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._projection.metric import Metric
from isopt._sampling import weighting
from isopt._sampling.adaptation import lewis
from isopt._types import Array

OFF_FACE, OFF_RANK = 0.03, 2  # the weight and the columns for what moves only the multipliers
LARGEST = 1e150  # of a size, so that its square is finite
VALUE_SHARE = 0.3  # the values' mean size over the gradients': the decision comes first


@dataclass(frozen=True, eq=False)
class Importance:
    """A gradient error g costs a gap of about |g @ columns|**2 / 2. Values count `value` times."""

    columns: Array
    value: float

    @classmethod
    def of_values(cls, sampled: int) -> Importance:
        """For a decision that is fixed."""
        return cls(np.zeros((sampled, 0)), 1.0)

    @classmethod
    def fit(
        cls,
        sketch: Array,
        metric: Metric,
        gradients: Array,
        values: Array,
        weights: Array,
        rng: np.random.Generator,
    ) -> Importance:
        """For the face that `sketch` spans, and for draws like these."""
        columns = lewis.stressed(sketch, gradients @ sketch, weights)
        count = len(sketch)
        if count > sketch.shape[1]:  # errors across the face decide which rows bind
            across = rng.standard_normal((count, OFF_RANK)) / metric.scale[:count, None]
            columns = np.hstack([columns, across * np.sqrt(OFF_FACE / (count * OFF_RANK))])
        size = weights @ weighting.norms(gradients @ columns) or 1.0
        # Where no value has shown yet, the size squared is the objective's own scale.
        return cls(columns, float(VALUE_SHARE * size / (weights @ np.abs(values) or size**2)))

    @property
    def fixed(self) -> bool:
        return self.columns.shape[1] == 0

    def sizes(self, gradients: Array, values: Array) -> Array:
        sizes = np.hypot(weighting.norms(gradients @ self.columns), self.value * values)
        return np.fmin(sizes, LARGEST)

    def valuing(self, size: float, value_size: float) -> Importance:
        """With the values' full share of these mean sizes, which one heavy draw may have cut."""
        if self.fixed or not value_size > 0:
            return self
        return Importance(self.columns, max(self.value, VALUE_SHARE * size / value_size))

    def scaled(self, by: float) -> Importance:
        return Importance(by * self.columns, by * self.value)
