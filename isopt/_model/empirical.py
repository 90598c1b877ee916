"""A law on the rows of a table."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isopt._errors import ModelError
from isopt._model import frames
from isopt._sampling.blocks import Table
from isopt._types import Array


class Empirical:
    """The law that picks one row of `data` at random.

    Args:
        data: Numbers, with one scenario in each row: an array, or a Series or a frame of pandas,
            Polars or Arrow. It is copied. A batch has shape `(rows,)` if `data` has one axis, and
            `(rows, r)` if two.
        weights: How likely each row is, up to a common factor. By default all are equally likely.
            Where both have a pandas index they are matched by label, and otherwise by position.

    Raises:
        ModelError: If the data is empty or holds anything but finite numbers, or if the weights
            are not one nonnegative number for each row.

    Examples:
        >>> isopt.Empirical([[0.01, 0.02], [-0.2, -0.1], [0.03, 0.0]], weights=[10, 1, 10])
        Empirical(3 rows, 2 columns)
    """

    def __init__(self, data: ArrayLike, weights: ArrayLike | None = None) -> None:
        data = frames.loaded(data)
        values = frames.numbers(data, "Empirical's data")
        probabilities = _probabilities(frames.loaded(weights), data, len(values))
        possible = probabilities > 0
        self._table = Table(np.ascontiguousarray(values[possible]), probabilities[possible])
        columns = frames.columns(data)
        self._labels = None if columns is None else tuple(map(str, columns))

    def __repr__(self) -> str:
        rows, *columns = self._table.data.shape
        return f"Empirical({rows} rows" + (f", {columns[0]} columns)" if columns else ")")


def _probabilities(weights: Any, data: Any, rows: int) -> Array:
    if weights is None:
        return np.full(rows, 1 / rows)
    values = frames.numbers(weights, "Empirical's list of weights")
    if values.shape != (rows,):
        raise ModelError(
            f"Empirical's weights have shape {values.shape}, but its data has {rows} rows. "
            "Give one weight for each row."
        )
    if values.min() < 0:
        raise ModelError(
            f"Empirical's weights must not be negative, but that of "
            f"{frames.place(weights, (int(values.argmin()),))} is {values.min():g}."
        )
    if values.max() == 0:
        raise ModelError("Empirical's weights are all zero. Give some row a positive weight.")
    if (own := frames.index(weights)) and (wanted := frames.index(data)):
        values = values[frames.order(own, wanted, "Empirical's weights", "its data")]
    values /= values.max()
    return values / values.sum()
