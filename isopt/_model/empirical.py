"""A law on the rows of a table."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isopt._errors import ModelError
from isopt._sampling.blocks import Table
from isopt._types import Array


class Empirical:
    """The law that picks one row of `data` at random.

    Args:
        data: An array, Series or DataFrame of numbers, with one scenario in each row. It is
            copied. A batch has shape `(rows,)` if `data` has one axis, and `(rows, r)` if two.
        weights: How likely each row is, in the order of the rows and up to a common factor.
            By default all are equally likely.

    Raises:
        ModelError: If the data is empty or holds anything but finite numbers, or if the weights
            are not one nonnegative number for each row.

    Examples:
        >>> isopt.Empirical([[0.01, 0.02], [-0.2, -0.1], [0.03, 0.0]], weights=[10, 1, 10])
        Empirical(3 rows, 2 columns)
    """

    def __init__(self, data: ArrayLike, weights: ArrayLike | None = None) -> None:
        values = _numbers(data, "data")
        probabilities = _probabilities(weights, data, len(values))
        possible = probabilities > 0
        self._table = Table(np.ascontiguousarray(values[possible]), probabilities[possible])
        columns = getattr(data, "columns", None)
        self._labels = None if columns is None else tuple(map(str, columns))

    def __repr__(self) -> str:
        rows, *columns = self._table.data.shape
        return f"Empirical({rows} rows" + (f", {columns[0]} columns)" if columns else ")")


def _numbers(given: Any, what: str) -> Array:
    """`given` as finite floats, with one or two axes."""
    try:
        cells = np.asarray(given)
    except ValueError as error:
        raise ModelError(
            f"The rows of Empirical's {what} differ in length. Give each the same columns."
        ) from error
    if cells.ndim not in (1, 2):
        raise ModelError(
            f"Empirical's {what} must be an array, Series or DataFrame with one or two axes, not "
            f"a {type(given).__name__} of shape {cells.shape}. Put one scenario in each row."
        )
    if cells.size == 0:
        raise ModelError(
            f"Empirical's {what} is empty, with shape {cells.shape}. Give it at least one number."
        )
    if cells.dtype.kind not in "biuf":
        if cells.dtype.kind in "US":  # one string in a list turns its numbers into strings too
            cells = np.asarray(given, dtype=object)
        for index in np.ndindex(cells.shape):
            if not _is_number(cells[index]):
                raise ModelError(
                    f"Empirical's {what} is not numeric: {_place(given, index)} holds "
                    f"{cells[index]!r}. Convert it to a real number, or drop it."
                )
    values = cells.astype(float)
    if np.ma.is_masked(given) and isinstance(given, np.ma.MaskedArray):
        values[given.mask] = np.nan
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        found = "NaN" if np.isnan(values[index]) else "infinity"
        raise ModelError(
            f"Empirical's {what} holds {found} in {_place(given, index)}. Fill it in, or drop "
            "the row."
        )
    return values


def _is_number(cell: Any) -> bool:
    if isinstance(
        cell, str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64
    ):
        return False
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _place(given: Any, index: tuple[int, ...]) -> str:
    """A cell's row and column, by their labels where pandas has some."""
    axes = getattr(given, "axes", None)
    names = index if axes is None else [axis[i] for axis, i in zip(axes, index, strict=True)]
    return ", ".join(
        f"{word} {name!r}" if isinstance(name, str) else f"{word} {name}"
        for word, name in zip(("row", "column"), names, strict=False)
    )


def _probabilities(weights: Any, data: Any, rows: int) -> Array:
    if weights is None:
        return np.full(rows, 1 / rows)
    values = _numbers(weights, "list of weights")
    if values.shape != (rows,):
        raise ModelError(
            f"Empirical's weights have shape {values.shape}, but its data has {rows} rows. "
            "Give one weight for each row."
        )
    if hasattr(weights, "axes") and hasattr(data, "axes"):
        ours, theirs = weights.axes[0], data.axes[0]
        if not ours.equals(theirs) and set(ours) == set(theirs):
            raise ModelError(
                "Empirical's weights have the labels of its data in another order. "
                "Pass weights.reindex(data.index)."
            )
    if values.min() < 0:
        raise ModelError(
            f"Empirical's weights must not be negative, but that of "
            f"{_place(weights, (int(values.argmin()),))} is {values.min():g}."
        )
    if values.max() == 0:
        raise ModelError("Empirical's weights are all zero. Give some row a positive weight.")
    values /= values.max()
    return values / values.sum()
